//! The slow part of opening an engine, done before the lock is taken: parsing the configuration in
//! the record, and reading the user's file.

use std::sync::Arc;
use std::time::Duration;

use super::config_loader::{FileReading, LoadRequest};
use super::state_store::{ConfigStatus, StateStore};
use crate::config::Config;
use crate::control::plant::{State, Totals};
use crate::control::store::{self, ConfigOptions, RunDir, StateFile, StateFileStamp, TotalsFile};
use crate::error::{Error, ErrorKind, Result, error};
use crate::time::Timestamp;

/// The longest that a turn-off waits for the file.
pub(super) const TURN_OFF_FILE_TIMEOUT: Duration = Duration::from_millis(750);

/// Whether to look for changes to the file. Without a record it is always read.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum FileUse {
    Read,
    /// For `safe`, which goes on by the record if the file is slow.
    ReadIfQuick,
    Ignore,
}

pub(crate) struct Opening {
    pub(super) dir: RunDir,
    pub(super) choice: ConfigOptions,
    /// What was at the record's path beforehand.
    stamp: Option<StateFileStamp>,
    found: Result<Found>,
}

enum Found {
    StateFile(StateFile, Box<State>, Option<FileReading>),
    /// The file and the saved totals, with the reason if there is a record that cannot be read.
    File(Arc<Config>, Option<Result<Totals>>, Option<Error>),
}

/// What an engine starts from.
pub(super) struct Start {
    pub state_store: StateStore,
    pub state: State,
    /// `None` if the file was not looked at.
    pub reading: Option<FileReading>,
}

impl Opening {
    /// It needs no lock, and changes nothing. Its errors wait for [`Engine::open`], since a daemon
    /// may turn out to have the cards.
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

    /// Whether a card of the active config, or of the file, needs the right to do port I/O.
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

    /// Catches up under the lock. `None` if another process has made what was read out of date.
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
        // Whatever keeps the record from being opened, `safe` must still get through.
        Err(error) if file == FileUse::ReadIfQuick => Some(error),
        Err(error) => return Err(error),
    };
    match (choice.source(None).and_then(store::load), unreadable) {
        (Ok(config), unreadable) => {
            let totals = config.persists().then(|| TotalsFile::of(dir).load());
            Ok(Found::File(Arc::new(config), totals, unreadable))
        }
        (Err(bad), None) => Err(bad),
        (Err(bad), Some(state_file)) => {
            let cure = state_file.cure().unwrap_or_default();
            Err(error!(Record, "{}", state_file.reason(); "{cure}. Both need the file, but: {bad}"))
        }
    }
}
