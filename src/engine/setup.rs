//! Sets cards up: once a boot, on `reinit`, and as the daemon starts.

use super::Engine;
use crate::config::Field;
use crate::error::Result;
use crate::plant::{Cause, DAEMON, Stage, Who};
use crate::protocol::reply::Done;
use crate::store::Record;
use crate::sys::process::Boost;

impl Engine {
    /// Reads the ports of a card that is not set up, and plans its first levels. It writes nothing.
    pub(super) fn plan(&mut self, card: usize) -> Result<()> {
        if self.plant.state.stages[card] == Stage::Fresh {
            for port in self.config().cards[card].ports() {
                let resting = self.cards.read(port)?;
                self.plant.plan_port(port, resting, self.now());
            }
        }
        Ok(())
    }

    /// Sets up a planned card, or finishes a set-up that was interrupted.
    pub(super) fn set_up(&mut self, card: usize) -> Result<()> {
        let only = match self.plant.state.stages[card] {
            Stage::Ready => return Ok(()),
            Stage::SettingUp { only } => only,
            Stage::Fresh => None,
        };
        // The record comes first: it is what makes the card's claim stand.
        self.begin_record()?;
        self.prepare(card)?;
        self.write_modes(card, only)
    }

    pub(super) fn set_up_all(&mut self) -> Result<()> {
        let cards = 0..self.config().cards.len();
        cards.clone().try_for_each(|card| self.plan(card))?;
        cards.into_iter().try_for_each(|card| self.set_up(card))
    }

    /// Sets the cards up for a start that its conditions now allow, and says whether there was one.
    pub(super) fn set_up_for_start(&mut self) -> bool {
        let all_ready = self.plant.state.stages.iter().all(|s| *s == Stage::Ready);
        if all_ready {
            return false;
        }
        let Some(job) = self.plant.awaiting_set_up(self.now()) else {
            return false;
        };
        if let Err(error) = self.set_up_all() {
            self.plant.refuse(job, error);
        }
        true
    }

    /// Creates the record, if this boot has none yet.
    pub(super) fn begin_record(&mut self) -> Result<()> {
        if self.record.is_none() {
            self.record = Some(Record::create(&self.dir, self.config(), &self.plant.state)?);
        }
        Ok(())
    }

    fn prepare(&mut self, card: usize) -> Result<()> {
        let chip = self.config().cards[card].chips.start;
        self.cards.on_chip(chip, |card, _| card.prepare())
    }

    /// Writes the modes of a card's chips, or of `only` one, each followed at once by its outputs.
    pub(super) fn write_modes(&mut self, card: usize, only: Option<usize>) -> Result<()> {
        // Some cards have buffer registers that all their chips share.
        for chip in self.config().cards[card]
            .chips
            .clone()
            .filter(|_| only.is_some())
        {
            self.cards.adopt(&self.plant, chip)?;
        }
        let chips = self.plant.begin_set_up(card, only, self.now());
        self.store();
        // Being preempted after the mode write would stretch the glitch from cycles to milliseconds.
        let boost = (!self.dir.mock).then(Boost::new);
        let written = chips.clone().try_for_each(|chip| {
            let (mode, outputs) = (self.plant.mode(chip), self.plant.latches(chip));
            self.cards
                .on_chip(chip, |card, index| card.configure(index, mode, outputs))
        });
        drop(boost);
        if written.is_err() {
            // The mode may have gone through, leaving every output low. The first error says most.
            let _ = self.restore_outputs(card);
            return written;
        }
        self.plant.end_set_up(card, only.is_none(), self.now());
        self.store();
        let ports = 3 * chips.start..3 * chips.end;
        self.changed.extend(ports.clone());
        ports
            .into_iter()
            .try_for_each(|port| self.verify(port, self.now()))
    }

    /// Ends the glitch of any set-up that was interrupted, whose outputs may still be low.
    pub(super) fn end_glitches(&mut self) -> Result<()> {
        let mut outcome = Ok(());
        for card in 0..self.plant.state.stages.len() {
            if let Stage::SettingUp { .. } = self.plant.state.stages[card] {
                outcome = outcome.and(self.restore_outputs(card));
            }
        }
        outcome
    }

