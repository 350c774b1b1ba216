//! The options that every command shares, and the choice between the service and direct access.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;

use crate::card::Backend;
use crate::cli::direct::Direct;
use crate::config::{Config, DEFAULT_PATH};
use crate::control::store::{self, ConfigOptions, RunDir, StateFile};
use crate::error::{Result, bail};
use crate::rpc::client::{Session, Socket};
use crate::rpc::protocol::request::Nothing;
use crate::rpc::protocol::{Access, Map, Method, Reason, Value, Values, method};

/// How long a daemon may take to answer a request that needs no waiting, before it counts as not
/// responding.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Options for every command")]
pub(super) struct Options {
    /// The config file, or /dev/null for none [default: /etc/dio8255/config.toml]
    #[arg(long, global = true, env = "DIO8255_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Use one card without a config file, such as pc-dio24@0x210
    #[arg(
        long,
        global = true,
        env = "DIO8255_CARD",
        value_name = "MODEL@ADDRESS"
    )]
    pub card: Option<String>,
    /// How to access the cards: auto, ioperm, devport, sysfs, vfio or comedi
    #[arg(long, global = true, value_name = "NAME")]
    pub backend: Option<Backend>,
    /// Simulate every card; this needs no hardware and no root
    #[arg(long, global = true, env = "DIO8255_MOCK", value_parser = BoolishValueParser::new())]
    pub mock: bool,
    /// The directory for the state file, locks and socket [default: /run/dio8255; for the mock, a
    /// private directory]
    #[arg(long, global = true, env = "DIO8255_RUN_DIR", value_name = "DIR")]
    pub run_dir: Option<PathBuf>,
    /// Print JSON, one value per line
    #[arg(long, global = true)]
    pub json: bool,
    /// The reason for a change, shown in the log and by `status NAME`. Commands that only read
    /// ignore it
    #[arg(long, global = true, value_name = "TEXT", allow_hyphen_values = true)]
    pub reason: Option<OsString>,
}

impl Options {
    /// The options that select the config.
    pub(super) fn choice(&self) -> ConfigOptions {
        ConfigOptions {
            file: self.config.clone(),
            card: self.card.clone(),
            backend: self.backend,
            mock: self.mock,
            take_over: false,
        }
    }

    pub(super) fn dir(&self) -> Result<RunDir> {
        RunDir::locate(self.run_dir.as_deref(), self.mock)
    }

    pub(super) fn socket(&self) -> Result<PathBuf> {
        Ok(self.dir()?.socket())
    }

    pub(super) fn config_path(&self) -> PathBuf {
        self.config.clone().unwrap_or_else(|| DEFAULT_PATH.into())
    }

    /// Whether the user has chosen a config, with `--config` or `--card`.
    pub(super) fn names_a_config(&self) -> bool {
        self.config.is_some() || self.card.is_some()
    }

    /// Reads the config file that the options name. If they name none, it reads the file that the
    /// active config came from.
    pub(super) fn load_config(&self) -> Result<Config> {
        let active =
            (!self.names_a_config()).then(|| StateFile::config(&self.dir().ok()?).ok().flatten());
        store::load(self.choice().source(active.flatten().as_ref())?)
    }

    /// Connects to the service if it is running in the run directory, and otherwise uses the cards
    /// directly.
    pub(super) fn connect(&self, access: Access) -> Result<Session> {
        self.connect_as(self.choice(), true, access, TIMEOUT)
    }

    /// Like `connect`. With `strict`, it fails if the daemon's active config is not the one that
    /// the options name. `limit` is how long a daemon may take to accept the connection.
    pub(super) fn connect_as(
        &self,
        choice: ConfigOptions,
        strict: bool,
        access: Access,
        limit: Duration,
    ) -> Result<Session> {
        let dir = self.dir()?;
        let reason = self.reason.as_ref();
        let reason = reason.and_then(|text| Reason::new(&text.to_string_lossy()));
        let Some(mut socket) = Socket::try_connect_within(&dir.socket(), access, limit)? else {
            return Ok(Session::new(Box::new(Direct::open(dir, choice, reason)?)));
        };
        socket.set_reason(reason);
        let mut session: Session = Session::new(Box::new(socket));
        if strict && self.names_a_config() {
            let info = session.call_within(method::Info(Nothing {}), Some(TIMEOUT))?;
            choice.agree(info.config.as_deref(), &info.addresses)?;
        }
        Ok(session)
    }

    /// Connects, sends one request, and returns its result.
    pub(super) fn call<M: Method>(&self, method: M) -> Result<M::Reply> {
        let access = match method.only_reads() {
            true => Access::Read,
            false => Access::Write,
        };
        self.connect(access)?.call(method)
    }
}

/// Splits `NAME=VALUE` arguments.
pub(super) fn pairs(arguments: &[String]) -> Result<Map<String>> {
    let split = |argument: &String| match argument.split_once('=') {
        Some((name, value)) if !name.is_empty() && !value.is_empty() => {
            Ok((name.to_owned(), value.to_owned()))
        }
        _ => bail!(
            Usage,
            "{argument:?} is not NAME=VALUE";
            "write it like pump=on, with no spaces"
        ),
    };
    arguments.iter().map(split).collect()
}

pub(super) fn values(arguments: &[String]) -> Result<Values> {
    let pairs = pairs(arguments)?.0.into_iter();
    Ok(pairs
        .map(|(name, value)| (name, Value::Text(value)))
        .collect())
}
