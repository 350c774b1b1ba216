//! Trips of single lines, and the rules that can trip a line while it is off.

use super::owner::{Event, Plant};
use super::rules::contact::{self, Contact};
use super::rules::{self, logic::Trip};
use super::view::View;
use crate::config::{LineId, PortId};
use crate::time::Moment;

impl Plant {
    /// Latches a trip that a rule of this line has asked for.
    pub(super) fn trip(&mut self, line: LineId, trip: Trip) {
        match trip {
            Trip::Watchdog(watchdog) => self.state.watchdogs[watchdog].tripped = true,
            Trip::Line => _ = self.state.trips.insert(line),
        }
    }

    /// Clears a line's trip. It turns nothing on.
    pub(crate) fn clear_trip(&mut self, line: LineId) {
        self.state.trips.remove(&line);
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
            self.trip(line, trip);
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
