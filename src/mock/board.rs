//! One instant in a mock world: a chip changes, and peripherals, wires and interrupts follow.

use super::{
    memory::{Transaction, at},
    model::Chip,
    peripheral, recorder,
};
use crate::{
    chip::Port,
    error::{Result, bail},
};

/// A ring of wires and handshakes can oscillate; it is cut off after this many changes.
const MAX_RIPPLES: usize = 4 * at::MAX_WIRES;

/// A pin anywhere in the world: 32 times its chip's slot, plus its place among the chip's 24.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) struct Terminal(u16);

impl Terminal {
    pub(super) fn new(slot: usize, port: Port, bit: u8) -> Self {
        Self((32 * slot + 8 * port.index()) as u16 + u16::from(bit))
    }

    fn slot(self) -> usize {
        usize::from(self.0 / 32) % at::MAX_CHIPS
    }

    /// The pin's bit among the chip's 24.
    fn mask(self) -> u32 {
        1 << (self.0 % 32)
    }
}

/// Who changes a chip.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    Bus,
    Outside,
}

/// The chips of a locked world. A chip's slot has three words of state, whose upper half-word
/// keeps the pins as last recorded, and a word that names its card and its place there.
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

    /// Applies `action` to a chip, and lets the world settle.
    #[inline]
    pub(super) fn change<T>(
        &mut self,
        slot: usize,
        cause: Cause,
        action: impl FnOnce(&mut Chip) -> T,
    ) -> T {
        let (value, moved) = self.change_one(slot, cause, action);
        if moved != 0 && self.memory.get(at::WIRE_COUNT) != 0 {
            self.ripple(slot, moved);
        }
        value
    }

    /// As `change`, but for the wires. It also gives the mask of the pins that moved.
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
        if cause == Cause::Bus && intrs == 0 && chip.pack()[0] == words[0] {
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
            let time = *self
                .time
                .get_or_insert_with(|| recorder::next_time(self.memory));
            recorder::record_change(self.memory, time, slot, moved, after);
        }
        if after & intrs & (moved | (strobed as u32) << 16) != 0
            || (moved != 0 && cause == Cause::Outside)
        {
            self.interrupt(self.place(slot).0);
        }
        (value, moved)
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
    pub(super) fn let_interrupt(&mut self, card: usize, unmasked: bool) {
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

    fn wires(&self) -> usize {
        self.memory.count(at::WIRE_COUNT, at::MAX_WIRES)
    }

    fn wire(&self, index: usize) -> (Terminal, Terminal) {
        let word = self.memory.get(at::WIRES + 8 * index);
        (Terminal((word >> 16) as u16), Terminal(word as u16))
    }

    /// Makes the pin `to` follow the pin `from`, in place of whatever drove it.
    pub(super) fn connect(&mut self, from: Terminal, to: Terminal) -> Result<()> {
        if from == to {
            bail!(Usage, "a wire needs two different pins");
        }
        self.disconnect(to.slot(), to.mask());
        let count = self.wires();
        if count == at::MAX_WIRES {
            bail!(
                Limit,
                "the mock has room for {count} wires";
                "drive an input to remove its wire"
            );
        }
        self.memory.set(
            at::WIRES + 8 * count,
            u64::from(from.0) << 16 | u64::from(to.0),
        );
        self.memory.set(at::WIRE_COUNT, count as u64 + 1);
        self.ripple(from.slot(), from.mask());
        Ok(())
    }

    /// Removes the wires that end at these of the slot's 24 pins.
    pub(super) fn disconnect(&mut self, slot: usize, pins: u32) {
        for index in (0..self.wires()).rev() {
            let (_, to) = self.wire(index);
            if to.slot() == slot && to.mask() & pins != 0 {
                let last = self.wires() - 1;
                self.memory
                    .set(at::WIRES + 8 * index, self.memory.get(at::WIRES + 8 * last));
                self.memory.set(at::WIRE_COUNT, last as u64);
            }
        }
    }

    /// Carries moved pins along their wires, and then whatever those move in turn.
    fn ripple(&mut self, slot: usize, moved: u32) {
        let mut work = vec![(slot, moved, self.pins(slot))];
        let mut next = 0;
        while let Some(&(slot, moved, levels)) = work.get(next).filter(|_| next < MAX_RIPPLES) {
            next += 1;
            // Each chip gets its new levels together, data before strobes.
            let mut targets: Vec<(usize, u32, u32)> = Vec::new();
            for index in 0..self.wires() {
                let (from, to) = self.wire(index);
                if from.slot() != slot || from.mask() & moved == 0 {
                    continue;
                }
                let bits = if levels & from.mask() == 0 {
                    0
                } else {
                    to.mask()
                };
                match targets.iter_mut().find(|target| target.0 == to.slot()) {
                    Some(target) => *target = (target.0, target.1 | to.mask(), target.2 | bits),
                    None => targets.push((to.slot(), to.mask(), bits)),
                }
            }
            for (target, mask, bits) in targets {
                let (mask, bits) = (mask.to_le_bytes(), bits.to_le_bytes());
                let ((), moved) = self.change_one(target, Cause::Outside, |chip| {
                    for port in Port::ALL {
                        chip.drive(port, mask[port.index()], bits[port.index()]);
                    }
                });
                if moved != 0 {
                    work.push((target, moved, self.pins(target)));
                }
            }
        }
    }
}
