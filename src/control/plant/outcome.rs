//! Updates the state with the results of writes.

use std::collections::{BTreeMap, BTreeSet};

use super::actions::{Batch, running};
use super::cause::{Cause, Kind};
use super::jobs::{Claim, Job, JobId, Phase};
use super::model::{Event, Plant, Switch};
use super::sequence::Step;
use crate::config::{Drive, Output, PortId};
use crate::error::{Error, ErrorKind, Result};
use crate::time::Timestamp;

impl Plant {
    /// Reports a write that reached its port. `now` is a time after the write.
    pub(crate) fn wrote(&mut self, step: &Step, now: Timestamp) {
        let port = step.drive.field.port;
        self.uncertain_writes
            .retain(|write| write.field.port != port);
        self.latch(step.drive);
        for change in &step.changes {
            self.switched(change.output, change.before, &change.cause, now);
        }
    }

    /// Reports a write that failed with a bus error. It may or may not have reached its port.
    pub(crate) fn write_failed(&mut self, step: &Step, now: Timestamp) {
        // The writes before this one may have switched a line of several ports already.
        for change in &step.changes {
            self.switched(change.output, change.before, &change.cause, now);
        }
        self.assume_the_worst(step.drive, now);
    }

    /// Notes whether the card seemed to be missing after this step.
    pub(crate) fn note_presence(&self, step: &mut Step) {
        let (state, port) = (self.state(), step.drive.field.port);
        step.in_doubt = state.faults.floating(&state.config, port).is_some();
    }

    /// Ends a batch. `outcomes` has the result of each step that was tried, including its
    /// read-back.
    pub(crate) fn finish(&mut self, batch: Batch, outcomes: &[Result<()>], now: Timestamp) {
        self.state.in_flight = self.uncertain_writes.clone();
        // A line of several ports may have been left with only some of them written.
        for change in batch.steps[outcomes.len()..]
            .iter()
            .flat_map(|s| &s.changes)
        {
            self.switched(change.output, change.before, &Cause::Fault, now);
        }
        self.state.update_watchdog_timers(now);
        self.confirm_turn_offs(&batch, outcomes, now);
        let mut errors = outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
        match (batch.job, errors.next()) {
            (Some(id), Some(error)) => self.undo(id, &batch, error),
            (Some(id), None) if batch.starts => self.started(id, &batch.claims, now),
            _ => {}
        }
        if outcomes.iter().any(Result::is_err) {
            self.fail_ended_jobs(&batch, outcomes);
        }
    }

    /// Removes the pending turn-offs that a read-back has confirmed, and schedules a retry of the
    /// rest.
    fn confirm_turn_offs(&mut self, batch: &Batch, outcomes: &[Result<()>], now: Timestamp) {
        let tried = || batch.steps.iter().zip(outcomes);
        let bus_failed = |error: &Error| error.kind() != ErrorKind::ReadBack;
        let failed = tried()
            .filter(|(step, outcome)| step.in_doubt || outcome.as_ref().is_err_and(bus_failed));
        let failed: BTreeSet<PortId> = failed.map(|(step, _)| step.drive.field.port).collect();
        failed.iter().for_each(|&port| self.retry_later(port, now));
        for change in tried().flat_map(|(step, _)| &step.changes) {
            let state = self.state();
            let Some(off) = state.turn_offs.get(change.output).filter(|_| change.is_off) else {
                continue;
            };
            let pins = state.config.pins_of(change.output);
            // A card that is loose may come back with the relay on, so all ones prove nothing.
            let floating = state.faults.floating(&state.config, pins.first().port);
            let seen = state.chips.value(change.output) == off.value
                && !pins.ports().any(|port| failed.contains(&port))
                && state.faults.contradiction(&state.chips, &pins).is_none()
                && floating.is_none();
            match seen {
                true => self.state.turn_offs.read_back(change.output),
                false => pins.ports().for_each(|port| self.retry_later(port, now)),
            }
        }
    }

    /// Records that a job's outputs have been written and read back. A `set` ends here.
    fn started(&mut self, id: JobId, claims: &[Claim], now: Timestamp) {
        for claim in claims.iter().filter(|claim| !claim.is_off()) {
            self.state.turn_offs.read_back(claim.output);
        }
        let has_returned = self.state.jobs.get(id).is_some_and(Job::is_returning);
        if has_returned && self.rest(id, now) {
            return;
        }
        self.state.jobs.update(id, |job| match job.kind {
            Kind::Set => job.phase = Phase::Over { early: None },
            // The width counts from the write, as its lines' `max_on` does.
            kind => job.phase = running(kind, now),
        });
        self.count_repeated_pulse(id, now);
        self.events.push(Event::Started { job: id, at: now });
    }

