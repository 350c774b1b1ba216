//! One supervisor process, as its daemon sees it.

use std::io::{self, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process;
use std::time::Duration;

use nix::sys::socket::{MsgFlags, recv, send};
use nix::unistd::Pid;

use crate::daemon::helper::Helper;

/// How long a new supervisor may take to report that it is ready.
const START_TIMEOUT: Duration = Duration::from_secs(3);
/// A supervisor that misses this many pings in a row counts as not responding.
const MAX_UNANSWERED: u32 = 6;

/// Dropping this leaves the supervisor running, and makes it act as if the daemon had died.
pub(super) struct Child {
    /// The pid cannot be reused until the process is reaped, which only [`Self::remove`] does.
    process: process::Child,
    link: UnixStream,
    unanswered: u32,
}

impl Child {
    /// Starts a supervisor, and waits until it is ready.
    pub(super) fn start(helper: &Helper, timer: &OwnedFd) -> io::Result<Self> {
        let (link, far_end) = UnixStream::pair()?;
        link.set_read_timeout(Some(START_TIMEOUT))?;
        let process = helper
            .command()
            .stdin(OwnedFd::from(far_end))
            .stdout(timer.try_clone()?)
            .spawn()?;
        let mut child = Self {
            process,
            link,
            unanswered: 0,
        };
        // The supervisor sends a zero byte when it is ready. Otherwise it sends an error message
        // and exits.
        let mut said = vec![0];
        let answer = child.link.read_exact(&mut said);
        if answer.is_ok() && said == [0] {
            return Ok(child);
        }
        let why = match answer.and_then(|()| child.link.read_to_end(&mut said)) {
            Ok(_) => String::from_utf8_lossy(&said).into_owned(),
            Err(_) => "it exited or stopped responding during startup".to_owned(),
        };
        child.remove();
        Err(io::Error::other(why))
    }

    pub(super) fn pid(&self) -> Pid {
        Pid::from_raw(self.process.id().cast_signed())
    }

    /// Pings the supervisor, or kills it if it has missed too many pings. This never blocks.
    pub(super) fn ping(&mut self) {
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        if let Ok(1..) = recv(self.link.as_raw_fd(), &mut [0; 64], flags) {
            self.unanswered = 0;
        } else if self.unanswered >= MAX_UNANSWERED {
            return self.kill();
        }
        self.unanswered += 1;
        // A supervisor that has died is being replaced already.
        let _ = send(self.link.as_raw_fd(), &[0], flags);
    }

    pub(super) fn kill(&mut self) {
        // A child that is not reaped can always be signalled.
        let _ = self.process.kill();
    }

    /// Kills and reaps the supervisor before the socket closes, so that it cannot act.
    pub(super) fn remove(mut self) {
        self.kill();
        let _ = self.process.wait();
    }
}
