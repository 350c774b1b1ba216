//! A random plant, and a judge that sees only its pins, the clock and what was asked.

use std::fmt::Write;

use fastrand::Rng;

use super::MS;

/// The longest from an input's change to a scan, in the test's file.
const POLL: u64 = 5 * MS;

/// Outputs can be on these pins, as port and bit. Those of `SPARE` never have a line.
pub(super) const OUTPUTS: [(usize, u8); 6] = [(0, 0), (0, 1), (0, 5), (2, 0), (2, 1), (2, 7)];
pub(super) const SPARE: [(usize, u8); 2] = [(0, 7), (2, 2)];
pub(super) const INPUTS: usize = 2;
/// An output may depend on those before it here, so chains cross the ports and never close.
const CHAIN: [usize; 6] = [3, 0, 4, 1, 2, 5];

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Output {
    pub active_low: bool,
    pub safe: bool,
    pub max_on: Option<u64>,
    /// An input, and the level that it must have.
    pub only_while: Option<(usize, bool)>,
    /// Another output, and whether it must be on or off.
    pub depends_on: Option<(usize, bool)>,
    pub watched: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Plan {
    pub outputs: Vec<Output>,
    pub debounce: Vec<u64>,
    pub interlocks: Vec<(Vec<usize>, u64)>,
    pub timeout: u64,
}

impl Plan {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let earlier = |line| CHAIN.split(|&other| other == line).next().unwrap();
        let output = |rng: &mut Rng, line: usize| Output {
            active_low: rng.bool(),
            safe: rng.u8(..4) == 0,
            max_on: (rng.u8(..3) == 0).then(|| rng.u64(20..300) * MS),
            only_while: (rng.u8(..5) == 0).then(|| (rng.usize(..INPUTS), rng.u8(..4) != 0)),
            depends_on: rng
                .choice(earlier(line))
                .filter(|_| rng.u8(..3) == 0)
                .map(|&other| (other, rng.u8(..4) != 0)),
            watched: rng.u8(..6) == 0,
        };
        let interlock = |rng: &mut Rng| {
            let size = rng.usize(2..4);
            (
                rng.choose_multiple(0..OUTPUTS.len(), size),
                rng.u64(0..4) * 40 * MS,
            )
        };
        Self {
            outputs: (0..OUTPUTS.len()).map(|line| output(rng, line)).collect(),
            debounce: (0..INPUTS).map(|_| rng.u64(0..3) * 10 * MS).collect(),
            interlocks: (0..rng.usize(1..3)).map(|_| interlock(rng)).collect(),
            timeout: rng.u64(50..400) * MS,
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
            if output.safe {
                add("safe = \"off\"".into());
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
        }
        for (index, debounce) in self.debounce.iter().enumerate() {
            add(format!(
                "[line.in{index}]\npin = \"B{index}\"\ndirection = \"input\""
            ));
            add(format!("debounce = \"{}ms\"", debounce / MS));
        }
        for (index, (lines, dead_time)) in self.interlocks.iter().enumerate() {
            add(format!("[interlock.lock{index}]\nlines = {}", names(lines)));
            add(format!("dead_time = \"{}ms\"", dead_time / MS));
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

    pub(super) fn is_on(&self, line: usize, pins: [u8; 3]) -> bool {
        level(pins, OUTPUTS[line]) != self.outputs[line].active_low
    }

    pub(super) fn guarded(&self, line: usize) -> bool {
        let output = &self.outputs[line];
        let conditional = output.only_while.is_some() || output.depends_on.is_some();
        output.max_on.is_some() || conditional || output.watched
    }

    /// Whether the output that a line depends on has its value, if there is one.
    pub(super) fn is_supported(&self, line: usize, pins: [u8; 3]) -> bool {
        let condition = self.outputs[line].depends_on;
        condition.is_none_or(|(other, on)| self.is_on(other, pins) == on)
    }

    pub(super) fn has_safe(&self, line: usize) -> bool {
        let locked = self
            .interlocks
            .iter()
            .any(|(lines, _)| lines.contains(&line));
        self.outputs[line].safe || self.guarded(line) || locked
    }
}

pub(super) fn level(pins: [u8; 3], (port, bit): (usize, u8)) -> bool {
    pins[port] >> bit & 1 == 1
}

/// A request's leave for one pin to go to one level.
pub(super) struct Leave {
    pub request: u64,
    pub pin: (usize, u8),
    pub high: bool,
    /// For a pulse or hold, how long the line may stay on once this turns it on.
    pub lasts: Option<u64>,
}

#[derive(Clone, Copy, Default)]
struct History {
    on_since: u64,
    off_since: Option<u64>,
    /// Whether a pulse or hold has had the line since it was last off.
    timed: bool,
    /// When it must be off, if only pulses have had it.
    due: Option<u64>,
}

pub(super) struct Oracle {
    pub plan: Plan,
    pub leaves: Vec<Leave>,
    pub pins: [u8; 3],
    /// The last feed or restart, and each input's last change or restart.
    pub fed: u64,
    pub input_since: [u64; INPUTS],
    lines: [History; OUTPUTS.len()],
    pub switched_on: usize,
}

impl Oracle {
    pub(super) fn new(plan: Plan, pins: [u8; 3]) -> Self {
        Self {
            plan,
            leaves: Vec::new(),
            pins,
            fed: 0,
            input_since: [0; INPUTS],
            lines: Default::default(),
            switched_on: 0,
        }
    }

    /// A new file is in force. A limit that a line did not have counts from now.
    pub(super) fn replan(&mut self, plan: Plan, now: u64) {
        for line in (0..OUTPUTS.len()).filter(|&line| !self.plan.guarded(line)) {
            self.lines[line].on_since = now;
        }
        // A daemon that starts ends what a dead one left on by the old file, before it reads the new.
        for line in (0..OUTPUTS.len()).filter(|&line| self.plan.guarded(line)) {
            let (pin, high) = (OUTPUTS[line], self.plan.outputs[line].active_low);
            self.leaves.push(Leave {
                request: 1,
                pin,
                high,
                lasts: None,
            });
        }
        (self.plan, self.fed, self.input_since) = (plan, now, [now; INPUTS]);
    }

    /// A pulse or hold was asked for. It may lengthen one that runs, and ends the line when it ends.
    pub(super) fn timed(&mut self, line: usize) {
        (self.lines[line].timed, self.lines[line].due) = (true, None);
    }

    /// Judges a write.
    pub(super) fn saw(&mut self, pins: [u8; 3], now: u64) -> Result<(), String> {
        let before = std::mem::replace(&mut self.pins, pins);
        let all = [0, 2]
            .into_iter()
            .flat_map(|port| (0..8).map(move |bit| (port, bit)));
        let moved: Vec<_> = all
            .filter(|&pin| level(before, pin) != level(pins, pin))
            .collect();
        for pin in moved {
            let mut leaves = self
                .leaves
                .iter()
                .filter(|l| (l.pin, l.high) == (pin, level(pins, pin)));
            let asked = leaves.clone().next().is_some();
            let line = OUTPUTS.iter().position(|&output| output == pin);
            let ends = |&line: &usize| {
                !self.plan.is_on(line, pins) && (self.plan.guarded(line) || self.lines[line].timed)
            };
            if !asked && line.filter(ends).is_none() {
                return Err(format!("pin {pin:?} moved unasked"));
            }
            let Some(line) = line else { continue };
            let history = &mut self.lines[line];
            if self.plan.is_on(line, pins) {
                history.on_since = now;
                history.timed = leaves.clone().any(|leave| leave.lasts.is_some());
                history.due =
                    leaves.try_fold(now, |due, l| Some(due.max(now.checked_add(l.lasts?)?)));
                // Another start may still be waiting, and join this one later.
                let others = self.leaves.iter().filter(|leave| leave.pin == pin);
                history.due = history.due.filter(|_| others.count() == 1);
                self.switched_on += 1;
            } else {
                (history.off_since, history.due) = (Some(now), None);
                history.timed = self
                    .leaves
                    .iter()
                    .any(|l| l.pin == pin && l.lasts.is_some());
            }
        }
        for line in 0..OUTPUTS.len() {
            let [was_on, is_on] = [before, pins].map(|pins| self.plan.is_on(line, pins));
            let [had, has] = [before, pins].map(|pins| self.plan.is_supported(line, pins));
            let too_soon = is_on && !was_on && !(had && has);
            if too_soon || (was_on && had && !has) {
                return Err(format!("out{line} did not come on last and go off first"));
            }
        }
        for (lines, dead_time) in &self.plan.interlocks {
            for &line in lines.iter().filter(|&&line| self.plan.is_on(line, pins)) {
                for &other in lines.iter().filter(|&&other| other != line) {
                    let soon = self.lines[other]
                        .off_since
                        .is_some_and(|off| now < off + dead_time);
                    if self.plan.is_on(other, pins) {
                        return Err(format!("out{line} and out{other} are on together"));
                    } else if soon && !self.plan.is_on(line, before) {
                        return Err(format!("out{line} came on within out{other}'s dead time"));
                    }
                }
            }
        }
        Ok(())
    }

    /// Judges what is on at this time, before anything that is due now has run.
    pub(super) fn at(&self, now: u64, inputs: u8) -> Result<(), String> {
        for line in (0..OUTPUTS.len()).filter(|&line| self.plan.is_on(line, self.pins)) {
            let (output, history) = (&self.plan.outputs[line], self.lines[line]);
            // The test's clock moves at least a nanosecond a step.
            let past = |time: u64| now > time + 100;
            let broken = output.only_while.is_some_and(|(input, wanted)| {
                let reaction = self.plan.debounce[input] + 2 * POLL;
                (inputs >> input & 1 == 1) != wanted && past(self.input_since[input] + reaction)
            });
            let starved = past(self.fed.max(history.on_since) + self.plan.timeout);
            for (failed, rule) in [
                (
                    output
                        .max_on
                        .is_some_and(|limit| past(history.on_since + limit)),
                    "max_on",
                ),
                (history.due.is_some_and(past), "its pulse"),
                (broken, "only_while"),
                (output.watched && starved, "its watchdog"),
            ] {
                if failed {
                    return Err(format!("out{line} outlasts {rule}"));
                }
            }
        }
        Ok(())
    }
}
