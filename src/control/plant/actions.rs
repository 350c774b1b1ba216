//! Decides what the caller must do next. Turn-offs come first, then heartbeats, then turn-ons.

use std::collections::BTreeSet;

use super::cause::{Cause, Kind};
use super::chips::Stage;
use super::jobs::{Claim, Job, JobId, Phase};
use super::model::{Event, Plant};
use super::rule_index::needs_process;
use super::rules::logic::Readiness;
use super::sequence::{self, Change, Step};
use super::view::Role;
use crate::config::{Output, PortId};
use crate::error::{Error, error};
use crate::time::Timestamp;

/// I/O that the caller must do for the plant, which does none itself.
#[derive(Debug)]
pub(crate) enum Action {
    Write(Batch),
    /// Read these ports for a turn-on that has waited. If the read fails, call [`Plant::refuse`].
    Read {
        job: JobId,
        ports: Vec<PortId>,
    },
    /// Initialize the card that has this port. A failed `reinit` has left it with a pending
    /// turn-off.
    FinishReinit {
        port: PortId,
    },
    /// Initialize the cards for a turn-on that its inputs allow. If that fails, call
    /// [`Plant::refuse`].
    Initialize {
        job: JobId,
    },
}

/// A list of port writes that the caller must make now.
///
/// The caller first saves the state, which lists these writes as in flight. For each step, it
/// writes the port, reports the result with [`Plant::wrote`] or [`Plant::write_failed`], reads the
/// port back, and calls [`Plant::note_presence`]. At the end it calls [`Plant::finish`].
#[derive(Debug)]
pub(crate) struct Batch {
    pub steps: Vec<Step>,
    /// The job that asked for these writes, if any. A job's batch stops at the first step that
    /// fails. A batch without a job continues, because every turn-off that is possible must be
    /// made.
    pub job: Option<JobId>,
    /// The job's claims that these writes are for.
    pub(super) claims: Vec<Claim>,
    /// Whether this batch starts the job. If not, it only makes the job's turn-offs before a wait.
    pub(super) starts: bool,
}

/// The phase of a job whose outputs come on now.
pub(super) fn running(kind: Kind, now: Timestamp) -> Phase {
    match kind {
        Kind::Set => Phase::Starting { at: None },
        Kind::Hold => Phase::Running { until: None },
        Kind::Pulse { width } => Phase::Running {
            until: Some(now + width),
        },
    }
}

impl Plant {
    /// The next thing to do, or `None` when nothing is left to do now.
    pub(crate) fn next_action(&mut self, now: Timestamp) -> Option<Action> {
        if self.role == Role::Reader {
            return None;
        }
        self.retries.retain(|_, retry| *retry > now);
        self.derive_turn_offs_beside(&[], now, Self::turn_offs_to_try);
        let mut changes = self.turn_offs_to_try();
        if changes.is_empty() && !self.rule_index.heartbeats.is_empty() {
            self.end_stopped_heartbeats();
            changes = [self.turn_offs_to_try(), self.beat(now)].concat();
        }
        if !changes.is_empty() {
            return Some(Action::Write(self.batch(changes)));
        }
        if let Some(port) = self.turn_off_awaiting_initialization() {
            self.retry_later(port, now);
            return Some(Action::FinishReinit { port });
        }
        let starts = self
            .state
            .jobs
            .select(|job| job.is_starting() && job.is_ours());
        let action = starts.into_iter().find_map(|id| self.advance_job(id, now));
        if action.is_none() {
            // A turn-on that was just refused has left turn-offs, which are written before its
            // reply.
            if !self.turn_offs_to_try().is_empty() {
                return self.next_action(now);
            }
            self.freshly_read = None;
            self.report_jobs();
        }
        action
    }

