//! Saves the totals of lines with `persist`. The daemon has a thread do it, at most once a minute, so
//! that a slow or full disk holds up no timer.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use nix::sys::eventfd::EventFd;

use super::files::PARSER_STACK;
use crate::error::{Error, Result, error};
use crate::plant::{Plant, Total, Totals, totals_to_save};
use crate::store::{Record, RunDir, TotalsFile};
use crate::sys::process::{set_priority, spawn_helper_with_stack};
use crate::time::Moment;

/// A power cut loses at most this much.
const INTERVAL: Duration = Duration::from_secs(60);
/// How long a process that is ending waits for the disk.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Saver {
    file: TotalsFile,
    /// The totals as they were last given to the file, and when.
    saved: Vec<Option<Total>>,
    last_save: Option<Moment>,
    /// When the next save is due, if there is anything to save.
    due: Option<Moment>,
    under_way: Option<Receiver<Result<Totals>>>,
    /// Why the file could not be read or written, the last time.
    trouble: Option<Error>,
}

impl Saver {
    pub(super) fn new(dir: &RunDir) -> Self {
        Self {
            file: TotalsFile::of(dir),
            saved: Vec::new(),
            last_save: None,
            due: None,
            under_way: None,
            trouble: None,
        }
    }

    pub(super) fn trouble(&self) -> Option<&Error> {
        self.trouble.as_ref()
    }

    /// Takes in what the file was found to hold.
    pub(super) fn restore(&mut self, found: Result<Totals>, plant: &mut Plant) {
        if let Ok(saved) = &found {
            plant.restore_totals(saved);
        }
        let trouble = found.err().filter(|_| plant.has_persistent_lines());
        if let Some(new) = trouble.as_ref().filter(|_| trouble != self.trouble) {
            match plant.is_daemon() {
                true => log::error!("{new}"),
                false => log::warn!("{new}"),
            }
        }
        self.trouble = trouble;
    }

    /// Takes the totals as they are now for those that need no saving.
    pub(super) fn mark_saved(&mut self, plant: &Plant, now: Moment) {
        self.saved = plant.persistent_totals(now).collect();
    }

    pub(super) fn mark_unsaved(&mut self) {
        self.saved.clear();
    }

    pub(super) fn has_unsaved(&self, plant: &Plant, now: Moment) -> bool {
        !plant.persistent_totals(now).eq(self.saved.iter().copied())
    }

    /// Plans the daemon's next save, if the totals have changed, or will with time, or the last failed.
    pub(super) fn plan(&mut self, plant: &Plant, now: Moment) {
        let next = self.last_save.map_or(now, |last| last + INTERVAL);
        if self.due.is_none() && (self.trouble.is_some() || self.has_unsaved(plant, now + INTERVAL))
        {
            self.due = Some(next);
        }
    }

    pub(super) fn next_save(&self) -> Option<Moment> {
        self.due.filter(|_| self.under_way.is_none())
    }

    /// Starts a save. `done` is raised when [`Self::collect`] has its outcome.
    pub(super) fn start(&mut self, plant: &mut Plant, now: Moment, done: Option<Arc<EventFd>>) {
        self.mark_saved(plant, now);
        (self.due, self.last_save) = (None, Some(now));
        let snapshot = totals_to_save(plant.state(), now);
        self.start_with(move || Ok(snapshot), plant, done);
    }

    fn start_with(
        &mut self,
        snapshot: impl FnOnce() -> Result<(Totals, bool)> + Send + 'static,
        plant: &mut Plant,
        done: Option<Arc<EventFd>>,
    ) {
        let (file, (sender, receiver)) = (self.file.clone(), mpsc::channel());
        let started = spawn_helper_with_stack("totals", PARSER_STACK, move || {
            let _ = set_priority(None);
            // Nobody listens any more if it took too long, and a full event is readable already.
            let _ = sender.send(file.save(snapshot));
            let _ = done.map(|done| done.write(1));
        });
        match started {
            Ok(_) => self.under_way = Some(receiver),
            Err(cause) => {
                let failed = Error::io("start a thread to save the totals", cause);
                self.restore(Err(failed), plant);
            }
        }
    }

    /// Takes the outcome of a save that is done.
    pub(super) fn collect(&mut self, plant: &mut Plant) {
        if let Some(outcome) = self.under_way.as_ref().and_then(|r| r.try_recv().ok()) {
            self.under_way = None;
            self.restore(outcome, plant);
        }
    }

    fn wait(&mut self, plant: &mut Plant) {
        if let Some(receiver) = self.under_way.take() {
            let slow = |_| Err(error!(Io, "saving the totals takes too long"; "check the disk"));
            self.restore(receiver.recv_timeout(PATIENCE).unwrap_or_else(slow), plant);
        }
    }

    /// Saves the totals before a stop, and waits for that.
    pub(super) fn save_now(&mut self, plant: &mut Plant, now: Moment) {
        self.wait(plant);
        if plant.has_persistent_lines() {
            self.start(plant, now, None);
            self.wait(plant);
        }
    }

    /// Like [`Self::save_now`], for a direct command that has let go of the lock. Another may have
    /// gone further since, so what it saves is the record's latest.
    pub(super) fn save_record(&mut self, dir: &RunDir, plant: &mut Plant, now: Moment) {
        let dir = dir.clone();
        let latest = move || {
            let totals = Record::peek(&dir)?.map(|state| totals_to_save(&state, now));
            Ok(totals.unwrap_or_default())
        };
        self.start_with(latest, plant, None);
        self.wait(plant);
    }

    /// Reads the file now, after the mock's reboot.
    pub(super) fn restore_now(&mut self, plant: &mut Plant) {
        if plant.has_persistent_lines() {
            self.restore(self.file.load(), plant);
        }
    }
}
