//! `min_off`: the minimum off time, which prevents short cycling. A line stays off for this long
//! after it turned off, and after a boot.

use super::logic::{Before, Logic, Readiness, Timing};
use crate::config::rule::MinOff;
use crate::config::{LineId, Output};
use crate::control::plant::cause::Kind;
use crate::control::plant::chips::Stage;
use crate::control::plant::view::View;
use crate::error::{Result, bail};
use crate::time::Timestamp;
use crate::time::duration::{Show, rounded_up};

const KEY: &str = "min_off";

impl Logic for MinOff {
    fn needs_process(&self) -> Option<&'static str> {
        None
    }

    fn admit(&self, line: LineId, _: Kind, view: &View<'_>) -> Result<Readiness> {
        let Some(end) = min_off_end(self, line, view) else {
            return Ok(Readiness::Now);
        };
        let (name, rest) = (view.name(line), Show(self.rest));
        let fresh = view.state.chips.stage_of(Output::Line(line)) == Stage::Fresh;
        // A refused request does not initialize the card, so waiting alone would never turn this
        // pin off.
        if fresh && view.off_since(line).is_some() {
            bail!(
                MinOff,
                "{name} has min_off {rest}, and was found on before its card was initialized";
                "set {name}=off, and try again {rest} later"
            );
        }
        let since = match view.off_since(line) {
            Some(_) => "when it went off",
            None => "the boot",
        };
        let left = Show(rounded_up(end - view.now).min(self.rest));
        bail!(
            MinOff,
            "{name} stays off: it has min_off {rest}, which runs from {since}";
            "try again in {left}"
        )
    }

    fn carry_over(&self, _: LineId, _: &Before<'_>, _: &View<'_>) -> Result<()> {
        Ok(())
    }

    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing> {
        let until = Some(min_off_end(self, line, view)?);
        Some(Timing { kind: KEY, until })
    }
}

/// When the line's minimum off time ends, if it is still running.
fn min_off_end(rule: &MinOff, line: LineId, view: &View<'_>) -> Option<Timestamp> {
    let since = match view.is_on(line) {
        false => view.off_since(line).unwrap_or(view.boot.at),
        // A turn-off that failed with a bus error may still have reached the chip.
        true if view.state.turn_offs.contains(Output::Line(line)) => view.now,
        true => return None,
    };
    Some(since + rule.rest).filter(|&end| end > view.now)
}

#[cfg(test)]
mod tests {
    use crate::control::plant::tests::Bench;
    use crate::error::ErrorKind;

    const PUMP: &str = "pump = { pin = 'A0', direction = 'output', min_off = '100ms' }";

    #[test]
    fn an_early_turn_on_is_refused_with_the_time_left_and_not_queued() {
        let mut bench = Bench::new(PUMP);
        bench.pulse("pump", 10).unwrap();
        bench.pass(70);
        assert_eq!(bench.timers(), ["min_off pump 40ms"]);
        let refusal = bench.set("pump=on").unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::MinOff);
        assert_eq!(refusal.cure(), Some("try again in 40ms"));
        bench.pass(39);
        assert!(bench.pulse("pump", 10).is_err());
        assert!(bench.hold("pump=on").is_err());
        bench.pass(1);
        assert_eq!(bench.writes(), ["pump=1", "pump=0"]);
        bench.set("pump=on").unwrap();
    }

    #[test]
    fn a_repeated_turn_on_or_turn_off_does_not_restart_the_timer() {
        let mut bench = Bench::new(PUMP);
        bench.set("pump=on").unwrap();
        bench.set("pump=on").unwrap();
        assert_eq!(bench.timers(), [""; 0]);
        bench.set("pump=off").unwrap();
        bench.pass(60);
        bench.set("pump=off").unwrap();
        assert_eq!(bench.timers(), ["min_off pump 40ms"]);
    }

    #[test]
    fn the_first_minimum_off_time_runs_from_the_boot() {
        // The bench starts 1000 s after its boot.
        let mut bench = Bench::new(&PUMP.replace("100ms", "1002s"));
        let refusal = bench.set("pump=on").unwrap_err();
        assert!(refusal.reason().contains("boot"), "{refusal}");
        assert_eq!(refusal.cure(), Some("try again in 2s"));
        bench.pass(2000);
        bench.set("pump=on").unwrap();
    }

    #[test]
    fn the_off_time_of_a_stuck_pin_runs_from_when_it_came_free() {
        let mut bench = Bench::new(PUMP);
        bench.stick("pump=on");
        bench.read_back();
        bench.pass(500);
        bench.unstick();
        bench.read_back();
        assert_eq!(bench.timers(), ["min_off pump 100ms"]);
    }

    #[test]
    fn a_reload_keeps_the_clock_under_a_new_name_and_a_new_time() {
        let mut bench = Bench::new(PUMP);
        bench.set("pump=on").unwrap();
        bench.reload(&PUMP.replace("100ms", "1s")).unwrap();
        bench.set("pump=off").unwrap();
        bench.pass(30);
        bench.reload(&PUMP.replace("pump", "well")).unwrap();
        assert_eq!(bench.timers(), ["min_off well 70ms"]);
    }
}
