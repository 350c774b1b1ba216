//! The route through the kernel's own drivers, which works under lockdown and needs no IOMMU.
//!
//! Comedi shows each 8255 as a subdevice of 24 channels, in mode 0, and shows no register.

mod card;
mod connection;
mod node;

pub(crate) use card::ComediCard;
pub(crate) use node::Node;
