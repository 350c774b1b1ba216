//! Timers and heartbeats: when the plant must next run, and the list that `status` shows.

use super::cause::{Cause, Kind};
use super::chips::Stage;
use super::jobs::{Job, Phase};
use super::model::Plant;
use super::rule_index::needs_process;
use super::rules;
use super::rules::logic::Timing;
use super::sequence::Change;
use super::view::{Role, View};
use crate::config::{LineId, Output, PortId};
use crate::time::Timestamp;

/// One entry in the list of timers that `status` shows.
pub(crate) struct Timer {
    pub kind: &'static str,
    pub outputs: Vec<Output>,
    pub until: Option<Timestamp>,
    /// Whether the process that should end it has died.
    pub orphaned: bool,
}

impl Plant {
    /// When a pulse, a rule, a waiting turn-on or a debounce is next due, if no input changes.
    pub(crate) fn next_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let debounces = self.inputs.settling(now).map(|(_, at)| at);
        if self.role == Role::Reader {
            return debounces.min();
        }
        let jobs = self
            .state
            .jobs
            .iter()
            .filter_map(|(_, job)| match job.phase {
                Phase::Starting { at } if job.is_ours() => {
                    at.filter(|&at| at > now || !self.has_held_turn_on())
                }
                Phase::Running { until } => until,
                Phase::Resting { until } => Some(until),
                _ => None,
            });
        let view = &self.view(now);
        let on = self.state.on_since.keys().copied();
        let on = on.filter(|&line| !self.state.turn_offs.contains(Output::Line(line)));
        let limits = on.flat_map(|line| {
            rules::of(&view.config.lines[line]).filter_map(move |rule| rule.deadline(line, view))
        });
        let trips = self.next_trip_while_off(view);
        let watchdogs = self.state.watchdogs_between_pulses().map(|(_, at)| at);
        let limits = limits.chain(watchdogs);
        jobs.chain(limits).chain(trips).chain(debounces).min()
    }

    /// When the next retry of an unconfirmed turn-off is due.
    pub(crate) fn next_retry(&self) -> Option<Timestamp> {
        self.retries.values().copied().min()
    }

    /// Lists the timers: first those of jobs, then the rule timers of lines that are on, then those
    /// of lines that are off.
    pub(crate) fn timers(&self, now: Timestamp, real_time: Timestamp) -> Vec<Timer> {
        let lives = |job: &Job| !job.is_abandoned(real_time);
        let mut timers = Vec::new();
        for (_, job) in self.state.jobs.iter() {
            let outputs = job.outputs();
            let (kind, until) = match job.phase {
                _ if outputs.is_empty() => continue,
                _ if job.is_repeating() => {
                    let is_in_pulse = job.is_running() || job.is_returning();
                    (
                        "repeating_pulse",
                        job.repeat.and_then(|repeat| repeat.end(is_in_pulse)),
                    )
                }
                Phase::Running { until } if job.claims.is_empty() => ("pulse_off", until),
                Phase::Starting { at } if lives(job) => ("start", at),
                Phase::Running { until } if job.kind != Kind::Set => (job.kind.name(), until),
                _ => continue,
            };
            timers.push(Timer {
                kind,
                outputs,
                until,
                orphaned: !lives(job),
            });
        }
        let holds_off = self.state.jobs.iter().map(|(_, job)| job);
        let holds_off = holds_off.filter(|job| job.kind == Kind::Hold);
        for job in holds_off.filter(|job| !job.kept_off.is_empty() && !job.is_over()) {
            timers.extend(lives(job).then(|| Timer {
                kind: "hold_off",
                outputs: job.kept_off.clone(),
                until: None,
                orphaned: false,
            }));
        }
        let view = self.view(now);
        let mut lines: Vec<LineId> = self.config().lines.ids().collect();
        lines.retain(|&line| view.config.lines[line].has_rules());
        lines.sort_by_cached_key(|&l| (!view.is_on(l), view.on_since(l).or(view.off_since(l))));
        for line in lines {
            let output = Output::Line(line);
            let mut jobs = self.state.jobs.claiming(output);
            let kept = self.is_service() || jobs.any(|(_, job, _)| lives(job));
            let is_timed = view.is_on(line) && needs_process(&view.config.lines[line]).is_some();
            timers.extend(timings(line, &view).into_iter().map(|timing| Timer {
                kind: timing.kind,
                outputs: vec![output],
                until: timing.until,
                orphaned: is_timed && !kept,
            }));
        }
        timers
    }
}

