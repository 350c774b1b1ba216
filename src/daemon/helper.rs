//! The command line of the two helper processes that this program starts: a temporary daemon and a
//! supervisor. Only the same build ever writes it, so it is not a public interface.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use clap::Parser;
use nix::sys::prctl;
use nix::unistd::setsid;

use crate::card::Backend;
use crate::control::store::{ConfigOptions, DaemonKind, RunDir};
use crate::error::{Error, Result};
use crate::sys::process::{catchable_signals, close_inherited};

/// The helpers' `argv[0]`. `ps` shows it, and it tells each helper which role it has.
const TEMPORARY_DAEMON: &str = "dio8255-temporary";
const SUPERVISOR: &str = "dio8255-supervisor";

#[derive(Parser)]
pub(crate) struct Helper {
    /// For a supervisor, the pid of its daemon.
    #[arg(long)]
    pub(super) daemon: Option<u32>,
    /// For a supervisor, whether that daemon is a service.
    #[arg(long)]
    service: bool,
    #[arg(long)]
    run_dir: PathBuf,
    #[arg(long)]
    mock: bool,
    #[arg(long)]
    backend: Option<Backend>,
    #[arg(long)]
    config: Option<PathBuf>,
    #[arg(long)]
    card: Option<String>,
}

impl Helper {
    pub(crate) fn temporary_daemon(dir: &RunDir, choice: &ConfigOptions) -> Self {
        let absolute = choice.absolute_file().ok().flatten().map(PathBuf::from);
        Self {
            daemon: None,
            service: false,
            run_dir: dir.base().to_owned(),
            mock: dir.mock,
            backend: choice.backend,
            config: absolute.or_else(|| choice.file.clone()),
            card: choice.card.clone(),
        }
    }

    /// The command line for a supervisor of this process, which is a daemon of the given kind.
    pub(super) fn supervisor(dir: &RunDir, choice: &ConfigOptions, kind: DaemonKind) -> Self {
        Self {
            daemon: Some(std::process::id()),
            service: kind == DaemonKind::Service,
            ..Self::temporary_daemon(dir, choice)
        }
    }

    /// The arguments of this process, if it was started as a helper.
    pub(crate) fn of_this_process() -> Option<Self> {
        let program = std::env::args_os().next()?;
        (program == TEMPORARY_DAEMON || program == SUPERVISOR).then(Self::parse)
    }

    pub(crate) fn is_mock(&self) -> bool {
        self.mock
    }

    pub(crate) fn command(&self) -> Command {
        // Unlike the program's path, this still leads to the same build after an upgrade.
        let mut command = Command::new("/proc/self/exe");
        command.arg0(self.daemon.map_or(TEMPORARY_DAEMON, |_| SUPERVISOR));
        command.args(self.mock.then_some("--mock"));
        command.args(self.service.then_some("--service"));
        let mut option = |name: &str, value: Option<OsString>| {
            let word = |value: OsString| [OsStr::new(name), &value].join(OsStr::new("="));
            command.args(value.map(word));
        };
        option("--daemon", self.daemon.map(|pid| pid.to_string().into()));
        option("--run-dir", Some(self.run_dir.clone().into()));
        option("--backend", self.backend.map(|b| b.name().into()));
        option("--config", self.config.clone().map(Into::into));
        option("--card", self.card.clone().map(Into::into));
        command.stderr(Stdio::null()).current_dir("/");
        command
    }

    /// Leaves the caller's session and closes inherited files. Then nothing that happens to a
    /// script or its terminal affects this process, and this process keeps none of the script's
    /// pipes open.
    pub(super) fn detach(&self) -> Result<()> {
        let detach = || -> io::Result<()> {
            catchable_signals().thread_block()?;
            setsid()?;
            // Use another name, so that killing every `dio8255` by name spares the supervisor.
            prctl::set_name(self.daemon.map_or(c"dio8255-temp", |_| c"8255-supervisor"))?;
            close_inherited()
        };
        detach().map_err(|cause| Error::io("leave the caller's session", cause))
    }

    /// For a supervisor, the kind of its daemon.
    pub(super) fn supervised_kind(&self) -> DaemonKind {
        match self.service {
            true => DaemonKind::Service,
            false => DaemonKind::Temporary,
        }
    }

    pub(super) fn dir(&self) -> Result<RunDir> {
        RunDir::locate(Some(&self.run_dir), self.mock)
    }

    pub(super) fn choice(&self) -> ConfigOptions {
        ConfigOptions {
            file: self.config.clone(),
            card: self.card.clone(),
            backend: self.backend,
            mock: self.mock,
            ..ConfigOptions::default()
        }
    }
}
