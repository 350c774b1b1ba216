//! Looks up the names that users type.

use std::collections::HashSet;

use super::encoding::Encoding;
use super::ids::{CardId, ChipId, LineId, PortId, WatchdogId};
use super::model::{Config, Line, Output};
use super::other_spellings;
use super::pin::{Drive, Field};
use super::pin_name::PinName;
use super::rule;
use super::target::Target;
use crate::chip::{Direction, Handshake};
use crate::error::{Error, Result, bail, error, nearest};
use crate::rpc::protocol::Values;

const PIN_FORMS: &str = "A0, rack:1.C7, a port A, B or C, a half CL or CU, \
                         or a rising run within one port such as C0-C3";

/// The error for an unknown `name` of a line, card or other `kind` of item.
fn unknown<'a>(kind: &str, name: &str, known: impl Iterator<Item = &'a str> + Clone) -> Error {
    let some: Vec<_> = known.clone().take(9).collect();
    let fix = match (nearest(name, known), some.len()) {
        (Some(near), _) => format!("did you mean {near:?}?"),
        (None, 0) => format!("the configuration has no [{kind}.NAME] table"),
        (None, 9) => "`dio8255 status` lists the names".to_owned(),
        (None, _) => format!("the names are {}", some.join(", ")),
    };
    let name: String = name.chars().take(80).collect();
    error!(Name, "there is no {kind} {name:?}"; "{fix}")
}

impl Config {
    pub(crate) fn line_target(&self, line: LineId) -> Target {
        Target {
            label: self.lines[line].name.clone(),
            pins: self.lines[line].pins.clone(),
            line: Some(line),
            encoding: self.lines[line].encoding,
        }
    }

    /// A target for some pins, with the shortest name that is unambiguous in this config.
    pub(crate) fn pin_target(&self, field: Field) -> Target {
        Target {
            label: format!("{}{field}", self.prefix(field.chip())).into(),
            pins: field.into(),
            line: None,
            encoding: Encoding::Binary,
        }
    }

    pub(crate) fn output_target(&self, output: Output) -> Target {
        match output {
            Output::Line(line) => self.line_target(line),
            Output::Pin(pin) => self.pin_target(pin),
        }
    }

    /// The prefix that the names of a chip's pins need: nothing, `1.`, `rack:` or `rack:1.`.
    pub(crate) fn prefix(&self, chip: ChipId) -> String {
        let chip = &self.chips[chip];
        let card = &self.cards[chip.card];
        let mut prefix = String::new();
        if self.cards.len() > 1 {
            prefix += &format!("{}:", card.name);
        }
        if card.chips.len() > 1 {
            prefix += &format!("{}.", chip.index);
        }
        prefix
    }

    /// Looks up a line by name. Pin names are not accepted.
    pub(crate) fn known_line(&self, name: &str) -> Result<LineId> {
        self.line_named(name).ok_or_else(|| self.no_line(name))
    }

    fn no_line(&self, name: &str) -> Error {
        unknown("line", name, self.lines.iter().map(|line| &*line.name))
    }

    /// Looks up a line or pins, including pins of a stream.
    pub(crate) fn any_target(&self, name: &str) -> Result<Target> {
        if let Some(line) = self.line_named(name) {
            return Ok(self.line_target(line));
        }
        let Some(pin) = PinName::parse(name).or_else(|| self.other_spelling(name)) else {
            if self.streams.iter().any(|stream| stream.name == name) {
                bail!(Stream, "{name} is a stream"; "use `send` or `recv`");
            }
            let error = self.no_line(name);
            let advice = match other_spellings::hint(name) {
                Some(hint) => format!("Or, {hint}"),
                None if self.lines.is_empty() || name.contains([':', '.']) => {
                    format!("A pin is written like {PIN_FORMS}")
                }
                None => return Err(error),
            };
            let fix = format!("{}. {advice}", error.cure().unwrap_or_default());
            return Err(error.with_fix(fix.replace("?. Or", "? Or")));
        };
        Ok(Target {
            pins: self.locate(&pin)?.into(),
            label: pin.to_string().into(),
            line: None,
            encoding: Encoding::Binary,
        })
    }

