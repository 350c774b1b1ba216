//! The ports and pins of the card under test, and the loopback plugs between them.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use crate::card::Layout;
use crate::chip::{Bit, Port};
use crate::config::PinName;
use crate::error::{Error, Result, bail, error};

/// A port of the card. It prints as `A`, or as `1.A` in the alternate form, `{:#}`.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct CardPort {
    pub chip: usize,
    pub port: Port,
}

/// A pin of the card. It prints like its port.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct CardPin {
    pub port: CardPort,
    pub bit: Bit,
}

impl CardPort {
    pub(super) fn of_chip(chip: usize) -> [Self; 3] {
        Port::ALL.map(|port| Self { chip, port })
    }

    pub(super) fn all(chips: usize) -> impl Iterator<Item = Self> {
        (0..chips).flat_map(Self::of_chip)
    }

    pub(super) fn pin(self, bit: Bit) -> CardPin {
        CardPin { port: self, bit }
    }

    pub(super) fn pins(self) -> [CardPin; 8] {
        Bit::ALL.map(|bit| self.pin(bit))
    }
}

impl fmt::Display for CardPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if f.alternate() {
            write!(f, "{}.", self.chip)?;
        }
        write!(f, "{}", self.port)
    }
}

impl fmt::Display for CardPin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.port.fmt(f)?;
        write!(f, "{}", self.bit)
    }
}

/// The name of a port or pin, with its chip if the card has several.
pub(super) fn name(place: impl fmt::Display, chips: usize) -> String {
    match chips {
        1 => format!("{place}"),
        _ => format!("{place:#}"),
    }
}

/// A loopback plug, which joins two ports pin for pin.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Plug(pub(super) [CardPort; 2]);

impl Plug {
    /// The two ends of each wire.
    pub(super) fn wires(self) -> [[CardPin; 2]; 8] {
        Bit::ALL.map(|bit| self.0.map(|port| port.pin(bit)))
    }

    /// Refuses plugs that this card cannot have.
    pub(super) fn check(plugs: &[Self], layout: &Layout) -> Result<()> {
        if layout.inputs_only() && !plugs.is_empty() {
            bail!(Unsupported, "this card has no output to loop back"; "leave out --loopback");
        }
        let mut seen = BTreeSet::new();
        for port in plugs.iter().flat_map(|plug| plug.0) {
            if port.chip >= layout.chips() {
                bail!(
                    Name,
                    "the card has no chip {}", port.chip;
                    "chips count from 0, and its last is {}", layout.chips() - 1
                );
            } else if !seen.insert(port) {
                bail!(
                    Usage,
                    "--loopback names port {} twice", name(port, layout.chips());
                    "a plug joins two different ports, and a port has one plug"
                );
            }
        }
        Ok(())
    }
}

impl FromStr for Plug {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let port = |text| {
            let name = PinName::parse(text).filter(|n| n.mask == 0xff && n.card.is_none())?;
            Some(CardPort {
                chip: name.chip.unwrap_or(0),
                port: name.port,
            })
        };
        let ends = text.split_once(':');
        let plug = ends.and_then(|(one, other)| Some(Self([port(one)?, port(other)?])));
        plug.ok_or_else(|| error!(Usage, "a plug joins two whole ports"; "write A:B, or 0.C:1.C"))
    }
}
