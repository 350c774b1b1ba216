//! What the listener and the masters' threads share.

use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

/// How often an idle thread notes that nothing waits for it. That bounds a request's age.
pub(super) const TICK: Duration = Duration::from_millis(500);

/// What the server does.
pub(crate) struct Settings {
    pub socket: PathBuf,
    pub listen: SocketAddr,
    pub write: bool,
    /// Fed by each accepted write.
    pub watchdog: Option<String>,
}

/// An open connection, shared by its thread and the listener.
pub(super) struct Peer {
    pub stream: TcpStream,
    pub address: SocketAddr,
    /// Whether it has sent a request, and when it last did or else connected.
    pub used: Mutex<(bool, Instant)>,
}

impl Peer {
    pub(super) fn used(&self) -> MutexGuard<'_, (bool, Instant)> {
        self.used.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Returns when `source` is readable, or after a tick.
pub(super) fn await_input(source: &impl AsFd) {
    let mut fds = [PollFd::new(source.as_fd(), PollFlags::POLLIN)];
    // The caller tries to read either way.
    let _ = ppoll(&mut fds, Some(TICK.into()), None);
}