    /// The pending turn-offs that are not waiting for a retry or for their card's initialization.
    fn turn_offs_to_try(&self) -> Vec<Change> {
        if self.state.turn_offs.is_empty() {
            return Vec::new();
        }
        let (config, chips) = (self.config(), &self.state.chips);
        let due = self
            .state
            .turn_offs
            .in_order()
            .into_iter()
            .filter(|&(o, _)| {
                let pins = config.pins_of(o);
                chips.stage_of(o) != Stage::Fresh
                    && !pins.ports().any(|p| self.retries.contains_key(&p))
            });
        let changes = due.map(|(o, off)| Change::off(chips, o, off.value, off.cause.clone()));
        changes.collect()
    }

    /// A port whose turn-off is due for a retry, but cannot be written until its card is
    /// initialized.
    fn turn_off_awaiting_initialization(&self) -> Option<PortId> {
        let turn_offs = self.state.turn_offs.in_order().into_iter();
        let mut ports = turn_offs.map(|(output, _)| self.config().pins_of(output).first().port);
        ports.find(|&p| self.state.chips.stage(p) == Stage::Fresh && !self.retries.contains_key(&p))
    }

    /// Orders the changes into steps, and marks them as in flight.
    fn batch(&mut self, changes: Vec<Change>) -> Batch {
        let mut steps = sequence::steps(self.state(), &self.rule_index, changes);
        let mut in_flight = self.uncertain_writes.clone();
        let mut latches = self.state.chips.latches.clone();
        for step in &mut steps {
            let latch = &mut latches[step.drive.field.port];
            *latch = step.drive.onto(*latch);
            step.read_first = self.needs_read_first(step, *latch);
            step.drive.merge_into(&mut in_flight);
        }
        self.state.in_flight = in_flight;
        Batch {
            steps,
            job: None,
            claims: Vec::new(),
            starts: false,
        }
    }

    /// Whether the port must be read before this step, to prove that the card is present.
    ///
    /// An empty slot reads all ones. If the step leaves the port at a `latch` with no output low, a
    /// working card reads all ones too, so the read-back proves nothing. That matters when the step
    /// ends a timed output: a missing card could come back with its relay on and no timer left.
    fn needs_read_first(&self, step: &Step, latch: u8) -> bool {
        let (state, port) = (self.state(), step.drive.field.port);
        let verified = state.chips.pins_to_verify(port);
        let mut turn_offs = step.changes.iter().filter(|change| change.is_off);
        // A chip that was reset reads the levels that its pins are pulled to, which are the off
        // levels. Once a dead daemon's lines are turned off too, no pin could reveal the reset to
        // the next daemon.
        let ends_unattended = |off: &Change| {
            matches!(off.cause, Cause::Safe(_) | Cause::Orphan) && off.before != off.after
        };
        if verified != 0 && turn_offs.clone().any(ends_unattended) {
            return true;
        } else if verified == 0 || verified & !latch != 0 {
            return false;
        }
        let floating = state.faults.floating(&state.config, port).is_some();
        turn_offs.any(|off| match floating {
            true => state.turn_offs.contains(off.output),
            false => off.before != off.after && self.was_timed(off),
        })
    }

    fn was_timed(&self, off: &Change) -> bool {
        let line = off.output.line().map(|line| &self.config().lines[line]);
        match off.cause {
            // After a failed write, the latch may say on for a pin that was never on.
            Cause::Fault | Cause::Heartbeat => false,
            Cause::Command(..) => {
                let mut jobs = self.state.jobs.iter().map(|(_, job)| job);
                line.and_then(needs_process).is_some() || jobs.any(|job| job.lost(off.output))
            }
            _ => true,
        }
    }

