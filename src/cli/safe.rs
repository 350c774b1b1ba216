//! The `safe` command, which must work even if another process has died or is not responding.

use std::time::{Duration, Instant};

use super::options::{Options, TIMEOUT};
use super::output;
use crate::control::store::Lock;
use crate::error::{ErrorKind, Result};
use crate::rpc::protocol::reply::SafeStates;
use crate::rpc::protocol::request::Nothing;
use crate::rpc::protocol::{Access, method};

/// How long to wait before treating the daemon as not responding. A working daemon answers `safe`
/// within a second under any load.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(3);

/// Turn the outputs off, or put them in their safe states
///
/// Every pulse and hold ends. Each line turns off, unless the config file gives it another `safe`
/// or `initial` value, and the command names each line that is left on. A pin that belongs to no
/// line returns to the level that it had before it was first driven.
///
/// The command does not need a daemon, works as long as either the config file or the state file
/// can be read, and never writes a chip's mode. If it is blocked by a daemon or command that is not
/// responding, it kills that process, so that it gets through within 5 s.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 safe")]
pub(super) struct Args {}

pub(super) fn run(_: Args, options: &Options) -> Result<u8> {
    let start = Instant::now();
    let mut outcome = ask(options, RESPONSE_TIMEOUT);
    if outcome
        .as_ref()
        .is_err_and(|error| error.kind() == ErrorKind::DaemonLost)
    {
        if start.elapsed() >= RESPONSE_TIMEOUT {
            kill_unresponsive_daemon(options).unwrap_or_else(|error| log::warn!("{error}"));
        }
        outcome = ask(options, TIMEOUT);
    }
    match outcome {
        // The config file is needed only if there is no state file, and in that case no card has
        // been initialized.
        Err(error) if error.kind() == ErrorKind::Config => {
            log::warn!("nothing to do, since no card has been initialized, and {error}");
            Ok(0)
        }
        Err(error) => Err(error),
        Ok(reply) => {
            for name in &reply.left_on {
                log::warn!(
                    "{name} is still on, since its safe state is not off; \
                     `dio8255 set {name}=off` turns it off"
                );
            }
            if options.json {
                output::json(&reply)?;
            }
            Ok(0)
        }
    }
}

fn ask(options: &Options, timeout: Duration) -> Result<SafeStates> {
    let mut session = options.connect_as(options.choice(), false, Access::Write, timeout)?;
    session.call_within(method::Safe(Nothing {}), Some(timeout))
}

/// Kills the daemon. A user who lacks the permission has to wait for the daemon's supervisor, or
/// for systemd's watchdog, to do that.
fn kill_unresponsive_daemon(options: &Options) -> Result<()> {
    let Ok(lock) = Lock::open(&options.dir()?) else {
        return Ok(());
    };
    lock.daemon().map_or(Ok(()), |kind| lock.kill_daemon(kind))
}
