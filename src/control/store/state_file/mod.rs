//! The state file: what a later process needs in order to take over the running chips.
//!
//! When the config changes, the whole file is written and renamed into place. After that it is
//! memory-mapped. A new state goes into the unused slot, and then one aligned store makes that slot
//! current. So a kill at any instant leaves a complete state. Storing a state needs neither a
//! system call nor free space, so a full disk cannot keep a relay on.
//!
//! A state file in an older format can be read, and the first write replaces it with one in the
//! newest format.

mod block;
mod changes;
mod decode;
mod encode;
mod file;
mod layout;
#[cfg(test)]
mod tests;
mod upgrade;
mod v1;
mod v2;
mod v3;

pub(crate) use changes::Change;
pub(crate) use file::{Draft, StateFile, StateFileStamp};
#[cfg(fuzzing)]
pub(crate) use layout::decode_file;
