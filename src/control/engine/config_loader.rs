//! Reads the config file again without delaying any timer. The file can be large, or on a server
//! that is not responding.
//!
//! A direct command reads the file before it takes the lock. The daemon reads it on another thread,
//! and the requests that need it wait here meanwhile.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::peers::{PeerId, ReplyTo};
use super::preview::PreviewInput;
use crate::config::{Card, Config, Source};
use crate::control::plant::{Saved, State, Who};
use crate::control::store::{self, ConfigOptions, Draft, RunDir, TotalsFile};
use crate::error::{Error, ErrorKind, Result, error};
use crate::rpc::protocol::reply::Preview;
use crate::sys::process::run_in_background;
use crate::time::{Timestamp, monotonic};

/// How long a request waits for the config file.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
/// How long an error about an unknown name waits for the hint that the config file has changed.
const HINT_TIMEOUT: Duration = Duration::from_millis(250);
/// The most threads that may be stuck in a read.
const MAX_READERS: usize = 4;

/// The result of reading the config file that the options name.
#[derive(Clone)]
pub(super) struct FileReading {
    /// The active config, unless the options or the file give a different one.
    pub config: Result<Arc<Config>>,
    /// Whether the options still name the active config's file. That is also true of a first config
    /// file for a card that has so far been used with `--card`.
    pub same_source: bool,
    /// Whether that file's text has changed.
    pub edited: bool,
    /// The saved totals and trips, if they are not loaded yet and either config can have any.
    pub totals: Option<Result<Saved>>,
    /// What applying the file would take, if that was asked.
    pub preview: Option<Result<Preview>>,
    /// A state file for the changed config, if the service is to reload it.
    pub draft: Option<Arc<Draft>>,
}

/// Everything that is needed to read the config file, in a form that can move to another thread.
pub(super) struct LoadRequest {
    choice: ConfigOptions,
    /// `None` once the saved totals have been loaded.
    totals: Option<TotalsFile>,
    /// Set if the reading is to serve a preview.
    pub preview_input: Option<PreviewInput>,
    active: Arc<Config>,
    /// Whether a card is initialized. Until one is, any other config may replace the active one.
    pub running: bool,
    /// Whether the reading thread also waits until the cards can be opened without blocking.
    waits_for_cards: bool,
    /// Where that thread is to draft a state file, if the config has changed.
    pub draft_in: Option<RunDir>,
}

impl LoadRequest {
    pub(super) fn new(choice: &ConfigOptions, dir: &RunDir, state: &State) -> Self {
        Self {
            choice: choice.clone(),
            totals: (!state.lifetime.is_loaded).then(|| TotalsFile::of(dir)),
            active: state.config.clone(),
            running: !state.chips.all_fresh(),
            preview_input: None,
            draft_in: None,
            waits_for_cards: !dir.mock,
        }
    }

    /// Reads the config file. If `parse` is false, only the `edited` field of the result is
    /// meaningful.
    pub(super) fn read(&self, parse: bool) -> FileReading {
        let active = &self.active;
        let source = self.choice.source(self.running.then_some(active));
        let same_source = source.as_ref() == Ok(&active.source);
        let text = source.and_then(|source| Ok((store::read_again(&source)?, source)));
        let edited = same_source && text.as_ref().is_ok_and(|(text, _)| *text != active.text);
        let config = text.and_then(|(text, source)| match parse && (edited || !same_source) {
            true => Config::parse(source, text).map(Arc::new),
            false => Ok(active.clone()),
        });
        let persists = active.persists() || config.as_ref().is_ok_and(|new| new.persists());
        let totals = self.totals.as_ref().filter(|_| parse && persists);
        FileReading {
            totals: totals.map(TotalsFile::load),
            preview: self
                .preview_input
                .as_ref()
                .map(|preview_input| preview_input.run(&config, edited)),
            same_source: same_source || self.running && is_first_file(active, &config),
            config,
            edited,
            draft: None,
        }
    }

