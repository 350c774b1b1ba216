//! What of a status decides which topics and entities there are.

use crate::rpc::protocol::reply::{LineStatus, Status};

#[derive(PartialEq)]
pub(super) struct Outline {
    /// Without their values and trips, and with each total that they have at 0.
    pub lines: Vec<LineStatus>,
    pub cards: Vec<String>,
    /// The lines with feedback or a latch, and the watchdogs. As for `clear`, one name may be both.
    pub trippers: Vec<String>,
}

impl Outline {
    pub(super) fn of(status: Status) -> Self {
        let mut lines = status.lines;
        for line in &mut lines {
            (line.value, line.tripped, line.latched) = (None, false, false);
            (line.count_since_boot, line.starts_since_boot) = (None, None);
            line.on_time_since_boot_ms = None;
            for total in [&mut line.count, &mut line.starts, &mut line.on_time_ms] {
                *total = total.map(|_| 0);
            }
        }
        let can_trip = lines.iter().filter(|line| line.trip().is_some());
        let mut trippers = Vec::from_iter(can_trip.map(|line| line.name.clone()));
        trippers.extend(status.watchdogs.into_iter().map(|watchdog| watchdog.name));
        trippers.sort();
        trippers.dedup();
        Self {
            lines,
            cards: status.cards.into_iter().map(|card| card.name).collect(),
            trippers,
        }
    }

    pub(super) fn line(&self, name: &str) -> Option<&LineStatus> {
        self.lines.iter().find(|line| line.name == name)
    }

    pub(super) fn can_trip(&self, name: &str) -> bool {
        self.trippers.iter().any(|tripper| tripper == name)
    }
}
