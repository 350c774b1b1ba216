//! Runs the plant on the cards, and answers requests. The daemon and direct commands share all of
//! this code, so a command or a rule means the same in both.
//!
//! The engine never waits. Its caller gives it requests, asks it when it next needs to run, and
//! delivers the output that it has queued for each client.

mod cards;
mod clock;
mod commands;
mod config_loader;
mod controller;
mod counts;
mod explain;
mod faults;
mod flush;
mod handover;
mod initialization;
mod interrupts;
mod leases;
mod lifecycle;
mod mode;
mod opening;
mod peers;
mod pending_replies;
mod presence;
mod preview;
mod reads;
mod refusals;
mod reload;
mod router;
mod saver;
pub(crate) mod sim;
mod state_store;
mod status;
mod streams;
#[cfg(test)]
mod tests;
mod transfer;
mod waits;
mod watches;
mod write_request;
mod writes;

pub(crate) use commands::{is_turn_off, run_alone};
pub(crate) use opening::{FileUse, Opening};
pub(crate) use peers::{PeerId, ReplyTo, RpcBatchId};
pub(crate) use preview::preview_by_state_file;
pub(crate) use router::Engine;
pub(crate) use writes::may_be_urgent;
