//! The engine's access to the state file, and whether the active config is the one that the user
//! means.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::config::{Config, LineId};
use crate::control::plant::State;
use crate::control::store::state_file::Change;
use crate::control::store::{Draft, RunDir, StateFile};
use crate::error::{Error, Result};

/// How the active config relates to the config file, which decides what requests may run.
#[derive(Clone)]
pub(super) enum ConfigStatus {
    /// Every request may run.
    Active,
    /// The config file has changed, and cannot be applied. Reads and turn-offs continue with the
    /// active config.
    Outdated(Error),
    /// The options name a config for other cards. Only `safe` and `reinit` may run.
    OtherCards(Error),
    /// There is a state file, but it cannot be read. Only `safe` and `reinit` may run.
    Unreadable(Error),
}

impl ConfigStatus {
    /// Why a changed config file was not applied.
    pub(super) fn config_error(&self) -> Option<&Error> {
        match self {
            Self::Outdated(why) => Some(why),
            _ => None,
        }
    }
}

/// Creates, updates and replaces the state file for an engine, and keeps the [`ConfigStatus`].
pub(super) struct StateStore {
    dir: RunDir,
    /// `None` until the first write of this boot.
    state_file: Option<StateFile>,
    /// The config in `state_file`, by which its lines are numbered.
    config: Arc<Config>,
    /// The lines that have a last change in `state_file`, if this engine has made that file.
    changed_lines: Option<BTreeSet<LineId>>,
    config_status: ConfigStatus,
}

impl StateStore {
    pub(super) fn new(
        dir: RunDir,
        state_file: Option<StateFile>,
        config: Arc<Config>,
        config_status: ConfigStatus,
    ) -> Self {
        Self {
            dir,
            state_file,
            config,
            changed_lines: None,
            config_status,
        }
    }

    pub(super) fn dir(&self) -> &RunDir {
        &self.dir
    }

    pub(super) fn has_state_file(&self) -> bool {
        self.state_file.is_some()
    }

    pub(super) fn has_old_format(&self) -> bool {
        self.state_file
            .as_ref()
            .is_some_and(StateFile::has_old_format)
    }

    pub(super) fn set_config_status(&mut self, config_status: ConfigStatus) {
        self.config_status = config_status;
    }

    /// Refuses a request other than `safe` and `reinit`, if only those may run.
    pub(super) fn require_same_cards(&self) -> Result<()> {
        match &self.config_status {
            ConfigStatus::OtherCards(why) | ConfigStatus::Unreadable(why) => Err(why.clone()),
            ConfigStatus::Active | ConfigStatus::Outdated(_) => Ok(()),
        }
    }

    /// Fails if the config file has changed and cannot be applied. Requests that must not run with
    /// an outdated config call this.
    pub(super) fn require_current_config(&self) -> Result<()> {
        match &self.config_status {
            ConfigStatus::Outdated(why) => Err(why.clone()),
            _ => Ok(()),
        }
    }

    pub(super) fn is_unreadable(&self) -> bool {
        matches!(self.config_status, ConfigStatus::Unreadable(_))
    }

    /// Stores a state, in a new state file if the present one has an old format or was damaged.
    /// Outputs must still turn off if that fails, so a failure is only logged.
    pub(super) fn store(&mut self, state: &State) {
        if self
            .state_file
            .as_mut()
            .is_some_and(|file| !file.store(state))
        {
            self.replace(state).unwrap_or_else(|e| log::error!("{e}"));
        }
    }

    /// Records a line's change. The line is found by name, since during a reload the plant and the
    /// state file have different configs for a moment.
    pub(super) fn note_change(&mut self, name: &str, change: Change) {
        if let (Some(state_file), Some(line)) = (&self.state_file, self.config.line_named(name)) {
            state_file.note_change(line, change);
            if let Some(changed_lines) = &mut self.changed_lines {
                changed_lines.insert(line);
            }
        }
    }

    pub(super) fn last_changes(&self, name: &str) -> Vec<Change> {
        let found = self.state_file.as_ref().zip(self.config.line_named(name));
        found.map_or_else(Vec::new, |(state_file, line)| state_file.last_changes(line))
    }

    /// Writes a new state file. If that fails, the old one is unchanged.
    pub(super) fn replace(&mut self, state: &State) -> Result<()> {
        self.replace_by(None, state).map(drop)
    }

    /// Like [`Self::replace`], for a new config whose `draft` may be ready. Returns the old state
    /// file.
    pub(super) fn replace_by(
        &mut self,
        draft: Option<&Draft>,
        state: &State,
    ) -> Result<Option<StateFile>> {
        let drafted = draft.and_then(|draft| draft.finish(&self.dir, state));
        let state_file = drafted.map_or_else(|| StateFile::create(&self.dir, state), Ok)?;
        let candidates = self.changed_lines.take();
        let mut changed_lines = BTreeSet::new();
        for old in candidates.unwrap_or_else(|| self.config.lines.ids().collect()) {
            let name = &self.config.lines[old].name;
            let new = state.config.line_named(name);
            if let Some(new) = new.filter(|&new| state.config.lines[new].output) {
                for change in self.last_changes(name) {
                    state_file.note_change(new, change);
                    changed_lines.insert(new);
                }
            }
        }
        self.changed_lines = Some(changed_lines);
        self.config = state.config.clone();
        Ok(self.state_file.replace(state_file))
    }

    /// Creates the state file, if this boot has none yet.
    pub(super) fn begin(&mut self, state: &State) -> Result<()> {
        match self.state_file {
            Some(_) => Ok(()),
            None => self.replace(state),
        }
    }

    /// Writes the state file again if it has been removed, replaced or truncated.
    pub(super) fn restore(&mut self, state: &State) -> Result<()> {
        match self
            .state_file
            .as_ref()
            .is_some_and(|file| !file.is_current())
        {
            true => self.replace(state),
            false => Ok(()),
        }
    }

    /// Removes the state file, as a reboot does.
    pub(super) fn remove(&mut self) -> Result<()> {
        StateFile::remove(&self.dir)?;
        (self.state_file, self.config_status) = (None, ConfigStatus::Active);
        Ok(())
    }
}
