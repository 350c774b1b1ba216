//! Keeps a line off once `max_on` has ended it, while something goes on asking for it.
//!
//! A thermostat script with a stuck sensor repeats its turn-on, and would start a new `max_on` at once.

use super::admission::rising_lines;
use super::jobs::Claim;
use super::owner::{Event, Plant};
use super::state::State;
use crate::config::{LineId, rule};
use crate::time::Moment;

impl State {
    /// If a line is locked out, when that ends unless it is asked to turn on again.
    pub(super) fn lockout_end(&self, line: LineId, now: Moment) -> Option<Moment> {
        let end = *self.lockouts.get(&line)? + rule::max_on(&self.config.lines[line].rules)?;
        (end > now).then_some(end)
    }
}

impl Plant {
    /// Notes that a request asks for lines to be on, whether or not it will be allowed.
    pub(crate) fn note_turn_ons(&mut self, claims: &[Claim], now: Moment) {
        for line in rising_lines(claims) {
            if rule::max_on(&self.config().lines[line].rules).is_none() {
                continue;
            }
            if self.state.lockout_end(line, now).is_some() {
                self.state.lockouts.insert(line, now);
            } else if self.state.chips.is_on(line) {
                self.state.repeated.insert(line);
            }
        }
    }

    pub(super) fn lock_out(&mut self, line: LineId, now: Moment) {
        self.state.repeated.remove(&line);
        self.events.push(Event::LockedOut { line });
        self.state.lockouts.insert(line, now);
    }

    /// Lets a line be turned on again.
    pub(super) fn end_lockout(&mut self, line: LineId) {
        if self.state.lockouts.contains_key(&line) {
            self.state.lockouts.remove(&line);
        }
    }
}
