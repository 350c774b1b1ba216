//! One 8255, from its pins to its registers.
//!
//! It decodes control words by itself, and takes only the names of ports from `chip`, so a mistake
//! in the driver's encoder cannot cancel out here.

use super::Variant;
use crate::{
    chip::Port,
    error::{Result, bail},
    hal::PortIo,
};

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const RESET_WORD: u8 = 0x9b;
/// What a read gives when nothing drives the data bus.
pub(super) const FLOATING_BUS: u8 = 0xff;
/// What control reads have given on real 8255As.
const CONTROL_NOISE: [u8; 4] = [0x7f, 0x1a, 0xff, 0xf7];

// Port C in modes 1 and 2. Each STB# or ACK# has its IBF or OBF# one pin up on port A, and one pin
// down on port B.
const INTR_B: u8 = 0x01;
const FLAG_B: u8 = 0x02;
pub(super) const STROBE_B: u8 = 0x04;
const INTR_A: u8 = 0x08;
pub(super) const STB_A: u8 = 0x10;
const IBF_A: u8 = 0x20;
pub(super) const ACK_A: u8 = 0x40;
const OBF_A: u8 = 0x80;

/// The two makes of the chip.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Part {
    /// The NMOS 8255A. Its control register cannot be read; the model gives `0xff`.
    Nmos8255A,
    /// The CMOS 82C55A. Its control register reads back the last mode word.
    Cmos82C55A,
}

/// One chip in all three modes, with a pull-up on every pin. Its registers are at offsets 0 to 3.
///
/// It follows Intel's datasheet and has no timing, so it also suits an emulator. The manual's page on
/// cards says what it does where the datasheet is silent, and which of that real chips confirm.
///
/// ```
/// use dio8255::{chip::Port, hal::PortIo, mock::{Chip, Part}};
///
/// let mut chip = Chip::new(Part::Nmos8255A);
/// chip.write(3, 0x80)?; // a mode write clears every output latch
/// chip.write(3, 0x0f)?; // set PC7
/// assert_eq!(chip.pins(Port::C), 0x80);
/// # Ok::<(), dio8255::Error>(())
/// ```
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Chip {
    control: u8,
    /// The output latches. In modes 1 and 2, port C's also holds the handshake flip-flops: IBF and
    /// OBF# in their own places, and INTE in that of STB# or ACK#.
    latch: [u8; 3],
    input_latch: [u8; 2],
    /// The INTR pins that show a level put there by BSR, in place of their formula.
    forced: u8,
    /// The mask of its [`Variant`]s.
    variants: u8,
    control_reads: u8,
    /// The pins of port A that the bus hold keeps low.
    held_low: u8,
    /// The ACK# pins that have not been low since the mode write.
    unacknowledged: u8,
    /// Whether the last bus cycle was a mode write, to which a peripheral takes time to react.
    mode_is_new: bool,
    outside: [u8; 3],
    stuck: [u8; 3],
    stuck_levels: [u8; 3],
}

fn merge(byte: u8, mask: u8, bits: u8) -> u8 {
    (byte & !mask) | (bits & mask)
}

/// The IBF and OBF# pins that go with these STB# and ACK# pins.
fn flags_of(strobes: u8) -> u8 {
    ((strobes & (STB_A | ACK_A)) << 1) | ((strobes & STROBE_B) >> 1)
}

/// The INTR pins that go with these STB# and ACK# pins.
fn intrs_of(strobes: u8) -> u8 {
    (if strobes & (STB_A | ACK_A) != 0 {
        INTR_A
    } else {
        0
    }) | (if strobes & STROBE_B != 0 { INTR_B } else { 0 })
}

/// The STB# and ACK# places of the IBF and OBF# pins that are set in `byte`.
fn strobes_of(byte: u8) -> u8 {
    ((byte & (IBF_A | OBF_A)) >> 1) | ((byte & FLAG_B) << 1)
}

