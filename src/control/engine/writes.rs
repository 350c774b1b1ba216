//! Accepts a request to drive outputs, initializing the cards if need be. Its turn-offs are made
//! even if the rest is refused.

use super::controller::{Controller, first_error};
use super::peers::ReplyTo;
use super::pending_replies::{PendingReply, with_note, with_turn_offs};
use super::router::Engine;
use super::write_request::{
    Style, WriteRequest, lines_on_with_bad_value, missing_return, valid_levels,
};
use crate::config::{CardId, PortId};
use crate::control::plant::{Cause, Claim, Kind, Plant, Stage, needs_process};
use crate::error::{Error, ErrorKind, Result};
use crate::rpc::protocol::Request;
use crate::time::monotonic;

/// The methods of the requests for which [`Engine::is_urgent`] can be true.
const METHODS: [&str; 10] = [
    "safe",
    "release",
    "renew",
    "internal.open",
    "info",
    "hello",
    "identify",
    "set",
    "toggle",
    "bsr",
];

impl Engine {
    /// Serves a request that drives outputs. `write` is the `request` with its names looked up.
    pub(super) fn accept_write(
        &mut self,
        reply_to: &ReplyTo,
        request: &Request,
        write: Result<WriteRequest>,
    ) -> Result<()> {
        let Err(error) = write.and_then(|write| self.submit(reply_to, &write)) else {
            return Ok(());
        };
        let plant = &self.controller.plant;
        let turn_offs = plant.turn_offs(&valid_levels(plant, request));
        if error.kind().exit_code() == ErrorKind::Usage.exit_code() {
            // A mistyped request may not mean what it says, so it moves nothing.
            let mut lines = plant.lines_to_turn_off(&turn_offs);
            lines.extend(lines_on_with_bad_value(plant, request));
            return Err(with_note(error, "still on", &lines));
        } else if turn_offs.is_empty() {
            return Err(error);
        }
        let kind = match request {
            Request::Hold(_) => Kind::Hold,
            _ => Kind::Set,
        };
        let cause = Cause::Command(kind, self.peers.who(reply_to));
        Err(self.turn_off_despite(error, turn_offs, &cause))
    }

    /// Checks the whole request, initializes the cards if it is the first write, and submits it to
    /// the plant.
    fn submit(&mut self, reply_to: &ReplyTo, write: &WriteRequest) -> Result<()> {
        self.controller.plant.check_targets(&write.targets)?;
        let ports = Vec::from_iter(write.targets.iter().map(|target| target.pins.first().port));
        let preflight = Preflight::begin(&mut self.controller, &ports);
        self.begin_write()?;
        let (mut claims, values) = write.resolve(&self.controller.plant)?;
        // With no daemon, nothing else would end a suspend whose wake-up was never reported.
        if claims.iter().any(|claim| !claim.is_off()) && self.resume_if_overdue() {
            return self.submit(reply_to, write);
        }
        let (kind, mut pending) = (
            write.style.kind(),
            PendingReply::new(reply_to, write.style, values),
        );
        let now = self.controller.now();
        self.controller.plant.note_turn_ons(&claims, now);
        if write.only_turns_off(&claims) {
            pending.trouble = preflight.prepare_turn_offs(&mut self.controller, &mut claims);
        } else {
            write.require_not_expired(monotonic)?;
            let plant = &self.controller.plant;
            let is_detached = matches!(write.style, Style::Pulse { detach: true, .. });
            let is_renewed = |job| is_detached && plant.is_renewed_by(job, &claims);
            let client_jobs = self
                .pending_replies
                .of(reply_to.peer)
                .filter(|&(job, _)| !is_renewed(job))
                .count();
            if matches!(kind, Kind::Pulse { .. }) {
                pending.trouble = missing_return(plant, &claims);
            }
            preflight.admit_turn_ons(&mut self.controller, kind, &claims, client_jobs)?;
            pending.turned_off = self.controller.plant.lines_to_turn_off(&claims);
        }
        if let Some(trouble) = pending.trouble.take_if(|_| claims.is_empty()) {
            return Err(trouble);
        }
        let who = self.peers.who(reply_to);
        let job = self.controller.plant.submit(kind, claims, who);
        if let Some(repeat) = write.repeat {
            self.controller.plant.repeat(job, repeat);
        }
        let plant = &self.controller.plant;
        let kept_off = plant
            .state()
            .jobs
            .get(job)
            .into_iter()
            .flat_map(|job| &job.kept_off);
        let name = |&output| plant.config().output_target(output).label;
        pending.held_off = kept_off.map(name).collect();
        self.pending_replies.add(job, pending);
        if let Some(lease) = write.lease {
            self.leases.add(job, reply_to.peer, lease, monotonic());
        }
        Ok(())
    }

