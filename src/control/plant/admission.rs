//! Checks a whole request against the rules and the other jobs, and accepts it or says why not.

use super::cause::{Kind, Who};
use super::chips::Stage;
use super::endings::{breaches, dependents_that_are_on};
use super::inputs::Reading;
use super::jobs::{Claim, Job, JobId, Owner, Phase};
use super::model::Plant;
use super::rule_index::{input_pins, needs_process};
use super::rules;
use super::rules::logic::Readiness;
use super::trips;
use super::view::View;
use crate::config::{LineId, Output};
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::time::Timestamp;

/// The limit on pulses, holds and waiting turn-ons for one client.
const CLIENT_JOBS: usize = 64;
/// The limits on jobs, and on the lines in them, for all clients together. Half of each is reserved
/// for clients that have no job yet, so that a few greedy clients cannot shut out the rest.
pub(crate) const MAX_JOBS: usize = 1024;
pub(crate) const MAX_CLAIMS: usize = 8192;

/// When several rules refuse a turn-on, these errors are reported first, because waiting does not
/// fix them.
const REPORTED_FIRST: [ErrorKind; 5] = [
    ErrorKind::Watchdog,
    ErrorKind::Feedback,
    ErrorKind::MaxOn,
    ErrorKind::NeedsDaemon,
    ErrorKind::Interlock,
];

/// The lines that these claims turn on.
pub(super) fn rising_lines(claims: &[Claim]) -> impl Iterator<Item = LineId> {
    let rising = claims.iter().filter(|claim| !claim.is_off());
    rising.filter_map(|claim| claim.output.line())
}

impl Plant {
    /// Checks a request from a client that already has `held` jobs, and changes nothing. Returns
    /// whether the answer is final. It is not final while a debounced input is still settling.
    pub(crate) fn admit(
        &self,
        kind: Kind,
        claims: &[Claim],
        held: usize,
        now: Timestamp,
    ) -> Result<bool> {
        self.check_other_jobs(kind, claims)?;
        let readiness = self.check_rules(kind, claims, now)?;
        if readiness != Readiness::Now || kind != Kind::Set {
            self.check_room(claims.len(), held)?;
        }
        Ok(readiness != Readiness::Sampling)
    }

    /// Queues a request that was just admitted, or that only turns outputs off.
    /// [`Plant::next_action`] carries it out.
    pub(crate) fn submit(&mut self, kind: Kind, claims: Vec<Claim>, who: Who) -> JobId {
        let held_off = |claim: &&Claim| kind != Kind::Set && claim.is_off();
        let kept_off = claims.iter().filter(held_off).map(|claim| claim.output);
        // A pin without a line has no defined off level, so it cannot be kept off.
        let kept_off = kept_off.filter(|output| output.line().is_some()).collect();
        let returns = match kind {
            Kind::Pulse { .. } => self.returns_after(&claims),
            Kind::Set | Kind::Hold => Vec::new(),
        };
        let id = self.state.jobs.add(Job {
            owner: Owner::ThisEngine,
            who,
            kind,
            phase: Phase::Starting { at: None },
            claims,
            kept_off,
            returns,
            repeat: None,
            is_detached: false,
            dropped: Vec::new(),
        });
        self.freshly_read = Some(id);
        id
    }

    /// Marks the start of a system suspend or, with `None`, its end.
    pub(crate) fn set_resume_deadline(&mut self, deadline: Option<Timestamp>) {
        self.state.resume_deadline = deadline;
    }

    /// Fails during a suspend, when no timer would turn an output off again.
    pub(crate) fn require_awake(&self) -> Result<()> {
        if self.state.resume_deadline.is_some() {
            bail!(
                Busy,
                "nothing turns on while the machine is going to sleep or waking up";
                "wait until the cards are initialized again, or run `dio8255 reinit` if it is awake"
            );
        }
        Ok(())
    }

