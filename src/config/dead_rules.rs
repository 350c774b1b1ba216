//! Finds rules that can never be met, so that their line could never run.
//!
//! Each check passes over the conditions a fixed number of times. Deciding every case would need a
//! search, so a contradiction that is spread over many lines may be missed.

use std::collections::HashSet;
use std::sync::Arc;

use super::ids::{ById, Id, LineId};
use super::model::Config;
use super::rule::{self, Condition, Interlock, Rule};
use super::table::Table;
use crate::error::{Error, error};
use crate::time::duration::Show;

const ALL: &str = "only_while";
const ANY: &str = "only_while_any";
const FEEDBACK: &str = "feedback";

/// The most lines of a cycle that a message lists.
const LISTED: usize = 8;

/// A key of a line, and why it can never be met.
struct Finding {
    line: LineId,
    key: &'static str,
    why: Error,
}

impl Config {
    /// Warns about or refuses the rules that can never be met. `tables` are the lines' tables, in
    /// order.
    pub(super) fn find_dead_rules(&mut self, tables: &[Table<'_>], interlocks: &[Arc<Interlock>]) {
        let needs = Needs::new(self, interlocks);
        let tolerated = needs.cycle_of_all().or_else(|| needs.conflict_of_all());
        let refused = needs.bad_feedback().or_else(|| needs.conflict_of_any());
        let refused = refused.or_else(|| needs.cycle_of_any());
        let locate = |Finding { line, key, why }| {
            let table: &Table<'_> = &tables[Id::index(line)];
            table.locate(key, why)
        };
        // Release 0.1.0 accepted any `only_while`, and its config files must still load.
        self.dead_rule = tolerated.map(locate);
        self.warnings.extend(self.dead_rule.clone());
        if let Some(finding) = refused {
            self.refuse(locate(finding));
        }
    }
}

/// A bit set of interlocks, indexed by their order in the config file. It has at most 16 words.
#[derive(Clone, Default)]
struct Groups(Vec<u64>);

impl Groups {
    fn insert(&mut self, place: usize) {
        self.0.resize(self.0.len().max(place / 64 + 1), 0);
        self.0[place / 64] |= 1 << (place % 64);
    }

    fn extend(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        let words = self.0.iter_mut().zip(&other.0);
        words.for_each(|(word, other)| *word |= other);
    }

    fn first_shared(&self, other: &Self) -> Option<usize> {
        let mut shared = self.0.iter().zip(&other.0).map(|(a, b)| a & b).enumerate();
        let (index, word) = shared.find(|&(_, word)| word != 0)?;
        Some(index * 64 + word.trailing_zeros() as usize)
    }
}

/// What each line needs of the others.
struct Needs<'a> {
    config: &'a Config,
    interlocks: &'a [Arc<Interlock>],
    /// The conditions of `only_while`, and those of `only_while_any` if the line has that key.
    all: ById<LineId, &'a [Condition]>,
    any: ById<LineId, Option<&'a [Condition]>>,
    /// Whether the line can ever turn on, considering only `only_while`.
    starts: ById<LineId, bool>,
    /// The interlocks of the line, and those of the outputs that it needs on, at any depth.
    own_groups: ById<LineId, Groups>,
    needed_groups: ById<LineId, Groups>,
}

impl<'a> Needs<'a> {
    fn new(config: &'a Config, interlocks: &'a [Arc<Interlock>]) -> Self {
        let mut needs = Self {
            config,
            interlocks,
            all: config.lines.map(|_| [].as_slice()),
            any: config.lines.map(|_| None),
            starts: config.lines.map(|_| false),
            own_groups: config.lines.map(|_| Groups::default()),
            needed_groups: config.lines.map(|_| Groups::default()),
        };
        for (id, line) in config.lines.entries() {
            for rule in &line.rules {
                match rule {
                    Rule::OnlyWhile(rule) => needs.all[id] = &rule.conditions,
                    Rule::OnlyWhileAny(rule) => needs.any[id] = Some(&rule.conditions),
                    _ => {}
                }
            }
        }
        for (place, interlock) in interlocks.iter().enumerate() {
            for &line in &interlock.lines {
                needs.own_groups[line].insert(place);
            }
        }
        for line in needs.starting_order(|id| (needs.all[id], None)) {
            let mut groups = Groups::default();
            for other in needs.outputs_on(needs.all[line]) {
                groups.extend(&needs.own_groups[other]);
                groups.extend(&needs.needed_groups[other]);
            }
            (needs.starts[line], needs.needed_groups[line]) = (true, groups);
        }
        needs
    }

