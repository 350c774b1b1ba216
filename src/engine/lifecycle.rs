//! An engine's life: opening it, keeping up with other processes, and the safe states at its end.

use std::rc::Rc;

use super::cards::Cards;
use super::controller::{Controller, Failure, first_error};
use super::ledger::{News, Standing};
use super::opening::Opening;
use super::router::Engine;
use super::safe::{force_safe_states, lines_left_on};
use super::saver::Saver;
use super::schedule::Schedule;
use crate::backend::Role;
use crate::error::{Error, ErrorKind, Result};
use crate::plant::{Cause, Duty, Plant, Stage, State, Who};
use crate::protocol::reply::SafeStates;
use crate::protocol::{Access, Request};
use crate::site::{self, Site};
use crate::store::Lock;

impl Engine {
    /// Adopts the record, or starts from the file. The caller holds the lock. No card is touched.
    ///
    /// `None` if another process has changed the record's configuration since `opening` was read.
    /// Then let go of the lock, and read it again.
    pub(crate) fn open(opening: Opening, lock: Rc<Lock>, role: Role) -> Result<Option<Self>> {
        let site = site::open(&opening.dir, opening.choice.backend)?;
        Self::on_site(site, opening, lock, role)
    }

    pub(super) fn on_site(
        site: Box<dyn Site>,
        opening: Opening,
        lock: Rc<Lock>,
        role: Role,
    ) -> Result<Option<Self>> {
        let choice = opening.choice.clone();
        let Some(start) = opening.finish(site.now())? else {
            return Ok(None);
        };
        let config = start.state.config.clone();
        let duty = match role {
            Role::Daemon => Duty::Daemon,
            Role::Direct => Duty::Reader,
        };
        let plant = Plant::new(start.state, duty);
        Ok(Some(Self {
            peers: Default::default(),
            orders: Default::default(),
            counters: Default::default(),
            reads: Default::default(),
            watches: Default::default(),
            streams: Default::default(),
            refusals: Default::default(),
            schedule: Schedule::new(&config),
            controller: Controller {
                cards: Cards::new(site, config, role),
                saver: Saver::new(start.ledger.dir(), &plant),
                plant,
                ledger: start.ledger,
                configured: crate::time::monotonic(),
            },
            lock,
            choice,
            errands: Default::default(),
            file: start.reading,
        }))
    }

    /// What a direct command does first. If the file cannot be taken up, the old one stays in force
    /// for reads and offs; if the options name another plant, only `safe` goes on.
    pub(crate) fn begin_direct(&mut self, who: Who) {
        self.peers.add(who, Access::Write);
        self.controller.settle_writes_in_flight();
        if let Some(file) = self.file.clone()
            && let Err(why) = file.config.and_then(|config| self.take_up(config))
        {
            self.controller.ledger.set_standing(match file.same_source {
                true => Standing::Outdated { why, told: false },
                false => Standing::OtherPlant(why),
            });
        }
        self.restore_totals(self.file.clone());
    }

    /// Saves the totals as a direct command ends, if it has changed any. `safe` saves them anyway,
    /// since it follows a daemon that could not. The caller does not hold the lock.
    pub(crate) fn end_direct(&mut self) {
        self.controller.save_totals();
    }

    /// Why a changed file is not in force, once, if `failure` does not say so already.
    pub(crate) fn file_warning(&mut self, failure: Option<&Error>) -> Option<Error> {
        self.controller.ledger.take_warning(failure)
    }

    /// Does the slow part of [`Self::sync`], and of the request that will follow it. The caller does
    /// not hold the lock.
    pub(crate) fn read_ahead(&mut self, request: Option<&Request>) {
        self.controller.ledger.read_ahead();
        if let Some(Request::Check(_) | Request::Reinit(_)) = request {
            self.file = Some(self.question().read(true));
        }
    }

    /// Catches up with other direct commands. The caller holds the lock.
    pub(crate) fn sync(&mut self) -> Result<()> {
        let Controller { plant, ledger, .. } = &mut self.controller;
        match ledger.news(plant.config())? {
            News::Nothing => return Ok(()),
            News::Stored(state) if state.config.is_same_file(plant.config()) => {
                plant.replace_state(state);
            }
            News::Stored(state) => {
                let matching = self.controller.cards.matching(state.config.clone());
                let plant = Plant::new(state, self.controller.plant.duty());
                self.install(plant, &matching, |_| true);
            }
            News::Voided(last) => {
                last.into_iter().for_each(|last| plant.replace_state(last));
                self.end_own_outputs();
                self.forget();
            }
        }
        self.controller.settle_writes_in_flight();
        self.orders.review(&self.controller.plant, &mut self.peers);
        Ok(())
    }