    fn check_room(&self, claims: usize, held: usize) -> Result<()> {
        let (jobs, share) = (&self.state.jobs, if held == 0 { 1 } else { 2 });
        let claimed: usize = jobs
            .iter()
            .map(|(_, job)| job.claims.len() + job.kept_off.len() + job.returns.len())
            .sum();
        if held >= CLIENT_JOBS
            || jobs.len() >= MAX_JOBS / share
            || claimed + claims > MAX_CLAIMS / share
        {
            bail!(
                Limit,
                "too many pulses, holds and waiting turn-ons ({CLIENT_JOBS} per client; {MAX_JOBS} in \
                 all, on {MAX_CLAIMS} lines)";
                "wait for some to end"
            );
        }
        Ok(())
    }

    /// Checks a request against the other jobs. Pulses and holds may share an output if they give
    /// it the same value. A `set` may not take an output from a pulse or hold, whose end would undo
    /// the `set`. Nothing may turn on a line that is held off.
    pub(super) fn check_other_jobs(&self, kind: Kind, claims: &[Claim]) -> Result<()> {
        for claim in claims.iter().filter(|claim| !claim.is_off()) {
            let name = || self.config().output_target(claim.output).label;
            if let Some((_, job)) = self.state.jobs.keeping_off(claim.output).next() {
                bail!(Busy, "{} is held off by {}", name(), job.who; "wait for that {} to end", job.kind.name());
            }
            let repeating = self.state.jobs.repeating_on(claim.output);
            // If the repeating pulse turns the output on, its next pulse would undo a `set`. If it
            // turns the output off, its next pulse would undo the end of a pulse or hold.
            if let Some(job) = repeating.filter(|job| (kind == Kind::Set) == job.returns.is_empty())
            {
                bail!(
                    Busy,
                    "{} is in a repeating pulse of {}", name(), job.who;
                    "wait for its end, or turn it off first"
                );
            }
            if let Some((job, held)) = self.state.jobs.running_on(claim.output)
                && (kind == Kind::Set || held.on != claim.on)
            {
                bail!(
                    Busy,
                    "{} is in a {} of {}", name(), job.kind.name(), job.who;
                    "wait for its end, or turn it off first"
                );
            }
            let mut others = self.state.jobs.claiming(claim.output);
            let other = others.find(|(_, _, other)| other.on != claim.on);
            if let Some((_, job, _)) = other {
                bail!(
                    Busy,
                    "{} is about to get another value, for {}", name(), job.who;
                    "wait for that, or turn it off first"
                );
            }
        }
        Ok(())
    }

    /// Checks every rule of every line that the claims turn on.
    pub(super) fn check_rules(
        &self,
        kind: Kind,
        claims: &[Claim],
        now: Timestamp,
    ) -> Result<Readiness> {
        if claims.iter().any(|claim| !claim.is_off()) {
            self.require_awake()?;
        }
        let lines = &self.config().lines;
        let mut ruled = rising_lines(claims).filter(|&line| lines[line].has_rules());
        let Some(first) = ruled.next() else {
            return Ok(Readiness::Now);
        };
        let mut view = self.view_with(claims, now);
        if self.rule_index.depends_on_outputs {
            // The request's own changes may force off a line that one of its turn-ons depends on.
            let changed = view.planned.keys();
            let affected =
                changed.flat_map(|&line| dependents_that_are_on(&view, &self.rule_index, line));
            let affected = affected.collect();
            breaches(&mut view, &self.rule_index, affected);
        }
        let mut readiness = Readiness::Now;
        for line in [first].into_iter().chain(ruled) {
            readiness = readiness.max(self.check_line(line, kind, &view)?);
        }
        Ok(readiness)
    }

