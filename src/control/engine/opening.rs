//! The slow part of opening an engine, done before the lock is taken: parsing the configuration in
//! the record, and reading the user's file.

use std::sync::Arc;
use std::time::Duration;

use super::config_loader::{FileReading, Question};
use super::state_store::{Ledger, Standing};
use crate::config::Config;
use crate::control::plant::{State, Totals};
use crate::control::store::{self, Choice, Record, RecordStamp, RunDir, TotalsFile};
use crate::error::{Error, ErrorKind, Result, error};
use crate::time::Moment;

/// The longest that a turn-off waits for the file.
pub(super) const QUICKLY: Duration = Duration::from_millis(750);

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
    pub(super) choice: Choice,
    /// What was at the record's path beforehand.
    stamp: Option<RecordStamp>,
    found: Result<Found>,
}

enum Found {
    Record(Record, Box<State>, Option<FileReading>),
    /// The file and the saved totals, with the reason if there is a record that cannot be read.
    File(Arc<Config>, Option<Result<Totals>>, Option<Error>),
}

/// What an engine starts from.
pub(super) struct Start {
    pub ledger: Ledger,
    pub state: State,
    /// `None` if the file was not looked at.
    pub reading: Option<FileReading>,
}

impl Opening {
    /// It needs no lock, and changes nothing. Its errors wait for [`Engine::open`], since a daemon
    /// may turn out to have the cards.
    ///
    /// [`Engine::open`]: super::router::Engine::open
    pub(crate) fn read(dir: &RunDir, choice: &Choice, file: FileUse) -> Self {
        Self {
            dir: dir.clone(),
            choice: choice.clone(),
            stamp: Record::stamp(dir),
            found: find(dir, choice, file),
        }
    }

    /// Whether a card of the active config, or of the file, needs the right to do port I/O.
    pub(crate) fn needs_raw_io(&self) -> bool {
        let needs = |config: &Arc<Config>| config.cards.iter().any(|c| c.spec.needs_raw_io());
        match &self.found {
            Ok(Found::Record(_, state, file)) => {
                needs(&state.config) || file.iter().flat_map(|file| &file.config).any(needs)
            }
            Ok(Found::File(config, ..)) => needs(config),
            Err(_) => true,
        }
    }

    /// Catches up under the lock. `None` if another process has made what was read out of date.
    pub(super) fn finish(self, now: Moment) -> Result<Option<Start>> {
        let start = |record, standing, state: State, reading| Start {
            ledger: Ledger::new(self.dir.clone(), record, state.config.clone(), standing),
            state,
            reading,
        };
        match self.found {
            Ok(Found::Record(record, ..)) if !record.is_current() => Ok(None),
            Ok(Found::Record(mut record, state, reading)) => {
                let mut state = *state;
                if record.has_news() {
                    let was_fresh = state.chips.all_fresh();
                    match record.state(&state.config) {
                        Ok(new) if new.chips.all_fresh() == was_fresh => state = new,
                        _ => return Ok(None),
                    }
                }
                Ok(Some(start(Some(record), Standing::InForce, state, reading)))
            }
            _ if Record::stamp(&self.dir) != self.stamp => Ok(None),
            Ok(Found::File(config, totals, unreadable)) => {
                let standing = unreadable.map_or(Standing::InForce, Standing::Unreadable);
                let reading = FileReading {
                    totals,
                    ..FileReading::unchanged(config.clone())
                };
                let state = State::new(config, now);
                Ok(Some(start(None, standing, state, Some(reading))))
            }
            Err(error) => Err(error),
        }
    }
}

fn find(dir: &RunDir, choice: &Choice, file: FileUse) -> Result<Found> {
    let unreadable = match Record::open(dir) {
        Ok(Some((record, state))) => {
            let question = Question::new(choice, dir, &state);
            let reading = match file {
                FileUse::Read => Some(question.read(true)),
                FileUse::ReadIfQuick => Some(question.read_within(QUICKLY)),
                FileUse::Ignore => None,
            };
            return Ok(Found::Record(record, state.into(), reading));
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
        (Err(bad), Some(record)) => {
            let cure = record.cure().unwrap_or_default();
            Err(error!(Record, "{}", record.reason(); "{cure}. Both need the file, but: {bad}"))
        }
    }
}
