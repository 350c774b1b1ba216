//! Detects whether a card is present, and whether it still has its mode.
//!
//! An empty slot reads all ones. On a chip that was reset, each pin reads as its pull-up or
//! pull-down resistor sets it.

use super::controller::Controller;
use crate::card::Probe;
use crate::chip::{Handshake, Mode, Port};
use crate::config::{CardId, ChipId, PortId};
use crate::control::plant::{Mismatch, Stage};
use crate::driver::Driver;
use crate::error::{Result, bail};
use crate::hal::PortIo;

/// What has become of a card that an earlier process initialized.
pub(super) enum Survival {
    Running,
    /// The outputs read as they were written, but a chip that was reset to inputs might read the
    /// same.
    InDoubt,
    Reset,
}

impl Controller {
    /// Chooses a port to read just after the mode write, while its outputs are low. That is needed
    /// if initialization leaves no output low, since the card would then look like an empty slot.
    /// Port B is the last choice, since a mode write does not clear it on every chip.
    pub(super) fn port_to_probe(&self, card: CardId) -> Option<PortId> {
        let (card, chips) = (&self.config().cards[card], &self.state().chips);
        card.spec.layout().probe().filter(|_| card.verify)?;
        let rests_low = |port| chips.output_pins(port) & !chips.latches[port] != 0;
        let outputs = card.ports().filter(|&port| chips.output_pins(port) != 0);
        let best = outputs.min_by_key(|&port| {
            (
                port.letter() == Port::B,
                chips.output_pins(port).count_zeros(),
            )
        });
        best.filter(|_| !card.ports().any(rests_low))
    }

    /// Judges from what the probed port read whether the card is present. A mix of high and low
    /// pins proves nothing: it may come from stuck pins, or from what the last write left on an
    /// empty bus.
    pub(super) fn judge_probe(&mut self, port: PortId, read: u8) -> Result<()> {
        let config = self.config().clone();
        let (id, outputs) = (config.card_of(port), self.state().chips.output_pins(port));
        let (card, letter) = (&config.cards[id], port.letter());
        let (name, label) = (&card.name, card.label());
        if read & outputs == 0 {
            self.set_answered(id, true);
        } else if card.spec.layout().probe() == Some(Probe::Suggestive) || letter == Port::B {
            log::warn!(
                "card {name} ({label}) has not been seen to answer; check its address, or turn \
                 a line on to test it"
            );
        } else if read == 0xff {
            self.plant.found_no_card(port, self.now());
            bail!(
                ReadBack,
                "card {name} ({label}) has a fault: port {letter} read high while its mode write \
                 held it low, so no card answers";
                "check the card and its address, then run `dio8255 reinit`"
            );
        }
        Ok(())
    }

    /// A low pin shows that the card is there, unless the port's outputs are wrong.
    pub(super) fn note_reading(&mut self, port: PortId, read: u8) {
        let (card, chips) = (self.config().card_of(port), &self.state().chips);
        if read != 0xff
            && !self.cards.has_answered(card)
            && chips.stages[card] == Stage::Ready
            && Mismatch::find(chips, port, read).is_none()
        {
            self.set_answered(card, true);
        }
    }

    /// Records whether a card has answered, for this process and for later ones.
    pub(super) fn set_answered(&mut self, card: CardId, answered: bool) {
        self.cards.set_answered(card, answered);
        if let Ok(address) = self.cards.address(card) {
            self.state_store.dir().set_answered(address, answered);
        }
    }

    /// Whether a card has answered since its initialization, and no fault says that it has gone
    /// missing.
    pub(super) fn has_answered(&self, card: CardId) -> bool {
        let (config, faults) = (self.config(), &self.state().faults);
        let noted = |address| self.state_store.dir().has_answered(address);
        let mut ports = config.cards[card].ports();
        self.stage(card) == Stage::Ready
            && !ports.any(|port| faults.floating(config, port).is_some())
            && (self.cards.has_answered(card) || self.cards.address(card).is_ok_and(noted))
    }

    /// Reports a fault if an adopted chip shows that it has lost its mode. No data pin moves.
    ///
    /// Read-back misses a reset if every output is pulled to the level that it should have, as on a
    /// board whose relays are all off. A handshake or an 82C55A's control register still shows it.
    pub(super) fn check_mode(&mut self, chip: ChipId) {
        let (config, mode) = (self.config().clone(), self.state().chips.mode(chip));
        if !config.cards[config.chips[chip].card].verify {
            return;
        }
        let checked = self.cards.adopt(self.plant.state(), chip).and_then(|()| {
            self.cards.on_chip(chip, |ports, index| {
                // Comedi has no registers to read, and `Self::survival` has already checked its
                // mode.
                let Ok(driver) = ports.driver() else {
                    return Ok(());
                };
                if mode != Mode::RESET && reads_reset_word(driver, index)? {
                    bail!(
                        ReadBack,
                        "chip {index} was reset, so all its pins are inputs";
                        "run `dio8255 reinit`"
                    );
                }
                match Handshake::ALL.into_iter().find(|&each| mode.has(each)) {
                    Some(handshake) => driver.probe(index, handshake),
                    None => Ok(()),
                }
            })
        });
        self.cards.set_lost_mode(chip, checked.err());
    }

    /// Finds out whether a card has kept its mode since an earlier process used it.
    ///
    /// Comedi makes every pin an input when it attaches, and can report that. Closing a VFIO card
    /// may reset it, which only the outputs show.
    pub(super) fn survival(&mut self, card: CardId) -> Result<Survival> {
        let config = self.config().clone();
        for &chip in &config.cards[card].chips {
            let mode = self.state().chips.mode(chip);
            if self
                .cards
                .on_chip(chip, |ports, index| ports.has_lost_mode(index, mode))?
            {
                return Ok(Survival::Reset);
            }
        }
        if !self.cards.open(card)?.resets_on_open() {
            return Ok(Survival::Running);
        }
        let (chips, ports) = (&self.plant.state().chips, config.cards[card].ports());
        for port in ports
            .clone()
            .filter(|&port| chips.pins_to_verify(port) != 0)
        {
            if Mismatch::find(chips, port, self.cards.read(port)?).is_some() {
                return Ok(Survival::Reset);
            }
        }
        let mut low = ports.clone().map(|port| chips.low_outputs(port));
        let any_high = ports
            .clone()
            .any(|port| chips.driven(port) & chips.latches[port] != 0);
        // Pull resistors keep a load off. So if an active-low line is on while other pins are high,
        // the chip must be driving that line.
        let is_held_low = |line| config.lines[line].active_low && chips.is_on(line);
        let held = low
            .clone()
            .any(|pins| config.lines_on(pins).any(is_held_low));
        Ok(match low.any(|pins| pins.mask != 0) {
            false => Survival::Reset,
            true if held && any_high => Survival::Running,
            true => Survival::InDoubt,
        })
    }
}

/// Whether a chip's control register reads the mode word that a reset leaves, as it does on an
/// 82C55A that was reset.
///
/// An 8255A leaves the bus floating, which may give any byte, and often the last one that was on
/// it. So the word counts only if it comes back each time after a different byte.
fn reads_reset_word(driver: &mut Driver<dyn PortIo>, chip: usize) -> Result<bool> {
    let reset = Mode::RESET.word();
    for _ in 0..3 {
        if driver.read_control(chip)? != Some(reset) || driver.read_port(chip, Port::C)? == reset {
            return Ok(false);
        }
    }
    Ok(true)
}
