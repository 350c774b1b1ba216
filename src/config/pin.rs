//! Sets of pins, and levels for them.

use std::fmt;
use std::sync::Arc;

use super::ids::{ChipId, PortId};
use super::pin_name::show_pins;
use crate::chip::{Direction, Mode, ModeA, ModeB, Port};

/// The most pins that a line has.
pub(super) const MAX_WIDTH: u8 = 24;

/// Some pins of one port.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct Field {
    pub port: PortId,
    pub mask: u8,
}

impl Field {
    pub(crate) fn new(port: PortId, mask: u8) -> Self {
        Self { port, mask }
    }

    /// All eight pins of a port.
    pub(crate) fn whole(port: PortId) -> Self {
        Self::new(port, 0xff)
    }

    pub(crate) fn chip(self) -> ChipId {
        self.port.chip()
    }

    pub(crate) fn letter(self) -> Port {
        self.port.letter()
    }

    pub(crate) fn width(self) -> u8 {
        self.mask.count_ones() as u8
    }

    /// The number of the lowest pin.
    pub(crate) fn shift(self) -> u8 {
        self.mask.trailing_zeros() as u8 % 8
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.port == other.port && self.mask & other.mask != 0
    }

    /// Each pin alone, from the lowest up.
    pub(crate) fn each_pin(self) -> impl Iterator<Item = Self> {
        let pins = (0..8).map(move |bit| Self::new(self.port, 1 << bit));
        pins.filter(move |pin| pin.overlaps(self))
    }

    /// The number that these pins hold in a port's byte.
    pub(crate) fn extract(self, byte: u8) -> u8 {
        (byte & self.mask) >> self.shift()
    }

    /// The levels that put a number on these pins.
    pub(crate) fn place(self, number: u8) -> Drive {
        self.at(number << self.shift())
    }

    /// These pins, at the levels that they have in a port's byte.
    pub(crate) fn at(self, byte: u8) -> Drive {
        Drive {
            field: self,
            bits: byte & self.mask,
        }
    }

    /// Gives these pins, a port or a half of C, a mode 0 direction.
    pub(crate) fn direct(self, mode: &mut Mode, direction: Direction) {
        match self.letter() {
            Port::A => mode.a = ModeA::Basic(direction),
            Port::B => mode.b = ModeB::Basic(direction),
            Port::C => {
                if self.mask & 0xf0 != 0 {
                    mode.c_upper = direction;
                }
                if self.mask & 0x0f != 0 {
                    mode.c_lower = direction;
                }
            }
        }
    }
}

/// Shows the pins without card or chip: `A0`, `C0-C3`, `B`.
impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show_pins(f, self.letter(), self.mask)
    }
}

/// Levels for some pins of one port.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Drive {
    pub field: Field,
    pub bits: u8,
}

impl Drive {
    /// The port's byte after this drive.
    pub(crate) fn onto(self, byte: u8) -> u8 {
        byte & !self.field.mask | self.bits
    }

    /// Merges in another drive of the same port. The other drive wins where both have a pin.
    pub(crate) fn absorb(&mut self, other: Self) {
        self.field.mask |= other.field.mask;
        self.bits = other.onto(self.bits);
    }

    /// Adds this drive to a list that has one entry per port. It overrides the levels already in
    /// the list.
    pub(crate) fn merge_into(self, drives: &mut Vec<Self>) {
        match drives.iter_mut().rfind(|d| d.field.port == self.field.port) {
            Some(drive) => drive.absorb(self),
            None => drives.push(self),
        }
    }
}

/// Pins that hold one number: one or more runs of pins, with the lowest bits first.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Pins(Runs);

/// Nearly every line has one run, which needs no memory of its own and is cheap to copy.
#[derive(Clone, Debug, Eq, PartialEq)]
enum Runs {
    One(Field),
    Several(Arc<[Field]>),
}

impl Pins {
    /// Returns `None` if there is no run. The caller has checked that the runs are on one card,
    /// share no pin, and have at most [`MAX_WIDTH`] pins.
    pub(super) fn of_runs(runs: Vec<Field>) -> Option<Self> {
        match runs[..] {
            [] => None,
            [run] => Some(run.into()),
            _ => Some(Self(Runs::Several(runs.into()))),
        }
    }

    fn runs(&self) -> &[Field] {
        match &self.0 {
            Runs::One(run) => std::slice::from_ref(run),
            Runs::Several(runs) => runs,
        }
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = Field> + Clone {
        self.runs().iter().copied()
    }

    pub(crate) fn ports(&self) -> impl Iterator<Item = PortId> {
        self.fields().map(|field| field.port)
    }

    pub(crate) fn has_several_runs(&self) -> bool {
        self.runs().len() > 1
    }

    /// Whether reading or writing them all takes more than one bus cycle.
    pub(crate) fn spans_ports(&self) -> bool {
        self.ports().any(|port| port != self.first().port)
    }

    /// The run with the lowest bits. All runs are on one card, so this one tells which.
    pub(crate) fn first(&self) -> Field {
        self.runs()[0]
    }

    pub(crate) fn width(&self) -> u8 {
        self.fields().map(Field::width).sum()
    }

    /// The number with every pin high.
    pub(crate) fn all_ones(&self) -> u32 {
        (1 << self.width()) - 1
    }

    pub(crate) fn overlaps(&self, other: Field) -> bool {
        self.fields().any(|field| field.overlaps(other))
    }

    /// The number on these pins, given the byte of each port.
    pub(crate) fn read(&self, byte_of: impl Fn(PortId) -> u8) -> u32 {
        self.runs().iter().rev().fold(0, |higher, field| {
            higher << field.width() | u32::from(field.extract(byte_of(field.port)))
        })
    }

    /// The levels that put a number on these pins. Bits that do not fit are left out.
    pub(crate) fn place(&self, mut number: u32) -> impl Iterator<Item = Drive> + use<> {
        let pins = self.clone();
        (0..pins.runs().len()).map(move |run| {
            let field = pins.runs()[run];
            let drive = field.place(number as u8);
            number >>= field.width();
            drive
        })
    }

    /// The same runs on other ports, or `None` if `moved` returns `None` for any of them.
    pub(crate) fn moved(&self, moved: impl FnMut(Field) -> Option<Field>) -> Option<Self> {
        Self::of_runs(self.fields().map(moved).collect::<Option<_>>()?)
    }
}

impl From<Field> for Pins {
    fn from(field: Field) -> Self {
        Self(Runs::One(field))
    }
}

/// Shows the runs without card or chip: `A0`, or `A,B0-B3`.
impl fmt::Display for Pins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.first().fmt(f)?;
        self.fields()
            .skip(1)
            .try_for_each(|run| write!(f, ",{run}"))
    }
}
