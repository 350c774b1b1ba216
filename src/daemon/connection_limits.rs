//! Limits the number of clients, and chooses which to disconnect when there are too many.
//!
//! Reaching the limit must not keep a pump on. So further clients are accepted briefly as *overflow
//! clients*, which may only turn outputs off. Clients of the read-only socket have a separate
//! limit, so they cannot use up the slots of other clients.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};

use crate::control::engine::PeerId;
use crate::error::{Error, error};
use crate::time::Timestamp;

const MAX_CLIENTS: usize = 256;
const MAX_OVERFLOW: usize = 256;
const MAX_READERS: usize = 128;
const OVERFLOW_TIMEOUT: Duration = Duration::from_secs(1);
/// Descriptors that are kept free for a new state file, a reload or a new supervisor.
const RESERVE: usize = 8;

/// The error for an overflow client that asks for anything but a turn-off, or whose time is up.
pub(super) fn too_many_clients() -> Error {
    error!(
        Limit,
        "the daemon has too many clients (at most {MAX_CLIENTS}, or fewer if it is short of \
         descriptors)";
        "close some. Turning outputs off still works"
    )
}

/// The error for a client of the read-only socket when that socket has no free slot.
pub(super) fn too_many_readers() -> Error {
    error!(
        Limit,
        "the read-only socket has too many clients (at most {MAX_READERS}, or fewer if the daemon \
         is short of descriptors)";
        "close some"
    )
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum ClientClass {
    Regular,
    OverflowClient,
    Reader,
}

struct OverflowClient {
    peer: PeerId,
    pid: u32,
    until: Timestamp,
}

pub(super) struct ConnectionLimits {
    free_for_clients: usize,
    free_for_readers: usize,
    max_overflow: usize,
    /// Oldest first.
    overflow_clients: VecDeque<OverflowClient>,
    overflow_by_pid: HashMap<u32, usize>,
}

impl ConnectionLimits {
    /// Divides the process's free descriptors among the kinds of client.
    pub(super) fn new() -> Self {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).ok();
        let limit = limit.and_then(|(soft, _)| usize::try_from(soft).ok());
        let open = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
        Self::for_descriptors(limit.unwrap_or(usize::MAX).saturating_sub(open + RESERVE))
    }

    fn for_descriptors(free: usize) -> Self {
        let readers = (free / 8).min(MAX_READERS);
        let free = free - readers;
        let regular = (free - free / 8).clamp(1, MAX_CLIENTS);
        Self {
            free_for_clients: regular,
            free_for_readers: readers,
            max_overflow: free.saturating_sub(regular).clamp(1, MAX_OVERFLOW),
            overflow_clients: VecDeque::new(),
            overflow_by_pid: HashMap::new(),
        }
    }

    /// Takes a slot for a regular or a read-only client. Returns whether one was free.
    pub(super) fn take(&mut self, class: ClientClass) -> bool {
        let free = match class {
            ClientClass::Reader => &mut self.free_for_readers,
            ClientClass::Regular | ClientClass::OverflowClient => &mut self.free_for_clients,
        };
        free.checked_sub(1).map(|left| *free = left).is_some()
    }

    pub(super) fn release(&mut self, class: ClientClass, peer: PeerId) {
        match class {
            ClientClass::Regular => self.free_for_clients += 1,
            ClientClass::Reader => self.free_for_readers += 1,
            ClientClass::OverflowClient => self.remove_overflow(peer),
        }
    }

    pub(super) fn add_overflow(&mut self, peer: PeerId, pid: u32, now: Timestamp) {
        let until = now + OVERFLOW_TIMEOUT;
        self.overflow_clients
            .push_back(OverflowClient { peer, pid, until });
        *self.overflow_by_pid.entry(pid).or_default() += 1;
    }

    fn remove_overflow(&mut self, peer: PeerId) {
        let index = self
            .overflow_clients
            .iter()
            .position(|other| other.peer == peer);
        if let Some(OverflowClient { pid, .. }) =
            index.and_then(|index| self.overflow_clients.remove(index))
            && let Some(count @ 2..) = self.overflow_by_pid.remove(&pid)
        {
            self.overflow_by_pid.insert(pid, count - 1);
        }
    }

    /// The overflow client whose time is up first, and when.
    pub(super) fn oldest_overflow(&self) -> Option<(PeerId, Timestamp)> {
        let oldest = self.overflow_clients.front()?;
        Some((oldest.peer, oldest.until))
    }

    /// If there are too many overflow clients, returns the one to disconnect: the oldest from the
    /// process that has the most. A process that floods the socket therefore displaces only its own
    /// connections.
    pub(super) fn surplus_overflow(&self) -> Option<PeerId> {
        if self.overflow_clients.len() <= self.max_overflow {
            return None;
        }
        let most = self.overflow_by_pid.values().max();
        let has_most = |overflow_client: &&OverflowClient| {
            self.overflow_by_pid.get(&overflow_client.pid) == most
        };
        Some(self.overflow_clients.iter().find(has_most)?.peer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_connections_from_one_process_displaces_only_its_own() {
        let mut limits = ConnectionLimits::for_descriptors(27);
        assert_eq!(
            (0..99).filter(|_| limits.take(ClientClass::Reader)).count(),
            3
        );
        assert_eq!(
            (0..99)
                .filter(|_| limits.take(ClientClass::Regular))
                .count(),
            21
        );
        limits.add_overflow(0, 1000, Timestamp::ZERO);
        let mut pushed_out = Vec::new();
        for peer in 1..=6 {
            limits.add_overflow(peer, 2000, Timestamp::ZERO);
            if let Some(surplus) = limits.surplus_overflow() {
                limits.release(ClientClass::OverflowClient, surplus);
                pushed_out.push(surplus);
            }
        }
        assert_eq!(pushed_out, [1, 2, 3, 4]);
        assert_eq!(
            limits.oldest_overflow(),
            Some((0, Timestamp::ZERO + OVERFLOW_TIMEOUT))
        );
    }
}