    /// Like [`Self::read`], but it gives up after `timeout`.
    pub(super) fn read_within(mut self, timeout: Duration) -> FileReading {
        self.waits_for_cards = false;
        let source = self.active.source.clone();
        let reading = self.read_on_a_thread(true, || ()).ok();
        let reading = reading.and_then(|reading| reading.recv_timeout(timeout).ok());
        reading.unwrap_or_else(|| FileReading::too_slow(&source))
    }

    pub(super) fn read_on_a_thread(
        self,
        parse: bool,
        done: impl FnOnce() + Send + 'static,
    ) -> Result<Receiver<FileReading>> {
        let read = move || {
            let mut reading = self.read(parse);
            if let (true, Ok(config)) = (parse, &reading.config) {
                if self.waits_for_cards {
                    crate::control::platform::wait_for_comedi(config, self.choice.backend);
                }
                let dir = self.draft_in.filter(|_| reading.edited);
                reading.draft = dir.and_then(|dir| Draft::new(&dir, config)).map(Arc::new);
            }
            reading
        };
        run_in_background("file", read, done)
            .map_err(|cause| Error::io("start a thread to read the config file", cause))
    }
}

impl FileReading {
    pub(super) fn unchanged(active: Arc<Config>) -> Self {
        Self {
            config: Ok(active),
            same_source: true,
            edited: false,
            totals: None,
            preview: None,
            draft: None,
        }
    }

    pub(super) fn too_slow(source: &Source) -> Self {
        Self::failed(too_slow(source))
    }

    fn failed(error: Error) -> Self {
        Self {
            config: Err(error),
            same_source: true,
            edited: false,
            totals: None,
            preview: None,
            draft: None,
        }
    }
}

fn too_slow(source: &Source) -> Error {
    error!(Io, "reading {source} takes too long"; "check the file system that it is on, and any Comedi device that it names")
}

/// Whether `file` is the first config file after the use of `--card`. It must contain that card, or
/// else have a mistake that makes it impossible to tell.
fn is_first_file(active: &Config, file: &Result<Arc<Config>>) -> bool {
    let has_card = |new: &Config| {
        let is_same = |old: &Card, new: &Card| {
            old.spec.conflicts_with(&new.spec)
                || old.spec.model() == new.spec.model()
                    && (old.spec.address().is_none() || new.spec.address().is_none())
        };
        let mut old = active.cards.iter();
        old.all(|old| new.cards.iter().any(|new| is_same(old, new)))
    };
    matches!(active.source, Source::Card(_))
        && match file {
            Ok(new) => has_card(new),
            Err(error) => error.kind() == ErrorKind::Config,
        }
}

/// What to do once the config file has been read.
pub(super) enum Task {
    Check,
    Preview,
    /// Who asked for the reload; `None` if a signal did.
    Reload(Option<Who>),
    Reinit {
        cards: Vec<String>,
        who: Who,
    },
    /// Answer with this error about an unknown name, adding a hint if the config file has changed.
    Hint(Error),
}

/// A task that waits for the config file.
pub(super) struct PendingLoad {
    pub task: Task,
    /// `None` for a signal, and once the client has gone.
    pub reply_to: Option<ReplyTo>,
    /// When to stop waiting, on the real monotonic clock.
    deadline: Timestamp,
}

/// Reads the config file for the daemon on another thread, and keeps the tasks that wait for it.
/// One reading serves all the tasks that arrived before it began.
#[derive(Default)]
pub(super) struct ConfigLoader {
    /// Readable when a reading is done. Each thread holds a reference, so the reference count gives
    /// the number of threads.
    done: Option<Arc<EventFd>>,
    reading: Option<Receiver<FileReading>>,
    served_by_reading: Vec<PendingLoad>,
    waiting: Vec<PendingLoad>,
}

