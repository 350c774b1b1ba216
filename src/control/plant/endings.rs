//! Everything that turns an output off: timers, rules and dead clients.
//!
//! Nothing here writes to a port. Each ending becomes a pending turn-off, which stays pending until
//! a read-back confirms it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::cause::{Cause, Kind};
use super::chips::Stage;
use super::jobs::{Claim, Job, JobId, Owner, Phase};
use super::model::Plant;
use super::rule_index::{RuleIndex, needs_process};
use super::rules::{self, logic::Breach, logic::Trip};
use super::view::View;
use crate::config::{CardId, LineId, Output, PortId, WatchdogId};
use crate::error::{Result, bail};
use crate::time::Timestamp;

/// How long to wait before retrying a turn-off that its read-back did not confirm.
const RETRY: Duration = Duration::from_millis(100);

/// Finds the lines among `suspects` that a rule requires to be off. Every suspect must be on. Each
/// line found is added to the view's planned changes, and the lines that depend on it are then
/// checked too.
pub(super) fn breaches(
    view: &mut View<'_>,
    rule_index: &RuleIndex,
    mut suspects: Vec<LineId>,
) -> Vec<(LineId, Breach)> {
    let (mut found, mut next) = (Vec::new(), 0);
    while let Some(&line) = suspects.get(next) {
        next += 1;
        if view.planned.contains_key(&line) {
            continue;
        }
        let (rules, known) = (rules::of(&view.config.lines[line]), found.len());
        let broken = rules.filter_map(|rule| rule.must_be_off(line, view));
        found.extend(broken.map(|breach| (line, breach)));
        if found.len() > known {
            view.planned.insert(line, 0);
            suspects.extend(dependents_that_are_on(view, rule_index, line));
        }
    }
    found
}

/// The lines that are on, and have a condition on `line`.
pub(super) fn dependents_that_are_on(
    view: &View<'_>,
    rule_index: &RuleIndex,
    line: LineId,
) -> impl Iterator<Item = LineId> {
    let dependents = rule_index.dependents[line].iter().copied();
    dependents.filter(|&dependent| view.on_since(dependent).is_some())
}

