//! The note that `init` and `check` print about the initialization glitch.

use crate::card::Backend;
use crate::config::{Config, Line};

/// Returns the note if the config has active-low outputs that no buffer shields from the mode
/// write.
pub(super) fn note(config: &Config) -> Option<String> {
    let card_of = |line: &Line| &config.cards[config.card_of(line.pins.first().port)].spec;
    let is_exposed = |line: &&Line| line.output && line.active_low && card_of(line).shows_glitch();
    let exposed: Vec<&Line> = config.lines.iter().filter(is_exposed).collect();
    let lines = match exposed[..] {
        [] => return None,
        [only] => format!("the active-low line {}", only.name),
        [first, ..] => format!(
            "{} active-low lines, such as {},",
            exposed.len(),
            first.name
        ),
    };
    let through_comedi = |line: &&Line| card_of(line).backend() == Backend::Comedi;
    let longer = match exposed.iter().any(through_comedi) {
        true => " (longer through Comedi)",
        false => "",
    };
    Some(format!(
        "initialization, once per boot, turns {lines} on for a few bus cycles{longer}; \
         /usr/share/doc/dio8255/docs/wiring.md shows how to hide this glitch from a load that is \
         fast enough to see it"
    ))
}
