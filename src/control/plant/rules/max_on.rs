//! `max_on`: a line turns off this long after it turned on. If its turn-on was repeated meanwhile,
//! it is then locked out; see `plant/trips.rs`.

use super::logic::{Before, Breach, Logic, Readiness, Timing, Trip, could_turn_off};
use crate::config::LineId;
use crate::config::rule::MaxOn;
use crate::control::plant::cause::{Cause, Kind};
use crate::control::plant::view::View;
use crate::error::{Result, bail};
use crate::time::Timestamp;
use crate::time::duration::Show;

const KEY: &str = "max_on";

impl Logic for MaxOn {
    fn needs_process(&self) -> Option<&'static str> {
        Some(KEY)
    }

    fn admit(&self, line: LineId, kind: Kind, view: &View<'_>) -> Result<Readiness> {
        let (name, limit) = (view.name(line), Show(self.limit));
        match kind {
            Kind::Pulse { width } if width > self.limit => bail!(
                MaxOn,
                "{name} has max_on {limit}, so it cannot be on for {}", Show(width);
                "ask for a shorter pulse"
            ),
            _ if view.state.lockout_end(line, view.now).is_some() => bail!(
                MaxOn,
                "{name} stays off: it is locked out, because it was set on repeatedly until max_on \
                 {limit} ran out";
                "find out why, then run `dio8255 clear {name}` or set it off. The lockout also ends \
                 after {limit} with no request to turn it on"
            ),
            _ => Ok(Readiness::Now),
        }
    }

    fn must_be_off(&self, line: LineId, view: &View<'_>) -> Option<Breach> {
        (self.deadline(line, view)? <= view.now).then(|| Breach {
            cause: Cause::rule(KEY, None),
            trips: view.state.repeated.contains(&line).then_some(Trip::Lockout),
        })
    }

    fn deadline(&self, line: LineId, view: &View<'_>) -> Option<Timestamp> {
        Some(view.on_since(line)? + self.limit)
    }

    fn carry_over(&self, line: LineId, _: &Before<'_>, view: &View<'_>) -> Result<()> {
        match self.must_be_off(line, view) {
            Some(_) => Err(could_turn_off(line, view)),
            None => Ok(()),
        }
    }

    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing> {
        let (kind, until) = match self.deadline(line, view) {
            Some(deadline) => (KEY, deadline),
            None => ("lockout", view.state.lockout_end(line, view.now)?),
        };
        let until = Some(until);
        Some(Timing { kind, until })
    }
}

#[cfg(test)]
mod tests {
    use crate::control::plant::tests::Bench;
    use crate::error::{ErrorKind, Result};

    const PUMP: &str = "pump = { pin = 'A0', direction = 'output', max_on = '100ms' }";

    #[test]
    fn a_second_turn_on_does_not_extend_the_limit() {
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

    /// A pump that `max_on` has just ended, after `repeat` asked for it again.
    fn locked_out(repeat: impl Fn(&mut Bench) -> Result<()>) -> Bench {
        let mut bench = Bench::new(PUMP);
        repeat(&mut bench).unwrap();
        bench.pass(50);
        repeat(&mut bench).unwrap();
        bench.pass(50);
        assert_eq!(bench.timers().last().unwrap(), "lockout pump 100ms");
        bench
    }

    #[test]
    fn any_repeated_turn_on_keeps_the_line_off_for_as_long_as_it_is_repeated() {
        let repeats: [fn(&mut Bench) -> Result<()>; 4] = [
            |bench| bench.set("pump=on"),
            |bench| bench.set("A=1"),
            |bench| bench.pulse("pump", 80),
            |bench| bench.hold("pump=on"),
        ];
        for repeat in repeats {
            let mut bench = locked_out(repeat);
            for _ in 0..5 {
                bench.pass(99);
                assert_eq!(repeat(&mut bench).unwrap_err().kind(), ErrorKind::MaxOn);
            }
            bench.pass(100);
            repeat(&mut bench).unwrap();
            assert!(bench.is_on("pump"));
        }
    }

    #[test]
    fn a_turn_off_or_clear_ends_the_lockout_and_a_reload_does_not() {
        let ends: [fn(&mut Bench); 2] = [|b| b.set("pump=off").unwrap(), |b| b.clear("pump")];
        for end in ends {
            let mut bench = locked_out(|bench| bench.set("pump=on"));
            bench.reload(&PUMP.replace("pump", "renamed")).unwrap();
            bench.reload(PUMP).unwrap();
            assert!(bench.set("pump=on").is_err());
            end(&mut bench);
            bench.set("pump=on").unwrap();
        }
    }

    #[test]
    fn a_single_turn_on_leaves_nothing_behind_even_after_a_repeat_in_an_earlier_run() {
        let mut bench = Bench::new(PUMP);
        bench.pulse("pump", 50).unwrap();
        bench.pulse("pump", 50).unwrap();
        bench.pass(50);
        bench.set("pump=on").unwrap();
        bench.pass(100);
        assert_eq!(bench.timers(), [""; 0]);
        bench.set("pump=on").unwrap();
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
