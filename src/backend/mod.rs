//! The backends that reach a real card, and the checks that come before one is opened.

mod card_user;
mod comedi;
mod device;
mod diagnose;
mod host;
mod ioports;
mod irq;
mod locate;
mod lockdown;
mod open;
mod ownership;
mod pace;
mod pci;
mod route;
mod sequencer;
#[cfg(test)]
mod tests;
mod watchdog;
mod window;

pub(crate) use card_user::CardUser;
pub(crate) use comedi::{ComediCard, Node};
pub use device::Device;
pub(crate) use diagnose::{Finding, Verdict};
pub(crate) use host::Host;
pub use open::open;
pub(crate) use ownership::Ownership;
pub(crate) use pci::{Function, IRQ_DRIVER, UIO_DRIVER, VFIO_DRIVER};
