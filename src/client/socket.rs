//! The [`Service`] at the far end of a Unix socket.

use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{MsgFlags, send};
use nix::unistd::Group;
use serde::Serialize;

use crate::error::{Error, Result, bail, error};
use crate::protocol::{Incoming, MAX_LINE, Request, Service, wire};

/// A connection to the daemon.
#[derive(Debug)]
pub(crate) struct Socket {
    stream: UnixStream,
    input: Vec<u8>,
    /// How much of `input` has been decoded.
    taken: usize,
}

impl Socket {
    /// Connects, or fails with [`ErrorKind::DaemonLost`] if no daemon is there.
    pub(crate) fn connect(path: &Path) -> Result<Self> {
        Self::try_connect(path)?.ok_or_else(|| {
            error!(
                DaemonLost,
                "no daemon answers at {}", path.display();
                "start one with `dio8255 serve`"
            )
        })
    }

    /// Connects, or returns `None` if no daemon is there.
    pub(crate) fn try_connect(path: &Path) -> Result<Option<Self>> {
        use io::ErrorKind::{ConnectionRefused, InvalidInput, NotFound, PermissionDenied};
        match UnixStream::connect(path) {
            Ok(stream) => Ok(Some(Self {
                stream,
                input: Vec::new(),
                taken: 0,
            })),
            // No daemon can serve a path that is too long for a socket address.
            Err(cause) if matches!(cause.kind(), NotFound | ConnectionRefused | InvalidInput) => {
                Ok(None)
            }
            Err(cause) if cause.kind() == PermissionDenied => Err(denied(path)),
            Err(cause) => Err(Error::io(
                format_args!("connect to {}", path.display()),
                cause,
            )),
        }
    }

    pub(super) fn send_raw(
        &mut self,
        id: u64,
        method: &str,
        params: &impl Serialize,
    ) -> Result<()> {
        let mut line = Vec::with_capacity(128);
        wire::put_request(&mut line, id, method, params);
        if line.len() > MAX_LINE {
            bail!(Usage, "the request is longer than 64 KiB"; "split it");
        }
        let mut rest = line.as_slice();
        while !rest.is_empty() {
            match send(self.stream.as_raw_fd(), rest, MsgFlags::MSG_NOSIGNAL) {
                Ok(count) => rest = &rest[count..],
                Err(Errno::EINTR) => {}
                // The daemon may have said why before it closed. `receive` reports that.
                Err(Errno::EPIPE | Errno::ECONNRESET) => break,
                Err(cause) => return Err(lost(cause)),
            }
        }
        Ok(())
    }

    fn buffered(&mut self) -> Result<Option<Incoming>> {
        while let Some(length) = self.input[self.taken..].iter().position(|&b| b == b'\n') {
            let line = &self.input[self.taken..self.taken + length];
            self.taken += length + 1;
            if let Some(message) = wire::decode_incoming(line)? {
                return Ok(Some(message));
            }
        }
        self.input.drain(..self.taken);
        self.taken = 0;
        Ok(None)
    }

    /// Whether the socket became readable before the timeout, and before `wake` did.
    fn readable(&self, timeout: Option<Duration>, wake: Option<BorrowedFd<'_>>) -> Result<bool> {
        let fds = [Some(self.as_fd()), wake].into_iter().flatten();
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match ppoll(&mut fds, timeout.map(Into::into), None) {
            Ok(_) => {
                Ok(fds[0].any() == Some(true) && fds.get(1).and_then(PollFd::any) != Some(true))
            }
            Err(Errno::EINTR) => Ok(false),
            Err(cause) => Err(lost(cause)),
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

impl Service for Socket {
    fn send(&mut self, id: u64, request: &Request) -> Result<()> {
        self.send_raw(id, request.method(), request)
    }

    fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>> {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        loop {
            if let Some(message) = self.buffered()? {
                return Ok(Some(message));
            }
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            if (left.is_some() || wake.is_some()) && !self.readable(left, wake)? {
                return Ok(None);
            }
            let mut chunk = [0; 8192];
            match self.stream.read(&mut chunk) {
                Ok(0) => return Err(lost("it closed the connection")),
                Ok(count) => self.input.extend_from_slice(&chunk[..count]),
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(lost(cause)),
            }
        }
    }
}

fn lost(cause: impl std::fmt::Display) -> Error {
    error!(
        DaemonLost,
        "lost the daemon ({cause})";
        "see its log, and `dio8255 status` for what is on"
    )
}

/// Names the group of the socket, or of the directory that hides it.
fn denied(path: &Path) -> Error {
    let gid = path.ancestors().find_map(|path| path.metadata().ok());
    let gid = gid.map_or(0, |metadata| metadata.gid());
    let cure = match Group::from_gid(gid.into()) {
        _ if gid == 0 => "run as root, or use the service and join its group dio8255".to_owned(),
        Ok(Some(Group { name, .. })) => {
            format!("join the group {name} with `sudo usermod -aG {name} $USER`, then log in again")
        }
        _ => format!("join the group with id {gid}, then log in again"),
    };
    error!(Permission, "no permission to use {}", path.display(); "{cure}")
}
