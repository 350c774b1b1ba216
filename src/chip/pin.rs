//! Ports, bits, pins and their electrical levels.

use std::{fmt, ops::Not};

/// Which way data goes, seen from the computer.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Direction {
    /// The outside drives the pins.
    Input,
    /// The chip drives the pins.
    Output,
}

/// One of a chip's three 8-bit ports.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum Port {
    /// Register 0.
    A,
    /// Register 1.
    B,
    /// Register 2. Each half has its own direction, and handshakes take their pins from it.
    C,
}

impl Port {
    /// The ports in register order.
    pub const ALL: [Self; 3] = [Self::A, Self::B, Self::C];

    /// The port's register number, which is also its place in a `[u8; 3]` of port bytes.
    pub const fn index(self) -> usize {
        self as usize
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["A", "B", "C"][self.index()])
    }
}

/// A bit of a port, 0 to 7.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Bit(u8);

impl Bit {
    /// The bits from 0 up.
    pub const ALL: [Self; 8] = [
        Self(0),
        Self(1),
        Self(2),
        Self(3),
        Self(4),
        Self(5),
        Self(6),
        Self(7),
    ];

    /// The bit with this number, or `None` above 7.
    pub const fn new(index: u8) -> Option<Self> {
        if index < 8 { Some(Self(index)) } else { None }
    }

    /// The bit's number.
    pub const fn index(self) -> u8 {
        self.0
    }

    /// A byte with only this bit set.
    pub const fn mask(self) -> u8 {
        1 << self.0
    }

    /// The level of this bit in `byte`.
    pub const fn level_in(self, byte: u8) -> Level {
        if byte & self.mask() == 0 {
            Level::Low
        } else {
            Level::High
        }
    }
}

impl fmt::Display for Bit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One of a chip's 24 pins. It prints as `A0` to `C7`.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Pin {
    /// The port that has the pin.
    pub port: Port,
    /// The pin's bit in that port.
    pub bit: Bit,
}

macro_rules! pins {
    ($($port:ident: $($name:ident $bit:literal)*;)*) => {
        impl Pin {
            $($(
                #[doc = concat!("Bit ", $bit, " of port ", stringify!($port), ".")]
                pub const $name: Self = Self { port: Port::$port, bit: Bit($bit) };
            )*)*
        }
    };
}

pins! {
    A: A0 0 A1 1 A2 2 A3 3 A4 4 A5 5 A6 6 A7 7;
    B: B0 0 B1 1 B2 2 B3 3 B4 4 B5 5 B6 6 B7 7;
    C: C0 0 C1 1 C2 2 C3 3 C4 4 C5 5 C6 6 C7 7;
}

impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.port, self.bit)
    }
}

/// An electrical level. Whether it means on or off depends on the wiring.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub enum Level {
    /// Near ground; a 0 bit.
    Low,
    /// Near the supply; a 1 bit.
    High,
}

impl Level {
    /// A byte with all eight bits at this level.
    pub(crate) const fn fill(self) -> u8 {
        match self {
            Self::Low => 0x00,
            Self::High => 0xff,
        }
    }
}

impl From<bool> for Level {
    fn from(high: bool) -> Self {
        if high { Self::High } else { Self::Low }
    }
}

impl From<Level> for bool {
    fn from(level: Level) -> Self {
        level == Level::High
    }
}

impl Not for Level {
    type Output = Self;

    fn not(self) -> Self {
        Self::from(self == Self::Low)
    }
}
