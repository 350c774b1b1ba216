//! The state that cannot be read from the chips, and is therefore kept in the state file.
//!
//! The state file has its own types with a fixed format, so these types are free to change. Other
//! modules may read a plant's state, or build a state to create a plant from. Only the plant
//! changes its own state.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use super::chips::Chips;
use super::faults::Faults;
use super::jobs::Jobs;
use super::totals::Lifetime;
use super::turn_offs::PendingTurnOffs;
use crate::config::{ById, Config, Drive, LineId, Output, WatchdogId};
use crate::time::Timestamp;

/// Everything that must pass from one process to the next within a boot.
#[derive(Clone, Debug)]
pub(crate) struct State {
    /// The configuration that all ids here refer to.
    pub config: Arc<Config>,
    pub chips: Chips,
    /// Writes that are under way or that failed with a bus error, one per port. Each may or may not
    /// have reached the chip.
    pub in_flight: Vec<Drive>,
    pub turn_offs: PendingTurnOffs,
    pub jobs: Jobs,
    /// The lines with rules that are on, and since when.
    pub on_since: BTreeMap<LineId, Timestamp>,
    /// When each line with rules last went off.
    pub off_since: BTreeMap<LineId, Timestamp>,
    /// The lines with `max_on` that are on, and were asked to turn on again meanwhile.
    pub repeated: BTreeSet<LineId>,
    /// The lines that `max_on` has turned off and keeps off. Each has the time of that turn-off, or
    /// of the last request to turn it on.
    pub lockouts: BTreeMap<LineId, Timestamp>,
    pub watchdogs: ById<WatchdogId, WatchdogState>,
    /// The edges of each counted line in this boot.
    pub counts: BTreeMap<LineId, u64>,
    /// The outputs whose own rule has tripped, and the inputs that are latched. Each stays here
    /// until it is cleared.
    pub trips: BTreeSet<LineId>,
    /// The usage of each single-pin output that has been on in this boot.
    pub usage: BTreeMap<LineId, Usage>,
    pub lifetime: Lifetime,
    pub faults: Faults,
    /// Set while the machine is suspending: when to initialize the cards if no wake-up is reported.
    pub resume_deadline: Option<Timestamp>,
}

/// How often an output has turned on in this boot, and for how long.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct Usage {
    pub starts: u64,
    /// The total time on. While the line is on, this excludes the time after `on_since`.
    pub on_time: Duration,
    pub on_since: Option<Timestamp>,
}

/// The timer and the trip of one `[watchdog]` table.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct WatchdogState {
    /// The time of the first turn-on or the last feed, while any of the watchdog's lines is on.
    pub since: Option<Timestamp>,
    pub tripped: bool,
}

impl State {
    /// The state after a boot. Job numbers start from the time, so that none is used twice.
    pub(crate) fn new(config: Arc<Config>, now: Timestamp) -> Self {
        let counted = config.lines.entries().filter(|(_, l)| l.count.is_some());
        Self {
            chips: Chips::new(config.clone()),
            in_flight: Vec::new(),
            turn_offs: PendingTurnOffs::default(),
            jobs: Jobs::new(now.nanos()),
            on_since: BTreeMap::new(),
            off_since: BTreeMap::new(),
            repeated: BTreeSet::new(),
            lockouts: BTreeMap::new(),
            watchdogs: config.watchdogs.map(|_| WatchdogState::default()),
            counts: counted.map(|(line, _)| (line, 0)).collect(),
            trips: BTreeSet::new(),
            usage: BTreeMap::new(),
            lifetime: Lifetime::default(),
            faults: Faults::default(),
            resume_deadline: None,
            config,
        }
    }

    /// When a watchdog will trip, unless it is fed.
    pub(crate) fn watchdog_deadline(&self, watchdog: WatchdogId) -> Option<Timestamp> {
        let WatchdogState { since, tripped } = self.watchdogs[watchdog];
        Some(since.filter(|_| !tripped)? + self.config.watchdogs[watchdog].timeout)
    }

    /// Counts a turn-on or adds to the on-time, if the line has switched since the last call.
    pub(super) fn meter(&mut self, line: LineId, now: Timestamp) {
        let on = self.config.lines[line].is_metered() && self.chips.is_on(line);
        if on || self.usage.contains_key(&line) {
            let usage = self.usage.entry(line).or_default();
            match (usage.on_since, on) {
                (None, true) => {
                    (usage.starts, usage.on_since) = (usage.starts.wrapping_add(1), Some(now))
                }
                (Some(since), false) => {
                    (usage.on_time, usage.on_since) =
                        (usage.on_time.saturating_add(now - since), None)
                }
                _ => {}
            }
        }
    }

    /// The watchdogs that run with none of their lines on, and when they will trip.
    pub(super) fn watchdogs_between_pulses(&self) -> impl Iterator<Item = (WatchdogId, Timestamp)> {
        self.config
            .watchdogs
            .entries()
            .filter_map(|(id, watchdog)| {
                let deadline = self.watchdog_deadline(id)?;
                let mut lines = watchdog.lines.iter();
                let is_on = lines.any(|line| self.on_since.contains_key(line));
                (!is_on).then_some((id, deadline))
            })
    }

    /// Starts the timer of each watchdog that has a line on or in a repeating pulse, and stops the
    /// timers of the others.
    pub(super) fn update_watchdog_timers(&mut self, now: Timestamp) {
        for (id, watchdog) in self.watchdogs.entries_mut() {
            let mut lines = self.config.watchdogs[id].lines.iter();
            let runs = lines.any(|&line| {
                self.on_since.contains_key(&line)
                    || self.jobs.repeating_on(Output::Line(line)).is_some()
            });
            watchdog.since = runs.then(|| watchdog.since.unwrap_or(now));
        }
    }
}

/// A value with a dirty flag. Any mutable access sets the flag, so no code has to remember to.
pub(super) struct Tracked<T> {
    value: T,
    changed: bool,
}

impl<T> Tracked<T> {
    pub(super) fn new(value: T) -> Self {
        let changed = false;
        Self { value, changed }
    }

    /// The value, if it has been changed since the last call.
    pub(super) fn take_change(&mut self) -> Option<&T> {
        std::mem::take(&mut self.changed).then_some(&self.value)
    }
}

impl<T> Deref for Tracked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Tracked<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.changed = true;
        &mut self.value
    }
}
