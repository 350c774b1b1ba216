//! `[watchdog]`: the watchdog of a group of lines. While any of the lines is on, a client must feed
//! it. Otherwise it trips, and the lines turn off and stay off until it is cleared.

use super::logic::{Before, Breach, Logic, Readiness, Timing, Trip};
use crate::config::{LineId, WatchdogId};
use crate::control::plant::cause::{Cause, Kind};
use crate::control::plant::view::View;
use crate::error::{Result, bail};
use crate::time::Timestamp;

const KEY: &str = "watchdog";

impl Logic for WatchdogId {
    fn needs_process(&self) -> Option<&'static str> {
        Some("a watchdog")
    }

    fn admit(&self, line: LineId, _: Kind, view: &View<'_>) -> Result<Readiness> {
        if view.state.watchdogs[*self].tripped {
            let watchdog = &view.config.watchdogs[*self].name;
            bail!(
                Watchdog,
                "{} stays off: watchdog {watchdog} has tripped", view.name(line);
                "find out why, then run `dio8255 clear {watchdog}`"
            );
        }
        Ok(Readiness::Now)
    }

    fn must_be_off(&self, line: LineId, view: &View<'_>) -> Option<Breach> {
        let starved = self.deadline(line, view).is_some_and(|at| at <= view.now);
        (starved || view.state.watchdogs[*self].tripped).then(|| Breach {
            cause: Cause::trip(KEY, &view.config.watchdogs[*self].name),
            trips: starved.then_some(Trip::Watchdog(*self)),
        })
    }

    fn deadline(&self, _: LineId, view: &View<'_>) -> Option<Timestamp> {
        view.state.watchdog_deadline(*self)
    }

    fn carry_over(&self, line: LineId, _: &Before<'_>, view: &View<'_>) -> Result<()> {
        if self.must_be_off(line, view).is_some() {
            let watchdog = &view.config.watchdogs[*self].name;
            bail!(
                WouldMove,
                "watchdog {watchdog} would turn a line off at once"
            );
        }
        Ok(())
    }

    /// The time left is not listed here. `status` shows it with the watchdog itself.
    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing> {
        Timing::while_on(KEY, line, view)
    }
}

#[cfg(test)]
mod tests {
    use crate::control::plant::tests::Bench;
    use crate::error::ErrorKind;

    const HEATING: &str = "
        heater = { pin = 'A0', direction = 'output' }
        pump = { pin = 'A1', direction = 'output' }
        [watchdog.control]
        lines = ['heater', 'pump']
        timeout = '100ms'";

    #[test]
    fn the_clock_runs_from_the_first_turn_on_or_the_last_feed() {
        let mut bench = Bench::new(HEATING);
        bench.pass(500);
        bench.set("heater=on").unwrap();
        bench.pass(90);
        bench.feed("control").unwrap();
        bench.pass(90);
        bench.set("pump=on").unwrap();
        bench.pass(9);
        assert!(bench.is_on("heater"));
        bench.pass(1);
        assert_eq!(bench.writes().last().unwrap(), "heater=0 pump=0");
    }

    #[test]
    fn a_trip_lasts_until_it_is_cleared_and_clearing_turns_nothing_on() {
        let mut bench = Bench::new(HEATING);
        bench.set("heater=on").unwrap();
        bench.pass(100);
        assert!(bench.feed("control").is_err());
        bench
            .reload(&HEATING.replace("control", "renamed"))
            .unwrap();
        let refusal = bench.set("pump=on").unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Watchdog);
        bench.clear("renamed");
        assert_eq!(bench.writes(), ["heater=1", "heater=0"]);
        bench.set("pump=on").unwrap();
    }
}
