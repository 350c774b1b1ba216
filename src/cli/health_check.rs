//! Queries the daemon's health, for `health` and `metrics`. Neither command drives a card itself.

use std::sync::Arc;
use std::time::Duration;

use super::options::Options;
use crate::config::Config;
use crate::control::engine::preview_by_state_file;
use crate::error::{Error, ErrorKind, Result, error};
use crate::rpc::client::{Session, Socket};
use crate::rpc::protocol::reply::{CardStatus, Preview, Status};
use crate::rpc::protocol::request::{Nothing, StatusParams};
use crate::rpc::protocol::{Access, method};
use crate::sys::process::run_in_background;

/// The time limit for the status request. With `FILE_TIMEOUT`, it fits within the ten seconds that
/// monitoring systems commonly allow a plug-in.
const TIMEOUT: Duration = Duration::from_secs(5);
/// The time limit for a request about the config file.
const FILE_TIMEOUT: Duration = Duration::from_secs(3);

/// A monitoring plug-in's verdicts, with their exit statuses.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Verdict {
    Well = 0,
    Warning = 1,
    Critical = 2,
    Unknown = 3,
}

/// The result of querying the daemon.
pub(super) enum HealthCheck {
    Up {
        status: Box<Status>,
        /// Whether the config file differs from the active config, or why that is not known.
        preview: Result<Preview>,
    },
    /// There is no daemon, or it is not responding. The text gives the reason.
    Down(String),
}

impl HealthCheck {
    /// Queries the daemon. Fails if its state cannot be determined, for example without permission.
    pub(super) fn make(options: &Options) -> Result<Self> {
        // Even connecting can block forever, once enough clients are queued at a hung daemon.
        match within(TIMEOUT, options, ask)? {
            Some(Ok(status)) => Ok(Self::Up {
                status: Box::new(status),
                preview: preview(options),
            }),
            Some(Err(lost)) if lost.kind() == ErrorKind::DaemonLost => {
                Ok(Self::Down(lost.reason().to_owned()))
            }
            Some(Err(error)) => Err(error),
            None => Ok(Self::Down(format!(
                "the daemon is not responding: it has not answered in {} s",
                TIMEOUT.as_secs()
            ))),
        }
    }

    /// Returns every problem, the most severe first.
    pub(super) fn problems(&self) -> Vec<(Verdict, String)> {
        let (status, preview) = match self {
            Self::Up { status, preview } => (status, preview),
            Self::Down(why) => return vec![(Verdict::Critical, why.clone())],
        };
        let faults = status.info.faults.iter().map(|f| f.message.clone());
        let lines = status.lines.iter().filter(|line| line.tripped);
        let lines = lines.map(|line| format!("the feedback of {} has tripped", line.name));
        let watchdogs = status.watchdogs.iter().filter(|dog| dog.tripped);
        let watchdogs = watchdogs.map(|dog| format!("watchdog {} has tripped", dog.name));
        let latched = status.lines.iter().filter(|line| line.latched);
        let latched = latched.map(|line| format!("{} is latched", line.name));
        let critical = faults.chain(lines).chain(watchdogs).chain(latched);

        let slow = status.cards.iter().filter(|card| misses_scans(card));
        let slow = slow.map(|card| {
            format!(
                "card {} missed {} of {} polls in the last five minutes",
                card.name, card.recent_overruns, card.recent_scans
            )
        });
        let lockouts = status.timers.iter().filter(|timer| timer.kind == "lockout");
        let lockouts = lockouts.flat_map(|timer| &timer.names).map(|name| {
            format!("{name} is locked out, since its turn-on was repeated until max_on ended it")
        });
        let warnings = lockouts.chain(slow).chain(match preview {
            Ok(preview) => preview.advice.clone(),
            Err(error) => Some(error.reason().to_owned()),
        });

        let critical = critical.map(|problem| (Verdict::Critical, problem));
        critical
            .chain(warnings.map(|problem| (Verdict::Warning, problem)))
            .collect()
    }

    pub(super) fn verdict(&self) -> Verdict {
        self.problems()
            .first()
            .map_or(Verdict::Well, |&(worst, _)| worst)
    }
}

/// Asks the daemon whether its config file has changed, and what applying it would take.
pub(super) fn preview(options: &Options) -> Result<Preview> {
    let ask = |options: &Options| {
        let socket = Socket::connect(&options.socket()?, Access::Read)?;
        Session::new(socket).call(method::Preview(Nothing {}))
    };
    let too_slow = || Err(error!(Io, "reading the configuration takes too long"));
    within(FILE_TIMEOUT, options, ask)?.unwrap_or_else(too_slow)
}

/// Returns advice for the user if `config` differs from the active config. If it is the daemon's
/// own config file, the daemon gives the advice. For any other file, or if no daemon is running,
/// there is advice only if the config needs `reinit`.
pub(super) fn advice(options: &Options, config: &Arc<Config>) -> Option<String> {
    let ask = |options: &Options| {
        let socket = Socket::connect(&options.socket()?, Access::Read)?;
        Session::new(socket).call(method::Info(Nothing {}))
    };
    if let Ok(Some(Ok(info))) = within(FILE_TIMEOUT, options, ask)
        && info.daemon.is_some()
        && info.config.as_deref() == config.file()
    {
        return preview(options).ok()?.advice;
    }
    let preview = preview_by_state_file(&options.dir().ok()?, config).ok()??;
    preview.advice.filter(|_| preview.needs_reinit)
}

/// Runs `work` on a thread. Returns `None` if it does not finish in time.
fn within<T: Send + 'static>(
    timeout: Duration,
    options: &Options,
    work: fn(&Options) -> T,
) -> Result<Option<T>> {
    let options = options.clone();
    let started = run_in_background("ask", move || work(&options), || ());
    let receiver = started.map_err(|cause| Error::io("start a thread", cause))?;
    Ok(receiver.recv_timeout(timeout).ok())
}

fn ask(options: &Options) -> Result<Status> {
    let socket = Socket::connect(&options.socket()?, Access::Read)?;
    let status = Session::new(socket).call(method::Status(StatusParams::WITH_READINGS))?;
    if options.names_a_config() {
        let info = &status.info;
        options
            .choice()
            .agree(info.config.as_deref(), &info.addresses)?;
    }
    Ok(status)
}

/// Whether a card has missed over 1% of its scans. The total is taken to be at least one second's
/// worth of scans, so that one late scan among the first few does not raise a warning.
fn misses_scans(card: &CardStatus) -> bool {
    let in_a_second = Duration::from_secs(1).div_duration_f64(card.poll.0) as u64;
    card.recent_overruns > card.recent_scans.max(in_a_second) / 100
}
