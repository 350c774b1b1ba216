//! A mock card: its bus on one side, and its connector on the other.

use std::sync::Arc;

use super::{
    Variant,
    board::Cause,
    file::at,
    irq::MockIrq,
    model::{FLOATING_BUS, Part},
    peripheral::Queue,
    recorder::{self, Change, Cycle},
    wires::{self, Coupling, Terminal},
    world::{World, absent_at},
};
use crate::{
    card::Layout,
    chip::{Direction, Handshake, Pin, Port},
    driver::Driver,
    error::{Result, bail, error},
    hal::{Irq, PortIo},
};

/// A card of chips that lie 4 bytes apart, with a pull-up on every pin.
///
/// Clones are the same card, and may be in different threads. Give one to a [`Driver`], and play
/// the outside world with another. Only [`PortIo`] calls make bus cycles.
#[derive(Clone, Debug)]
pub struct MockCard {
    world: World,
    index: usize,
    /// Where each chip is in the world.
    slots: Arc<[usize]>,
}

/// Levels for some pins of one port, anywhere in a world.
#[derive(Clone, Copy)]
pub(crate) struct Levels {
    slot: usize,
    port: Port,
    mask: u8,
    bits: u8,
}

impl MockCard {
    /// A card of 1 to 128 8255A chips, just after power-on. It lives in this process's memory.
    pub fn new(chips: usize) -> Result<Self> {
        Self::with_part(Part::Nmos8255A, chips)
    }

    /// As [`new`](Self::new), with a choice of chip.
    pub fn with_part(part: Part, chips: usize) -> Result<Self> {
        if !(1..=at::MAX_CHIPS).contains(&chips) {
            bail!(
                Usage,
                "a mock card has 1 to {} chips, not {chips}",
                at::MAX_CHIPS
            );
        }
        Self::plugged(World::private()?, part, "", chips)
    }

    fn plugged(world: World, part: Part, key: &str, chips: usize) -> Result<Self> {
        let (index, slots) = world.plug(part, key, chips)?;
        Ok(Self {
            world,
            index,
            slots: slots.into(),
        })
    }

    /// A new driver for this card.
    pub fn driver(&self) -> Driver<Self> {
        Driver::new(self.clone(), Layout::plain(self.slots.len()))
    }

    /// Drives the pins in `mask` from outside, and removes any wires that end at them. High is the
    /// same as released, and on a pin that the chip drives too, the chip wins.
    pub fn drive(&self, chip: usize, port: Port, mask: u8, bits: u8) -> Result<()> {
        self.world.drive(&[self.levels(chip, port, mask, bits)?])
    }

    /// What [`drive`](Self::drive) would do, for [`World::drive`] to do along with others.
    pub(crate) fn levels(&self, chip: usize, port: Port, mask: u8, bits: u8) -> Result<Levels> {
        let slot = self.slot(chip)?;
        Ok(Levels {
            slot,
            port,
            mask,
            bits,
        })
    }

    /// The levels that a meter would show on ports A, B and C.
    pub fn pins(&self, chip: usize) -> Result<[u8; 3]> {
        let slot = self.slot(chip)?;
        let [a, b, c, _] = self.world.act(|board| Ok(board.pins(slot)))?.to_le_bytes();
        Ok([a, b, c])
    }

    /// Makes the pin `to` follow the pin `from`. Each is a chip's number and one of its pins.
    pub fn wire(&self, from: (usize, Pin), to: (usize, Pin)) -> Result<()> {
        let end = |(chip, pin): (usize, Pin)| (self, chip, pin.port, pin.bit.index());
        self.world.wire(end(from), end(to), Coupling::default())
    }

    /// Gives every chip these variants in place of those it had. None makes them ideal 8255As.
    pub fn set_variants(&self, variants: &[Variant]) -> Result<()> {
        self.world.act(|board| {
            for &slot in self.slots.iter() {
                board.change(slot, Cause::Outside, |chip| chip.set_variants(variants));
            }
            Ok(())
        })
    }

    /// The variants that the card's first chip has.
    pub fn variants(&self) -> Result<Vec<Variant>> {
        let slot = self.slot(0)?;
        let chip = self.world.act(|board| Ok(board.chip(slot)))?;
        Ok(Variant::ALL
            .iter()
            .copied()
            .filter(|&variant| chip.has(variant))
            .collect())
    }

    /// Pulses RESET behind the driver's back, as a suspend does.
    pub fn reset(&self) -> Result<()> {
        self.world.reset()
    }

    /// Takes the card out of its slot, or puts it back. An empty slot reads `0xff` and ignores writes.
    pub fn set_absent(&self, absent: bool) -> Result<()> {
        self.world.act(|board| {
            board.memory.set(absent_at(self.index), absent.into());
            Ok(())
        })
    }

    /// Holds the pins in `mask` at `bits`, whatever drives them. They read so too, except for the
    /// outputs of a chip with [`Variant::ReadsLatch`].
    pub fn stick(&self, chip: usize, port: Port, mask: u8, bits: u8) -> Result<()> {
        let slot = self.slot(chip)?;
        self.world.act(|board| {
            board.change(slot, Cause::Outside, |chip| chip.stick(port, mask, bits));
            Ok(())
        })
    }

    /// Puts the card back in its slot, and frees its stuck pins.
    pub fn clear_faults(&self) -> Result<()> {
        self.world.clear_faults()
    }

