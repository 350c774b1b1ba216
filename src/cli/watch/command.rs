//! Runs the command of `watch NAME… -- COMMAND…` for one change.

use std::ffi::OsString;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::feed::{End, Feed};
use crate::cli::output;
use crate::cli::signals::{Signals, Wake};
use crate::error::error;
use crate::rpc::protocol::Value;
use crate::sys::process::unblock_signals;

pub(super) struct Change<'a> {
    pub name: &'a str,
    pub value: &'a Value,
    pub time: &'a str,
}

/// Runs the command, and returns when it has exited. A signal is passed on to the command, and then
/// ends the watch.
pub(super) fn run(
    (program, arguments): (&OsString, &[OsString]),
    Change { name, value, time }: Change<'_>,
    feed: &mut Feed,
    signals: &Signals,
) -> Result<(), End> {
    let value = output::value(name, value);
    let mut command = Command::new(program);
    command.args(arguments).envs([
        ("DIO8255_NAME", name),
        ("DIO8255_VALUE", &value),
        ("DIO8255_TIME", time),
    ]);
    let cannot_run = |cause| error!(Usage, "cannot run {program:?} for {name}={value}: {cause}");
    let mut child = unblock_signals(&mut command).spawn().map_err(cannot_run)?;
    let mut interrupted = None;
    let status = loop {
        if let Some(status) = child.try_wait().map_err(cannot_run)? {
            break status;
        }
        if let Some(
            wake @ Wake::Signal {
                number,
                from_terminal,
            },
        ) = feed.queue_or_wake(signals)
        {
            interrupted = Some(wake);
            if !from_terminal {
                // The child may have exited already. The next iteration detects that.
                let pid = Pid::from_raw(child.id().cast_signed());
                let _ = kill(pid, Signal::try_from(number).ok());
            }
        }
    };
    // A signal must not wait behind the queued changes, however quickly their commands end.
    let mut pending = std::iter::from_fn(|| signals.take());
    if let Some(wake) = interrupted.or_else(|| pending.find(|wake| *wake != Wake::Child)) {
        return Err(End::Woken(wake));
    }
    if !status.success() {
        log::warn!("{program:?} failed for {name}={value} ({status})");
    }
    Ok(())
}
