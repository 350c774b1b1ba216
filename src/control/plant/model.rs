//! [`Plant`]: owns the state. The files beside this one each give it one part of its behaviour.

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
    /// An output by a rule of its own, or an input by its `latch`.
    Line(LineId),
    Watchdog(WatchdogId),
}

/// Something that the caller should log, or tell a client.
#[derive(Debug)]
pub(crate) enum Event {
    Switched {
        output: Output,
        value: u32,
        cause: Cause,
    },
    /// A trip has begun, or been cleared.
    Trip { tripper: TripSource, active: bool },
    /// A rule has tripped a line that had no write to make.
    TrippedWhileOff { line: LineId, cause: Cause },
    /// `max_on` has ended a line whose turn-on was repeated, and keeps it off.
    LockedOut { line: LineId },
    /// A job has written its outputs, `at` this time.
    Started { job: JobId, at: Timestamp },
    /// For the log: a repeating pulse has begun or ended, or a pulse to off has lost its return.
    /// `failed` says that something went wrong of which no client hears.
    PulseNews { text: String, failed: bool },
    /// One output of a hold was turned off early, or turned on while it was held off.
    Dropped {
        job: JobId,
        output: Output,
        cause: Cause,
    },
    /// A job is over, and its last writes have been tried.
    Finished { job: JobId, outcome: Result<()> },
    /// A port's fault has begun, or ended.
    Fault { fault: Mismatch, active: bool },
}

pub(crate) struct Plant {
    pub(super) state: Tracked<State>,
    pub(super) rule_index: RuleIndex,
    pub(super) inputs: Inputs,
    pub(super) role: Role,
    pub(super) boot: Boot,
    pub(super) resuming: Resuming,
    /// The ports with an off that did not read back, and when to write it again.
    pub(super) retries: BTreeMap<PortId, Timestamp>,
    /// Writes that the bus refused, one a port, until that port has been written. Each may have been
    /// made all the same.
    pub(super) refused_writes: Vec<Drive>,
    /// The errors that our jobs will end with.
    pub(super) failures: BTreeMap<JobId, Error>,
    /// The start for which the lines that its rules go by have just been read.
    pub(super) freshly_read: Option<JobId>,
    /// When each heartbeat is next inverted; `None` unless a daemon has started, and goes on.
    pub(super) next_beats: Option<BTreeMap<LineId, Timestamp>>,
    /// The lines that were on when `reinit` took their card, until it is set up again.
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
            refused_writes: Vec::new(),
            failures: BTreeMap::new(),
            freshly_read: None,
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

    /// Says when the machine booted, if not at the start of the clock.
    pub(crate) fn set_boot(&mut self, boot: Boot) {
        self.boot = boot;
    }

    /// Takes another state of the same configuration, as after the mock's reboot.
    pub(crate) fn replace_state(&mut self, state: State) {
        self.mark_all_changed();
        self.failures.retain(|&id, _| state.jobs.get(id).is_some());
        self.refused_writes.clear();
        self.state = Tracked::new(state);
    }

    /// Has the clients look at every port again.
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

    /// Returns the setting that it replaces.
    pub(crate) fn set_resuming(&mut self, resuming: Resuming) -> Resuming {
        std::mem::replace(&mut self.resuming, resuming)
    }

    /// Whether a start is held that its rules would allow.
    pub(crate) fn has_held_turn_on(&self) -> bool {
        self.resuming == Resuming::Held { due: true }
    }

    /// Whether any output is timed or about to be, or must be off and is not known to be.
    pub(crate) fn times_outputs(&self) -> bool {
        let (state, mut on) = (self.state(), self.state.on_since.keys());
        state
            .jobs
            .iter()
            .any(|(_, job)| !job.claims.is_empty() || !job.returns.is_empty())
            || !state.turn_offs.is_empty()
            || on.any(|&line| needs_process(&state.config.lines[line]).is_some())
    }

    pub(crate) fn has_rules(&self) -> bool {
        self.rule_index.any_rules
    }

    /// Whether any line is on, or has a heartbeat.
    pub(crate) fn has_anything_on(&self) -> bool {
        let (chips, mut all_off) = (&self.state.chips, self.rule_index.all_off.iter());
        !self.rule_index.heartbeats.is_empty()
            || all_off.any(|&off| chips.changed_by(off).mask & chips.driven(off.field.port) != 0)
    }
}
