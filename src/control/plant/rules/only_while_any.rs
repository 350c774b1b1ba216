//! `only_while_any`: a line may be on only while at least one named line has its required value.

use std::collections::HashSet;

use super::conditions::{Verdict, carried, judge, refusal, show};
use super::logic::{Before, Breach, Logic, Readiness, Timing, could_turn_off};
use crate::config::rule::{Condition, OnlyWhileAny, Rule};
use crate::config::{LineId, Output};
use crate::control::plant::cause::{Cause, Kind};
use crate::control::plant::inputs::Reading;
use crate::control::plant::view::View;
use crate::error::{Error, Result, error};

const KEY: &str = "only_while_any";

/// The most conditions that a refusal lists.
const LISTED: usize = 8;

impl Logic for OnlyWhileAny {
    fn needs_process(&self) -> Option<&'static str> {
        Some(KEY)
    }

    fn conditions(&self) -> &[Condition] {
        &self.conditions
    }

    fn key_of_alternatives(&self) -> Option<&'static str> {
        Some(KEY)
    }

    fn admit(&self, line: LineId, _: Kind, view: &View<'_>) -> Result<Readiness> {
        match best_verdict(self, view) {
            Verdict::Holds => Ok(Readiness::Now),
            Verdict::Undecided => Ok(Readiness::Sampling),
            Verdict::Fails => Err(no_condition_met(self, line, view)),
        }
    }

    /// When one of the named outputs is changing, its write does not wait for an input to settle.
    /// The input's level before debouncing then decides.
    fn must_be_off(&self, _: LineId, view: &View<'_>) -> Option<Breach> {
        let changing = self.conditions.iter().any(|condition| {
            view.planned.contains_key(&condition.line)
                || view.state.turn_offs.contains(Output::Line(condition.line))
        });
        let may_hold = |condition: &Condition| match judge(condition, view) {
            Verdict::Holds => true,
            Verdict::Undecided => {
                let at_pins = view.inputs.at_pins(condition.line).filter(|_| changing);
                at_pins.is_none_or(|value| value == condition.value)
            }
            Verdict::Fails => false,
        };
        (!self.conditions.iter().any(may_hold)).then(|| Cause::rule(KEY, None).into())
    }

    /// A reload is safe if the line keeps all its old alternatives, or if one is known to be met.
    fn carry_over(&self, line: LineId, before: &Before<'_>, view: &View<'_>) -> Result<()> {
        let new: HashSet<_> = self.conditions.iter().copied().map(Some).collect();
        let mut old_rules = before.line.iter().flat_map(|line| &line.rules);
        let keeps_all = old_rules.any(|rule| match rule {
            Rule::OnlyWhileAny(old) => carried(&old.conditions, before).is_subset(&new),
            _ => false,
        });
        match keeps_all || best_verdict(self, view) == Verdict::Holds {
            true => Ok(()),
            false => Err(could_turn_off(line, view)),
        }
    }

    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing> {
        Timing::while_on(KEY, line, view)
    }
}

fn best_verdict(rule: &OnlyWhileAny, view: &View<'_>) -> Verdict {
    let mut best = Verdict::Fails;
    for condition in &rule.conditions {
        match judge(condition, view) {
            Verdict::Holds => return Verdict::Holds,
            Verdict::Undecided => best = Verdict::Undecided,
            Verdict::Fails => {}
        }
    }
    best
}

fn no_condition_met(rule: &OnlyWhileAny, line: LineId, view: &View<'_>) -> Error {
    let conditions = rule.conditions.iter();
    let unknown = |c: &&Condition| !matches!(view.reading(c.line), Reading::Known(_));
    // A line that cannot be read may be the one that the user counts on.
    if let Some(condition) = conditions.clone().find(unknown) {
        return refusal(line, KEY, condition, view);
    }
    let listed = conditions.clone().take(LISTED).map(|c| show(c, view));
    let more = (conditions.len() > LISTED).then(|| "…".to_owned());
    let wanted = listed.chain(more).collect::<Vec<_>>().join(" or ");
    let fix = match conditions.clone().any(|c| view.config.lines[c.line].output) {
        true => "set one of them first, or in the same command",
        false => "wait for one of them",
    };
    error!(
        OnlyWhile,
        "{} stays off: it runs {KEY} {wanted}, and none of these is true", view.name(line);
        "{fix}"
    )
}

#[cfg(test)]
mod tests {
    use crate::control::plant::tests::Bench;
    use crate::error::ErrorKind;

    const GARDEN: &str = "
        pump = { pin = 'A0', direction = 'output', only_while_any = { bed1 = 'on', bed2 = 'on' } }
        bed1 = { pin = 'A1', direction = 'output', max_on = '100ms' }
        bed2 = { pin = 'C0', direction = 'output' }
        tap = { pin = 'B0', direction = 'input', active_low = true }";

