//! How many clients there may be, and who must leave when there are more.
//!
//! A full house must not keep a pump on. So further clients are let in as *visitors*, for a
//! moment in which they may turn outputs off.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit};

use crate::engine::PeerId;
use crate::error::{Error, error};
use crate::time::Moment;

const MAX_MEMBERS: usize = 256;
const MAX_VISITORS: usize = 256;
const VISIT: Duration = Duration::from_secs(1);
/// Descriptors that clients must leave for a new record, a reload or a new guard.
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

struct Visitor {
    peer: PeerId,
    pid: u32,
    until: Moment,
}

pub(super) struct Places {
    free_for_members: usize,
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
        let members = (free - free / 8).clamp(1, MAX_MEMBERS);
        Self {
            free_for_members: members,
            max_visitors: free.saturating_sub(members).clamp(1, MAX_VISITORS),
            visitors: VecDeque::new(),
            visitors_by_pid: HashMap::new(),
        }
    }

    /// Takes a member's place, and says whether there was one.
    pub(super) fn add_member(&mut self) -> bool {
        let free = self.free_for_members > 0;
        self.free_for_members -= usize::from(free);
        free
    }

    pub(super) fn remove_member(&mut self) {
        self.free_for_members += 1;
    }

    pub(super) fn add_visitor(&mut self, peer: PeerId, pid: u32, now: Moment) {
        let until = now + VISIT;
        self.visitors.push_back(Visitor { peer, pid, until });
        *self.visitors_by_pid.entry(pid).or_default() += 1;
    }

    pub(super) fn remove_visitor(&mut self, peer: PeerId) {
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
        let mut places = Places::for_descriptors(24);
        assert_eq!((0..99).filter(|_| places.add_member()).count(), 21);
        places.add_visitor(0, 1000, Moment::ZERO);
        let mut pushed_out = Vec::new();
        for peer in 1..=6 {
            places.add_visitor(peer, 2000, Moment::ZERO);
            if let Some(surplus) = places.surplus_visitor() {
                places.remove_visitor(surplus);
                pushed_out.push(surplus);
            }
        }
        assert_eq!(pushed_out, [1, 2, 3, 4]);
        assert_eq!(places.oldest_visitor(), Some((0, Moment::ZERO + VISIT)));
    }
}
