//! The log of bus cycles and the history of pin changes: two rings in the world's memory.

use std::ops::Range;

use super::{file::at, memory::Transaction};
use crate::chip::{Bit, Port};

/// One bus cycle on a mock card.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Cycle {
    /// The card's key in its world.
    pub(crate) card: String,
    /// The chip, from 0.
    pub chip: usize,
    /// Whether it was a write.
    pub write: bool,
    /// 0 to 2 for ports A to C, and 3 for the control register.
    pub register: u8,
    /// The byte written or read.
    pub byte: u8,
}

/// One change of a pin on a mock card.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Change {
    /// The time on `CLOCK_MONOTONIC`. Pins that one bus cycle moves share a time, and no others do.
    pub monotonic_ns: u64,
    /// The card's key in its world.
    pub(crate) card: String,
    /// The chip, from 0.
    pub chip: usize,
    /// The pin's port.
    pub port: Port,
    /// The pin's bit, 0 to 7.
    pub bit: u8,
    /// The new level.
    pub high: bool,
}

/// A timestamp for an instant at `now`, strictly later than any earlier one.
pub(super) fn next_time(memory: &mut Transaction, now: u64) -> u64 {
    let time = now.max(memory.get(at::LAST_TIME).saturating_add(1));
    memory.set(at::LAST_TIME, time);
    time
}

#[derive(Clone, Copy)]
pub(super) struct Ring {
    start: usize,
    end: usize,
    entries: usize,
    entry_size: usize,
}

pub(super) const LOG: Ring = Ring {
    start: at::LOG_START,
    end: at::LOG_END,
    entries: at::LOG,
    entry_size: 8,
};
pub(super) const HISTORY: Ring = Ring {
    start: at::HISTORY_START,
    end: at::HISTORY_END,
    entries: at::HISTORY,
    entry_size: 16,
};

impl Ring {
    #[inline]
    fn entry(self, position: u64) -> usize {
        self.entries + (position % at::RING_ENTRIES as u64) as usize * self.entry_size
    }

    /// Counts one more entry, and gives its offset.
    #[inline]
    fn grow(self, memory: &mut Transaction) -> usize {
        let end = memory.get(self.end);
        memory.set(self.end, end.wrapping_add(1));
        self.entry(end)
    }

    fn kept(self, memory: &Transaction) -> Range<u64> {
        let end = memory.get(self.end);
        memory
            .get(self.start)
            .max(end.saturating_sub(at::RING_KEPT))..end
    }

    /// The first and last word of each entry, oldest first. Decoding waits until the lock is free.
    pub(super) fn copy(self, memory: &mut Transaction, clear: bool) -> Vec<(u64, u64)> {
        let kept = self.kept(memory);
        if clear {
            memory.set(self.start, kept.end);
        }
        kept.map(|position| self.entry(position))
            .map(|entry| (memory.get(entry), memory.get(entry + self.entry_size - 8)))
            .collect()
    }
}

#[inline]
pub(super) fn record_cycle(
    memory: &mut Transaction,
    slot: usize,
    write: bool,
    register: u8,
    byte: u8,
) {
    let entry = LOG.grow(memory);
    let word = u64::from_le_bytes([byte, register, write as u8, slot as u8, 0, 0, 0, 0]);
    memory.unjournalled().store(entry, word);
}

#[inline]
pub(super) fn record_change(
    memory: &mut Transaction,
    time: u64,
    slot: usize,
    moved: u32,
    levels: u32,
) {
    let entry = HISTORY.grow(memory);
    memory.unjournalled().store(entry, time);
    memory.unjournalled().store(
        entry + 8,
        (slot as u64) << 48 | (moved as u64) << 24 | levels as u64,
    );
}

/// Decodes the log. `places` has each slot's card key and chip number.
pub(super) fn cycles(entries: &[(u64, u64)], places: &[(String, usize)]) -> Vec<Cycle> {
    let cycle = |&(word, _): &(u64, u64)| {
        let [byte, register, write, slot, ..] = word.to_le_bytes();
        let (card, chip) = places.get(usize::from(slot))?.clone();
        Some(Cycle {
            card,
            chip,
            write: write != 0,
            register: register & 3,
            byte,
        })
    };
    entries.iter().filter_map(cycle).collect()
}

/// Decodes the history, to a change for each pin.
pub(super) fn changes(entries: &[(u64, u64)], places: &[(String, usize)]) -> Vec<Change> {
    let mut changes = Vec::new();
    for &(monotonic_ns, word) in entries {
        let bytes = word.to_le_bytes();
        let Some((card, chip)) = places.get(usize::from(bytes[6])) else {
            continue;
        };
        for port in Port::ALL {
            let (levels, moved) = (bytes[port.index()], bytes[3 + port.index()]);
            changes.extend(
                Bit::ALL
                    .into_iter()
                    .filter(|bit| moved & bit.mask() != 0)
                    .map(|bit| Change {
                        monotonic_ns,
                        card: card.clone(),
                        chip: *chip,
                        port,
                        bit: bit.index(),
                        high: levels & bit.mask() != 0,
                    }),
            );
        }
    }
    changes
}
