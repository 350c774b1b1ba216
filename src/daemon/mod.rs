//! The daemon: serves an engine on a Unix socket, from its start to the safe states.

mod clients;
mod connection;
mod inbox;
mod listener;
mod pace;
mod places;
mod run_files;
mod server;
mod systemd;
mod timekeeper;
mod timers;
mod turns;

use std::rc::Rc;

use nix::sys::mman::{MlockAllFlags, mlockall};
use sd_notify::NotifyState;

use crate::backend::Role;
use crate::config;
use crate::engine::{Engine, FileUse, Opening};
use crate::error::{Error, Result, error};
use crate::guard::{Arguments, Guard, RETRY};
use crate::log_queue::LogWriter;
use crate::plant::DAEMON;
use crate::store::{Choice, Lock, LogFile, RunDir, Urgency};
use crate::sys::process::{catchable_signals, give_up_raw_io, set_priority};
use listener::Door;
use server::Server;
use systemd::Systemd;

/// Runs the daemon until it is told to stop. `ready` is called once the socket answers. With
/// `log_to_file` the log goes to the run directory, and not to standard error.
pub(crate) fn serve(
    dir: &RunDir,
    choice: Choice,
    log_to_file: bool,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let lock = Rc::new(Lock::open(dir)?);
    if lock.is_alive(DAEMON) {
        return Err(already_served(dir));
    }
    // These may take any time, so they come before anything that commands wait for.
    let mut opening = Opening::read(dir, &choice, FileUse::Read);
    let doors = Door::both(dir);
    let blocked = catchable_signals().thread_block();
    blocked.map_err(|cause| Error::io("block signals", cause))?;
    lock.wait_for_guard();
    let _log = match log_to_file {
        true => LogWriter::to(LogFile::open(dir)?)?,
        false => LogWriter::to_stderr()?,
    };
    let systemd = Systemd::new()?;
    let (supervised, mut systemd) = (systemd.supervises(), Some(systemd));
    let mut guard = match supervised {
        true => None,
        false => Some(Guard::start(Arguments::new(dir, &choice, DAEMON))?),
    };
    let started = loop {
        // Direct commands wait at the lock until the socket is there to take them.
        let started = lock.access(Urgency::Ordinary, || {
            if !lock.become_daemon() {
                return Err(already_served(dir));
            }
            let mut started = start(dir, &doors, &lock, opening, &mut systemd);
            match &mut started {
                Ok(Some(server)) => {
                    // It may have taken over the pulses of direct commands.
                    server.time.guard = guard.take();
                    server.time.inform_guard();
                }
                Ok(None) | Err(_) => lock.stop_being_daemon(),
            }
            started
        });
        if let Some(started) = started.transpose() {
            break started;
        }
        opening = Opening::read(dir, &choice, FileUse::Read);
    };
    // A start that was turned away leaves the lines to whatever drives them.
    guard.into_iter().for_each(Guard::dismiss);
    let mut server = started?;

    let config = server.time.engine.config();
    for warning in &config.warnings {
        log::warn!("{warning}");
    }
    apply(config.daemon);
    // The service starts with CAP_SYS_RAWIO. Only a thread that does port I/O keeps it.
    if !config.cards.iter().any(|card| card.spec.needs_raw_io()) {
        give_up_raw_io();
    }
    log::info!("serving {} on {}", config.source, dir.socket().display());
    server.time.systemd.notify(NotifyState::Ready);
    let served = ready().and_then(|()| server.run());

    server.time.systemd.notify(NotifyState::Stopping);
    let stopped = server.time.engine.stop();
    // If an output did not go off, the guard stays, and tries on.
    if let Some(guard) = server.time.guard.take_if(|_| stopped.is_ok()) {
        guard.dismiss();
    }
    server.deliver();
    if server.time.guard.is_some() {
        // Its try comes as long after this one as its later tries do after each other.
        std::thread::sleep(RETRY);
    }
    served.and(stopped)
}

/// Takes the cards on, and `systemd` with them, unless `opening` is out of date. The caller holds
/// the lock.
fn start(
    dir: &RunDir,
    doors: &[Door; 2],
    lock: &Rc<Lock>,
    opening: Opening,
    systemd: &mut Option<Systemd>,
) -> Result<Option<Server>> {
    let engine = Engine::open(opening, lock.clone(), Role::Daemon)?;
    let Some((engine, systemd)) = engine.and_then(|e| Some((e, systemd.take()?))) else {
        return Ok(None);
    };
    let mut server = Server::new(engine, systemd, dir, doors.clone(), lock.clone())?;
    server.time.engine.start().map(|()| Some(server))
}

fn already_served(dir: &RunDir) -> Error {
    error!(
        Owned,
        "a daemon already serves {}", dir.path().display();
        "use it, stop it first, or name another --run-dir"
    )
}

/// A daemon without these is slower, but still keeps every rule, so a refusal is only a warning.
fn apply(settings: config::Daemon) {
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