impl Chip {
    /// A chip just after power-on, with nothing driving its pins.
    pub fn new(part: Part) -> Self {
        Self {
            control: RESET_WORD,
            latch: [0; 3],
            input_latch: [0; 2],
            forced: 0,
            variants: match part {
                Part::Nmos8255A => 0,
                Part::Cmos82C55A => Variant::ReadsMode.mask(),
            },
            control_reads: 0,
            held_low: 0,
            unacknowledged: 0,
            mode_is_new: false,
            outside: [0xff; 3],
            stuck: [0; 3],
            stuck_levels: [0; 3],
        }
    }

    /// Gives the chip these variants in place of those it had. None makes it an ideal 8255A.
    pub fn set_variants(&mut self, variants: &[Variant]) {
        self.variants = variants
            .iter()
            .fold(0, |mask, variant| mask | variant.mask());
        self.held_low = 0;
        if self.has(Variant::KeepsPortB) && self.driven(B) == 0 {
            self.latch[B] = 0xff;
        }
    }

    pub(super) fn has(&self, variant: Variant) -> bool {
        self.variants & variant.mask() != 0
    }

    /// Pulses RESET. Levels driven from outside stay.
    pub fn reset(&mut self) {
        self.write_register(3, RESET_WORD);
        if self.has(Variant::KeepsPortB) {
            self.latch[B] = 0xff;
        }
    }

    /// Drives the pins in `mask` from outside. High is the same as released, and on a pin that the
    /// chip drives too, the chip wins.
    pub fn drive(&mut self, port: Port, mask: u8, bits: u8) {
        self.hold_port_a();
        self.set_outside(port, mask, bits);
    }

    /// As [`drive`](Self::drive), but from a real output, whose high level overcomes the bus hold.
    pub(super) fn drive_actively(&mut self, port: Port, mask: u8, bits: u8) {
        self.hold_port_a();
        if port == Port::A {
            self.held_low &= !(mask & bits);
        }
        self.set_outside(port, mask, bits);
    }

    /// Notes the levels of port A, before a change that may release its pins.
    fn hold_port_a(&mut self) {
        if self.has(Variant::BusHold) {
            self.held_low = !self.levels(A);
        }
    }

    fn set_outside(&mut self, port: Port, mask: u8, bits: u8) {
        let before = self.sensed_c();
        let index = port as usize;
        self.outside[index] = merge(self.outside[index], mask, bits);
        self.after_outside_change(before);
    }

    /// The levels that a meter would show on the port's pins.
    pub fn pins(&self, port: Port) -> u8 {
        self.levels(port as usize)
    }

    /// Holds the pins in `mask` at `bits`, whatever drives them.
    pub(super) fn stick(&mut self, port: Port, mask: u8, bits: u8) {
        let before = self.sensed_c();
        let index = port as usize;
        self.stuck[index] |= mask;
        self.stuck_levels[index] = merge(self.stuck_levels[index], mask, bits);
        self.after_outside_change(before);
    }

    pub(super) fn unstick(&mut self) {
        let before = self.sensed_c();
        self.stuck = [0; 3];
        self.after_outside_change(before);
    }

    /// What the outside drives on the port.
    pub(super) fn outside(&self, port: Port) -> u8 {
        self.outside[port as usize]
    }

    /// All 24 levels, with port A in the low byte.
    pub(super) fn all_pins(&self) -> u32 {
        self.levels(A) as u32 | (self.levels(B) as u32) << 8 | (self.levels(C) as u32) << 16
    }

    /// The port C pins that this mode uses as STB#.
    pub(super) fn stb_pins(&self) -> u8 {
        let a = self.control & 0x40 != 0 || self.control & 0x30 == 0x30;
        (if a { STB_A } else { 0 })
            | (if self.control & 0x06 == 0x06 {
                STROBE_B
            } else {
                0
            })
    }

    /// The port C pins that this mode uses as ACK#.
    pub(super) fn ack_pins(&self) -> u8 {
        let a = self.control & 0x40 != 0 || self.control & 0x30 == 0x20;
        (if a { ACK_A } else { 0 })
            | (if self.control & 0x06 == 0x04 {
                STROBE_B
            } else {
                0
            })
    }

    /// The port C pins that this mode uses as STB# or ACK#.
    pub(super) fn strobe_pins(&self) -> u8 {
        if self.control & 0x64 == 0 {
            0
        } else {
            self.stb_pins() | self.ack_pins()
        }
    }

