//! Previews what a changed config file would do, and lets a first config file take over from
//! `--card`.
//!
//! A preview runs the same code as a reload, on a copy of the plant. The daemon does that on the
//! thread that reads the config file.

use std::sync::Arc;

use super::cards::match_cards;
use super::router::Engine;
use crate::config::{Config, Line, Output, Source};
use crate::control::plant::{Matching, Plant, Role, Snapshot, Stage};
use crate::control::platform;
use crate::control::store::{RunDir, StateFile};
use crate::error::{Error, Result, error};
use crate::rpc::protocol::reply::Preview;
use crate::time::Timestamp;

/// The most outputs that a message names.
const MAX_NAMED: usize = 12;

/// All that a preview needs besides the new config.
pub(super) struct PreviewInput {
    pub plant: Snapshot,
    pub dir: RunDir,
    pub now: Timestamp,
}

impl PreviewInput {
    /// `edited` is whether the file's text has changed, which is known even if it cannot be parsed.
    pub(super) fn run(&self, file: &Result<Arc<Config>>, edited: bool) -> Result<Preview> {
        let new = match file {
            Ok(new) => new,
            Err(error) if edited => {
                let advice = format!("the config file has changed, and has a mistake: {error}");
                return Ok(changed(advice));
            }
            Err(error) => return Err(error.clone()),
        };
        let plant = self.plant.to_plant();
        match new.is_same_file(plant.config()) {
            true => Ok(unchanged()),
            false => Ok(judge(&plant, &matching(&plant, new, &self.dir)?, self.now)),
        }
    }
}

/// Previews any config against the state file, without an engine. Returns `None` if none of the
/// config's cards has been used since boot.
pub(crate) fn preview_by_state_file(dir: &RunDir, new: &Arc<Config>) -> Result<Option<Preview>> {
    let Some(state) = StateFile::peek(dir)? else {
        return Ok(None);
    };
    if new.text == state.config.text {
        return Ok(Some(unchanged()));
    }
    let role = match dir.socket().exists() {
        true => Role::Service,
        false => Role::Reader,
    };
    let plant = Plant::new(state, role);
    let matching = matching(&plant, new, dir)?;
    let shares_a_card = matching.cards.iter().any(Option::is_some);
    let is_related = shares_a_card || new.source == plant.config().source;
    let now = platform::open(dir, None)?.now();
    Ok(is_related.then(|| judge(&plant, &matching, now)))
}

fn matching(plant: &Plant, new: &Arc<Config>, dir: &RunDir) -> Result<Matching> {
    let identify = |config: &Config| match dir.mock {
        true => Ok(Vec::from_iter(
            config.cards.iter().map(platform::mock_key).map(Ok),
        )),
        false => platform::open(dir, None).map(|machine| machine.identify(config)),
    };
    let (old, new) = (plant.config().clone(), new.clone());
    let (old_addresses, new_addresses) = (identify(&old)?, identify(&new)?);
    Ok(match_cards(old, &old_addresses, new, &new_addresses))
}

fn unchanged() -> Preview {
    Preview {
        changed: false,
        needs_reinit: false,
        reinit_turns_off: Vec::new(),
        reinit_turns_on: Vec::new(),
        advice: None,
    }
}

fn changed(advice: String) -> Preview {
    Preview {
        changed: true,
        advice: Some(advice),
        ..unchanged()
    }
}

fn judge(plant: &Plant, matching: &Matching, now: Timestamp) -> Preview {
    let Err(cause) = plant.migrate(matching, &matching.cards.map(|_| false), now) else {
        let advice = "the config file has changed, and is not active yet; run `dio8255 reload`, \
                      which moves no pin";
        return changed(advice.to_owned());
    };
    Preview {
        needs_reinit: true,
        reinit_turns_off: plant.turned_off_by_reinit(matching),
        reinit_turns_on: plant.turned_on_by_reinit(matching),
        ..changed(refusal(plant, matching, &cause).to_string())
    }
}

/// Why a config cannot be applied, and what can be done about it.
pub(super) fn refusal(plant: &Plant, matching: &Matching, cause: &Error) -> Error {
    let mut effect = match plant.turned_off_by_reinit(matching) {
        off if off.is_empty() => "turn nothing off".to_owned(),
        off => format!("turn off {}", list(&off)),
    };
    let on = plant.turned_on_by_reinit(matching);
    if !on.is_empty() {
        effect += &format!(", and turn on {}", list(&on));
    }
    let anyway = format!(
        "run `dio8255 reinit` with the same options, which initializes the cards again and would \
         {effect}"
    );
    let first = cause.cure().unwrap_or("undo the change");
    error!(
        WouldMove,
        "{} cannot be applied by a reload, since that could move a pin: {}",
        matching.new.source,
        cause.reason();
        "{first}, or {anyway}"
    )
}

fn list(names: &[String]) -> String {
    match names.split_at(names.len().min(MAX_NAMED)) {
        (all, []) => all.join(", "),
        (first, rest) => format!("{} and {} more", first.join(", "), rest.len()),
    }
}

impl Engine {
    /// If a first config file after `--card` has been refused, returns a config that has only its
    /// names. Returns `None` for any other file.
    ///
    /// The lines of a first config file take over their pins unchanged. If the file still cannot be
    /// applied, its names are applied alone, so that the user can read the lines and turn them off.
    pub(super) fn names_of_first_file(&self, matching: &Matching) -> Option<Arc<Config>> {
        let Source::Card(_) = matching.old.source else {
            return None;
        };
        let (new, chips) = (&matching.new, &self.controller.state().chips);
        let (old_card, new_card) = matching.cards.entries().next()?;
        let (old_chips, new_card) = (&matching.old.cards[old_card].chips, (*new_card)?);
        let is_output = |line: &Line| {
            let mut directions = line.pins.fields().map(|field| {
                let chip = &new.chips[field.chip()];
                if chip.card != new_card {
                    return Some(line.output);
                }
                let port = old_chips.get(chip.index)?.port(field.letter());
                match chips.output_pins(port) & field.mask {
                    0 => Some(false),
                    outputs => (outputs == field.mask).then_some(true),
                }
            });
            let first = directions.next()?;
            first.filter(|_| directions.all(|other| other == first))
        };
        new.names_only(is_output).ok().map(Arc::new)
    }

    /// Logs the lines that a first config file has taken over at a value other than their
    /// `initial`.
    pub(super) fn report_adopted_lines(&self, matching: &Matching) {
        let Source::Card(_) = matching.old.source else {
            return;
        };
        let (config, chips) = (&matching.new, &self.controller.state().chips);
        let outputs = config.lines.entries().filter(|(_, line)| line.output);
        let adopted = outputs.filter_map(|(id, line)| {
            let (output, target) = (Output::Line(id), config.line_target(id));
            let value = chips.value(output);
            let differs = chips.stage_of(output) != Stage::Fresh && line.initial? != value;
            differs.then(|| format!("{}={}", target.label, target.show(value)))
        });
        let adopted = Vec::from_iter(adopted).join(" ");
        if !adopted.is_empty() {
            log::warn!("the config file leaves these lines as they were under --card: {adopted}");
        }
    }
}
