//! `feedback`: an input, such as a contactor's auxiliary contact, must follow the line. Otherwise
//! the line trips: it goes off, and stays off until it is cleared.

use super::contact::{self, Contact};
use super::logic::{Before, Breach, Logic, Readiness, Timing, Trip, could_turn_off};
use crate::config::LineId;
use crate::config::rule::{self, Feedback};
use crate::control::plant::cause::{Cause, Kind};
use crate::control::plant::view::View;
use crate::error::{Result, bail};
use crate::time::Timestamp;

const KEY: &str = "feedback";

impl Logic for Feedback {
    fn needs_process(&self) -> Option<&'static str> {
        Some(KEY)
    }

    fn feedbacks(&self) -> &[Feedback] {
        std::slice::from_ref(self)
    }

    fn judges_while_off(&self) -> bool {
        true
    }

    fn admit(&self, line: LineId, _: Kind, view: &View<'_>) -> Result<Readiness> {
        let (name, input) = (view.name(line), view.name(self.input));
        if view.state.trips.contains(&line) {
            bail!(
                Feedback,
                "{name} stays off: its feedback has tripped, since {input} did not follow it";
                "check the contactor and its wiring, then run `dio8255 clear {name}`"
            );
        } else if view.is_on(line) {
            return Ok(Readiness::Now);
        } else if contact::is_unreadable(self, view) {
            return Err(view.why_unknown(self.input).about(format_args!(
                "{name} stays off, since its feedback {input} cannot be read"
            )));
        }
        match contact::judge(self, view) {
            Contact::Agrees | Contact::Due(_) => Ok(Readiness::Now),
            Contact::Undecided => Ok(Readiness::Sampling),
            Contact::Late => bail!(
                Feedback,
                "{name} stays off: its feedback {} while it is off", contact::not_off(self, view);
                "look for a welded contact, then run `dio8255 clear {name}`"
            ),
        }
    }

    fn must_be_off(&self, line: LineId, view: &View<'_>) -> Option<Breach> {
        let breach = || Breach {
            cause: Cause::trip(KEY, view.name(self.input)),
            trips: Some(Trip::Line),
        };
        match view.state.trips.contains(&line) {
            true => view.is_on(line).then(breach),
            false => (verdict(self, view)? == Contact::Late).then(breach),
        }
    }

    fn deadline(&self, _: LineId, view: &View<'_>) -> Option<Timestamp> {
        match verdict(self, view)? {
            Contact::Due(due) => Some(due),
            Contact::Late => Some(view.now),
            Contact::Agrees | Contact::Undecided => None,
        }
    }

    /// A reload is safe if the contact is known to agree, or if the rule is no stricter than
    /// before.
    fn carry_over(&self, line: LineId, before: &Before<'_>, view: &View<'_>) -> Result<()> {
        let old = before.line.and_then(|line| rule::feedback(&line.rules));
        let no_stricter = old.is_some_and(|old| {
            before.successors[old.input] == Some(self.input) && old.within <= self.within
        });
        match no_stricter || contact::judge(self, view) == Contact::Agrees {
            true => Ok(()),
            false => Err(could_turn_off(line, view)),
        }
    }

    /// A trip is not listed here. `status` shows it with the line itself.
    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing> {
        let until = self.deadline(line, view).filter(|&due| due > view.now);
        (until.is_some() || view.is_on(line)).then_some(Timing { kind: KEY, until })
    }
}

/// The state of the contact, or `None` if nothing can trip the line. That is the case if it has
/// already tripped, or if it is off and its input cannot be read. An unreadable input is a fault of
/// the card, and says nothing about the contactor.
fn verdict(rule: &Feedback, view: &View<'_>) -> Option<Contact> {
    let excused = !view.is_on(rule.output) && contact::is_unreadable(rule, view);
    (!excused && !view.state.trips.contains(&rule.output)).then(|| contact::judge(rule, view))
}

#[cfg(test)]
mod tests {
    use crate::control::plant::tests::Bench;
    use crate::error::ErrorKind;

    const MOTOR: &str = "
        forward = { pin = 'A0', direction = 'output', feedback = { line = 'aux', within = '100ms' } }
        reverse = { pin = 'A1', direction = 'output' }
        aux = { pin = 'B0', direction = 'input', active_low = true }
        other = { pin = 'B1', direction = 'input' }
        [interlock.motor]
        lines = ['forward', 'reverse']
        dead_time = '0ms'";

