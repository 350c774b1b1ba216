//! The listening socket.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use nix::sys::stat::{Mode, umask};

use crate::error::{Error, Result, bail};
use crate::store::RunDir;

pub(super) struct Listener {
    socket: UnixListener,
    path: PathBuf,
    /// A descriptor to give up when there are no others, so that a client can still be answered.
    spare: Option<File>,
}

pub(super) enum Accepted {
    Client(UnixStream),
    /// It has the spare descriptor, so it cannot stay.
    Guest(UnixStream),
    Nobody,
    /// Not even the spare descriptor is free.
    Exhausted,
}

impl Listener {
    /// The caller holds the daemon's lock, so a socket that is there already is stale.
    pub(super) fn bind(dir: &RunDir) -> Result<Self> {
        let path = dir.socket();
        let failed = |cause| Error::io(format_args!("listen on {}", path.display()), cause);
        match path.symlink_metadata() {
            Ok(found) if found.file_type().is_socket() => fs::remove_file(&path).map_err(failed)?,
            Ok(_) => bail!(Io, "{} is not a socket", path.display(); "move it away"),
            Err(_) => {}
        }
        let before = umask(Mode::from_bits_truncate(0o117));
        let bound = UnixListener::bind(&path);
        umask(before);
        let socket = match bound {
            Err(cause) if cause.kind() == io::ErrorKind::InvalidInput => bail!(
                Usage,
                "the socket's path {} is longer than 107 bytes", path.display();
                "name a shorter --run-dir"
            ),
            bound => bound.map_err(failed)?,
        };
        socket.set_nonblocking(true).map_err(failed)?;
        dir.hand_over(&path).map_err(failed)?;
        let spare = File::open("/dev/null").ok();
        Ok(Self {
            socket,
            path,
            spare,
        })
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
                    Ok((stream, _)) => Accepted::Guest(stream),
                    Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Accepted::Nobody,
                    Err(_) => Accepted::Exhausted,
                }
            }
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // One that stays is only stale, which clients and the next daemon both handle.
        let _ = fs::remove_file(&self.path);
    }
}
