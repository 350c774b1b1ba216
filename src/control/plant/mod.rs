//! Enforces the rules on lines. [`Plant`] does no I/O and reads no clock. The caller passes in
//! requests, samples and the time, gets [`Action`]s back, and reports how each action went.

mod actions;
mod admission;
mod cause;
mod chips;
mod claims;
mod endings;
mod faults;
mod initialization;
mod inputs;
mod jobs;
mod matching;
mod migrate;
mod model;
mod outcome;
mod pulses;
mod rule_index;
mod rules;
mod sensing;
mod sequence;
mod state;
#[cfg(test)]
mod tests;
mod timers;
mod totals;
mod trips;
mod turn_offs;
mod view;

pub(crate) use actions::{Action, Batch};
pub(crate) use admission::{MAX_CLAIMS, MAX_JOBS, TurnOnObstacles};
pub(crate) use cause::{Cause, Kind, Who};
pub(crate) use chips::{ChipState, Stage};
pub(crate) use faults::Mismatch;
pub(crate) use initialization::check_mode;
pub(crate) use inputs::Reading;
pub(crate) use jobs::{Claim, Job, JobId, Owner, Phase, Resuming};
pub(crate) use matching::{Matching, Snapshot};
pub(crate) use model::{Event, Plant, Switch, TripSource};
pub(crate) use pulses::Repeat;
pub(crate) use rule_index::needs_process;
pub(crate) use sequence::Step;
pub(crate) use state::{State, Usage, WatchdogState};
pub(crate) use totals::{Lifetime, NamedTotal, Saved, Total};
pub(crate) use trips::NamedTrip;
pub(crate) use view::{Boot, Role};