impl Plant {
    /// A view in which these claims are about to be written.
    pub(super) fn view_with(&self, claims: &[Claim], now: Timestamp) -> View<'_> {
        let mut view = self.view(now);
        let lines = claims.iter().filter_map(|c| Some((c.output.line()?, c.on)));
        view.planned.extend(lines);
        view
    }

    /// Works out from the state everything that must be off now, given that `planned` is about to
    /// be written. This runs before every write, so no code path can miss a turn-off.
    pub(super) fn derive_turn_offs(&mut self, planned: &[Claim], now: Timestamp) {
        // Pulses go first: one that is exactly `max_on` long ends as planned.
        self.end_pulses(now);
        self.trip_watchdogs_between_pulses(now);
        self.end_lines_that_read_on();
        self.trip_lines_that_are_off(now);
        // Ending a line ends its pulse, whose other lines may have dependents of their own.
        while self.end_lines_in_breach(planned, now) {}
    }

    fn end_pulses(&mut self, now: Timestamp) {
        let is_due =
            |job: &Job| matches!(job.phase, Phase::Running { until: Some(end) } if end <= now);
        for id in self.state.jobs.select(is_due) {
            self.end_pulse(id, now);
        }
    }

    /// A line's watchdog keeps running between the pulses of a repeating pulse. None of its lines
    /// may be on then, so the check of the lines that are on would miss it.
    fn trip_watchdogs_between_pulses(&mut self, now: Timestamp) {
        if self.state.watchdogs_between_pulses().next().is_none() {
            return;
        }
        // The repeating pulse may have ended without a write.
        self.state.update_watchdog_timers(now);
        let starved = self
            .state
            .watchdogs_between_pulses()
            .filter(|&(_, at)| at <= now);
        let config = self.config().clone();
        for (id, _) in Vec::from_iter(starved) {
            let watchdog = &config.watchdogs[id];
            if let Some(&line) = watchdog.lines.first() {
                self.trip(line, Trip::Watchdog(id), now);
            }
            self.end_lines(&watchdog.lines, &Cause::trip("watchdog", &watchdog.name));
        }
    }

    /// Turns off the lines with rules that read on but should be off. A card that was out of its
    /// slot comes back with the levels that it had.
    fn end_lines_that_read_on(&mut self) {
        let state = self.state();
        let faults = state.faults.iter().filter(|fault| fault.read != 0xff);
        let lines = faults.flat_map(|fault| state.config.lines_on(fault.wrong));
        let on = lines.filter(|&line| {
            state.config.lines[line].has_rules()
                && state.faults.stuck_on(&state.chips, line).is_some()
        });
        for line in on.collect::<Vec<_>>() {
            self.add_turn_off(Output::Line(line), 0, &Cause::Fault);
        }
    }

    /// Turns off the lines that break a rule. Returns whether any of them had no turn-off pending
    /// yet.
    fn end_lines_in_breach(&mut self, planned: &[Claim], now: Timestamp) -> bool {
        if self.state.on_since.is_empty() {
            return false;
        }
        let on = self.state.on_since.keys().copied().collect();
        let found = breaches(&mut self.view_with(planned, now), &self.rule_index, on);
        let mut lines = Vec::new();
        for (line, Breach { cause, trips }) in found {
            if let Some(trip) = trips {
                self.trip(line, trip, now);
            }
            if self.add_turn_off(Output::Line(line), 0, &cause) {
                lines.push((Output::Line(line), cause));
            }
        }
        self.take_from_jobs(&lines);
        !lines.is_empty()
    }

    /// Adds a pending turn-off to this value, and returns whether it is new. A new turn-off is
    /// tried at once, even on a port whose last turn-off failed.
    pub(super) fn add_turn_off(&mut self, output: Output, value: u32, cause: &Cause) -> bool {
        let known = self.state.turn_offs.get(output).map(|off| off.value) == Some(value);
        if !known {
            self.state.turn_offs.add(output, value, cause);
            self.retry_at_once(output);
        }
        !known
    }

    pub(super) fn retry_later(&mut self, port: PortId, now: Timestamp) {
        self.retries.insert(port, now + RETRY);
    }

    /// Makes every pending turn-off due for a retry at once.
    pub(crate) fn retry_turn_offs_now(&mut self) {
        self.retries.clear();
    }

    pub(super) fn retry_at_once(&mut self, output: Output) {
        for port in self.state.config.pins_of(output).ports() {
            self.retries.remove(&port);
        }
    }

    /// Ends a job. Its outputs turn off for `cause`, except those that another job still keeps on.
    /// If the job has not started yet, the turn-offs that it asked for are still made.
    pub(super) fn end_job(&mut self, id: JobId, early: Option<&Cause>, cause: &Cause) {
        let Some(job) = self.state.jobs.get(id).filter(|job| !job.is_over()) else {
            return;
        };
        let on: Vec<Claim> = job.live_claims().filter(|_| job.is_running()).collect();
        let is_initialized =
            |claim: &Claim| self.state.chips.stage_of(claim.output) != Stage::Fresh;
        let turn_offs = job.claims.iter().copied().filter(|claim| claim.is_off());
        let turn_offs: Vec<Claim> = turn_offs.filter(is_initialized).collect();
        let (early, asked) = (early.cloned(), job.cause());
        let jobs = &mut self.state.jobs;
        jobs.update(id, |job| job.phase = Phase::Over { early });
        self.end_unless_shared(on, cause);
        self.add_turn_offs_of(&turn_offs, &asked);
    }

    pub(super) fn end_unless_shared(&mut self, claims: Vec<Claim>, cause: &Cause) {
        for claim in claims {
            if self.state.jobs.running_on(claim.output).is_none() {
                self.add_turn_off(claim.output, claim.off, cause);
            }
        }
    }

    /// Takes outputs away from every job that has them on or is about to. A hold continues with its
    /// other outputs. A pulse or a waiting turn-on ends entirely, so that no pump keeps running
    /// against a closed valve.
    pub(super) fn take_from_jobs(&mut self, outputs: &[(Output, Cause)]) {
        if outputs.is_empty() {
            return;
        }
        let mut losses: BTreeMap<JobId, Vec<(Claim, &Cause)>> = BTreeMap::new();
        for (output, cause) in outputs {
            for (id, _, claim) in self.state.jobs.claiming(*output) {
                losses.entry(id).or_default().push((claim, cause));
            }
        }
        for (id, lost) in losses {
            let job = self.state.jobs.get(id);
            if job.is_some_and(|job| job.is_running() && job.kind == Kind::Hold) {
                self.shrink_hold(id, &lost);
            } else if let Some(&(claim, cause)) = lost.first() {
                let name = self.config().output_target(claim.output).label;
                let for_the_rest = match cause {
                    Cause::Rule { .. } => Cause::AlongWith(name, cause.clone().into()),
                    _ => cause.clone(),
                };
                self.end_job(id, Some(cause), &for_the_rest);
            }
        }
        for (output, cause) in outputs {
            self.cancel_returns(*output, cause);
        }
    }

    fn shrink_hold(&mut self, id: JobId, lost: &[(Claim, &Cause)]) {
        let outputs: BTreeSet<Output> = lost.iter().map(|(claim, _)| claim.output).collect();
        self.state.jobs.update(id, |job| {
            job.claims.retain(|claim| !outputs.contains(&claim.output));
            let dropped = lost.iter().map(|&(c, cause)| (c.output, cause.clone()));
            job.dropped.extend(dropped);
        });
        for (claim, cause) in lost {
            self.add_turn_off(claim.output, claim.off, cause);
        }
    }

    /// Notifies the holds that keep an output off that it has turned on. Only the output's safe
    /// state or initial value can cause that.
    pub(super) fn end_holds_off(&mut self, output: Output, cause: &Cause) {
        for id in Vec::from_iter(self.state.jobs.keeping_off(output).map(|(id, _)| id)) {
            self.state.jobs.update(id, |job| {
                job.kept_off.retain(|&other| other != output);
                job.dropped.push((output, cause.clone()));
            });
        }
    }

    /// Turns lines off, whatever keeps them on.
    pub(crate) fn end_lines(&mut self, lines: &[LineId], cause: &Cause) {
        let mut outputs = Vec::new();
        for &line in lines {
            if self.state.chips.is_on(line) {
                self.add_turn_off(Output::Line(line), 0, cause);
            }
            outputs.push((Output::Line(line), cause.clone()));
        }
        self.take_from_jobs(&outputs);
    }

    /// Ends every job that has an output on a card for which `affected` returns true.
    pub(crate) fn end_jobs(&mut self, affected: impl Fn(CardId) -> bool, cause: &Cause) {
        let config = self.config();
        let jobs = self
            .state
            .jobs
            .iter()
            .map(|(_, job)| job)
            .filter(|job| !job.is_over());
        let claims = jobs.flat_map(|job| job.live_claims().chain(job.returns.iter().copied()));
        let outputs: BTreeSet<Output> = claims.map(|claim| claim.output).collect();
        let outputs = outputs.into_iter().filter_map(|output| {
            let card = config.card_of(config.pins_of(output).first().port);
            affected(card).then(|| (output, cause.clone()))
        });
        self.take_from_jobs(&outputs.collect::<Vec<_>>());
    }

    /// Ends a job because its client asked, or went away.
    pub(crate) fn release(&mut self, id: JobId) {
        if let Some(job) = self.state.jobs.get(id) {
            let cause = Cause::Released(job.who.clone());
            if job.is_to_return() {
                return self.release_until_return(id, &cause);
            }
            let early = job.kind != Kind::Hold || job.is_starting();
            self.end_job(id, early.then_some(&cause), &cause);
        }
    }

    /// Releases the outputs of a hold for which `chosen` returns true. A hold that has not started
    /// ends entirely.
    pub(crate) fn release_some(&mut self, id: JobId, chosen: impl Fn(Output) -> bool) {
        let Some(job) = self.state.jobs.get(id) else {
            return;
        };
        let (ending, kept): (Vec<Claim>, Vec<Claim>) =
            job.live_claims().partition(|claim| chosen(claim.output));
        let keeps_off = job.kept_off.iter().any(|&output| !chosen(output));
        if (kept.is_empty() && !keeps_off) || (job.is_starting() && !ending.is_empty()) {
            return self.release(id);
        }
        let cause = Cause::Released(job.who.clone());
        self.state.jobs.update(id, |job| {
            job.claims.retain(|claim| !ending.contains(claim));
            job.kept_off.retain(|&output| !chosen(output));
        });
        self.end_unless_shared(ending, &cause);
    }

    /// Ends a hold whose client has stopped renewing its lease.
    pub(crate) fn end_lease(&mut self, id: JobId) {
        if let Some(job) = self.state.jobs.get(id) {
            let cause = Cause::LeaseOver(job.who.clone());
            self.end_job(id, Some(&cause), &cause);
        }
    }

    /// Ends the jobs that no client will take over. `real_time` is the machine's own clock.
    pub(crate) fn end_abandoned_jobs(&mut self, real_time: Timestamp) {
        for id in self.state.jobs.select(|job| job.is_abandoned(real_time)) {
            self.end_job(id, Some(&Cause::Orphan), &Cause::Orphan);
            if let Some(job) = self.state.jobs.remove(id)
                && let Phase::Over { early: Some(cause) } = &job.phase
            {
                self.report_end_of_pulse(&job, &Err(self.cut_short(&job, cause)));
            }
        }
    }

    /// Turns off the lines whose rules were being enforced by a service that has died.
    pub(crate) fn end_abandoned_lines(&mut self) {
        let state = self.state();
        let unkept = state.on_since.keys().copied().filter(|&line| {
            needs_process(&state.config.lines[line]).is_some()
                && state.jobs.running_on(Output::Line(line)).is_none()
        });
        self.end_lines(&unkept.collect::<Vec<_>>(), &Cause::Orphan);
    }

    /// Leaves a job for the next engine to take over. Its client must reach that engine by `until`.
    pub(crate) fn hand_over(&mut self, id: JobId, until: Timestamp) {
        let jobs = &mut self.state.jobs;
        jobs.update(id, |job| job.owner = Owner::Moving { until });
    }

    /// The jobs of this engine.
    pub(crate) fn own_jobs(&self) -> Vec<JobId> {
        self.state.jobs.select(Job::is_ours)
    }

    /// When the first of the moving jobs will count as abandoned, on the machine's own clock.
    pub(crate) fn next_move_deadline(&self) -> Option<Timestamp> {
        let deadlines = self
            .state
            .jobs
            .iter()
            .filter_map(|(_, job)| match job.owner {
                Owner::Moving { until } => Some(until),
                Owner::ThisEngine | Owner::Gone => None,
            });
        deadlines.min()
    }

    /// Takes over a moving job whose client has reconnected, and returns the job's kind.
    ///
    /// The state file keeps only a job's uid and pid, so `who` supplies the other fields again.
    pub(crate) fn take_over(&mut self, id: JobId, who: super::Who) -> Option<Kind> {
        let job = self.state.jobs.get(id)?;
        let kind = matches!(job.owner, Owner::Moving { .. }).then_some(job.kind)?;
        let jobs = &mut self.state.jobs;
        jobs.update(id, |job| (job.owner, job.who) = (Owner::ThisEngine, who));
        Some(kind)
    }

    pub(crate) fn feed_watchdog(&mut self, watchdog: WatchdogId, now: Timestamp) -> Result<()> {
        let name = &self.config().watchdogs[watchdog].name;
        if self.state.watchdogs[watchdog].tripped {
            bail!(
                Watchdog,
                "watchdog {name} has tripped, and feeding does not undo that";
                "find out why, then run `dio8255 clear {name}`"
            );
        } else if self.state.watchdogs[watchdog].since.is_some() {
            self.state.watchdogs[watchdog].since = Some(now);
        }
        Ok(())
    }
}
