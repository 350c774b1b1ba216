//! A listening socket.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, lchown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Group;

use crate::control::store::{DaemonKind, FileId, RunDir};
use crate::error::{Error, Result, bail};
use crate::rpc::protocol::{Access, READ_SOCKET, SOCKET};
use crate::time::Timestamp;

const READ_GROUP: &str = "dio8255-read";

/// How long to stop accepting when the process has no descriptor left at all.
const PAUSE: Duration = Duration::from_millis(100);

/// A socket's path, and who may use it.
#[derive(Clone)]
pub(super) struct Endpoint {
    dir: RunDir,
    path: PathBuf,
    pub access: Access,
    /// The group that may use it, if not the daemon's own.
    group: Option<u32>,
    kind: DaemonKind,
}

impl Endpoint {
    /// Lists the sockets of a daemon. A service has the main socket and the read-only one. This
    /// looks up a group, which can block for arbitrarily long.
    ///
    /// A temporary daemon has one socket with a different name, so that programs which need the
    /// service do not find it. As with the lock file, only its owner can open it.
    pub(super) fn all(dir: &RunDir, kind: DaemonKind) -> Vec<Self> {
        let endpoint = |name: &str, access, group| Self {
            dir: dir.clone(),
            path: dir.path().join(name),
            access,
            group,
            kind,
        };
        if kind == DaemonKind::Temporary {
            return vec![endpoint(RunDir::TEMPORARY_SOCKET, Access::Write, None)];
        }
        let readers = dir.is_default().then(|| Group::from_name(READ_GROUP).ok()?);
        let readers = readers.flatten().map(|group| group.gid.as_raw());
        vec![
            endpoint(SOCKET, Access::Write, None),
            endpoint(READ_SOCKET, Access::Read, readers),
        ]
    }
}

pub(super) struct Listener {
    pub endpoint: Endpoint,
    socket: UnixListener,
    id: FileId,
    epoll: Rc<Epoll>,
    pub label: u64,
    /// A reserved descriptor. It is closed when no others are free, so that a client can still be
    /// accepted and answered.
    spare: Option<File>,
    paused_until: Option<Timestamp>,
}

pub(super) enum Accepted {
    Client(UnixStream),
    /// The client uses the spare descriptor, so it cannot stay connected.
    OnSpare(UnixStream),
    Nobody,
    /// Not even the spare descriptor is free.
    Exhausted,
}

impl Listener {
    /// Starts listening. `epoll` reports `label` while a client is waiting to be accepted.
    pub(super) fn new(endpoint: Endpoint, epoll: Rc<Epoll>, label: u64) -> Result<Self> {
        let (socket, id) = bind(&endpoint, &epoll, label)?;
        Ok(Self {
            endpoint,
            socket,
            id,
            epoll,
            label,
            spare: File::open("/dev/null").ok(),
            paused_until: None,
        })
    }

    /// Recreates the socket if its file has been removed or replaced. Returns whether it did.
    pub(super) fn restore(&mut self) -> Result<bool> {
        let lost = !self.id.is_at(&self.endpoint.path);
        if lost {
            (self.socket, self.id) = bind(&self.endpoint, &self.epoll, self.label)?;
        }
        Ok(lost)
    }

    pub(super) fn accept(&mut self) -> Accepted {
        if self.spare.is_none() {
            self.spare = File::open("/dev/null").ok();
        }
        match self.socket.accept() {
            Ok((stream, _)) => Accepted::Client(stream),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Accepted::Nobody,
            Err(_) => {
                self.spare = None;
                match self.socket.accept() {
                    Ok((stream, _)) => Accepted::OnSpare(stream),
                    Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Accepted::Nobody,
                    Err(_) => Accepted::Exhausted,
                }
            }
        }
    }

    pub(super) fn pause(&mut self, now: Timestamp) {
        self.paused_until = Some(now + PAUSE);
        self.set_interest(EpollFlags::empty());
    }

    pub(super) fn paused_until(&self) -> Option<Timestamp> {
        self.paused_until
    }

    pub(super) fn resume_if_due(&mut self, now: Timestamp) {
        if self.paused_until.take_if(|until| *until <= now).is_some() {
            self.set_interest(EpollFlags::EPOLLIN);
        }
    }

    fn set_interest(&self, interest: EpollFlags) {
        let mut event = EpollEvent::new(interest, self.label);
        if let Err(cause) = self.epoll.modify(&self.socket, &mut event) {
            log::error!("{}", Error::io("listen", cause));
        }
    }
}

/// The caller holds the daemon's lock, so a socket that is there already is stale.
fn bind(endpoint: &Endpoint, epoll: &Epoll, label: u64) -> Result<(UnixListener, FileId)> {
    let path = &endpoint.path;
    let failed = |cause| Error::io(format_args!("listen on {}", path.display()), cause);
    match path.symlink_metadata() {
        Ok(found) if found.file_type().is_socket() => fs::remove_file(path).map_err(failed)?,
        Ok(_) => bail!(Io, "{} is not a socket", path.display(); "move it away"),
        Err(_) => {}
    }
    let bind_with_mode = |path: &Path, mode| {
        let before = umask(!Mode::from_bits_truncate(mode));
        let bound = UnixListener::bind(path);
        umask(before);
        bound
    };
    let bound = match endpoint.kind {
        DaemonKind::Service => bind_with_mode(path, 0o660),
        DaemonKind::Temporary => {
            (endpoint.dir).with_temporary_socket(|path| Ok(bind_with_mode(path, 0o600)))?
        }
    };
    if bound
        .as_ref()
        .is_err_and(|cause| cause.kind() == io::ErrorKind::InvalidInput)
    {
        bail!(
            Usage,
            "the socket's path {} is longer than 107 bytes", path.display();
            "name a shorter --run-dir"
        );
    }
    let finish = |socket: UnixListener| {
        socket.set_nonblocking(true)?;
        endpoint.dir.hand_over(path)?;
        if endpoint.group.is_some()
            && let Err(cause) = lchown(path, None, endpoint.group)
        {
            log::warn!(
                "the group {READ_GROUP} cannot use {}: {cause}; make the daemon's user a member",
                path.display()
            );
        }
        epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, label))?;
        Ok((socket, FileId::of(&path.symlink_metadata()?)))
    };
    bound.and_then(finish).map_err(failed)
}

impl Drop for Listener {
    fn drop(&mut self) {
        let path = &self.endpoint.path;
        if self.id.is_at(path) {
            // A socket file that is left behind is only stale, which clients and the next daemon
            // both handle.
            let _ = fs::remove_file(path);
        }
    }
}
