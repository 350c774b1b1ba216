//! The driver itself: what it knows of each chip, and plain reads and writes.

use std::fmt;

use crate::{
    card::Layout,
    chip::{Bit, Level, Mode, Pin, Port, bsr_word},
    error::{Error, Result, bail, error},
    hal::PortIo,
};

/// The control register's number. Ports A to C are 0 to 2.
pub(super) const CONTROL: usize = 3;
/// With either group in mode 1 or 2, Intel's datasheet lets a port write reach only these pins of C.
pub(super) const C_WRITABLE_IN_MIXED_MODES: u8 = 0x07;

// An indexed card has only two registers: the index selects one of the chip's registers, and the
// data register accesses it.
const INDEX: u16 = 0;
const DATA: u16 = 1;

/// The driver of one card, whose chips count from 0.
///
/// It keeps a copy of each output latch, so a pin write is one bus cycle, and so is a pin read.
/// A chip cannot tell its mode, so writes are refused until [`configure`](Self::configure) or
/// [`adopt`](Self::adopt) has stated it. No pin moves when a driver is made or dropped.
///
/// Writes are not read back; call [`verify`](Self::verify) for that. `configure` takes one bus cycle,
/// and one more for each output port. Buffered cards add cycles to it, and a card with indexed
/// access doubles every count.
///
/// ```
/// use dio8255::chip::{Direction::{Input, Output}, Level, Mode, Pin, Port};
///
/// # let card = dio8255::mock::MockCard::new(1)?;
/// let mut driver = card.driver();
/// assert!(driver.write_pin(0, Pin::A0, Level::Low).is_err()); // the mode is unknown
///
/// driver.configure(0, Mode::basic(Output, Input, Input), [0xff, 0, 0])?;
/// driver.write_bits(0, Port::A, 0x0f, 0x05)?; // four pins in one bus cycle
/// assert_eq!(driver.read_port(0, Port::A)?, 0xf5);
/// # Ok::<(), dio8255::Error>(())
/// ```
pub struct Driver<B: ?Sized> {
    pub(super) layout: Layout,
    indexed: bool,
    pub(super) chips: Box<[ChipState]>,
    /// The last field, so that a driver on any bus can be borrowed as a `Driver<dyn PortIo>`.
    pub(super) bus: B,
}

pub(super) struct ChipState {
    registers: [u16; 4],
    pub(super) known: Option<Known>,
    /// The IBF pins that the last mode write left high, for a byte that no peripheral sent.
    pub(super) false_ibf: u8,
    /// The OBF# pins of the outputs that have started, so that an acknowledge will raise INTR.
    pub(super) started: u8,
}

/// The mode and outputs that were last written to a chip.
#[derive(Clone, Copy, Debug)]
pub(super) struct Known {
    pub(super) mode: Mode,
    /// Each port's plain outputs.
    pub(super) outputs: [u8; 3],
    /// Their levels. Other bits are 0.
    pub(super) shadow: [u8; 3],
}

impl Known {
    pub(super) fn new(mode: Mode, levels: [u8; 3]) -> Self {
        let outputs = Port::ALL.map(|port| mode.outputs(port));
        let shadow = [0, 1, 2].map(|port| levels[port] & outputs[port]);
        Self {
            mode,
            outputs,
            shadow,
        }
    }
}

impl<B: ?Sized> fmt::Debug for Driver<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list()
            .entries(self.chips.iter().map(|chip| chip.known))
            .finish()
    }
}

impl<B: PortIo> Driver<B> {
    /// A driver for the chips that `layout` places on `bus`. It makes no bus cycle.
    pub fn new(bus: B, layout: Layout) -> Self {
        let chips = (0..layout.chips())
            .map(|chip| ChipState {
                registers: [0, 1, 2, 3].map(|register| layout.register(chip, register)),
                known: None,
                false_ibf: 0,
                started: 0,
            })
            .collect();
        Self {
            bus,
            indexed: layout.indexed(),
            layout,
            chips,
        }
    }
}

