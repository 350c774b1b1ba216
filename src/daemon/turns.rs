//! The clients that have requests read, and wait for a turn to run them.
//!
//! The next turn goes to the client that has had least of the daemon's time, so one that asks for
//! little does not wait behind all who ask for much. This is start-time fair queueing: each client
//! has an account of the time that it has used, and none may fall behind that of the client whose
//! turn it is, so that being idle earns nothing.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::engine::PeerId;

/// What a new client starts with, or a stream of new ones would always come first.
const ENTRY_FEE: Duration = Duration::from_micros(200);

#[derive(Default)]
pub(super) struct Turns {
    /// By client.
    accounts: Vec<Duration>,
    /// The account of the last client to get a turn, as that began.
    floor: Duration,
    waiting: BTreeSet<(Duration, PeerId)>,
    /// Whose turn it is. Time that a client uses while nobody waits is free.
    current: Option<PeerId>,
}

impl Turns {
    pub(super) fn open_account(&mut self, peer: PeerId) {
        let count = self.accounts.len().max(peer + 1);
        self.accounts.resize(count, Duration::ZERO);
        self.accounts[peer] = self.floor + ENTRY_FEE;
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

    /// Ends a client's turn, if it is its turn.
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

    /// The order of `count` turns, for clients that always want another and take these times.
    fn serve(turns: &mut Turns, micros: &[u64], count: usize) -> Vec<PeerId> {
        let mut next = || {
            let peer = turns.pop().unwrap();
            turns.charge(peer, Duration::from_micros(micros[peer]));
            turns.push(peer);
            peer
        };
        (0..count).map(|_| next()).collect()
    }

    #[test]
    fn clients_get_equal_time_and_being_idle_earns_none() {
        let (mut turns, micros) = (Turns::default(), [3000, 1000, 1000]);
        (0..3).for_each(|peer| turns.open_account(peer));
        (0..2).for_each(|peer| turns.push(peer));
        assert_eq!(serve(&mut turns, &micros, 8), [0, 1, 1, 1, 0, 1, 1, 1]);
        turns.push(2);
        assert_eq!(serve(&mut turns, &micros, 6), [2, 0, 1, 2, 1, 2]);
        turns.remove(1);
        turns.remove(2);
        assert_eq!(serve(&mut turns, &micros, 2), [0, 0]);
    }
}