    /// Takes the next step for a job that is waiting to start, if its rules allow one.
    fn advance_job(&mut self, id: JobId, now: Timestamp) -> Option<Action> {
        let job = self.state.jobs.get(id).filter(|job| job.is_starting())?;
        let mut verdict = self.check_rules(job.kind, &job.claims, now);
        if verdict == Ok(Readiness::Now) {
            verdict = self.check_other_jobs(job.kind, &job.claims).and(verdict);
        }
        let mut stages = self.state.chips.stages.iter();
        let lacks_card = self.needs_inputs(&job.claims) && stages.any(|&s| s != Stage::Ready);
        let has_waited = self.freshly_read != Some(id);
        match verdict {
            Err(refusal) => {
                self.refuse(id, refusal);
                None
            }
            Ok(Readiness::Sampling) => {
                self.wait(id, None);
                self.write_claims(id, false, now)
            }
            Ok(_) if lacks_card => Some(Action::Initialize { job: id }),
            Ok(Readiness::Now) if has_waited && self.resuming.holds_back() => None,
            Ok(Readiness::Now) => self.read_then_start(id, now),
            Ok(Readiness::AfterTurnOffs) => self.write_claims(id, false, now),
            Ok(Readiness::At(at)) => {
                self.wait(id, Some(at));
                self.write_claims(id, false, now)
            }
        }
    }

    fn wait(&mut self, id: JobId, at: Option<Timestamp>) {
        let phase = Phase::Starting { at };
        if self.state.jobs.get(id).is_some_and(|j| j.phase != phase) {
            self.state.jobs.update(id, |job| job.phase = phase);
        }
    }

    /// A pin may have stuck while the turn-on waited, so the ports that its rules depend on are
    /// read again first.
    fn read_then_start(&mut self, id: JobId, now: Timestamp) -> Option<Action> {
        if self.freshly_read.replace(id) != Some(id) {
            let ports = self.ports_relied_on(&self.state.jobs.get(id)?.claims);
            if !ports.is_empty() {
                return Some(Action::Read { job: id, ports });
            }
        }
        self.write_claims(id, true, now)
    }

    /// Builds the batch for a job's turn-offs and, if `starts` is set, for its turn-ons too.
    fn write_claims(&mut self, id: JobId, starts: bool, now: Timestamp) -> Option<Action> {
        let job = self.state.jobs.get(id)?;
        let (kind, cause) = (job.kind, job.cause());
        let mut claims = job.claims.clone();
        claims.retain(|claim| starts || claim.is_off());
        if claims.is_empty() && !starts {
            return None;
        }
        self.state.jobs.update(id, |job| {
            job.claims.retain(|claim| !claim.is_off());
            if starts {
                job.phase = running(kind, now);
            }
        });
        self.add_turn_offs_of(&claims, &cause);
        self.derive_turn_offs_beside(&claims, now, |plant| plant.changes_for(&claims, &cause));
        // A hold that loses a line before it has begun is cancelled entirely, like any other
        // turn-on.
        if let Some((_, why)) = self.state.jobs.get(id)?.dropped.first().cloned() {
            self.end_job(id, Some(&why), &why);
        }
        // The job's turn-offs may have ended a pulse, and with it a line that the job's turn-ons
        // need.
        let job = self.state.jobs.get(id)?;
        let verdict = self.check_rules(kind, &claims, now).map(drop);
        if job.is_over() || (starts && verdict.is_err()) {
            verdict.unwrap_or_else(|refusal| self.refuse(id, refusal));
            return self.next_action(now);
        }
        let changes = self.changes_for(&claims, &cause);
        Some(Action::Write(Batch {
            job: Some(id),
            claims,
            starts,
            ..self.batch(changes)
        }))
    }

    /// Works out what must turn off if these claims are written. That includes a line with
    /// `only_while_any` that would briefly have no condition met, because of the order in which the
    /// `changes` must be written.
    fn derive_turn_offs_beside(
        &mut self,
        claims: &[Claim],
        now: Timestamp,
        changes: impl Fn(&Self) -> Vec<Change>,
    ) {
        self.derive_turn_offs(claims, now);
        while !self.rule_index.with_alternatives.is_empty() {
            let view = self.view_with(claims, now);
            let mut gaps =
                sequence::lines_left_without_alternative(&view, &self.rule_index, &changes(self));
            gaps.retain(|&(line, _)| !self.state.turn_offs.contains(Output::Line(line)));
            if gaps.is_empty() {
                break;
            }
            for (line, cause) in gaps {
                self.end_lines(&[line], &cause);
            }
            self.derive_turn_offs(claims, now);
        }
    }

