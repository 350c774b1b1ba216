//! What lies between a request to drive outputs and its job: the rules' verdict, and the set-up of
//! the cards if this is the first write. A turn-on that is refused sets no card up.

use super::controller::Controller;
use crate::config::{CardId, PortId};
use crate::error::{Error, Result};
use crate::plant::{Claim, Kind, Stage, needs_process};

pub(super) struct Preflight {
    /// The cards that are not set up: those that the request names, and the rest.
    named: Vec<CardId>,
    others: Vec<CardId>,
    /// What has gone wrong with a named card, which is then left out of `named`.
    trouble: Option<Error>,
}

impl Preflight {
    /// Plans the set-up of the named cards, since a request's values can depend on resting levels.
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
        preflight.on_named(|card| controller.plan(card));
        preflight
    }

    fn on_named(&mut self, mut work: impl FnMut(CardId) -> Result<()>) {
        let trouble = &mut self.trouble;
        let mut note = |outcome: Result<()>| outcome.map_err(|e| *trouble = Some(e)).is_ok();
        self.named.retain(|&card| note(work(card)));
    }

    /// For claims that only turn outputs off. Neither a bad file nor trouble with one card may keep
    /// a line on another on, so this leaves out the claims that cannot be made, and returns why.
    pub(super) fn clear_offs(
        mut self,
        controller: &mut Controller,
        claims: &mut Vec<Claim>,
    ) -> Option<Error> {
        self.on_named(|card| controller.set_up(card));
        let chips = &controller.state().chips;
        claims.retain(|claim| chips.stage_of(claim.output) != Stage::Fresh);
        self.trouble
    }

    /// For any other claims, of a client that has `held` jobs.
    pub(super) fn clear_start(
        self,
        controller: &mut Controller,
        kind: Kind,
        claims: &[Claim],
        held: usize,
    ) -> Result<()> {
        let config = controller.config().clone();
        controller.ledger.insist_on_file()?;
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
        self.others.iter().try_for_each(|&c| controller.plan(c))?;
        read_what_rules_go_by(controller, claims)?;
        // A contact that was found welded must stay known, though the request is refused.
        let now = controller.now();
        controller.plant.trip_lines_that_are_off(now);
        if controller.plant.admit(kind, claims, held, now)? {
            let mut cards = self.named.into_iter().chain(self.others);
            cards.try_for_each(|card| controller.set_up(card))?;
        } else {
            // The turn-ons may yet be refused, so only the turn-offs, which are made at once, get
            // their cards initialized. The job waits in the state file, where a turn-off finds it.
            for off in claims.iter().filter(|claim| claim.is_off()) {
                controller.set_up(config.card_of(config.pins_of(off.output).first().port))?;
            }
            controller.ledger.begin(controller.plant.state())?;
        }
        match timed {
            // If the daemon dies, only the record tells what must then go off.
            true => controller.ledger.restore(controller.plant.state()),
            false => Ok(()),
        }
    }
}

fn read_what_rules_go_by(controller: &mut Controller, claims: &[Claim]) -> Result<()> {
    let ports = controller.plant.prepare_to_judge(claims);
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
