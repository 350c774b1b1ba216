//! [`Plant`], which owns the state. Each of the other files here adds one part of its behaviour.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::cause::Cause;
use super::faults::Mismatch;
use super::inputs::Inputs;
use super::jobs::{JobId, Resuming};
use super::rule_index::{RuleIndex, needs_process};
use super::state::{State, Tracked};
use super::view::{Boot, Role, View};
use crate::config::{Config, Drive, LineId, Output, PortId, WatchdogId};
use crate::error::{Error, Result};
use crate::time::Timestamp;

/// What can trip.
#[derive(Clone, Copy, Debug)]
pub(crate) enum TripSource {
    /// An output that one of its own rules trips, or an input that its `latch` trips.
    Line(LineId),
    Watchdog(WatchdogId),
}

/// An output has taken a new value.
#[derive(Debug)]
pub(crate) struct Switch {
    pub output: Output,
    pub value: u32,
    pub cause: Cause,
    pub at: Timestamp,
}

/// Something that the caller should log, or report to a client.
#[derive(Debug)]
pub(crate) enum Event {
    Switched(Switch),
    /// A trip has begun, or been cleared.
    Trip {
        source: TripSource,
        active: bool,
    },
    /// A rule has tripped a line that was already off, so nothing was written.
    TrippedWhileOff {
        line: LineId,
        cause: Cause,
    },
    /// `max_on` has ended a line whose turn-on was repeated, and keeps it off.
    LockedOut {
        line: LineId,
    },
    /// A job has written its outputs, `at` this time.
    Started {
        job: JobId,
        at: Timestamp,
    },
    /// A log message: a repeating pulse has begun or ended, or a pulse to off will not turn its
    /// lines back on. `failed` marks a failure that is not reported to any client.
    PulseLog {
        text: String,
        failed: bool,
    },
    /// One output of a hold was turned off early, or turned on while it was held off.
    Dropped {
        job: JobId,
        output: Output,
        cause: Cause,
    },
    /// A job is over, and its last writes have been tried.
    Finished {
        job: JobId,
        outcome: Result<()>,
    },
    /// A port's fault has begun, or ended.
    Fault {
        fault: Mismatch,
        active: bool,
    },
}

/// The state machine for all cards and lines of one config. It accepts or refuses requests, tracks
/// timers and faults, and decides which port writes to make and in what order.
pub(crate) struct Plant {
    pub(super) state: Tracked<State>,
    pub(super) rule_index: RuleIndex,
    pub(super) inputs: Inputs,
    pub(super) role: Role,
    pub(super) boot: Boot,
    pub(super) resuming: Resuming,
    /// The ports with a turn-off that its read-back did not confirm, and when to retry each.
    pub(super) retries: BTreeMap<PortId, Timestamp>,
    /// Writes that failed with a bus error, one per port, kept until that port is written
    /// successfully. Each may have reached the chip despite the error.
    pub(super) uncertain_writes: Vec<Drive>,
    /// The errors that this engine's jobs will end with.
    pub(super) failures: BTreeMap<JobId, Error>,
    /// The job whose rule inputs have just been read: a new job, or one whose wait has ended.
    pub(super) freshly_read: Option<JobId>,
    /// Whether a saved total may have changed since [`Self::take_totals_changed`].
    pub(super) totals_changed: bool,
    /// When each heartbeat is next inverted. `None` before the daemon has started, and once it is
    /// stopping.
    pub(super) next_beats: Option<BTreeMap<LineId, Timestamp>>,
    /// The lines that were on when `reinit` began on their card. They stay here until the card is
    /// initialized again.
    pub(super) on_before_initialization: BTreeSet<LineId>,
    pub(super) events: Vec<Event>,
    /// The ports on which a reading may have changed since the caller last asked.
    pub(super) changed_ports: BTreeSet<PortId>,
}

impl Plant {
    pub(crate) fn new(state: State, role: Role) -> Self {
        Self {
            rule_index: RuleIndex::new(&state.config),
            inputs: Inputs::new(state.config.clone()),
            state: Tracked::new(state),
            role,
            boot: Boot::REAL,
            resuming: Resuming::AtOnce,
            retries: BTreeMap::new(),
            uncertain_writes: Vec::new(),
            failures: BTreeMap::new(),
            freshly_read: None,
            totals_changed: true,
            next_beats: None,
            on_before_initialization: BTreeSet::new(),
            events: Vec::new(),
            changed_ports: BTreeSet::new(),
        }
    }

