//! The rules on lines. The plant does no I/O and reads no clock: requests, samples and the time go
//! in, and [`Action`]s come out, whose outcome the caller reports back.

mod actions;
mod admission;
mod cause;
mod chips;
mod claims;
mod endings;
mod faults;
mod heartbeat;
mod inputs;
mod jobs;
mod latched_inputs;
mod lifetime;
mod links;
mod lockouts;
mod matching;
mod migrate;
mod modes;
mod offs;
mod outcome;
mod owner;
mod preview;
mod pulses;
mod repeat;
mod resuming;
mod rules;
mod safe;
mod sensing;
mod sequence;
mod set_up;
mod state;
#[cfg(test)]
mod tests;
mod timers;
mod totals;
mod tracked;
mod trips;
mod view;

pub(crate) use actions::{Action, Batch};
pub(crate) use admission::{MAX_CLAIMS, MAX_JOBS};
pub(crate) use cause::{Cause, Kind, Who};
pub(crate) use chips::{ChipState, Stage};
pub(crate) use faults::Mismatch;
pub(crate) use inputs::Reading;
pub(crate) use jobs::{Claim, Job, JobId, Owner, Phase};
pub(crate) use lifetime::{Lifetime, NamedTotal, Total, Totals};
pub(crate) use links::needs_process;
pub(crate) use matching::Matching;
pub(crate) use modes::check_mode;
pub(crate) use owner::{Event, Plant, Tripper};
pub(crate) use preview::Snapshot;
pub(crate) use repeat::Repeat;
pub(crate) use resuming::Resuming;
pub(crate) use sequence::Step;
pub(crate) use state::{State, Usage, WatchdogState};
pub(crate) use view::{Boot, Duty};
