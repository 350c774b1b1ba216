//! What follows a pulse: the next one of a repeating pulse, or the return of the lines that it has
//! turned off.

use std::collections::BTreeSet;
use std::time::Duration;

use super::cause::{Cause, Kind};
use super::jobs::{Claim, Job, JobId, Owner, Phase};
use super::model::{Event, Plant};
use crate::config::Output;
use crate::error::Result;
use crate::time::Timestamp;
use crate::time::duration::Show;

/// A pulse is skipped, not made up for, if it is late by more than this and by more than a whole
/// period.
const MAX_CATCH_UP: Duration = Duration::from_millis(100);

/// The outputs and values of a pulse, whatever the order in which they were named.
type Pattern = BTreeSet<(Output, u32)>;

fn pattern_of_claims(claims: &[Claim]) -> Pattern {
    let is_kept = |claim: &&Claim| !claim.is_off() || claim.output.line().is_some();
    let kept = claims.iter().filter(is_kept);
    kept.map(|claim| (claim.output, claim.on)).collect()
}

fn pattern_of_job(job: &Job) -> Pattern {
    let mut pattern = pattern_of_claims(&job.claims);
    pattern.extend(job.kept_off.iter().map(|&output| (output, 0)));
    pattern
}

impl Plant {
    /// The values that the lines turned off by a pulse return to at its end. A line that is on only
    /// because of another pulse or a hold does not return, because nothing would turn it off
    /// afterwards.
    pub(crate) fn returns_after(&self, claims: &[Claim]) -> Vec<Claim> {
        let state = self.state();
        let return_of = |output: Output| {
            if let Some((_, _, pending)) = state.jobs.returning(output).next() {
                return Some(pending);
            }
            let on = state.chips.value(output);
            let is_ending =
                state.jobs.running_on(output).is_some() || state.turn_offs.contains(output);
            (on != 0 && !is_ending).then_some(Claim { output, on, off: 0 })
        };
        let turn_offs = claims.iter().filter(|claim| claim.is_off());
        let lines = turn_offs
            .map(|claim| claim.output)
            .filter(|o| o.line().is_some());
        lines.filter_map(return_of).collect()
    }

    /// Makes a pulse that was just submitted repeat.
    pub(crate) fn repeat(&mut self, id: JobId, repeat: Repeat) {
        self.state.jobs.update(id, |job| job.repeat = Some(repeat));
    }

    /// Counts a pulse of a repeating job. The first sets the schedule, and replaces any earlier
    /// repeating pulse of the same outputs.
    pub(super) fn count_repeated_pulse(&mut self, id: JobId, now: Timestamp) {
        let Some(job) = self.state.jobs.get(id).filter(|job| job.is_running()) else {
            return;
        };
        let Some(mut repeat) = job.repeat else {
            return;
        };
        if !repeat.has_begun() {
            let (width, every) = (Show(repeat.width), Show(repeat.every));
            let (names, who) = (self.names_of(job), &job.who);
            let text = format!("{names}: a pulse of {width} repeats every {every}, for {who}");
            let (outputs, cause) = (job.outputs(), Cause::Command(job.kind, who.clone()));
            self.events.push(Event::PulseLog {
                text,
                failed: false,
            });
            let shares_output = |other: &Job| other.outputs().iter().any(|o| outputs.contains(o));
            let is_replaced = |other: &Job| other.is_repeating() && shares_output(other);
            for earlier in self.state.jobs.select(is_replaced) {
                self.end_job(earlier, Some(&cause), &cause);
            }
        }
        repeat.count_pulse(now);
        self.repeat(id, repeat);
    }

    /// Ends the pulse of a job whose time is up, and arranges what follows.
    pub(super) fn end_pulse(&mut self, id: JobId, now: Timestamp) {
        let jobs = &self.state.jobs;
        let Some(job) = jobs.get(id) else {
            return;
        };
        let (on, who) = (Vec::from_iter(job.live_claims()), job.who.clone());
        // Of two pulses that keep a line off, the one that ends later brings it back.
        let is_left_to_another = |claim: &Claim| {
            let mut others = jobs.returning(claim.output);
            others.any(|(other, job, _)| other != id && job.kept_off.contains(&claim.output))
        };
        let mut returns = job.returns.clone();
        returns.retain(|claim| !is_left_to_another(claim));
        if !returns.is_empty() {
            self.begin_return(id, on, returns);
        } else if !on.is_empty() && self.rest(id, now) {
            self.end_unless_shared(on, &Cause::Flash(who));
        } else {
            self.end_job(id, None, &Cause::PulseOver(who));
        }
    }

