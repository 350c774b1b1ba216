//! Gives the lines their rules: from their own keys, and from `[interlock]` and `[watchdog]`.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::ids::{ById, LineId};
use super::model::{Config, Line, Watchdog};
use super::rule::{self, Feedback, Interlock, Rule};
use super::table::Table;
use crate::error::{Result, bail, error};

const MAX_GROUPS: usize = 1024;
/// A relay takes milliseconds to open, and its arc takes longer to go out.
const DEFAULT_DEAD_TIME: Duration = Duration::from_millis(100);

impl Config {
    /// Reads all rules. `lines` are the lines' tables, in order. Rules refer to other lines, so
    /// every line must have been read already.
    pub(super) fn read_rules(&mut self, root: &Table<'_>, lines: &[Table<'_>]) -> Result<()> {
        for (line, table) in self.lines.ids().zip(lines) {
            let lookup = |name: &str| match self.known_line(name)? {
                other if other == line => bail!(Config, "a line cannot depend on itself"),
                other => Ok(self.line_target(self.not_a_heartbeat(other)?)),
            };
            self.lines[line].rules = rule::read(line, table, &lookup)?;
            self.check_latched_inputs(line, table)?;
        }
        let feedbacks = self.lines.map(|line| rule::feedback(&line.rules));
        let mut interlocks = Vec::new();
        for table in groups(root, "interlock")? {
            interlocks.push(self.read_interlock(&table, &feedbacks)?);
        }
        for table in groups(root, "watchdog")? {
            self.read_watchdog(&table)?;
        }
        for (line, table) in self.lines.ids().zip(lines) {
            self.require_off(line, table);
        }
        self.find_dead_rules(lines, &interlocks);
        Ok(())
    }

    /// Checks the rules of a line that name inputs with `latch`.
    fn check_latched_inputs(&mut self, line: LineId, table: &Table<'_>) -> Result<()> {
        let Line { name, rules, .. } = &self.lines[line];
        if let Some(input) = rule::feedback(rules).map(|feedback| &self.lines[feedback.input])
            && input.latch.is_some()
        {
            let cause = format!("{} has latch, so it cannot follow {name}", input.name);
            let error = table.error("feedback", cause);
            return Err(
                error.with_fix("remove latch; a feedback trip stays until it is cleared anyway")
            );
        }
        let conditions = rules.iter().flat_map(|rule| match rule {
            Rule::OnlyWhile(rule) => &rule.conditions[..],
            Rule::OnlyWhileAny(rule) => &rule.conditions[..],
            _ => &[],
        });
        for condition in conditions.filter(|c| self.lines[c.line].latch == Some(c.value)) {
            let input = self.line_target(condition.line);
            self.warnings.push(error!(
                Config,
                "line {name}: it may run while {input} is {value}, and {input} latches {value}, so \
                 {input} cannot stop it",
                input = input.label,
                value = input.show(condition.value);
                "for a stop button or an alarm, write latch = \"{}\"", input.show(condition.value ^ 1)
            ));
        }
        Ok(())
    }

    fn read_interlock(
        &mut self,
        table: &Table<'_>,
        feedbacks: &ById<LineId, Option<Feedback>>,
    ) -> Result<Arc<Interlock>> {
        table.allow(&["lines", "dead_time"])?;
        let lines = self.members(table, 2)?;
        let interlock = Arc::new(Interlock {
            name: table.name.to_owned(),
            feedbacks: lines.iter().filter_map(|&line| feedbacks[line]).collect(),
            lines,
            dead_time: table
                .duration("dead_time", Duration::ZERO)?
                .unwrap_or(DEFAULT_DEAD_TIME),
        });
        for &line in &interlock.lines {
            let rule = Rule::Interlock(interlock.clone());
            self.lines[line].rules.push(rule);
        }
        self.warn_of_glitch(&interlock);
        Ok(interlock)
    }

    fn read_watchdog(&mut self, table: &Table<'_>) -> Result<()> {
        table.allow(&["lines", "timeout"])?;
        let lines = self.members(table, 1)?;
        for &line in &lines {
            let rule = Rule::Watchdog(self.watchdogs.next_id());
            self.lines[line].rules.push(rule);
        }
        let timeout = table.duration("timeout", rule::SHORTEST)?;
        self.watchdogs.push(Watchdog {
            name: table.name.to_owned(),
            lines,
            timeout: table.require("timeout", "\"2s\"", timeout)?,
        });
        Ok(())
    }

    /// Requires a line with rules or a heartbeat to have `initial` and `safe` off, so that it is
    /// off whenever no process is looking after it.
    fn require_off(&mut self, line: LineId, table: &Table<'_>) {
        let line = &mut self.lines[line];
        let named = ["max_on", "only_while"];
        let other_key = rule::KEYS
            .iter()
            .find(|key| !named.contains(key) && table.has(key));
        let rules = other_key.unwrap_or(&"max_on, only_while, an interlock or a watchdog");
        let what = match (line.has_rules(), line.heartbeat.is_some()) {
            (false, false) => return,
            (true, false) => format!("a line with {rules}"),
            (false, true) => "a heartbeat".to_owned(),
            (true, true) => {
                let refusal = error!(Config, "a heartbeat cannot have rules"; "remove them");
                return self.refuse(table.locate("heartbeat", refusal));
            }
        };
        let (initial, safe) = (line.initial.replace(0), line.safe.replace(0));
        for (key, off) in [
            ("initial", initial == Some(0)),
            ("safe", safe == Some(0) || !table.has("safe")),
        ] {
            if !off {
                let refusal = error!(Config, "{what} must have {key} off"; "remove {key}");
                self.refuse(table.locate(key, refusal));
            }
        }
    }

    fn not_a_heartbeat(&self, line: LineId) -> Result<LineId> {
        match &self.lines[line] {
            beating if beating.heartbeat.is_some() => bail!(
                Config,
                "{} is a heartbeat, so no rule can depend on it", beating.name; "name another line"
            ),
            _ => Ok(line),
        }
    }

    /// The outputs that a table's `lines` names.
    fn members(&self, table: &Table<'_>, least: usize) -> Result<Vec<LineId>> {
        let names = table.require("lines", "[\"NAME\", …]", table.texts("lines")?)?;
        let mut seen = HashSet::new();
        let member = |name: &str| match self.known_line(name)? {
            line if !self.lines[line].output => {
                bail!(Config, "{name} is an input"; "list outputs only")
            }
            line if !seen.insert(line) => bail!(Config, "{name} is listed twice"; "list it once"),
            line => Ok(line),
        };
        let lines: Result<Vec<_>> = names.into_iter().map(member).collect();
        match lines.map_err(|cause| table.locate("lines", cause))? {
            lines if lines.len() >= least => Ok(lines),
            _ => Err(table.error("lines", format!("lines must list at least {least}"))),
        }
    }

    fn warn_of_glitch(&mut self, interlock: &Interlock) {
        let lines = interlock.lines.iter().map(|&line| &self.lines[line]);
        let exposed = lines.filter(|line| {
            let card = &self.cards[self.card_of(line.pins.first().port)];
            line.active_low && card.spec.shows_glitch()
        });
        let names: Vec<&str> = exposed.map(|line| &*line.name).collect();
        if names.len() > 1 {
            self.warnings.push(error!(Config,
                "interlock {}: {} are active-low, so initializing the chip turns them on \
                 together for a few bus cycles",
                interlock.name,
                names.join(" and ");
                "wire them active-high, or interlock their contacts"
            ));
        }
    }
}

fn groups<'a>(root: &Table<'a>, kind: &'a str) -> Result<Vec<Table<'a>>> {
    let tables = root.named(kind)?;
    match tables.get(MAX_GROUPS) {
        Some(table) => Err(table.error("", format!("a file holds at most {MAX_GROUPS} of these"))),
        None => Ok(tables),
    }
}
