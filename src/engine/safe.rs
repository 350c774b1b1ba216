//! The parts of `safe` that must also work with no record to go by.

use super::controller::Controller;
use crate::config::{Drive, Field, Output};
use crate::error::{Result, bail};
use crate::plant::Stage;

/// Takes the safe states on the cards that no record says are set up. They may run all the same, if
/// the record was lost or a `reinit` was killed, and then only the ports tell the other outputs'
/// levels.
pub(super) fn force_safe_states(controller: &mut Controller) -> Result<()> {
    let (state, mut drives) = (controller.state(), Vec::new());
    for (id, line) in state.config.lines.entries() {
        if let (Some(safe), Stage::Fresh) = (line.safe, state.chips.stage_of(Output::Line(id))) {
            line.encode(safe).for_each(|d| d.merge_into(&mut drives));
        }
    }
    if controller.ledger.is_unreadable() {
        log::warn!(
            "the state file is unreadable, so only lines with a safe state are switched, and pins without a line are unchanged; run `dio8255 reinit` next"
        );
    }
    let outcomes: Vec<_> = drives.into_iter().map(|d| force(controller, d)).collect();
    outcomes.into_iter().collect()
}

/// The output lines that are on although the safe states have been taken.
pub(super) fn lines_left_on(controller: &mut Controller) -> Vec<String> {
    let (config, mut names) = (controller.config().clone(), Vec::new());
    for (id, line) in config.lines.entries() {
        if !line.output || line.safe == Some(0) {
            continue;
        }
        let on = match controller.ledger.is_unreadable() {
            false => controller.state().chips.is_on(id),
            // A line that cannot be read may be on.
            true => line.encode(0).any(|off| {
                let read = controller.cards.read(off.field.port);
                !read.is_ok_and(|byte| off.onto(byte) == byte)
            }),
        };
        names.extend(on.then(|| line.name.to_string()));
    }
    names
}

fn force(controller: &mut Controller, drive: Drive) -> Result<()> {
    let (config, port) = (controller.config().clone(), drive.field.port);
    let (card, lost) = (
        &config.cards[config.card_of(port)],
        controller.ledger.is_unreadable(),
    );
    let (now, Controller { plant, cards, .. }) = (controller.now(), controller);
    let read = cards.read(port)?;
    match card.verify {
        true if drive.onto(read) == read => return Ok(()),
        true => plant.keep_levels(Field::whole(port).at(read)),
        // The other outputs cannot be read, so they take their initial levels.
        false if lost => plant.plan_port(port, 0xff, now),
        false => return Ok(()),
    }
    cards.write(plant.state(), drive, None)?;
    let read = cards.read(port)?;
    // With no record at all the chip is most likely not set up, and then drives nothing.
    if card.verify && lost && drive.onto(read) != read {
        bail!(
            ReadBack,
            "card {}: port {} reads {read:#04x}, which is not its safe state",
            card.name, port.letter();
            "check the card, then run `dio8255 reinit`"
        );
    }
    Ok(())
}