    /// With the record gone, nobody else knows of this process's outputs, and the chip may still
    /// run. Nobody is told how the writes go: after `sim reboot` they cannot read back.
    fn end_own_outputs(&mut self) {
        for (job, _) in self.orders.iter() {
            self.controller.plant.release(job);
        }
        while let Some(action) = self.controller.plant.next_action(self.controller.now()) {
            self.act(action);
        }
        self.controller.plant.take_events();
    }

    /// Starts again as after a boot.
    pub(super) fn forget(&mut self) {
        let state = State::new(self.controller.config().clone(), self.controller.now());
        self.controller.plant.replace_state(state);
        self.orders.review(&self.controller.plant, &mut self.peers);
    }

    /// Takes the cards on as the daemon: ends what dead processes left on, takes up the file, and
    /// sets up what needs it. Live direct commands keep their outputs, on this process's time.
    pub(crate) fn start(&mut self) -> Result<()> {
        let controller = &mut self.controller;
        controller.ledger.insist_on_plant()?;
        controller.settle_writes_in_flight();
        controller.end_glitches()?;
        controller.plant.end_leftovers(|k| self.lock.is_alive(k));
        self.settle();
        if let Some(file) = self.file.take() {
            self.take_up(file.config.clone()?)?;
            self.restore_totals(Some(file));
        }
        let controller = &mut self.controller;
        for fault in controller.state().faults.iter() {
            log::error!("a fault stands: {}", fault.error(controller.config()));
        }
        for card in controller.config().cards.ids() {
            if controller.stage(card) == Stage::Ready {
                controller.adopt(card)?;
            }
        }
        controller.set_up_all()?;
        controller.cards.open_interrupts();
        controller.verify_all();
        if let Some(dead_rule) = &controller.config().dead_rule {
            log::warn!("{dead_rule}");
        }
        controller.plant.start_heartbeats();
        self.settle();
        Ok(())
    }

    /// Takes the safe states as the daemon ends.
    pub(crate) fn stop(&mut self) -> Result<()> {
        self.refusals.sum_up();
        self.controller.plant.stop_heartbeats();
        let mut outcome = self.safe(None).map(drop);
        // A script removes a mock's directory as it stops the daemon, and the cards go with it.
        if !self.controller.ledger.dir().mock {
            outcome = outcome.and(self.restore_files());
        }
        self.controller.save_totals();
        outcome
    }

    /// Writes the daemon's record again if it has been removed, replaced or cut short, and the
    /// claims on its cards.
    pub(crate) fn restore_files(&mut self) -> Result<()> {
        let state = self.controller.plant.state();
        self.controller.ledger.restore(state)?;
        self.controller.cards.restore_claims(state)
    }

    /// Ends the timed outputs of processes that have died. It fails while one is not seen to be off.
    pub(crate) fn end_orphans(&mut self) -> Result<()> {
        let failures = self.begin_write()?;
        self.controller.store();
        first_error(failures)
    }

    /// Ends every timed output, and takes the safe states. `who` is `None` as the daemon stops.
    pub(super) fn safe(&mut self, who: Option<Who>) -> Result<SafeStates> {
        // VFIO is otherwise for the daemon alone, but a relay that is on comes first.
        self.controller.cards.allow_every_route();
        self.controller.saver.save_soon();
        let glitches = self.controller.end_glitches();
        self.controller.plant.go_safe(&Cause::Safe(who));
        let mut failures = self.begin_write()?;
        failures.extend(self.settle());
        let unrecorded = force_safe_states(&mut self.controller);
        failures.retain(|failure| !self.is_excused(failure));
        glitches.and(unrecorded).and(first_error(failures))?;
        let left_on = lines_left_on(&mut self.controller);
        if !left_on.is_empty() {
            log::info!("left on by the safe states: {}", left_on.join(", "));
        }
        Ok(SafeStates { left_on })
    }

    /// A card that its route has just reset drives nothing, so it cannot read back.
    fn is_excused(&self, failure: &Failure) -> bool {
        let card = self
            .controller
            .cards
            .if_open(self.config().card_of(failure.port));
        let just_reset = !self.is_daemon() && card.is_some_and(|card| card.resets_on_open());
        just_reset && failure.error.kind() == ErrorKind::ReadBack
    }
}