    /// A request that fails leaves none of its outputs on, even those that were on before it.
    fn undo(&mut self, id: JobId, batch: &Batch, error: &Error) {
        let changes = batch.steps.iter().flat_map(|step| &step.changes);
        let were_on: BTreeSet<Output> = changes
            .filter(|c| c.before != 0)
            .map(|c| c.output)
            .collect();
        let waiting = self.state.jobs.get(id).map(|job| job.claims.clone());
        let claims = [batch.claims.clone(), waiting.unwrap_or_default()].concat();
        let jobs = &mut self.state.jobs;
        jobs.update(id, |job| job.phase = Phase::Over { early: None });
        self.refuse(id, error.clone());
        let outputs = claims.iter().map(|claim| (claim.output, Cause::Fault));
        self.take_from_jobs(&outputs.collect::<Vec<_>>());
        for claim in claims {
            // A line that was asked to turn off may be on, whatever its latch says. The same is
            // true of a multi-port line whose latch passed through 0 on the way to another value.
            let in_doubt = claim.is_off() || were_on.contains(&claim.output);
            if in_doubt && claim.output.line().is_some()
                || self.state.chips.value(claim.output) != claim.off
            {
                self.add_turn_off(claim.output, claim.off, &Cause::Fault);
            }
            self.retry_at_once(claim.output);
        }
    }

    /// If the turn-off at the end of a pulse or hold failed, the job gets that error and does not
    /// repeat.
    fn fail_ended_jobs(&mut self, batch: &Batch, outcomes: &[Result<()>]) {
        let mut errors: BTreeMap<Output, &Error> = BTreeMap::new();
        for (step, outcome) in batch.steps.iter().zip(outcomes) {
            if let Err(error) = outcome {
                errors.extend(step.changes.iter().map(|change| (change.output, error)));
            }
        }
        let error_of = |job: &Job| job.claims.iter().find_map(|c| errors.get(&c.output));
        let has_ended = |job: &Job| (job.is_over() || job.is_resting()) && job.kind != Kind::Set;
        for id in self.state.jobs.select(has_ended) {
            if let Some(&error) = self.state.jobs.get(id).and_then(error_of) {
                self.refuse(id, error.clone());
            }
        }
    }

    /// Finds out what became of the writes that a dead process left in flight. `read` reads a port.
    pub(crate) fn recover_in_flight(
        &mut self,
        mut read: impl FnMut(PortId) -> Option<u8>,
        now: Timestamp,
    ) {
        if self.state.in_flight.is_empty() {
            return;
        }
        for drive in std::mem::take(&mut self.state.in_flight) {
            let (chips, port) = (&self.state.chips, drive.field.port);
            let changing = chips.changed_by(drive);
            // The port's other outputs must read back, or what it reads cannot be trusted.
            let others = chips.pins_to_verify(port) & !changing.mask;
            let byte = (chips.pins_to_verify(port) != 0)
                .then(|| read(port))
                .flatten();
            match byte.filter(|byte| (byte ^ chips.latches[port]) & others == 0) {
                Some(byte) => self.latch_external_change(changing.at(byte), &Cause::Orphan, now),
                None => self.assume_the_worst(drive, now),
            }
        }
        self.state.in_flight = self.uncertain_writes.clone();
        self.state.update_watchdog_timers(now);
    }

    /// Handles a write that may or may not have happened. A line that it would change counts as on,
    /// and must be turned off. A pin without a line must return to its old level.
    fn assume_the_worst(&mut self, drive: Drive, now: Timestamp) {
        let config = self.config().clone();
        for output in config.outputs_on(self.state.chips.changed_by(drive)) {
            let before = self.state.chips.value(output);
            let after = config.value_after(output, before, drive);
            if !self.state.turn_offs.contains(output) {
                let off = output.line().map_or(before, |_| 0);
                self.add_turn_off(output, off, &Cause::Fault);
            }
            if output.line().is_some() && after != 0 {
                for levels in config.drives(output, after) {
                    self.latch(levels);
                }
                self.switched(output, before, &Cause::Fault, now);
            }
        }
        let unsure = self.state.chips.changed_by(drive);
        if unsure.mask != 0 {
            unsure.at(drive.bits).merge_into(&mut self.uncertain_writes);
        }
    }

    fn latch(&mut self, drive: Drive) {
        self.state.chips.latch(drive);
        self.changed_ports.insert(drive.field.port);
    }

    /// Changes a latch for a reason other than a write by this process, and notes each output that
    /// switched.
    pub(super) fn latch_external_change(&mut self, drive: Drive, cause: &Cause, now: Timestamp) {
        let chips = &self.state.chips;
        let outputs = self.config().outputs_on(chips.changed_by(drive));
        let before: Vec<_> = outputs.map(|o| (o, chips.value(o))).collect();
        self.latch(drive);
        for (output, before) in before {
            self.switched(output, before, cause, now);
        }
    }

    /// If an output's value differs from `before`, updates its on and off times and emits an event.
    fn switched(&mut self, output: Output, before: u32, cause: &Cause, now: Timestamp) {
        let value = self.state.chips.value(output);
        let line = output.line().map(|id| (id, &self.config().lines[id]));
        if value == before || line.is_some_and(|(_, line)| line.heartbeat.is_some()) {
            return;
        }
        if let Some((line, _)) = line.filter(|(_, line)| line.has_rules()) {
            if value != 0 {
                self.state.on_since.entry(line).or_insert(now);
            } else {
                self.state.on_since.remove(&line);
                self.state.repeated.remove(&line);
                self.state.off_since.insert(line, now);
            }
        }
        if let Some(line) = output.line() {
            self.meter(line, now);
        }
        if value != 0 {
            self.end_holds_off(output, cause);
        }
        self.events.push(Event::Switched(Switch {
            output,
            value,
            cause: cause.clone(),
            at: now,
        }));
    }
}