    /// Converts a pulse into the `set` that undoes it. As a result, no line turns back on unless
    /// the outputs that the pulse had `on` have turned off.
    fn begin_return(&mut self, id: JobId, mut on: Vec<Claim>, returns: Vec<Claim>) {
        let jobs = &mut self.state.jobs;
        jobs.update(id, |job| job.phase = Phase::Starting { at: None });
        on.retain(|claim| jobs.running_on(claim.output).is_none());
        let turn_offs = on.iter().map(|&claim| Claim {
            on: claim.off,
            ..claim
        });
        jobs.update(id, |job| {
            job.kind = Kind::Set;
            job.claims = turn_offs.chain(returns.iter().copied()).collect();
            job.kept_off.clear();
            job.returns = returns;
        });
        if let Some(who) = jobs.get(id).map(|job| job.who.clone()) {
            self.end_unless_shared(on, &Cause::PulseOver(who));
        }
    }

    /// Makes a repeating job wait for its next pulse, and returns whether there is one.
    pub(super) fn rest(&mut self, id: JobId, now: Timestamp) -> bool {
        let Some(mut repeat) = self.state.jobs.get(id).and_then(|job| job.repeat) else {
            return false;
        };
        let Some(until) = repeat.schedule_next(now) else {
            return false;
        };
        self.state.jobs.update(id, |job| {
            if job.is_returning() {
                job.claims.clear();
            }
            job.kind = Kind::Pulse {
                width: repeat.width,
            };
            (job.repeat, job.phase) = (Some(repeat), Phase::Resting { until });
        });
        true
    }

    /// Queues the next pulse of each repeating job that is due. This is separate from
    /// [`Plant::next_action`], so that the caller has time to serve its clients however fast pulses
    /// repeat.
    pub(crate) fn queue_repeated_pulses(&mut self, now: Timestamp) {
        let is_due = |job: &Job| matches!(job.phase, Phase::Resting { until } if until <= now);
        for id in self.state.jobs.select(is_due) {
            self.state.jobs.update(id, |job| {
                job.phase = Phase::Starting { at: None };
                for &claim in &job.returns {
                    job.claims.push(Claim {
                        on: claim.off,
                        ..claim
                    });
                    job.kept_off.push(claim.output);
                }
            });
        }
    }

    /// Cancels the return of a line that is turned off by anything other than a pulse to off. The
    /// whole pulse ends, so that no pump restarts against a valve that stays closed.
    pub(super) fn cancel_returns(&mut self, output: Output, cause: &Cause) {
        if matches!(
            cause,
            Cause::Command(Kind::Pulse { .. }, _) | Cause::Flash(_)
        ) {
            return;
        }
        for id in Vec::from_iter(self.state.jobs.returning(output).map(|(id, ..)| id)) {
            self.end_job(id, Some(cause), cause);
        }
    }

    /// Releases a pulse whose lines have yet to turn back on. The outputs that it has on turn off
    /// now. The return keeps its scheduled time, because a power cycle that is too short resets
    /// nothing.
    pub(super) fn release_until_return(&mut self, id: JobId, cause: &Cause) {
        let mut on = Vec::new();
        self.state.jobs.update(id, |job| {
            if job.is_running() {
                on.extend(job.live_claims());
            }
            if !job.is_returning() {
                job.claims.retain(|claim| claim.is_off());
            }
        });
        self.end_unless_shared(on, cause);
        self.finish_unattended(id);
    }

    /// Deals with a job whose client has gone. The service ends a running pulse on time. Anything
    /// else is released, unless it was detached.
    pub(crate) fn lose_client(&mut self, id: JobId) {
        match self.state.jobs.get(id) {
            Some(job) if job.is_detached => {}
            Some(job) if job.is_running() && job.kind != Kind::Hold && self.is_service() => {
                self.finish_unattended(id);
            }
            _ => self.release(id),
        }
    }

