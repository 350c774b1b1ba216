//! `safe`, which must get through whichever process is dead or frozen.

use std::time::{Duration, Instant};

use super::options::{Options, PATIENCE};
use crate::error::{ErrorKind, Result};
use crate::protocol::reply::Done;
use crate::protocol::request::Nothing;
use crate::protocol::{Access, method};
use crate::store::Lock;

/// A daemon answers `safe` within a second under any load.
const SILENCE: Duration = Duration::from_secs(3);
const DYING_TIME: Duration = Duration::from_secs(1);

/// Take the safe states, and end every timed output
///
/// It needs no daemon and no valid file, and never writes a mode. Other lines stay as they are.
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
        let killed = (start.elapsed() >= SILENCE).then(|| kill_frozen_daemon(options));
        outcome = ask(options, PATIENCE);
        if let Some(pid) = killed.flatten() {
            log::warn!("killed the daemon, process {pid}, which was frozen");
        }
    }
    match outcome {
        // The file matters only where there is no record, and then no card has been set up.
        Err(error) if error.kind() == ErrorKind::Config => {
            log::warn!("nothing to do, since no card has been set up, and {error}");
            Ok(0)
        }
        outcome => outcome.map(|Done {}| 0),
    }
}

fn ask(options: &Options, patience: Duration) -> Result<Done> {
    let mut session = options.connect_as(options.choice(), false, Access::Write)?;
    session.call_within(method::Safe(Nothing {}), Some(patience))
}

/// Returns its pid. A user who may not kill it has to wait for systemd's watchdog.
fn kill_frozen_daemon(options: &Options) -> Option<nix::unistd::Pid> {
    let lock = Lock::open(&options.dir().ok()?).ok()?;
    let daemon = lock.find_daemon().filter(|daemon| !daemon.is_running())?;
    daemon.kill().ok()?;
    daemon.wait_for_end(DYING_TIME);
    Some(daemon.pid())
}