    pub(crate) fn config(&self) -> &Arc<Config> {
        &self.state.config
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    pub(crate) fn inputs(&self) -> &Inputs {
        &self.inputs
    }

    pub(crate) fn role(&self) -> Role {
        self.role
    }

    pub(crate) fn is_service(&self) -> bool {
        self.role == Role::Service
    }

    pub(super) fn view(&self, now: Timestamp) -> View<'_> {
        View {
            config: &self.state.config,
            state: &self.state,
            inputs: &self.inputs,
            now,
            boot: self.boot,
            planned: BTreeMap::new(),
        }
    }

    /// Lets an engine that has only read so far write from now on.
    pub(crate) fn begin_writing(&mut self) {
        if self.role == Role::Reader {
            self.role = Role::Writer;
        }
    }

    /// Sets when the machine booted, for when that was not at the clock's zero.
    pub(crate) fn set_boot(&mut self, boot: Boot) {
        self.boot = boot;
    }

    /// Replaces the state with another for the same config, as after a simulated reboot.
    pub(crate) fn replace_state(&mut self, state: State) {
        self.mark_all_changed();
        self.failures.retain(|&id, _| state.jobs.get(id).is_some());
        self.uncertain_writes.clear();
        self.state = Tracked::new(state);
        self.totals_changed = true;
    }

    /// Marks every port as changed, so that clients check each one again.
    pub(crate) fn mark_all_changed(&mut self) {
        self.changed_ports.extend(self.state.config.ports());
    }

    /// The state, if it has changed since the last call.
    pub(crate) fn take_changed_state(&mut self) -> Option<&State> {
        self.state.take_change()
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    pub(crate) fn take_changed_ports(&mut self) -> BTreeSet<PortId> {
        std::mem::take(&mut self.changed_ports)
    }

    /// Whether there are events or changed ports to take.
    pub(crate) fn has_news(&self) -> bool {
        !self.events.is_empty() || !self.changed_ports.is_empty()
    }

    /// Sets when waiting turn-ons may go ahead, and returns the previous setting.
    pub(crate) fn set_resuming(&mut self, resuming: Resuming) -> Resuming {
        std::mem::replace(&mut self.resuming, resuming)
    }

    /// Whether a turn-on that its rules allow is being held back. See [`Resuming`].
    pub(crate) fn has_held_turn_on(&self) -> bool {
        self.resuming == Resuming::Held { due: true }
    }

    /// Whether any output is timed or about to be, or has a turn-off that is not yet confirmed.
    pub(crate) fn times_outputs(&self) -> bool {
        let (state, mut on) = (self.state(), self.state.on_since.keys());
        state
            .jobs
            .iter()
            .any(|(_, job)| !job.claims.is_empty() || !job.returns.is_empty())
            || !state.turn_offs.is_empty()
            || on.any(|&line| needs_process(&state.config.lines[line]).is_some())
    }

    /// Whether the safe states would move a pin, or stop a heartbeat. This visits every port.
    pub(crate) fn is_away_from_safe_states(&self) -> bool {
        let (chips, index) = (&self.state.chips, &self.rule_index);
        let moved = |drive: Drive| chips.changed_by(drive).mask & chips.driven(drive.field.port);
        let moves_bare_pin = |rest: Drive| moved(rest) & !index.line_pins[rest.field.port] != 0;
        !index.heartbeats.is_empty()
            || index.all_safe.iter().any(|&safe| moved(safe) != 0)
            || chips.resting_levels().any(moves_bare_pin)
    }

    /// Whether any line is on, or has a heartbeat.
    pub(crate) fn has_anything_on(&self) -> bool {
        let (chips, mut all_off) = (&self.state.chips, self.rule_index.all_off.iter());
        !self.rule_index.heartbeats.is_empty()
            || all_off.any(|&off| chips.changed_by(off).mask & chips.driven(off.field.port) != 0)
    }
}
