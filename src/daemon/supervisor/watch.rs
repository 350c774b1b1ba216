//! The supervisor's side: waits for the daemon to die or stop responding.

use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::unistd::{Pid, getppid, read, write};

use super::MAX_EXPIRIES;
use crate::control::store::{DaemonKind, Lock};
use crate::daemon::helper::Helper;
use crate::error::Result;
use crate::sys::process::Process;

/// Why the daemon is no longer there.
pub(super) enum ExitReason {
    Ended(Pid),
    Frozen(Pid),
}

impl fmt::Display for ExitReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ended(pid) => write!(f, "the daemon, process {pid}, is gone"),
            Self::Frozen(pid) => write!(
                f,
                "the daemon, process {pid}, was not responding and has been killed"
            ),
        }
    }
}

pub(super) struct Watch {
    pid: Pid,
    /// `None` if the daemon died before this process started.
    daemon: Option<Process>,
    pub lock: Rc<Lock>,
}

impl Watch {
    /// Sets up, and then sends the daemon a zero byte on success or an error message on failure.
    pub(super) fn start(helper: &Helper) -> Result<Self> {
        let watch = Self::new(helper);
        let answer = watch.as_ref().map_or_else(|error| error.reason(), |_| "\0");
        // If this write fails, the daemon has died, which the supervisor detects next.
        let _ = write(io::stdin(), answer.as_bytes());
        watch
    }

    fn new(helper: &Helper) -> Result<Self> {
        helper.detach()?;
        let lock = Rc::new(Lock::open(&helper.dir()?)?);
        if helper.supervised_kind() == DaemonKind::Service {
            lock.become_supervisor()?;
        }
        let pid = Pid::from_raw(helper.daemon.unwrap_or_default().cast_signed());
        let daemon = Process::open(pid);
        // An orphan gets a new parent, so this check proves that the pid was still the daemon's
        // when it was opened.
        let daemon = (getppid() == pid).then_some(daemon);
        Ok(Self { pid, daemon, lock })
    }

    /// Returns once the daemon is dead, and has released the lock and the cards.
    pub(super) fn wait_for_exit(&self) -> ExitReason {
        let reason = self.wait_for_failure();
        if let Some(daemon) = &self.daemon {
            if matches!(reason, ExitReason::Frozen(_)) {
                // Both processes are the same user's, so this is allowed.
                let _ = daemon.kill();
            }
            // This may take a while, since the kernel resets a card that was open through VFIO.
            while !daemon.wait_for_end(Duration::from_secs(60)) {}
            // On a kernel that cannot report the exit, wait until this process gets a new parent.
            while getppid() == self.pid {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        reason
    }

    /// Waits until the daemon dies or stops responding. Each wake-up counts as one expiry, however
    /// many periods have passed. So time during which the supervisor did not run either, as in a
    /// paused container, does not count against the daemon.
    fn wait_for_failure(&self) -> ExitReason {
        let (link, timer, mut expiries) = (io::stdin(), io::stdout(), 0);
        while expiries < MAX_EXPIRIES {
            let mut fds =
                [link.as_fd(), timer.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            // After a failed wait no descriptor is ready, and the loop tries again.
            let _ = ppoll(&mut fds, None, None);
            if fds[0].any() != Some(true) {
                expiries += u32::from(read(&timer, &mut [0; 8]).is_ok());
                continue;
            }
            match read(&link, &mut [0; 64]) {
                Ok(1..) | Err(Errno::EINTR) => expiries = 0,
                Ok(0) | Err(_) => return ExitReason::Ended(self.pid),
            }
            self.lock.follow_file();
            // The daemon reads the replies before each ping, so the socket has room.
            let _ = write(&link, &[0]);
        }
        ExitReason::Frozen(self.pid)
    }
}
