//! What each rule does, one file a rule. `logic.rs` has the questions that every rule must answer.

mod conditions;
mod interlock;
pub(super) mod logic;
mod max_on;
mod only_while;
mod watchdog;

use crate::config::Line;
use crate::config::rule::Rule;
use logic::Logic;

/// The logic of each rule of a line.
pub(super) fn of(line: &Line) -> impl Iterator<Item = &dyn Logic> {
    line.rules.iter().map(|rule| -> &dyn Logic {
        match rule {
            Rule::MaxOn(rule) => rule,
            Rule::OnlyWhile(rule) => rule,
            Rule::Interlock(rule) => &**rule,
            Rule::Watchdog(rule) => rule,
        }
    })
}
