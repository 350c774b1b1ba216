//! Every rule that an output can have, with its settings and its key in the config file.
//!
//! Each rule is implemented in the file of the same name in `control/plant/rules`.

use std::sync::Arc;
use std::time::Duration;

use super::ids::{LineId, WatchdogId};
use super::table::Table;
use super::target::Target;
use crate::error::Result;

/// The shortest time that a rule can be given.
pub(super) const SHORTEST: Duration = Duration::from_micros(1);

/// The keys of a `[line]` table that [`read`] takes.
pub(super) const KEYS: &[&str] = &[
    "max_on",
    "min_off",
    "only_while",
    "only_while_any",
    "feedback",
];

/// One rule of an output line.
#[derive(Debug)]
pub(crate) enum Rule {
    MaxOn(MaxOn),
    MinOff(MinOff),
    OnlyWhile(OnlyWhile),
    OnlyWhileAny(OnlyWhileAny),
    Feedback(Feedback),
    Interlock(Arc<Interlock>),
    Watchdog(WatchdogId),
}

/// The longest time that a line may stay on.
#[derive(Debug)]
pub(crate) struct MaxOn {
    pub limit: Duration,
}

/// The minimum off time: how long a line must stay off before it turns on again.
#[derive(Debug)]
pub(crate) struct MinOff {
    pub rest: Duration,
}

/// Conditions that must all be met while a line is on.
#[derive(Debug)]
pub(crate) struct OnlyWhile {
    pub conditions: Vec<Condition>,
}

/// Conditions of which at least one must be met while a line is on.
#[derive(Debug)]
pub(crate) struct OnlyWhileAny {
    pub conditions: Vec<Condition>,
}

/// An input that must follow an output.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Feedback {
    pub output: LineId,
    pub input: LineId,
    pub within: Duration,
}

/// An `[interlock]` table, which all its lines share.
#[derive(Debug)]
pub(crate) struct Interlock {
    pub name: String,
    pub lines: Vec<LineId>,
    pub dead_time: Duration,
    /// The feedback rules of the interlock's lines.
    pub feedbacks: Vec<Feedback>,
}

/// Another line, and the value that a rule wants it to have.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) struct Condition {
    pub line: LineId,
    pub value: u32,
}

/// Finds a line other than the one being read, by its name.
pub(super) type Lookup<'a> = &'a dyn Fn(&str) -> Result<Target>;

/// The rules in a line's own table. Interlocks and watchdogs have tables of their own.
pub(super) fn read(line: LineId, table: &Table<'_>, lookup: Lookup<'_>) -> Result<Vec<Rule>> {
    let mut rules = Vec::new();
    if let Some(limit) = table.duration("max_on", SHORTEST)? {
        rules.push(Rule::MaxOn(MaxOn { limit }));
    }
    if let Some(rest) = table.duration("min_off", SHORTEST)? {
        rules.push(Rule::MinOff(MinOff { rest }));
    }
    if let Some(conditions) = conditions(table, "only_while", lookup)?.filter(|c| !c.is_empty()) {
        rules.push(Rule::OnlyWhile(OnlyWhile { conditions }));
    }
    if let Some(conditions) = conditions(table, "only_while_any", lookup)? {
        rules.push(Rule::OnlyWhileAny(OnlyWhileAny { conditions }));
    }
    rules.extend(read_feedback(line, table, lookup)?.map(Rule::Feedback));
    Ok(rules)
}

/// The `max_on` among the rules of a line.
pub(crate) fn max_on(rules: &[Rule]) -> Option<Duration> {
    rules.iter().find_map(|rule| match rule {
        Rule::MaxOn(rule) => Some(rule.limit),
        _ => None,
    })
}

/// The `feedback` among the rules of a line.
pub(crate) fn feedback(rules: &[Rule]) -> Option<Feedback> {
    rules.iter().find_map(|rule| match rule {
        Rule::Feedback(feedback) => Some(*feedback),
        _ => None,
    })
}

fn read_feedback(
    output: LineId,
    table: &Table<'_>,
    lookup: Lookup<'_>,
) -> Result<Option<Feedback>> {
    let expected = "a table, as in { line = \"pump_aux\", within = \"500ms\" }";
    let Some(keys) = table.table("feedback", expected)? else {
        return Ok(None);
    };
    keys.allow(&["line", "within"])?;
    let name = keys.require("line", "\"pump_aux\"", keys.text("line")?)?;
    let input = lookup(name).map_err(|cause| keys.locate("line", cause))?;
    let within = keys.require("within", "\"500ms\"", keys.duration("within", SHORTEST)?)?;
    Ok(input.line.map(|input| Feedback {
        output,
        input,
        within,
    }))
}

/// A key such as `only_while = { tank_low = "off" }`.
fn conditions(
    table: &Table<'_>,
    key: &'static str,
    lookup: Lookup<'_>,
) -> Result<Option<Vec<Condition>>> {
    let Some(entries) = table.table(key, "a table, as in { tank_low = \"off\" }")? else {
        return Ok(None);
    };
    let mut conditions = Vec::new();
    for name in entries.keys() {
        let at_entry = |cause| entries.locate(name, cause);
        let other = lookup(name).map_err(at_entry)?;
        let value = entries.require(name, "\"off\"", entries.value(name)?)?;
        let value = other.accept_key(&entries, name, &value)?;
        conditions.extend(other.line.map(|line| Condition { line, value }));
    }
    Ok(Some(conditions))
}