impl<B: PortIo + ?Sized> Driver<B> {
    /// The card's chips and abilities.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub(crate) fn bus(&self) -> &B {
        &self.bus
    }

    /// The bus. The driver does not learn of writes made through it.
    pub fn bus_mut(&mut self) -> &mut B {
        &mut self.bus
    }

    /// The chip's mode, if it has been configured or adopted.
    pub fn mode(&self, chip: usize) -> Option<Mode> {
        Some(self.chips.get(chip)?.known?.mode)
    }

    /// The levels last written to the plain outputs of ports A, B and C. Other bits are 0.
    pub fn outputs(&self, chip: usize) -> Option<[u8; 3]> {
        Some(self.chips.get(chip)?.known?.shadow)
    }

    /// Reads a port in one bus cycle, even on a chip of unknown mode.
    ///
    /// On a strobed input this takes the waiting byte. In modes 1 and 2, port C gives the status word.
    #[inline]
    pub fn read_port(&mut self, chip: usize, port: Port) -> Result<u8> {
        self.chip(chip)?;
        self.read_register(chip, port.index())
    }

    /// Reads a pin in one bus cycle. A pin of a handshake or its port is refused.
    #[inline]
    pub fn read_pin(&mut self, chip: usize, pin: Pin) -> Result<Level> {
        check_plain(chip, self.chip(chip)?.known, pin)?;
        Ok(pin
            .bit
            .level_in(self.read_register(chip, pin.port.index())?))
    }

    /// Writes all eight pins of a port. For a part of port C, use [`write_bits`](Self::write_bits).
    #[inline]
    pub fn write_port(&mut self, chip: usize, port: Port, byte: u8) -> Result<()> {
        self.write_bits(chip, port, 0xff, byte)
    }

    /// Writes one pin in one bus cycle.
    #[inline]
    pub fn write_pin(&mut self, chip: usize, pin: Pin, level: Level) -> Result<()> {
        self.write_bits(chip, pin.port, pin.bit.mask(), level.fill())
    }

    /// Writes the pins in `mask`, which must all be plain outputs, and leaves the others as they are.
    ///
    /// They change together in one bus cycle, which is made even if none changes. The exception is
    /// PC3-7 while a group is in mode 1 or 2: the chip takes those by BSR, one a cycle, from PC3 up.
    #[inline]
    pub fn write_bits(&mut self, chip: usize, port: Port, mask: u8, bits: u8) -> Result<()> {
        let known = self.with_outputs(chip, port, mask)?;
        if port != Port::C || known.mode.is_basic() {
            return self.write_latch(chip, port, mask, bits);
        }
        self.write_latch(chip, port, mask & C_WRITABLE_IN_MIXED_MODES, bits)?;
        Bit::ALL
            .into_iter()
            .filter(|bit| bit.mask() & mask & !C_WRITABLE_IN_MIXED_MODES != 0)
            .try_for_each(|bit| self.bsr(chip, bit, bit.level_in(bits)))
    }

    /// Sets or resets an output of port C by a BSR word, or by a port write if the card has no BSR.
    pub fn bsr(&mut self, chip: usize, bit: Bit, level: Level) -> Result<()> {
        let known = self.with_outputs(chip, Port::C, bit.mask())?;
        if !self.layout.has_bsr() {
            return self.write_latch(chip, Port::C, bit.mask(), level.fill());
        }
        self.write_register(chip, CONTROL, bsr_word(bit, level))?;
        self.remember(
            chip,
            Port::C,
            merge(known.shadow[Port::C.index()], bit.mask(), level.fill()),
        );
        Ok(())
    }

    /// Checks in one bus cycle that the port's plain outputs read back as they were written.
    ///
    /// An empty slot reads high, and a chip that has been reset reads as its pins are pulled. So
    /// only an output at the other level shows them. Some chips read back their latch and not their
    /// pins, so a success does not rule out a shorted pin.
    pub fn verify(&mut self, chip: usize, port: Port) -> Result<()> {
        let known = self.known(chip)?;
        let (outputs, written) = (known.outputs[port.index()], known.shadow[port.index()]);
        if outputs == 0 {
            return Ok(());
        }
        let read = self.read_register(chip, port.index())? & outputs;
        if read != written {
            bail!(
                ReadBack,
                "port {port} of chip {chip} reads {read:#04x} where {written:#04x} was written";
                "check the card's address and the load on its pins, then configure it again"
            );
        }
        Ok(())
    }

    /// Reads the control register of a real, unbuffered chip. On other cards, nothing says what
    /// that address does. An 82C55A gives its mode word, and an 8255A gives no fixed value.
    pub(crate) fn read_control(&mut self, chip: usize) -> Result<Option<u8>> {
        self.chip(chip)?;
        let is_real = self.layout.has_handshakes() && self.layout.has_bsr();
        is_real
            .then(|| self.read_register(chip, CONTROL))
            .transpose()
    }

    #[inline]
    pub(super) fn read_register(&mut self, chip: usize, register: usize) -> Result<u8> {
        let offset = self.select(chip, register)?;
        self.bus.read(offset)
    }

    #[inline]
    pub(super) fn write_register(&mut self, chip: usize, register: usize, byte: u8) -> Result<()> {
        let offset = self.select(chip, register)?;
        self.bus.write(offset, byte)
    }

    /// The index is written every time, since another process may have moved it.
    #[inline]
    fn select(&mut self, chip: usize, register: usize) -> Result<u16> {
        let place = self.chips[chip].registers[register];
        if !self.indexed {
            return Ok(place);
        }
        self.bus.write(INDEX, place as u8)?;
        Ok(DATA)
    }

    /// Makes one port write based on the shadow copy, which is updated only if the write succeeds.
    #[inline]
    fn write_latch(&mut self, chip: usize, port: Port, mask: u8, bits: u8) -> Result<()> {
        if mask != 0 {
            let byte = merge(self.known(chip)?.shadow[port.index()], mask, bits);
            self.write_register(chip, port.index(), byte)?;
            self.remember(chip, port, byte);
        }
        Ok(())
    }

    #[inline]
    fn remember(&mut self, chip: usize, port: Port, byte: u8) {
        if let Some(known) = &mut self.chips[chip].known {
            known.shadow[port.index()] = byte;
        }
    }

    #[inline]
    pub(super) fn chip(&self, chip: usize) -> Result<&ChipState> {
        let count = self.chips.len();
        self.chips.get(chip).ok_or_else(
            || error!(Name, "the card has no chip {chip}"; "it has {count}, counted from 0"),
        )
    }

    #[inline]
    pub(super) fn known(&self, chip: usize) -> Result<Known> {
        self.chip(chip)?.known.ok_or_else(
            || error!(Refused, "the mode of chip {chip} is unknown"; "configure or adopt it first"),
        )
    }

    /// What is known of the chip, if the pins in `mask` are all plain outputs.
    #[inline]
    pub(super) fn with_outputs(&self, chip: usize, port: Port, mask: u8) -> Result<Known> {
        let known = self.known(chip)?;
        match mask & !known.outputs[port.index()] {
            0 => Ok(known),
            others => Err(not_an_output(chip, known.mode, port, others)),
        }
    }
}

#[inline]
fn merge(byte: u8, mask: u8, bits: u8) -> u8 {
    (byte & !mask) | (bits & mask)
}

/// Refuses a pin that is known to belong to a handshake or its port.
#[inline]
pub(super) fn check_plain(chip: usize, known: Option<Known>, Pin { port, bit }: Pin) -> Result<()> {
    match known {
        Some(Known { mode, .. })
            if !mode.is_basic() && (mode.inputs(port) | mode.outputs(port)) & bit.mask() == 0 =>
        {
            Err(not_an_output(chip, mode, port, bit.mask()))
        }
        _ => Ok(()),
    }
}

/// The error that explains why the lowest pin in `mask` is not an output.
#[cold]
fn not_an_output(chip: usize, mode: Mode, port: Port, mask: u8) -> Error {
    let bit = mask.trailing_zeros();
    if mode.inputs(port) & (1 << bit) != 0 {
        error!(
            Input,
            "{port}{bit} of chip {chip} is an input";
            "configure it as an output, or leave it out"
        )
    } else {
        error!(
            Stream,
            "{port}{bit} of chip {chip} belongs to a handshake";
            "use the strobed port's handle"
        )
    }
}
