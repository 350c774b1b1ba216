//! `max_on`: a line goes off this long after it came on.

use super::logic::{Before, Breach, Logic, Readiness, Timing, could_turn_off};
use crate::config::LineId;
use crate::config::rule::{Condition, Feedback, MaxOn};
use crate::duration::Show;
use crate::error::{Result, bail};
use crate::plant::cause::{Cause, Kind};
use crate::plant::view::View;
use crate::time::Moment;

const KEY: &str = "max_on";

impl Logic for MaxOn {
    fn needs_process(&self) -> Option<&'static str> {
        Some(KEY)
    }

    fn conditions(&self) -> &[Condition] {
        &[]
    }

    fn partners(&self) -> &[LineId] {
        &[]
    }

    fn feedbacks(&self) -> &[Feedback] {
        &[]
    }

    fn judges_while_off(&self) -> bool {
        false
    }

    fn admit(&self, line: LineId, kind: Kind, view: &View<'_>) -> Result<Readiness> {
        match kind {
            Kind::Pulse { width } if width > self.limit => bail!(
                MaxOn,
                "{} has max_on {}, so it cannot be on for {}",
                view.name(line), Show(self.limit), Show(width);
                "ask for a shorter pulse"
            ),
            _ => Ok(Readiness::Now),
        }
    }

    fn must_be_off(&self, line: LineId, view: &View<'_>) -> Option<Breach> {
        (self.deadline(line, view)? <= view.now).then(|| Cause::rule(KEY, None).into())
    }

    fn deadline(&self, line: LineId, view: &View<'_>) -> Option<Moment> {
        Some(view.on_since(line)? + self.limit)
    }

    fn carry_over(&self, line: LineId, _: &Before<'_>, view: &View<'_>) -> Result<()> {
        match self.must_be_off(line, view) {
            Some(_) => Err(could_turn_off(line, view)),
            None => Ok(()),
        }
    }

    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing> {
        let until = Some(self.deadline(line, view)?);
        Some(Timing { kind: KEY, until })
    }
}

#[cfg(test)]
mod tests {
    use crate::error::ErrorKind;
    use crate::plant::tests::Bench;

    const PUMP: &str = "pump = { pin = 'A0', direction = 'output', max_on = '100ms' }";

    #[test]
    fn a_second_on_does_not_extend_the_limit() {
        let mut bench = Bench::new(PUMP);
        bench.set("pump=on").unwrap();
        bench.pass(60);
        bench.set("pump=on").unwrap();
        assert_eq!(bench.timers(), ["max_on pump 40ms"]);
        bench.pass(39);
        assert!(bench.is_on("pump"));
        bench.pass(1);
        assert_eq!(bench.log().last().unwrap(), "pump=0 (rule max_on)");
    }

    #[test]
    fn a_pulse_may_be_as_long_as_the_limit_and_no_longer() {
        let mut bench = Bench::new(PUMP);
        let refusal = bench.pulse("pump", 101).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::MaxOn);
        bench.pulse("pump", 100).unwrap();
        bench.pass(100);
        assert!(bench.log().last().unwrap().contains("the pulse is over"));
    }

    #[test]
    fn a_reload_keeps_the_clock_and_refuses_a_limit_that_has_passed() {
        let mut bench = Bench::new(PUMP);
        bench.set("pump=on").unwrap();
        bench.pass(50);
        assert!(bench.reload(&PUMP.replace("100ms", "50ms")).is_err());
        bench.reload(&PUMP.replace("100ms", "70ms")).unwrap();
        assert_eq!(bench.timers(), ["max_on pump 20ms"]);
    }

    #[test]
    fn the_log_names_the_line_whose_limit_ended_a_shared_pulse() {
        let mut bench = Bench::new(&format!(
            "{PUMP}\nvalve = {{ pin = 'A1', direction = 'output' }}"
        ));
        bench.pulse("pump", 80).unwrap();
        bench.pass(50);
        bench.pulse("pump valve", 80).unwrap();
        bench.pass(50);
        let blame = "valve=0 (in one pulse with pump, under rule max_on)";
        assert_eq!(bench.log().last().unwrap(), blame);
    }
}