    /// Makes the turn-offs of a refused request, and returns its error. A turn-off that fails
    /// matters more than the refusal.
    fn turn_off_despite(
        &mut self,
        refusal: Error,
        mut turn_offs: Vec<Claim>,
        cause: &Cause,
    ) -> Error {
        let config = self.controller.config().clone();
        let pins = turn_offs.iter().map(|off| config.pins_of(off.output));
        let ports = Vec::from_iter(pins.flat_map(|pins| Vec::from_iter(pins.ports())));
        let preflight = Preflight::begin(&mut self.controller, &ports);
        if let Err(error) = self.begin_write() {
            let lines = self.controller.plant.lines_to_turn_off(&turn_offs);
            return with_note(error, "still on", &lines);
        }
        let trouble = preflight.prepare_turn_offs(&mut self.controller, &mut turn_offs);
        let lines = self.controller.plant.lines_to_turn_off(&turn_offs);
        self.controller.plant.add_turn_offs_of(&turn_offs, cause);
        let failures = self.make_due_writes().into_iter();
        let failure = first_error(failures.filter(|failure| ports.contains(&failure.port)));
        let error = failure.err().or(trouble).unwrap_or(refusal);
        with_turn_offs(error, &lines, &self.controller.plant)
    }
}

/// Checks a write against the rules, and initializes the cards that it needs.
pub(super) struct Preflight {
    /// The uninitialized cards that the request names.
    named: Vec<CardId>,
    /// The other uninitialized cards.
    others: Vec<CardId>,
    /// What has gone wrong with a named card, which is then left out of `named`.
    trouble: Option<Error>,
}

impl Preflight {
    /// Plans the initialization of the named cards, since a request's values can depend on the
    /// resting levels of their pins.
    pub(super) fn begin(controller: &mut Controller, ports: &[PortId]) -> Self {
        let config = controller.config();
        let unready = config
            .cards
            .ids()
            .filter(|&c| controller.stage(c) != Stage::Ready);
        let (named, others): (Vec<_>, _) =
            unready.partition(|&card| ports.iter().any(|&port| config.card_of(port) == card));
        let mut preflight = Self {
            trouble: controller
                .end_glitches()
                .err()
                .filter(|_| !named.is_empty()),
            named,
            others,
        };
        preflight.on_named(|card| controller.plan_initialization(card));
        preflight
    }

    fn on_named(&mut self, mut work: impl FnMut(CardId) -> Result<()>) {
        let trouble = &mut self.trouble;
        let mut note = |outcome: Result<()>| outcome.map_err(|e| *trouble = Some(e)).is_ok();
        self.named.retain(|&card| note(work(card)));
    }

    /// Prepares for claims that only turn outputs off. Neither a bad config file nor a problem with
    /// one card may keep a line on another card on. So this removes the claims that cannot be
    /// carried out, and returns the reason.
    pub(super) fn prepare_turn_offs(
        mut self,
        controller: &mut Controller,
        claims: &mut Vec<Claim>,
    ) -> Option<Error> {
        self.on_named(|card| controller.initialize(card));
        let chips = &controller.state().chips;
        claims.retain(|claim| chips.stage_of(claim.output) != Stage::Fresh);
        self.trouble
    }

