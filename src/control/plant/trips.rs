//! Trips, lockouts and latched inputs: the conditions that last until they are cleared.
//!
//! Trips and latched inputs are saved with the totals, so that a reboot acknowledges no alarm.

use std::collections::BTreeSet;

use super::admission::rising_lines;
use super::inputs::Reading;
use super::jobs::Claim;
use super::model::{Event, Plant, TripSource};
use super::rule_index::conditions;
use super::rules;
use super::rules::contact::{self, Contact};
use super::rules::logic::Trip;
use super::state::State;
use super::view::View;
use crate::config::{Config, Field, Line, LineId, PortId, rule};
use crate::error::{Result, bail};
use crate::time::Timestamp;

/// A trip as clients and the totals file know it.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct NamedTrip {
    /// The name of the line or the watchdog.
    pub name: String,
    /// `feedback`, `latch` or `watchdog`.
    pub kind: String,
}

impl TripSource {
    pub(crate) fn named(self, config: &Config) -> NamedTrip {
        let (name, kind) = match self {
            Self::Line(id) if config.lines[id].output => (&*config.lines[id].name, "feedback"),
            Self::Line(id) => (&*config.lines[id].name, "latch"),
            Self::Watchdog(id) => (&*config.watchdogs[id].name, "watchdog"),
        };
        let (name, kind) = (name.to_owned(), kind.to_owned());
        NamedTrip { name, kind }
    }
}

impl Plant {
    /// Sets the trips that were saved in an earlier boot. Those whose rule is gone are dropped.
    pub(super) fn restore_trips(&mut self, saved: &BTreeSet<NamedTrip>) {
        if saved.is_empty() {
            return;
        }
        let config = self.config().clone();
        let lines = config.lines.ids().filter(|&id| config.lines[id].can_trip());
        let watchdogs = config.watchdogs.ids().map(TripSource::Watchdog);
        for source in lines.map(TripSource::Line).chain(watchdogs) {
            if saved.contains(&source.named(&config)) {
                self.set_tripped(source, true);
            }
        }
        self.mark_all_changed();
    }

    /// Latches a trip that a rule of this line has asked for.
    pub(super) fn trip(&mut self, line: LineId, trip: Trip, now: Timestamp) {
        match trip {
            Trip::Watchdog(watchdog) => self.set_tripped(TripSource::Watchdog(watchdog), true),
            Trip::Line => self.set_tripped(TripSource::Line(line), true),
            Trip::Lockout => self.lock_out(line, now),
        }
    }

    /// Clears a trip, and a line's lockout. It turns nothing on, and it feeds no watchdog.
    pub(crate) fn clear_trip(&mut self, source: TripSource) {
        self.set_tripped(source, false);
        if let TripSource::Line(line) = source {
            self.end_lockout(line);
        }
    }

    pub(super) fn set_tripped(&mut self, source: TripSource, active: bool) {
        let changed = match source {
            TripSource::Line(line) if active => self.state.trips.insert(line),
            TripSource::Line(line) => self.state.trips.remove(&line),
            TripSource::Watchdog(id) => {
                std::mem::replace(&mut self.state.watchdogs[id].tripped, active) != active
            }
        };
        if changed {
            self.events.push(Event::Trip { source, active });
        }
    }

    /// Checks the rules that also apply while a line is off. A breach sets a trip, and needs no
    /// write.
    pub(crate) fn trip_lines_that_are_off(&mut self, now: Timestamp) {
        let (view, mut found) = (self.view(now), Vec::new());
        for &line in self
            .rule_index
            .always_judged
            .iter()
            .filter(|&&l| !view.is_on(l))
        {
            let rules = rules::always_judging(&view.config.lines[line]);
            let breaches = rules.filter_map(|rule| rule.must_be_off(line, &view));
            found.extend(breaches.filter_map(|breach| Some((line, breach.trips?, breach.cause))));
        }
        for (line, trip, cause) in found {
            self.trip(line, trip, now);
            self.events.push(Event::TrippedWhileOff { line, cause });
        }
    }

    /// When a line that is off will trip, if no input changes.
    pub(super) fn next_trip_while_off(&self, view: &View<'_>) -> Option<Timestamp> {
        let off = self
            .rule_index
            .always_judged
            .iter()
            .filter(|&&l| !view.is_on(l));
        let deadlines = off.flat_map(|&line| {
            let rules = rules::always_judging(&view.config.lines[line]);
            rules.filter_map(move |rule| rule.deadline(line, view))
        });
        deadlines.min()
    }

