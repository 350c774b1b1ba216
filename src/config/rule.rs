//! Every rule that an output can have: its settings, and its key in the file.
//!
//! What each rule does is in the file of its name under `plant/rules`.

use std::sync::Arc;
use std::time::Duration;

use super::ids::{LineId, WatchdogId};
use super::table::Table;
use super::target::Target;
use crate::error::Result;

/// The shortest time that a rule can be given.
pub(super) const SHORTEST: Duration = Duration::from_micros(1);

/// The keys of a `[line]` table that [`read`] takes.
pub(super) const KEYS: &[&str] = &["max_on", "only_while"];

#[derive(Debug)]
pub(crate) enum Rule {
    MaxOn(MaxOn),
    OnlyWhile(OnlyWhile),
    Interlock(Arc<Interlock>),
    Watchdog(WatchdogId),
}

#[derive(Debug)]
pub(crate) struct MaxOn {
    pub limit: Duration,
}

#[derive(Debug)]
pub(crate) struct OnlyWhile {
    pub conditions: Vec<Condition>,
}

/// An `[interlock]` table, which all its lines share.
#[derive(Debug)]
pub(crate) struct Interlock {
    pub name: String,
    pub lines: Vec<LineId>,
    pub dead_time: Duration,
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
pub(super) fn read(table: &Table<'_>, lookup: Lookup<'_>) -> Result<Vec<Rule>> {
    let mut rules = Vec::new();
    if let Some(limit) = table.duration("max_on", SHORTEST)? {
        rules.push(Rule::MaxOn(MaxOn { limit }));
    }
    if let Some(conditions) = conditions(table, "only_while", lookup)? {
        rules.push(Rule::OnlyWhile(OnlyWhile { conditions }));
    }
    Ok(rules)
}

/// A key such as `only_while = { tank_low = "off" }`; `None` if it is absent or empty.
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
        let value = other.accept(&value).map_err(at_entry)?;
        conditions.extend(other.line.map(|line| Condition { line, value }));
    }
    Ok((!conditions.is_empty()).then_some(conditions))
}