    /// Lets the present pulse be a job's last, with nobody waiting for its end.
    fn finish_unattended(&mut self, id: JobId) {
        let stop_repeating = |job: &mut Job| job.repeat.iter_mut().for_each(Repeat::stop);
        self.state.jobs.update(id, stop_repeating);
        self.detach(id);
    }

    /// Marks a pulse as having no client waiting for its end. If it renews an identical detached
    /// pulse, only the one that ends later is kept, so renewals do not count towards the job
    /// limits.
    pub(crate) fn detach(&mut self, id: JobId) {
        self.state.jobs.update(id, |job| job.is_detached = true);
        let jobs = &self.state.jobs;
        let end_of = |job: &Job| match job.phase {
            Phase::Running { until } if job.is_detached && job.repeat.is_none() => until,
            _ => None,
        };
        let Some(job) = jobs.get(id).filter(|job| end_of(job).is_some()) else {
            return;
        };
        let pattern = pattern_of_job(job);
        let Some(&(output, _)) = pattern.first() else {
            return;
        };
        let claiming = jobs.claiming(output).map(|(id, job, _)| (id, job));
        let alike = claiming.chain(jobs.keeping_off(output));
        let ends = alike.filter_map(|(id, job)| Some((end_of(job)?, id, job)));
        let ends = ends.filter(|(.., job)| pattern_of_job(job) == pattern);
        let mut ends = Vec::from_iter(ends.map(|(end, id, job)| (end, id, job.who.clone())));
        ends.sort_by_key(|&(end, id, _)| (end, id));
        ends.pop();
        for (_, earlier, who) in ends {
            self.end_job(earlier, None, &Cause::PulseOver(who));
        }
    }

    /// Whether a detached pulse with these claims would only renew this job.
    pub(crate) fn is_renewed_by(&self, id: JobId, claims: &[Claim]) -> bool {
        let job = self.state.jobs.get(id).filter(|job| job.is_detached);
        job.is_some_and(|job| pattern_of_job(job) == pattern_of_claims(claims))
    }

    /// Takes over the detached pulses that an earlier daemon has just handed over. `real_time` is
    /// the machine's own clock.
    pub(crate) fn adopt_detached_pulses(&mut self, real_time: Timestamp) {
        let is_waiting = |job: &Job| job.is_detached && !job.is_abandoned(real_time);
        for id in self.state.jobs.select(is_waiting) {
            self.state
                .jobs
                .update(id, |job| job.owner = Owner::ThisEngine);
        }
    }

    /// Takes over the pulses to off whose commands died before they could reconnect to this daemon.
    pub(crate) fn adopt_abandoned_returns(&mut self, real_time: Timestamp) {
        let is_lost = |job: &Job| job.owner != Owner::Gone && job.is_abandoned(real_time);
        for id in self
            .state
            .jobs
            .select(|job| is_lost(job) && job.is_to_return())
        {
            self.state
                .jobs
                .update(id, |job| job.owner = Owner::ThisEngine);
            self.release(id);
        }
    }

    /// Logs how a repeating pulse or a pulse to off has ended. Such an end may change no pin, and
    /// would otherwise not be logged.
    pub(super) fn report_end_of_pulse(&mut self, job: &Job, outcome: &Result<()>) {
        let has_repeated = job.repeat.is_some_and(Repeat::has_begun);
        if !has_repeated && job.returns.is_empty() {
            return;
        }
        let (names, who) = (self.names_of(job), &job.who);
        let text = match outcome {
            Ok(()) if has_repeated => format!("{names}: the repeating pulse of {who} is over"),
            Ok(()) => return,
            Err(why) if has_repeated => {
                format!("{names}: the repeating pulse of {who} has ended: {why}")
            }
            Err(why) => {
                format!("{names}: not turned back on after the pulse to off of {who}: {why}")
            }
        };
        // Turning the line off with a command is the normal way to end a repeating pulse.
        let is_set_off = matches!(
            job.phase,
            Phase::Over {
                early: Some(Cause::Command(..))
            }
        );
        let failed = outcome.is_err() && job.is_detached && !is_set_off;
        self.events.push(Event::PulseLog { text, failed });
    }

