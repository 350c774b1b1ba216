//! Lookup tables for the rules of a config, built once so that no request has to search.

use std::collections::BTreeSet;

use super::rules::{self, logic::Logic};
use crate::config::rule::Condition;
use crate::config::{ById, Config, Drive, Field, Line, LineId, PortId};

/// Which lines and pins the rules of a config involve.
pub(super) struct RuleIndex {
    /// For each line, the lines with a condition on it.
    pub dependents: ById<LineId, Vec<LineId>>,
    /// Whether any rule depends on an input, and whether any depends on another output.
    pub depends_on_inputs: bool,
    pub depends_on_outputs: bool,
    pub any_latch: bool,
    /// The lines with a rule that is also checked while the line is off.
    pub always_judged: Vec<LineId>,
    /// The pins that those rules depend on, and the pins of the inputs with `latch`.
    pub always_scanned: Vec<Field>,
    /// The lines with `only_while_any`, which an input may keep on in place of an output. Any
    /// process that switches that output must read the input, to know whether the line must turn
    /// off first.
    pub with_alternatives: BTreeSet<LineId>,
    /// The pins of the counted lines.
    pub counted: Vec<Field>,
    pub heartbeats: Vec<LineId>,
    pub any_persistent: bool,
    /// For each port that has output lines, their levels when all are off.
    pub all_off: Vec<Drive>,
    /// For each port, the levels of the safe states of its lines.
    pub all_safe: Vec<Drive>,
    /// For each port, the pins that belong to an output line.
    pub line_pins: ById<PortId, u8>,
}

impl RuleIndex {
    pub(super) fn new(config: &Config) -> Self {
        let mut rule_index = Self {
            dependents: config.lines.map(|_| Vec::new()),
            depends_on_inputs: false,
            depends_on_outputs: false,
            any_latch: false,
            always_judged: Vec::new(),
            always_scanned: Vec::new(),
            with_alternatives: BTreeSet::new(),
            counted: Vec::new(),
            heartbeats: Vec::new(),
            any_persistent: config.persists(),
            all_off: Vec::new(),
            all_safe: Vec::new(),
            line_pins: config.for_each_port(0),
        };
        for (id, line) in config.lines.entries() {
            for condition in conditions(line) {
                rule_index.dependents[condition.line].push(id);
                rule_index.depends_on_outputs |= config.lines[condition.line].output;
                rule_index.depends_on_inputs |= !config.lines[condition.line].output;
            }
            for feedback in rules::always_judging(line).flat_map(|rule| rule.feedbacks()) {
                let input = &config.lines[feedback.input];
                rule_index.always_scanned.extend(input.pins.fields());
                rule_index.depends_on_inputs = true;
            }
            if rules::always_judging(line).next().is_some() {
                rule_index.always_judged.push(id);
            }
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
            if line.heartbeat.is_some() {
                rule_index.heartbeats.push(id);
            }
            for off in line.encode(0).filter(|_| line.output) {
                off.merge_into(&mut rule_index.all_off);
                rule_index.line_pins[off.field.port] |= off.field.mask;
            }
            for safe in line.safe.into_iter().flat_map(|safe| line.encode(safe)) {
                safe.merge_into(&mut rule_index.all_safe);
            }
        }
        rule_index
    }
}

/// The conditions of all rules of a line.
pub(super) fn conditions(line: &Line) -> impl Iterator<Item = &Condition> {
    rules::of(line).flat_map(|rule| rule.conditions())
}

/// The lines whose values a rule depends on.
fn lines_depended_on(rule: &dyn Logic) -> impl Iterator<Item = LineId> {
    let conditions = rule.conditions().iter().map(|condition| condition.line);
    conditions.chain(rule.feedbacks().iter().map(|feedback| feedback.input))
}

/// The pins of the inputs that a line's rules depend on.
pub(super) fn input_pins(config: &Config, line: LineId) -> impl Iterator<Item = Field> {
    let others = rules::of(&config.lines[line]).flat_map(lines_depended_on);
    let others = others.map(|other| &config.lines[other]);
    let inputs = others.filter(|other| !other.output);
    inputs.flat_map(|input| input.pins.fields())
}

/// The ports of all other lines that a line's rules depend on.
pub(super) fn ports_relied_on(config: &Config, line: LineId) -> impl Iterator<Item = PortId> {
    let rules = rules::of(&config.lines[line]);
    let others =
        rules.flat_map(|rule| lines_depended_on(rule).chain(rule.partners().iter().copied()));
    let others = others.filter(move |&other| other != line);
    others.flat_map(|other| config.lines[other].pins.ports())
}

/// The name of a rule of this line that only a running process can enforce, if it has one. Such a
/// line may be on only while that process is alive.
pub(crate) fn needs_process(line: &Line) -> Option<&'static str> {
    rules::of(line).find_map(|rule| rule.needs_process())
}
