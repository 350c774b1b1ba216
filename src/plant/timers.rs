//! What is being timed: when the plant must next run, and the list that `status` shows.

use super::cause::Kind;
use super::jobs::{Job, Phase};
use super::links::needs_process;
use super::owner::Plant;
use super::rules::{self, logic::Timing};
use super::view::{Duty, View};
use crate::config::{LineId, Output};
use crate::time::Moment;

pub(crate) struct Timer {
    pub kind: &'static str,
    pub outputs: Vec<Output>,
    pub until: Option<Moment>,
    /// Whether the process that should end it has died.
    pub orphaned: bool,
}

impl Plant {
    /// When a pulse, a rule, a start or a debounce is next due, if no input changes.
    pub(crate) fn next_deadline(&self, now: Moment) -> Option<Moment> {
        let debounces = self.inputs.settling(now).map(|(_, at)| at);
        if self.duty == Duty::Reader {
            return debounces.min();
        }
        let jobs = self
            .state
            .jobs
            .iter()
            .filter_map(|(_, job)| match job.phase {
                Phase::Starting { at } if job.is_ours() => {
                    at.filter(|&at| at > now || !self.has_held_start())
                }
                Phase::Running { until } => until,
                Phase::Resting { until } => Some(until),
                _ => None,
            });
        let view = &self.view(now);
        let on = self.state.on_since.keys().copied();
        let on = on.filter(|&line| !self.state.offs.contains(Output::Line(line)));
        let limits = on.flat_map(|line| {
            rules::of(&view.config.lines[line]).filter_map(move |rule| rule.deadline(line, view))
        });
        let trips = self.next_trip_while_off(view);
        let watchdogs = self.state.watchdogs_between_pulses().map(|(_, at)| at);
        let limits = limits.chain(watchdogs);
        jobs.chain(limits).chain(trips).chain(debounces).min()
    }

    /// When an off that did not read back is next written again.
    pub(crate) fn next_retry(&self) -> Option<Moment> {
        self.retries.values().copied().min()
    }

    /// The jobs, and then the rules' timers of lines that are on, and of those that went off.
    pub(crate) fn timers(&self, now: Moment, real_time: Moment) -> Vec<Timer> {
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
        lines.sort_by_key(|&l| (!view.is_on(l), view.on_since(l).or(view.off_since(l))));
        for line in lines {
            let output = Output::Line(line);
            let mut jobs = self.state.jobs.claiming(output);
            let kept = self.is_daemon() || jobs.any(|(_, job, _)| lives(job));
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

/// What the rules of one line show: of each kind the one that ends last.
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
