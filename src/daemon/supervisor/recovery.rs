//! What the supervisor does once its daemon is dead.

use std::time::Duration;

use nix::sys::signal::Signal;

use super::watch::ExitReason;
use crate::control::engine::{self, Engine, FileUse};
use crate::control::log_queue::LogWriter;
use crate::control::store::{DaemonKind, Lock, LogFile, RunDir};
use crate::daemon::helper::Helper;
use crate::error::{Error, ErrorKind, Result};
use crate::sys::process::is_pending;

/// The pause before a failed attempt is retried.
const RETRY: Duration = Duration::from_millis(100);

/// Applies the safe states if the dead daemon was a service, or ends its timed outputs if it was
/// temporary. Returns whether a temporary daemon is needed to finish the work.
pub(super) fn run(helper: &Helper, lock: &Lock, reason: &ExitReason) -> Result<bool> {
    let (dir, choice) = (helper.dir()?, helper.choice());
    let after_service = helper.supervised_kind() == DaemonKind::Service;
    // The outputs come first, so a log that cannot be written is no reason to stop.
    let _log = LogWriter::to(LogFile::new(&dir));
    let recover = |engine: &mut Engine| {
        let outcome = if after_service {
            log::warn!("supervisor: {reason}; applying the safe states");
            engine.apply_safe_states()
        } else {
            log::warn!("supervisor: {reason}; ending its timed outputs");
            engine.end_abandoned_outputs()
        };
        lock.resign();
        let worth_retrying = outcome.inspect_err(log_error).is_err_and(is_retryable);
        worth_retrying || engine.has_moving_jobs()
    };
    let mut last_error = None;
    while !mock_is_gone(&dir) {
        // The state file says what is on. Do not read the config file, which may be what made the
        // daemon hang.
        let attempt = engine::run_alone(&dir, &choice, FileUse::Ignore, lock, || true, recover);
        let is_unfinished = match &attempt {
            // If another daemon has started, that one turns off what the dead daemon left on.
            Ok(is_unfinished) => *is_unfinished == Some(true),
            Err(error) => {
                if last_error.replace(error.clone()).as_ref() != Some(error) {
                    log_error(error);
                }
                is_retryable(error.clone())
            }
        };
        if !is_unfinished {
            break;
        }
        std::thread::sleep(RETRY);
        // systemd signals every process of a unit that it stops, and would wait for this one.
        if is_pending(Signal::SIGTERM) {
            break;
        } else if attempt.is_ok() {
            return Ok(!mock_is_gone(&dir));
        }
    }
    Ok(false)
}

fn log_error(error: &Error) {
    log::error!("supervisor: {error}");
}

/// Whether a later attempt could succeed. It cannot without a state file, which says what is on, or
/// for a card that needs the service, because that card has been reset.
fn is_retryable(error: Error) -> bool {
    use ErrorKind::{Config, NeedsDaemon, Record};
    !matches!(error.kind(), Config | Record | NeedsDaemon)
}

/// The mock's cards are a file, which a script removes with the run directory when it is done. The
/// other files may be removed first, and recreating one then would make the script's `rm -r` fail.
fn mock_is_gone(dir: &RunDir) -> bool {
    let lacks = |name: &str| dir.mock && !dir.path().join(name).exists();
    if lacks("lock") || lacks("record") {
        std::thread::sleep(RETRY);
    }
    lacks("world")
}
