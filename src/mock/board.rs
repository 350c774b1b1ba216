//! One step of the mock: a chip changes, and the peripherals, wires and interrupts react at the
//! same instant.

use super::{
    file::at,
    memory::Transaction,
    model::Chip,
    peripheral, recorder,
    wires::{self, Coupling, Terminal, Wire},
};
use crate::{
    chip::Port,
    error::{Result, bail},
};

/// A ring of wires and handshakes can oscillate; it is cut off after this many changes.
const MAX_RIPPLES: usize = 4 * at::MAX_WIRES;

/// Who changes a chip.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    Bus,
    Outside,
}

/// A chip's slot, the mask of its pins that moved, and the levels of all 24.
type Movement = (usize, u32, u32);

/// The chips of a locked world. Each chip's slot has four words. Three hold its state, with the
/// last recorded pin levels in the upper half of the third. The fourth holds its card and its
/// number on that card.
pub(super) struct Board<'a, 'b> {
    pub(super) memory: &'a mut Transaction<'b>,
    /// The time of this instant, once a pin has changed.
    time: Option<u64>,
    /// The cards whose interrupt must be signalled once the lock is free.
    pub(super) ringing: u64,
}

const fn slot_at(slot: usize) -> usize {
    at::CHIPS + slot * at::CHIP_SIZE
}

impl<'a, 'b> Board<'a, 'b> {
    pub(super) fn new(memory: &'a mut Transaction<'b>) -> Self {
        Self {
            memory,
            time: None,
            ringing: 0,
        }
    }

    pub(super) fn chips(&self) -> usize {
        self.memory.count(at::CHIP_COUNT, at::MAX_CHIPS)
    }

    /// Puts `chip` in a new slot, as number `index` of `card`.
    pub(super) fn plug(&mut self, card: usize, index: usize, chip: &Chip) -> Option<usize> {
        let slot = self.chips();
        (slot < at::MAX_CHIPS).then(|| {
            self.save(slot, chip, chip.all_pins());
            self.memory
                .set(slot_at(slot) + 24, (card << 8 | index) as u64);
            self.memory.set(at::CHIP_COUNT, slot as u64 + 1);
            slot
        })
    }

    /// The slot's card, and the chip's number on it.
    pub(super) fn place(&self, slot: usize) -> (usize, usize) {
        let word = self.memory.get(slot_at(slot) + 24) as usize;
        ((word >> 8) % at::MAX_CARDS, word & 0xff)
    }

    /// The slot's 24 pins, with port A in the low byte.
    pub(super) fn pins(&self, slot: usize) -> u32 {
        (self.memory.get(slot_at(slot) + 16) >> 32) as u32
    }

    pub(super) fn chip(&self, slot: usize) -> Chip {
        Chip::unpack([0, 8, 16].map(|word| self.memory.get(slot_at(slot) + word)))
    }

    /// Applies `action` to a chip, and lets the world settle.
    #[inline]
    pub(super) fn change<T>(
        &mut self,
        slot: usize,
        cause: Cause,
        action: impl FnOnce(&mut Chip) -> T,
    ) -> T {
        let (value, moved) = self.change_one(slot, cause, action);
        if moved != 0 && wires::any(self.memory) {
            self.ripple(vec![(slot, moved, self.pins(slot))]);
        }
        value
    }

    /// Like `change`, but does not propagate along wires. It also returns the mask of the pins that
    /// moved.
    #[inline]
    fn change_one<T>(
        &mut self,
        slot: usize,
        cause: Cause,
        action: impl FnOnce(&mut Chip) -> T,
    ) -> (T, u32) {
        let base = slot_at(slot);
        let words = [
            self.memory.get(base),
            self.memory.get(base + 8),
            self.memory.get(base + 16),
        ];
        let before = (words[2] >> 32) as u32;
        let mut chip = Chip::unpack(words);
        let value = action(&mut chip);
        let intrs = (chip.intr_pins() as u32) << 16;
        if cause == Cause::Bus && intrs == 0 && chip.pack()[..2] == words[..2] {
            return (value, 0);
        }
        // A peripheral answers at once, so INTR may have dipped and risen again.
        let strobed = if intrs == 0 {
            0
        } else {
            peripheral::run(self.memory, slot, &mut chip)
        };
        let after = chip.all_pins();
        self.save(slot, &chip, after);
        let moved = before ^ after;
        if moved != 0 {
            let time = self.time();
            recorder::record_change(self.memory, time, slot, moved, after);
        }
        if after & intrs & (moved | (strobed as u32) << 16) != 0
            || (moved != 0 && cause == Cause::Outside)
        {
            self.interrupt(self.place(slot).0);
        }
        (value, moved)
    }

    /// The time of this instant.
    fn time(&mut self) -> u64 {
        *self.time.get_or_insert_with(|| {
            let now = self.memory.now();
            recorder::next_time(self.memory, now)
        })
    }

    fn save(&mut self, slot: usize, chip: &Chip, pins: u32) {
        let (base, words) = (slot_at(slot), chip.pack());
        self.memory.set(base, words[0]);
        self.memory.set(base + 8, words[1]);
        self.memory.set(base + 16, words[2] | (pins as u64) << 32);
    }

