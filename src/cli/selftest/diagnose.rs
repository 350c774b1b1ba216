//! Interprets the readings as a list of checks, each of which passes or names the bad pins and
//! wires.

use std::collections::BTreeSet;

use super::place::{CardPin, CardPort, Plug, name};
use super::probe::Readings;
use super::report::{Check, Fault, FaultKind};
use super::response::Response;
use crate::chip::{Bit, Level, Port};

const ANSWERS: &str = "answers";
const READ_BACK: &str = "read-back";
const SET_RESET: &str = "set-reset";
const SHORTS: &str = "shorts";
const LOOPBACK: &str = "loopback";

/// Pins that were seen to be joined to each other.
type Net = BTreeSet<CardPin>;

pub(super) fn checks(readings: &Readings, plugs: &[Plug]) -> Vec<Check> {
    let skip_rest = |answers, why| {
        let rest = [READ_BACK, SET_RESET, SHORTS, LOOPBACK].map(|name| Check::skipped(name, why));
        std::iter::once(answers).chain(rest).collect()
    };
    let diagnosis = Diagnosis {
        readings,
        plugs,
        nets: nets(readings),
    };
    if readings.traces.is_empty() {
        return skip_rest(diagnosis.inputs_answer(), "the card has no outputs");
    }
    let missing: Vec<_> = (0..readings.chips)
        .filter_map(|chip| diagnosis.missing_chip(chip))
        .collect();
    if !missing.is_empty() {
        return skip_rest(Check::new(ANSWERS, missing), "no answer");
    }
    vec![
        Check::new(ANSWERS, Vec::new()),
        diagnosis.read_back(),
        diagnosis.set_reset(),
        diagnosis.shorts(),
        diagnosis.loopback(),
    ]
}

fn nets(readings: &Readings) -> Vec<Net> {
    let mut nets: Vec<Net> = Vec::new();
    for (&(driven, read), trace) in &readings.traces {
        for pin in read.pins() {
            let Response::Follows(mask) = Response::of(trace, pin.bit) else {
                continue;
            };
            let followed = driven
                .pins()
                .into_iter()
                .filter(|p| p.bit.mask() & mask != 0);
            let mut joined: Net = followed.chain([pin]).collect();
            let touching: Vec<_> = nets
                .extract_if(.., |net| !net.is_disjoint(&joined))
                .collect();
            joined.extend(touching.into_iter().flatten());
            nets.push(joined);
        }
    }
    nets.retain(|net| net.len() > 1);
    nets.sort();
    nets
}

fn word(level: Level) -> &'static str {
    match level {
        Level::Low => "low",
        Level::High => "high",
    }
}

/// The readings of a card, with the plugs and nets that are needed to interpret them.
struct Diagnosis<'a> {
    readings: &'a Readings,
    plugs: &'a [Plug],
    nets: Vec<Net>,
}

