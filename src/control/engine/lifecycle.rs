//! Opens, starts, suspends and stops an engine, and applies the safe states.

use std::time::Duration;

use super::cards::Cards;
use super::clock::Schedule;
use super::controller::{Controller, Failure, first_error};
use super::opening::Opening;
use super::router::Engine;
use super::saver::Saver;
use crate::backend::CardUser;
use crate::config::{Drive, Field, Output};
use crate::control::plant::{Cause, Plant, Role, Stage, State, Who};
use crate::control::platform::{self, Platform};
use crate::control::store::DaemonKind;
use crate::error::{ErrorKind, Result, bail};
use crate::rpc::protocol::reply::{Done, SafeStates};
use crate::time::monotonic;

/// How long to wait for `resume`, which never comes if the sleep hook was killed. The time that the
/// machine spends asleep does not count.
const RESUME_TIMEOUT: Duration = Duration::from_secs(120);

impl Engine {
    /// Opens an engine from the state file, or else from the config file. The caller holds the
    /// lock. No card is touched.
    ///
    /// Returns `None` if another process has changed the active config since `opening` was read.
    /// The caller must then release the lock, and read a new [`Opening`].
    pub(crate) fn open(opening: Opening, kind: Option<DaemonKind>) -> Result<Option<Self>> {
        let platform = platform::open(&opening.dir, opening.choice.backend)?;
        Self::on_platform(platform, opening, kind)
    }

    pub(super) fn on_platform(
        platform: Box<dyn Platform>,
        opening: Opening,
        kind: Option<DaemonKind>,
    ) -> Result<Option<Self>> {
        let choice = opening.choice.clone();
        let Some(start) = opening.finish(platform.now())? else {
            return Ok(None);
        };
        let config = start.state.config.clone();
        // A temporary daemon has the permissions of a command, and uses the backends as a command
        // does.
        let (role, user) = match kind {
            Some(DaemonKind::Service) => (Role::Service, CardUser::Service),
            Some(DaemonKind::Temporary) => (Role::Reader, CardUser::TemporaryDaemon),
            None => (Role::Reader, CardUser::Direct),
        };
        let now = platform.now();
        let plant = Plant::new(start.state, role);
        Ok(Some(Self {
            peers: Default::default(),
            pending_replies: Default::default(),
            counters: Default::default(),
            reads: Default::default(),
            watches: Default::default(),
            streams: Default::default(),
            refusals: Default::default(),
            schedule: Schedule::new(&config),
            controller: Controller {
                cards: Cards::new(platform, config, user),
                saver: Saver::new(start.state_store.dir(), &plant, now),
                plant,
                state_store: start.state_store,
                configured: monotonic(),
                supervisor_trouble: None,
            },
            leases: Default::default(),
            commands: Default::default(),
            kind,
            choice,
            loader: Default::default(),
            file: start.reading,
        }))
    }

    /// Resets the state to what it is after a boot.
    pub(super) fn reset_state(&mut self) {
        let state = State::new(self.controller.config().clone(), self.controller.now());
        self.controller.plant.replace_state(state);
        self.pending_replies
            .review(&self.controller.plant, &mut self.peers);
    }

    /// Takes control of the cards. An engine that serves commands writes nothing until a command
    /// asks it to. The exception is a temporary daemon that finds jobs whose timers it must run.
    pub(crate) fn start(&mut self) -> Result<()> {
        if self.is_service() {
            return self.start_service();
        }
        self.controller.recover_in_flight();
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
        controller.state_store.require_same_cards()?;
        controller.recover_in_flight();
        controller.end_glitches()?;
        controller.plant.end_abandoned_jobs(monotonic());
        controller.plant.end_abandoned_lines();
        self.flush_writes();
        if let Some(file) = self.file.take() {
            self.apply_config(file.config.clone()?, None)?;
            self.restore_totals(Some(file));
        }
        let controller = &mut self.controller;
        for fault in controller.state().faults.iter() {
            log::error!(
                "a fault is still active: {}",
                fault.error(controller.config())
            );
        }
        for card in controller.config().cards.ids() {
            if controller.stage(card) == Stage::Ready {
                controller.adopt(card)?;
            }
        }
        controller.initialize_all()?;
        controller.cards.open_interrupts();
        controller.verify_all();
        if let Some(dead_rule) = &controller.config().dead_rule {
            log::warn!("{dead_rule}");
        }
        controller.plant.start_heartbeats();
        controller.plant.adopt_detached_pulses(monotonic());
        self.flush_writes();
        Ok(())
    }

