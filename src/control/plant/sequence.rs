//! Puts changes of outputs in order, and packs them into as few port writes as that order allows.
//!
//! A line comes on after every output that it depends on, and goes off before it. Each write is
//! read back before the next, so a heater stays off if its fan's pin does not follow.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;

use super::cause::Cause;
use super::chips::Chips;
use super::inputs::Reading;
use super::rule_index::RuleIndex;
use super::rules;
use super::state::State;
use super::view::View;
use crate::config::rule::Condition;
use crate::config::{Config, Drive, LineId, Output};

/// A new value for one output.
#[derive(Clone, Debug)]
pub(super) struct Change {
    pub output: Output,
    pub before: u32,
    pub after: u32,
    /// Whether this is a turn-off rather than a turn-on.
    pub is_off: bool,
    pub cause: Cause,
}

impl Change {
    pub(super) fn on(chips: &Chips, output: Output, after: u32, cause: Cause) -> Self {
        Self {
            output,
            before: chips.value(output),
            after,
            is_off: false,
            cause,
        }
    }

    pub(super) fn off(chips: &Chips, output: Output, after: u32, cause: Cause) -> Self {
        Self {
            is_off: true,
            ..Self::on(chips, output, after, cause)
        }
    }
}

/// One write of one port.
#[derive(Debug)]
pub(crate) struct Step {
    pub drive: Drive,
    /// Whether the port is to be read before the write, as well as after it.
    pub read_first: bool,
    /// Whether the card seemed to be missing when this step's port was read back.
    pub(super) in_doubt: bool,
    /// The changes that this write completes.
    pub(super) changes: Vec<Change>,
}

/// Why one change comes before another, from the weakest reason to the strongest.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
enum Reason {
    /// A line stays on while one of its alternatives takes over from another.
    Handover(LineId),
    /// A line switches, and so does one of its alternatives.
    Alternative,
    /// A line switches, and so does a line that it cannot run without.
    Need,
}

/// Two changes, identified by their indexes, that must be made one after the other.
#[derive(Clone, Copy)]
struct Pair {
    first: usize,
    then: usize,
    reason: Reason,
}

pub(super) fn steps(state: &State, rule_index: &RuleIndex, changes: Vec<Change>) -> Vec<Step> {
    if !rule_index.depends_on_outputs {
        return pack(&state.config, changes);
    }
    let mut waves: BTreeMap<usize, Vec<Change>> = BTreeMap::new();
    let depths = depths(changes.len(), pairs(state, rule_index, &changes));
    for (change, depth) in changes.into_iter().zip(depths) {
        waves.entry(depth).or_default().push(change);
    }
    let waves = waves.into_values();
    waves.flat_map(|wave| pack(&state.config, wave)).collect()
}

/// Finds the lines that would briefly be on with none of their alternatives met, because the old
/// alternatives must turn off before the new one can turn on. Returns each with the cause for its
/// turn-off.
pub(super) fn lines_left_without_alternative(
    view: &View<'_>,
    rule_index: &RuleIndex,
    changes: &[Change],
) -> Vec<(LineId, Cause)> {
    let pairs = pairs(view.state, rule_index, changes);
    let depths = depths(changes.len(), pairs.clone());
    let mut bridged: BTreeMap<LineId, bool> = BTreeMap::new();
    for pair in pairs {
        if let Reason::Handover(line) = pair.reason {
            *bridged.entry(line).or_default() |= depths[pair.first] < depths[pair.then];
        }
    }
    let is_steady = |condition: &Condition| {
        view.reading(condition.line) == Reading::Known(condition.value)
            && (!view.config.lines[condition.line].output
                || view.state.chips.value(Output::Line(condition.line)) == condition.value)
    };
    let mut gaps = Vec::new();
    for (line, _) in bridged.into_iter().filter(|&(_, bridged)| !bridged) {
        for rule in rules::of(&view.config.lines[line]) {
            if let Some(key) = rule.key_of_alternatives()
                && !rule.conditions().iter().any(is_steady)
            {
                gaps.push((line, Cause::rule(key, None)));
            }
        }
    }
    gaps
}