    /// The names of a job's outputs, as a message lists them.
    pub(super) fn names_of(&self, job: &Job) -> String {
        let name = |output| self.config().output_target(output).label;
        Vec::from_iter(job.outputs().into_iter().map(name)).join(", ")
    }
}

/// The schedule of a repeating pulse.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Repeat {
    pub width: Duration,
    /// The period, from the start of one pulse to the start of the next. It is longer than `width`.
    pub every: Duration,
    /// How many pulses are still to start; `None` for no end.
    pub left: Option<u64>,
    /// When the present or the coming pulse is due by the schedule, once the first has started.
    pub due: Option<Timestamp>,
}

impl Repeat {
    pub(super) fn has_begun(self) -> bool {
        self.due.is_some()
    }

    /// Notes a pulse that has started `now`. All later ones are timed from the first, so that
    /// delays do not add up.
    pub(super) fn count_pulse(&mut self, now: Timestamp) {
        self.due.get_or_insert(now);
        self.left = self.left.map(|left| left.saturating_sub(1));
    }

    /// Lets no pulse follow the present one.
    pub(super) fn stop(&mut self) {
        self.left = Some(0);
    }

    /// Advances the schedule after a pulse that ends `now`. Returns when the next pulse starts, if
    /// there is one.
    ///
    /// A schedule that has fallen behind catches up with shorter gaps. No gap is less than half of
    /// its usual length, so a relay never chatters after a stall.
    pub(super) fn schedule_next(&mut self, now: Timestamp) -> Option<Timestamp> {
        let mut due = self.due.filter(|_| self.left != Some(0))? + self.every;
        let earliest = now + self.every.saturating_sub(self.width) / 2;
        let behind = earliest - due;
        if behind > self.every.max(MAX_CATCH_UP) {
            let period = self.every.as_nanos().max(1);
            let skipped = behind.as_nanos().div_ceil(period) * period;
            due = due + Duration::from_nanos(skipped.try_into().unwrap_or(u64::MAX));
        }
        self.due = Some(due);
        Some(due.max(earliest))
    }

    /// When the last pulse is due to end. `is_in_pulse` says whether one runs now.
    pub(super) fn end(self, is_in_pulse: bool) -> Option<Timestamp> {
        let periods = self.left?.saturating_sub(u64::from(!is_in_pulse));
        let periods = u32::try_from(periods).unwrap_or(u32::MAX);
        Some(self.due? + self.every.saturating_mul(periods) + self.width)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Timestamp {
        Timestamp::ZERO + Duration::from_millis(millis)
    }

    /// A pulse of 400 ms every second, whose first pulse started at time 0.
    fn begun(left: Option<u64>) -> Repeat {
        let (width, every) = (Duration::from_millis(400), Duration::from_secs(1));
        let mut repeat = Repeat {
            width,
            every,
            left,
            due: None,
        };
        repeat.count_pulse(at(0));
        repeat
    }

    #[test]
    fn late_pulses_do_not_move_the_schedule() {
        let mut repeat = begun(None);
        for second in 1..10_000 {
            let start = second * 1000;
            assert_eq!(repeat.schedule_next(at(start - 590)), Some(at(start)));
            repeat.count_pulse(at(start + 7));
        }
    }

    #[test]
    fn a_short_stall_is_caught_up_with_half_gaps_and_a_long_one_is_skipped() {
        let mut repeat = begun(None);
        assert_eq!(repeat.schedule_next(at(1100)), Some(at(1400)));
        assert_eq!(repeat.schedule_next(at(1800)), Some(at(2100)));
        assert_eq!(repeat.schedule_next(at(2500)), Some(at(3000)));
        assert_eq!(repeat.schedule_next(at(60_800)), Some(at(62_000)));
    }

    #[test]
    fn a_repeating_pulse_ends_after_its_count() {
        let mut repeat = begun(Some(2));
        assert_eq!(repeat.end(true), Some(at(1400)));
        assert_eq!(repeat.schedule_next(at(400)), Some(at(1000)));
        assert_eq!(repeat.end(false), Some(at(1400)));
        repeat.count_pulse(at(1000));
        assert_eq!(repeat.schedule_next(at(1400)), None);
    }
}
