//! `only_while`: a permissive. A line may be on only while every named line has its required value.

use super::conditions::{Verdict, carried, judge, refusal};
use super::logic::{Before, Breach, Logic, Readiness, Timing, could_turn_off};
use crate::config::LineId;
use crate::config::rule::{Condition, OnlyWhile, Rule};
use crate::control::plant::cause::{Cause, Kind};
use crate::control::plant::view::View;
use crate::error::Result;

const KEY: &str = "only_while";

impl Logic for OnlyWhile {
    fn needs_process(&self) -> Option<&'static str> {
        Some(KEY)
    }

    fn conditions(&self) -> &[Condition] {
        &self.conditions
    }

    fn admit(&self, line: LineId, _: Kind, view: &View<'_>) -> Result<Readiness> {
        let mut readiness = Readiness::Now;
        for condition in &self.conditions {
            match judge(condition, view) {
                Verdict::Holds => {}
                Verdict::Undecided => readiness = Readiness::Sampling,
                Verdict::Fails => return Err(refusal(line, KEY, condition, view)),
            }
        }
        Ok(readiness)
    }

    fn must_be_off(&self, _: LineId, view: &View<'_>) -> Option<Breach> {
        let mut conditions = self.conditions.iter();
        let failed = conditions.find(|condition| judge(condition, view) == Verdict::Fails)?;
        Some(Cause::rule(KEY, Some(view.name(failed.line))).into())
    }

    /// A new condition is refused, because it may fail as soon as it is sampled.
    fn carry_over(&self, line: LineId, before: &Before<'_>, view: &View<'_>) -> Result<()> {
        let mut old_rules = before.line.iter().flat_map(|line| &line.rules);
        let old = old_rules.find_map(|rule| match rule {
            Rule::OnlyWhile(old) => Some(carried(&old.conditions, before)),
            _ => None,
        });
        let old = old.unwrap_or_default();
        match self.conditions.iter().all(|&new| old.contains(&Some(new))) {
            true => Ok(()),
            false => Err(could_turn_off(line, view)),
        }
    }

    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing> {
        Timing::while_on(KEY, line, view)
    }
}

#[cfg(test)]
mod tests {
    use crate::control::plant::tests::Bench;
    use crate::error::ErrorKind;

    const DRYER: &str = "
        heater = { pin = 'A0', direction = 'output', only_while = { fan = 'on' } }
        fan = { pin = 'C0', direction = 'output', only_while = { door = 'off' } }
        lamp = { pin = 'A1', direction = 'output', only_while = { heater = 'on' } }
        door = { pin = 'B0', direction = 'input', active_low = true }";

    #[test]
    fn a_line_comes_on_after_what_it_depends_on_and_goes_off_before_it() {
        let mut bench = Bench::new(DRYER);
        bench.set("lamp=on heater=on fan=on").unwrap();
        bench.input("door=on");
        let order = ["fan=1", "heater=1", "lamp=1", "lamp=0", "heater=0", "fan=0"];
        assert_eq!(bench.writes(), order);
        bench.input("door=off");
        assert_eq!(bench.writes(), order, "nothing comes back on by itself");
    }

    #[test]
    fn a_request_is_checked_against_the_effects_of_its_own_turn_offs() {
        let mut bench = Bench::new(DRYER);
        bench.set("heater=on fan=on").unwrap();
        let refusal = bench.set("fan=off lamp=on").unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::OnlyWhile);
        assert_eq!(bench.writes(), ["fan=1", "heater=1"]);
    }

    #[test]
    fn a_line_stays_off_if_what_it_depends_on_does_not_read_back() {
        let mut bench = Bench::new(DRYER);
        bench.stick("fan=off");
        assert!(bench.set("heater=on fan=on").is_err());
        assert!(!bench.writes().contains(&"heater=1".to_owned()));
    }

    #[test]
    fn lines_that_depend_on_each_other_switch_together() {
        let mut bench = Bench::new(
            "left = { pin = 'A0', direction = 'output', only_while = { right = 'on' } }
             right = { pin = 'A1', direction = 'output', only_while = { left = 'on' } }",
        );
        bench.set("left=on right=on").unwrap();
        bench.set("left=off").unwrap();
        assert_eq!(bench.writes(), ["left=1 right=1", "left=0 right=0"]);
    }

    #[test]
    fn a_reload_may_drop_a_condition_of_a_line_that_is_on_but_add_none() {
        let mut bench = Bench::new(DRYER);
        bench.set("heater=on fan=on").unwrap();
        let stricter = DRYER.replace("{ fan = 'on' }", "{ fan = 'on', door = 'off' }");
        assert!(bench.reload(&stricter).is_err());
        let looser = DRYER.replace("{ door = 'off' }", "{}");
        bench.reload(&looser).unwrap();
        assert_eq!(bench.timers(), ["only_while heater"]);
    }
}
