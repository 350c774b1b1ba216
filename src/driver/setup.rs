//! Setting a chip's mode, with the sequences that buffered cards need.

use super::card::{C_WRITABLE_IN_MIXED_MODES, CONTROL, Driver, Known};
use crate::{
    card::Buffers,
    chip::{Bit, Handshake, Level, Mode, Port, bsr_word},
    error::{Result, bail},
    hal::PortIo,
};

// The PCM-3724's buffer registers. A set bit is an output, or an open gate.
const BUFFER_DIRECTIONS: u16 = 8;
const BUFFER_GATES: u16 = 9;
/// On a tristate card, a control word with this bit floats the buffers, and one without turns them on.
const TRISTATE: u8 = 0x80;

impl<B: PortIo + ?Sized> Driver<B> {
    /// Takes over a chip that is already in `mode`, with `outputs` on ports A, B and C.
    ///
    /// It makes no bus cycle, so no pin moves. Bits of `outputs` that are not plain outputs are
    /// ignored. [`read_port`](Self::read_port) gives the levels of running outputs.
    pub fn adopt(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()> {
        self.check_mode(chip, mode)?;
        self.chips[chip].known = Some(Known::new(mode, outputs));
        Ok(())
    }

    /// Writes the mode, and straight after it `outputs` to the plain outputs of ports A, B and C.
    ///
    /// **A mode write takes every output of the chip low**, even if the mode is the same as before,
    /// until its port is written a bus cycle or three later. Cards with gated or tristate buffers
    /// hide that, and some chips leave port B as it was. So configure once, and [`adopt`](Self::adopt) a chip that is running.
    ///
    /// Both chips of a PCM-3724 share write-only buffer registers. If the other chip is running,
    /// adopt it first, or its buffers close.
    ///
    /// If a strobed input has IBF high straight after the mode write, no peripheral sent that byte,
    /// and it is discarded.
    ///
    /// After a bus error the chip's mode is unknown.
    pub fn configure(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()> {
        self.configure_and_read(chip, mode, outputs, None).map(drop)
    }

    /// Like [`configure`](Self::configure), but also reads the port `probe` between writing the
    /// mode and writing the outputs.
    pub(crate) fn configure_and_read(
        &mut self,
        chip: usize,
        mode: Mode,
        outputs: [u8; 3],
        probe: Option<Port>,
    ) -> Result<Option<u8>> {
        self.check_mode(chip, mode)?;
        let known = Known::new(mode, outputs);
        let state = &mut self.chips[chip];
        let before = state.known.take();
        (state.false_ibf, state.started) = (0, 0);
        let read = match self.layout.buffers() {
            _ if self.layout.inputs_only() => None,
            Buffers::None => {
                self.preload_port_b(chip, before, known)?;
                self.write_mode(chip, known, probe)?
            }
            Buffers::Tristate => {
                let read = self.write_mode(chip, known, probe)?;
                self.write_register(chip, CONTROL, mode.word() & !TRISTATE)?;
                read
            }
            Buffers::Gated => {
                let (directions, gates) = (0..self.chips.len())
                    .filter_map(|other| Some(buffer_bits(other, self.mode(other)?)))
                    .fold((0, 0), |all, one| (all.0 | one.0, all.1 | one.1));
                let (our_directions, our_gates) = buffer_bits(chip, mode);
                self.bus.write(BUFFER_GATES, gates)?;
                let read = self.write_mode(chip, known, probe)?;
                self.bus
                    .write(BUFFER_DIRECTIONS, directions | our_directions)?;
                self.bus.write(BUFFER_GATES, gates | our_gates)?;
                read
            }
        };
        self.chips[chip].known = Some(known);
        self.discard_false_bytes(chip)
            .inspect_err(|_| self.chips[chip].known = None)?;
        Ok(read)
    }

    /// On some chips a mode write does not clear port B. Its old latch would then drive pins high
    /// that are meant to stay low, so the port gets its new levels beforehand as well.
    fn preload_port_b(&mut self, chip: usize, before: Option<Known>, new: Known) -> Result<()> {
        let b = Port::B.index();
        let has_low_pin = new.outputs[b] & !new.shadow[b] != 0;
        // A write to a strobed output would send the byte to its peripheral.
        let is_strobed = before.is_some_and(|known| known.mode.has(Handshake::BOut));
        if has_low_pin && !is_strobed && self.layout.probe().is_some() {
            self.write_register(chip, b, new.shadow[b])?;
        }
        Ok(())
    }

    fn write_mode(&mut self, chip: usize, known: Known, probe: Option<Port>) -> Result<Option<u8>> {
        let Known {
            mode,
            mut outputs,
            shadow,
        } = known;
        let c = Port::C.index();
        let mut by_bsr = 0;
        if !mode.is_basic() && self.layout.has_bsr() {
            by_bsr = shadow[c] & !C_WRITABLE_IN_MIXED_MODES;
            outputs[c] &= C_WRITABLE_IN_MIXED_MODES;
        }
        self.write_register(chip, CONTROL, mode.word())?;
        // Every output is low now, which turns active-low loads on, so one failed write must not
        // stop the rest. IBF is read first, before a peripheral has had time to strobe a real byte
        // in.
        let mut result = self.note_false_ibf(chip, mode);
        let read = probe.map(|port| self.read_register(chip, port.index()));
        for port in 0..outputs.len() {
            if outputs[port] != 0 {
                result = result.and(self.write_register(chip, port, shadow[port]));
            }
        }
        for bit in Bit::ALL {
            if by_bsr & bit.mask() != 0 {
                result = result.and(self.write_register(chip, CONTROL, bsr_word(bit, Level::High)));
            }
        }
        result.and(read.transpose())
    }

    fn check_mode(&self, chip: usize, mode: Mode) -> Result<()> {
        self.chip(chip)?;
        if self.layout.inputs_only() && mode != Mode::RESET {
            bail!(Unsupported, "this card has only plain inputs"; "make every port an input");
        }
        if !mode.is_basic() && !self.layout.has_handshakes() {
            bail!(
                Unsupported,
                "this card has mode 0 only";
                "modes 1 and 2 need one with real, unbuffered 8255 chips"
            );
        }
        if mode.c_upper != mode.c_lower && !self.layout.can_split_c() {
            bail!(
                Unsupported,
                "port C has one buffer on this card";
                "give both halves the same direction"
            );
        }
        Ok(())
    }
}

/// A chip's bits in the direction and gate registers, which have C, B and A of each chip from bit 0 up.
fn buffer_bits(chip: usize, mode: Mode) -> (u8, u8) {
    let directions = Port::ALL.into_iter().fold(0, |bits, port| {
        bits << 1 | u8::from(mode.outputs(port) != 0)
    });
    (directions << (3 * chip), 0b111 << (3 * chip))
}