    /// Parses pins as another manufacturer spells them. Text that resembles the name of a line or
    /// stream is rejected, so that a typo cannot switch a whole port.
    fn other_spelling<'a>(&self, text: &'a str) -> Option<PinName<'a>> {
        let pins = other_spellings::parse(text)?;
        let lines = self.lines.iter().map(|line| &*line.name);
        let mut names = lines.chain(self.streams.iter().map(|stream| stream.name.as_str()));
        (!names.any(|name| other_spellings::resembles(text, name))).then_some(pins)
    }

    /// Looks up a line or pins for a command, which may not touch a stream's pins.
    pub(crate) fn target(&self, name: &str) -> Result<Target> {
        let target = self.any_target(name)?;
        let mut streams = self.streams.iter();
        match streams.find(|stream| target.pins.fields().any(|field| stream.owns(field))) {
            Some(stream) => bail!(
                Stream,
                "{} has pins of the stream {}", target.label, stream.name;
                "use `send` or `recv`, or name spare pins alone"
            ),
            None => Ok(target),
        }
    }

    /// Like [`Self::target`], but skips the search for a similar name that an error message needs.
    pub(crate) fn try_target(&self, name: &str) -> Option<Target> {
        let known = self.line_named(name).is_some() || PinName::parse(name).is_some();
        known.then(|| self.target(name).ok())?
    }

    /// Looks up names, and leaves out repeats. No names means [`Self::all_targets`].
    pub(crate) fn targets(&self, names: &[String]) -> Result<Vec<Target>> {
        if names.is_empty() {
            return Ok(self.all_targets());
        }
        let (mut seen, mut targets) = (HashSet::new(), Vec::new());
        for name in names {
            let target = self.target(name)?;
            if seen.insert(target.label.clone()) {
                targets.push(target);
            }
        }
        Ok(targets)
    }

    /// Every line or, without lines, every port that no stream owns.
    pub(crate) fn all_targets(&self) -> Vec<Target> {
        if !self.lines.is_empty() {
            return self.lines.ids().map(|l| self.line_target(l)).collect();
        }
        let free = |field: &Field| !self.streams.iter().any(|stream| stream.owns(*field));
        let fields = self.ports().flat_map(|port| match Field::whole(port) {
            whole if free(&whole) => vec![whole],
            whole => whole.each_pin().filter(free).collect(),
        });
        fields.map(|field| self.pin_target(field)).collect()
    }

    /// Looks up each `NAME=VALUE`, and checks its value.
    pub(crate) fn assignments(&self, values: &Values) -> Result<(Vec<Target>, Vec<u32>)> {
        if values.0.is_empty() {
            bail!(Usage, "no value is given"; "give at least one NAME=VALUE");
        }
        let assignments = values.0.iter().map(|(name, value)| {
            let target = self.target(name)?;
            target.accept(value).map(|value| (target, value))
        });
        assignments.collect()
    }

    /// The pin levels that give a target a value.
    pub(crate) fn encode(&self, target: &Target, value: u32) -> impl Iterator<Item = Drive> {
        let inversion = target.line.map_or(0, |line| self.lines[line].inversion());
        target.pins.place(value ^ inversion)
    }

    /// A target's value, given the byte of each port.
    pub(crate) fn decode(&self, target: &Target, byte_of: impl Fn(PortId) -> u8) -> u32 {
        match target.line {
            Some(line) => self.lines[line].decode(byte_of),
            None => target.pins.read(byte_of),
        }
    }

    /// Looks up pins. Line names are not accepted.
    pub(crate) fn pins(&self, text: &str) -> Result<Field> {
        let word = text.trim();
        let Some(pin) = PinName::parse(word).or_else(|| other_spellings::parse(word)) else {
            let usual = || format!("write it like {PIN_FORMS}");
            let fix = other_spellings::hint(word).unwrap_or_else(usual);
            bail!(Name, "{text:?} is not a pin"; "{fix}");
        };
        self.locate(&pin)
    }

    fn locate(&self, pin: &PinName<'_>) -> Result<Field> {
        let chip = self.chip(pin.card, pin.chip)?;
        Ok(Field::new(chip.port(pin.port), pin.mask))
    }

    /// The chip and handshake of one direction of a stream.
    pub(crate) fn handshake(&self, name: &str, way: Direction) -> Result<(ChipId, Handshake)> {
        let names = self.streams.iter().map(|stream| stream.name.as_str());
        let stream = self.streams.iter().find(|stream| stream.name == name);
        let stream = stream.ok_or_else(|| unknown("stream", name, names))?;
        match (way, stream.input, stream.output) {
            (Direction::Input, Some(handshake), _) | (Direction::Output, _, Some(handshake)) => {
                Ok((stream.chip, handshake))
            }
            (Direction::Input, ..) => {
                bail!(Stream, "the stream {name} is an output"; "use `send` and `sim drain`")
            }
            (Direction::Output, ..) => {
                bail!(Input, "the stream {name} is an input"; "use `recv` and `sim feed`")
            }
        }
    }

    pub(crate) fn card_named(&self, name: &str) -> Result<CardId> {
        let names = self.cards.iter().map(|card| card.name.as_str());
        let card = self.cards.find(|card| card.name == name);
        card.ok_or_else(|| unknown("card", name, names))
    }

    pub(crate) fn watchdog_named(&self, name: &str) -> Result<WatchdogId> {
        let names = self.watchdogs.iter().map(|dog| dog.name.as_str());
        let watchdog = self.watchdogs.find(|dog| dog.name == name);
        watchdog.ok_or_else(|| unknown("watchdog", name, names))
    }

    /// Looks up what can be cleared under this name: a line with `feedback`, `max_on` or `latch`, a
    /// watchdog, or both.
    pub(crate) fn trips_named(&self, name: &str) -> Result<(Option<LineId>, Option<WatchdogId>)> {
        let can_trip = |line: &Line| {
            rule::feedback(&line.rules).is_some()
                || rule::max_on(&line.rules).is_some()
                || line.latch.is_some()
        };
        let line = self.line_named(name).filter(|&l| can_trip(&self.lines[l]));
        let watchdog = self.watchdogs.find(|dog| dog.name == name);
        if line.is_some() || watchdog.is_some() {
            return Ok((line, watchdog));
        }
        let lines = self.lines.iter().filter(|line| can_trip(line));
        let dogs = self.watchdogs.iter().map(|dog| dog.name.as_str());
        let names = lines.map(|line| &*line.name).chain(dogs);
        let error = unknown(
            "line with latch, feedback or max_on, or watchdog,",
            name,
            names.clone(),
        );
        Err(match names.count() {
            0 => error.with_fix("nothing in this configuration can trip"),
            _ => error,
        })
    }

    /// Looks up a chip by its card's name and its number there.
    pub(crate) fn chip(&self, card: Option<&str>, chip: Option<usize>) -> Result<ChipId> {
        let card = match (card, &*self.cards) {
            (Some(name), _) => &self.cards[self.card_named(name)?],
            (None, [only]) => only,
            (None, cards) => bail!(
                Name,
                "there are {} cards, so say which, as in {}:A0",
                cards.len(),
                cards[0].name
            ),
        };
        let chip = chip.unwrap_or(0);
        card.chips.get(chip).copied().ok_or_else(|| {
            error!(
                Name,
                "card {} has no chip {chip}", card.name;
                "chips count from 0, and its last is {}", card.chips.len() - 1
            )
        })
    }
}