    /// The port C pins that this mode uses as INTR.
    pub(super) fn intr_pins(&self) -> u8 {
        intrs_of(self.strobe_pins())
    }

    /// Whether the IBF or OBF# that goes with `strobe` is low, which tells a peripheral to act.
    /// A handshake with a stuck pin cannot go through, so it stalls.
    pub(super) fn awaits(&self, strobe: u8) -> bool {
        let flag = flags_of(strobe);
        !self.mode_is_new && self.latch[C] & flag == 0 && self.stuck[C] & (flag | strobe) == 0
    }

    pub(super) fn read_register(&mut self, register: u8) -> u8 {
        self.mode_is_new = false;
        let index = register as usize;
        match index {
            A | B => {
                let strobe = self.stb_pins() & if index == A { STB_A } else { STROBE_B };
                if strobe == 0 {
                    return self.read_back(index);
                }
                self.serve(strobe);
                self.input_latch[index]
            }
            C => merge(self.read_back(C), self.strobe_pins(), self.latch[C]),
            _ if self.has(Variant::ReadsMode) => self.control,
            _ if self.has(Variant::ControlNoise) => {
                self.control_reads = self.control_reads.wrapping_add(1);
                CONTROL_NOISE[usize::from(self.control_reads) % CONTROL_NOISE.len()]
            }
            _ => FLOATING_BUS,
        }
    }

    pub(super) fn write_register(&mut self, register: u8, byte: u8) {
        self.hold_port_a();
        self.mode_is_new = false;
        let index = register as usize;
        match index {
            A | B => {
                self.latch[index] = byte;
                self.serve(self.ack_pins() & if index == A { ACK_A } else { STROBE_B });
            }
            C => {
                // A port write reaches only the halves whose group is in mode 0, and never INTR.
                let upper = if self.control & 0x60 == 0 { 0xf0 } else { 0 };
                let lower = if self.control & 0x04 == 0 { 0x0f } else { 0 };
                self.latch[C] = merge(self.latch[C], (upper | lower) & !self.intr_pins(), byte);
            }
            _ if byte & 0x80 != 0 => self.set_mode(byte),
            _ => {
                let pin = 1 << ((byte >> 1) & 7);
                self.latch[C] = merge(self.latch[C], pin, if byte & 1 == 0 { 0 } else { pin });
                self.forced |= pin & self.intr_pins();
                self.forced &= !intrs_of((pin | strobes_of(pin)) & self.strobe_pins());
                self.settle();
            }
        }
    }

    fn set_mode(&mut self, word: u8) {
        self.control = word;
        let only_on = |variant, bits| if self.has(variant) { bits } else { 0 };
        let port_b = only_on(Variant::KeepsPortB, self.latch[B]);
        let flags = flags_of(self.ack_pins() | only_on(Variant::FalseIbf, self.stb_pins()));
        self.unacknowledged = only_on(Variant::LateIntr, self.ack_pins());
        self.latch = [0, port_b, flags];
        self.forced = 0;
        self.mode_is_new = self.stb_pins() != 0;
        self.settle();
    }

    /// A read or write of a strobed port lowers its IBF or OBF#.
    fn serve(&mut self, strobe: u8) {
        if strobe != 0 {
            self.latch[C] &= !flags_of(strobe);
            self.forced &= !intrs_of(strobe);
            self.settle();
        }
    }

    fn after_outside_change(&mut self, port_c_before: u8) {
        if self.forced != 0 {
            self.forced &= !intrs_of((port_c_before ^ self.sensed_c()) & self.strobe_pins());
        }
        self.settle();
    }

    /// STB# and ACK# act for as long as they are low.
    fn settle(&mut self) {
        let low = self.strobe_pins() & !self.sensed_c();
        if low == 0 {
            return;
        }
        self.latch[C] |= flags_of(low);
        self.unacknowledged &= !low;
        let loading = low & self.stb_pins();
        if loading & STB_A != 0 {
            self.input_latch[A] = self.levels(A);
        }
        if loading & STROBE_B != 0 {
            self.input_latch[B] = self.levels(B);
        }
    }

