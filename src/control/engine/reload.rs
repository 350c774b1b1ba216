//! The requests that read the file again: `check`, `preview`, `reload` and `reinit`.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::config_loader::{Errand, FileReading, Question, Task};
use super::peers::Ticket;
use super::preview::{Trial, refusal};
use super::router::Engine;
use super::state_store::Standing;
use crate::config::{ById, CardId, Config, LineId};
use crate::control::plant::{Cause, Matching, Plant, Who};
use crate::control::store::Draft;
use crate::error::{Error, Result};
use crate::rpc::protocol::reply::{Done, Warnings};
use crate::rpc::protocol::summary;
use crate::sys::process::run_in_background;

impl Engine {
    /// Starts to take up the file as it is now. If it is bad or refused, the log says so, and the
    /// old one stays in force.
    pub(crate) fn begin_reload(&mut self) {
        if !self.errands.awaits_reload() {
            self.with_file(Task::Reload(None), None);
        }
    }

    pub(crate) fn is_reloading(&self) -> bool {
        self.errands.has_reload()
    }

    /// Readable when [`Self::serve_file`] has work. It stays the same for the engine's life.
    pub(crate) fn file_fd(&mut self) -> Result<BorrowedFd<'_>> {
        self.errands.fd()
    }

    /// Does a task once the file has been read, which is done already for a command. A client's
    /// later requests wait for it, since they may use the new names.
    pub(super) fn with_file(&mut self, task: Task, ticket: Option<Ticket>) {
        if !self.is_daemon() {
            let in_force = self.controller.config().clone();
            let file = self
                .file
                .clone()
                .unwrap_or(FileReading::unchanged(in_force));
            return self.run_task(task, ticket, file);
        }
        // A hint changes no name, and a turn-off may be right behind the mistyped request.
        if let Some(ticket) = ticket.as_ref().filter(|_| !matches!(task, Task::Hint(_))) {
            self.peers.set_paused(ticket.peer, true);
        }
        self.errands.add(task, ticket);
        self.start_reading();
    }

    /// Does the daemon's tasks for which the file has been read.
    pub(crate) fn serve_file(&mut self) {
        let ready = self.errands.take_ready(&self.controller.config().source);
        self.run_errands(ready);
        self.finish_opens();
        self.start_reading();
        self.controller.saver.collect(&mut self.controller.plant);
        self.settle();
    }

    pub(super) fn question(&self) -> Question {
        let controller = &self.controller;
        Question::new(&self.choice, controller.ledger.dir(), controller.state())
    }

    /// Gives the lines with `persist` the saved totals that were read along with the file.
    pub(super) fn restore_totals(&mut self, file: Option<FileReading>) {
        if let Some(totals) = file.and_then(|file| file.totals) {
            let plant = &mut self.controller.plant;
            self.controller.saver.load(totals, plant);
        }
    }

    fn trial(&self) -> Trial {
        Trial {
            plant: self.controller.plant.snapshot(),
            dir: self.controller.ledger.dir().clone(),
            now: self.controller.now(),
        }
    }

    fn start_reading(&mut self) {
        let mut question = self.question();
        question.trial = self.errands.starts_preview().then(|| self.trial());
        let dir = self.controller.ledger.dir();
        question.draft_in = self.errands.awaits_reload().then(|| dir.clone());
        let failed = self.errands.start(question);
        self.run_errands(failed);
    }

    fn run_errands(&mut self, errands: Vec<(Errand, FileReading)>) {
        for (errand, file) in errands {
            if let Some(ticket) = errand
                .ticket
                .as_ref()
                .filter(|_| !matches!(errand.task, Task::Hint(_)))
            {
                self.peers.set_paused(ticket.peer, false);
            }
            self.run_task(errand.task, errand.ticket, file);
            // Each may take a while, and many can have waited for one reading.
            self.make_due_writes();
        }
    }

    fn run_task(&mut self, task: Task, ticket: Option<Ticket>, file: FileReading) {
        let warnings = |config: &Config| Warnings {
            warnings: config.warnings.iter().map(Error::to_string).collect(),
        };
        match task {
            Task::Check => {
                let checked = |c: Arc<Config>| c.dead_rule.clone().map_or(Ok(warnings(&c)), Err);
                self.conclude(ticket, file.config.and_then(checked));
            }
            Task::Preview => {
                // A command has read its file beforehand, and a failed reading needs no work.
                let here = || self.trial().run(&file.config, file.edited);
                let preview = file.preview.unwrap_or_else(here);
                self.conclude(ticket, preview);
            }
            Task::Reload(who) => {
                let outcome = self
                    .reload(file.clone(), who.as_ref())
                    .map(|()| warnings(self.config()));
                self.restore_totals(Some(file));
                match (&outcome, who) {
                    (Ok(_), _) => {}
                    (Err(error), Some(who)) => self.log_refusal_to(who, "reload".into(), error),
                    (Err(error), None) => log::error!("reload: {error}"),
                }
                self.conclude(ticket, outcome);
            }
            Task::Reinit { cards, who } => {
                let outcome = file
                    .config
                    .clone()
                    .and_then(|new| self.reinit(new, &cards, who.clone()));
                self.restore_totals(Some(file));
                if let Err(error) = &outcome {
                    self.log_refusal_to(who, summary::of_names("reinit", cards), error);
                }
                self.conclude(ticket, outcome);
            }
            Task::Hint(error) => {
                let error = self.hint_at_file(error, &file);
                ticket.inspect(|ticket| self.peers.fail(ticket, error));
            }
        }
    }

    /// Replies, unless a signal asked or the client has gone.
    fn conclude(&mut self, ticket: Option<Ticket>, outcome: Result<impl serde::Serialize>) {
        if let Some(ticket) = ticket {
            self.peers.reply(&ticket, outcome);
        }
    }

    /// Says so if a name may be unknown only because another file is in force than the user expects.
    fn hint_at_file(&self, error: Error, file: &FileReading) -> Error {
        let source = &self.config().source;
        let hint = if self.is_daemon() && file.edited {
            "the file has changed; `dio8255 reload` takes it up".to_owned()
        } else if !self.is_daemon() && self.config().file().is_some() && self.choice.is_built_in() {
            format!("{source} is in force; `dio8255 sim reboot` brings the built-in plant back")
        } else {
            return error;
        };
        match error.cure().map(|cure| format!("{cure} ({hint})")) {
            Some(cure) => error.with_cure(cure),
            None => error.reworded(|cause| format!("{cause} ({hint})")),
        }
    }

    /// A direct command has tried to take the file up already, as it began.
    fn reload(&mut self, file: FileReading, who: Option<&Who>) -> Result<()> {
        self.controller.ledger.insist_on_file()?;
        if self.is_daemon() {
            self.take_up(file.config?, file.draft)?;
            let set_up = self.controller.set_up_all();
            self.controller.cards.open_interrupts();
            self.settle();
            set_up?;
            let asker = who.map_or_else(|| "SIGHUP".to_owned(), Who::to_string);
            log::info!("{} is in force (reload, for {asker})", self.config().source);
        }
        Ok(())
    }

    /// Puts a configuration in force, unless it is already, or that could move a pin.
    pub(super) fn take_up(&mut self, config: Arc<Config>, draft: Option<Arc<Draft>>) -> Result<()> {
        if config.is_same_file(self.config()) {
            return Ok(());
        }
        let (daemon, controller) = (self.is_daemon(), &mut self.controller);
        let matching = controller.cards.matching(config);
        if daemon {
            // A new card that cannot be opened should refuse the file, not half take it up.
            controller.cards.try_new_cards(&matching)?;
        }
        let renewed = matching.cards.map(|_| false);
        let plant = controller
            .plant
            .migrate(&matching, &renewed, controller.now());
        let plant = match plant {
            Ok(plant) => plant,
            Err(cause) => {
                let refusal = refusal(&controller.plant, &matching, &cause);
                // The service would allow turn-ons by these names, without their rules.
                if !daemon && let Some(names) = self.names_of_first_file(&matching) {
                    self.take_up_names(names);
                }
                return Err(refusal);
            }
        };
        let old_file = (controller.ledger).replace_by(draft.as_deref(), plant.state())?;
        let old_plant = self.install(plant, &matching, |_| !daemon);
        self.report_adopted_lines(&matching);
        if daemon {
            // Freeing a large config would delay the timers. If no thread starts, it is freed here.
            let _ = run_in_background("free", || drop((old_file, old_plant, matching)), || ());
        }
        Ok(())
    }

    /// If even the names cannot be applied, the pins keep their own.
    fn take_up_names(&mut self, names: Arc<Config>) {
        let controller = &mut self.controller;
        let matching = controller.cards.matching(names);
        let (renewed, now) = (matching.cards.map(|_| false), controller.now());
        if let Ok(plant) = controller.plant.migrate(&matching, &renewed, now)
            && controller.ledger.replace(plant.state()).is_ok()
        {
            self.install(plant, &matching, |_| true);
        }
    }

    /// Puts a plant with another configuration in place, and renumbers what refers to the old one.
    /// `reopen` says which cards may be closed to take new settings. It returns the old plant.
    pub(super) fn install(
        &mut self,
        plant: Plant,
        matching: &Matching,
        reopen: impl Fn(CardId) -> bool,
    ) -> Plant {
        self.report();
        self.controller.cards.reconfigure(matching, reopen);
        self.controller.saver.reconfigure(&plant);
        let old = std::mem::replace(&mut self.controller.plant, plant);
        self.controller.configured = crate::time::monotonic();
        self.controller.plant.mark_all_changed();
        self.schedule.reconfigure(matching);
        self.reads.reconfigure(&matching.new, &mut self.peers);
        self.streams.reconfigure(&matching.new, &mut self.peers);
        self.watches.reconfigure(&matching.new, &mut self.peers);
        old
    }

    /// Sets the named cards up as after a boot, or all of them, by a new configuration.
    pub(super) fn reinit(
        &mut self,
        config: Arc<Config>,
        names: &[String],
        who: Who,
    ) -> Result<Done> {
        let named = names.iter().map(|name| config.card_named(name));
        let named = named.collect::<Result<Vec<_>>>()?;
        let chosen = |card: CardId| names.is_empty() || named.contains(&card);
        let matching = self.controller.cards.matching(config);
        let renewed = matching
            .cards
            .map(|new| new.map_or(names.is_empty(), chosen));
        // A trial, so that a refusal comes before the first write.
        let controller = &mut self.controller;
        controller
            .plant
            .migrate(&matching, &renewed, controller.now())?;
        // Set-up would take the low outputs of a glitch for the levels at which they rest.
        controller.end_glitches()?;
        self.end_outputs_for_reinit(&matching, &renewed, who.clone())?;
        let (daemon, now, controller) = (
            self.is_daemon(),
            self.controller.now(),
            &mut self.controller,
        );
        let mut plant = controller.plant.migrate(&matching, &renewed, now)?;
        if names.is_empty() {
            plant.set_resume_deadline(None);
        }
        if controller.ledger.is_unreadable() {
            plant.assume_all_were_on(now);
        }
        controller.ledger.replace(plant.state())?;
        controller.ledger.set_standing(Standing::InForce);
        self.install(plant, &matching, |card| !daemon || renewed[card]);
        log::info!("reinit, for {who}");
        let (controller, mut outcome) = (&mut self.controller, Ok(()));
        for card in matching.new.cards.ids().filter(|&card| chosen(card)) {
            outcome = outcome.and(controller.plan(card).and_then(|()| controller.set_up(card)));
        }
        if daemon {
            controller.cards.open_interrupts();
        }
        outcome.map(|()| Done {})
    }

    /// Ends what is timed on the renewed cards, in good order. Offs that fail stay pending.
    fn end_outputs_for_reinit(
        &mut self,
        matching: &Matching,
        renewed: &ById<CardId, bool>,
        who: Who,
    ) -> Result<()> {
        self.begin_write()?;
        let (old, cause, plant) = (
            &matching.old,
            Cause::Reinit(who),
            &mut self.controller.plant,
        );
        let ends = |&id: &LineId| {
            let (line, port) = (&old.lines[id], old.lines[id].pins.first().port);
            let driven = line.output && plant.state().chips.driven(port) != 0;
            // Set-up would keep a line that the new file lacks on, as the level at which it rests.
            let ends = line.has_rules() || matching.lines[id].is_none();
            driven && ends && renewed[old.card_of(port)]
        };
        let lines: Vec<LineId> = old.lines.ids().filter(ends).collect();
        plant.end_jobs(|card| renewed[card], &cause);
        plant.end_lines(&lines, &cause);
        // The set-up does this on the cards that stay.
        plant.return_pins_to_rest(
            |card| renewed[card] && matching.cards[card].is_none(),
            &cause,
        );
        plant.retry_offs_now();
        self.settle();
        Ok(())
    }
}
