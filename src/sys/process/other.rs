//! A handle on another process, which does not confuse it with a later process that reuses its pid.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rustix::process::{PidfdFlags, pidfd_open};

/// A handle on a process whose pid the kernel has just given us.
pub(crate) struct Process {
    pid: Pid,
    /// Becomes readable when the process has ended. Kernels before 5.3 have none.
    pidfd: Option<OwnedFd>,
}

impl Process {
    pub(crate) fn open(pid: Pid) -> Self {
        let raw = rustix::process::Pid::from_raw(pid.as_raw());
        let pidfd = raw.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
        Self { pid, pidfd }
    }

    /// Sends SIGKILL. A process that has ended already is no error.
    pub(crate) fn kill(&self) -> io::Result<()> {
        if self.pidfd.is_some() && self.wait_for_end(Duration::ZERO) {
            return Ok(());
        }
        match kill(self.pid, Signal::SIGKILL) {
            Err(Errno::ESRCH) => Ok(()),
            sent => Ok(sent?),
        }
    }

    /// Waits until all the process's threads have ended, and so have closed its cards. Returns
    /// `false` if the process is known to be still running.
    pub(crate) fn wait_for_end(&self, limit: Duration) -> bool {
        self.pidfd.as_ref().is_none_or(|pidfd| {
            let mut fds = [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)];
            ppoll(&mut fds, Some(limit.into()), None) == Ok(1)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_seen_to_end_once_it_is_killed() {
        let mut child = std::process::Command::new("sleep")
            .arg("60")
            .spawn()
            .unwrap();
        let process = Process::open(Pid::from_raw(child.id().cast_signed()));
        assert!(!process.wait_for_end(Duration::ZERO));
        process.kill().unwrap();
        assert!(process.wait_for_end(Duration::from_secs(10)));
        child.wait().unwrap();
        process.kill().unwrap();
    }
}
