//! The crate's only unsafe code, behind wrappers that check bounds and release on drop.

#![allow(unsafe_code)]

pub(crate) mod comedi;
pub(crate) mod file;
mod mmio;
mod port;
mod shared;
mod shared_guard;
pub(crate) mod tsc;
pub(crate) mod vfio;

pub(crate) use mmio::Mmio;
pub(crate) use port::PortRange;
pub(crate) use shared::SharedFile;
pub(crate) mod process;
