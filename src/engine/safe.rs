//! The part of `safe` that must work with no record to go by.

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
        log::warn!("the record is unreadable, so lines without a safe state stay as they are");
    }
    let outcomes: Vec<_> = drives.into_iter().map(|d| force(controller, d)).collect();
    outcomes.into_iter().collect()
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