fn pairs(state: &State, rule_index: &RuleIndex, changes: &[Change]) -> Vec<Pair> {
    let places = changes.iter().enumerate();
    let places = places.filter_map(|(place, change)| Some((change.output.line()?, place)));
    let places: BTreeMap<LineId, usize> = places.collect();
    let dependents = places.keys().flat_map(|&line| &rule_index.dependents[line]);
    let mut pairs = Vec::new();
    for &line in dependents.collect::<BTreeSet<_>>() {
        let own = places.get(&line).copied();
        for rule in rules::of(&state.config.lines[line]) {
            // The changes that satisfy a condition of this rule, and those that break one.
            let (mut gains, mut losses) = (Vec::new(), Vec::new());
            for condition in rule.conditions() {
                let Some(&place) = places.get(&condition.line) else {
                    continue;
                };
                let Change { before, after, .. } = changes[place];
                match (before == condition.value, after == condition.value) {
                    (false, true) => gains.push(place),
                    (true, false) => losses.push(place),
                    _ => {}
                }
            }
            let reason = match rule.key_of_alternatives() {
                Some(_) => Reason::Alternative,
                None => Reason::Need,
            };
            let pair = |first, then, reason| Pair {
                first,
                then,
                reason,
            };
            if let Some(own) = own.filter(|&own| changes[own].after == 0) {
                pairs.extend(losses.iter().map(|&loss| pair(own, loss, reason)));
                continue;
            }
            if let Some(own) = own {
                pairs.extend(gains.iter().map(|&gain| pair(gain, own, reason)));
            }
            if let Some(&gain) = gains.first().filter(|_| state.chips.is_on(line)) {
                pairs.extend(
                    losses
                        .iter()
                        .map(|&l| pair(gain, l, Reason::Handover(line))),
                );
            }
        }
    }
    pairs
}

/// For each of `count` changes, the length of the longest chain of changes that must come before
/// it. If the changes form a cycle, the pairs with the weakest reason are dropped.
fn depths(count: usize, mut pairs: Vec<Pair>) -> Vec<usize> {
    let (mut depths, mut depth) = (vec![None; count], 0);
    loop {
        let (mut followers, mut waits_for) = (vec![Vec::new(); count], vec![0_usize; count]);
        for pair in &pairs {
            followers[pair.first].push(pair.then);
            waits_for[pair.then] += 1;
        }
        let is_free = |&change: &usize| depths[change].is_none() && waits_for[change] == 0;
        let mut wave = Vec::from_iter((0..count).filter(is_free));
        while !wave.is_empty() {
            for change in std::mem::take(&mut wave) {
                depths[change] = Some(depth);
                for &follower in &followers[change] {
                    waits_for[follower] -= 1;
                    wave.extend((waits_for[follower] == 0).then_some(follower));
                }
            }
            depth += 1;
        }
        pairs.retain(|pair| depths[pair.first].is_none());
        match pairs.iter().map(|pair| pair.reason).min() {
            Some(weakest) => {
                pairs.retain(|pair| discriminant(&pair.reason) != discriminant(&weakest));
            }
            None => return depths.into_iter().flatten().collect(),
        }
    }
}

/// Packs changes into one write per port. The writes keep the order of the changes, except that
/// those with only turn-offs go first. A line with several runs of pins gets its own writes, back
/// to back.
fn pack(config: &Config, wave: Vec<Change>) -> Vec<Step> {
    let mut writes: Vec<Write> = Vec::new();
    for change in wave {
        let is_shared = !config.pins_of(change.output).has_several_runs();
        // The write that has this output's latest run.
        let mut own = None;
        for drive in config.drives(change.output, change.after) {
            let is_on_port = |write: &Write| write.step.drive.field.port == drive.field.port;
            let found = match is_shared {
                true => writes
                    .iter()
                    .rposition(|write| write.is_shared && is_on_port(write)),
                false => own.filter(|&place| is_on_port(&writes[place])),
            };
            let place = found.unwrap_or_else(|| {
                writes.push(Write::new(drive, is_shared));
                writes.len() - 1
            });
            writes[place].step.drive.absorb(drive);
            writes[place].turns_on |= !change.is_off;
            own = Some(place);
        }
        if let Some(last) = own {
            writes[last].step.changes.push(change);
        }
    }
    writes.sort_by_key(|write| write.turns_on);
    writes.into_iter().map(|write| write.step).collect()
}

/// A step that [`pack`] is filling.
struct Write {
    step: Step,
    /// Whether other outputs on its port may join it.
    is_shared: bool,
    /// Whether it is for any turn-on. All writes of a line with several runs agree on this, so
    /// sorting by it keeps them together.
    turns_on: bool,
}

impl Write {
    fn new(drive: Drive, is_shared: bool) -> Self {
        Self {
            step: Step {
                drive,
                read_first: false,
                in_doubt: false,
                changes: Vec::new(),
            },
            is_shared,
            turns_on: false,
        }
    }
}
