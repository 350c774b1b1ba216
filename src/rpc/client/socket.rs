//! The [`Transport`] at the far end of a Unix socket.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr, connect, send, socket,
};
use nix::unistd::Group;
use rustix::buffer::spare_capacity;
use rustix::net::{RecvFlags, recv};
use serde::Serialize;

use super::identity;
use super::renewer::{self, Renewer};
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::rpc::protocol::caller::WithReason;
use crate::rpc::protocol::{
    Access, Incoming, MAX_LINE, READ_SOCKET, Reason, Request, Transport, wire,
};

/// How long to wait while the daemon's listen queue is full, as it can be when the daemon is not
/// responding.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection to the daemon.
#[derive(Debug)]
pub(crate) struct Socket {
    shared: Arc<SharedStream>,
    input: Vec<u8>,
    /// How much of `input` has been returned.
    taken: usize,
    /// When [`Self::receive_line`] next renews the leases. It is set from the first hold with a
    /// lease until all holds are released.
    next_renewal: Option<Instant>,
    /// Renews them instead, for a program that does not wait on its connection.
    renewer: Option<Renewer>,
    /// Whether the daemon has been told which program this is.
    is_identified: bool,
    reason: Option<Reason>,
}

/// The stream, which the thread that renews leases also writes to.
#[derive(Debug)]
pub(super) struct SharedStream {
    stream: UnixStream,
    /// Keeps two threads' lines from mixing.
    sending: Mutex<()>,
}

impl SharedStream {
    pub(super) fn send(&self, mut line: &[u8]) -> Result<()> {
        let _sending = self.sending.lock();
        while !line.is_empty() {
            match send(self.stream.as_raw_fd(), line, MsgFlags::MSG_NOSIGNAL) {
                Ok(count) => line = &line[count..],
                Err(Errno::EINTR) => {}
                // The daemon may have said why before it closed. `receive` reports that.
                Err(Errno::EPIPE | Errno::ECONNRESET) => break,
                Err(cause) => return Err(lost(cause)),
            }
        }
        Ok(())
    }
}

impl From<UnixStream> for Socket {
    fn from(stream: UnixStream) -> Self {
        let sending = Mutex::default();
        Self {
            shared: Arc::new(SharedStream { stream, sending }),
            input: Vec::new(),
            taken: 0,
            next_renewal: None,
            renewer: None,
            is_identified: false,
            reason: None,
        }
    }
}

impl Socket {
    /// Connects, or fails with [`ErrorKind::DaemonLost`] if no daemon is there.
    pub(crate) fn connect(path: &Path, access: Access) -> Result<Self> {
        Self::try_connect(path, access)?.ok_or_else(|| absent(path))
    }

    /// Like [`Self::connect`], but returns `None` if the daemon's queue of new connections stays
    /// full for `limit`.
    #[cfg(any(feature = "modbus", feature = "mqtt"))]
    pub(crate) fn connect_within(
        path: &Path,
        access: Access,
        limit: Duration,
    ) -> Result<Option<Self>> {
        match Self::try_connect_within(path, access, limit) {
            Err(full) if full.kind() == ErrorKind::DaemonLost => Ok(None),
            opened => opened?.ok_or_else(|| absent(path)).map(Some),
        }
    }

    /// Connects, or returns `None` if no daemon is there. A client that only reads goes to the
    /// read-only socket if it is denied the one at `path`.
    pub(crate) fn try_connect(path: &Path, access: Access) -> Result<Option<Self>> {
        Self::try_connect_within(path, access, CONNECT_TIMEOUT)
    }

    /// Like [`Self::try_connect`], but fails if the daemon's listen queue stays full for `limit`.
    pub(crate) fn try_connect_within(
        path: &Path,
        access: Access,
        limit: Duration,
    ) -> Result<Option<Self>> {
        match Self::open(path, limit) {
            Err(denied) if access == Access::Read && denied.kind() == ErrorKind::Permission => {
                let beside = path.with_file_name(READ_SOCKET);
                match beside.exists() {
                    true => Self::open(&beside, limit),
                    false => Err(denied),
                }
            }
            opened => opened,
        }
    }