    fn name(&self, line: LineId) -> &str {
        &self.config.lines[line].name
    }

    fn wants_output_on(&self, condition: &Condition) -> bool {
        condition.value != 0 && self.config.lines[condition.line].output
    }

    /// The outputs that these conditions want on.
    fn outputs_on(&self, conditions: &'a [Condition]) -> impl Iterator<Item = LineId> {
        let on = conditions.iter().filter(|c| self.wants_output_on(c));
        on.map(|condition| condition.line)
    }

    /// The lines that can be turned on one after another, starting with all lines off. `conditions`
    /// returns two lists for a line: the conditions that must all be met, and those of which one
    /// must be met.
    fn starting_order(
        &self,
        conditions: impl Fn(LineId) -> (&'a [Condition], Option<&'a [Condition]>),
    ) -> Vec<LineId> {
        let lines = &self.config.lines;
        // For each line, how many lines it still lacks, and whether it lacks an alternative.
        let mut lacks = lines.map(|_| (0_usize, false));
        let mut waiters = lines.map(|_| Vec::new());
        for line in lines.ids() {
            let (all, any) = conditions(line);
            for other in self.outputs_on(all) {
                lacks[line].0 += 1;
                waiters[other].push((line, false));
            }
            let any = any.filter(|any| any.iter().all(|c| self.wants_output_on(c)));
            for other in self.outputs_on(any.unwrap_or_default()) {
                lacks[line].1 = true;
                waiters[other].push((line, true));
            }
        }
        let mut order: Vec<_> = lines.ids().filter(|&l| lacks[l] == (0, false)).collect();
        let mut next = 0;
        while let Some(&started) = order.get(next) {
            next += 1;
            for &(line, is_alternative) in &waiters[started] {
                let before = lacks[line];
                match is_alternative {
                    true => lacks[line].1 = false,
                    false => lacks[line].0 -= 1,
                }
                if lacks[line] == (0, false) && before != lacks[line] {
                    order.push(line);
                }
            }
        }
        order
    }

    fn cycle_of_all(&self) -> Option<Finding> {
        self.cycle(&self.starts)
    }

    /// Finds a cycle that involves `only_while_any`. It ignores the lines that `only_while` alone
    /// keeps off.
    fn cycle_of_any(&self) -> Option<Finding> {
        let mut starts = self.starts.map(|_| false);
        let conditions = |line| match self.starts[line] {
            true => (self.all[line], self.any[line]),
            false => ([].as_slice(), None),
        };
        for line in self.starting_order(conditions) {
            starts[line] = true;
        }
        self.cycle(&starts)
    }

    /// Finds a cycle among the lines that cannot turn on. Each of them waits for another such line,
    /// so following the dependencies must lead to a cycle.
    fn cycle(&self, starts: &ById<LineId, bool>) -> Option<Finding> {
        let mut line = starts.find(|starts| !starts)?;
        let (mut way, mut places) = (Vec::new(), starts.map(|_| None));
        while places[line].is_none() {
            places[line] = Some(way.len());
            let blocker = |conditions| self.outputs_on(conditions).find(|&other| !starts[other]);
            let (key, next) = match blocker(self.all[line]) {
                Some(next) => (ALL, next),
                None => (ANY, blocker(self.any[line]?)?),
            };
            way.push((line, key));
            line = next;
        }
        let cycle = &way[places[line]?..];
        let mut names: Vec<_> = cycle.iter().take(LISTED).map(|s| self.name(s.0)).collect();
        names.extend((cycle.len() > LISTED).then_some("…"));
        let why = error!(
            Config,
            "these rules form a cycle, so none of its lines can come on first: {} needs {}",
            names.join(" needs "), self.name(line);
            "remove one of those conditions"
        );
        let &(line, key) = cycle.iter().find(|step| step.1 == ANY).or(cycle.first())?;
        Some(Finding { line, key, why })
    }

    /// An interlock of `line` that keeps it from being on together with `other`, or with an output
    /// that `other` needs on.
    fn interlock_against(&self, line: LineId, other: LineId) -> Option<&str> {
        let own = &self.own_groups[line];
        let place = own.first_shared(&self.own_groups[other]);
        let place = place.or_else(|| own.first_shared(&self.needed_groups[other]))?;
        Some(&self.interlocks[place].name)
    }

