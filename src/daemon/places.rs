//! How many clients there may be, and who must leave when there are more.
//!
//! A full house must not keep a pump on. So further clients are let in as *visitors*, for a
//! moment in which they may turn outputs off. Clients of the read-only socket have places of their
//! own, so they can fill no others.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};

use crate::engine::PeerId;
use crate::error::{Error, error};
use crate::time::Moment;

const MAX_MEMBERS: usize = 256;
const MAX_VISITORS: usize = 256;
const MAX_READERS: usize = 128;
const VISIT: Duration = Duration::from_secs(1);
/// Descriptors that clients must leave for a new record, a reload or a new supervisor.
const RESERVE: usize = 8;

/// What a visitor is told when it asks for anything else, or its time is up.
pub(super) fn full_house() -> Error {
    error!(
        Limit,
        "the daemon has too many clients (at most {MAX_MEMBERS}, or fewer if it is short of \
         descriptors)";
        "close some. Turning outputs off still works"
    )
}

/// What a client of the read-only socket is told when that has no place for it.
pub(super) fn no_place_to_read() -> Error {
    error!(
        Limit,
        "the read-only socket has too many clients (at most {MAX_READERS}, or fewer if the daemon \
         is short of descriptors)";
        "close some"
    )
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Place {
    Member,
    Visitor,
    Reader,
}

struct Visitor {
    peer: PeerId,
    pid: u32,
    until: Moment,
}

pub(super) struct Places {
    free_for_members: usize,
    free_for_readers: usize,
    max_visitors: usize,
    /// Oldest first.
    visitors: VecDeque<Visitor>,
    visitors_by_pid: HashMap<u32, usize>,
}

impl Places {
    /// Shares out the descriptors that the process has left.
    pub(super) fn new() -> Self {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).ok();
        let limit = limit.and_then(|(soft, _)| usize::try_from(soft).ok());
        let open = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
        Self::for_descriptors(limit.unwrap_or(usize::MAX).saturating_sub(open + RESERVE))
    }

    fn for_descriptors(free: usize) -> Self {
        let readers = (free / 8).min(MAX_READERS);
        let free = free - readers;
        let members = (free - free / 8).clamp(1, MAX_MEMBERS);
        Self {
            free_for_members: members,
            free_for_readers: readers,
            max_visitors: free.saturating_sub(members).clamp(1, MAX_VISITORS),
            visitors: VecDeque::new(),
            visitors_by_pid: HashMap::new(),
        }
    }

    /// Takes a member's or a reader's place, and says whether there was one.
    pub(super) fn take(&mut self, place: Place) -> bool {
        let free = match place {
            Place::Reader => &mut self.free_for_readers,
            Place::Member | Place::Visitor => &mut self.free_for_members,
        };
        free.checked_sub(1).map(|left| *free = left).is_some()
    }

    pub(super) fn give_back(&mut self, place: Place, peer: PeerId) {
        match place {
            Place::Member => self.free_for_members += 1,
            Place::Reader => self.free_for_readers += 1,
            Place::Visitor => self.remove_visitor(peer),
        }
    }

    pub(super) fn add_visitor(&mut self, peer: PeerId, pid: u32, now: Moment) {
        let until = now + VISIT;
        self.visitors.push_back(Visitor { peer, pid, until });
        *self.visitors_by_pid.entry(pid).or_default() += 1;
    }

    fn remove_visitor(&mut self, peer: PeerId) {
        let index = self.visitors.iter().position(|other| other.peer == peer);
        if let Some(Visitor { pid, .. }) = index.and_then(|index| self.visitors.remove(index))
            && let Some(count @ 2..) = self.visitors_by_pid.remove(&pid)
        {
            self.visitors_by_pid.insert(pid, count - 1);
        }
    }

    /// The visitor whose time is up first, and when.
    pub(super) fn oldest_visitor(&self) -> Option<(PeerId, Moment)> {
        let oldest = self.visitors.front()?;
        Some((oldest.peer, oldest.until))
    }

    /// If there are too many visitors, the one to send away: the oldest of the process that has
    /// most. So a flood of connections pushes out only its own.
    pub(super) fn surplus_visitor(&self) -> Option<PeerId> {
        if self.visitors.len() <= self.max_visitors {
            return None;
        }
        let most = self.visitors_by_pid.values().max();
        let has_most = |visitor: &&Visitor| self.visitors_by_pid.get(&visitor.pid) == most;
        Some(self.visitors.iter().find(has_most)?.peer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_visitors_from_one_process_pushes_out_only_its_own() {
        let mut places = Places::for_descriptors(27);
        assert_eq!((0..99).filter(|_| places.take(Place::Reader)).count(), 3);
        assert_eq!((0..99).filter(|_| places.take(Place::Member)).count(), 21);
        places.add_visitor(0, 1000, Moment::ZERO);
        let mut pushed_out = Vec::new();
        for peer in 1..=6 {
            places.add_visitor(peer, 2000, Moment::ZERO);
            if let Some(surplus) = places.surplus_visitor() {
                places.give_back(Place::Visitor, surplus);
                pushed_out.push(surplus);
            }
        }
        assert_eq!(pushed_out, [1, 2, 3, 4]);
        assert_eq!(places.oldest_visitor(), Some((0, Moment::ZERO + VISIT)));
    }
}
