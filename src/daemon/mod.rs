//! The daemon: serves an engine on a Unix socket, from its start to the safe states.

mod clients;
mod connection;
mod listener;
mod log_queue;
mod privilege;
mod server;
mod timers;

use std::rc::Rc;

use nix::sys::mman::{MlockAllFlags, mlockall};
use sd_notify::NotifyState;

use crate::config;
use crate::engine::Engine;
use crate::error::{Error, Result, bail};
use crate::store::{Choice, Lock, RunDir, catchable_signals};
use crate::sys::process::set_priority;
use listener::Listener;
use server::Server;

pub(crate) use log_queue::{LogQueue, Writer as LogWriter};

/// Runs the daemon until it is told to stop. `ready` is called once the socket answers. With
/// `log_to_file` the log goes to the run directory, and not to standard error.
pub(crate) fn serve(
    dir: &RunDir,
    choice: Choice,
    log_to_file: bool,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let blocked = catchable_signals().thread_block();
    blocked.map_err(|cause| Error::io("block signals", cause))?;
    let lock = Rc::new(Lock::open(dir)?);
    // Direct commands wait at the lock until the socket is there to take them.
    let (_log, mut server) = lock.clone().access(|| {
        if !lock.become_daemon() {
            bail!(
                Owned,
                "a daemon already serves {}", dir.path().display();
                "use it, stop it first, or name another --run-dir"
            );
        }
        let engine = Engine::open(dir.clone(), lock, choice, true)?;
        let log = LogWriter::start(log_to_file.then(|| dir.clone()))?;
        let mut server = Server::new(engine, Listener::bind(dir)?)?;
        server.engine.start()?;
        Ok((log, server))
    })?;
    let config = server.engine.config();
    config
        .warnings
        .iter()
        .for_each(|warning| log::warn!("{warning}"));
    apply(config.daemon);
    if !privilege::needs_raw_io(config) {
        privilege::give_up_raw_io();
    }
    log::info!("serving {} on {}", config.source, dir.socket().display());
    notify(&[NotifyState::Ready]);
    let served = ready().and_then(|()| server.run());
    let stopped = server.engine.stop();
    notify(&[NotifyState::Stopping]);
    server.deliver();
    served.and(stopped)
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

/// Tells systemd, if it started this process.
fn notify(state: &[NotifyState<'_>]) {
    if let Err(cause) = sd_notify::notify(state) {
        log::warn!("cannot notify systemd: {cause}");
    }
}
