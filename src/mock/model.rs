//! One 8255, from its pins to its registers.
//!
//! It decodes control words by itself, and takes only the names of ports from `chip`, so a mistake
//! in the driver's encoder cannot cancel out here.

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
    cmos: bool,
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
            cmos: part == Part::Cmos82C55A,
            outside: [0xff; 3],
            stuck: [0; 3],
            stuck_levels: [0; 3],
        }
    }

    /// Pulses RESET. Levels driven from outside stay.
    pub fn reset(&mut self) {
        self.write_register(3, RESET_WORD);
    }

    /// Drives the pins in `mask` from outside. High is the same as released, and on a pin that the
    /// chip drives too, the chip wins.
    pub fn drive(&mut self, port: Port, mask: u8, bits: u8) {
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
        self.latch[C] & flag == 0 && self.stuck[C] & (flag | strobe) == 0
    }

    pub(super) fn read_register(&mut self, register: u8) -> u8 {
        let index = register as usize;
        match index {
            A | B => {
                let strobe = self.stb_pins() & if index == A { STB_A } else { STROBE_B };
                if strobe == 0 {
                    return self.levels(index);
                }
                self.serve(strobe);
                self.input_latch[index]
            }
            C => merge(self.levels(C), self.strobe_pins(), self.latch[C]),
            _ if self.cmos => self.control,
            _ => FLOATING_BUS,
        }
    }

    pub(super) fn write_register(&mut self, register: u8, byte: u8) {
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
            _ if byte & 0x80 != 0 => {
                self.control = byte;
                self.latch = [0, 0, flags_of(self.ack_pins())];
                self.forced = 0;
                self.settle();
            }
            _ => {
                let pin = 1 << ((byte >> 1) & 7);
                self.latch[C] = merge(self.latch[C], pin, if byte & 1 == 0 { 0 } else { pin });
                self.forced |= pin & self.intr_pins();
                self.forced &= !intrs_of((pin | strobes_of(pin)) & self.strobe_pins());
                self.settle();
            }
        }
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

    fn levels(&self, index: usize) -> u8 {
        let control = self.control;
        let mut ours = self.latch[index];
        let driven = match index {
            A if control & 0x40 != 0 => {
                if self.sensed_c() & ACK_A == 0 {
                    0xff
                } else {
                    0
                }
            }
            A => {
                if control & 0x10 == 0 {
                    0xff
                } else {
                    0
                }
            }
            B => {
                if control & 0x02 == 0 {
                    0xff
                } else {
                    0
                }
            }
            _ => {
                let upper = if control & 0x08 == 0 { 0xf0 } else { 0 };
                let lower = if control & 0x01 == 0 { 0x0f } else { 0 };
                let strobes = self.strobe_pins();
                let intrs = intrs_of(strobes);
                // INTR = INTE and (IBF or OBF#) and (STB# or ACK#)
                let asking = strobes & ours & strobes_of(ours) & self.sensed_c();
                ours = merge(ours, intrs & !self.forced, intrs_of(asking));
                ((upper | lower) & !strobes) | flags_of(strobes) | intrs
            }
        };
        merge(
            merge(self.outside[index], driven, ours),
            self.stuck[index],
            self.stuck_levels[index],
        )
    }

    /// The whole state, as three words. The upper half of the last is zero.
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
                self.cmos as u8,
            ]),
            u64::from_le_bytes([o[0], o[1], o[2], s[0], s[1], s[2], 0, 0]),
            u64::from_le_bytes([t[0], t[1], t[2], 0, 0, 0, 0, 0]),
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
            cmos: x[7] != 0,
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