    /// Every `only_while` condition, with the line that has it.
    fn every_condition(&self) -> HashSet<(LineId, Condition)> {
        let lines = self.all.entries();
        let each = lines.flat_map(|(line, all)| all.iter().map(move |&c| (line, c)));
        each.collect()
    }

    fn conflict_of_all(&self) -> Option<Finding> {
        let every = self.every_condition();
        self.all.entries().find_map(|(line, all)| {
            let (name, mut seen) = (self.name(line), Groups::default());
            let why = self.outputs_on(all).find_map(|other| {
                let shared = seen.first_shared(&self.own_groups[other]);
                seen.extend(&self.own_groups[other]);
                let shared = shared.map(|place| &*self.interlocks[place].name);
                match self.interlock_against(line, other).or(shared) {
                    Some(interlock) => Some((other, format!("interlock {interlock} forbids that"))),
                    None => every
                        .contains(&(other, Condition { line, value: 0 }))
                        .then(|| (other, format!("that runs only while {name} is off"))),
                }
            });
            let (other, why) = why?;
            let why = error!(
                Config,
                "{name} can never run: it needs {} on as well, and {why}", self.name(other);
                "remove one of those rules"
            );
            let key = ALL;
            Some(Finding { line, key, why })
        })
    }

    fn conflict_of_any(&self) -> Option<Finding> {
        let every = self.every_condition();
        self.any.entries().find_map(|(line, &any)| {
            let (any, name) = (any?, self.name(line));
            let required: HashSet<LineId> = self.all[line].iter().map(|c| c.line).collect();
            let contact = rule::feedback(&self.config.lines[line].rules).map(|f| f.input);
            // The rule that keeps a condition from being met while the line is on.
            let obstacle = |c: &Condition| {
                let needs_line_off = (c.line, Condition { line, value: 0 });
                if required.contains(&c.line) && !every.contains(&(line, *c)) {
                    Some(format!("its own {ALL}"))
                } else if any.len() == 1 && contact == Some(c.line) {
                    Some("its own feedback".to_owned())
                } else if !self.wants_output_on(c) {
                    None
                } else if let Some(interlock) = self.interlock_against(line, c.line) {
                    Some(format!("interlock {interlock}"))
                } else {
                    let rule = || format!("the {ALL} of {}", self.name(c.line));
                    every.contains(&needs_line_off).then(rule)
                }
            };
            let obstacles: Vec<String> = any.iter().map(obstacle).collect::<Option<_>>()?;
            let why = match any.iter().zip(obstacles).next() {
                None => error!(Config, "{ANY} names no line, so {name} can never run"; "name one"),
                Some((first, obstacle)) => error!(
                    Config,
                    "{name} can never run: a rule forbids each condition of its {ANY}, and for {} \
                     that is {obstacle}",
                    self.name(first.line);
                    "name a line that can have its value while {name} is on"
                ),
            };
            let key = ANY;
            Some(Finding { line, key, why })
        })
    }

    fn bad_feedback(&self) -> Option<Finding> {
        let (config, key) = (self.config, FEEDBACK);
        let alone = config.lines.entries().find_map(|(line, output)| {
            let feedback = rule::feedback(&output.rules)?;
            let input = &config.lines[feedback.input];
            let (name, contact) = (&output.name, &input.name);
            let why = if input.output {
                error!(
                    Config,
                    "{contact} is an output, so it cannot give feedback";
                    "name the input that the contactor's auxiliary contact is wired to"
                )
            } else if input.pins.width() > 1 || output.pins.width() > 1 {
                error!(Config, "feedback needs lines of one pin"; "give {name} and {contact} one each")
            } else if feedback.within <= input.debounce {
                error!(
                    Config,
                    "{contact} has debounce {}, so it cannot follow {name} within {}",
                    Show(input.debounce), Show(feedback.within);
                    "make within longer than that"
                )
            } else if self.all[line].iter().any(|c| c.line == feedback.input) {
                error!(
                    Config,
                    "{name} can never run: its feedback {contact} must change, and its only_while \
                     forbids that";
                    "take {contact} out of only_while"
                )
            } else {
                return None;
            };
            Some(Finding { line, key, why })
        });
        alone.or_else(|| self.shared_feedback())
    }

