//! The typed driver: modes, ports and pins over any [`PortIo`].

mod card;
mod channel;
mod handshake;
mod pins;
mod setup;
mod shared;
mod strobed;
#[cfg(test)]
mod tests;

pub use card::Driver;
pub use pins::{InputPin, OutputPin};
pub use shared::SharedDriver;
pub use strobed::{Bidirectional, StrobedInput, StrobedOutput};
