//! A judge that sees only a plant's pins, the clock and what was asked.

use super::MS;
use super::plan::{CONTACTOR, DIAL, INPUTS, OUTPUTS, Plan, dial, level};

/// The longest from an input's change to a scan, in the test's file.
const POLL: u64 = 5 * MS;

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
    /// Whether it has been asked to turn on since it came on.
    repeated: bool,
    /// When `max_on` ended it after such a repeat, or it was last asked to turn on since.
    locked_since: Option<u64>,
}

pub(super) struct Oracle {
    pub plan: Plan,
    pub leaves: Vec<Leave>,
    pub pins: [u8; 3],
    /// The last feed or restart, and each input's last change or restart.
    pub fed: u64,
    pub input_since: [u64; INPUTS],
    /// The inputs that must have latched, and have not been cleared since.
    pub latched: [bool; INPUTS],
    lines: [History; OUTPUTS.len()],
    /// Whether the contact is jammed in or out, and since when or since the last restart.
    pub jammed: Option<(bool, u64)>,
    dial_since: u64,
    /// The lines that a hold keeps off.
    pub held_off: Vec<usize>,
    pub switched_on: usize,
    /// How often a line was asked to turn on while it was locked out.
    pub asked_in_lockout: usize,
}

impl Oracle {
    pub(super) fn new(plan: Plan, pins: [u8; 3]) -> Self {
        Self {
            plan,
            leaves: Vec::new(),
            pins,
            fed: 0,
            input_since: [0; INPUTS],
            latched: [false; INPUTS],
            lines: Default::default(),
            jammed: None,
            dial_since: 0,
            held_off: Vec::new(),
            switched_on: 0,
            asked_in_lockout: 0,
        }
    }

    /// A new file is active. A limit that a line did not have counts from now.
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
        for line in 0..OUTPUTS.len() {
            if plan.outputs[line].max_on != self.plan.outputs[line].max_on {
                self.unlock(line);
            }
        }
        for (input, latched) in self.latched.iter_mut().enumerate() {
            *latched &= plan.latches[input] == self.plan.latches[input];
        }
        (self.plan, self.fed) = (plan, now);
        self.scan_restarts(now);
    }

    /// A new process, or a new file, has yet to see the inputs.
    pub(super) fn scan_restarts(&mut self, now: u64) {
        self.input_since = [now; INPUTS];
        self.jammed = self.jammed.map(|(closed, _)| (closed, now));
    }

    /// The service has been scanning these inputs until now.
    pub(super) fn scanned(&mut self, inputs: u8, now: u64) {
        for (input, latched) in self.latched.iter_mut().enumerate() {
            let is_seen = now > self.input_since[input] + self.plan.debounce[input] + 2 * POLL;
            *latched |= is_seen && self.plan.latching_level(input, inputs).is_some();
        }
    }

    /// A pulse or hold was asked for. It may lengthen one that runs, and ends the line when it ends.
    pub(super) fn timed(&mut self, line: usize) {
        (self.lines[line].timed, self.lines[line].due) = (true, None);
    }

    fn is_locked_out(&self, line: usize, now: u64) -> bool {
        let (since, limit) = (
            self.lines[line].locked_since,
            self.plan.outputs[line].max_on,
        );
        since
            .zip(limit)
            .is_some_and(|(since, limit)| now < since + limit)
    }

    /// A request has asked for a line to be on, which it `was` or was not beforehand.
    pub(super) fn asked_on(&mut self, line: usize, was_on: bool, now: u64) {
        if self.is_locked_out(line, now) {
            self.lines[line].locked_since = Some(now);
            self.asked_in_lockout += 1;
        }
        let is_limited = self.plan.outputs[line].max_on.is_some();
        self.lines[line].repeated |= is_limited && was_on && self.plan.is_on(line, self.pins);
    }

    /// A line may have been set off, or cleared.
    pub(super) fn unlock(&mut self, line: usize) {
        (self.lines[line].repeated, self.lines[line].locked_since) = (false, None);
    }

    /// Judges a write.
    pub(super) fn saw(&mut self, pins: [u8; 3], now: u64) -> Result<(), String> {
        let before = std::mem::replace(&mut self.pins, pins);
        let welded = self.plan.outputs[CONTACTOR].feedback.is_some()
            && matches!(self.jammed, Some((true, _)));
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
                let mut interlocks = self.plan.interlocks.iter().map(|(lines, _)| lines);
                let beside_weld =
                    welded && interlocks.any(|l| l.contains(&line) && l.contains(&CONTACTOR));
                let may_end = self.plan.guarded(line) || self.lines[line].timed || beside_weld;
                !self.plan.is_on(line, pins) && may_end
            };
            let dial_ends =
                DIAL.contains(&pin) && !level(pins, pin) && self.plan.dial_max_on.is_some();
            if !asked && !dial_ends && line.filter(ends).is_none() {
                return Err(format!("pin {pin:?} moved unasked"));
            }
            let Some(line) = line else { continue };
            let locked_out = self.is_locked_out(line, now);
            let history = &mut self.lines[line];
            if self.plan.is_on(line, pins) {
                if locked_out || self.held_off.contains(&line) {
                    return Err(format!("out{line} came on while locked out or held off"));
                }
                if self.plan.is_latched_off(line, self.latched) {
                    return Err(format!("out{line} came on while its input was latched"));
                }
                let rest = history.off_since.zip(self.plan.outputs[line].min_off);
                if rest.is_some_and(|(off, rest)| now < off + rest) {
                    return Err(format!("out{line} came on within its min_off"));
                }
                history.on_since = now;
                history.timed = leaves.clone().any(|leave| leave.lasts.is_some());
                history.due =
                    leaves.try_fold(now, |due, l| Some(due.max(now.checked_add(l.lasts?)?)));
                // Another start may still be waiting, and join this one later.
                let others = self.leaves.iter().filter(|leave| leave.pin == pin);
                history.due = history.due.filter(|_| others.count() == 1);
                self.switched_on += 1;
            } else {
                let limit = self.plan.outputs[line].max_on;
                let expired = limit.is_some_and(|limit| now >= history.on_since + limit);
                if std::mem::take(&mut history.repeated) && expired && !asked {
                    history.locked_since = Some(now);
                }
                (history.off_since, history.due) = (Some(now), None);
                history.timed = self
                    .leaves
                    .iter()
                    .any(|l| l.pin == pin && l.lasts.is_some());
            }
        }
        if dial(before) == 0 {
            self.dial_since = now;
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
                    } else if welded && other == CONTACTOR && !self.plan.is_on(line, before) {
                        return Err(format!("out{line} came on beside a welded contact"));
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
        // The test's clock moves at least a nanosecond a step.
        let past = |time: u64| now > time + 100;
        let dial_overdue = |limit| dial(self.pins) != 0 && past(self.dial_since + limit);
        if self.plan.dial_max_on.is_some_and(dial_overdue) {
            return Err("the dial outlasts max_on".into());
        }
        for line in (0..OUTPUTS.len()).filter(|&line| self.plan.is_on(line, self.pins)) {
            let (output, history) = (&self.plan.outputs[line], self.lines[line]);
            let jam = output.feedback.zip(self.jammed);
            let dropped_out = jam.is_some_and(|(within, (closed, since))| {
                !closed && past(since.max(history.on_since) + within + 2 * POLL)
            });
            let broken = self
                .plan
                .condition_at_pin(line)
                .is_some_and(|(input, wanted)| {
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
                (
                    self.plan.is_latched_off(line, self.latched),
                    "a latched input",
                ),
                (dropped_out, "its feedback"),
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
