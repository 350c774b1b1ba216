//! The table of wires in a world's memory.
//!
//! A wire with no delay is one word, counted from the table's start. One with a delay is three,
//! counted from its end: the same word, the delay, and when the edge on its way will arrive.

use std::time::Duration;

use super::{file::at, memory::Transaction};
use crate::chip::Port;
use crate::error::{Result, bail};
use crate::time::duration::nanos;

// A wire's first word has its two ends in the lower half, and these flags above them.
const INVERTS: u64 = 1 << 32;
const ARRIVED_HIGH: u64 = 1 << 33;

const DELAY: usize = 8;
const DUE: usize = 16;
const DELAYED_WORDS: usize = 3;

/// A pin anywhere in the world: 32 times its chip's slot, plus its place among the chip's 24.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) struct Terminal(u16);

impl Terminal {
    pub(super) fn new(slot: usize, port: Port, bit: u8) -> Self {
        Self((32 * slot + 8 * port.index()) as u16 + u16::from(bit))
    }

    pub(super) fn slot(self) -> usize {
        usize::from(self.0 / 32) % at::MAX_CHIPS
    }

    /// The pin's bit among the chip's 24.
    pub(super) fn mask(self) -> u32 {
        1 << (self.0 % 32)
    }
}

/// How a wire's far end follows its near one.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Coupling {
    pub invert: bool,
    /// A change that is undone within this time never arrives, as with a contactor.
    pub delay: Duration,
}

/// One entry of the table, valid until a wire is removed.
#[derive(Clone, Copy)]
pub(super) struct Wire {
    pub from: Terminal,
    pub to: Terminal,
    pub is_delayed: bool,
    word: u64,
    offset: usize,
}

impl Wire {
    fn load(memory: &Transaction, offset: usize, is_delayed: bool) -> Self {
        let word = memory.get(offset);
        Self {
            from: Terminal((word >> 16) as u16),
            to: Terminal(word as u16),
            is_delayed,
            word,
            offset,
        }
    }

    /// Whether the far end is to be high, given the 24 pins of the chip at the near end.
    pub(super) fn carries_high(self, pins: u32) -> bool {
        (pins & self.from.mask() != 0) != (self.word & INVERTS != 0)
    }

    /// When the edge on its way arrives.
    pub(super) fn due(self, memory: &Transaction) -> Option<u64> {
        let due = self.is_delayed.then(|| memory.get(self.offset + DUE));
        due.filter(|&due| due != 0)
    }

    /// Sends a level into a delayed wire. If the far end already has that level, the pending edge
    /// is cancelled.
    pub(super) fn send(self, memory: &mut Transaction, high: bool, now: u64) {
        let due = match high == (self.word & ARRIVED_HIGH != 0) {
            true => 0,
            false => now.saturating_add(memory.get(self.offset + DELAY)),
        };
        memory.set(self.offset + DUE, due);
    }

    /// Notes that a delayed wire's far end has this level, and that nothing is on its way.
    pub(super) fn arrive(self, memory: &mut Transaction, high: bool) {
        let level = if high { ARRIVED_HIGH } else { 0 };
        memory.set(self.offset, self.word & !ARRIVED_HIGH | level);
        memory.set(self.offset + DUE, 0);
    }
}

/// How many wires there are without a delay, and with one.
fn counts(memory: &Transaction) -> (usize, usize) {
    (
        memory.count(at::WIRE_COUNT, at::MAX_WIRES),
        memory.count(at::DELAYED_COUNT, at::MAX_WIRES / DELAYED_WORDS),
    )
}

const fn plain_at(index: usize) -> usize {
    at::WIRES + 8 * index
}

const fn delayed_at(index: usize) -> usize {
    at::WIRES + 8 * (at::MAX_WIRES - DELAYED_WORDS * (index + 1))
}

#[inline]
pub(super) fn any(memory: &Transaction) -> bool {
    memory.get(at::WIRE_COUNT) | memory.get(at::DELAYED_COUNT) != 0
}

/// The wires that pass a test, each kind in the order of its entries.
pub(super) fn find(memory: &Transaction, test: impl FnMut(&Wire) -> bool) -> Vec<Wire> {
    let (plain, delayed) = counts(memory);
    let plain = (0..plain).map(|index| Wire::load(memory, plain_at(index), false));
    let delayed = (0..delayed).map(|index| Wire::load(memory, delayed_at(index), true));
    plain.chain(delayed).filter(test).collect()
}

pub(super) fn add(
    memory: &mut Transaction,
    (from, to): (Terminal, Terminal),
    coupling: Coupling,
) -> Result<Wire> {
    let ((plain, delayed), is_delayed) = (counts(memory), !coupling.delay.is_zero());
    let words = if is_delayed { DELAYED_WORDS } else { 1 };
    if plain + DELAYED_WORDS * delayed + words > at::MAX_WIRES {
        bail!(
            Limit,
            "the mock has room for {} wires, and one with a delay counts as {DELAYED_WORDS}",
            at::MAX_WIRES;
            "drive an input to remove its wire"
        );
    }
    let offset = if is_delayed {
        memory.set(at::DELAYED_COUNT, delayed as u64 + 1);
        memory.set(delayed_at(delayed) + DELAY, nanos(coupling.delay));
        delayed_at(delayed)
    } else {
        memory.set(at::WIRE_COUNT, plain as u64 + 1);
        plain_at(plain)
    };
    let flags = if coupling.invert { INVERTS } else { 0 };
    memory.set(offset, flags | u64::from(from.0) << 16 | u64::from(to.0));
    Ok(Wire::load(memory, offset, is_delayed))
}

/// Removes the wires that end at these of the slot's 24 pins, with any edges on their way.
pub(super) fn remove(memory: &mut Transaction, slot: usize, pins: u32) {
    let ends_there = |wire: &Wire| wire.to.slot() == slot && wire.to.mask() & pins != 0;
    // Each gap is filled with the last entry of its kind, so remove the later entries first.
    for wire in find(memory, ends_there).into_iter().rev() {
        let (plain, delayed) = counts(memory);
        let (count_at, count, last, words) = match wire.is_delayed {
            true => (
                at::DELAYED_COUNT,
                delayed,
                delayed_at(delayed - 1),
                DELAYED_WORDS,
            ),
            false => (at::WIRE_COUNT, plain, plain_at(plain - 1), 1),
        };
        for word in 0..words {
            memory.set(wire.offset + 8 * word, memory.get(last + 8 * word));
        }
        memory.set(count_at, count as u64 - 1);
    }
    note_next_edge(memory);
}

/// Brings the time of the next delayed edge up to date.
pub(super) fn note_next_edge(memory: &mut Transaction) {
    let dues = (0..counts(memory).1).map(|index| memory.get(delayed_at(index) + DUE));
    let next = dues.filter(|&due| due != 0).min();
    memory.set(at::NEXT_EDGE, next.unwrap_or(0));
}