    const TRIP: &str = "forward=0 (rule feedback aux tripped)";

    /// A bench whose contactor has pulled in.
    fn running(lines: &str) -> Bench {
        let mut bench = Bench::new(lines);
        bench.read_back();
        bench.pass(500);
        bench.set("forward=on").unwrap();
        bench.input("aux=on");
        bench.pass(500);
        assert!(bench.is_on("forward"));
        bench
    }

    fn has_tripped(bench: &Bench) -> bool {
        !bench.plant.state().trips.is_empty()
    }

    #[test]
    fn a_contactor_that_does_not_pull_in_trips_the_line_until_it_is_cleared() {
        let mut bench = Bench::new(MOTOR);
        bench.set("forward=on").unwrap();
        bench.pass(99);
        bench.set("forward=on").unwrap();
        assert_eq!(bench.timers(), ["feedback forward 1ms"]);
        bench.pass(1);
        assert_eq!(bench.log().last().unwrap(), TRIP);
        bench.pass(1000);
        let refusal = bench.set("forward=on").unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Feedback);
        bench.clear("forward");
        assert_eq!(bench.writes(), ["forward=1", "forward=0"]);
        bench.set("forward=on").unwrap();
    }

    #[test]
    fn a_contact_may_bounce_within_its_time_but_not_drop_out_later() {
        let mut bench = Bench::new(MOTOR);
        bench.set("forward=on").unwrap();
        for level in ["aux=on", "aux=off", "aux=on"] {
            bench.pass(30);
            bench.input(level);
        }
        bench.pass(1000);
        assert_eq!(bench.timers(), ["feedback forward"]);
        bench.input("aux=off");
        assert_eq!(bench.log().last().unwrap(), TRIP);
    }

    #[test]
    fn a_debounced_contact_may_blink_and_may_finish_settling_after_its_time() {
        let mut bench = running(&MOTOR.replace("active_low", "debounce = '20ms', active_low"));
        bench.input("aux=off");
        bench.pass(19);
        bench.input("aux=on");
        bench.set("forward=off").unwrap();
        bench.pass(90);
        bench.input("aux=off");
        bench.pass(1000);
        assert!(!has_tripped(&bench));
    }

    #[test]
    fn a_welded_contact_trips_the_line_and_keeps_its_partner_off() {
        let mut bench = running(MOTOR);
        bench.set("forward=off reverse=on").unwrap();
        bench.pass(99);
        assert!(!has_tripped(&bench));
        bench.pass(1);
        assert!(has_tripped(&bench));
        let refusal = bench.set("reverse=on").unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Feedback);
        bench.clear("forward");
        assert!(has_tripped(&bench), "it is still welded");
        bench.input("aux=off");
        assert_eq!(bench.writes(), ["forward=1", "forward=0"]);
        bench.set("reverse=on").unwrap();
    }

    #[test]
    fn a_reversal_waits_for_the_contact_to_open() {
        let mut bench = running(MOTOR);
        bench.set("forward=off reverse=on").unwrap();
        bench.pass(40);
        assert!(!bench.is_on("reverse"));
        bench.input("aux=off");
        assert!(bench.is_on("reverse"));
    }

    #[test]
    fn a_line_goes_off_when_its_partner_is_pushed_in_by_hand() {
        let mut bench = Bench::new(MOTOR);
        bench.set("reverse=on").unwrap();
        bench.input("aux=on");
        let log = bench.log();
        assert_eq!(log.last().unwrap(), "reverse=0 (rule interlock motor)");
    }

    #[test]
    fn a_trip_survives_a_reload_that_renames_the_line() {
        let mut bench = running(MOTOR);
        bench.input("aux=off");
        bench.reload(&MOTOR.replace("forward", "up")).unwrap();
        assert_eq!(bench.set("up=on").unwrap_err().kind(), ErrorKind::Feedback);
    }

    #[test]
    fn a_reload_may_not_give_a_running_line_a_contact_that_is_not_known_to_agree() {
        let mut bench = running(MOTOR);
        let other = MOTOR.replace("line = 'aux'", "line = 'other'");
        assert!(bench.reload(&other).is_err());
        bench.reload(&MOTOR.replace("100ms", "10ms")).unwrap();
        bench.input("aux=off");
        bench.set("reverse=on").unwrap();
        assert!(bench.reload(&other).is_err(), "it would end reverse");
        bench.reload(MOTOR).unwrap();
        assert!(bench.is_on("reverse"));
    }
}
