//! Trips, and the rules that can trip a line while it is off.

use super::owner::{Event, Plant, Tripper};
use super::rules::contact::{self, Contact};
use super::rules::{self, logic::Trip};
use super::view::View;
use crate::config::{LineId, PortId};
use crate::time::Moment;

impl Plant {
    /// Latches a trip that a rule of this line has asked for.
    pub(super) fn trip(&mut self, line: LineId, trip: Trip, now: Moment) {
        match trip {
            Trip::Watchdog(watchdog) => self.set_tripped(Tripper::Watchdog(watchdog), true),
            Trip::Line => self.set_tripped(Tripper::Line(line), true),
            Trip::Lockout => self.lock_out(line, now),
        }
    }

    /// Clears a trip, and a line's lockout. It turns nothing on, and it feeds no watchdog.
    pub(crate) fn clear_trip(&mut self, tripper: Tripper) {
        self.set_tripped(tripper, false);
        if let Tripper::Line(line) = tripper {
            self.end_lockout(line);
        }
    }

    pub(super) fn set_tripped(&mut self, tripper: Tripper, active: bool) {
        let changed = match tripper {
            Tripper::Line(line) if active => self.state.trips.insert(line),
            Tripper::Line(line) => self.state.trips.remove(&line),
            Tripper::Watchdog(id) => {
                std::mem::replace(&mut self.state.watchdogs[id].tripped, active) != active
            }
        };
        if changed {
            self.events.push(Event::Trip { tripper, active });
        }
    }

    /// Asks the rules that judge a line while it is off. There is nothing to write, only a trip.
    pub(crate) fn trip_lines_that_are_off(&mut self, now: Moment) {
        let (view, mut found) = (self.view(now), Vec::new());
        for &line in self.links.always_judged.iter().filter(|&&l| !view.is_on(l)) {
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
    pub(super) fn next_trip_while_off(&self, view: &View<'_>) -> Option<Moment> {
        let off = self.links.always_judged.iter().filter(|&&l| !view.is_on(l));
        let deadlines = off.flat_map(|&line| {
            let rules = rules::always_judging(&view.config.lines[line]);
            rules.filter_map(move |rule| rule.deadline(line, view))
        });
        deadlines.min()
    }

    /// The ports of the feedback inputs whose time is up. Only a fresh sample can trip a line.
    pub(crate) fn overdue_feedback_ports(&self, now: Moment) -> Vec<PortId> {
        let (view, lines, mut ports) = (self.view(now), &self.config().lines, Vec::new());
        for &line in &self.links.always_judged {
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
