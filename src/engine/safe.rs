//! `safe`, which must work when little else does.

use super::Engine;
use crate::backend::Role;
use crate::config::Drive;
use crate::error::{ErrorKind, Result, bail};
use crate::plant::{Cause, DAEMON, Stage, Who};
use crate::protocol::reply::Done;

impl Engine {
    /// Takes the safe states as the daemon ends.
    pub(crate) fn stop(&mut self) -> Result<()> {
        self.failures.clear();
        let outcome = self.safe(None);
        outcome.and(self.mend_record())
    }

    pub(super) fn safe(&mut self, who: Option<Who>) -> Result<Done> {
        // VFIO is otherwise for the daemon alone, but a relay that is on comes first.
        self.cards.role = Role::Daemon;
        let mut outcome = self.end_glitches();
        self.plant.go_safe(&Cause::Safe(who));
        self.begin_write()?;
        self.settle();
        outcome = outcome.and(self.safe_from_file());
        let (config, slots) = (&self.plant.config, &mut self.cards.slots);
        // A card that its route has just reset drives nothing, so it cannot read back.
        self.failures.retain(|(port, error)| {
            let driver = slots[config.card_of(*port)].driver.as_mut();
            let reset = driver.is_some_and(|card| card.resets_on_open());
            !(reset && self.plant.me != DAEMON && error.kind() == ErrorKind::ReadBack)
        });
        outcome.and(self.first_failure())
    }

    /// For cards that no record says are set up. They may run all the same, if the record was lost
    /// or a `reinit` was killed, and then only the ports tell the other outputs' levels.
    fn safe_from_file(&mut self) -> Result<()> {
        let mut drives: Vec<Drive> = Vec::new();
        for line in &self.config().lines {
            if let (Some(safe), Stage::Fresh) = (line.safe, self.plant.stage(line.field.port())) {
                line.encode(safe).merge_into(&mut drives);
            }
        }
        if self.record_is_unreadable() {
            log::warn!("the record is unreadable, so lines without a safe state stay as they are");
        }
        let mut outcome = Ok(());
        for drive in drives {
            outcome = outcome.and(self.force(drive));
        }
        outcome
    }

    /// Whether there is a record, but it cannot be read.
    pub(super) fn record_is_unreadable(&self) -> bool {
        self.record.is_none() && self.blocked.is_some()
    }

    fn force(&mut self, drive: Drive) -> Result<()> {
        let port = drive.field.port();
        let card = self.config().card_of(port);
        let verify = self.config().cards[card].verify;
        let read = self.cards.read(port)?;
        if verify && drive.onto(read) == read || !verify && !self.record_is_unreadable() {
            return Ok(());
        }
        match verify {
            true => self.plant.state.outputs[port] = read,
            // The other outputs cannot be read, so they take their initial levels.
            false => self.plant.plan_port(port, 0xff, self.now()),
        }
        self.cards.write(&self.plant, drive, None)?;
        let read = self.cards.read(port)?;
        // With no record at all the chip is most likely not set up, and then drives nothing.
        if verify && drive.onto(read) != read && self.record_is_unreadable() {
            bail!(
                ReadBack,
                "card {}: port {} reads {read:#04x}, which is not its safe state; check the card, then run `dio8255 reinit`",
                self.config().cards[card].name,
                drive.field.letter()
            );
        }
        Ok(())
    }
}
