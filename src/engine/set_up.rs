//! Sets cards up: once a boot, on `reinit`, and for a change of mode.

use super::controller::Controller;
use crate::config::{CardId, ChipId, Field};
use crate::error::Result;
use crate::plant::{Mismatch, Stage};
use crate::sys::process::Boost;

impl Controller {
    pub(super) fn stage(&self, card: CardId) -> Stage {
        self.state().chips.stages[card]
    }

    /// Reads the ports of a card that is not set up, and plans its first levels. It writes nothing.
    pub(super) fn plan(&mut self, card: CardId) -> Result<()> {
        if self.stage(card) == Stage::Fresh {
            for port in self.config().clone().cards[card].ports() {
                let resting = self.cards.read(port)?;
                self.plant.plan_port(port, resting, self.now());
            }
        }
        Ok(())
    }

    /// Sets up a planned card, or finishes a set-up that was interrupted.
    pub(super) fn set_up(&mut self, card: CardId) -> Result<()> {
        let only = match self.stage(card) {
            Stage::Ready => return Ok(()),
            Stage::SettingUp { only } => only,
            Stage::Fresh => None,
        };
        // The record comes first: it is what makes the card's claim stand.
        self.ledger.begin(self.plant.state())?;
        self.cards.on_card(card, |ports| ports.prepare())?;
        self.write_modes(card, only)
    }

    pub(super) fn set_up_all(&mut self) -> Result<()> {
        let mut cards = self.config().cards.ids();
        cards.clone().try_for_each(|card| self.plan(card))?;
        cards.try_for_each(|card| self.set_up(card))
    }

    /// Writes the modes of a card's chips, or of `only` one, each followed at once by its outputs.
    pub(super) fn write_modes(&mut self, card: CardId, only: Option<ChipId>) -> Result<()> {
        if only.is_some() {
            // Some cards have buffer registers that all their chips share.
            for &chip in &self.plant.config().cards[card].chips {
                self.cards.adopt(self.plant.state(), chip)?;
            }
        }
        let chips = self.plant.begin_set_up(card, only, self.now());
        self.store();
        // Being preempted after the mode write would stretch the glitch from cycles to milliseconds.
        let boost = (!self.ledger.dir().mock).then(Boost::new);
        let written = chips.iter().try_for_each(|&chip| self.configure(chip));
        drop(boost);
        if written.is_err() {
            // The mode may have gone through, leaving every output low. The first error says most.
            let _ = self.restore_outputs(card);
            return written;
        }
        self.plant.end_set_up(card, self.now());
        self.store();
        let mut ports = chips.into_iter().flat_map(ChipId::ports);
        ports.try_for_each(|port| self.verify(port))
    }

    fn configure(&mut self, chip: ChipId) -> Result<()> {
        let chips = &self.state().chips;
        let (mode, outputs) = (chips.mode(chip), chips.latches_of(chip));
        self.cards
            .on_chip(chip, |card, index| card.configure(index, mode, outputs))
    }

    /// Ends the glitch of any set-up that was interrupted, whose outputs may still be low.
    pub(super) fn end_glitches(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        for card in self.config().cards.ids() {
            if let Stage::SettingUp { .. } = self.stage(card) {
                outcome = outcome.and(self.restore_outputs(card));
            }
        }
        outcome
    }

    /// Writes every output port of a card from the latch, and no mode.
    fn restore_outputs(&mut self, card: CardId) -> Result<()> {
        let (state, mut outcome) = (self.plant.state(), Ok(()));
        for port in state.config.cards[card].ports() {
            let outputs = Field::new(port, state.chips.output_pins(port));
            if outputs.mask != 0 {
                let drive = outputs.at(state.chips.latches[port]);
                outcome = outcome.and(self.cards.write(state, drive, None));
            }
        }
        outcome
    }

    /// Takes on a card that an earlier process set up, as the daemon starts.
    pub(super) fn adopt(&mut self, card: CardId) -> Result<()> {
        self.cards.on_card(card, |ports| ports.prepare())?;
        if self.was_reset(card)? {
            let name = &self.config().cards[card].name;
            log::warn!("card {name} was reset on closing; setting it up");
            self.plant.card_was_reset(card, self.now());
        }
        Ok(())
    }

    /// Closing a VFIO card resets it, so only low outputs that still read back show that it runs.
    fn was_reset(&mut self, card: CardId) -> Result<bool> {
        if !self.cards.open(card)?.resets_on_open() {
            return Ok(false);
        }
        let state = self.plant.state();
        Ok(match state.faults.witness(&state.chips, card) {
            Some(port) => Mismatch::find(&state.chips, port, self.cards.read(port)?).is_some(),
            None => true,
        })
    }
}
