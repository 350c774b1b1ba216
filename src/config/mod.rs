//! The configuration: text in, checked settings out.
//!
//! Chips are numbered through all cards in the file's order, and ports through all chips, so one
//! index names any port of the plant.

mod bounds;
mod card_keys;
mod cards;
mod lines;
mod names;
mod pin;
mod pin_name;
mod rules;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::card::Spec;
use crate::chip::{Handshake, Mode, Port};
use crate::error::Result;

pub(crate) use names::{Target, find, number};
pub(crate) use pin::{Drive, Field};
pub(crate) use pin_name::{PinName, split_chip};
pub(crate) use text::{MAX_BYTES, decode};

/// The file that is read when none is named.
pub(crate) const DEFAULT_PATH: &str = "/etc/dio8255/config.toml";

/// Where a configuration came from. The record stores it: add variants only at the end.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) enum Source {
    /// A file, by its absolute path.
    File(String),
    /// `--card MODEL@ADDRESS`.
    Card(String),
    /// The mock's built-in plant.
    BuiltIn,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.chars().try_for_each(|c| match c.is_control() {
                true => c.escape_debug().fmt(f),
                false => c.fmt(f),
            }),
            Self::Card(card) => write!(f, "--card {}", card.escape_debug()),
            Self::BuiltIn => f.write_str("the built-in plant"),
        }
    }
}

/// A checked configuration. All times are nanoseconds.
#[derive(Debug)]
pub(crate) struct Config {
    pub source: Source,
    pub text: String,
    pub cards: Vec<Card>,
    pub chips: Vec<Chip>,
    pub lines: Vec<Line>,
    pub interlocks: Vec<Interlock>,
    pub watchdogs: Vec<Watchdog>,
    pub streams: Vec<Stream>,
    pub daemon: Daemon,
    pub warnings: Vec<String>,
    /// Whether any line has `only_while`.
    pub has_conditions: bool,
    by_name: HashMap<Rc<str>, usize>,
    /// The line on each pin, by port and bit.
    owners: Vec<[Option<u16>; 8]>,
}

#[derive(Debug)]
pub(crate) struct Card {
    pub name: String,
    pub spec: Spec,
    pub verify: bool,
    pub poll: u64,
    pub chips: Range<usize>,
}

impl Card {
    /// `MODEL@ADDRESS`, or `MODEL` for a card that is found by a search.
    pub(crate) fn label(&self) -> String {
        match self.spec.address() {
            Some(address) => format!("{}@{address}", self.spec.model()),
            None => self.spec.model().to_owned(),
        }
    }

    pub(crate) fn ports(&self) -> Range<usize> {
        3 * self.chips.start..3 * self.chips.end
    }
}

#[derive(Debug)]
pub(crate) struct Chip {
    pub card: usize,
    /// The chip's number on its card.
    pub index: usize,
    /// The mode that the lines and streams ask for.
    pub mode: Mode,
}

#[derive(Debug)]
pub(crate) struct Line {
    pub name: Rc<str>,
    pub field: Field,
    pub output: bool,
    pub active_low: bool,
    /// `None` keeps the level at which the pins rest.
    pub initial: Option<u8>,
    pub safe: Option<u8>,
    pub max_on: Option<u64>,
    /// Lines and the values that they must have.
    pub only_while: Vec<(usize, u8)>,
    pub interlocks: Vec<usize>,
    pub watchdogs: Vec<usize>,
    pub debounce: u64,
    pub count: Option<Edge>,
}

impl Line {
    /// The line's logical value in a port's byte. Any value but 0 is on.
    pub(crate) fn decode(&self, byte: u8) -> u8 {
        self.field
            .extract(if self.active_low { !byte } else { byte })
    }

    /// The pin levels for a logical value.
    pub(crate) fn encode(&self, value: u8) -> Drive {
        self.field
            .place(if self.active_low { !value } else { value })
    }