    /// Signals the card's interrupt and masks it, or keeps it for later if it is masked.
    fn interrupt(&mut self, card: usize) {
        let bit = 1 << card;
        let unmasked = self.memory.get(at::IRQ_UNMASKED);
        if unmasked & bit != 0 {
            self.memory.set(at::IRQ_UNMASKED, unmasked & !bit);
            self.ringing |= bit;
        } else if self.ringing & bit == 0 {
            self.memory
                .set(at::IRQ_PENDING, self.memory.get(at::IRQ_PENDING) | bit);
        }
    }

    /// Masks or unmasks the card's interrupt. One that came while it was masked fires on unmasking.
    pub(super) fn set_interrupt_unmasked(&mut self, card: usize, unmasked: bool) {
        let others = self.memory.get(at::IRQ_UNMASKED) & !(1 << card);
        self.memory
            .set(at::IRQ_UNMASKED, others | u64::from(unmasked) << card);
        if unmasked && self.take_pending_interrupt(card) {
            self.interrupt(card);
        }
    }

    pub(super) fn take_pending_interrupt(&mut self, card: usize) -> bool {
        let pending = self.memory.get(at::IRQ_PENDING);
        self.memory.set(at::IRQ_PENDING, pending & !(1 << card));
        pending & (1 << card) != 0
    }

    /// Makes the pin `to` follow the pin `from`, in place of whatever drove it. It has its first
    /// level at once, whatever the delay.
    pub(super) fn connect(&mut self, from: Terminal, to: Terminal, how: Coupling) -> Result<()> {
        if from == to {
            bail!(Usage, "a wire needs two different pins");
        }
        wires::remove(self.memory, to.slot(), to.mask());
        let wire = wires::add(self.memory, (from, to), how)?;
        self.deliver(&[wire]);
        Ok(())
    }

    /// Delivers the delayed edges that are due, each as a separate instant with its own timestamp.
    /// Every access to the world calls this first, so no process has to be running while a delay
    /// passes.
    #[inline]
    pub(super) fn catch_up(&mut self) {
        if self.memory.get(at::NEXT_EDGE) != 0 {
            self.deliver_due_edges();
        }
    }

    fn deliver_due_edges(&mut self) {
        let now = self.memory.now();
        for round in 1..=MAX_RIPPLES {
            let next = self.memory.get(at::NEXT_EDGE);
            if next == 0 || next > now {
                break;
            }
            // An oscillating ring of wires skips the rest of the time since the last access.
            let time = if round == MAX_RIPPLES { now } else { next };
            self.time = Some(recorder::next_time(self.memory, time));
            let is_due = |wire: &Wire| wire.due(self.memory).is_some_and(|due| due <= time);
            self.deliver(&wires::find(self.memory, is_due));
        }
        self.time = None;
    }

    /// Gives the far ends of some wires the levels of their near ends, now.
    fn deliver(&mut self, wires: &[Wire]) {
        let mut levels = Vec::new();
        for &wire in wires {
            let high = wire.carries_high(self.pins(wire.from.slot()));
            if wire.is_delayed {
                wire.arrive(self.memory, high);
            }
            levels.push((wire.to, high));
        }
        let movements = self.drive_ends(&levels);
        self.ripple(movements);
    }

    /// Carries moved pins along their wires, and then whatever those move in turn.
    fn ripple(&mut self, mut work: Vec<Movement>) {
        let mut next = 0;
        while let Some(&(slot, moved, pins)) = work.get(next).filter(|_| next < MAX_RIPPLES) {
            next += 1;
            let is_moved = |wire: &Wire| wire.from.slot() == slot && wire.from.mask() & moved != 0;
            let mut levels = Vec::new();
            for wire in wires::find(self.memory, is_moved) {
                if wire.is_delayed {
                    let now = self.time();
                    wire.send(self.memory, wire.carries_high(pins), now);
                } else {
                    levels.push((wire.to, wire.carries_high(pins)));
                }
            }
            work.extend(self.drive_ends(&levels));
        }
        wires::note_next_edge(self.memory);
    }

    /// Drives pins from outside. Each chip gets its new levels together, data before strobes.
    fn drive_ends(&mut self, levels: &[(Terminal, bool)]) -> Vec<Movement> {
        let mut targets: Vec<(usize, u32, u32)> = Vec::new();
        for &(to, high) in levels {
            let bits = if high { to.mask() } else { 0 };
            match targets.iter_mut().find(|target| target.0 == to.slot()) {
                Some(target) => *target = (target.0, target.1 | to.mask(), target.2 | bits),
                None => targets.push((to.slot(), to.mask(), bits)),
            }
        }
        let mut movements = Vec::new();
        for (slot, mask, bits) in targets {
            let (mask, bits) = (mask.to_le_bytes(), bits.to_le_bytes());
            let ((), moved) = self.change_one(slot, Cause::Outside, |chip| {
                for port in Port::ALL {
                    chip.drive_actively(port, mask[port.index()], bits[port.index()]);
                }
            });
            if moved != 0 {
                movements.push((slot, moved, self.pins(slot)));
            }
        }
        movements
    }
}
