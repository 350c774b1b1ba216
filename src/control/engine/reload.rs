//! The requests that read the config file again: `check`, `preview`, `reload` and `reinit`.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::config_loader::{FileReading, LoadRequest, PendingLoad, Task};
use super::peers::ReplyTo;
use super::preview::{PreviewInput, refusal};
use super::router::Engine;
use super::state_store::ConfigStatus;
use crate::config::{ById, CardId, Config, LineId};
use crate::control::plant::{Cause, Matching, Plant, Who};
use crate::control::store::Draft;
use crate::error::{Error, Result};
use crate::rpc::protocol::reply::{Done, Warnings};
use crate::rpc::protocol::summary;
use crate::sys::process::run_in_background;

impl Engine {
    /// Starts to reload the config file. If the file has a mistake or is refused, the log says so,
    /// and the active config is unchanged.
    pub(crate) fn begin_reload(&mut self) {
        if !self.loader.awaits_reload() {
            self.with_file(Task::Reload(None), None);
        }
    }

    pub(crate) fn is_reloading(&self) -> bool {
        self.loader.has_reload()
    }

    /// Readable when [`Self::serve_file`] has work. It stays the same for the engine's life.
    pub(crate) fn file_fd(&mut self) -> Result<BorrowedFd<'_>> {
        self.loader.fd()
    }

    /// Runs a task once the config file has been read. For a command, the file has been read
    /// already. The client's later requests wait for the task, since they may use the new names.
    pub(super) fn with_file(&mut self, task: Task, reply_to: Option<ReplyTo>) {
        if !self.is_service() {
            let active = self.controller.config().clone();
            let file = self.file.clone().unwrap_or(FileReading::unchanged(active));
            return self.run_task(task, reply_to, file);
        }
        // A hint does not pause the client. It changes no name, and a turn-off may be right behind
        // the mistyped request.
        if let Some(reply_to) = reply_to.as_ref().filter(|_| !matches!(task, Task::Hint(_))) {
            self.peers.set_paused(reply_to.peer, true);
        }
        self.loader.add(task, reply_to);
        self.start_reading();
    }

    /// Runs the daemon's tasks for which the config file has been read.
    pub(crate) fn serve_file(&mut self) {
        let ready = self.loader.take_ready(&self.controller.config().source);
        self.run_loads(ready);
        self.finish_opens();
        self.start_reading();
        self.controller.saver.collect(&mut self.controller.plant);
        self.flush_writes();
    }

    pub(super) fn load_request(&self) -> LoadRequest {
        let controller = &self.controller;
        LoadRequest::new(
            &self.choice,
            controller.state_store.dir(),
            controller.state(),
        )
    }

    /// Gives the plant the saved totals and trips that were read along with the config file.
    pub(super) fn restore_totals(&mut self, file: Option<FileReading>) {
        if let Some(totals) = file.and_then(|file| file.totals) {
            let plant = &mut self.controller.plant;
            self.controller.saver.load(totals, plant);
        }
    }

    fn preview_input(&self) -> PreviewInput {
        PreviewInput {
            plant: self.controller.plant.snapshot(),
            dir: self.controller.state_store.dir().clone(),
            now: self.controller.now(),
        }
    }

    fn start_reading(&mut self) {
        let mut load_request = self.load_request();
        load_request.preview_input = self.loader.starts_preview().then(|| self.preview_input());
        let dir = self.controller.state_store.dir();
        load_request.draft_in = self.loader.awaits_reload().then(|| dir.clone());
        let failed = self.loader.start(load_request);
        self.run_loads(failed);
    }

    fn run_loads(&mut self, loads: Vec<(PendingLoad, FileReading)>) {
        for (load, file) in loads {
            if let Some(reply_to) = load
                .reply_to
                .as_ref()
                .filter(|_| !matches!(load.task, Task::Hint(_)))
            {
                self.peers.set_paused(reply_to.peer, false);
            }
            self.run_task(load.task, load.reply_to, file);
            // Each task may take a while, and many can have waited for one reading.
            self.make_due_writes();
        }
    }

    fn run_task(&mut self, task: Task, reply_to: Option<ReplyTo>, file: FileReading) {
        let warnings = |config: &Config| Warnings {
            warnings: config.warnings.iter().map(Error::to_string).collect(),
        };
        match task {
            Task::Check => {
                let checked = |c: Arc<Config>| c.dead_rule.clone().map_or(Ok(warnings(&c)), Err);
                self.conclude(reply_to, file.config.and_then(checked));
            }
            Task::Preview => {
                // The preview is computed here for a command, which has read its config file
                // beforehand, and for a failed reading, which needs no work.
                let here = || self.preview_input().run(&file.config, file.edited);
                let preview = file.preview.unwrap_or_else(here);
                self.conclude(reply_to, preview);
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
                self.conclude(reply_to, outcome);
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
                self.conclude(reply_to, outcome);
            }
            Task::Hint(error) => {
                let error = self.hint_at_file(error, &file);
                reply_to.inspect(|reply_to| self.peers.fail(reply_to, error));
            }
        }
    }

    /// Replies, unless a signal asked or the client has gone.
    fn conclude(&mut self, reply_to: Option<ReplyTo>, outcome: Result<impl serde::Serialize>) {
        if let Some(reply_to) = reply_to {
            self.peers.reply(&reply_to, outcome);
        }
    }

    /// Adds a hint to an error if a name may be unknown only because the active config is not the
    /// one that the user expects.
    fn hint_at_file(&self, error: Error, file: &FileReading) -> Error {
        let source = &self.config().source;
        let hint = if self.is_service() && file.edited {
            "the config file has changed; `dio8255 reload` applies it".to_owned()
        } else if !self.is_service() && self.config().file().is_some() && self.choice.is_built_in()
        {
            format!(
                "{source} is the active config; `dio8255 sim reboot` brings the built-in config back"
            )
        } else {
            return error;
        };
        match error.cure().map(|fix| format!("{fix} ({hint})")) {
            Some(fix) => error.with_fix(fix),
            None => error.reworded(|cause| format!("{cause} ({hint})")),
        }
    }

    /// Applies the config file in a service. A direct command has already tried that as it began.
    fn reload(&mut self, file: FileReading, who: Option<&Who>) -> Result<()> {
        self.controller.state_store.require_current_config()?;
        if self.is_service() {
            self.apply_config(file.config?, file.draft)?;
            let initialized = self.controller.initialize_all();
            self.controller.cards.open_interrupts();
            self.flush_writes();
            initialized?;
            let asker = who.map_or_else(|| "SIGHUP".to_owned(), Who::to_string);
            log::info!(
                "{} is the active config (reload, for {asker})",
                self.config().source
            );
        }
        Ok(())
    }

    /// Makes a config the active one. It does nothing if the config is already active, and fails if
    /// applying it could move a pin.
    pub(super) fn apply_config(
        &mut self,
        config: Arc<Config>,
        draft: Option<Arc<Draft>>,
    ) -> Result<()> {
        if config.is_same_file(self.config()) {
            return Ok(());
        }
        let (daemon, controller) = (self.is_service(), &mut self.controller);
        let matching = controller.cards.matching(config);
        if daemon {
            // If a new card cannot be opened, refuse the whole config instead of applying half of
            // it.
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
                    self.apply_names(names);
                }
                return Err(refusal);
            }
        };
        let old_file = (controller.state_store).replace_by(draft.as_deref(), plant.state())?;
        let old_plant = self.install(plant, &matching, |_| !daemon);
        self.report_adopted_lines(&matching);
        if daemon {
            // Freeing a large config would delay the timers. If no thread starts, it is freed here.
            let _ = run_in_background("free", || drop((old_file, old_plant, matching)), || ());
        }
        Ok(())
    }

    /// Applies a config that has only names. If even that fails, the pins keep their built-in
    /// names.
    fn apply_names(&mut self, names: Arc<Config>) {
        let controller = &mut self.controller;
        let matching = controller.cards.matching(names);
        let (renewed, now) = (matching.cards.map(|_| false), controller.now());
        if let Ok(plant) = controller.plant.migrate(&matching, &renewed, now)
            && controller.state_store.replace(plant.state()).is_ok()
        {
            self.install(plant, &matching, |_| true);
        }
    }

    /// Installs a plant that has another config, and renumbers whatever refers to the old one.
    /// `reopen` says which cards may be closed to apply new settings. Returns the old plant.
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

    /// Applies a config, and initializes the named cards as after a boot. No names means all cards.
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
        // This is a dry run, so that a refusal comes before the first write.
        let controller = &mut self.controller;
        controller
            .plant
            .migrate(&matching, &renewed, controller.now())?;
        // Initialization would mistake outputs that a glitch left low for their resting levels.
        controller.end_glitches()?;
        self.end_outputs_for_reinit(&matching, &renewed, who.clone())?;
        let (daemon, now, controller) = (
            self.is_service(),
            self.controller.now(),
            &mut self.controller,
        );
        let mut plant = controller.plant.migrate(&matching, &renewed, now)?;
        if names.is_empty() {
            plant.set_resume_deadline(None);
        }
        if controller.state_store.is_unreadable() {
            plant.assume_all_were_on(now);
        }
        controller.state_store.replace(plant.state())?;
        controller
            .state_store
            .set_config_status(ConfigStatus::Active);
        self.install(plant, &matching, |card| !daemon || renewed[card]);
        log::info!("reinit, for {who}");
        let (controller, mut outcome) = (&mut self.controller, Ok(()));
        for card in matching.new.cards.ids().filter(|&card| chosen(card)) {
            outcome = outcome.and(
                controller
                    .plan_initialization(card)
                    .and_then(|()| controller.initialize(card)),
            );
        }
        if daemon {
            controller.cards.open_interrupts();
        }
        outcome.map(|()| Done {})
    }

    /// Ends the timed outputs on the `renewed` cards in an orderly way. Turn-offs that fail stay
    /// pending.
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
            // If the new config lacks a line, initialization would take the line's level for its
            // resting level, and leave it on.
            let ends = line.has_rules() || matching.lines[id].is_none();
            driven && ends && renewed[old.card_of(port)]
        };
        let lines: Vec<LineId> = old.lines.ids().filter(ends).collect();
        plant.end_jobs(|card| renewed[card], &cause);
        plant.end_lines(&lines, &cause);
        // On the cards that remain in the config, initialization does this.
        plant.return_pins_to_rest(
            |card| renewed[card] && matching.cards[card].is_none(),
            &cause,
        );
        plant.retry_turn_offs_now();
        self.flush_writes();
        Ok(())
    }
}
