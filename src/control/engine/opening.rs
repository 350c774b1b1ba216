//! The slow part of opening an engine, done before the lock is taken: parsing the active config in
//! the state file, and reading the config file.

use std::sync::Arc;
use std::time::Duration;

use super::config_loader::{FileReading, LoadRequest};
use super::state_store::{ConfigStatus, StateStore};
use crate::config::Config;
use crate::control::plant::{Saved, State};
use crate::control::store::{self, ConfigOptions, RunDir, StateFile, StateFileStamp, TotalsFile};
use crate::error::{Error, ErrorKind, Result, error};
use crate::time::Timestamp;

/// The longest that a turn-off waits for the config file.
pub(super) const TURN_OFF_FILE_TIMEOUT: Duration = Duration::from_millis(750);

/// Whether to look for changes to the config file. Without a state file, the config file is always
/// read.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum FileUse {
    Read,
    /// For `safe`, which continues with the active config if the config file is slow to read.
    ReadIfQuick,
    Ignore,
}

/// What was found in the state file and the config file before the lock was taken.
pub(crate) struct Opening {
    pub(super) dir: RunDir,
    pub(super) choice: ConfigOptions,
    /// Identifies the file that was at the state file's path before the reading.
    stamp: Option<StateFileStamp>,
    found: Result<Found>,
}

enum Found {
    StateFile(StateFile, Box<State>, Option<FileReading>),
    /// There is no usable state file. This has the config from the config file, the saved totals,
    /// and the error if a state file exists but cannot be read.
    File(Arc<Config>, Option<Result<Saved>>, Option<Error>),
}

/// What an engine starts from.
pub(super) struct Start {
    pub state_store: StateStore,
    pub state: State,
    /// `None` if the config file was not read.
    pub reading: Option<FileReading>,
}

impl Opening {
    /// Reads the files. It needs no lock, and changes nothing. Errors are kept until
    /// [`Engine::open`], since they do not matter if a daemon turns out to have the cards.
    ///
    /// [`Engine::open`]: super::router::Engine::open
    pub(crate) fn read(dir: &RunDir, choice: &ConfigOptions, file: FileUse) -> Self {
        Self {
            dir: dir.clone(),
            choice: choice.clone(),
            stamp: StateFile::stamp(dir),
            found: find(dir, choice, file),
        }
    }

    /// Whether a card of the active config, or of the config file, needs permission to do port I/O.
    pub(crate) fn needs_raw_io(&self) -> bool {
        let needs = |config: &Arc<Config>| config.cards.iter().any(|c| c.spec.needs_raw_io());
        match &self.found {
            Ok(Found::StateFile(_, state, file)) => {
                needs(&state.config) || file.iter().flat_map(|file| &file.config).any(needs)
            }
            Ok(Found::File(config, ..)) => needs(config),
            Err(_) => true,
        }
    }

    /// Brings the state up to date, under the lock. Returns `None` if another process has changed
    /// so much that the files must be read again.
    pub(super) fn finish(self, now: Timestamp) -> Result<Option<Start>> {
        let start = |state_file, config_status, state: State, reading| Start {
            state_store: StateStore::new(
                self.dir.clone(),
                state_file,
                state.config.clone(),
                config_status,
            ),
            state,
            reading,
        };
        match self.found {
            Ok(Found::StateFile(state_file, ..)) if !state_file.is_current() => Ok(None),
            Ok(Found::StateFile(mut state_file, state, reading)) => {
                let mut state = *state;
                if state_file.has_news() {
                    let was_fresh = state.chips.all_fresh();
                    match state_file.state(&state.config) {
                        Ok(new) if new.chips.all_fresh() == was_fresh => state = new,
                        _ => return Ok(None),
                    }
                }
                Ok(Some(start(
                    Some(state_file),
                    ConfigStatus::Active,
                    state,
                    reading,
                )))
            }
            _ if StateFile::stamp(&self.dir) != self.stamp => Ok(None),
            Ok(Found::File(config, totals, unreadable)) => {
                let config_status =
                    unreadable.map_or(ConfigStatus::Active, ConfigStatus::Unreadable);
                let reading = FileReading {
                    totals,
                    ..FileReading::unchanged(config.clone())
                };
                let state = State::new(config, now);
                Ok(Some(start(None, config_status, state, Some(reading))))
            }
            Err(error) => Err(error),
        }
    }
}

fn find(dir: &RunDir, choice: &ConfigOptions, file: FileUse) -> Result<Found> {
    let unreadable = match StateFile::open(dir) {
        Ok(Some((state_file, state))) => {
            let load_request = LoadRequest::new(choice, dir, &state);
            let reading = match file {
                FileUse::Read => Some(load_request.read(true)),
                FileUse::ReadIfQuick => Some(load_request.read_within(TURN_OFF_FILE_TIMEOUT)),
                FileUse::Ignore => None,
            };
            return Ok(Found::StateFile(state_file, state.into(), reading));
        }
        Ok(None) => None,
        Err(error) if error.kind() == ErrorKind::Record => Some(error),
        // `safe` must still work, whatever keeps the state file from being opened.
        Err(error) if file == FileUse::ReadIfQuick => Some(error),
        Err(error) => return Err(error),
    };
    match (choice.source(None).and_then(store::load), unreadable) {
        (Ok(config), unreadable) => {
            let totals = config.persists().then(|| TotalsFile::of(dir).load());
            Ok(Found::File(Arc::new(config), totals, unreadable))
        }
        (Err(bad), None) => Err(bad),
        (Err(bad), Some(unreadable)) => {
            let fix = unreadable.cure().unwrap_or_default();
            Err(
                error!(Record, "{}", unreadable.reason(); "{fix}. Both need the config file, but: {bad}"),
            )
        }
    }
}
