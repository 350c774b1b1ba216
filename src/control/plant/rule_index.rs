//! What follows from the rules of a configuration, worked out once so that no request searches.

use std::collections::BTreeSet;

use super::rules::{self, logic::Logic};
use crate::config::rule::Condition;
use crate::config::{ById, Config, Drive, Field, Line, LineId, PortId};

pub(super) struct RuleIndex {
    /// For each line, the lines with a condition on it.
    pub dependents: ById<LineId, Vec<LineId>>,
    pub any_rules: bool,
    /// Whether any rule goes by an input, and whether any goes by another output.
    pub go_by_inputs: bool,
    pub go_by_outputs: bool,
    pub any_latch: bool,
    /// The lines with a rule that judges them while they are off.
    pub always_judged: Vec<LineId>,
    /// The pins that those rules go by, and those of the inputs with `latch`.
    pub always_scanned: Vec<Field>,
    /// The lines that an input may keep on in place of an output. Any process that switches that
    /// output must read the input, to know whether the line goes off first.
    pub with_alternatives: BTreeSet<LineId>,
    /// The pins of the counted lines.
    pub counted: Vec<Field>,
    pub heartbeats: Vec<LineId>,
    pub any_persistent: bool,
    /// For each port that has output lines, their levels when all are off.
    pub all_off: Vec<Drive>,
}

impl RuleIndex {
    pub(super) fn new(config: &Config) -> Self {
        let mut rule_index = Self {
            dependents: config.lines.map(|_| Vec::new()),
            any_rules: false,
            go_by_inputs: false,
            go_by_outputs: false,
            any_latch: false,
            always_judged: Vec::new(),
            always_scanned: Vec::new(),
            with_alternatives: BTreeSet::new(),
            counted: Vec::new(),
            heartbeats: Vec::new(),
            any_persistent: false,
            all_off: Vec::new(),
        };
        for (id, line) in config.lines.entries() {
            for condition in conditions(line) {
                rule_index.dependents[condition.line].push(id);
                rule_index.go_by_outputs |= config.lines[condition.line].output;
                rule_index.go_by_inputs |= !config.lines[condition.line].output;
            }
            for feedback in rules::always_judging(line).flat_map(|rule| rule.feedbacks()) {
                let input = &config.lines[feedback.input];
                rule_index.always_scanned.extend(input.pins.fields());
                rule_index.go_by_inputs = true;
            }
            if rules::always_judging(line).next().is_some() {
                rule_index.always_judged.push(id);
            }
            rule_index.any_rules |= line.has_rules();
            if rules::of(line).any(|rule| rule.key_of_alternatives().is_some()) {
                rule_index.with_alternatives.insert(id);
            }
            if line.count.is_some() {
                rule_index.counted.extend(line.pins.fields());
            }
            if line.latch.is_some() {
                rule_index.any_latch = true;
                rule_index.always_scanned.extend(line.pins.fields());
            }
            rule_index.any_persistent |= line.persist;
            if line.heartbeat.is_some() {
                rule_index.heartbeats.push(id);
            }
            for off in line.encode(0).filter(|_| line.output) {
                off.merge_into(&mut rule_index.all_off);
            }
        }
        rule_index
    }
}

/// The conditions of all rules of a line.
pub(super) fn conditions(line: &Line) -> impl Iterator<Item = &Condition> {
    rules::of(line).flat_map(|rule| rule.conditions())
}

/// The lines whose values a rule goes by.
fn lines_gone_by(rule: &dyn Logic) -> impl Iterator<Item = LineId> {
    let conditions = rule.conditions().iter().map(|condition| condition.line);
    conditions.chain(rule.feedbacks().iter().map(|feedback| feedback.input))
}

/// The pins of the inputs that a line's rules go by.
pub(super) fn input_pins(config: &Config, line: LineId) -> impl Iterator<Item = Field> {
    let others = rules::of(&config.lines[line]).flat_map(lines_gone_by);
    let others = others.map(|other| &config.lines[other]);
    let inputs = others.filter(|other| !other.output);
    inputs.flat_map(|input| input.pins.fields())
}

/// The ports of every other line that a line's rules go by.
pub(super) fn ports_relied_on(config: &Config, line: LineId) -> impl Iterator<Item = PortId> {
    let rules = rules::of(&config.lines[line]);
    let others = rules.flat_map(|rule| lines_gone_by(rule).chain(rule.partners().iter().copied()));
    let others = others.filter(move |&other| other != line);
    others.flat_map(|other| config.lines[other].pins.ports())
}

/// If a line may be on only while a process lives to keep its rules, the name of such a rule.
pub(crate) fn needs_process(line: &Line) -> Option<&'static str> {
    rules::of(line).find_map(|rule| rule.needs_process())
}