/// The timers of one line's rules. Of several timers of one kind, only the one that ends last is
/// shown.
fn timings(line: LineId, view: &View<'_>) -> Vec<Timing> {
    let mut shown: Vec<Timing> = Vec::new();
    let described = rules::of(&view.config.lines[line]).filter_map(|r| r.describe(line, view));
    let (ending, endless): (Vec<_>, Vec<_>) = described.partition(|t| t.until.is_some());
    for timing in ending {
        match shown.iter_mut().find(|other| other.kind == timing.kind) {
            Some(other) => other.until = other.until.max(timing.until),
            None => shown.push(timing),
        }
    }
    if shown.is_empty() {
        shown.extend(endless.into_iter().next());
    }
    shown
}

impl Plant {
    pub(super) fn keeps_heartbeats(&self) -> bool {
        self.next_beats.is_some()
    }

    /// Starts the heartbeats, once the daemon has taken control of the cards.
    pub(crate) fn start_heartbeats(&mut self) {
        self.next_beats = Some(Default::default());
    }

    /// Stops the heartbeats for good, as the daemon ends.
    pub(crate) fn stop_heartbeats(&mut self) {
        self.next_beats = None;
    }

    /// Whether every output that must be off is confirmed to be off.
    fn all_turn_offs_confirmed(&self) -> bool {
        let (state, faults) = (self.state(), &self.state.faults);
        let mut faulty = faults.iter().flat_map(|f| state.config.lines_on(f.wrong));
        state.turn_offs.is_empty()
            && !faulty.any(|line| faults.stuck_on(&state.chips, line).is_some())
    }

    /// The heartbeats that may beat now, and when each is next due.
    fn beating(&self) -> impl Iterator<Item = (LineId, Timestamp)> {
        let lines = &self.rule_index.heartbeats;
        let runs = !lines.is_empty() && self.keeps_heartbeats() && self.all_turn_offs_confirmed();
        let lines = lines.iter().filter(move |_| runs);
        lines.filter_map(|&line| {
            let due = self.next_beats.as_ref()?.get(&line).copied();
            let ready = self.state.chips.stage_of(Output::Line(line)) == Stage::Ready;
            ready.then_some((line, due.unwrap_or(Timestamp::ZERO)))
        })
    }

    pub(crate) fn next_beat(&self) -> Option<Timestamp> {
        self.beating().map(|(_, due)| due).min()
    }

    /// Turns off each heartbeat that is on but must not beat. The other turn-offs have already been
    /// tried.
    pub(super) fn end_stopped_heartbeats(&mut self) {
        if self.next_beat().is_none() {
            let lines = self.rule_index.heartbeats.clone();
            self.end_lines(&lines, &Cause::Heartbeat);
        }
    }

    /// The heartbeat changes that are due.
    pub(super) fn beat(&mut self, now: Timestamp) -> Vec<Change> {
        let due: Vec<_> = self.beating().filter(|&(_, due)| due <= now).collect();
        let mut changes = Vec::new();
        for (line, due) in due {
            let interval = self.config().lines[line].heartbeat.unwrap_or_default();
            // Beats keep their rhythm, but those that were missed are not made up for.
            let from = if now - due < interval / 2 { due } else { now };
            if let Some(next_beats) = &mut self.next_beats {
                next_beats.insert(line, from + interval);
            }
            let (output, chips) = (Output::Line(line), &self.state.chips);
            let value = chips.value(output) ^ 1;
            changes.push(Change::on(chips, output, value, Cause::Heartbeat));
        }
        changes
    }

    /// A port's latch with its heartbeats shown as off, for clients that should not see every beat.
    pub(crate) fn latch_without_heartbeats(&self, port: PortId) -> u8 {
        let (lines, heartbeats) = (&self.config().lines, self.rule_index.heartbeats.iter());
        let turn_offs = heartbeats.flat_map(|&line| lines[line].encode(0));
        let here = turn_offs.filter(|off| off.field.port == port);
        here.fold(self.state.chips.latches[port], |byte, off| off.onto(byte))
    }
}
