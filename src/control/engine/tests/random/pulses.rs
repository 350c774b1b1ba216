//! Pulses of a value, pulses to off and repeating pulses, and what must be true of them at the pins.

use serde_json::json;

use super::Run;
use crate::control::engine::tests::MS;
use crate::control::engine::tests::plan::{OUTPUTS, dial};
use crate::control::platform::Platform;

/// A pulse that has no reply yet.
pub(super) struct Pending {
    request: u64,
    kind: Kind,
}

enum Kind {
    Value,
    Off {
        line: usize,
        until: u64,
        /// Whether it has to come back on unless the request fails, and has not yet.
        owes_return: bool,
    },
    Repeating,
}

/// How many pulses of each kind have ended as planned.
#[derive(Default)]
pub(super) struct Completed {
    pub values: usize,
    pub returns: usize,
    pub repeats: usize,
}

impl Run {
    pub(super) fn pulse_in_a_new_way(&mut self) {
        let width = self.rng.u64(1..80);
        match self.rng.u8(..4) {
            0 => self.pulse_dial(width),
            1 => self.blink(width),
            _ => self.pulse_to_off(width),
        }
    }

    fn expect_pulse(&mut self, kind: Kind) {
        let request = self.machine.last_id + 1;
        self.pulses.push(Pending { request, kind });
    }

    fn allow_on(&mut self, line: usize, lasts: Option<u64>) {
        self.allow(
            OUTPUTS[line],
            !self.oracle.plan.outputs[line].active_low,
            lasts,
        );
    }

    fn pulse_dial(&mut self, width: u64) {
        let value = self.rng.u8(1..16);
        self.allow_dial(value);
        self.allow_dial(0);
        self.expect_pulse(Kind::Value);
        self.request(
            "pulse",
            json!({"values": {"dial": value}, "duration": width}),
        );
    }

    fn blink(&mut self, width: u64) {
        let line = self.rng.usize(..OUTPUTS.len());
        let (every, times) = (
            width + self.rng.u64(1..80),
            self.rng.choice([None, Some(2), Some(4)]),
        );
        let was_on = self.oracle.plan.is_on(line, self.oracle.pins);
        let doomed = self.machine.board().injection.is_some();
        self.allow_on(line, Some(width * MS));
        self.oracle.timed(line);
        self.expect_pulse(Kind::Repeating);
        let names = [format!("out{line}")];
        self.request(
            "pulse",
            json!({"names": names, "duration": width, "every": every, "times": times.flatten()}),
        );
        if !doomed {
            self.oracle
                .asked_on(line, was_on, self.machine.bus.now().nanos());
        }
    }

    fn pulse_to_off(&mut self, width: u64) {
        let (plan, pins) = (&self.oracle.plan, self.oracle.pins);
        let on = Vec::from_iter((0..OUTPUTS.len()).filter(|&line| plan.is_on(line, pins)));
        let line = self.rng.choice(on).filter(|_| self.rng.u8(..4) != 0);
        let line = line.unwrap_or_else(|| self.rng.usize(..OUTPUTS.len()));
        let (was_on, mut is_in_cycle) = (plan.is_on(line, pins), false);
        for pending in &mut self.pulses {
            if let Kind::Off {
                line: other,
                owes_return,
                ..
            } = &mut pending.kind
                && *other == line
            {
                (is_in_cycle, *owes_return) = (true, false);
            }
        }
        self.allow_off(line);
        if was_on || is_in_cycle {
            self.allow_on(line, None);
        }
        let until = self.machine.bus.now().nanos() + width * MS;
        let owes_return = was_on && !is_in_cycle && self.machine.served();
        self.expect_pulse(Kind::Off {
            line,
            until,
            owes_return,
        });
        let mut params = json!({"values": {format!("out{line}"): false}, "duration": width});
        if owes_return && self.rng.bool() {
            (params["every"], params["times"]) = ((2 * width).into(), 2.into());
        }
        self.request("pulse", params);
    }

    /// Judges the pins after a write.
    pub(super) fn judge_pulses_to_off(&mut self, before: [u8; 3], now: u64) {
        let (plan, pins) = (&self.oracle.plan, self.oracle.pins);
        for pending in &mut self.pulses {
            if let Kind::Off {
                line,
                until,
                owes_return,
            } = &mut pending.kind
                && plan.is_on(*line, pins)
                && !plan.is_on(*line, before)
            {
                assert!(now >= *until, "out{line} came on during its pulse to off");
                self.completed.returns += usize::from(std::mem::take(owes_return));
            }
        }
    }

    /// Judges the pulses that have had their reply, and forgets them.
    pub(super) fn judge_ended_pulses(&mut self) {
        let machine = &self.machine;
        let has_reply = |pending: &mut Pending| machine.outcome(pending.request).is_some();
        for pending in Vec::from_iter(self.pulses.extract_if(.., has_reply)) {
            if machine
                .outcome(pending.request)
                .is_some_and(|(code, _)| code != 0)
            {
                continue;
            }
            match pending.kind {
                Kind::Value => {
                    let goes_on = self.pulses.iter().any(|p| matches!(p.kind, Kind::Value));
                    assert!(
                        goes_on || dial(self.oracle.pins) == 0,
                        "the dial outlasts its pulse"
                    );
                    self.completed.values += 1;
                }
                Kind::Off {
                    line, owes_return, ..
                } => assert!(!owes_return, "out{line} did not come back"),
                Kind::Repeating => self.completed.repeats += 1,
            }
        }
    }

    /// Once a daemon has stopped or been killed, none of its lines may come back or flash again.
    pub(super) fn forbid_later_turn_ons(&mut self) {
        for pending in std::mem::take(&mut self.pulses) {
            let outputs = &self.oracle.plan.outputs;
            self.oracle.leaves.retain(|leave| {
                let line = OUTPUTS.iter().position(|&pin| pin == leave.pin);
                let turns_on = line.is_some_and(|line| leave.high != outputs[line].active_low);
                leave.request != pending.request || !turns_on
            });
        }
    }
}
