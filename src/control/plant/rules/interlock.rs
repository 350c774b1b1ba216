//! `[interlock]`: at most one of its lines is on, with a dead time between one and another.

use std::collections::HashSet;

use super::contact::{self, Contact};
use super::logic::{Before, Breach, Logic, Readiness, Timing, could_turn_off};
use crate::config::rule::{Feedback, Interlock, Rule};
use crate::config::{LineId, Output};
use crate::control::plant::cause::{Cause, Kind};
use crate::control::plant::inputs::Reading;
use crate::control::plant::view::View;
use crate::error::{Result, bail};
use crate::time::Timestamp;

impl Logic for Interlock {
    fn needs_process(&self) -> Option<&'static str> {
        None
    }

    fn partners(&self) -> &[LineId] {
        &self.lines
    }

    fn feedbacks(&self) -> &[Feedback] {
        &self.feedbacks
    }

    fn admit(&self, line: LineId, _: Kind, view: &View<'_>) -> Result<Readiness> {
        let mut readiness = Readiness::Now;
        for &partner in self.lines.iter().filter(|&&partner| partner != line) {
            readiness = readiness.max(admit_beside(self, line, partner, view)?);
            let booted = view.boot.motors_may_turn.then_some(view.boot.at);
            let end = dead_time_end(self, view.off_since(partner).or(booted), view);
            if let Some(end) = end.filter(|_| !view.is_on(line)) {
                readiness = readiness.max(Readiness::At(end));
            }
        }
        for feedback in of_partners_that_are_off(self, line, view) {
            readiness = readiness.max(await_open_contact(self, line, feedback, view)?);
        }
        Ok(readiness)
    }

    /// If a partner's pin sticks on or its contact closes, the partner cannot be turned off, so
    /// this line must be. A reading of all ones from a card that may be missing says nothing about
    /// its pins.
    fn must_be_off(&self, line: LineId, view: &View<'_>) -> Option<Breach> {
        let (faults, chips) = (&view.state.faults, &view.state.chips);
        let is_stuck = |&partner: &LineId| {
            let fault = faults.stuck_on(chips, partner);
            fault.is_some_and(|fault| fault.read != 0xff || !fault.floating)
        };
        let is_closed = |f: &Feedback| matches!(view.reading(f.input), Reading::Known(1..));
        let stuck = !faults.is_empty() && self.lines.iter().any(is_stuck);
        (stuck || of_partners_that_are_off(self, line, view).any(is_closed))
            .then(|| Cause::rule("interlock", Some(&self.name)).into())
    }

    fn carry_over(&self, line: LineId, before: &Before<'_>, view: &View<'_>) -> Result<()> {
        let on = self.lines.iter().filter(|&&line| view.is_on(line));
        let on: Vec<&str> = on.map(|&line| view.name(line)).collect();
        if on.len() > 1 {
            bail!(
                WouldMove,
                "{} are on, which interlock {} forbids",
                on.join(" and "),
                self.name
            );
        }
        // A contact that the line did not depend on before may read closed as soon as it is
        // sampled.
        let old_rules = before.line.iter().flat_map(|line| &line.rules);
        let old = old_rules.flat_map(|rule| match rule {
            Rule::Interlock(old) => old.feedbacks.as_slice(),
            _ => &[],
        });
        let old = old.map(|f| [f.output, f.input].map(|line| before.successors[line]));
        let old: HashSet<_> = old.take_while(|_| !self.feedbacks.is_empty()).collect();
        let is_safe = |f: &Feedback| {
            old.contains(&[Some(f.output), Some(f.input)])
                || contact::judge(f, view) == Contact::Agrees
        };
        match of_partners_that_are_off(self, line, view).all(is_safe) {
            true => Ok(()),
            false => Err(could_turn_off(line, view)),
        }
    }

    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing> {
        Some(Timing {
            kind: "dead_time",
            until: Some(dead_time_end(self, view.off_since(line), view)?),
        })
    }
}

/// The end of the dead time that began when a line turned off, if it is still running.
fn dead_time_end(
    rule: &Interlock,
    off_since: Option<Timestamp>,
    view: &View<'_>,
) -> Option<Timestamp> {
    Some(off_since? + rule.dead_time).filter(|&end| end > view.now)
}

/// Checks whether one partner in the interlock allows a line to turn on.
fn admit_beside(
    rule: &Interlock,
    line: LineId,
    partner: LineId,
    view: &View<'_>,
) -> Result<Readiness> {
    let (rule, name, other) = (&rule.name, view.name(line), view.name(partner));
    let mut claims = view.state.jobs.claiming(Output::Line(partner));
    let obstacle = match (view.planned.get(&partner), view.is_on(partner)) {
        (Some(1..), _) => bail!(
            Interlock,
            "interlock {rule} allows one line on, so {name} and {other} both stay as they are";
            "ask for one of them"
        ),
        (Some(0), true) => return Ok(Readiness::AfterTurnOffs),
        (None, true) => "is on",
        (None, false) if claims.any(|(_, job, _)| !job.is_running()) => "is about to start",
        (_, false) => return check_really_off(partner, view).map(|()| Readiness::Now),
    };
    bail!(
        Interlock,
        "{name} stays off: interlock {rule} allows one line on, and {other} {obstacle}";
        "set {other}=off first, or in the same command"
    )
}

