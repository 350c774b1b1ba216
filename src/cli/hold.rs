//! The `hold` command, which ends its hold on any signal that it can catch.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use nix::sys::signal::{Signal, kill, raise};
use nix::unistd::Pid;

use super::Options;
use super::options::values;
use super::signals::{Signals, Wake, release};
use crate::control::log_queue::LogWriter;
use crate::error::{Error, Result, bail, error};
use crate::rpc::client::Session;
use crate::rpc::protocol::{Access, Incoming, Notice, Value, Values, method};
use crate::sys::process::unblock_signals;

/// The pause before the next attempt to hold lines off again, if no daemon could be reached.
const RECONNECT_PAUSE: Duration = Duration::from_millis(20);
/// The pause after a request that failed. It is longer, because each may start a temporary daemon.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Keep lines on while a command runs
///
/// The lines turn off when COMMAND exits, or when `hold` gets a signal, which it passes on to
/// COMMAND. They also turn off within 100 ms if `hold` is killed with kill -9, and within 5 s if it
/// stops responding.
///
/// NAME=off keeps a line off instead. Turn-ons are refused while COMMAND runs, and the line stays
/// off afterwards. If the daemon is lost, `hold` holds the line off again as soon as it can, but a
/// turn-on may get through before that. It never turns a line on again.
///
/// If a rule or a turn-off ends a line's hold early, COMMAND keeps running. So use --terminate if
/// COMMAND waits for something that only happens while the line is on.
///
/// The exit status is that of COMMAND, or 3 if a line's hold ended early, or 4 if the daemon was
/// lost.
#[derive(clap::Args)]
#[command(
    override_usage = "dio8255 hold [OPTIONS] <NAME=VALUE>... -- <COMMAND>...",
    after_help = "Examples:
  dio8255 hold power=on -- ./run-tests
  dio8255 hold --terminate belt=on -- dio8255 wait part=on"
)]
pub(super) struct Hold {
    /// The values to hold
    #[arg(value_name = "NAME=VALUE", required = true)]
    values: Vec<String>,
    /// Send SIGTERM to COMMAND if a line's hold ends early, or if the connection to the daemon is
    /// lost
    #[arg(long)]
    terminate: bool,
    /// The command to run, which is required, and its arguments
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub(super) fn hold(args: Hold, options: &Options) -> Result<u8> {
    let Some(program) = args.command.first().map(Path::new) else {
        bail!(
            Usage,
            "hold needs a COMMAND after `--`, as in `dio8255 hold pump=on -- sleep 5`"
        );
    };
    let request = method::Hold(values(&args.values)?.into());
    super::program::check(program)?;
    let _log = LogWriter::to_stderr()?;
    let mut session = options.connect(Access::Write)?;
    let signals = Signals::all()?;
    let (held, wake) = signals.call(&mut session, request)?;
    if let Some(wake) = wake {
        drop(session);
        return Ok(wake.finish());
    }
    let held = held?;
    for name in held.turned_off {
        log::warn!(
            "{name} was on, and stays off after the hold; to turn it off for a time only, use \
             `dio8255 pulse {name}=off DURATION`"
        );
    }
    let mut holder = Holder {
        options,
        session: Some(session),
        held_off: held.held_off,
        retry_error: None,
        failure: None,
        signal: None,
        terminate: args.terminate,
    };
    let spawned = unblock_signals(Command::new(program).args(&args.command[1..])).spawn();
    let status = spawned.and_then(|mut child| holder.supervise(&mut child, &signals));
    holder.release_lines();
    let status = status.map_err(|cause| error!(Usage, "cannot run {program:?}: {cause}"))?;
    match (holder.signal, holder.failure) {
        (Some(wake), None) => Ok(wake.finish()),
        (_, Some(error)) => Err(error),
        (None, None) => Ok(status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8),
    }
}

/// Keeps the hold while the child command runs, and tracks why the hold ended.
struct Holder<'a> {
    options: &'a Options,
    /// `None` once the lines have been released, or the connection to the daemon is lost.
    session: Option<Session>,
    /// The lines to hold off again if the daemon is lost.
    held_off: Vec<String>,
    /// Why the last attempt at that failed.
    retry_error: Option<Error>,
    failure: Option<Error>,
    signal: Option<Wake>,
    /// Whether SIGTERM still has to be sent to the command if the hold fails.
    terminate: bool,
}

