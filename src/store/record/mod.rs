//! The record: what a later process needs to adopt the running chips.
//!
//! The file is written whole, and renamed into place, when the configuration changes. After that it
//! is mapped, and a new state goes into the slot that is not in use before one aligned store makes
//! it current. So a kill at any instant leaves a whole state, and storing one needs neither a system
//! call nor free space: a full disk cannot keep a relay on.
//!
//! A record of an older format is read, and replaced by one of the newest at the first write.

mod changes;
mod file;
mod freeze;
mod layout;
#[cfg(test)]
mod tests;
mod thaw;
mod upgrade;
mod v1;
mod v2;
mod v3;

pub(crate) use changes::Change;
pub(crate) use file::{Draft, Record, RecordStamp};
#[cfg(fuzzing)]
pub(crate) use layout::decode;
