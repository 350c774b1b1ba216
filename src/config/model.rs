//! A checked configuration: the cards, and what is wired to them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::encoding::Encoding;
use super::ids::{ById, CardId, ChipId, LineId, PortId, WatchdogId};
use super::lines::Labels;
use super::parse::Source;
use super::pin::{Drive, Field, Pins};
use super::rule::{self, Rule};
use crate::card::Spec;
use crate::chip::{Handshake, Mode, Port};
use crate::error::Error;

/// A parsed and checked config: the cards, lines, rules and streams.
#[derive(Debug)]
pub(crate) struct Config {
    pub source: Source,
    pub text: String,
    pub cards: ById<CardId, Card>,
    pub chips: ById<ChipId, Chip>,
    pub lines: ById<LineId, Line>,
    pub watchdogs: ById<WatchdogId, Watchdog>,
    pub streams: Vec<Stream>,
    pub daemon: Daemon,
    pub warnings: Vec<Error>,
    /// An `only_while` that can never be met. It fails `check`, and is otherwise only a warning.
    pub dead_rule: Option<Error>,
    /// Why the config would be refused as a new file, although its meaning is clear. See
    /// [`Config::parse_active`].
    pub(super) refusal: Option<Error>,
    pub(super) by_name: HashMap<Arc<str>, LineId>,
    /// The line on each pin, by port and bit.
    pub(super) owners: ById<PortId, [Option<LineId>; 8]>,
}

/// A `[card]` table.
#[derive(Debug)]
pub(crate) struct Card {
    pub name: String,
    pub spec: Spec,
    pub verify: bool,
    pub poll: Duration,
    pub chips: Vec<ChipId>,
}

impl Card {
    /// `MODEL@ADDRESS`, or `MODEL` for a card that is found by a search.
    pub(crate) fn label(&self) -> String {
        match self.spec.address() {
            Some(address) => format!("{}@{address}", self.spec.model()),
            None => self.spec.model().to_owned(),
        }
    }

    pub(crate) fn ports(&self) -> impl Iterator<Item = PortId> + Clone {
        self.chips.iter().flat_map(|chip| chip.ports())
    }
}

/// One 8255 on a card.
#[derive(Debug)]
pub(crate) struct Chip {
    pub card: CardId,
    /// The chip's number on its card.
    pub index: usize,
    /// The mode that the lines and streams ask for.
    pub mode: Mode,
}

/// A `[line]` table: a named input or output on one or more pins.
#[derive(Debug)]
pub(crate) struct Line {
    pub name: Arc<str>,
    pub pins: Pins,
    pub output: bool,
    pub active_low: bool,
    pub encoding: Encoding,
    pub labels: Labels,
    /// The value after initialization. `None` keeps the level at which the pins rest.
    pub initial: Option<u32>,
    pub safe: Option<u32>,
    pub rules: Vec<Rule>,
    /// How often the daemon inverts the line.
    pub heartbeat: Option<Duration>,
    pub debounce: Duration,
    pub count: Option<Edge>,
    /// Once the input has had this value, it keeps it until it is cleared.
    pub latch: Option<u32>,
    /// Whether its count, or its turn-ons and on-time, survive a reboot.
    pub persist: bool,
}

impl Line {
    /// Whether it has `feedback` or `latch`, whose trip lasts until it is cleared.
    pub(crate) fn can_trip(&self) -> bool {
        self.latch.is_some() || rule::feedback(&self.rules).is_some()
    }

    /// The line's logical value, given the byte of each port. Any value but 0 is on. BCD stays as
    /// its bits until a `Target` shows it.
    pub(crate) fn decode(&self, byte_of: impl Fn(PortId) -> u8) -> u32 {
        self.pins.read(byte_of) ^ self.inversion()
    }

    /// The pin levels for a logical value.
    pub(crate) fn encode(&self, value: u32) -> impl Iterator<Item = Drive> {
        self.pins.place(value ^ self.inversion())
    }

    /// The bits in which its value differs from the levels at its pins.
    pub(super) fn inversion(&self) -> u32 {
        match self.active_low {
            true => self.pins.all_ones(),
            false => 0,
        }
    }

    /// Whether its turn-ons and on-time are counted.
    pub(crate) fn is_metered(&self) -> bool {
        self.output && self.pins.width() == 1 && self.heartbeat.is_none()
    }

    pub(crate) fn has_rules(&self) -> bool {
        !self.rules.is_empty()
    }
}

/// The direction of a change of an input's value.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Edge {
    Rising,
    Falling,
    Both,
}

