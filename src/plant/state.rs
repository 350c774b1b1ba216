//! What the chips cannot tell, and so the record keeps.
//!
//! The record has frozen types of its own, so these are free to change. Other modules may read a
//! plant's state, and build one to start a plant from, but only the plant changes its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::chips::Chips;
use super::faults::Faults;
use super::jobs::Jobs;
use super::offs::PendingOffs;
use crate::config::{ById, Config, Drive, LineId, WatchdogId};
use crate::time::Moment;

#[derive(Clone, Debug)]
pub(crate) struct State {
    /// The configuration that all ids here refer to.
    pub config: Arc<Config>,
    pub chips: Chips,
    /// Writes that are under way or that the bus refused, one a port. Each may or may not be made.
    pub in_flight: Vec<Drive>,
    pub offs: PendingOffs,
    pub jobs: Jobs,
    /// The lines with rules that are on, and since when.
    pub on_since: BTreeMap<LineId, Moment>,
    /// When each line with rules last went off.
    pub off_since: BTreeMap<LineId, Moment>,
    pub watchdogs: ById<WatchdogId, WatchdogState>,
    /// The edges of each counted line.
    pub counts: BTreeMap<LineId, u64>,
    pub faults: Faults,
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct WatchdogState {
    /// The turn-on or the last feed, while any of its lines is on.
    pub since: Option<Moment>,
    pub tripped: bool,
}

impl State {
    /// The state after a boot. Job numbers start from the time, so that none is used twice.
    pub(crate) fn new(config: Arc<Config>, now: Moment) -> Self {
        let counted = config.lines.entries().filter(|(_, l)| l.count.is_some());
        Self {
            chips: Chips::new(config.clone()),
            in_flight: Vec::new(),
            offs: PendingOffs::default(),
            jobs: Jobs::new(now.nanos()),
            on_since: BTreeMap::new(),
            off_since: BTreeMap::new(),
            watchdogs: config.watchdogs.map(|_| WatchdogState::default()),
            counts: counted.map(|(line, _)| (line, 0)).collect(),
            faults: Faults::default(),
            config,
        }
    }

    /// When a watchdog will trip, unless it is fed.
    pub(crate) fn watchdog_deadline(&self, watchdog: WatchdogId) -> Option<Moment> {
        let WatchdogState { since, tripped } = self.watchdogs[watchdog];
        Some(since.filter(|_| !tripped)? + self.config.watchdogs[watchdog].timeout)
    }

    /// Starts the clock of each watchdog that has a line on, and stops those of the others.
    pub(super) fn wind_watchdogs(&mut self, now: Moment) {
        for (id, watchdog) in self.watchdogs.entries_mut() {
            let mut lines = self.config.watchdogs[id].lines.iter();
            let runs = lines.any(|line| self.on_since.contains_key(line));
            watchdog.since = runs.then(|| watchdog.since.unwrap_or(now));
        }
    }
}
