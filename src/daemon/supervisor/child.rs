//! One supervisor process, as its daemon sees it.

use std::io::{self, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process;
use std::time::Duration;

use nix::sys::socket::{MsgFlags, recv, send};
use nix::unistd::Pid;

use crate::daemon::helper::Helper;

/// How long a new supervisor may take to say that it is in place.
const START_TIME: Duration = Duration::from_secs(3);
/// A supervisor that has answered none of this many pings is frozen.
const MAX_UNANSWERED: u32 = 6;

/// Dropping this leaves the process alive, and makes it act.
pub(super) struct Child {
    /// Its pid cannot go to another process until it is reaped, which only [`Self::remove`] does.
    process: process::Child,
    link: UnixStream,
    unanswered: u32,
}

impl Child {
    /// Starts a supervisor, and waits until it is in place.
    pub(super) fn start(helper: &Helper, timer: &OwnedFd) -> io::Result<Self> {
        let (link, far_end) = UnixStream::pair()?;
        link.set_read_timeout(Some(START_TIME))?;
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
        // It sends a zero, or else says why it cannot serve, and ends.
        let mut said = vec![0];
        let answer = child.link.read_exact(&mut said);
        if answer.is_ok() && said == [0] {
            return Ok(child);
        }
        let why = match answer.and_then(|()| child.link.read_to_end(&mut said)) {
            Ok(_) => String::from_utf8_lossy(&said).into_owned(),
            Err(_) => "it ended or froze as it started".to_owned(),
        };
        child.remove();
        Err(io::Error::other(why))
    }

    pub(super) fn pid(&self) -> Pid {
        Pid::from_raw(self.process.id().cast_signed())
    }

    /// Asks for a sign of life, and kills a supervisor that has long given none. It never waits.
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

    /// Kills it and reaps it, before the link closes.
    pub(super) fn remove(mut self) {
        self.kill();
        let _ = self.process.wait();
    }
}
