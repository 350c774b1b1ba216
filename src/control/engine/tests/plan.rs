//! A random plant, with every rule.

use std::fmt::Write;

use fastrand::Rng;

use super::{CARD, MS};
use crate::config::{Config, Source};

/// Outputs can be on these pins, as port and bit. Those of `SPARE` never have a line.
pub(super) const OUTPUTS: [(usize, u8); 6] = [(0, 0), (0, 1), (0, 5), (2, 0), (2, 1), (2, 7)];
pub(super) const SPARE: [(usize, u8); 2] = [(0, 7), (2, 2)];
/// The pins of the line `dial`, lowest bit first. It is on when any is high.
pub(super) const DIAL: [(usize, u8); 4] = [(2, 4), (2, 5), (0, 2), (0, 3)];
/// The output that drives the contactor.
pub(super) const CONTACTOR: usize = 4;
pub(super) const INPUTS: usize = 2;
const DEFAULT_DEAD_TIME: u64 = 100 * MS;
/// An output may depend on those before it here, so chains cross the ports and never close.
const CHAIN: [usize; 6] = [3, 0, 4, 1, 2, 5];

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Output {
    pub active_low: bool,
    /// Whether it has `safe = "hold"`, unless a rule forbids that.
    pub holds: bool,
    pub max_on: Option<u64>,
    /// An input, and the level that it must have.
    pub only_while: Option<(usize, bool)>,
    /// Another output, and whether it must be on or off.
    pub depends_on: Option<(usize, bool)>,
    /// Other outputs, of which one must be on or off.
    pub any_of: Vec<(usize, bool)>,
    pub min_off: Option<u64>,
    /// How soon its contact must follow it.
    pub feedback: Option<u64>,
    pub watched: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Plan {
    pub outputs: Vec<Output>,
    pub debounce: Vec<u64>,
    /// The level at which each input latches, if it does.
    pub latches: [Option<bool>; INPUTS],
    pub interlocks: Vec<(Vec<usize>, u64)>,
    pub timeout: u64,
    pub has_dial: bool,
    pub dial_max_on: Option<u64>,
}

impl Plan {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let mut plans = std::iter::repeat_with(|| Self::draft(rng)).take(100);
        plans.find(Self::is_accepted).unwrap()
    }

    /// A file with a rule that can never be met is refused.
    pub(super) fn is_accepted(&self) -> bool {
        Config::parse(Source::BuiltIn, format!("{CARD}{}", self.text())).is_ok()
    }

    fn draft(rng: &mut Rng) -> Self {
        let earlier = |line| CHAIN.split(|&other| other == line).next().unwrap();
        let output = |rng: &mut Rng, line: usize| Output {
            active_low: rng.bool(),
            holds: rng.bool(),
            max_on: (rng.u8(..3) == 0).then(|| rng.u64(20..300) * MS),
            only_while: (rng.u8(..5) == 0).then(|| (rng.usize(..INPUTS), rng.u8(..4) != 0)),
            depends_on: rng
                .choice(earlier(line))
                .filter(|_| rng.u8(..3) == 0)
                .map(|&other| (other, rng.u8(..4) != 0)),
            any_of: match rng.u8(..5) {
                0 => {
                    let others = rng.choose_multiple(earlier(line), 2).into_iter();
                    others.map(|&other| (other, rng.u8(..4) != 0)).collect()
                }
                _ => Vec::new(),
            },
            min_off: (rng.u8(..6) == 0).then(|| rng.u64(20..300) * MS),
            feedback: (line == CONTACTOR && rng.bool()).then(|| rng.u64(20..100) * MS),
            watched: rng.u8(..6) == 0,
        };
        let interlock = |rng: &mut Rng| {
            let size = rng.usize(2..4);
            (
                rng.choose_multiple(0..OUTPUTS.len(), size),
                rng.choice([0, 40 * MS, 80 * MS, DEFAULT_DEAD_TIME])
                    .unwrap(),
            )
        };
        Self {
            outputs: (0..OUTPUTS.len()).map(|line| output(rng, line)).collect(),
            debounce: (0..INPUTS).map(|_| rng.u64(0..3) * 10 * MS).collect(),
            latches: std::array::from_fn(|_| (rng.u8(..3) == 0).then(|| rng.u8(..4) == 0)),
            interlocks: (0..rng.usize(1..3)).map(|_| interlock(rng)).collect(),
            timeout: rng.u64(50..400) * MS,
            has_dial: true,
            dial_max_on: (rng.u8(..3) == 0).then(|| rng.u64(20..300) * MS),
        }
    }

    pub(super) fn text(&self) -> String {
        let names = |lines: &[usize]| {
            format!(
                "{:?}",
                lines.iter().map(|l| format!("out{l}")).collect::<Vec<_>>()
            )
        };
        let mut text = String::new();
        let mut add = |line: String| writeln!(text, "{line}").unwrap();
        for (index, (output, (port, bit))) in self.outputs.iter().zip(OUTPUTS).enumerate() {
            add(format!(
                "[line.out{index}]\npin = \"{}{bit}\"",
                ["A", "B", "C"][port]
            ));
            add(format!(
                "direction = \"output\"\nactive_low = {}",
                output.active_low
            ));
            if !self.has_safe(index) {
                add("safe = \"hold\"".into());
            }
            if let Some(limit) = output.max_on {
                add(format!("max_on = \"{}ms\"", limit / MS));
            }
            if let Some((input, level)) = output.only_while {
                add(format!("only_while.in{input} = {level}"));
            }
            if let Some((other, on)) = output.depends_on {
                add(format!("only_while.out{other} = {on}"));
            }
            for (other, on) in &output.any_of {
                add(format!("only_while_any.out{other} = {on}"));
            }
            if let Some(rest) = output.min_off {
                add(format!("min_off = \"{}ms\"", rest / MS));
            }
            if let Some(within) = output.feedback {
                add(format!(
                    "feedback = {{ line = \"contact\", within = \"{}ms\" }}",
                    within / MS
                ));
            }
        }
        add("[line.contact]\npin = \"B2\"\ndirection = \"input\"".into());
        if self.has_dial {
            add("[line.dial]\npin = [\"C4-C5\", \"A2-A3\"]\ndirection = \"output\"".into());
        }
        if let Some(limit) = self.dial_max_on {
            add(format!("max_on = \"{}ms\"", limit / MS));
        }
        for (index, debounce) in self.debounce.iter().enumerate() {
            add(format!(
                "[line.in{index}]\npin = \"B{index}\"\ndirection = \"input\""
            ));
            add(format!("debounce = \"{}ms\"", debounce / MS));
            if let Some(high) = self.latches[index] {
                add(format!("latch = \"{}\"", if high { "on" } else { "off" }));
            }
        }
        for (index, (lines, dead_time)) in self.interlocks.iter().enumerate() {
            add(format!("[interlock.lock{index}]\nlines = {}", names(lines)));
            if *dead_time != DEFAULT_DEAD_TIME {
                add(format!("dead_time = \"{}ms\"", dead_time / MS));
            }
        }
        let watched: Vec<_> = (0..OUTPUTS.len())
            .filter(|&l| self.outputs[l].watched)
            .collect();
        if !watched.is_empty() {
            add(format!("[watchdog.dog]\nlines = {}", names(&watched)));
            add(format!("timeout = \"{}ms\"", self.timeout / MS));
        }
        text
    }

    /// The contactor's pin, and the level that pulls it in.
    pub(super) fn contactor(&self) -> ((usize, u8), bool) {
        (OUTPUTS[CONTACTOR], !self.outputs[CONTACTOR].active_low)
    }

    pub(super) fn is_on(&self, line: usize, pins: [u8; 3]) -> bool {
        level(pins, OUTPUTS[line]) != self.outputs[line].active_low
    }

    /// The level at which an input latches, if its pin has that level among `inputs`.
    pub(super) fn latching_level(&self, input: usize, inputs: u8) -> Option<bool> {
        self.latches[input].filter(|&high| high == (inputs >> input & 1 == 1))
    }

    /// Whether a line must be off while these inputs are latched.
    pub(super) fn is_latched_off(&self, line: usize, latched: [bool; INPUTS]) -> bool {
        let stops =
            |(input, wanted): (usize, bool)| latched[input] && self.latches[input] == Some(!wanted);
        self.outputs[line].only_while.is_some_and(stops)
    }

    /// A line's condition on an input, unless a latch can keep it met whatever the pin does.
    pub(super) fn condition_at_pin(&self, line: usize) -> Option<(usize, bool)> {
        let condition = self.outputs[line].only_while;
        condition.filter(|&(input, wanted)| self.latches[input] != Some(wanted))
    }

    pub(super) fn guarded(&self, line: usize) -> bool {
        let output = &self.outputs[line];
        let conditional = output.only_while.is_some() || output.depends_on.is_some();
        let followed = !output.any_of.is_empty() || output.feedback.is_some();
        output.max_on.is_some() || conditional || followed || output.watched
    }

    /// Whether the outputs that a line depends on let it run.
    pub(super) fn is_supported(&self, line: usize, pins: [u8; 3]) -> bool {
        let (output, holds) = (&self.outputs[line], |(other, on)| {
            self.is_on(other, pins) == on
        });
        let any = output.any_of.is_empty() || output.any_of.iter().copied().any(holds);
        any && output.depends_on.is_none_or(holds)
    }

    pub(super) fn has_safe(&self, line: usize) -> bool {
        let locked = self
            .interlocks
            .iter()
            .any(|(lines, _)| lines.contains(&line));
        let output = &self.outputs[line];
        !output.holds || output.min_off.is_some() || self.guarded(line) || locked
    }
}

pub(super) fn level(pins: [u8; 3], (port, bit): (usize, u8)) -> bool {
    pins[port] >> bit & 1 == 1
}

/// The number on the pins of [`DIAL`].
pub(super) fn dial(pins: [u8; 3]) -> u8 {
    let bits = DIAL.iter().rev().map(|&pin| u8::from(level(pins, pin)));
    bits.fold(0, |higher, bit| higher << 1 | bit)
}