fn of_partners_that_are_off<'a>(
    rule: &'a Interlock,
    line: LineId,
    view: &'a View<'_>,
) -> impl Iterator<Item = &'a Feedback> {
    let feedbacks = rule.feedbacks.iter();
    feedbacks.filter(move |feedback| feedback.output != line && !view.is_on(feedback.output))
}

/// A turn-on waits for a partner's contact to open, for up to that feedback's `within` time.
fn await_open_contact(
    rule: &Interlock,
    line: LineId,
    feedback: &Feedback,
    view: &View<'_>,
) -> Result<Readiness> {
    let (name, other) = (view.name(line), view.name(feedback.output));
    if contact::is_unreadable(feedback, view) {
        let why = view.why_unknown(feedback.input);
        return Err(why.about(format_args!(
            "{other} may be on, since its feedback cannot be read"
        )));
    }
    match contact::judge(feedback, view) {
        Contact::Agrees => Ok(Readiness::Now),
        Contact::Due(due) => Ok(Readiness::At(due)),
        Contact::Undecided => Ok(Readiness::Sampling),
        Contact::Late => bail!(
            Feedback,
            "{name} stays off: interlock {} allows one line on, and {other} is off but its \
             feedback {}", rule.name, contact::not_off(feedback, view);
            "look for a welded contact, then run `dio8255 clear {other}`"
        ),
    }
}

/// Checks that a line whose latch says off can be trusted to be off. It cannot if its pin reads on,
/// its turn-off is not confirmed, or its card does not respond.
fn check_really_off(line: LineId, view: &View<'_>) -> Result<()> {
    let (state, port) = (view.state, view.config.lines[line].pins.first().port);
    let stuck = state.faults.stuck_on(&state.chips, line).is_some();
    let unconfirmed = state.turn_offs.contains(Output::Line(line));
    if stuck || unconfirmed || state.faults.seems_gone(&state.chips, port) {
        let why = view.why_unknown(line);
        return Err(why.about(format_args!("{} may be on", view.name(line))));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::control::plant::tests::Bench;
    use crate::error::ErrorKind;

    const MOTOR: &str = "
        forward = { pin = 'A0', direction = 'output' }
        reverse = { pin = 'C0', direction = 'output' }
        [interlock.motor]
        lines = ['forward', 'reverse']
        dead_time = '200ms'";

    #[test]
    fn a_reversal_turns_off_waits_and_then_turns_on() {
        let mut bench = Bench::new(MOTOR);
        bench.set("forward=on").unwrap();
        let refusal = bench.set("reverse=on").unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Interlock);
        bench.set("reverse=on forward=off").unwrap();
        bench.pass(199);
        assert_eq!(
            bench.timers(),
            ["start reverse 1ms", "dead_time forward 1ms"]
        );
        assert_eq!(bench.writes(), ["forward=1", "forward=0"]);
        bench.pass(1);
        assert!(bench.is_on("reverse"));
    }

    #[test]
    fn a_turn_on_soon_after_a_boot_waits_for_the_dead_time() {
        // The bench's machine has been up for 1000 s.
        let mut bench = Bench::new(&MOTOR.replace("200ms", "1001s"));
        bench.set("reverse=on").unwrap();
        bench.pass(999);
        assert!(!bench.is_on("reverse"));
        bench.pass(1);
        assert!(bench.is_on("reverse"));
    }

    #[test]
    fn a_partner_that_stuck_on_unnoticed_blocks_the_turn_on() {
        let mut bench = Bench::new(MOTOR);
        bench.stick("forward=on");
        let refusal = bench.set("reverse=on").unwrap_err();
        assert!(refusal.reason().starts_with("forward may be on"));
        assert!(!bench.is_on("reverse"));
    }

    #[test]
    fn a_partner_that_sticks_on_during_the_dead_time_cancels_the_turn_on() {
        let mut bench = Bench::new(MOTOR);
        bench.set("forward=on").unwrap();
        bench.set("reverse=on forward=off").unwrap();
        bench.pass(100);
        bench.stick("forward=on");
        bench.pass(1000);
        assert!(!bench.writes().contains(&"reverse=1".to_owned()));
    }

    #[test]
    fn a_line_goes_off_when_its_partner_is_seen_stuck_on() {
        let mut bench = Bench::new(&format!(
            "lamp = {{ pin = 'A1', direction = 'output' }}{MOTOR}"
        ));
        bench.set("reverse=on").unwrap();
        bench.stick("forward=on");
        bench.read_back();
        let log = bench.log();
        assert_eq!(log.last().unwrap(), "reverse=0 (rule interlock motor)");
    }

    #[test]
    fn a_new_interlock_is_refused_while_two_of_its_lines_are_on() {
        let mut bench = Bench::new(MOTOR.split("[interlock").next().unwrap());
        bench.set("forward=on reverse=on").unwrap();
        let refusal = bench.reload(MOTOR).unwrap_err();
        assert!(refusal.reason().contains("interlock motor forbids"));
    }
}