    fn open(path: &Path, limit: Duration) -> Result<Option<Self>> {
        use io::ErrorKind::{ConnectionRefused, InvalidInput, NotFound, PermissionDenied};
        match connect_stream(path, limit) {
            Ok(stream) => Ok(Some(stream.into())),
            // No daemon can serve a path that is too long for a socket address.
            Err(cause) if matches!(cause.kind(), NotFound | ConnectionRefused | InvalidInput) => {
                Ok(None)
            }
            Err(cause) if cause.kind() == PermissionDenied => Err(denied(path)),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => bail!(
                DaemonLost,
                "the daemon is not responding: it takes no connection at {}", path.display();
                "run `dio8255 safe`, which kills it and turns the outputs off"
            ),
            Err(cause) => Err(Error::io(
                format_args!("connect to {}", path.display()),
                cause,
            )),
        }
    }

    /// Attaches this reason to every later change, and returns the previous reason.
    pub(crate) fn set_reason(&mut self, reason: Option<Reason>) -> Option<Reason> {
        std::mem::replace(&mut self.reason, reason)
    }

    /// Sends a request by its method's name, which this release need not know.
    pub(super) fn send_by_name(
        &mut self,
        id: u64,
        method: &str,
        params: &serde_json::Value,
    ) -> Result<()> {
        let request = Request::parse(method, &params.to_string()).and_then(Result::ok);
        let mut params = params.clone();
        if let (Some(reason), Some(fields)) = (&self.reason, params.as_object_mut())
            && request.as_ref().is_some_and(Request::is_users_change)
        {
            fields.insert("reason".to_owned(), reason.as_str().into());
        }
        // If the caller sends `identify` itself, do not overwrite that with the automatic identity.
        self.is_identified |= matches!(request, Some(Request::Identify(_)));
        let may_change = request.is_none_or(|request| request.is_users_change());
        self.send_line(id, method, &params, may_change)
    }

    /// Sends one request. The first request that changes something is preceded by this program's
    /// identity, in the same write.
    fn send_line(
        &mut self,
        id: u64,
        method: &str,
        params: &impl Serialize,
        is_change: bool,
    ) -> Result<()> {
        let mut line = Vec::with_capacity(256);
        wire::put_request(&mut line, id, method, params);
        if line.len() > MAX_LINE {
            bail!(Usage, "the request is longer than 64 KiB"; "split it");
        }
        if is_change && !std::mem::replace(&mut self.is_identified, true) {
            let mut first = Vec::new();
            wire::put_notification(&mut first, &Request::Identify(identity::of_this_process()));
            line.splice(..0, first);
        }
        self.shared.send(&line)
    }

    /// Tells the daemon that no more requests will come.
    pub(crate) fn finish_sending(&mut self) {
        // It fails only if the daemon has gone already.
        let _ = self.shared.stream.shutdown(Shutdown::Write);
    }

