//! Runs the plant on the cards, and answers requests. The daemon and direct commands share all of
//! it, so a command and a rule mean the same either way.
//!
//! The engine never waits. Its caller gives it requests, asks when to wake it, and delivers what it
//! has put out for each client.

mod batches;
mod cards;
mod clear;
mod clock;
mod commands;
mod controller;
mod counts;
mod demand;
mod explain;
mod faults;
mod files;
mod first_file;
mod handover;
mod interrupts;
mod leases;
mod ledger;
mod lifecycle;
mod mode;
mod opening;
mod orders;
mod peers;
mod preflight;
mod presence;
mod preview;
mod pulse;
mod reads;
mod refusals;
mod reload;
mod router;
mod safe;
mod saver;
mod schedule;
mod set_up;
mod settle;
pub(crate) mod sim;
mod simulate;
mod stamp;
mod status;
mod streams;
mod suspend;
#[cfg(test)]
mod tests;
mod transfer;
mod urgency;
mod waits;
mod watches;
mod wide;
mod wish;
mod writes;

pub(crate) use batches::BatchId;
pub(crate) use commands::{is_turn_off, run_alone};
pub(crate) use opening::{FileUse, Opening};
pub(crate) use peers::{PeerId, Ticket};
pub(crate) use preview::preview_by_record;
pub(crate) use router::Engine;
pub(crate) use urgency::may_be_urgent;
