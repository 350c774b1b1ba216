//! Jobs: requests to drive outputs, from their acceptance until their clients have the result.

use std::collections::{BTreeMap, BTreeSet};

use super::cause::{Cause, Kind, Who};
use super::pulses::Repeat;
use crate::config::Output;
use crate::time::Timestamp;

/// Who waits for a job to end.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Owner {
    /// A client of this engine.
    ThisEngine,
    /// A command that is reconnecting after an earlier engine handed over. It must arrive by this
    /// time, on the machine's own clock.
    Moving { until: Timestamp },
    /// Nobody, since the engine that ran the job has died.
    Gone,
}

pub(crate) type JobId = u64;

/// An accepted `set`, pulse or hold, with the outputs that it drives and how far it has come.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Job {
    pub owner: Owner,
    pub who: Who,
    pub kind: Kind,
    pub phase: Phase,
    pub claims: Vec<Claim>,
    /// The lines that a hold or a pulse keeps off.
    pub kept_off: Vec<Output>,
    /// The lines that a pulse has turned off, with the values that they get back at its end.
    pub returns: Vec<Claim>,
    pub repeat: Option<Repeat>,
    /// Whether this is a pulse that goes on with no client waiting for its end.
    pub is_detached: bool,
    /// The outputs of a hold that were turned off early. They stay here until its client is
    /// notified.
    pub dropped: Vec<(Output, Cause)>,
}

/// Where a job is in its life cycle.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Phase {
    /// Not written yet. Every job begins here. It may be waiting for a debounced input to settle,
    /// or for a dead time to end `at` this time.
    Starting {
        at: Option<Timestamp>,
    },
    Running {
        until: Option<Timestamp>,
    },
    /// Waits between two pulses of a repeating pulse.
    Resting {
        until: Timestamp,
    },
    /// Has ended, and waits to be reported to its client. `early` is `None` if it ended as planned.
    Over {
        early: Option<Cause>,
    },
}

/// The value that a job gives one output, and the value that the output has without it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Claim {
    pub output: Output,
    pub on: u32,
    /// For a line, this is 0. For a pin without a line, it is the level that the pin had before.
    pub off: u32,
}

impl Claim {
    /// Whether the output is asked for its resting value, which is 0 for a line.
    pub(crate) fn is_off(self) -> bool {
        self.on == self.off
    }
}

impl Job {
    pub(super) fn is_ours(&self) -> bool {
        self.owner == Owner::ThisEngine
    }

    /// Whether no client will take this job over. `real_time` is the machine's own clock.
    pub(crate) fn is_abandoned(&self, real_time: Timestamp) -> bool {
        match self.owner {
            Owner::ThisEngine => false,
            Owner::Moving { until } => until <= real_time,
            Owner::Gone => true,
        }
    }

    pub(crate) fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Running { .. })
    }

    pub(crate) fn is_starting(&self) -> bool {
        matches!(self.phase, Phase::Starting { .. })
    }

    pub(super) fn is_resting(&self) -> bool {
        matches!(self.phase, Phase::Resting { .. })
    }

    /// Whether this is a repeating pulse that has begun, and has not ended.
    pub(super) fn is_repeating(&self) -> bool {
        self.repeat.is_some_and(Repeat::has_begun) && !self.is_over()
    }

    /// Whether this is a pulse to off whose lines are yet to come back on.
    pub(super) fn is_to_return(&self) -> bool {
        !self.returns.is_empty() && !self.is_resting() && !self.is_over()
    }

    /// Whether this was a pulse to off, and has become the `set` that brings its lines back.
    pub(super) fn is_returning(&self) -> bool {
        self.kind == Kind::Set && !self.returns.is_empty()
    }

    /// The outputs that the job turns on, or will turn back on, without duplicates.
    pub(super) fn outputs(&self) -> Vec<Output> {
        let mut seen = BTreeSet::new();
        let outputs = self
            .claims
            .iter()
            .chain(&self.returns)
            .map(|claim| claim.output);
        outputs.filter(|&output| seen.insert(output)).collect()
    }

    /// The cause to log for the job's next write.
    pub(super) fn cause(&self) -> Cause {
        let who = self.who.clone();
        match self.repeat.filter(|repeat| repeat.has_begun()) {
            Some(repeat) if !self.is_returning() || repeat.left != Some(0) => Cause::Flash(who),
            _ if self.is_returning() => Cause::PulseOver(who),
            _ => Cause::Command(self.kind, who),
        }
    }

    pub(crate) fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Over { .. })
    }

    /// Whether this is a pulse or hold that has just had this output taken away.
    pub(super) fn lost(&self, output: Output) -> bool {
        let ended = self.is_over() && self.claims.iter().any(|claim| claim.output == output);
        self.kind != Kind::Set && (ended || self.dropped.iter().any(|lost| lost.0 == output))
    }

    /// The claims that have an output on, or are about to.
    pub(super) fn live_claims(&self) -> impl Iterator<Item = Claim> {
        let claims = self.claims.iter().copied();
        claims.filter(|claim| !self.is_over() && !claim.is_off())
    }
}

