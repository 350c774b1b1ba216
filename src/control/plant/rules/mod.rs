//! What each rule does, with one file per rule. `logic.rs` has the trait that they all implement.

mod conditions;
pub(super) mod contact;
mod feedback;
mod interlock;
pub(super) mod logic;
mod max_on;
mod min_off;
mod only_while;
mod only_while_any;
mod watchdog;

use crate::config::Line;
use crate::config::rule::Rule;
use logic::Logic;

/// The logic of each rule of a line.
pub(super) fn of(line: &Line) -> impl Iterator<Item = &dyn Logic> {
    line.rules.iter().map(|rule| -> &dyn Logic {
        match rule {
            Rule::MaxOn(rule) => rule,
            Rule::MinOff(rule) => rule,
            Rule::OnlyWhile(rule) => rule,
            Rule::OnlyWhileAny(rule) => rule,
            Rule::Feedback(rule) => rule,
            Rule::Interlock(rule) => &**rule,
            Rule::Watchdog(rule) => rule,
        }
    })
}

/// The rules of a line that are also checked while the line is off.
pub(super) fn always_judging(line: &Line) -> impl Iterator<Item = &dyn Logic> {
    of(line).filter(|rule| rule.judges_while_off())
}