    fn check_line(&self, id: LineId, kind: Kind, view: &View<'_>) -> Result<Readiness> {
        let line = &view.config.lines[id];
        let (mut readiness, mut refusals) = (Readiness::Now, Vec::new());
        if !self.is_service()
            && let Some(input) = trips::named_by_rules(view.config, line)
        {
            refusals.push(error!(
                NeedsDaemon,
                "{} depends on {}, whose latch only a running daemon can keep", line.name, input.name;
                "start the service, or `dio8255 serve`"
            ));
        } else if let Some(rule) =
            needs_process(line).filter(|_| kind == Kind::Set && !self.is_service())
        {
            refusals.push(error!(
                NeedsDaemon,
                "{} has {rule}, which only a running daemon can enforce", line.name;
                "start `dio8255 serve`, or use `pulse` or `hold`"
            ));
        }
        for rule in rules::of(line) {
            match rule.admit(id, kind, view) {
                Ok(ready) => readiness = readiness.max(ready),
                Err(refusal) => refusals.push(refusal),
            }
        }
        let rank = |refusal: &Error| {
            let place = REPORTED_FIRST
                .iter()
                .position(|&kind| kind == refusal.kind());
            place.unwrap_or(REPORTED_FIRST.len())
        };
        let first = refusals.into_iter().min_by_key(rank);
        first.map_or(Ok(readiness), Err)
    }

    /// Whether turning these claims on depends on an input.
    pub(super) fn needs_inputs(&self, claims: &[Claim]) -> bool {
        self.rule_index.depends_on_inputs
            && rising_lines(claims).any(|line| input_pins(self.config(), line).next().is_some())
    }
}

/// The obstacles that a `set` would meet if it turned one line on now.
#[derive(Default)]
pub(crate) struct TurnOnObstacles {
    /// Every reason for refusal. A real request gets only the first.
    pub refusals: Vec<Error>,
    /// The end of a dead time that the turn-on would wait out.
    pub not_before: Option<Timestamp>,
    /// The inputs of its rules that have not been sampled for their debounce time yet.
    pub unsettled: Vec<LineId>,
}

impl Claim {
    /// The claim of `set LINE=on`.
    pub(crate) fn turn_on(line: LineId) -> Self {
        Self {
            output: Output::Line(line),
            on: 1,
            off: 0,
        }
    }
}

impl Plant {
    /// Lists the obstacles to turning a line on. The caller must first read the ports that
    /// [`Plant::prepare_rule_check`] returns.
    pub(crate) fn outlook(&self, id: LineId, now: Timestamp) -> TurnOnObstacles {
        let (config, claims) = (self.config(), [Claim::turn_on(id)]);
        let mut outlook = TurnOnObstacles::default();
        let by_rules = self.check_rules(Kind::Set, &claims, now).err();
        let checks = [
            self.check_targets(&[config.line_target(id)]).err(),
            self.require_awake().err(),
            self.check_other_jobs(Kind::Set, &claims).err(),
            by_rules.filter(|refusal| refusal.kind() == ErrorKind::NeedsDaemon),
        ];
        outlook.refusals.extend(checks.into_iter().flatten());

        let mut view = self.view_with(&claims, now);
        for rule in rules::of(&config.lines[id]) {
            let conditions = rule.conditions().iter().map(|condition| condition.line);
            let feedbacks = rule.feedbacks().iter().map(|feedback| feedback.input);
            for other in conditions.chain(feedbacks) {
                let (line, output) = (&config.lines[other], Output::Line(other));
                if line.output && self.state.chips.stage_of(output) == Stage::Fresh {
                    // A turn-on would initialize the card first.
                    view.planned.insert(other, line.initial.unwrap_or(0));
                } else if view.reading(other) == Reading::Settling {
                    outlook.unsettled.push(other);
                }
            }
            match rule.admit(id, Kind::Set, &view) {
                Ok(Readiness::At(at)) => outlook.not_before = outlook.not_before.max(Some(at)),
                Ok(_) => {}
                Err(refusal) => outlook.refusals.push(refusal),
            }
        }
        outlook.unsettled.sort_unstable();
        outlook.unsettled.dedup();
        outlook
    }
}
