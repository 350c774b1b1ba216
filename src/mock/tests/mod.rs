mod model;
mod processes;
mod trace;
mod wires;
mod world;