    /// Interlocked lines are never on together, so one input cannot follow two of them.
    fn shared_feedback(&self) -> Option<Finding> {
        self.interlocks.iter().find_map(|interlock| {
            let mut seen = HashSet::new();
            let second = interlock.feedbacks.iter().find(|f| !seen.insert(f.input))?;
            let why = error!(
                Config,
                "{} is the feedback of two lines of interlock {}, and cannot follow both",
                self.name(second.input), interlock.name;
                "give each line a contact of its own"
            );
            let (line, key) = (second.output, FEEDBACK);
            Some(Finding { line, key, why })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Source;

    /// `rules` are those of the outputs p, q, r and s. The inputs are x, y (debounced) and wide.
    fn parse(rules: [&str; 4], interlocked: &str) -> crate::error::Result<Config> {
        let mut text = String::from(
            "card.rack = { model = 'pc-dio24', base = 0x210 }
             line.x = { pin = 'B0', direction = 'input' }
             line.y = { pin = 'B1', direction = 'input', debounce = '1s' }
             line.wide = { pin = 'CL', direction = 'input' }\n",
        );
        if !interlocked.is_empty() {
            let lines: Vec<_> = interlocked.split(' ').collect();
            text += &format!("interlock.motor.lines = {lines:?}\n");
        }
        for (pin, (name, rules)) in ["p", "q", "r", "s"].iter().zip(rules).enumerate() {
            let rules = rules.replace("all", ALL).replace("any", ANY);
            text += &format!("[line.{name}]\npin = 'A{pin}'\ndirection = 'output'\n{rules}\n");
        }
        Config::parse(Source::BuiltIn, text)
    }

    #[test]
    fn an_impossible_only_while_is_a_warning_and_the_file_still_loads() {
        for (rules, interlocked, words) in [
            (
                ["all.q=1", "all.r=1", "all.q=1", ""],
                "",
                "q needs r needs q",
            ),
            (["all.q=1", "", "", ""], "p q", "interlock motor"),
            (["all.q=1", "all.r=1", "", ""], "p r", "interlock motor"),
            (["all={q=1,r=1}", "", "", ""], "q r", "interlock motor"),
            (["all.q=1", "all.p=0", "", ""], "", "only while p is off"),
            (["all.q=1", "all.p=1", "any.p=1", ""], "", "cycle"),
        ] {
            let config = parse(rules, interlocked).unwrap();
            let finding = config.dead_rule.unwrap();
            assert!(finding.to_string().contains(words), "{rules:?}: {finding}");
            assert_eq!(config.warnings, [finding]);
        }
    }

    #[test]
    fn an_impossible_only_while_any_or_feedback_is_refused() {
        let from = |input| format!("feedback = {{ line = '{input}', within = '1s' }}");
        let x = &from("x");
        for (rules, interlocked, words) in [
            (["any={}", "", "", ""], "", "names no line"),
            (["any={q=1,r=1}", "all.p=1", "any.q=1", ""], "", "cycle"),
            (["any={q=1,r=1}", "", "", ""], "p q r", "forbids each"),
            (
                ["any={q=1,r=1}", "", "", ""],
                "p q r",
                "for q that is interlock motor",
            ),
            (["any.q=1", "all.p=0", "", ""], "", "the only_while of q"),
            (["any.x=1\nall.x=0", "", "", ""], "", "its own only_while"),
            (["any.x=1\nall.x=0", "", "", ""], "", "forbids each"),
            ([&from("q"), "", "", ""], "", "q is an output"),
            ([&from("wide"), "", "", ""], "", "one pin"),
            ([&from("y"), "", "", ""], "", "debounce 1s"),
            ([&format!("{x}\nall.x=1"), "", "", ""], "", "must change"),
            ([x, x, "", ""], "p q", "cannot follow both"),
        ] {
            let refusal = parse(rules, interlocked).unwrap_err().to_string();
            assert!(refusal.contains(words), "{rules:?}: {refusal}");
        }
    }

    #[test]
    fn rules_that_can_be_met_pass() {
        for (rules, interlocked) in [
            (["all.q=0", "all.p=0", "", ""], "p q"),
            (["all={q=1,r=1}", "all.s=1", "all={s=1,q=1}", ""], ""),
            (["all={q=1,r=1}", "all.r=1", "", ""], "r s"),
            (["any={q=1,x=1}", "all.p=1", "", ""], ""),
            (["any={q=1,r=1}", "all.p=1", "", ""], ""),
            (["any={q=1,r=1}", "", "", ""], "q r"),
            (["any={q=1,r=1}", "", "", ""], "p q"),
        ] {
            let config = parse(rules, interlocked).unwrap();
            assert_eq!(config.dead_rule, None, "{rules:?}");
        }
    }
}
