//! Modes and the two kinds of control word.

use super::{Bit, Direction, Handshake, Level, Port};

const MODE_SET: u8 = 0x80;
const A_MODE_2: u8 = 0x40;
const A_MODE_1: u8 = 0x20;
const A_INPUT: u8 = 0x10;
const C_UPPER_INPUT: u8 = 0x08;
const B_MODE_1: u8 = 0x04;
const B_INPUT: u8 = 0x02;
const C_LOWER_INPUT: u8 = 0x01;

impl Direction {
    /// `bits` for an input, and none for an output.
    const fn if_input(self, bits: u8) -> u8 {
        match self {
            Self::Input => bits,
            Self::Output => 0,
        }
    }

    const fn from_bit(word: u8, bit: u8) -> Self {
        if word & bit == 0 {
            Self::Output
        } else {
            Self::Input
        }
    }
}

/// What port A does.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum ModeA {
    /// Mode 0: plain pins.
    Basic(Direction),
    /// Mode 1: a handshake on PC3-5 for input, or on PC3, PC6 and PC7 for output.
    Strobed(Direction),
    /// Mode 2: both handshakes, on PC3-7.
    Bidirectional,
}

/// What port B does.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum ModeB {
    /// Mode 0: plain pins.
    Basic(Direction),
    /// Mode 1: a handshake on PC0-2.
    Strobed(Direction),
}

/// The configuration of a whole chip: what one mode word says.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Mode {
    /// Port A.
    pub a: ModeA,
    /// Port B.
    pub b: ModeB,
    /// Those of PC4-7 that no handshake takes.
    pub c_upper: Direction,
    /// Those of PC0-3 that no handshake takes.
    pub c_lower: Direction,
}

impl Mode {
    /// The mode after a reset: 24 plain inputs.
    pub const RESET: Self = Self::basic(Direction::Input, Direction::Input, Direction::Input);

    /// Mode 0 on every port, with one direction for the whole of port C.
    pub const fn basic(a: Direction, b: Direction, c: Direction) -> Self {
        Self {
            a: ModeA::Basic(a),
            b: ModeB::Basic(b),
            c_upper: c,
            c_lower: c,
        }
    }

    /// The control word that selects this mode.
    pub const fn word(self) -> u8 {
        let a = match self.a {
            ModeA::Basic(direction) => direction.if_input(A_INPUT),
            ModeA::Strobed(direction) => A_MODE_1 | direction.if_input(A_INPUT),
            ModeA::Bidirectional => A_MODE_2,
        };
        let b = match self.b {
            ModeB::Basic(direction) => direction.if_input(B_INPUT),
            ModeB::Strobed(direction) => B_MODE_1 | direction.if_input(B_INPUT),
        };
        MODE_SET
            | a
            | b
            | self.c_upper.if_input(C_UPPER_INPUT)
            | self.c_lower.if_input(C_LOWER_INPUT)
    }

    /// The mode that a control word selects, or `None` for a bit set/reset word.
    ///
    /// Mode 2 ignores bits 5 and 4, so [`word`](Self::word) gives them back as 0.
    pub const fn from_word(word: u8) -> Option<Self> {
        if word & MODE_SET == 0 {
            return None;
        }
        let (a, b) = (
            Direction::from_bit(word, A_INPUT),
            Direction::from_bit(word, B_INPUT),
        );
        Some(Self {
            a: if word & A_MODE_2 != 0 {
                ModeA::Bidirectional
            } else if word & A_MODE_1 != 0 {
                ModeA::Strobed(a)
            } else {
                ModeA::Basic(a)
            },
            b: if word & B_MODE_1 != 0 {
                ModeB::Strobed(b)
            } else {
                ModeB::Basic(b)
            },
            c_upper: Direction::from_bit(word, C_UPPER_INPUT),
            c_lower: Direction::from_bit(word, C_LOWER_INPUT),
        })
    }

    /// Whether both groups are in mode 0.
    pub const fn is_basic(self) -> bool {
        matches!((self.a, self.b), (ModeA::Basic(_), ModeB::Basic(_)))
    }

    /// Whether this mode runs `handshake`.
    pub const fn has(self, handshake: Handshake) -> bool {
        use Direction::{Input, Output};
        match handshake {
            Handshake::AIn => matches!(self.a, ModeA::Strobed(Input) | ModeA::Bidirectional),
            Handshake::AOut => matches!(self.a, ModeA::Strobed(Output) | ModeA::Bidirectional),
            Handshake::BIn => matches!(self.b, ModeB::Strobed(Input)),
            Handshake::BOut => matches!(self.b, ModeB::Strobed(Output)),
        }
    }

    /// The mask of the port C pins that handshakes take.
    pub fn handshake_pins(self) -> u8 {
        if self.is_basic() {
            return 0;
        }
        Handshake::ALL
            .into_iter()
            .filter(|&handshake| self.has(handshake))
            .fold(0, |mask, handshake| mask | handshake.pins())
    }

    /// The mask of the port's plain outputs. A strobed port has none.
    pub fn outputs(self, port: Port) -> u8 {
        let (plain, inputs) = self.plain_pins(port);
        plain & !inputs
    }

    /// The mask of the port's plain inputs. A strobed port has none.
    pub fn inputs(self, port: Port) -> u8 {
        let (plain, inputs) = self.plain_pins(port);
        plain & inputs
    }

    /// The pins that no handshake takes, and those that the direction bits call inputs.
    fn plain_pins(self, port: Port) -> (u8, u8) {
        match (port, self.a, self.b) {
            (Port::A, ModeA::Basic(direction), _) | (Port::B, _, ModeB::Basic(direction)) => {
                (0xff, direction.if_input(0xff))
            }
            (Port::A | Port::B, ..) => (0, 0),
            (Port::C, ..) => (
                !self.handshake_pins(),
                self.c_upper.if_input(0xf0) | self.c_lower.if_input(0x0f),
            ),
        }
    }
}

/// The bit set/reset (BSR) control word that takes one bit of port C to `level`.
pub const fn bsr_word(bit: Bit, level: Level) -> u8 {
    (bit.index() << 1) | (level.fill() & 1)
}
