//! The step from `--card` to a first config file, on a card that is in use already.
//!
//! The file's lines take their pins as they are. If the file cannot be applied even so, its names are
//! applied alone, so that its owner can read the lines and turn them off.

use std::sync::Arc;

use super::router::Engine;
use crate::config::{Config, Line, Output, Source};
use crate::plant::{Matching, Stage};

impl Engine {
    /// The names of a first file that has been refused; `None` for any other file.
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

    /// Names the lines that a first file has taken over at another value than their `initial`.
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
