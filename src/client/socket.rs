//! The [`Service`] at the far end of a Unix socket.

use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr, connect, send, socket,
};
use nix::unistd::Group;
use serde::Serialize;

use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::protocol::{Access, Incoming, MAX_LINE, READ_SOCKET, Request, Service, wire};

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
    pub(crate) fn connect(path: &Path, access: Access) -> Result<Self> {
        Self::try_connect(path, access)?.ok_or_else(|| absent(path))
    }

    /// Like [`Self::connect`], but returns `None` if the daemon's queue of new connections stays
    /// full for `limit`, as that of a frozen daemon can.
    #[cfg(any(feature = "modbus", feature = "mqtt"))]
    pub(crate) fn connect_within(
        path: &Path,
        access: Access,
        limit: Duration,
    ) -> Result<Option<Self>> {
        match Self::open_for(path, access, Some(limit)) {
            Err(full) if full.kind() == ErrorKind::Timeout => Ok(None),
            opened => opened?.ok_or_else(|| absent(path)).map(Some),
        }
    }

    /// Connects, or returns `None` if no daemon is there. A client that only reads goes to the
    /// read-only socket if it is denied the one at `path`.
    pub(crate) fn try_connect(path: &Path, access: Access) -> Result<Option<Self>> {
        Self::open_for(path, access, None)
    }

    fn open_for(path: &Path, access: Access, limit: Option<Duration>) -> Result<Option<Self>> {
        match Self::open(path, limit) {
            Err(denied) if access == Access::Read && denied.kind() == ErrorKind::Permission => {
                let beside = path.with_file_name(READ_SOCKET);
                // A daemon of release 0.1.0 has no such socket.
                match beside.exists() {
                    true => Self::open(&beside, limit),
                    false => Err(denied),
                }
            }
            opened => opened,
        }
    }

    fn open(path: &Path, limit: Option<Duration>) -> Result<Option<Self>> {
        use io::ErrorKind::{ConnectionRefused, InvalidInput, NotFound, PermissionDenied};
        let connected = match limit {
            Some(limit) => connect_stream(path, limit),
            None => UnixStream::connect(path),
        };
        match connected {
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
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                bail!(
                    Timeout,
                    "the daemon takes no connection at {}",
                    path.display()
                )
            }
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

/// Fails with `WouldBlock` after `limit`. Linux times a `connect` by the socket's write timeout.
fn connect_stream(path: &Path, limit: Duration) -> io::Result<UnixStream> {
    let address = UnixAddr::new(path).map_err(|_| io::ErrorKind::InvalidInput)?;
    let flags = SockFlag::SOCK_CLOEXEC;
    let stream = UnixStream::from(socket(AddressFamily::Unix, SockType::Stream, flags, None)?);
    stream.set_write_timeout(Some(limit))?;
    loop {
        match connect(stream.as_raw_fd(), &address) {
            Ok(()) => break,
            Err(Errno::EINTR) => {}
            Err(cause) => return Err(cause.into()),
        }
    }
    stream.set_write_timeout(None)?;
    Ok(stream)
}

fn absent(path: &Path) -> Error {
    error!(
        DaemonLost,
        "no daemon answers at {}", path.display();
        "start one with `dio8255 serve`"
    )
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
        _ if gid == 0 && path.ends_with(READ_SOCKET) => {
            "run as root, or use the service and join its group dio8255-read".to_owned()
        }
        _ if gid == 0 => "run as root, or use the service and join its group dio8255".to_owned(),
        Ok(Some(Group { name, .. })) => {
            format!("join the group {name} with `sudo usermod -aG {name} $USER`, then log in again")
        }
        _ => format!("join the group with id {gid}, then log in again"),
    };
    error!(Permission, "no permission to use {}", path.display(); "{cure}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_that_only_reads_is_not_sent_to_the_group_that_switches() {
        let cure = |name| denied(&Path::new("/nowhere").join(name)).to_string();
        assert!(cure(READ_SOCKET).ends_with("group dio8255-read"));
        assert!(cure("dio8255.sock").ends_with("group dio8255"));
    }
}