    /// The ports of the feedback inputs whose time is up. Only a fresh sample can trip a line.
    pub(crate) fn overdue_feedback_ports(&self, now: Timestamp) -> Vec<PortId> {
        let (view, lines, mut ports) = (self.view(now), &self.config().lines, Vec::new());
        for &line in &self.rule_index.always_judged {
            let rules = rules::always_judging(&lines[line]);
            for feedback in rules.flat_map(|rule| rule.feedbacks()) {
                if matches!(contact::judge(feedback, &view), Contact::Due(due) if due <= now) {
                    ports.extend(lines[feedback.input].pins.ports());
                }
            }
        }
        ports
    }
}

impl State {
    /// The active trips, including the latched inputs.
    pub(super) fn named_trips(&self) -> BTreeSet<NamedTrip> {
        let lines = self.trips.iter().copied().map(TripSource::Line);
        let watchdogs = (self.config.watchdogs.ids()).filter(|&id| self.watchdogs[id].tripped);
        let sources = lines.chain(watchdogs.map(TripSource::Watchdog));
        sources.map(|source| source.named(&self.config)).collect()
    }

    /// If a line is locked out, when the lockout ends, provided that no request tries to turn it on
    /// again.
    ///
    /// The lockout stops a client from defeating `max_on`. For example, a thermostat script with a
    /// stuck sensor repeats its turn-on, and would otherwise restart the line at once.
    pub(super) fn lockout_end(&self, line: LineId, now: Timestamp) -> Option<Timestamp> {
        let end = *self.lockouts.get(&line)? + rule::max_on(&self.config.lines[line].rules)?;
        (end > now).then_some(end)
    }
}

impl Plant {
    /// Notes that a request asks for lines to be on, whether or not it will be allowed.
    pub(crate) fn note_turn_ons(&mut self, claims: &[Claim], now: Timestamp) {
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

    pub(super) fn lock_out(&mut self, line: LineId, now: Timestamp) {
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

impl State {
    /// The value that an input keeps, if it is latched.
    ///
    /// A latched input is one of the state's trips, so it is stored, announced and cleared like any
    /// trip.
    pub(crate) fn latched_value(&self, line: LineId) -> Option<u32> {
        let latch = self.config.lines[line].latch;
        latch.filter(|_| self.trips.contains(&line))
    }

    /// An input's value, given its debounced reading. A latch does not hide a missing card.
    pub(super) fn apply_latch(&self, line: LineId, reading: Reading) -> Reading {
        match self.latched_value(line) {
            Some(value) if reading != Reading::Unreadable => Reading::Known(value),
            _ => reading,
        }
    }
}

impl Plant {
    /// Latches each input of a port that has its latch value, both after debouncing and at the pin.
    /// Checking the pin too lets a button be cleared as soon as it is released.
    pub(super) fn latch_inputs(&mut self, port: PortId, now: Timestamp) {
        if !self.rule_index.any_latch {
            return;
        }
        let config = self.config().clone();
        for line in config.lines_on(Field::whole(port)) {
            if let Some(value) = config.lines[line].latch
                && self.inputs.at_pins(line) == Some(value)
                && self.inputs.reading(line, now) == Reading::Known(value)
                && self.state.latched_value(line).is_none()
            {
                self.inputs.note_latched(line);
                self.set_tripped(TripSource::Line(line), true);
            }
        }
    }

    /// Lets an input follow its pin again. Its port must just have been sampled.
    pub(crate) fn clear_latch(&mut self, line: LineId, now: Timestamp) -> Result<()> {
        let Some(value) = self.state.latched_value(line) else {
            return Ok(());
        };
        let target = self.config().line_target(line);
        let name = &target.label;
        match self.inputs.at_pins(line) {
            Some(at_pin) if at_pin != value => {}
            Some(_) => bail!(
                Refused,
                "{name} stays latched, since its input is still {}", target.show(value);
                "release it or remove the cause, and clear it again"
            ),
            None => {
                let what = format_args!("{name} stays latched, since it cannot be read");
                return Err(self.view(now).why_unknown(line).about(what));
            }
        }
        self.inputs.note_cleared(line, now);
        self.changed_ports.extend(target.pins.ports());
        self.set_tripped(TripSource::Line(line), false);
        Ok(())
    }
}

/// Finds an input with `latch` that a rule of this line depends on. Only the service sees every
/// change of such an input.
pub(super) fn named_by_rules<'a>(config: &'a Config, line: &Line) -> Option<&'a Line> {
    let mut named = conditions(line).map(|condition| &config.lines[condition.line]);
    named.find(|other| other.latch.is_some())
}

/// Whether a line of a new config latches on the same value as the old line or, if `active_low` has
/// changed, on the same level.
pub(super) fn latches_alike(old: &Line, new: &Line) -> bool {
    let level = |line: &Line| line.latch.map(|value| (value != 0) != line.active_low);
    new.latch.is_some() && (old.latch == new.latch || level(old) == level(new))
}