    /// For a daemon that stops: a service applies the safe states, and a temporary daemon ends only
    /// its timed outputs. It fails if an output is not known to be off.
    pub(crate) fn stop(&mut self) -> Result<()> {
        match self.controller.plant.role() {
            Role::Reader => return Ok(()),
            Role::Writer => {
                self.controller.plant.end_jobs(|_| true, &Cause::Safe(None));
                self.controller.plant.retry_turn_offs_now();
                return first_error(self.flush_writes());
            }
            Role::Service => {}
        }
        self.refusals.sum_up();
        self.controller.plant.stop_heartbeats();
        let mut outcome = self.safe(None).map(drop);
        // A script may remove a mock's directory as it stops the daemon, which removes the cards
        // too.
        if !self.controller.state_store.dir().mock {
            outcome = outcome.and(self.restore_files());
        }
        outcome
    }

    /// The last thing that every engine does, however it ends. A command has released the lock by
    /// this point. Moving jobs must not wait for the disk, so if there are any, the next engine
    /// saves the totals.
    pub(crate) fn end(&mut self) {
        if !self.has_moving_jobs() {
            self.controller.save_totals();
        }
    }

    /// Writes the daemon's state file again if it has been removed, replaced or truncated, and
    /// restores the claims on its cards.
    pub(crate) fn restore_files(&mut self) -> Result<()> {
        let state = self.controller.plant.state();
        self.controller.state_store.restore(state)?;
        self.controller.cards.restore_claims(state)
    }

    /// Ends the timed outputs of a daemon that has gone. It fails if one is not confirmed to be
    /// off.
    pub(crate) fn end_abandoned_outputs(&mut self) -> Result<()> {
        // That daemon has not saved its totals.
        self.controller.saver.save_soon();
        let failures = self.begin_write()?;
        self.controller.store();
        first_error(failures)
    }

    /// Applies the safe states for the supervisor of a service that has died.
    pub(crate) fn apply_safe_states(&mut self) -> Result<()> {
        self.safe(None).map(drop)
    }

    /// Ends every timed output, and applies the safe states. `who` is `None` when the daemon stops.
    pub(super) fn safe(&mut self, who: Option<Who>) -> Result<SafeStates> {
        // VFIO is otherwise reserved for the daemon, but turning a relay off matters more.
        self.controller.cards.allow_every_backend();
        // A service that stops saves only if something is unsaved, since a script may be removing
        // the mock's directory.
        if who.is_some() || !self.is_service() {
            self.controller.saver.save_soon();
        }
        let glitches = self.controller.end_glitches();
        self.controller.plant.go_safe(&Cause::Safe(who));
        let mut failures = self.begin_write()?;
        failures.extend(self.flush_writes());
        let forced = force_safe_states(&mut self.controller);
        failures.retain(|failure| !self.is_expected_failure(failure));
        glitches.and(forced).and(first_error(failures))?;
        let left_on = lines_left_on(&mut self.controller);
        if !left_on.is_empty() {
            log::info!("left on by the safe states: {}", left_on.join(", "));
        }
        Ok(SafeStates { left_on })
    }

    /// Whether a failure is expected: a card that its backend has just reset drives nothing, so its
    /// outputs cannot read back.
    fn is_expected_failure(&self, failure: &Failure) -> bool {
        let card = self
            .controller
            .cards
            .if_open(self.config().card_of(failure.port));
        let just_reset = !self.is_service() && card.is_some_and(|card| card.resets_on_open());
        just_reset && failure.error.kind() == ErrorKind::ReadBack
    }
}

impl Engine {
    /// Applies the safe states, and refuses turn-ons until [`Self::resume`].
    ///
    /// No timer runs while the machine sleeps, so nothing may turn on in that time. The deadline
    /// for resuming is in the state file, so that a daemon that is restarted meanwhile finds it.
    pub(super) fn suspend(&mut self, who: Who) -> Result<Done> {
        log::info!("refusing turn-ons until the machine has slept, for {who}");
        let deadline = self.controller.now() + RESUME_TIMEOUT;
        self.controller.plant.set_resume_deadline(Some(deadline));
        self.safe(Some(who)).map(|_| Done {})
    }

