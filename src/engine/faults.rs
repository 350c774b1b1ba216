//! Everything that is wrong, as `status` and the watchers are told.

use super::controller::Controller;
use crate::config::CardId;
use crate::plant::Stage;
use crate::protocol::reply::Fault;

/// The faults of one card. It costs no bus cycle.
pub(super) fn of_card(controller: &Controller, card: CardId) -> Vec<String> {
    let (config, cards) = (controller.config(), &controller.cards);
    let mismatches = controller.state().faults.iter();
    let mismatches = mismatches.filter(|fault| config.card_of(fault.wrong.port) == card);
    let mut messages: Vec<_> = mismatches.map(|f| f.error(config).to_string()).collect();
    let troubles = [cards.last_error(card), cards.interrupt(card).trouble()];
    messages.extend(troubles.into_iter().flatten().map(ToString::to_string));
    messages.extend(cards.lost_modes(card).map(ToString::to_string));
    if let Stage::SettingUp { .. } = controller.stage(card) {
        messages.push(format!(
            "the set-up of card {} was interrupted, so its outputs may be low; run \
             `dio8255 safe`, or any write",
            config.cards[card].name
        ));
    }
    messages
}

/// The faults of all cards, and those that belong to none.
pub(super) fn all(controller: &Controller) -> Vec<Fault> {
    let (config, mut faults) = (controller.config(), Vec::new());
    for (id, card) in config.cards.entries() {
        faults.extend(of_card(controller, id).into_iter().map(|message| Fault {
            card: Some(card.name.clone()),
            message,
        }));
    }
    let offs = controller.state().offs.in_order().into_iter();
    let offs = offs.map(|(output, off)| {
        format!(
            "{} is not known to be off ({}); the daemon, `dio8255 safe` or any write tries again",
            config.output_target(output).label,
            off.cause
        )
    });
    let outdated = controller.ledger.insist_on_file().err();
    let files = outdated.iter().chain(controller.saver.trouble());
    let suspended = controller.plant.require_awake().err();
    let others = offs.chain(files.chain(&suspended).map(ToString::to_string));
    faults.extend(others.map(|message| Fault {
        card: None,
        message,
    }));
    faults
}