    /// Checks claims that include a turn-on against the rules, and initializes the cards if they
    /// pass. `client_jobs` is the number of jobs that the client already has.
    pub(super) fn admit_turn_ons(
        self,
        controller: &mut Controller,
        kind: Kind,
        claims: &[Claim],
        client_jobs: usize,
    ) -> Result<()> {
        let config = controller.config().clone();
        controller.state_store.require_current_config()?;
        self.trouble.map_or(Ok(()), Err)?;
        let mut lines = claims
            .iter()
            .filter(|c| !c.is_off())
            .filter_map(|c| c.output.line());
        let timed = kind != Kind::Set || lines.any(|l| needs_process(&config.lines[l]).is_some());
        if let Some(trouble) = controller.supervisor_trouble.clone().filter(|_| timed) {
            return Err(trouble.about("no timed output can be turned on"));
        }
        for claim in claims {
            let port = config.pins_of(claim.output).first().port;
            controller.cards.open(config.card_of(port))?;
        }
        self.others
            .iter()
            .try_for_each(|&c| controller.plan_initialization(c))?;
        read_rule_inputs(controller, claims)?;
        // A contact that was found welded must be remembered, even though the request is refused.
        let now = controller.now();
        controller.plant.trip_lines_that_are_off(now);
        if controller.plant.admit(kind, claims, client_jobs, now)? {
            let mut cards = self.named.into_iter().chain(self.others);
            cards.try_for_each(|card| controller.initialize(card))?;
        } else {
            // The turn-ons may yet be refused, so only the turn-offs, which are made at once, get
            // their cards initialized. The job waits in the state file, where a turn-off finds it.
            for off in claims.iter().filter(|claim| claim.is_off()) {
                controller.initialize(config.card_of(config.pins_of(off.output).first().port))?;
            }
            controller.state_store.begin(controller.plant.state())?;
        }
        match timed {
            // If the daemon dies, only the state file tells which outputs must turn off.
            true => controller.state_store.restore(controller.plant.state()),
            false => Ok(()),
        }
    }
}

/// Reads the ports that the claims' rules depend on, and the ports that have a fault.
fn read_rule_inputs(controller: &mut Controller, claims: &[Claim]) -> Result<()> {
    let ports = controller.plant.prepare_rule_check(claims);
    // A fault may have ended. If its port cannot be read, it only stays faulty.
    let faulty = controller.state().faults.iter().map(|f| f.wrong.port);
    let faulty: Vec<_> = faulty.filter(|port| !ports.contains(port)).collect();
    if !faulty.is_empty() {
        controller.sense(&faulty);
    }
    match ports.is_empty() {
        true => Ok(()),
        false => controller.sense_or_fail(&ports),
    }
}

/// A quick test of a raw request line, which avoids decoding most lines for which
/// [`Engine::is_urgent`] would be false.
pub(crate) fn may_be_urgent(line: &[u8]) -> bool {
    let mut strings = line.split(|&byte| byte == b'"');
    strings.any(|string| METHODS.iter().any(|method| method.as_bytes() == string))
}

/// Whether a request only turns outputs off.
pub(super) fn only_turns_off(plant: &Plant, request: &Request) -> bool {
    let only_off = |write: WriteRequest| {
        write
            .resolve(plant)
            .is_ok_and(|(c, _)| write.only_turns_off(&c))
    };
    match request {
        Request::Safe(_) | Request::Release(_) => true,
        Request::Set(p) => WriteRequest::set(plant, p).is_ok_and(only_off),
        Request::Toggle(p) => WriteRequest::toggle(plant, p).is_ok_and(only_off),
        Request::Bsr(p) => WriteRequest::bsr(plant, p).is_ok_and(only_off),
        _ => false,
    }
}

impl Engine {
    /// Whether a request only turns outputs off, may have to precede a turn-off, or renews a lease.
    pub(crate) fn is_urgent(&self, request: &Request) -> bool {
        use Request as R;
        matches!(
            request,
            R::Info(_) | R::Hello(_) | R::Identify(_) | R::Open(_) | R::Renew(_)
        ) || only_turns_off(&self.controller.plant, request)
    }
}
