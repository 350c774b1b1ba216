//! Lists the faults for `status` and the watchers, and serves `clear`, which ends some of them.

use super::controller::Controller;
use super::router::Engine;
use crate::config::{CardId, LineId};
use crate::control::plant::{Stage, TripSource, Who};
use crate::error::{Error, Result, error};
use crate::rpc::protocol::reply::{Done, Fault};

/// The faults of one card. It costs no bus cycle.
pub(super) fn of_card(controller: &Controller, card: CardId) -> Vec<Error> {
    let (config, cards) = (controller.config(), &controller.cards);
    let mismatches = controller.state().faults.iter();
    let mismatches = mismatches.filter(|fault| config.card_of(fault.wrong.port) == card);
    let mut faults: Vec<_> = mismatches.map(|f| f.error(config)).collect();
    let troubles = [cards.last_error(card), cards.interrupt(card).trouble()];
    faults.extend(troubles.into_iter().flatten().cloned());
    faults.extend(cards.lost_modes(card).cloned());
    if let Stage::Initializing { .. } = controller.stage(card) {
        faults.push(error!(
            Hardware,
            "the initialization of card {} was interrupted, so its outputs may be low",
            config.cards[card].name;
            "run `dio8255 safe`, or any write"
        ));
    }
    faults
}

/// The faults of all cards, and those that belong to none.
pub(super) fn all(controller: &Controller) -> Vec<Fault> {
    let (config, mut faults) = (controller.config(), Vec::new());
    for (id, card) in config.cards.entries() {
        let of_card = of_card(controller, id).into_iter();
        faults.extend(of_card.map(|error| Fault::new(Some(card.name.clone()), &error)));
    }
    let turn_offs = controller.state().turn_offs.in_order().into_iter();
    let turn_offs = turn_offs.map(|(output, off)| {
        error!(
            Hardware,
            "{} is not known to be off ({})", config.output_target(output).label, off.cause;
            "the turn-off is retried by the daemon, by `dio8255 safe` and by any write"
        )
    });
    let outdated = controller.state_store.require_current_config().err();
    let files = outdated
        .iter()
        .chain(controller.saver.trouble())
        .chain(&controller.supervisor_trouble);
    let suspended = controller.plant.require_awake().err();
    let others = turn_offs.chain(files.chain(&suspended).cloned());
    faults.extend(others.map(|error| Fault::new(None, &error)));
    faults
}

impl Engine {
    /// Clears the line or the line watchdog with this name, or both if they share it.
    pub(super) fn clear(&mut self, name: &str, who: &Who) -> Result<Done> {
        let (line, watchdog) = self.config().trips_named(name)?;
        self.begin_write()?;
        if let Some(line) = line {
            match self.config().lines[line].latch {
                Some(_) => self.clear_latch(line)?,
                None => self.controller.plant.clear_trip(TripSource::Line(line)),
            }
            log::info!("line {name} cleared, for {who}");
        }
        if let Some(watchdog) = watchdog {
            self.controller
                .plant
                .clear_trip(TripSource::Watchdog(watchdog));
            log::info!("watchdog {name} cleared, for {who}");
        }
        Ok(Done {})
    }

    /// Clears a latched input. It reads the input first, so that a button that is still pressed is
    /// never reported as released.
    fn clear_latch(&mut self, line: LineId) -> Result<()> {
        let controller = &mut self.controller;
        let pin = controller.config().lines[line].pins.first();
        controller.plant.sample_also(&[pin]);
        controller.sense_or_fail(&[pin.port])?;
        controller.plant.clear_latch(line, controller.now())
    }
}