impl Holder<'_> {
    fn supervise(&mut self, child: &mut Child, signals: &Signals) -> std::io::Result<ExitStatus> {
        let pid = Pid::from_raw(child.id().cast_signed());
        loop {
            if let Some(status) = child.try_wait()? {
                return Ok(status);
            }
            if self.failure.is_some() && std::mem::take(&mut self.terminate) {
                // A command that is stopped acts on SIGTERM only once it is continued.
                let _ = kill(pid, Signal::SIGTERM).and_then(|()| kill(pid, Signal::SIGCONT));
            }
            let wake = match self.session.as_mut().map(|s| s.receive(None, signals.fd())) {
                None if self.held_off.is_empty() => signals.wait(None),
                None => self.hold_off_again(signals),
                Some(Ok(None)) => signals.take(),
                Some(message) => {
                    self.on_message(message, true);
                    None
                }
            };
            let Some(Wake::Signal {
                number,
                from_terminal,
            }) = wake
            else {
                continue;
            };
            self.release_lines();
            let signal = Signal::try_from(number).ok();
            if !from_terminal {
                // The child may have exited already. The next iteration detects that.
                let _ = kill(pid, signal);
            }
            if let Some(Signal::SIGTSTP | Signal::SIGTTIN | Signal::SIGTTOU) = signal {
                let ended = error!(
                    CutShort,
                    "the lines were turned off when the hold was suspended"
                );
                self.failure.get_or_insert(ended);
                let _ = raise(Signal::SIGSTOP);
            } else {
                self.signal = wake;
            }
        }
    }

    /// Makes one attempt to hold the lines off under another daemon, and pauses if it fails.
    fn hold_off_again(&mut self, signals: &Signals) -> Option<Wake> {
        let mut session = match self.options.connect(Access::Write) {
            Ok(session) => session,
            Err(error) => return self.retry_after(RECONNECT_PAUSE, error, signals),
        };
        let off = |name: &String| (name.clone(), Value::Number(0));
        let values: Values = self.held_off.iter().map(off).collect();
        match signals.call(&mut session, method::Hold(values.into())) {
            Ok((_, Some(wake))) => Some(wake),
            Ok((Ok(held), None)) => {
                for name in held.turned_off {
                    log::warn!("{name} was turned on meanwhile, and is off again");
                }
                log::warn!("holding {} off again", self.held_off.join(", "));
                (self.session, self.retry_error) = (Some(session), None);
                None
            }
            Ok((Err(error), None)) | Err(error) => {
                drop(session);
                self.retry_after(RETRY_PAUSE, error, signals)
            }
        }
    }

    fn retry_after(&mut self, pause: Duration, error: Error, signals: &Signals) -> Option<Wake> {
        if self.retry_error.as_ref() != Some(&error) {
            let names = self.held_off.join(", ");
            log::warn!("cannot hold {names} off yet, and will keep trying: {error}");
            self.retry_error = Some(error);
        }
        signals.wait(Some(pause))
    }

    fn on_message(&mut self, message: Result<Option<Incoming>>, still_running: bool) {
        let failure = match message {
            Ok(Some(Incoming::Notice(Notice::Ended { names, message }))) => {
                self.held_off.retain(|name| !names.contains(name));
                error!(CutShort, "{message}")
            }
            Ok(_) => return,
            Err(error) => {
                (self.session, self.failure) = (None, None);
                error
            }
        };
        if still_running && self.terminate {
            log::warn!("{failure}; sending SIGTERM to the command");
        } else if still_running {
            log::warn!("{failure}; the command runs on");
        }
        self.failure.get_or_insert(failure);
    }

    /// Turns the lines off, and handles the notifications of any that had already ended.
    fn release_lines(&mut self) {
        self.held_off.clear();
        let Some(mut session) = self.session.take() else {
            return;
        };
        if let Err(error) = release(&mut session) {
            return self.on_message(Err(error), false);
        }
        while let Some(message) = session.deferred() {
            self.on_message(Ok(Some(message)), false);
        }
    }
}
