//! The clients that have requests read, and wait for a turn to run them.

use std::collections::VecDeque;

use crate::engine::PeerId;

/// Two queues that take turns, so that a client that asks for little never waits behind all of
/// those that ask for much.
#[derive(Default)]
pub(super) struct Turns {
    light: VecDeque<PeerId>,
    heavy: VecDeque<PeerId>,
    heavy_is_next: bool,
}

impl Turns {
    pub(super) fn is_empty(&self) -> bool {
        self.light.is_empty() && self.heavy.is_empty()
    }

    /// A client is `heavy` if it used up its last turn.
    pub(super) fn push(&mut self, peer: PeerId, heavy: bool) {
        match heavy {
            true => self.heavy.push_back(peer),
            false => self.light.push_back(peer),
        }
    }

    pub(super) fn pop(&mut self) -> Option<PeerId> {
        let (first, second) = match self.heavy_is_next {
            true => (&mut self.heavy, &mut self.light),
            false => (&mut self.light, &mut self.heavy),
        };
        self.heavy_is_next = !self.heavy_is_next;
        first.pop_front().or_else(|| second.pop_front())
    }

    pub(super) fn remove(&mut self, peer: PeerId) {
        self.light.retain(|&other| other != peer);
        self.heavy.retain(|&other| other != peer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_kind_of_client_waits_behind_all_of_the_other() {
        let mut turns = Turns::default();
        (10..14).for_each(|peer| turns.push(peer, true));
        (0..2).for_each(|peer| turns.push(peer, false));
        turns.remove(12);
        let order: Vec<_> = std::iter::from_fn(|| turns.pop()).collect();
        assert_eq!(order, [0, 10, 1, 11, 13]);
    }
}