    /// Adds a request's own turn-offs to the pending ones, so that they survive a crash or a failed
    /// write.
    pub(crate) fn add_turn_offs_of(&mut self, claims: &[Claim], cause: &Cause) {
        let mut turn_offs = Vec::new();
        for claim in claims {
            self.retry_at_once(claim.output);
            if claim.is_off() {
                turn_offs.push((claim.output, cause.clone()));
                if let (Some(line), Cause::Command(Kind::Set | Kind::Hold, _)) =
                    (claim.output.line(), cause)
                {
                    self.end_lockout(line);
                }
            }
            if claim.is_off() && self.state.chips.value(claim.output) != claim.off {
                self.add_turn_off(claim.output, claim.off, cause);
            }
        }
        self.take_from_jobs(&turn_offs);
    }

    /// The changes for a job's claims, plus the pending turn-offs of all other outputs.
    fn changes_for(&self, claims: &[Claim], cause: &Cause) -> Vec<Change> {
        let chips = &self.state.chips;
        let own = claims.iter().map(|claim| match claim.is_off() {
            true => Change::off(chips, claim.output, claim.off, cause.clone()),
            false => Change::on(chips, claim.output, claim.on, cause.clone()),
        });
        let mut others = self.turn_offs_to_try();
        if !others.is_empty() {
            let claimed: BTreeSet<Output> = claims.iter().map(|claim| claim.output).collect();
            others.retain(|change| !claimed.contains(&change.output));
        }
        own.chain(others).collect()
    }

    /// Ends a job with an error, which its client gets in place of the usual outcome.
    pub(crate) fn refuse(&mut self, id: JobId, error: Error) {
        self.end_job(id, Some(&Cause::Fault), &Cause::Fault);
        self.failures.entry(id).or_insert(error);
    }

    /// Emits events for this engine's jobs that have ended or lost an output, and removes those
    /// that have ended.
    fn report_jobs(&mut self) {
        let has_news = |job: &Job| job.is_over() || !job.dropped.is_empty();
        let jobs = &self.state.jobs;
        for id in jobs.select(|job| job.is_ours() && has_news(job)) {
            let Some(mut job) = self.state.jobs.remove(id) else {
                continue;
            };
            for (output, cause) in job.dropped.drain(..) {
                let job = id;
                self.events.push(Event::Dropped { job, output, cause });
            }
            let Phase::Over { early } = &job.phase else {
                self.state.jobs.insert(id, *job);
                continue;
            };
            let cut_short = early.as_ref().map(|cause| self.cut_short(&job, cause));
            let outcome = self.failures.remove(&id).or(cut_short).map_or(Ok(()), Err);
            self.report_end_of_pulse(&job, &outcome);
            self.events.push(Event::Finished { job: id, outcome });
        }
    }

    pub(super) fn cut_short(&self, job: &Job, cause: &Cause) -> Error {
        let names = self.names_of(job);
        let what = match job.kind {
            _ if !job.returns.is_empty() => format!("the return of {names} was called off"),
            Kind::Pulse { .. } => format!("the pulse of {names} was cut short"),
            Kind::Hold if matches!(cause, Cause::LeaseOver(_)) => {
                format!("the hold of {names} ended early")
            }
            Kind::Set | Kind::Hold => format!("the turn-on of {names} was called off"),
        };
        match cause {
            Cause::Fault => {
                error!(Hardware, "{what}, since a write failed"; "see `dio8255 status`")
            }
            cause => error!(CutShort, "{what} ({cause})"),
        }
    }
}
