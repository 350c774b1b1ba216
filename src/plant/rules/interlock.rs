//! `[interlock]`: at most one of its lines is on, with a dead time between one and another.

use super::logic::{Before, Breach, Logic, Readiness, Timing};
use crate::config::rule::{Condition, Interlock};
use crate::config::{LineId, Output};
use crate::error::{Result, bail};
use crate::plant::cause::{Cause, Kind};
use crate::plant::view::View;
use crate::time::Moment;

impl Logic for Interlock {
    fn needs_process(&self) -> Option<&'static str> {
        None
    }

    fn conditions(&self) -> &[Condition] {
        &[]
    }

    fn partners(&self) -> &[LineId] {
        &self.lines
    }

    fn admit(&self, line: LineId, _: Kind, view: &View<'_>) -> Result<Readiness> {
        let mut readiness = Readiness::Now;
        for &partner in self.lines.iter().filter(|&&partner| partner != line) {
            readiness = readiness.max(admit_beside(self, line, partner, view)?);
            if let Some(end) = dead_time_end(self, partner, view).filter(|_| !view.is_on(line)) {
                readiness = readiness.max(Readiness::At(end));
            }
        }
        Ok(readiness)
    }

    /// A partner whose pin sticks on cannot be turned off, so this line must be. All ones from a
    /// card that may be gone say nothing of its pins.
    fn must_be_off(&self, _: LineId, view: &View<'_>) -> Option<Breach> {
        let (faults, chips) = (&view.state.faults, &view.state.chips);
        let is_stuck = |&partner: &LineId| {
            let fault = faults.stuck_on(chips, partner);
            fault.is_some_and(|fault| fault.read != 0xff || !fault.floating)
        };
        (!faults.is_empty() && self.lines.iter().any(is_stuck))
            .then(|| Cause::rule("interlock", Some(&self.name)).into())
    }

    fn deadline(&self, _: LineId, _: &View<'_>) -> Option<Moment> {
        None
    }

    fn carry_over(&self, _: LineId, _: &Before<'_>, view: &View<'_>) -> Result<()> {
        let on = self.lines.iter().filter(|&&line| view.is_on(line));
        let on: Vec<&str> = on.map(|&line| view.name(line)).collect();
        if on.len() > 1 {
            bail!(
                WouldMove,
                "{} are on, against interlock {}",
                on.join(" and "),
                self.name
            );
        }
        Ok(())
    }

    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing> {
        Some(Timing {
            kind: "dead_time",
            until: Some(dead_time_end(self, line, view)?),
        })
    }
}

/// When the dead time ends that began as a line went off, if it still runs.
fn dead_time_end(rule: &Interlock, line: LineId, view: &View<'_>) -> Option<Moment> {
    Some(view.off_since(line)? + rule.dead_time).filter(|&end| end > view.now)
}

/// What one partner has to say to a line's start.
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
        (Some(0), true) => return Ok(Readiness::AfterOffs),
        (None, true) => "is on",
        (None, false) if claims.any(|(_, job, _)| job.is_starting()) => "is about to start",
        (_, false) => return check_really_off(partner, view).map(|()| Readiness::Now),
    };
    bail!(
        Interlock,
        "{name} stays off: interlock {rule} allows one line on, and {other} {obstacle}";
        "set {other}=off first, or in the same command"
    )
}

/// Refuses to rely on a latch that says off while the pin reads on, has not been seen off, or is on
/// a card that does not answer.
fn check_really_off(line: LineId, view: &View<'_>) -> Result<()> {
    let (state, port) = (view.state, view.config.lines[line].pins.first().port);
    let stuck = state.faults.stuck_on(&state.chips, line).is_some();
    let unconfirmed = state.offs.contains(Output::Line(line));
    if stuck || unconfirmed || state.faults.seems_gone(&state.chips, port) {
        let why = view.why_unknown(line);
        return Err(why.about(format_args!("{} may be on", view.name(line))));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::error::ErrorKind;
    use crate::plant::tests::Bench;

    const MOTOR: &str = "
        forward = { pin = 'A0', direction = 'output' }
        reverse = { pin = 'C0', direction = 'output' }
        [interlock.motor]
        lines = ['forward', 'reverse']
        dead_time = '200ms'";

    #[test]
    fn a_reversal_breaks_waits_and_then_makes() {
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
    fn a_partner_that_stuck_on_unseen_refuses_the_start() {
        let mut bench = Bench::new(MOTOR);
        bench.stick("forward=on");
        let refusal = bench.set("reverse=on").unwrap_err();
        assert!(refusal.reason().starts_with("forward may be on"));
        assert!(!bench.is_on("reverse"));
    }

    #[test]
    fn a_partner_that_sticks_on_during_the_dead_time_calls_the_start_off() {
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
        assert!(refusal.reason().contains("against interlock motor"));
    }
}
