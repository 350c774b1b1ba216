//! The backend that uses the kernel's Comedi drivers. It works under lockdown and needs no IOMMU.
//!
//! Comedi presents each 8255 as a subdevice of 24 channels in mode 0, and gives no access to its
//! registers.

mod card;
mod connection;
mod node;

pub(crate) use card::ComediCard;
pub(crate) use node::Node;