    /// The latest 16,384 bus cycles since the last call, oldest first.
    pub fn take_log(&self) -> Result<Vec<Cycle>> {
        self.world.log(true)
    }

    /// The pin changes of the latest 16,384 instants since the last call, oldest first.
    pub fn take_history(&self) -> Result<Vec<Change>> {
        self.world.history(true)
    }

    /// The card's interrupt, masked. It fires when an INTR rises or the outside moves a pin.
    pub fn irq(&self) -> Result<Box<dyn Irq>> {
        Ok(Box::new(MockIrq::new(self.world.clone(), self.index)?))
    }

    /// Gives bytes to the peripheral of a strobed input, and says how many fit in its 64 KiB queue.
    ///
    /// It strobes one in whenever the chip runs this handshake and IBF is low, but no sooner than
    /// one bus cycle after a mode write.
    pub fn feed(&self, chip: usize, handshake: Handshake, bytes: &[u8]) -> Result<usize> {
        let slot = self.slot(chip)?;
        if handshake.direction() != Direction::Input {
            bail!(Usage, "cannot feed {handshake}"; "drain it");
        }
        self.world.act(|board| {
            let count = Queue::find(board.memory, slot, handshake)?.push(board.memory, bytes);
            board.change(slot, Cause::Bus, |_| ());
            Ok(count)
        })
    }

    /// Takes the bytes that the peripheral of a strobed output has received, and says how many.
    ///
    /// The peripheral then acknowledges further bytes as they come, into a 64 KiB queue, until it
    /// has had `wanted`, counting those that this call returns. So 0 stalls it.
    pub fn drain(
        &self,
        chip: usize,
        handshake: Handshake,
        bytes: &mut [u8],
        wanted: u64,
    ) -> Result<usize> {
        let slot = self.slot(chip)?;
        if handshake.direction() != Direction::Output {
            bail!(Usage, "cannot drain {handshake}"; "feed it");
        }
        let count = self.world.act(|board| {
            let queue = Queue::find(board.memory, slot, handshake)?;
            queue.allow(board.memory, wanted);
            board.change(slot, Cause::Bus, |_| ());
            Ok(queue.pop(board.memory, bytes))
        })?;
        // A queue that was full has room now. Refill it in a separate transaction, because undoing
        // the first one would need the bytes that this overwrites.
        self.world.act(|board| {
            board.change(slot, Cause::Bus, |_| ());
            Ok(count)
        })
    }

    #[inline]
    fn slot(&self, chip: usize) -> Result<usize> {
        if chip < self.slots.len() {
            return Ok(self.slots[chip]);
        }
        Err(error!(
            Name,
            "the mock card has no chip {chip}";
            "it has {}, counted from 0", self.slots.len()
        ))
    }

    fn terminal(&self, chip: usize, port: Port, bit: u8) -> Result<Terminal> {
        if bit > 7 {
            bail!(Name, "port {port} has no bit {bit}"; "use 0 to 7");
        }
        Ok(Terminal::new(self.slot(chip)?, port, bit))
    }

    /// One bus cycle: a write of `byte`, or a read if there is none.
    #[inline]
    fn cycle(&self, offset: u16, byte: Option<u8>) -> Result<u8> {
        let (slot, register) = (self.slot(offset as usize / 4)?, offset as u8 & 3);
        self.world.act(|board| {
            let seen = if board.memory.get(absent_at(self.index)) != 0 {
                byte.unwrap_or(FLOATING_BUS)
            } else {
                board.change(slot, Cause::Bus, |chip| match byte {
                    Some(byte) => {
                        chip.write_register(register, byte);
                        byte
                    }
                    None => chip.read_register(register),
                })
            };
            recorder::record_cycle(board.memory, slot, byte.is_some(), register, seen);
            Ok(seen)
        })
    }
}

impl World {
    /// The card with this key. It is plugged in, or gains chips, if it has fewer than `chips`.
    pub(crate) fn card(&self, key: &str, chips: usize) -> Result<MockCard> {
        MockCard::plugged(self.clone(), Part::Nmos8255A, key, chips)
    }

    /// Drives pins from outside, with no bus cycle between the first and the last.
    pub(crate) fn drive(&self, levels: &[Levels]) -> Result<()> {
        self.act(|board| {
            for &Levels {
                slot,
                port,
                mask,
                bits,
            } in levels
            {
                wires::remove(board.memory, slot, u32::from(mask) << (8 * port.index()));
                board.change(slot, Cause::Outside, |chip| chip.drive(port, mask, bits));
            }
            Ok(())
        })
    }

    /// Makes the pin `to` follow the pin `from`, until `to` is driven or wired again.
    pub(crate) fn wire(
        &self,
        from: (&MockCard, usize, Port, u8),
        to: (&MockCard, usize, Port, u8),
        coupling: Coupling,
    ) -> Result<()> {
        let from = from.0.terminal(from.1, from.2, from.3)?;
        let to = to.0.terminal(to.1, to.2, to.3)?;
        self.act(|board| board.connect(from, to, coupling))
    }
}

impl PortIo for MockCard {
    fn read(&mut self, offset: u16) -> Result<u8> {
        self.cycle(offset, None)
    }

    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        self.cycle(offset, Some(byte)).map(drop)
    }
}
