//! The daemons: each serves an engine on a Unix socket, and has a supervisor.
//!
//! The *service* is what `dio8255 serve` runs. A *temporary daemon* is started by a command that
//! has to wait while no service runs, and exits once it has no client.

mod clients;
mod connection;
mod connection_limits;
mod fair_queue;
mod helper;
mod inbox;
mod init;
mod listener;
mod run_files;
mod server;
mod slow_requests;
mod start;
mod supervisor;
mod systemd;
mod temporary;
mod timekeeper;
mod timers;

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::unistd::{dup2_stdin, dup2_stdout};
use sd_notify::NotifyState;

use crate::config;
use crate::control::engine::{FileUse, Opening};
use crate::control::log_queue::{self, LogWriter};
use crate::control::store::{ConfigOptions, DaemonKind, Lock, LogFile, RunDir};
use crate::error::{Error, Result, error};
use crate::rpc::protocol::internal::OPEN_ID;
use crate::rpc::protocol::wire::{self, Id};
use crate::sys::process::{catchable_signals, give_up_raw_io, set_priority};
use server::{Exit, Server};
use start::Start;

pub(crate) use helper::Helper;
pub(crate) use init::split_if_process_1;

/// Runs the service until it is told to stop. `ready` is called once the socket answers. With
/// `log_to_file` the log goes to the run directory, and not to standard error.
pub(crate) fn serve(
    dir: &RunDir,
    choice: &ConfigOptions,
    log_to_file: bool,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (kind, file, lock) = (
        DaemonKind::Service,
        FileUse::Read,
        &Rc::new(Lock::open(dir)?),
    );
    if lock.daemon() == Some(kind) {
        return Err(already_served(dir));
    }
    let opening = Opening::read(dir, choice, file);
    let blocked = catchable_signals().thread_block();
    blocked.map_err(|cause| Error::io("block signals", cause))?;
    // The service starts with CAP_SYS_RAWIO. Drop it unless a card needs it, so that neither the
    // daemon nor its supervisor keeps it.
    if !opening.needs_raw_io() {
        give_up_raw_io();
    }
    let log = match log_to_file {
        true => LogWriter::to(LogFile::open(dir)?)?,
        false => LogWriter::to_stderr()?,
    };
    let start = Start {
        kind,
        dir,
        choice,
        file,
        lock,
    };
    let mut server = start.run(opening)?.ok_or_else(|| already_served(dir))?;

    let config = server.keeper.engine.config();
    for warning in &config.warnings {
        log::warn!("{warning}");
    }
    apply_realtime_settings(config.daemon);
    log::info!("serving {} on {}", config.source, dir.socket().display());
    server.keeper.systemd.notify(NotifyState::Ready);
    let exit = ready().and_then(|()| server.run());
    server.keeper.systemd.notify(NotifyState::Stopping);
    finish(server, exit, lock, log)
}

/// The main function of a temporary daemon or a supervisor.
pub(crate) fn run_helper(helper: &Helper) -> Result<()> {
    if helper.daemon.is_some() {
        let Some(lock) = supervisor::supervise(helper)? else {
            return Ok(());
        };
        return serve_temporarily(helper, &lock, None);
    }
    // Standard output is the connection to the command that has started this process.
    let starter = io::stdout().as_fd().try_clone_to_owned();
    let starter = UnixStream::from(starter.map_err(|cause| Error::io("reach the command", cause))?);
    let lock = helper.detach().and_then(|()| Lock::open(&helper.dir()?));
    let mut starter = Some(starter);
    let outcome =
        lock.and_then(|lock| serve_temporarily(helper, &Rc::new(lock), Some(&mut starter)));
    if let (Err(error), Some(mut starter)) = (&outcome, starter) {
        let mut reply = Vec::new();
        wire::put_error(&mut reply, &Id::Number(OPEN_ID), error);
        // If the command has already exited, nobody needs the error.
        let _ = starter.write_all(&reply);
    }
    outcome
}

/// Runs a temporary daemon, unless another daemon owns the cards. `starter` is the connection to
/// the command that started this process, and is taken once the daemon runs. Without one, the
/// daemon only finishes the work that a dead daemon left.
fn serve_temporarily(
    helper: &Helper,
    lock: &Rc<Lock>,
    starter: Option<&mut Option<UnixStream>>,
) -> Result<()> {
    let (dir, choice) = (&helper.dir()?, &helper.choice());
    let file = starter.as_ref().map_or(FileUse::Ignore, |_| FileUse::Read);
    let opening = Opening::read(dir, choice, file);
    // Close the standard streams only now, because the config file may be standard input.
    let close_streams = |null: File| Ok(dup2_stdin(&null).and_then(|()| dup2_stdout(&null))?);
    let closed = File::open("/dev/null").and_then(close_streams);
    closed.map_err(|cause| Error::io("open /dev/null", cause))?;
    // The outputs come first, so a log file that cannot be made is no reason to stop.
    let log = LogWriter::to(LogFile::open(dir).unwrap_or_else(|_| LogFile::new(dir)))?;
    log_queue::keep_copies();
    let start = Start {
        kind: DaemonKind::Temporary,
        dir,
        choice,
        file,
        lock,
    };
    let Some(mut server) = start.run(opening)? else {
        return Ok(());
    };
    match starter.and_then(Option::take) {
        Some(stream) => server.admit_starter(stream),
        None => _ = server.keeper.engine.end_abandoned_outputs(),
    }
    let exit = server.run();
    finish(server, exit, lock, log)
}

/// Turns the outputs off or hands them over, and releases the cards. Every daemon exits through
/// here.
fn finish(mut server: Server, exit: Result<Exit>, lock: &Lock, log: LogWriter) -> Result<()> {
    server.stop_listening();
    let engine = &mut server.keeper.engine;
    let stopped = match exit {
        Ok(Exit::HandOver) => {
            engine.hand_over();
            Ok(())
        }
        Ok(Exit::Stop) | Err(_) => engine.stop(),
    };
    if stopped.is_ok() && server.keeper.lifetime.is_none() {
        // The outputs are safe, so a slow disk is no reason to kill the service.
        server.keeper.supervisor.rest();
    }
    engine.end();
    // The supervisor stays to retry a turn-off, or in case no daemon takes the outputs over.
    let needs_supervisor = stopped.is_err() || engine.has_moving_jobs();
    let (supervisor, leaving) = server.close();
    if !needs_supervisor {
        supervisor.dismiss();
    }
    drop(log);
    lock.resign();
    // Commands that are waiting for the daemon to exit find out when their connections close.
    drop(leaving);
    exit.and(stopped)
}

fn already_served(dir: &RunDir) -> Error {
    error!(
        Owned,
        "a daemon already serves {}", dir.path().display();
        "use it, stop it first, or name another --run-dir"
    )
}

/// Applies the real-time settings. Without them the daemon is slower but still enforces every rule,
/// so a failure is only a warning.
fn apply_realtime_settings(settings: config::Daemon) {
    if settings.priority.is_some()
        && let Err(cause) = set_priority(settings.priority)
    {
        log::warn!("no real-time priority: {cause}; it needs CAP_SYS_NICE or LimitRTPRIO=");
    }
    if settings.lock_memory
        && let Err(cause) = mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE)
    {
        log::warn!("memory is not locked: {cause}; it needs CAP_IPC_LOCK or LimitMEMLOCK=");
    }
}
