//! `safe`, which must get through whichever process is dead or frozen.

use std::time::{Duration, Instant};

use super::options::{Options, TIMEOUT};
use super::output;
use crate::control::store::Lock;
use crate::error::{ErrorKind, Result};
use crate::rpc::protocol::reply::SafeStates;
use crate::rpc::protocol::request::Nothing;
use crate::rpc::protocol::{Access, method};

/// A daemon answers `safe` within a second under any load.
const SILENCE: Duration = Duration::from_secs(3);

/// Turn the outputs off, or put them in their safe states
///
/// Every pulse and hold ends. A line goes off unless the config file gives it another `safe` or
/// `initial`, and each line that is left on is named. A pin without a line goes back to the level at
/// which it rested before it was first driven.
///
/// It needs no daemon, works if either the config file or the state file can be read, and never
/// writes a mode.
/// A frozen daemon or command that is in its way is killed, so that it gets through within 5 s.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 safe")]
pub(super) struct Args {}

pub(super) fn run(_: Args, options: &Options) -> Result<u8> {
    let start = Instant::now();
    let mut outcome = ask(options, SILENCE);
    if outcome
        .as_ref()
        .is_err_and(|error| error.kind() == ErrorKind::DaemonLost)
    {
        if start.elapsed() >= SILENCE {
            kill_frozen_daemon(options).unwrap_or_else(|error| log::warn!("{error}"));
        }
        outcome = ask(options, TIMEOUT);
    }
    match outcome {
        // The file matters only where there is no record, and then no card has been set up.
        Err(error) if error.kind() == ErrorKind::Config => {
            log::warn!("nothing to do, since no card has been set up, and {error}");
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

/// A user who may not kill it has to wait for its supervisor, or for systemd's watchdog.
fn kill_frozen_daemon(options: &Options) -> Result<()> {
    let Ok(lock) = Lock::open(&options.dir()?) else {
        return Ok(());
    };
    lock.daemon().map_or(Ok(()), |kind| lock.kill_daemon(kind))
}
