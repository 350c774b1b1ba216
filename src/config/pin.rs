//! Masks of pins within a port, and levels for them.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::pin_name::show_pins;
use crate::chip::Port;

/// Some pins of one port of the plant.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) struct Field {
    port: u16,
    pub mask: u8,
}

impl Field {
    pub(crate) fn new(port: usize, mask: u8) -> Self {
        let port = port as u16;
        Self { port, mask }
    }

    pub(crate) fn port(self) -> usize {
        self.port.into()
    }

    pub(crate) fn chip(self) -> usize {
        self.port() / 3
    }

    pub(crate) fn letter(self) -> Port {
        Port::ALL[self.port() % 3]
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
}

/// Shows the pins without card or chip: `A0`, `C0-C3`, `B`.
impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show_pins(f, self.letter(), self.mask)
    }
}

/// Levels for some pins of one port.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) struct Drive {
    pub field: Field,
    pub bits: u8,
}

impl Drive {
    /// The port's byte after this drive.
    pub(crate) fn onto(self, byte: u8) -> u8 {
        byte & !self.field.mask | self.bits
    }

    /// Adds this drive to a list that has one entry a port. It wins over what is there.
    pub(crate) fn merge_into(self, drives: &mut Vec<Self>) {
        match drives.iter_mut().find(|d| d.field.port == self.field.port) {
            Some(drive) => {
                drive.field.mask |= self.field.mask;
                drive.bits = self.onto(drive.bits);
            }
            None => drives.push(self),
        }
    }
}