    #[test]
    fn one_condition_is_enough_and_the_line_goes_off_before_the_last() {
        let mut bench = Bench::new(GARDEN);
        let refusal = bench.set("pump=on").unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::OnlyWhile);
        assert!(refusal.reason().contains("bed1=on or bed2=on"));
        bench.set("pump=on bed1=on").unwrap();
        bench.set("bed2=on").unwrap();
        bench.set("bed2=off").unwrap();
        bench.pass(100);
        let order = ["bed1=1", "pump=1", "bed2=1", "bed2=0", "pump=0", "bed1=0"];
        assert_eq!(bench.writes(), order);
        assert_eq!(bench.log()[4], "pump=0 (rule only_while_any)");
    }

    #[test]
    fn a_handover_makes_before_it_breaks_and_keeps_the_line_on() {
        let mut bench = Bench::new(GARDEN);
        bench.set("pump=on bed1=on").unwrap();
        bench.set("bed1=off bed2=on").unwrap();
        bench.set("bed2=off bed1=on").unwrap();
        let handovers = ["bed2=1", "bed1=0", "bed1=1", "bed2=0"];
        assert_eq!(bench.writes()[2..], handovers);
    }

    #[test]
    fn a_handover_to_a_line_that_does_not_follow_stops_the_line_first() {
        let mut bench = Bench::new(GARDEN);
        bench.set("pump=on bed1=on").unwrap();
        bench.stick("bed2=off");
        assert!(bench.set("bed1=off bed2=on").is_err());
        let writes = bench.writes();
        let place = |write| writes.iter().position(|w| w == write).unwrap();
        assert!(place("pump=0") < place("bed1=0"), "{writes:?}");
    }

    #[test]
    fn a_handover_across_an_interlock_has_a_gap_and_so_stops_the_line() {
        let interlock = "[interlock.beds]\nlines = ['bed1', 'bed2']\ndead_time = '0ms'";
        let mut bench = Bench::new(&format!("{GARDEN}\n{interlock}"));
        bench.set("pump=on bed1=on").unwrap();
        bench.set("bed1=off bed2=on").unwrap();
        assert_eq!(bench.writes()[2..], ["pump=0", "bed1=0", "bed2=1"]);
    }

    #[test]
    fn a_handover_to_a_line_that_ends_the_old_one_stops_the_line_unless_a_third_holds() {
        let plant = GARDEN.replace("max_on = '100ms'", "only_while = { bed2 = 'off' }");
        let mut bench = Bench::new(&plant);
        bench.set("pump=on bed1=on").unwrap();
        bench.set("bed2=on").unwrap();
        assert_eq!(bench.writes()[2..], ["pump=0", "bed1=0", "bed2=1"]);

        let mut bench = Bench::new(&plant.replace("bed2 = 'on'", "bed2 = 'on', tap = 'off'"));
        bench.set("pump=on bed1=on").unwrap();
        bench.set("bed2=on").unwrap();
        assert_eq!(bench.writes()[2..], ["bed1=0", "bed2=1"]);
    }

    #[test]
    fn a_handover_that_a_timer_makes_stops_the_line_if_it_must_have_a_gap() {
        let mut bench = Bench::new(
            "fan = { pin = 'C0', direction = 'output', max_on = '100ms' }
            heater = { pin = 'A0', direction = 'output', only_while = { fan = 'on' } }
            pump = { pin = 'C1', direction = 'output', only_while_any = { fan = 'off', heater = 'on' } }",
        );
        bench.set("fan=on heater=on pump=on").unwrap();
        bench.pass(100);
        assert_eq!(bench.writes()[3..], ["pump=0", "heater=0", "fan=0"]);
    }

    #[test]
    fn a_hold_cannot_keep_a_line_on_through_a_gap() {
        let plant = GARDEN.replace("max_on = '100ms'", "only_while = { bed2 = 'off' }");
        let mut bench = Bench::new(&plant);
        bench.set("pump=on bed1=on").unwrap();
        assert!(bench.hold("pump=on bed2=on").is_err());
        assert_eq!(bench.writes()[2..], ["pump=0", "bed1=0"]);
    }

    #[test]
    fn an_input_may_be_one_of_the_lines() {
        let mut bench = Bench::new(&GARDEN.replace("bed2 = 'on'", "tap = 'on'"));
        bench.set("pump=on bed1=on").unwrap();
        bench.input("tap=on");
        bench.pass(100);
        assert!(bench.is_on("pump") && !bench.is_on("bed1"));
        bench.input("tap=off");
        assert!(!bench.is_on("pump"));
    }

    #[test]
    fn a_line_with_both_keys_needs_both() {
        let both = "only_while = { tap = 'off' }, only_while_any";
        let mut bench = Bench::new(&GARDEN.replace("only_while_any", both));
        assert!(bench.set("pump=on").is_err());
        bench.set("pump=on bed2=on").unwrap();
        bench.input("tap=on");
        assert_eq!(bench.log().last().unwrap(), "pump=0 (rule only_while tap)");
    }

    #[test]
    fn a_needed_line_comes_first_though_it_also_ends_an_alternative() {
        let both = "only_while = { bed2 = 'on' }, only_while_any = { bed1 = 'off', bed2 = 'off' }";
        let plant = GARDEN.replace("only_while_any = { bed1 = 'on', bed2 = 'on' }", both);
        let mut bench = Bench::new(&plant);
        bench.set("pump=on bed2=on").unwrap();
        assert_eq!(bench.writes(), ["bed2=1", "pump=1"]);
    }

    #[test]
    fn a_needed_line_comes_first_and_goes_last_though_its_alternative_needs_it() {
        let mut bench = Bench::new(
            "heater = { pin = 'A0', direction = 'output', only_while = { fan = 'on' } }
            fan = { pin = 'C0', direction = 'output', only_while_any = { heater = 'on', key = 'on' } }
            key = { pin = 'A1', direction = 'output' }",
        );
        bench.set("key=on").unwrap();
        bench.set("heater=on fan=on").unwrap();
        bench.set("fan=off heater=off").unwrap();
        let order = ["key=1", "fan=1", "heater=1", "heater=0", "fan=0"];
        assert_eq!(bench.writes(), order);
    }

    #[test]
    fn a_reload_may_not_take_away_the_condition_that_holds() {
        let mut bench = Bench::new(GARDEN);
        bench.set("pump=on bed2=on").unwrap();
        assert!(bench.reload(&GARDEN.replace(", bed2 = 'on'", "")).is_err());
        bench.reload(&GARDEN.replace("bed1 = 'on', ", "")).unwrap();
        assert_eq!(bench.timers(), ["only_while_any pump"]);
    }
}
