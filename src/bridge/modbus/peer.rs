//! Tracks the open connections, and chooses which to close when there are too many.

use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};

use crate::bridge::refusals::RefusalLog;
use crate::time::monotonic;

/// How often an idle thread records that its socket is empty. That time bounds the age of the next
/// request.
pub(super) const TICK: Duration = Duration::from_millis(500);

/// The limit on connections that have sent a request. Each uses one of the daemon's 256
/// connections.
const MAX_MASTERS: usize = 64;
/// The limit on newcomers, which are connections that have not sent a request yet. It is separate
/// so that a full bridge still receives a new master's turn-off.
const MAX_NEWCOMERS: usize = 64;
/// Threads for masters and newcomers, plus a few for closed connections that are still finishing.
const MAX_THREADS: usize = MAX_MASTERS + MAX_NEWCOMERS + 4;

/// An open connection.
pub(super) struct Peer {
    pub stream: TcpStream,
    pub address: SocketAddr,
    /// Whether `--allow` permits its address.
    pub allowed: bool,
    /// The time of its last request, in nanoseconds; 0 before the first.
    last_request: AtomicU64,
}

impl Peer {
    /// Closes the connection. Its thread can still read what has already arrived.
    pub(super) fn close(&self) {
        // It fails only if the connection has ended by itself.
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    /// Closes the connection to make room, and logs why it was chosen.
    fn evict(&self, what: &str, log: &RefusalLog) {
        self.close();
        log.report(&format!("{}: closed as {what}", self.address));
    }
}

#[derive(Default)]
struct Lists {
    masters: Vec<Arc<Peer>>,
    /// Oldest first.
    newcomers: Vec<Arc<Peer>>,
    threads: usize,
}

/// All open connections, and the count of their threads.
#[derive(Default)]
pub(super) struct Peers {
    lists: Mutex<Lists>,
    thread_ended: Condvar,
}

impl Peers {
    fn lists(&self) -> MutexGuard<'_, Lists> {
        self.lists.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Registers a new connection, and blocks until a thread may be started for it. The caller must
    /// call [`Self::remove`] later.
    pub(super) fn add(
        &self,
        stream: TcpStream,
        address: SocketAddr,
        allowed: bool,
        log: &RefusalLog,
    ) -> Arc<Peer> {
        let peer = Arc::new(Peer {
            stream,
            address,
            allowed,
            last_request: AtomicU64::new(0),
        });
        let is_full = |lists: &mut Lists| lists.threads >= MAX_THREADS;
        let lists = self.thread_ended.wait_while(self.lists(), is_full);
        let mut lists = lists.unwrap_or_else(PoisonError::into_inner);
        lists.threads += 1;
        lists.newcomers.push(Arc::clone(&peer));
        let surplus = surplus_newcomer(&lists.newcomers).map(|at| lists.newcomers.remove(at));
        drop(lists);
        if let Some(surplus) = surplus {
            surplus.evict(&format!("one of {MAX_NEWCOMERS} silent connections"), log);
        }
        peer
    }

    /// Records a request. The first request turns a newcomer into a master. If that makes too many,
    /// the master that has been idle longest is closed, because a master that lost power never
    /// closes its connection.
    pub(super) fn note_request(&self, peer: &Peer, log: &RefusalLog) {
        if peer.last_request.swap(monotonic().nanos(), Relaxed) != 0 {
            return;
        }
        let mut lists = self.lists();
        let is_match = |other: &Arc<Peer>| std::ptr::eq(&**other, peer);
        if let Some(at) = lists.newcomers.iter().position(is_match) {
            let peer = lists.newcomers.remove(at);
            lists.masters.push(peer);
        }
        let surplus = surplus_master(&lists.masters).map(|at| lists.masters.remove(at));
        drop(lists);
        if let Some(surplus) = surplus {
            surplus.evict(&format!("the idlest of {MAX_MASTERS} masters"), log);
        }
    }

    pub(super) fn remove(&self, peer: &Arc<Peer>) {
        let mut lists = self.lists();
        lists.masters.retain(|other| !Arc::ptr_eq(other, peer));
        lists.newcomers.retain(|other| !Arc::ptr_eq(other, peer));
        lists.threads -= 1;
        self.thread_ended.notify_one();
    }
}

/// The master to close if there are too many: the one that has been idle longest. Read-only masters
/// are closed before any that may write.
fn surplus_master(masters: &[Arc<Peer>]) -> Option<usize> {
    let priority = |&at: &usize| (masters[at].allowed, masters[at].last_request.load(Relaxed));
    let idlest = (0..masters.len()).min_by_key(priority);
    idlest.filter(|_| masters.len() > MAX_MASTERS)
}

/// The newcomer to close if there are too many: the oldest one from the host that has the most, so
/// that a host that floods the bridge displaces only its own connections.
fn surplus_newcomer(newcomers: &[Arc<Peer>]) -> Option<usize> {
    if newcomers.len() <= MAX_NEWCOMERS {
        return None;
    }
    (0..newcomers.len()).min_by_key(|&at| {
        let host = newcomers[at].address.ip();
        let others = newcomers.iter().filter(|other| other.address.ip() != host);
        (newcomers[at].allowed, others.count())
    })
}

/// Returns when `source` is readable, or after a tick.
pub(super) fn await_input(source: &impl AsFd) {
    let mut fds = [PollFd::new(source.as_fd(), PollFlags::POLLIN)];
    // The caller tries to read either way.
    let _ = ppoll(&mut fds, Some(TICK.into()), None);
}
