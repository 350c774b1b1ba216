//! The real binary under a real kernel, with emulated cards. Run these with `tests/guest/run`.

#[path = "../release/last_release.rs"]
mod last_release;
mod rig;

mod comedi;
mod daemon;
mod emulation;
mod endings;
mod interrupts;
mod old_pc;
mod pci;
mod pump_house;
mod relays;
mod rules;
mod selftest;
mod service;
mod streams;
mod through_comedi;
