//! Initializes cards: once per boot, on `reinit`, and for a change of mode.

use super::cards::Cards;
use super::controller::Controller;
use super::presence::Survival;
use crate::chip::Mode;
use crate::config::{CardId, ChipId, Field, PortId};
use crate::control::plant::Stage;
use crate::control::platform::Ports;
use crate::error::Result;
use crate::sys::process::Boost;

impl Controller {
    pub(super) fn stage(&self, card: CardId) -> Stage {
        self.state().chips.stages[card]
    }

    /// Reads the ports of an uninitialized card, and plans its first levels. It writes nothing.
    pub(super) fn plan_initialization(&mut self, card: CardId) -> Result<()> {
        match self.stage(card) {
            // The pins cannot be read through closed gates. Initialization plans the card again
            // once the gates are open.
            Stage::Fresh if self.has_gates(card) => {
                self.cards.open(card)?;
                self.plan_from(card, |_, _| Ok(0xff))
            }
            Stage::Fresh => self.plan_from(card, Cards::read),
            Stage::Initializing { .. } | Stage::Ready => Ok(()),
        }
    }

    fn plan_from(
        &mut self,
        card: CardId,
        read: impl Fn(&mut Cards, PortId) -> Result<u8>,
    ) -> Result<()> {
        for port in self.config().clone().cards[card].ports() {
            let resting = read(&mut self.cards, port)?;
            self.plant.plan_port(port, resting, self.now());
        }
        Ok(())
    }

    fn has_gates(&self, card: CardId) -> bool {
        self.config().cards[card].spec.layout().has_gates()
    }

    /// Makes every pin an input and opens the gates, then plans the card from what its pins read.
    fn open_gates_and_plan(&mut self, card: CardId) -> Result<()> {
        for &chip in &self.plant.config().cards[card].chips {
            let inputs = |card: &mut dyn Ports, index| card.configure(index, Mode::RESET, [0; 3]);
            self.cards.on_chip(chip, inputs)?;
        }
        self.plan_from(card, Cards::read)
    }

    /// Initializes a planned card, or finishes an initialization that was interrupted.
    pub(super) fn initialize(&mut self, card: CardId) -> Result<()> {
        let only = match self.stage(card) {
            Stage::Ready => return Ok(()),
            Stage::Initializing { only } => only,
            Stage::Fresh => None,
        };
        // The state file comes first, since ownership of a card is valid only while that file
        // exists.
        self.state_store.begin(self.plant.state())?;
        self.cards.on_card(card, |ports| ports.prepare())?;
        if self.stage(card) == Stage::Fresh && self.has_gates(card) {
            self.open_gates_and_plan(card)?;
        }
        self.write_modes(card, only)
    }

    pub(super) fn initialize_all(&mut self) -> Result<()> {
        let mut cards = self.config().cards.ids();
        cards
            .clone()
            .try_for_each(|card| self.plan_initialization(card))?;
        cards.try_for_each(|card| self.initialize(card))
    }

    /// Writes the modes of a card's chips, or of `only` one, each followed at once by its outputs.
    pub(super) fn write_modes(&mut self, card: CardId, only: Option<ChipId>) -> Result<()> {
        if only.is_some() {
            // Some cards have buffer registers that all their chips share.
            for &chip in &self.plant.config().cards[card].chips {
                self.cards.adopt(self.plant.state(), chip)?;
            }
        } else {
            self.set_answered(card, false);
        }
        let probe = self.port_to_probe(card).filter(|_| only.is_none());
        let chips = self.plant.begin_initialization(card, only, self.now());
        self.store();
        // Being preempted after the mode write would stretch the glitch from cycles to
        // milliseconds.
        let boost = (!self.state_store.dir().mock).then(Boost::new);
        let mut probed = None;
        let written = chips.iter().try_for_each(|&chip| {
            probed = probed.or(self.configure(chip, probe)?);
            self.cards.set_lost_mode(chip, None);
            Ok(())
        });
        drop(boost);
        if written.is_err() {
            // The mode write may have succeeded, leaving every output low. If restoring the outputs
            // fails too, the first error is the more useful one.
            let _ = self.restore_outputs(card);
            return written;
        }
        self.plant.end_initialization(card, self.now());
        let answered = probe
            .zip(probed)
            .map(|(port, read)| self.judge_probe(port, read));
        self.store();
        answered.transpose()?;
        let mut ports = chips.into_iter().flat_map(ChipId::ports);
        ports.try_for_each(|port| self.verify(port))
    }

    /// Writes a chip's mode and outputs. If `probe` is a port of this chip, it returns what that
    /// port read just after the mode write.
    fn configure(&mut self, chip: ChipId, probe: Option<PortId>) -> Result<Option<u8>> {
        let chips = &self.state().chips;
        let (mode, outputs) = (chips.mode(chip), chips.latches_of(chip));
        let probe = probe.filter(|port| port.chip() == chip);
        let (read, false_ibf) = self.cards.on_chip(chip, |card, index| {
            let read = match probe {
                Some(port) => card.configure_and_read(index, mode, outputs, port.letter())?,
                None => card.configure(index, mode, outputs).map(|()| None)?,
            };
            let false_ibf = match mode.is_basic() {
                true => 0,
                false => *card.driver()?.false_ibf(index),
            };
            Ok((read, false_ibf))
        })?;
        self.plant.set_false_ibf(chip, false_ibf);
        Ok(read)
    }

    /// Restores the outputs of any card whose initialization was interrupted. The mode write's
    /// glitch may have left them low.
    pub(super) fn end_glitches(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        for card in self.config().cards.ids() {
            if let Stage::Initializing { .. } = self.stage(card) {
                outcome = outcome.and(self.restore_outputs(card));
            }
        }
        outcome
    }

    /// Writes the stored levels to every output port of a card, without a mode write.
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

    /// Takes over a card that an earlier process initialized. The daemon calls this as it starts.
    pub(super) fn adopt(&mut self, card: CardId) -> Result<()> {
        self.cards.on_card(card, |ports| ports.prepare())?;
        let config = self.config().clone();
        let (name, chips) = (&config.cards[card].name, &config.cards[card].chips);
        match self.survival(card)? {
            Survival::Running => chips.iter().for_each(|&chip| self.check_mode(chip)),
            Survival::InDoubt => {
                log::info!("card {name} may have been reset; giving it its mode and levels again");
                for &chip in chips {
                    self.write_modes(card, Some(chip))?;
                }
            }
            Survival::Reset => {
                log::warn!("card {name} was reset; initializing it");
                self.plant.card_was_reset(card, self.now());
            }
        }
        Ok(())
    }
}