/// The smallest unit that can be switched: a whole line, or one pin that has no line. Every request
/// is split into outputs, so a rule applies however the request names the pin.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) enum Output {
    /// Its value is logical, and 0 is off.
    Line(LineId),
    /// Its value is its level.
    Pin(Field),
}

impl Output {
    pub(crate) fn line(self) -> Option<LineId> {
        match self {
            Self::Line(line) => Some(line),
            Self::Pin(_) => None,
        }
    }
}

/// A `[watchdog]` table: lines that turn off unless a client feeds the watchdog in time.
#[derive(Debug)]
pub(crate) struct Watchdog {
    pub name: String,
    pub lines: Vec<LineId>,
    pub timeout: Duration,
}

/// A `[stream]` table: a port that transfers bytes with the handshakes of mode 1 or 2.
#[derive(Debug)]
pub(crate) struct Stream {
    pub name: String,
    pub chip: ChipId,
    pub port: Port,
    pub input: Option<Handshake>,
    pub output: Option<Handshake>,
    /// Its handshake pins on port C.
    pub pins: u8,
}

impl Stream {
    pub(crate) fn owns(&self, field: Field) -> bool {
        field.chip() == self.chip
            && (field.letter() == self.port
                || field.letter() == Port::C && field.mask & self.pins != 0)
    }
}

/// The `[daemon]` table.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct Daemon {
    pub priority: Option<u8>,
    pub lock_memory: bool,
}

impl Config {
    /// The path of the config file, if the config came from a file.
    pub(crate) fn file(&self) -> Option<&str> {
        match &self.source {
            Source::File(path) => Some(path),
            Source::Card(_) | Source::BuiltIn => None,
        }
    }

    /// Whether anything must survive a reboot: a total with `persist`, a trip or a latched input.
    pub(crate) fn persists(&self) -> bool {
        !self.watchdogs.is_empty() || (self.lines.iter()).any(|l| l.persist || l.can_trip())
    }

    /// Whether both are from the same text at the same place, and so have the same ids.
    pub(crate) fn is_same_file(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || (&self.source, &self.text) == (&other.source, &other.text)
    }

    pub(crate) fn ports(&self) -> impl Iterator<Item = PortId> + Clone + use<> {
        self.owners.ids()
    }

    /// A list with the same item for every port.
    pub(crate) fn for_each_port<T: Clone>(&self, item: T) -> ById<PortId, T> {
        self.owners.map(|_| item.clone())
    }

    pub(crate) fn card_of(&self, port: PortId) -> CardId {
        self.chips[port.chip()].card
    }

    pub(crate) fn line_named(&self, name: &str) -> Option<LineId> {
        self.by_name.get(name).copied()
    }

    /// Splits pins into the lines that they touch, and single pins without a line.
    pub(crate) fn outputs_on(&self, field: Field) -> impl Iterator<Item = Output> {
        let (owners, mut rest) = (&self.owners[field.port], field);
        std::iter::from_fn(move || {
            let pin = rest.each_pin().next()?;
            let line = owners[usize::from(pin.shift())];
            rest.mask &= !pin.mask;
            for part in line.iter().flat_map(|&line| self.lines[line].pins.fields()) {
                if part.port == rest.port {
                    rest.mask &= !part.mask;
                }
            }
            Some(line.map_or(Output::Pin(pin), Output::Line))
        })
    }

    /// The lines that have any of these pins.
    pub(crate) fn lines_on(&self, field: Field) -> impl Iterator<Item = LineId> {
        self.outputs_on(field).filter_map(Output::line)
    }

    pub(crate) fn pins_of(&self, output: Output) -> Pins {
        match output {
            Output::Line(line) => self.lines[line].pins.clone(),
            Output::Pin(pin) => pin.into(),
        }
    }

    /// An output's value, given the byte of each port.
    pub(crate) fn value_of(&self, output: Output, byte_of: impl Fn(PortId) -> u8) -> u32 {
        match output {
            Output::Line(line) => self.lines[line].decode(byte_of),
            Output::Pin(pin) => pin.extract(byte_of(pin.port)).into(),
        }
    }

    /// The pin levels that give an output a value.
    pub(crate) fn drives(&self, output: Output, value: u32) -> impl Iterator<Item = Drive> {
        let inversion = output.line().map_or(0, |line| self.lines[line].inversion());
        self.pins_of(output).place(value ^ inversion)
    }

    /// The value of an output that had `value`, once a drive has set some or all of its pins.
    pub(crate) fn value_after(&self, output: Output, value: u32, drive: Drive) -> u32 {
        self.value_of(output, |port| {
            let all = self.drives(output, value).chain([drive]);
            let here = all.filter(|drive| drive.field.port == port);
            here.fold(0, |byte, drive| drive.onto(byte))
        })
    }
}