    /// Port C's levels where the chip does not drive it.
    fn sensed_c(&self) -> u8 {
        merge(self.outside[C], self.stuck[C], self.stuck_levels[C])
    }

    /// The pins of a port that the chip drives.
    fn driven(&self, index: usize) -> u8 {
        let only_if = |condition, pins| if condition { pins } else { 0 };
        let outputs = |input_bit: u8, pins| only_if(self.control & input_bit == 0, pins);
        match index {
            A if self.control & 0x40 != 0 => only_if(self.sensed_c() & ACK_A == 0, 0xff),
            A => outputs(0x10, 0xff),
            B => outputs(0x02, 0xff),
            _ => {
                let (plain, strobes) = (
                    outputs(0x08, 0xf0) | outputs(0x01, 0x0f),
                    self.strobe_pins(),
                );
                (plain & !strobes) | flags_of(strobes) | intrs_of(strobes)
            }
        }
    }

    /// The levels that the chip gives to the pins that it drives.
    fn driven_levels(&self, index: usize) -> u8 {
        let latch = self.latch[index];
        if index != C {
            return latch;
        }
        // INTR = INTE and (IBF or OBF#) and (STB# or ACK#)
        let strobes = self.strobe_pins();
        let asking = strobes & latch & strobes_of(latch) & self.sensed_c() & !self.unacknowledged;
        merge(latch, intrs_of(strobes) & !self.forced, intrs_of(asking))
    }

    fn levels(&self, index: usize) -> u8 {
        let held_low = if index == A { self.held_low } else { 0 };
        let sound = merge(
            self.outside[index] & !held_low,
            self.driven(index),
            self.driven_levels(index),
        );
        merge(sound, self.stuck[index], self.stuck_levels[index])
    }

    /// What a read of a port returns, ignoring the handshakes.
    fn read_back(&self, index: usize) -> u8 {
        match self.has(Variant::ReadsLatch) {
            true => merge(
                self.levels(index),
                self.driven(index),
                self.driven_levels(index),
            ),
            false => self.levels(index),
        }
    }

    /// The whole state, as three words. The upper half of the last is zero. Release 0.2.0 stored
    /// zeros where the variants keep their state, and that is an ideal chip.
    pub(super) fn pack(&self) -> [u64; 3] {
        let (l, i, o, s, t) = (
            self.latch,
            self.input_latch,
            self.outside,
            self.stuck,
            self.stuck_levels,
        );
        [
            u64::from_le_bytes([
                self.control,
                l[0],
                l[1],
                l[2],
                i[0],
                i[1],
                self.forced,
                self.variants,
            ]),
            u64::from_le_bytes([
                o[0],
                o[1],
                o[2],
                s[0],
                s[1],
                s[2],
                self.control_reads,
                self.held_low,
            ]),
            u64::from_le_bytes([
                t[0],
                t[1],
                t[2],
                self.unacknowledged | u8::from(self.mode_is_new),
                0,
                0,
                0,
                0,
            ]),
        ]
    }

    pub(super) fn unpack(words: [u64; 3]) -> Self {
        let (x, y, z) = (
            words[0].to_le_bytes(),
            words[1].to_le_bytes(),
            words[2].to_le_bytes(),
        );
        Self {
            control: x[0],
            latch: [x[1], x[2], x[3]],
            input_latch: [x[4], x[5]],
            forced: x[6],
            variants: x[7],
            control_reads: y[6],
            held_low: y[7],
            // No ACK# is on bit 0, so these two share a byte.
            unacknowledged: z[3] & !1,
            mode_is_new: z[3] & 1 != 0,
            outside: [y[0], y[1], y[2]],
            stuck: [y[3], y[4], y[5]],
            stuck_levels: [z[0], z[1], z[2]],
        }
    }
}

fn register_at(offset: u16) -> Result<u8> {
    if offset > 3 {
        bail!(Usage, "a chip has no register at offset {offset}"; "use 0 to 3");
    }
    Ok(offset as u8)
}

impl PortIo for Chip {
    fn read(&mut self, offset: u16) -> Result<u8> {
        Ok(self.read_register(register_at(offset)?))
    }

    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        self.write_register(register_at(offset)?, byte);
        Ok(())
    }
}