/// All jobs in order of arrival, with indexes by output.
#[derive(Clone, Debug)]
pub(crate) struct Jobs {
    by_id: BTreeMap<JobId, Box<Job>>,
    index: Index,
    pub last_id: JobId,
}

impl Jobs {
    pub(super) fn new(last_id: JobId) -> Self {
        Self {
            by_id: BTreeMap::new(),
            index: Index::default(),
            last_id,
        }
    }

    pub(crate) fn get(&self, id: JobId) -> Option<&Job> {
        self.by_id.get(&id).map(|job| &**job)
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (JobId, &Job)> {
        self.by_id.iter().map(|(&id, job)| (id, &**job))
    }

    /// The ids of the jobs that pass a test.
    pub(super) fn select(&self, test: impl Fn(&Job) -> bool) -> Vec<JobId> {
        let chosen = self.iter().filter(|(_, job)| test(job));
        chosen.map(|(id, _)| id).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    /// The jobs that have an output on, or are about to.
    pub(super) fn claiming(&self, output: Output) -> impl Iterator<Item = (JobId, &Job, Claim)> {
        let claims = self.index.claims.range((output, 0)..=(output, JobId::MAX));
        claims.map(|(&(_, id), &claim)| (id, &*self.by_id[&id], claim))
    }

    /// A pulse or hold that has an output on now.
    pub(crate) fn running_on(&self, output: Output) -> Option<(&Job, Claim)> {
        let mut claims = self.claiming(output).map(|(_, job, claim)| (job, claim));
        claims.find(|(job, _)| job.is_running())
    }

    /// The pulses to off that will bring a line back on, or have done so and will repeat.
    pub(super) fn returning(&self, output: Output) -> impl Iterator<Item = (JobId, &Job, Claim)> {
        let returns = self.index.returns.range((output, 0)..=(output, JobId::MAX));
        returns.map(|(&(_, id), &claim)| (id, &*self.by_id[&id], claim))
    }

    /// A repeating pulse that switches this output.
    pub(super) fn repeating_on(&self, output: Output) -> Option<&Job> {
        let jobs = self.claiming(output).chain(self.returning(output));
        jobs.map(|(_, job, _)| job).find(|job| job.is_repeating())
    }

    /// The holds and pulses that keep an output off.
    pub(super) fn keeping_off(&self, output: Output) -> impl Iterator<Item = (JobId, &Job)> {
        let holds = self
            .index
            .kept_off
            .range((output, 0)..=(output, JobId::MAX));
        holds.map(|&(_, id)| (id, &*self.by_id[&id]))
    }

    pub(super) fn add(&mut self, job: Job) -> JobId {
        self.last_id = self.last_id.wrapping_add(1);
        self.insert(self.last_id, job);
        self.last_id
    }

    pub(crate) fn insert(&mut self, id: JobId, job: Job) {
        self.remove(id);
        self.index.add(id, &job);
        self.by_id.insert(id, Box::new(job));
    }

    pub(super) fn remove(&mut self, id: JobId) -> Option<Box<Job>> {
        let job = self.by_id.remove(&id)?;
        self.index.remove(id, &job);
        Some(job)
    }

    pub(super) fn update(&mut self, id: JobId, change: impl FnOnce(&mut Job)) {
        if let Some(job) = self.by_id.get_mut(&id) {
            self.index.remove(id, job);
            change(job);
            self.index.add(id, job);
        }
    }
}

/// The jobs of each output, so that finding them takes no search through all jobs.
#[derive(Clone, Debug, Default)]
struct Index {
    /// The live claims.
    claims: BTreeMap<(Output, JobId), Claim>,
    kept_off: BTreeSet<(Output, JobId)>,
    /// The lines that will turn back on.
    returns: BTreeMap<(Output, JobId), Claim>,
}

impl Index {
    fn add(&mut self, id: JobId, job: &Job) {
        if !job.is_over() {
            let entry = |claim: Claim| ((claim.output, id), claim);
            self.claims.extend(job.live_claims().map(entry));
            self.kept_off
                .extend(job.kept_off.iter().map(|&output| (output, id)));
            self.returns.extend(job.returns.iter().copied().map(entry));
        }
    }

    fn remove(&mut self, id: JobId, job: &Job) {
        for claim in job.live_claims() {
            self.claims.remove(&(claim.output, id));
        }
        for &output in &job.kept_off {
            self.kept_off.remove(&(output, id));
        }
        for claim in &job.returns {
            self.returns.remove(&(claim.output, id));
        }
    }
}

/// When a turn-on that has waited may go ahead.
///
/// A daemon that was stalled or busy can find that a dead time is over, while the turn-off or
/// disconnect that cancels the turn-on is still unread in a socket. So the daemon holds such
/// turn-ons back until it has polled its clients once more.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Resuming {
    /// As soon as its rules allow.
    AtOnce,
    /// Not until the setting is `AtOnce` again. `due` says whether a turn-on is waiting only for
    /// that.
    Held { due: bool },
}

impl Resuming {
    pub(crate) const HELD: Self = Self::Held { due: false };

    /// Returns whether a turn-on that its rules allow must still wait. If so, marks it as due.
    pub(super) fn holds_back(&mut self) -> bool {
        if let Self::Held { due } = self {
            *due = true;
        }
        *self != Self::AtOnce
    }
}