impl Diagnosis<'_> {
    fn name(&self, place: impl std::fmt::Display) -> String {
        name(place, self.readings.chips)
    }

    fn fault(&self, kind: FaultKind, pins: &[CardPin], text: String) -> Fault {
        let pins = pins.iter().map(|pin| self.name(pin)).collect();
        Fault { kind, pins, text }
    }

    fn response(&self, driven: CardPort, pin: CardPin) -> Response {
        Response::of(&self.readings.traces[&(driven, pin.port)], pin.bit)
    }

    /// Whether each pin of `read` followed its own bit of `driven`, and no other.
    fn copies(&self, driven: CardPort, read: CardPort) -> bool {
        let copies =
            |pin: &CardPin| self.response(driven, *pin) == Response::Follows(pin.bit.mask());
        read.pins().iter().all(copies)
    }

    fn is_stuck(&self, pin: CardPin) -> bool {
        matches!(self.response(pin.port, pin), Response::Steady(_))
    }

    fn net_of(&self, pin: CardPin) -> Option<&Net> {
        self.nets.iter().find(|net| net.contains(&pin))
    }

    /// On a card with no outputs, only a low input distinguishes it from an empty slot.
    fn inputs_answer(&self) -> Check {
        let all_high = self.readings.resting.values().all(|&byte| byte == 0xff);
        let text = "every input reads high, as an empty slot does; \
                    make one read low and test again, or check the base";
        let fault = all_high.then(|| self.fault(FaultKind::NoAnswer, &[], text.into()));
        Check::new(ANSWERS, fault.into_iter().collect())
    }

    /// Returns a fault if this chip seems to be absent.
    fn missing_chip(&self, chip: usize) -> Option<Fault> {
        let ports = CardPort::of_chip(chip);
        let reads_back =
            |pin: CardPin| matches!(self.response(pin.port, pin), Response::Follows(_));
        let is_twin = |&other: &usize| {
            let mut pairs = CardPort::of_chip(other).into_iter().zip(ports);
            pairs.all(|(theirs, ours)| self.copies(theirs, ours))
        };
        let plugged = |port: &CardPort| self.plugs.iter().any(|plug| plug.0.contains(port));
        let twin = (0..chip)
            .find(is_twin)
            .filter(|_| !ports.iter().all(plugged));
        let why = if !ports.into_iter().flat_map(CardPort::pins).any(reads_back) {
            "no pin reads back what is written".to_owned()
        } else if ports.iter().all(|&port| self.copies(ports[0], port)) {
            "every port reads the last byte written, as an empty bus may".to_owned()
        } else {
            format!("it only mirrors chip {}", twin?)
        };
        let subject = match self.readings.chips {
            1 => "no card answers".to_owned(),
            _ => format!("chip {chip} does not answer"),
        };
        let text = format!("{subject}: {why}; check the model, the base and the card's seating");
        Some(self.fault(FaultKind::NoAnswer, &[], text))
    }

    fn read_back(&self) -> Check {
        let pins = CardPort::all(self.readings.chips).flat_map(CardPort::pins);
        let fault = |pin: CardPin| {
            let (kind, what) = match self.response(pin.port, pin) {
                Response::Follows(mask) if mask == pin.bit.mask() => return None,
                Response::Steady(level) => (FaultKind::Stuck, format!("is stuck {}", word(level))),
                _ => (FaultKind::ReadBack, "does not read back as written".into()),
            };
            Some(self.fault(kind, &[pin], format!("{} {what}", self.name(pin))))
        };
        let check = Check::new(READ_BACK, pins.filter_map(fault).collect());
        let is_plugged = |port| self.plugs.iter().any(|plug| plug.0.contains(&port));
        if check.faults.is_empty() && !CardPort::all(self.readings.chips).all(is_plugged) {
            return check.with_note("on a port with no plug, a stuck pin may be missed".into());
        }
        check
    }

    fn set_reset(&self) -> Check {
        if self.readings.set_reset.is_empty() {
            return Check::skipped(SET_RESET, "not on this card or backend");
        }
        let fault = |(&chip, failed): (&usize, &Option<(Bit, Level)>)| {
            let ((bit, level), port) = ((*failed)?, Port::C);
            let pin = CardPort { chip, port }.pin(bit);
            let text = format!(
                "the command to take {} {} did not do just that; \
                 check the model, and `real_chips` if the config file sets it",
                self.name(pin),
                word(level)
            );
            Some(self.fault(FaultKind::SetReset, &[pin], text))
        };
        let faults = self.readings.set_reset.iter().filter_map(fault);
        Check::new(SET_RESET, faults.collect())
    }

    /// Finds plugs that `--loopback` did not name: two ports of one chip that are joined pin for
    /// pin.
    fn unnamed_plugs(&self) -> Vec<Plug> {
        let pairs = (0..self.readings.chips).flat_map(|chip| {
            let [a, b, c] = CardPort::of_chip(chip);
            [[a, b], [a, c], [b, c]].map(Plug)
        });
        let named = |plug: &Plug| self.plugs.iter().any(|other| other.0.contains(&plug.0[0]));
        let whole = |plug: &Plug| plug.wires().iter().all(|&w| self.nets.contains(&w.into()));
        pairs.filter(|plug| whole(plug) && !named(plug)).collect()
    }

    /// Reports every net as a short, except a plug's wires. A crossed wire between the plug's two
    /// ports is left to the loopback check.
    fn shorts(&self) -> Check {
        let unnamed = self.unnamed_plugs();
        let is_wire = |net: &Net| {
            let joins = |port| net.iter().any(|pin| pin.port == port);
            let mut plugs = self.plugs.iter().chain(&unnamed);
            net.len() == 2 && plugs.any(|plug| plug.0.into_iter().all(joins))
        };
        let fault = |net: &Net| {
            let pins: Vec<_> = net.iter().copied().collect();
            let mut names: Vec<_> = pins.iter().map(|pin| self.name(pin)).collect();
            let last = names.pop().unwrap_or_default();
            let text = format!("{} and {last} are shorted", names.join(", "));
            self.fault(FaultKind::Short, &pins, text)
        };
        let shorts = self.nets.iter().filter(|net| !is_wire(net));
        Check::new(SHORTS, shorts.map(fault).collect())
    }

    fn loopback(&self) -> Check {
        let show = |plug: &Plug| plug.0.map(|port| self.name(port)).join(":");
        if self.plugs.is_empty() {
            let why = match self.unnamed_plugs().first() {
                Some(plug) => format!("a plug is fitted; add --loopback {}", show(plug)),
                None => "no --loopback".to_owned(),
            };
            return Check::skipped(LOOPBACK, &why);
        }
        let wires = self.plugs.iter().flat_map(|plug| plug.wires());
        let faults = wires.filter_map(|wire| self.wire_fault(wire));
        let plugs: Vec<_> = self.plugs.iter().map(show).collect();
        Check::new(LOOPBACK, faults.collect()).with_note(plugs.join(" "))
    }

    /// Detects a wire that is shorted to a rail, on a chip that reads back its latch, and returns
    /// its level. Neither end follows the other, as with an open wire. But the ends of an open wire
    /// would rest at the same level as most other pins.
    fn tied_level(&self, [near, far]: [CardPin; 2]) -> Option<Level> {
        let response = self.response(near.port, far);
        let Response::Steady(level) = response else {
            return None;
        };
        let rests_otherwise =
            |pin: &CardPin| pin.bit.level_in(self.readings.resting[&pin.port]) != level;
        let others = [near.port, far.port].into_iter().flat_map(CardPort::pins);
        let is_tied =
            self.response(far.port, near) == response && others.filter(rests_otherwise).count() > 8;
        is_tied.then_some(level)
    }

    /// Returns the fault of one wire of a plug, if it has one.
    fn wire_fault(&self, wire: [CardPin; 2]) -> Option<Fault> {
        let [near, far] = wire;
        let [near_name, far_name] = wire.map(|pin| self.name(pin));
        let reaches =
            |from: CardPin, to| self.response(from.port, to) == Response::Follows(from.bit.mask());
        let net = self.net_of(near);
        let partners: Vec<_> = net
            .into_iter()
            .flatten()
            .filter(|&&pin| pin != near)
            .collect();
        let (kind, text) = match (&partners[..], reaches(near, far), reaches(far, near)) {
            (_, true, true) => return None,
            (&[&other], ..) if other.port == far.port && other != far => {
                let other_name = self.name(other);
                let text =
                    format!("{near_name} is crossed to {other_name}, in place of {far_name}");
                return Some(self.fault(FaultKind::Crossed, &[near, other], text));
            }
            _ if wire.iter().any(|&pin| self.is_stuck(pin)) => (
                FaultKind::Stuck,
                format!("{near_name} to {far_name} has a stuck pin"),
            ),
            _ if self.tied_level(wire).is_some() => (
                FaultKind::Stuck,
                format!(
                    "{near_name} to {far_name} is stuck {}",
                    word(self.tied_level(wire)?)
                ),
            ),
            ([_, _, ..], ..) if partners.contains(&&far) => (
                FaultKind::Short,
                format!("{near_name} to {far_name} is part of a short"),
            ),
            (_, true, false) => (FaultKind::OneWay, one_way(&near_name, &far_name)),
            (_, false, true) => (FaultKind::OneWay, one_way(&far_name, &near_name)),
            (_, false, false) => {
                // If the chip reads back its latch, a short to the pull resistors' rail looks like
                // an open wire.
                let or = match self.response(near.port, far) {
                    Response::Steady(level) => format!("held {}", word(level)),
                    _ => "unsteady".to_owned(),
                };
                (
                    FaultKind::Open,
                    format!("{near_name} to {far_name} is open, or {or}"),
                )
            }
        };
        Some(self.fault(kind, &wire, text))
    }
}

fn one_way(works: &str, fails: &str) -> String {
    format!("{works} drives {fails}, but {fails} does not drive {works}")
}