    /// Whether a process must stay alive to keep this line's rules while it is on.
    pub(crate) fn guarded(&self) -> bool {
        self.max_on.is_some() || !self.only_while.is_empty() || !self.watchdogs.is_empty()
    }

    pub(crate) fn ruled(&self) -> bool {
        self.guarded() || !self.interlocks.is_empty()
    }
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Edge {
    Rising,
    Falling,
    Both,
}

#[derive(Debug)]
pub(crate) struct Interlock {
    pub name: String,
    pub lines: Vec<usize>,
    pub dead_time: u64,
}

#[derive(Debug)]
pub(crate) struct Watchdog {
    pub name: String,
    pub lines: Vec<usize>,
    pub timeout: u64,
}

#[derive(Debug)]
pub(crate) struct Stream {
    pub name: String,
    pub chip: usize,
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
    /// Parses and checks the text of a file. Errors start with `file:line:`.
    pub(crate) fn parse(source: Source, text: String) -> Result<Self> {
        let mut config = Self {
            source: source.clone(),
            text: String::new(),
            cards: Vec::new(),
            chips: Vec::new(),
            lines: Vec::new(),
            interlocks: Vec::new(),
            watchdogs: Vec::new(),
            streams: Vec::new(),
            daemon: Daemon::default(),
            warnings: Vec::new(),
            has_conditions: false,
            by_name: HashMap::new(),
            owners: Vec::new(),
        };
        if let Source::Card(card) = &source {
            let spec = Spec::parse(card)?;
            config.add_card(spec.entry().key, spec, true, cards::DEFAULT_POLL);
            return Ok(config);
        }
        let document = table::Document::parse(&source, &text)?;
        let root = document.root();
        root.allow(&["card", "line", "interlock", "watchdog", "stream", "daemon"])?;
        config.read_cards(&root)?;
        config.read_streams(&root)?;
        let lines = root.named("line")?;
        config.read_lines(&lines)?;
        config.read_rules(&root, &lines)?;
        config.read_daemon(&root)?;
        config.text.clone_from(&text);
        Ok(config)
    }

    /// The text of the plant that the mock has when there is no file.
    pub(crate) fn built_in_text() -> String {
        let mut text = String::from("[card.rack]\nmodel = \"pc-dio24\"\nbase = 0x210\n");
        for (name, port, direction) in [("relay", 'A', "output"), ("in", 'B', "input")] {
            for bit in 0..8 {
                text += &format!(
                    "[line.{name}{}]\npin = \"{port}{bit}\"\ndirection = \"{direction}\"\n\
                     active_low = true\n",
                    bit + 1
                );
            }
        }
        text
    }

    /// The file's path, if it is from one.
    pub(crate) fn file(&self) -> Option<&str> {
        match &self.source {
            Source::File(path) => Some(path),
            Source::Card(_) | Source::BuiltIn => None,
        }
    }

    pub(crate) fn ports(&self) -> usize {
        self.owners.len()
    }

    /// The index of the card that has this port.
    pub(crate) fn card_of(&self, port: usize) -> usize {
        self.chips[port / 3].card
    }

    pub(crate) fn line_named(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    /// Splits pins into the lines that they touch, each whole, and single pins without a line.
    pub(crate) fn units(&self, field: Field) -> impl Iterator<Item = (Field, Option<usize>)> {
        let mut rest = field.mask;
        std::iter::from_fn(move || {
            let bit = rest.trailing_zeros() as usize;
            let line = self.owners[field.port()].get(bit)?.map(usize::from);
            let unit = line.map_or(Field::new(field.port(), 1 << bit), |l| self.lines[l].field);
            rest &= !unit.mask;
            Some((unit, line))
        })
    }

    /// The lines that have any of these pins.
    pub(crate) fn lines_on(&self, field: Field) -> impl Iterator<Item = usize> {
        self.units(field).filter_map(|(_, line)| line)
    }
}
