//! A model of the chip, behind the same [`PortIo`](crate::hal::PortIo) as a card.
//!
//! [`Chip`] is one bare chip. [`MockCard`] adds what a test needs around it: a log of bus cycles, a
//! history of pin changes, wires, faults, an interrupt, and a peripheral for modes 1 and 2.
//! Both are ideal chips unless they are given a [`Variant`].
//! Neither needs root, and neither can reach hardware.
//!
//! ```
//! use dio8255::chip::{Direction::{Input, Output}, Level, Mode, Pin, Port};
//! use dio8255::mock::MockCard;
//!
//! let card = MockCard::new(1)?;
//! let mut driver = card.driver();
//! driver.configure(0, Mode::basic(Output, Input, Input), [0xff, 0, 0])?;
//!
//! driver.write_pin(0, Pin::A0, Level::Low)?;
//! assert_eq!(card.pins(0)?, [0xfe, 0xff, 0xff]); // every pin has a pull-up
//!
//! card.drive(0, Port::B, 0x01, 0x00)?; // a switch closes
//! assert_eq!(driver.read_pin(0, Pin::B0)?, Level::Low);
//! # Ok::<(), dio8255::Error>(())
//! ```

mod bell;
mod board;
mod card;
mod file;
mod irq;
mod memory;
mod model;
mod peripheral;
mod recorder;
mod trace;
mod variant;
mod wires;
mod world;

pub use card::MockCard;
pub use model::{Chip, Part};
pub use recorder::{Change, Cycle};
pub(crate) use trace::replay;
pub use variant::Variant;
pub(crate) use wires::Coupling;
pub(crate) use world::World;

#[cfg(test)]
mod tests;