    /// The next line, or `None` once `timeout` has passed or `wake` is readable.
    pub(crate) fn receive_line(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<&[u8]>> {
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        loop {
            if let Some(length) = memchr::memchr(b'\n', &self.input[self.taken..]) {
                let start = self.taken;
                self.taken += length + 1;
                return Ok(Some(&self.input[start..start + length]));
            }
            self.input.drain(..std::mem::take(&mut self.taken));
            self.renew_if_due()?;
            let until = deadline.into_iter().chain(self.next_renewal).min();
            let left = until.map(|until| until.saturating_duration_since(Instant::now()));
            let may_block = left.is_none() && wake.is_none();
            if !may_block && !wait_for_input(Some(self.as_fd()), left, wake)? {
                if self.is_renewal_due() {
                    continue;
                }
                return Ok(None);
            }
            self.input.reserve(8192);
            match recv(
                &self.shared.stream,
                spare_capacity(&mut self.input),
                RecvFlags::empty(),
            ) {
                Ok((0, _)) => return Err(lost("it closed the connection")),
                Ok(_) | Err(rustix::io::Errno::INTR) => {}
                Err(cause) => return Err(lost(cause)),
            }
        }
    }

    fn is_renewal_due(&self) -> bool {
        self.next_renewal.is_some_and(|due| due <= Instant::now())
    }

    /// A command renews from the loop that would also end its hold, so that the lease runs out if
    /// that loop is stuck.
    fn renew_if_due(&mut self) -> Result<()> {
        if self.is_renewal_due() {
            self.next_renewal = Some(Instant::now() + renewer::PERIOD);
            self.shared.send(renewer::RENEW)?;
        }
        Ok(())
    }

    /// Leaves the renewal of leases to a thread, until all holds are released.
    pub(super) fn renew_in_background(&mut self) -> Result<()> {
        if self.renewer.is_none() {
            self.renewer = Some(Renewer::start(Arc::downgrade(&self.shared))?);
        }
        Ok(())
    }
}

/// Says whether `input` became readable before the timeout, and before `wake` did.
pub(crate) fn wait_for_input(
    input: Option<BorrowedFd<'_>>,
    timeout: Option<Duration>,
    wake: Option<BorrowedFd<'_>>,
) -> Result<bool> {
    let fds = [wake, input].into_iter().flatten();
    let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    match ppoll(&mut fds, timeout.map(Into::into), None) {
        Ok(ready) => Ok(ready == 1 && (wake.is_none() || fds[0].any() != Some(true))),
        Err(Errno::EINTR) => Ok(false),
        Err(cause) => Err(lost(cause)),
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.shared.stream.as_fd()
    }
}

impl Transport for Socket {
    fn send(&mut self, id: u64, request: &Request) -> Result<()> {
        if request.has_lease() && self.renewer.is_none() {
            self.next_renewal
                .get_or_insert(Instant::now() + renewer::PERIOD);
        } else if matches!(request, Request::Release(release) if release.names.is_none()) {
            (self.next_renewal, self.renewer) = (None, None);
        }
        let (method, is_change) = (request.method(), request.is_users_change());
        match &self.reason.clone().filter(|_| is_change) {
            Some(reason) => self.send_line(id, method, &WithReason { request, reason }, is_change),
            None => self.send_line(id, method, request, is_change),
        }
    }

    fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>> {
        while let Some(line) = self.receive_line(timeout, wake)? {
            if let Some(message) = wire::decode_incoming(line)? {
                return Ok(Some(message));
            }
        }
        Ok(None)
    }
}

/// Connects, or fails with `WouldBlock` after `limit`. Linux applies the socket's write timeout to
/// `connect`.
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

/// The error for a socket that the user may not open. Its fix names the group of the socket, or of
/// the directory that hides the socket.
fn denied(path: &Path) -> Error {
    let gid = path.ancestors().find_map(|path| path.metadata().ok());
    let gid = gid.map_or(0, |metadata| metadata.gid());
    let fix = match Group::from_gid(gid.into()) {
        _ if gid == 0 && path.ends_with(READ_SOCKET) => {
            "run as root, or use the service and join its group dio8255-read".to_owned()
        }
        _ if gid == 0 => "run as root, or use the service and join its group dio8255".to_owned(),
        Ok(Some(Group { name, .. })) => {
            format!("join the group {name} with `sudo usermod -aG {name} $USER`, then log in again")
        }
        _ => format!("join the group with id {gid}, then log in again"),
    };
    error!(Permission, "no permission to use {}", path.display(); "{fix}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fix_for_the_read_only_socket_names_the_read_only_group() {
        let fix = |name| denied(&Path::new("/nowhere").join(name)).to_string();
        assert!(fix(READ_SOCKET).ends_with("group dio8255-read"));
        assert!(fix("dio8255.sock").ends_with("group dio8255"));
    }
}
