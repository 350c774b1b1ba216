//! The guard's command line. Only the same build ever writes it, so it is no part of the interface.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use clap::Parser;

use crate::card::Backend;
use crate::error::Result;
use crate::plant::{DAEMON, Keeper};
use crate::store::{Choice, RunDir};

/// The name under which this program is a guard.
const PROGRAM: &str = "dio8255-guard";

#[derive(Parser)]
#[command(name = PROGRAM)]
pub(crate) struct Arguments {
    /// The owner's pid, and its name in the lock file. A client of the daemon has no such name.
    #[arg(long)]
    pub(super) owner: u32,
    #[arg(long)]
    pub(super) keeper: Option<Keeper>,
    #[arg(long)]
    run_dir: PathBuf,
    #[arg(long)]
    mock: bool,
    #[arg(long)]
    backend: Option<Backend>,
    /// These two matter only if the record is lost.
    #[arg(long)]
    config: Option<PathBuf>,
    #[arg(long)]
    card: Option<String>,
}

impl Arguments {
    /// For a guard of this process, which drives the cards.
    pub(crate) fn new(dir: &RunDir, choice: &Choice, keeper: Keeper) -> Self {
        let absolute = |path: &PathBuf| std::path::absolute(path).ok();
        Self {
            keeper: Some(keeper),
            backend: choice.backend,
            config: choice.file.as_ref().and_then(absolute),
            card: choice.card.clone(),
            ..Self::of_client(dir)
        }
    }

    /// For a guard of this process, whose outputs the daemon ends.
    pub(super) fn of_client(dir: &RunDir) -> Self {
        Self {
            owner: std::process::id(),
            keeper: None,
            run_dir: dir.base().to_owned(),
            mock: dir.mock,
            backend: None,
            config: None,
            card: None,
        }
    }

    /// The arguments of this process, if it was started as a guard.
    pub(crate) fn of_this_process() -> Option<Self> {
        let program = std::env::args_os().next()?;
        (program == PROGRAM).then(Self::parse)
    }

    pub(super) fn command(&self) -> Command {
        // Unlike the program's path, this still leads to the same build after an upgrade.
        let mut command = Command::new("/proc/self/exe");
        command.arg0(PROGRAM).args(self.mock.then_some("--mock"));
        let mut option = |name: &str, value: Option<OsString>| {
            let word = |value: OsString| [OsStr::new(name), &value].join(OsStr::new("="));
            command.args(value.map(word));
        };
        option("--owner", Some(self.owner.to_string().into()));
        option("--keeper", self.keeper.map(|name| name.to_string().into()));
        option("--run-dir", Some(self.run_dir.clone().into()));
        option("--backend", self.backend.map(|route| route.name().into()));
        option("--config", self.config.clone().map(Into::into));
        option("--card", self.card.clone().map(Into::into));
        command
    }

    pub(crate) fn owner_is_daemon(&self) -> bool {
        self.keeper == Some(DAEMON)
    }

    pub(crate) fn dir(&self) -> Result<RunDir> {
        RunDir::locate(Some(&self.run_dir), self.mock)
    }

    pub(crate) fn choice(&self) -> Choice {
        Choice {
            file: self.config.clone(),
            card: self.card.clone(),
            backend: self.backend,
            mock: self.mock,
            ..Choice::default()
        }
    }
}
