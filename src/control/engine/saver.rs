//! Saves the persistent totals and the trips. A thread does the work, so that a slow or full disk
//! delays no timer.
//!
//! A daemon saves changed totals once a minute while it runs, and a changed trip at once. Every
//! engine calls `Controller::save_totals` as it ends.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use nix::sys::eventfd::EventFd;

use crate::control::plant::{Plant, Saved, Total};
use crate::control::store::{RunDir, StateFile, TotalsFile};
use crate::error::{Error, Result, error};
use crate::sys::process::run_in_background;
use crate::time::{Timestamp, monotonic};

/// The time between saves. A power cut loses at most this much of the totals.
const INTERVAL: Duration = Duration::from_secs(60);
/// How long a process that is ending waits for the disk.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);
/// A save that has taken this long is reported as a fault.
const STUCK_AFTER: Duration = Duration::from_secs(10);

/// What the thread has done.
enum Done {
    Loaded(Saved),
    Saved,
}

/// A load or a save that is under way on another thread.
struct Running {
    outcome: Receiver<Result<Done>>,
    /// When it will count as stuck, on the real monotonic clock; `None` once it does.
    deadline: Option<Timestamp>,
}

/// Decides when the totals file needs saving, and loads and saves it on another thread.
pub(super) struct Saver {
    dir: RunDir,
    file: TotalsFile,
    /// The lines' totals as they were last saved; `None` if the file must be written in any case.
    saved: Option<Vec<Total>>,
    /// Whether [`Self::plan`] has compared the totals with `saved` since that was set.
    has_compared: bool,
    last_save: Option<Timestamp>,
    /// When the next save is due, if there is anything to save.
    due: Option<Timestamp>,
    running: Option<Running>,
    /// Why the file cannot be read or written.
    trouble: Option<Error>,
}

impl Saver {
    /// Assumes that the plant's totals are saved, since the previous engine saved them as it ended.
    pub(super) fn new(dir: &RunDir, plant: &Plant, now: Timestamp) -> Self {
        let saved = plant.state().persistent_totals(Timestamp::ZERO).collect();
        Self {
            dir: dir.clone(),
            file: TotalsFile::of(dir),
            // A daemon that was killed has not saved them, so a service always begins with a save.
            saved: (!plant.is_service()).then_some(saved),
            // A temporary daemon may well be gone before a save is worth making.
            last_save: (!plant.is_service()).then_some(now),
            has_compared: false,
            due: None,
            running: None,
            trouble: None,
        }
    }

    pub(super) fn trouble(&self) -> Option<&Error> {
        self.trouble.as_ref()
    }

    /// Gives the plant the totals that were read from the file, unless it has them already.
    pub(super) fn load(&mut self, found: Result<Saved>, plant: &mut Plant) {
        if !plant.state().lifetime.is_loaded && plant.keeps_totals() {
            self.finish(found.map(Done::Loaded), plant);
        }
    }

    /// Reads the totals file at once, after the mock's reboot.
    pub(super) fn load_now(&mut self, plant: &mut Plant) {
        self.load(self.file.load(), plant);
    }

    fn finish(&mut self, outcome: Result<Done>, plant: &mut Plant) {
        let outcome = outcome.map(|done| {
            if let Done::Loaded(totals) = done {
                plant.load_totals(totals);
                self.save_soon();
            }
        });
        let trouble = outcome.err().filter(|_| plant.keeps_totals());
        if let Some(new) = trouble.as_ref().filter(|_| trouble != self.trouble) {
            match plant.is_service() {
                true => log::error!("{new}"),
                false => log::warn!("{new}"),
            }
        }
        self.trouble = trouble;
    }

    /// Asks for a save even if no figure has changed, as when a line has been renamed.
    pub(super) fn save_soon(&mut self) {
        (self.saved, self.last_save, self.due) = (None, None, None);
    }

    /// Makes a save due at once, for a trip that has begun or been cleared. Unlike a planned save,
    /// it also applies to a daemon that only reads.
    pub(super) fn save_now(&mut self, now: Timestamp) {
        (self.saved, self.due) = (None, Some(now));
    }

    /// Prepares for a new config. A fault of the totals file ends if nothing needs saving any more.
    pub(super) fn reconfigure(&mut self, plant: &Plant) {
        self.trouble.take_if(|_| !plant.keeps_totals());
        self.save_soon();
    }

    fn has_unsaved(&self, plant: &Plant, at: Timestamp) -> bool {
        let is_current = |saved: &Vec<Total>| {
            let totals = plant.state().persistent_totals(at);
            totals.eq(saved.iter().copied())
        };
        plant.keeps_totals()
            && (self.trouble.is_some() || !self.saved.as_ref().is_some_and(is_current))
    }

    /// Schedules the daemon's next save if the totals have changed, if they will change as time
    /// passes, or if the last save failed.
    ///
    /// This runs after every request, so it goes through all the totals only if one may have changed.
    pub(super) fn plan(&mut self, plant: &mut Plant, now: Timestamp) {
        if self.due.is_some() {
            return;
        }
        let had_compared = std::mem::replace(&mut self.has_compared, true);
        let is_unchanged = !plant.take_totals_changed() && had_compared;
        let is_saved = is_unchanged && self.saved.is_some() && self.trouble.is_none();
        if !is_saved && self.has_unsaved(plant, now + INTERVAL) {
            self.due = Some(self.last_save.map_or(now, |last| last + INTERVAL));
        }
    }

