//! An engine's life: opening it, starting it, and what becomes of the outputs at its end.

use super::cards::Cards;
use super::controller::{Controller, Failure, first_error};
use super::opening::Opening;
use super::router::Engine;
use super::safe::{force_safe_states, lines_left_on};
use super::saver::Saver;
use super::schedule::Schedule;
use crate::backend::Role;
use crate::error::{ErrorKind, Result};
use crate::plant::{Cause, Duty, Plant, Stage, State, Who};
use crate::protocol::reply::SafeStates;
use crate::site::{self, Site};
use crate::store::DaemonKind;
use crate::time::monotonic;

impl Engine {
    /// Adopts the record, or starts from the file. The caller holds the lock. No card is touched.
    ///
    /// `None` if another process has changed the record's configuration since `opening` was read.
    /// Then let go of the lock, and read it again.
    pub(crate) fn open(opening: Opening, kind: Option<DaemonKind>) -> Result<Option<Self>> {
        let site = site::open(&opening.dir, opening.choice.backend)?;
        Self::on_site(site, opening, kind)
    }

    pub(super) fn on_site(
        site: Box<dyn Site>,
        opening: Opening,
        kind: Option<DaemonKind>,
    ) -> Result<Option<Self>> {
        let choice = opening.choice.clone();
        let Some(start) = opening.finish(site.now())? else {
            return Ok(None);
        };
        let config = start.state.config.clone();
        // A temporary daemon has the rights of a command, and uses the backends as one does.
        let (duty, role) = match kind {
            Some(DaemonKind::Service) => (Duty::Daemon, Role::Daemon),
            Some(DaemonKind::Temporary) => (Duty::Reader, Role::TemporaryDaemon),
            None => (Duty::Reader, Role::Direct),
        };
        let now = site.now();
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
                saver: Saver::new(start.ledger.dir(), &plant, now),
                plant,
                ledger: start.ledger,
                configured: monotonic(),
                supervisor_trouble: None,
            },
            leases: Default::default(),
            commands: Default::default(),
            kind,
            choice,
            errands: Default::default(),
            file: start.reading,
        }))
    }

    /// Starts again as after a boot.
    pub(super) fn forget(&mut self) {
        let state = State::new(self.controller.config().clone(), self.controller.now());
        self.controller.plant.replace_state(state);
        self.orders.review(&self.controller.plant, &mut self.peers);
    }

    /// Takes the cards on. An engine for commands writes nothing until one of them asks, unless it
    /// is a temporary daemon that finds jobs to keep time for.
    pub(crate) fn start(&mut self) -> Result<()> {
        if self.is_daemon() {
            return self.start_service();
        }
        self.controller.settle_writes_in_flight();
        if self.kind.is_some() && self.has_moving_jobs() {
            self.controller.plant.adopt_detached_pulses(monotonic());
            // A turn-off that fails is retried, and is no reason not to start.
            let _ = self.end_abandoned_outputs();
        }
        Ok(())
    }

    /// Ends what dead processes left on, applies the config file, and initializes the cards that
    /// need it. The outputs of moving jobs stay on.
    fn start_service(&mut self) -> Result<()> {
        let controller = &mut self.controller;
        controller.ledger.insist_on_plant()?;
        controller.settle_writes_in_flight();
        controller.end_glitches()?;
        controller.plant.end_abandoned_jobs(monotonic());
        controller.plant.end_abandoned_lines();
        self.settle();
        if let Some(file) = self.file.take() {
            self.take_up(file.config.clone()?, None)?;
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
        controller.plant.adopt_detached_pulses(monotonic());
        self.settle();
        Ok(())
    }

    /// For a daemon that stops: a service applies the safe states, and a temporary daemon ends only
    /// its timed outputs. It fails if an output is not known to be off.
    pub(crate) fn stop(&mut self) -> Result<()> {
        match self.controller.plant.duty() {
            Duty::Reader => return Ok(()),
            Duty::Writer => {
                self.controller.plant.end_jobs(|_| true, &Cause::Safe(None));
                self.controller.plant.retry_offs_now();
                return first_error(self.settle());
            }
            Duty::Daemon => {}
        }
        self.refusals.sum_up();
        self.controller.plant.stop_heartbeats();
        let mut outcome = self.safe(None).map(drop);
        // A script removes a mock's directory as it stops the daemon, and the cards go with it.
        if !self.controller.ledger.dir().mock {
            outcome = outcome.and(self.restore_files());
        }
        outcome
    }

    /// The last thing that every engine does, however it ends. A command has let go of the lock by
    /// now. Moving jobs must not wait for the disk, so then the next engine saves the totals.
    pub(crate) fn end(&mut self) {
        if !self.has_moving_jobs() {
            self.controller.save_totals();
        }
    }

    /// Writes the daemon's record again if it has been removed, replaced or cut short, and the
    /// claims on its cards.
    pub(crate) fn restore_files(&mut self) -> Result<()> {
        let state = self.controller.plant.state();
        self.controller.ledger.restore(state)?;
        self.controller.cards.restore_claims(state)
    }

    /// Ends the timed outputs of a daemon that has gone. It fails while one is not seen to be off.
    pub(crate) fn end_abandoned_outputs(&mut self) -> Result<()> {
        // That daemon has not saved its totals.
        self.controller.saver.save_soon();
        let failures = self.begin_write()?;
        self.controller.store();
        first_error(failures)
    }

    /// For the supervisor of a service that has died.
    pub(crate) fn apply_safe_states(&mut self) -> Result<()> {
        self.safe(None).map(drop)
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
