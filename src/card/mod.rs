//! The cards as data: the catalogue, a card's layout, and the checks on its settings.
//!
//! Nothing here does I/O.

mod address;
mod base;
mod catalogue;
mod chips;
mod comedi;
mod interrupts;
mod keys;
mod layout;
mod model;
mod names;
mod spec;
#[cfg(test)]
mod tests;

pub(crate) use address::{Address, Backend, Slot};
pub(crate) use catalogue::MODELS;
pub(crate) use comedi::Attachment;
pub(crate) use interrupts::{Interrupts, PLX_INTCSR, PLX_PCI_ENABLE, Region, Step};
pub(crate) use keys::{IrqKey, Keys};
pub use layout::Layout;
pub(crate) use layout::{Buffers, Probe};
pub(crate) use model::{Bar, Bus, Model, PciId};
pub(crate) use names::is_maker;
pub(crate) use spec::Spec;
