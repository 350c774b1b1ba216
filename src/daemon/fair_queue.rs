//! The queue of clients whose requests have been read and are waiting for a turn to run.
//!
//! The next turn goes to the client that has used the least of the daemon's time, so a light client
//! does not wait behind all the heavy ones. This is start-time fair queueing: each client has an
//! account of the time that it has used. An account is raised to at least that of the client being
//! served, so that being idle earns no credit.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::control::engine::PeerId;

/// The time charged to a new client. Without it, a stream of new clients would always come first.
const INITIAL_CHARGE: Duration = Duration::from_micros(200);

#[derive(Default)]
pub(super) struct FairQueue {
    /// The time that each client has used, indexed by its id.
    accounts: Vec<Duration>,
    /// The account of the client that got the latest turn, at the start of that turn.
    floor: Duration,
    waiting: BTreeSet<(Duration, PeerId)>,
    /// The client whose turn it is. Time that a client uses while nobody is waiting is not charged.
    current: Option<PeerId>,
}

impl FairQueue {
    pub(super) fn open_account(&mut self, peer: PeerId) {
        let count = self.accounts.len().max(peer + 1);
        self.accounts.resize(count, Duration::ZERO);
        self.accounts[peer] = self.floor + INITIAL_CHARGE;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn push(&mut self, peer: PeerId) {
        self.accounts[peer] = self.accounts[peer].max(self.floor);
        self.waiting.insert((self.accounts[peer], peer));
    }

    pub(super) fn pop(&mut self) -> Option<PeerId> {
        let (account, peer) = self.waiting.pop_first()?;
        (self.floor, self.current) = (account, Some(peer));
        Some(peer)
    }

    /// If it is this client's turn, ends the turn and charges it for the time used.
    pub(super) fn charge(&mut self, peer: PeerId, used: Duration) {
        if self.current.take() == Some(peer) {
            self.accounts[peer] += used;
        }
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.waiting.remove(&(self.accounts[peer], peer));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The order of `count` turns, for clients that always have another request and take these
    /// times.
    fn serve(queue: &mut FairQueue, micros: &[u64], count: usize) -> Vec<PeerId> {
        let mut next = || {
            let peer = queue.pop().unwrap();
            queue.charge(peer, Duration::from_micros(micros[peer]));
            queue.push(peer);
            peer
        };
        (0..count).map(|_| next()).collect()
    }

    #[test]
    fn clients_get_equal_time_and_being_idle_earns_none() {
        let (mut queue, micros) = (FairQueue::default(), [3000, 1000, 1000]);
        (0..3).for_each(|peer| queue.open_account(peer));
        (0..2).for_each(|peer| queue.push(peer));
        assert_eq!(serve(&mut queue, &micros, 8), [0, 1, 1, 1, 0, 1, 1, 1]);
        queue.push(2);
        assert_eq!(serve(&mut queue, &micros, 6), [2, 0, 1, 2, 1, 2]);
        queue.remove(1);
        queue.remove(2);
        assert_eq!(serve(&mut queue, &micros, 2), [0, 0]);
    }
}
