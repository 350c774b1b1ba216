//! What `serve` does as process 1 of a container.
//!
//! Nothing inside a container can kill its process 1, and when process 1 exits, the kernel kills
//! every other process. If the daemon were process 1, its supervisor could neither kill it when it
//! stops responding nor outlive it. So the daemon runs as a child, and process 1 only forwards
//! signals and reaps children.

use std::os::fd::AsFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::sys::signalfd::SignalFd;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::error::{Error, Result};
use crate::rpc::client::wait_for_input;
use crate::sys::process::{catchable_signals, fork};
use crate::time::monotonic;

/// How long the supervisor gets to recover after the daemon dies, before the container ends.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns `None` in the process that is to be the daemon, and the daemon's exit status in process
/// 1. The caller must not have started a thread.
pub(crate) fn split_if_process_1() -> Result<Option<u8>> {
    if std::process::id() != 1 {
        return Ok(None);
    }
    let failed = |cause| Error::io("start the daemon under process 1", cause);
    let usual = catchable_signals().thread_swap_mask(nix::sys::signal::SigmaskHow::SIG_BLOCK);
    let usual = usual.map_err(|cause| failed(cause.into()))?;
    match fork().map_err(failed)? {
        Some(daemon) => wait_for_children(daemon).map(Some),
        None => usual.thread_set_mask().map(|()| None),
    }
    .map_err(|cause| failed(cause.into()))
}

fn wait_for_children(daemon: Pid) -> nix::Result<u8> {
    let signals = SignalFd::new(&catchable_signals())?;
    let mut ended = None;
    loop {
        let status = match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::Exited(pid, code)) if pid == daemon => code as u8,
            Ok(WaitStatus::Signaled(pid, signal, _)) if pid == daemon => 128 + signal as u8,
            Ok(WaitStatus::StillAlive) => {
                let left = ended.map(|(_, deadline)| deadline - monotonic());
                if left == Some(Duration::ZERO) {
                    break;
                } else if wait_for_input(Some(signals.as_fd()), left, None) == Ok(true)
                    && let Some(info) = signals.read_signal()?
                    && let Ok(signal) = Signal::try_from(info.ssi_signo.cast_signed())
                    && signal != Signal::SIGCHLD
                    && ended.is_none()
                {
                    kill(daemon, signal)?;
                }
                continue;
            }
            Ok(_) => continue,
            Err(Errno::ECHILD) => break,
            Err(cause) => return Err(cause),
        };
        ended = Some((status, monotonic() + RECOVERY_TIMEOUT));
    }
    ended.map(|(status, _)| status).ok_or(Errno::ECHILD)
}