impl ConfigLoader {
    /// Readable when [`Self::take_ready`] has something. It stays the same for the engine's life.
    pub(super) fn fd(&mut self) -> Result<BorrowedFd<'_>> {
        Ok(self.done()?.as_fd())
    }

    /// The event behind [`Self::fd`].
    pub(super) fn done(&mut self) -> Result<&Arc<EventFd>> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        let done = match self.done.take() {
            Some(done) => done,
            None => {
                Arc::new(EventFd::from_flags(flags).map_err(|e| Error::io("make an eventfd", e))?)
            }
        };
        Ok(self.done.insert(done))
    }

    fn all(&self) -> impl Iterator<Item = &PendingLoad> {
        self.served_by_reading.iter().chain(&self.waiting)
    }

    pub(super) fn add(&mut self, task: Task, reply_to: Option<ReplyTo>) {
        let timeout = match task {
            Task::Hint(_) => HINT_TIMEOUT,
            _ => TIMEOUT,
        };
        self.waiting.push(PendingLoad {
            task,
            reply_to,
            deadline: monotonic() + timeout,
        });
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.all().map(|load| load.deadline).min()
    }

    /// Whether a reload waits for a reading that has not begun.
    pub(super) fn awaits_reload(&self) -> bool {
        self.waiting
            .iter()
            .any(|e| matches!(e.task, Task::Reload(_)))
    }

    /// Whether the next reading can begin, and is to serve a preview.
    pub(super) fn starts_preview(&self) -> bool {
        let mut tasks = self.waiting.iter().map(|load| &load.task);
        self.reading.is_none() && tasks.any(|task| matches!(task, Task::Preview))
    }

    pub(super) fn has_reload(&self) -> bool {
        self.all().any(|load| matches!(load.task, Task::Reload(_)))
    }

    pub(super) fn owes_reply(&self, peer: PeerId) -> bool {
        let mut addresses = self.all().filter_map(|load| load.reply_to.as_ref());
        addresses.any(|reply_to| reply_to.peer == peer)
    }

    /// Forgets a client. Its tasks still run, but get no reply.
    pub(super) fn disconnect(&mut self, peer: PeerId) {
        for load in self.served_by_reading.iter_mut().chain(&mut self.waiting) {
            load.reply_to.take_if(|reply_to| reply_to.peer == peer);
        }
    }

    /// Removes and returns the tasks whose reading is done or has timed out, each with its result.
    pub(super) fn take_ready(&mut self, source: &Source) -> Vec<(PendingLoad, FileReading)> {
        // The event is read only to clear it. That fails harmlessly if no reading is done.
        let _ = self.done.as_ref().map(|done| done.read());
        let mut ready = Vec::new();
        if let Some(reading) = self.reading.as_ref().and_then(|r| r.try_recv().ok()) {
            ready.extend(
                self.served_by_reading
                    .drain(..)
                    .map(|e| (e, reading.clone())),
            );
        }
        let now = monotonic();
        for loads in [&mut self.served_by_reading, &mut self.waiting] {
            let late = loads.extract_if(.., |load| load.deadline <= now);
            ready.extend(late.map(|load| (load, FileReading::too_slow(source))));
        }
        self.reading.take_if(|_| self.served_by_reading.is_empty());
        ready
    }

    /// Starts a reading for the waiting tasks, unless one is under way. If the reading cannot
    /// start, it returns those tasks with the error.
    pub(super) fn start(&mut self, load_request: LoadRequest) -> Vec<(PendingLoad, FileReading)> {
        if self.reading.is_some() || self.waiting.is_empty() {
            return Vec::new();
        }
        let loads = std::mem::take(&mut self.waiting);
        let parse = loads.iter().any(|e| !matches!(e.task, Task::Hint(_)));
        let started = self.done().cloned().and_then(|done| {
            // Two of the references belong to this function and to `self`.
            if Arc::strong_count(&done) - 2 >= MAX_READERS {
                return Err(too_slow(&load_request.active.source));
            }
            // A write fails only if the count is full, and then the event is readable already.
            load_request.read_on_a_thread(parse, move || _ = done.write(1))
        });
        match started {
            Ok(reading) => (self.reading, self.served_by_reading) = (Some(reading), loads),
            Err(error) => {
                let failed = |load| (load, FileReading::failed(error.clone()));
                return loads.into_iter().map(failed).collect();
            }
        }
        Vec::new()
    }
}
