//! The parts of a status that decide which topics and entities exist.

use crate::rpc::protocol::reply::{LineStatus, Status};

/// A status without its changing values. The entities are announced again whenever this changes.
#[derive(PartialEq)]
pub(super) struct Inventory {
    /// The lines, with their values and trips removed and their totals set to 0.
    pub lines: Vec<LineStatus>,
    pub cards: Vec<String>,
    /// The names that can trip: lines with feedback or a latch, and line watchdogs. As with
    /// `clear`, one name may stand for both a line and a watchdog.
    pub clearable_names: Vec<String>,
}

impl Inventory {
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
        let mut clearable_names = Vec::from_iter(can_trip.map(|line| line.name.clone()));
        clearable_names.extend(status.watchdogs.into_iter().map(|watchdog| watchdog.name));
        clearable_names.sort();
        clearable_names.dedup();
        Self {
            lines,
            cards: status.cards.into_iter().map(|card| card.name).collect(),
            clearable_names,
        }
    }

    pub(super) fn line(&self, name: &str) -> Option<&LineStatus> {
        self.lines.iter().find(|line| line.name == name)
    }

    pub(super) fn can_trip(&self, name: &str) -> bool {
        self.clearable_names
            .iter()
            .any(|clearable| clearable == name)
    }
}
