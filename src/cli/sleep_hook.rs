//! The `sleep-hook` command, which `dio8255-sleep.service` runs before and after a suspend.

use std::time::{Duration, Instant};

use super::Options;
use crate::error::{ErrorKind, Result};
use crate::rpc::client::{Session, Socket};
use crate::rpc::protocol::reply::Done;
use crate::rpc::protocol::request::Nothing;
use crate::rpc::protocol::{Access, method};

/// How long to wait for the daemon to restart. systemd's watchdog keeps running while tasks are
/// frozen for a suspend, so it may kill the daemon just as the machine wakes. This time is ample
/// for the restart, and shorter than the unit's own timeout.
const RESTART_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Tell the daemon that the machine is about to sleep, or has woken
///
/// dio8255-sleep.service runs this command before and after a suspend. The command itself does not
/// suspend the machine. If no daemon answers, it waits up to a minute for one to start.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 sleep-hook pre
  dio8255 sleep-hook post")]
pub(super) struct Args {
    /// Whether the sleep is about to begin, or is over
    phase: Phase,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Phase {
    /// Apply the safe states, and refuse turn-ons until `post`, or until the machine has been awake
    /// for two minutes
    Pre,
    /// Initialize the cards again, and allow turn-ons
    Post,
}

pub(super) fn run(Args { phase }: Args, options: &Options) -> Result<u8> {
    let start = Instant::now();
    loop {
        match tell_daemon(phase, options) {
            Err(error)
                if error.kind() == ErrorKind::DaemonLost && start.elapsed() < RESTART_TIMEOUT =>
            {
                std::thread::sleep(RETRY_INTERVAL);
            }
            outcome => return outcome.map(|Done {}| 0),
        }
    }
}

fn tell_daemon(phase: Phase, options: &Options) -> Result<Done> {
    let mut session = Session::new(Socket::connect(&options.socket()?, Access::Write)?);
    match phase {
        Phase::Pre => session.call(method::Suspend(Nothing {})),
        Phase::Post => session.call(method::Resume(Nothing {})),
    }
}
