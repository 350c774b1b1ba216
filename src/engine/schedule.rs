//! When the engine's periodic chores are due.

use std::collections::VecDeque;
use std::time::Duration;

use crate::config::{ById, CardId, Config};
use crate::plant::Matching;
use crate::time::Moment;

/// How often outputs are read back while inputs are scanned or anything is watched.
pub(super) const READ_BACK_WHILE_WATCHED: Duration = Duration::from_millis(250);
/// How often the daemon reads them back otherwise, while any is on: once a second, even if late.
pub(super) const READ_BACK_WHILE_ON: Duration = Duration::from_millis(900);

/// How far back `health` looks, and the steps in which older scans are forgotten.
const RECENT: Duration = Duration::from_secs(300);
const RECENT_STEP: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub due: u64,
    pub missed: u64,
}

#[derive(Clone)]
struct Scans {
    next: Moment,
    missed: u64,
    /// A tally for each step, with its start. Oldest first.
    recent: VecDeque<(Moment, Tally)>,
}

const NO_SCANS: Scans = Scans {
    next: Moment::ZERO,
    missed: 0,
    recent: VecDeque::new(),
};

impl Scans {
    /// Books a scan, and those that were missed before it.
    fn book(&mut self, missed: u64, now: Moment) {
        self.missed += missed;
        if self
            .recent
            .back()
            .is_none_or(|&(start, _)| now - start >= RECENT_STEP)
        {
            self.recent.retain(|&(start, _)| now - start < RECENT);
            self.recent.push_back((now, Tally::default()));
        }
        if let Some((_, tally)) = self.recent.back_mut() {
            tally.due += 1 + missed;
            tally.missed += missed;
        }
    }
}

pub(super) struct Schedule {
    scans: ById<CardId, Scans>,
    /// The period of the read-back, and when it is next due.
    read_back: Option<(Duration, Moment)>,
    /// These two are worked out each time that the plant settles. That takes a look at every line
    /// that is on and every port that is scanned, and the loop asks between any two steps.
    pub plant_deadline: Option<Moment>,
    pub scan_period: Option<Duration>,
}

impl Schedule {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            scans: config.cards.map(|_| NO_SCANS),
            read_back: None,
            plant_deadline: None,
            scan_period: None,
        }
    }

    pub(super) fn reconfigure(&mut self, matching: &Matching) {
        let mut scans = matching.new.cards.map(|_| NO_SCANS);
        for (old, new) in matching.cards.entries() {
            if let Some(new) = *new {
                scans[new] = self.scans[old].clone();
            }
        }
        self.scans = scans;
    }

    /// Starts the tallies again, as a boot does.
    pub(super) fn forget_scans(&mut self) {
        self.scans = self.scans.map(|_| NO_SCANS);
    }

    pub(super) fn missed_scans(&self, card: CardId) -> u64 {
        self.scans[card].missed
    }

    /// The scans of the last five minutes.
    pub(super) fn recent_scans(&self, card: CardId, now: Moment) -> Tally {
        let steps = self.scans[card].recent.iter();
        let steps = steps.filter(|&&(start, _)| now - start < RECENT);
        steps.fold(Tally::default(), |sum, (_, step)| Tally {
            due: sum.due + step.due,
            missed: sum.missed + step.missed,
        })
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
        let is_first = scans.recent.is_empty();
        scans.book(
            if is_first {
                0
            } else {
                (lost / poll.as_nanos()) as u64
            },
            now,
        );
        scans.next = now + poll;
        true
    }

    pub(super) fn set_read_back(&mut self, period: Option<Duration>, now: Moment) {
        if period != self.read_back.map(|(period, _)| period) {
            let due = self.next_read_back();
            self.read_back = period.map(|period| {
                let latest = now + period;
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
}
