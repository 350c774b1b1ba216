//! Explains a line for `status`: its rules, what would refuse a turn-on, and its last change.

use std::time::{Duration, SystemTime};

use super::controller::Controller;
use super::faults;
use crate::config::rule::{Condition, Rule};
use crate::config::{Config, LineId};
use crate::control::plant::{Claim, Switch, TurnOnObstacles};
use crate::control::store::state_file;
use crate::error::Error;
use crate::rpc::protocol::explanation::{Change, Explanation, Refusal};
use crate::time::duration::Show;
use crate::time::time_of_day;

impl Controller {
    /// Records a line's change in the state file.
    pub(super) fn note_change(&mut self, switch: &Switch, cause: String) {
        let Some(line) = switch.output.line() else {
            return;
        };
        let since_1970 = self
            .time_of_day(switch.at)
            .duration_since(SystemTime::UNIX_EPOCH);
        let change = state_file::Change {
            value: switch.value,
            monotonic_ns: switch.at.nanos(),
            unix_us: since_1970.unwrap_or_default().as_micros() as u64,
            uid: switch.cause.who().map(|who| who.uid),
            cause,
        };
        let name = &self.plant.config().lines[line].name;
        self.state_store.note_change(name, change);
    }
}

/// Reads the inputs that the rules of `lines` depend on, once for all the lines.
pub(super) fn read_for(controller: &mut Controller, lines: &[LineId]) {
    let config = controller.config();
    let outputs = lines.iter().filter(|&&line| config.lines[line].output);
    let claims = Vec::from_iter(outputs.map(|&line| Claim::turn_on(line)));
    let ports = controller.plant.prepare_rule_check(&claims);
    // The result can be ignored: a rule whose port cannot be read refuses a turn-on, and says why.
    controller.sense(&ports);
}

pub(super) fn explain(controller: &Controller, id: LineId) -> Explanation {
    let (config, now) = (controller.config(), controller.now());
    let (line, target) = (&config.lines[id], config.line_target(id));
    let mut outlook = TurnOnObstacles::default();
    if line.output {
        outlook = controller.plant.outlook(id, now);
        let card = config.card_of(line.pins.first().port);
        let outdated = controller.state_store.require_current_config().err();
        outlook.refusals.extend(
            outdated
                .into_iter()
                .chain(faults::of_card(controller, card)),
        );
    }
    let refusal = |error: &Error| Refusal {
        kind: error.kind().name().to_owned(),
        message: error.to_string(),
    };
    let shown = |change: &state_file::Change| Change {
        value: target.show(change.value),
        time: time_of_day(SystemTime::UNIX_EPOCH + Duration::from_micros(change.unix_us)),
        monotonic_ns: change.monotonic_ns,
        cause: change.cause.clone(),
        uid: change.uid,
    };
    let name = |&line: &LineId| config.lines[line].name.to_string();
    let changes = controller.state_store.last_changes(&line.name);
    // Of two changes at the same instant, the later one gave the line its present state.
    let is_on = controller.state().chips.is_on(id);
    let recency =
        |change: &&state_file::Change| (change.monotonic_ns, (change.value != 0) == is_on);
    Explanation {
        rules: rules(config, id),
        refusals: outlook.refusals.iter().map(refusal).collect(),
        delay_ms: (outlook.not_before).map(|at| (at - now).as_nanos().div_ceil(1_000_000) as u64),
        unsettled: outlook.unsettled.iter().map(name).collect(),
        last_change: changes.iter().max_by_key(recency).map(shown),
        last_turn_on: changes.iter().find(|change| change.value != 0).map(shown),
    }
}

fn rules(config: &Config, id: LineId) -> Vec<String> {
    let (line, target) = (&config.lines[id], config.line_target(id));
    let mut rules = Vec::from_iter(line.rules.iter().map(|it| rule(config, id, it)));
    if !line.debounce.is_zero() {
        rules.push(format!("debounce {}", Show(line.debounce)));
    }
    rules.extend(line.latch.map(|it| format!("latch {}", target.show(it))));
    rules.extend(line.heartbeat.map(|it| format!("heartbeat {}", Show(it))));
    if line.output {
        let safe = line.safe.map(|value| target.show(value).to_string());
        rules.push(format!("safe {}", safe.as_deref().unwrap_or("hold")));
    }
    rules
}

fn rule(config: &Config, id: LineId, rule: &Rule) -> String {
    let name = |line: LineId| &*config.lines[line].name;
    let list = |conditions: &[Condition]| {
        let shown = conditions.iter().map(|&Condition { line, value }| {
            format!("{}={}", name(line), config.line_target(line).show(value))
        });
        Vec::from_iter(shown).join(" ")
    };
    match rule {
        Rule::MaxOn(rule) => format!("max_on {}", Show(rule.limit)),
        Rule::MinOff(rule) => format!("min_off {}", Show(rule.rest)),
        Rule::OnlyWhile(rule) => format!("only_while {}", list(&rule.conditions)),
        Rule::OnlyWhileAny(rule) => format!("only_while_any {}", list(&rule.conditions)),
        Rule::Feedback(rule) => {
            format!("feedback {} within {}", name(rule.input), Show(rule.within))
        }
        Rule::Interlock(rule) => {
            let others = rule.lines.iter().filter(|&&line| line != id);
            let others = Vec::from_iter(others.map(|&line| name(line))).join(" ");
            format!(
                "interlock {} with {others}, dead_time {}",
                rule.name,
                Show(rule.dead_time)
            )
        }
        Rule::Watchdog(watchdog) => {
            let watchdog = &config.watchdogs[*watchdog];
            format!(
                "watchdog {}, timeout {}",
                watchdog.name,
                Show(watchdog.timeout)
            )
        }
    }
}
