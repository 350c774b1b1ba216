//! When the engine's periodic chores are due.

use std::time::Duration;

use crate::config::{ById, CardId, Config};
use crate::plant::Matching;
use crate::time::Moment;

/// How often outputs are read back while inputs are scanned or anything is watched.
pub(super) const READ_BACK_WHILE_WATCHED: Duration = Duration::from_millis(250);
/// How often the daemon reads them back otherwise, while any is on: once a second, even if late.
pub(super) const READ_BACK_WHILE_ON: Duration = Duration::from_millis(900);
/// How often to look whether a direct command, whose job this process times too, has died.
const LOOK_FOR_THE_DEAD: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
struct Scans {
    next: Moment,
    missed: u64,
}

const NO_SCANS: Scans = Scans {
    next: Moment::ZERO,
    missed: 0,
};

pub(super) struct Schedule {
    scans: ById<CardId, Scans>,
    /// The period of the read-back, and when it is next due.
    read_back: Option<(Duration, Moment)>,
    next_look_for_the_dead: Moment,
}

impl Schedule {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            scans: config.cards.map(|_| NO_SCANS),
            read_back: None,
            next_look_for_the_dead: Moment::ZERO,
        }
    }

    pub(super) fn reconfigure(&mut self, matching: &Matching) {
        let mut scans = matching.new.cards.map(|_| NO_SCANS);
        for (old, new) in matching.cards.entries() {
            if let Some(new) = *new {
                scans[new] = self.scans[old];
            }
        }
        self.scans = scans;
    }

    pub(super) fn missed_scans(&self, card: CardId) -> u64 {
        self.scans[card].missed
    }

    /// Says whether a card with this `poll` has its turn in a scan that comes once a `period`, and
    /// books it. `periods` have passed since the last scan.
    pub(super) fn take_scan(
        &mut self,
        card: CardId,
        poll: Duration,
        (period, periods): (Duration, u64),
        now: Moment,
    ) -> bool {
        let scans = &mut self.scans[card];
        if poll > period && now + period / 2 < scans.next.min(now + poll) {
            return false;
        }
        let lost = period.as_nanos() * u128::from(periods.saturating_sub(1));
        scans.missed += (lost / poll.as_nanos()) as u64;
        scans.next = now + poll;
        true
    }

    pub(super) fn set_read_back(&mut self, period: Option<Duration>, now: impl FnOnce() -> Moment) {
        if period != self.read_back.map(|(period, _)| period) {
            let due = self.next_read_back();
            self.read_back = period.map(|period| {
                let latest = now() + period;
                (period, due.map_or(latest, |due| due.min(latest)))
            });
        }
    }

    pub(super) fn next_read_back(&self) -> Option<Moment> {
        self.read_back.map(|(_, due)| due)
    }

    /// Says whether the read-back is due, and books it.
    pub(super) fn take_read_back(&mut self, now: Moment) -> bool {
        let due = self.read_back.as_mut().filter(|(_, due)| *due <= now);
        due.map(|(period, due)| *due = now + *period).is_some()
    }

    pub(super) fn next_look_for_the_dead(&self) -> Moment {
        self.next_look_for_the_dead
    }

    /// Says whether the look is due, and books it.
    pub(super) fn take_look_for_the_dead(&mut self, now: Moment) -> bool {
        let due = self.next_look_for_the_dead <= now;
        if due {
            self.next_look_for_the_dead = now + LOOK_FOR_THE_DEAD;
        }
        due
    }
}