    /// Initializes every card, since a card may have lost power in a way that no pin shows. It uses
    /// the active config, so that a half-edited config file cannot make it fail.
    pub(super) fn resume(&mut self, who: Who) -> Result<Done> {
        // A card that fails to initialize gets its own fault, and must not block the other cards.
        self.controller.plant.set_resume_deadline(None);
        // A card cannot even be read until its PCI bridge is prepared again. If that fails,
        // initialization reports the error.
        for card in self.config().cards.ids() {
            let _ = self.controller.cards.on_card(card, |ports| ports.prepare());
        }
        self.reinit(self.controller.config().clone(), &[], who)
    }

    /// Resumes if the sleep hook has not asked for that in time. Returns whether it did.
    pub(super) fn resume_if_overdue(&mut self) -> bool {
        let deadline = self.controller.state().resume_deadline;
        let overdue = deadline.is_some_and(|deadline| deadline <= self.controller.now());
        if overdue {
            log::warn!("the sleep hook has not reported a wake-up; initializing the cards");
            let this_process = Who::new(nix::unistd::getuid().as_raw(), std::process::id());
            if let Err(error) = self.resume(this_process) {
                log::error!("{error}");
            }
        }
        overdue
    }
}

/// Applies the safe states on cards that no state file lists as initialized. Such a card may still
/// be driving outputs, if the state file was lost or a `reinit` was killed. The levels of its other
/// outputs can then be learned only by reading its ports.
pub(super) fn force_safe_states(controller: &mut Controller) -> Result<()> {
    let (state, mut drives) = (controller.state(), Vec::new());
    for (id, line) in state.config.lines.entries() {
        if let (Some(safe), Stage::Fresh) = (line.safe, state.chips.stage_of(Output::Line(id))) {
            line.encode(safe).for_each(|d| d.merge_into(&mut drives));
        }
    }
    if controller.state_store.is_unreadable() {
        log::warn!(
            "the state file is unreadable, so only lines with a safe state are switched, and pins without a line are unchanged; run `dio8255 reinit` next"
        );
    }
    let outcomes: Vec<_> = drives.into_iter().map(|d| force(controller, d)).collect();
    outcomes.into_iter().collect()
}

/// The output lines that are on although the safe states have been applied.
pub(super) fn lines_left_on(controller: &mut Controller) -> Vec<String> {
    let (config, mut names) = (controller.config().clone(), Vec::new());
    for (id, line) in config.lines.entries() {
        if !line.output || line.safe == Some(0) {
            continue;
        }
        let on = match controller.state_store.is_unreadable() {
            false => controller.state().chips.is_on(id),
            // A line that cannot be read may be on.
            true => line.encode(0).any(|off| {
                let read = controller.cards.read(off.field.port);
                !read.is_ok_and(|byte| off.onto(byte) == byte)
            }),
        };
        names.extend(on.then(|| line.name.to_string()));
    }
    names
}

fn force(controller: &mut Controller, drive: Drive) -> Result<()> {
    let (config, port) = (controller.config().clone(), drive.field.port);
    let (card, lost) = (
        &config.cards[config.card_of(port)],
        controller.state_store.is_unreadable(),
    );
    let (now, Controller { plant, cards, .. }) = (controller.now(), controller);
    let read = cards.read(port)?;
    match card.verify {
        true if drive.onto(read) == read => return Ok(()),
        true => plant.keep_levels(Field::whole(port).at(read)),
        // The other outputs cannot be read, so they take their initial levels.
        false if lost => plant.plan_port(port, 0xff, now),
        false => return Ok(()),
    }
    cards.write(plant.state(), drive, None)?;
    let read = cards.read(port)?;
    // With no state file at all, the chip is most likely uninitialized and drives nothing, so a
    // mismatch is an error only if the state file is unreadable.
    if card.verify && lost && drive.onto(read) != read {
        bail!(
            ReadBack,
            "card {}: port {} reads {read:#04x}, which is not its safe state",
            card.name, port.letter();
            "check the card, then run `dio8255 reinit`"
        );
    }
    Ok(())
}