    /// Writes every output port of a card from the latch, and no mode.
    fn restore_outputs(&mut self, card: usize) -> Result<()> {
        let mut outcome = Ok(());
        for port in self.config().cards[card].ports() {
            let outputs = Field::new(port, self.plant.output_pins(port));
            if outputs.mask != 0 {
                let drive = outputs.at(self.plant.state.outputs[port]);
                outcome = outcome.and(self.cards.write(&self.plant, drive, None));
            }
        }
        outcome
    }

    /// Takes the cards on as the daemon: ends what dead processes left on, takes up the file, and
    /// sets up what needs it. Live direct commands keep their outputs, on this process's time.
    pub(crate) fn start(&mut self) -> Result<()> {
        if let Some(error) = self.blocked.take() {
            return Err(error);
        }
        self.resolve_intent();
        self.end_glitches()?;
        self.plant
            .reap_all(|keeper| keeper != DAEMON && self.lock.is_alive(keeper));
        self.plant.end_unkept();
        self.settle();
        if self.record.is_some() {
            self.take_up()?;
        }
        for card in 0..self.config().cards.len() {
            if self.plant.state.stages[card] == Stage::Ready {
                self.prepare(card)?;
                self.renew_if_reset(card)?;
            }
        }
        self.set_up_all()?;
        self.open_interrupts();
        self.check_outputs();
        self.settle();
        Ok(())
    }

    /// Closing a VFIO card resets it, so only low outputs that still read back show that it runs.
    fn renew_if_reset(&mut self, card: usize) -> Result<()> {
        if !self.cards.driver(card)?.resets_on_open() {
            return Ok(());
        }
        let running = match self.plant.witness(self.config().cards[card].chips.start) {
            Some(port) => self.plant.mismatch(port, self.cards.read(port)?).is_none(),
            None => false,
        };
        if !running {
            log::warn!(
                "card {} was reset on closing; setting it up",
                self.config().cards[card].name
            );
            self.plant.renew(card, self.now());
        }
        Ok(())
    }

    /// Writes the record again if it has been removed or cut short under the daemon.
    pub(super) fn mend_record(&mut self) -> Result<()> {
        if self.is_daemon()
            && self
                .record
                .as_ref()
                .is_some_and(|record| !record.is_current())
        {
            self.record = Some(Record::create(&self.dir, self.config(), &self.plant.state)?);
        }
        Ok(())
    }

    /// Sets cards up as after boot, by the file as it is now.
    pub(super) fn reinit(&mut self, names: &[String], who: Who) -> Result<Done> {
        let config = self.changed_file()?.unwrap_or(self.plant.config.clone());
        let unknown = self.record_is_unreadable();
        let named = names.iter().map(|name| config.card_named(name));
        let named = named.collect::<Result<Vec<_>>>()?;
        let matching = self.cards.matching(&config);
        let chosen =
            |new: Option<usize>| names.is_empty() || new.is_some_and(|n| named.contains(&n));
        let renewed: Vec<bool> = matching.iter().map(|&new| chosen(new)).collect();
        // A trial, so that a refusal comes before the first write.
        self.plant
            .migrate(config.clone(), &matching, &renewed, self.now())?;
        // Set-up would take the low outputs of a glitch for the levels at which they rest.
        self.end_glitches()?;
        self.begin_write()?;
        let (old, cause) = (self.plant.config.clone(), Cause::Reinit(who));
        let affected = |field: Field| renewed[old.card_of(field.port())];
        self.plant.end_jobs(affected, &cause);
        for (index, line) in old.lines.iter().enumerate() {
            let driven = line.output && self.plant.driven(line.field.port()) != 0;
            // Set-up would keep a line that the new file lacks on, as the level at which it rests.
            let ends = line.ruled() || !self.plant.survives(index, &config, &matching);
            if driven && ends && affected(line.field) {
                self.plant.end_line(index, &cause);
            }
        }
        self.settle();
        let mut plant = self
            .plant
            .migrate(config.clone(), &matching, &renewed, self.now())?;
        if unknown {
            plant.assume_all_were_on(self.now());
        }
        self.record = Some(Record::create(&self.dir, &config, &plant.state)?);
        (self.blocked, self.objection) = (None, None);
        self.install(plant, &renewed);
        log::info!("reinit, for {who}");
        let mut outcome = Ok(());
        for card in (0..config.cards.len()).filter(|&card| chosen(Some(card))) {
            outcome = outcome.and(self.plan(card).and_then(|()| self.set_up(card)));
        }
        if self.is_daemon() {
            self.open_interrupts();
        }
        outcome.map(|()| Done {})
    }
}