    pub(super) fn next_save(&self) -> Option<Timestamp> {
        self.due.filter(|_| self.running.is_none())
    }

    /// When [`Self::notice_stuck_save`] is due, on the real monotonic clock.
    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.running.as_ref()?.deadline
    }

    /// Reports a save that takes too long as a fault. The fault ends when the save does.
    pub(super) fn notice_stuck_save(&mut self, plant: &mut Plant, real_time: Timestamp) {
        if let Some(running) = &mut self.running
            && running.deadline.take_if(|at| *at <= real_time).is_some()
        {
            self.finish(Err(self.stuck(STUCK_AFTER)), plant);
        }
    }

    fn stuck(&self, after: Duration) -> Error {
        error!(
            Io,
            "saving the totals in {:?} is stuck: it has taken over {} s",
            self.file.path(),
            after.as_secs();
            "check the disk"
        )
    }

    /// Starts a save, or another attempt to load the totals file if loading has failed so far.
    /// `wake` is signalled when [`Self::collect`] has the outcome.
    ///
    /// The state file must be up to date. If it did not say that the totals have been loaded, the
    /// next process would add the saved totals to counters that are already part of them.
    pub(super) fn start(&mut self, plant: &mut Plant, now: Timestamp, wake: Option<Arc<EventFd>>) {
        self.saved = Some(plant.state().persistent_totals(now).collect());
        (self.due, self.last_save, self.has_compared) = (None, Some(now), false);
        let (file, dir, is_service) = (self.file.clone(), self.dir.clone(), plant.is_service());
        let totals = plant.state().totals_to_save(now);
        self.run(plant, wake, move || {
            let Some(totals) = totals else {
                return file.load().map(Done::Loaded);
            };
            let latest = || match is_service {
                true => Ok(Some(totals.clone())),
                // A command has released the lock by this point, so another command may have stored
                // newer totals.
                false => Ok(StateFile::peek(&dir)?.and_then(|state| state.totals_to_save(now))),
            };
            file.save(latest).map(|()| Done::Saved)
        });
    }

    fn run(
        &mut self,
        plant: &mut Plant,
        wake: Option<Arc<EventFd>>,
        work: impl FnOnce() -> Result<Done> + Send + 'static,
    ) {
        // A write fails only if the count is full, and then the event is readable already.
        let started = run_in_background("totals", work, || _ = wake.map(|wake| wake.write(1)));
        let deadline = Some(monotonic() + STUCK_AFTER);
        match started {
            Ok(outcome) => self.running = Some(Running { outcome, deadline }),
            Err(cause) => {
                let failed = Error::io("start a thread to save the totals", cause);
                self.finish(Err(failed), plant);
            }
        }
    }

    /// Takes the outcome of a save that is done.
    pub(super) fn collect(&mut self, plant: &mut Plant) {
        let running = self.running.as_ref();
        if let Some(outcome) = running.and_then(|running| running.outcome.try_recv().ok()) {
            self.running = None;
            self.finish(outcome, plant);
        }
    }

    /// Waits for the thread, if one runs.
    pub(super) fn wait(&mut self, plant: &mut Plant) {
        if let Some(running) = self.running.take() {
            let outcome = running.outcome.recv_timeout(EXIT_TIMEOUT);
            let outcome = outcome.unwrap_or_else(|_| Err(self.stuck(EXIT_TIMEOUT)));
            self.finish(outcome, plant);
        }
    }

    /// Like [`Self::start`], if anything is unsaved, and waits for the outcome.
    pub(super) fn save_and_wait(&mut self, plant: &mut Plant, now: Timestamp) {
        // A command saves only what it has changed. Measured at time zero, a line that merely stays
        // on has gained no on-time, and so does not count as changed.
        let at = if plant.is_service() {
            now
        } else {
            Timestamp::ZERO
        };
        if self.has_unsaved(plant, at) {
            self.start(plant, now, None);
            self.wait(plant);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, Source};
    use crate::control::plant::{Role, State};

    #[test]
    fn a_save_that_is_stuck_is_a_fault_until_it_ends() {
        let text = "card.rack = { model = 'pc-dio24', base = 0x210 }\n\
                    line.water = { pin = 'B0', direction = 'input', count = 'rising' }";
        let config = Arc::new(Config::parse(Source::BuiltIn, text.to_owned()).unwrap());
        let mut plant = Plant::new(State::new(config, Timestamp::ZERO), Role::Service);
        let folder = tempfile::tempdir().unwrap();
        let dir = RunDir::locate(Some(&folder.path().join("run")), true).unwrap();
        let mut saver = Saver::new(&dir, &plant, Timestamp::ZERO);
        let (unblock, disk) = std::sync::mpsc::channel();
        saver.run(&mut plant, None, move || Ok(disk.recv().unwrap()));

        let deadline = saver.deadline().unwrap();
        saver.notice_stuck_save(&mut plant, deadline - Duration::from_secs(1));
        assert_eq!(saver.trouble(), None);
        saver.notice_stuck_save(&mut plant, deadline);
        let fault = saver.trouble().unwrap().to_string();
        assert!(fault.contains("totals.json\" is stuck"), "{fault}");
        assert_eq!(saver.deadline(), None);

        unblock.send(Done::Saved).unwrap();
        saver.wait(&mut plant);
        assert_eq!(saver.trouble(), None);
    }
}
