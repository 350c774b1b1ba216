//! Another process, which stays the same one when its pid is given out again.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A handle on a process. Kernels before 5.3 have no pidfd; there the start time tells the process
/// from a later one.
pub(crate) struct Process {
    pid: Pid,
    pidfd: Option<OwnedFd>,
    started: Option<u64>,
}

/// Some fields of `/proc/PID/stat`.
struct Stat {
    state: char,
    threads: u64,
    started: u64,
}

impl Process {
    /// The process that has `pid` now. To be sure which that is, check again afterwards whatever
    /// gave the pid.
    pub(crate) fn open(pid: Pid) -> Self {
        // SAFETY: the call takes two numbers, and returns a new descriptor or -1.
        let number = unsafe { libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0) };
        // SAFETY: nothing else owns the new descriptor.
        let pidfd = (number >= 0).then(|| unsafe { OwnedFd::from_raw_fd(number as RawFd) });
        let started = stat(pid).map(|stat| stat.started);
        Self {
            pid,
            pidfd,
            started,
        }
    }

    pub(crate) fn pid(&self) -> Pid {
        self.pid
    }

    fn stat(&self) -> Option<Stat> {
        stat(self.pid).filter(|stat| Some(stat.started) == self.started)
    }

    /// Whether its main thread runs, or waits only for a processor.
    pub(crate) fn is_running(&self) -> bool {
        self.stat().is_some_and(|stat| stat.state == 'R')
    }

    /// How often its main thread has gone to sleep. While that grows, it runs now and then.
    pub(crate) fn sleeps(&self) -> Option<u64> {
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).ok()?;
        let status = String::from_utf8_lossy(&status);
        let (_, rest) = status.split_once("\nvoluntary_ctxt_switches:")?;
        rest.split_whitespace().next()?.parse().ok()
    }

    /// Sends SIGKILL. A process that has ended already is no error.
    pub(crate) fn kill(&self) -> io::Result<()> {
        let sent = match &self.pidfd {
            Some(pidfd) => {
                let (call, no_info) = (libc::SYS_pidfd_send_signal, std::ptr::null::<()>());
                // SAFETY: the descriptor is open, and the call allows a null `siginfo_t`.
                let result =
                    unsafe { libc::syscall(call, pidfd.as_raw_fd(), libc::SIGKILL, no_info, 0) };
                Errno::result(result).map(drop)
            }
            None if self.stat().is_some() => kill(self.pid, Signal::SIGKILL),
            None => Ok(()),
        };
        match sent {
            Err(Errno::ESRCH) => Ok(()),
            sent => Ok(sent?),
        }
    }

    /// Waits until all its threads have ended, and so have closed its files. Says whether they have.
    pub(crate) fn wait_for_end(&self, limit: Duration) -> bool {
        if let Some(pidfd) = &self.pidfd {
            let mut fds = [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)];
            return ppoll(&mut fds, Some(limit.into()), None) == Ok(1);
        }
        let start = Instant::now();
        let alive = |stat: Stat| stat.state != 'Z' || stat.threads > 1;
        while self.stat().is_some_and(alive) {
            if start.elapsed() > limit {
                return false;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        true
    }
}

fn stat(pid: Pid) -> Option<Stat> {
    let bytes = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    // proc(5) counts from 1, and the second field is a name that may hold anything.
    let fields: Vec<&str> = text.rsplit_once(") ")?.1.split(' ').collect();
    let field = |number: usize| fields.get(number - 3);
    Some(Stat {
        state: field(3)?.chars().next()?,
        threads: field(20)?.parse().ok()?,
        started: field(22)?.parse().ok()?,
    })
}

#[cfg(test)]
mod tests {
    use std::process::{Child, Command};

    use super::*;

    fn sleeper() -> (Child, Process) {
        let child = Command::new("sleep").arg("60").spawn().unwrap();
        let process = Process::open(Pid::from_raw(child.id().cast_signed()));
        (child, process)
    }

    #[test]
    fn a_process_is_killed_and_seen_to_end_with_or_without_a_pidfd() {
        for has_pidfd in [true, false] {
            let (mut child, mut process) = sleeper();
            process.pidfd.take_if(|_| !has_pidfd);
            assert!(!process.wait_for_end(Duration::from_millis(5)));
            process.kill().unwrap();
            assert!(process.wait_for_end(Duration::from_secs(60)));
            assert_eq!(child.wait().unwrap().code(), None);
            process.kill().unwrap();
        }
    }

    #[test]
    fn without_a_pidfd_a_later_process_with_the_same_pid_is_spared() {
        let (mut child, later) = sleeper();
        let earlier = Process {
            pid: later.pid,
            pidfd: None,
            started: later.started.map(|started| started - 1),
        };
        assert!(earlier.wait_for_end(Duration::ZERO));
        earlier.kill().unwrap();
        assert!(!later.wait_for_end(Duration::from_millis(20)));
        later.kill().unwrap();
        child.wait().unwrap();
    }
}
