//! The open cards, addressed by the plant's port numbers.

use std::cell::OnceCell;
use std::rc::Rc;

use nix::sys::epoll::Epoll;

use super::interrupts::Interrupt;
use crate::backend::Role;
use crate::chip::{Bit, Port};
use crate::config::{Config, Drive, Field};
use crate::error::{Error, Result};
use crate::plant::Plant;
use crate::site::{Ports, Site};

type CardDriver = Box<dyn Ports>;

#[derive(Default)]
pub(super) struct Slot {
    // Declared first, so that it is dropped, and silences the card, while the card is open.
    pub interrupt: Interrupt,
    /// Opened on first use, so that a direct command pays only for the cards that it touches.
    pub driver: Option<CardDriver>,
    /// The error of the last access, if it failed.
    pub error: Option<Error>,
    pub next_scan: u64,
    pub overruns: u64,
}

pub(super) struct Cards {
    pub site: Box<dyn Site>,
    pub role: Role,
    pub slots: Vec<Slot>,
    /// Readable while any card has an interrupt waiting.
    pub interrupts: Option<Epoll>,
    config: Rc<Config>,
    addresses: OnceCell<Vec<Result<String>>>,
}

impl Cards {
    pub(super) fn new(site: Box<dyn Site>, config: Rc<Config>, role: Role) -> Self {
        Self {
            site,
            role,
            slots: config.cards.iter().map(|_| Slot::default()).collect(),
            interrupts: None,
            config,
            addresses: OnceCell::new(),
        }
    }

    pub(super) fn address(&self, card: usize) -> Result<&str> {
        let all = self
            .addresses
            .get_or_init(|| self.site.identify(&self.config));
        all[card].as_deref().map_err(Error::clone)
    }

    /// For each card, the card of a new configuration that is the same hardware.
    pub(super) fn matching(&self, new: &Config) -> Vec<Option<usize>> {
        let found = self.site.identify(new);
        let twin = |(old, card): (usize, &crate::config::Card)| {
            let address = self.address(old).ok();
            let same = |new: &Result<String>| address.is_some() && new.as_deref().ok() == address;
            let by_address = found.iter().position(same);
            by_address.or_else(|| new.cards.iter().position(|new| new.spec == card.spec))
        };
        self.config.cards.iter().enumerate().map(twin).collect()
    }

    /// Renumbers the cards for a new configuration. Those that stay are not closed, since closing
    /// can reset a card; `renewed` ones are, if their settings differ.
    pub(super) fn reconfigure(&mut self, new: Rc<Config>, renewed: &[bool]) {
        let matching = self.matching(&new);
        let mut slots: Vec<Slot> = new.cards.iter().map(|_| Slot::default()).collect();
        for (old, slot) in std::mem::take(&mut self.slots).into_iter().enumerate() {
            let card = &self.config.cards[old];
            match matching[old] {
                Some(index) if new.cards[index].spec == card.spec => slots[index] = slot,
                Some(index) if self.role == Role::Daemon && !renewed[old] => {
                    let name = &new.cards[index].name;
                    log::warn!("card {name}: its new settings wait for the daemon's next start");
                    slots[index] = slot;
                }
                Some(_) => {}
                None => {
                    drop(slot);
                    let released = self.address(old).and_then(|at| self.site.release(card, at));
                    released.unwrap_or_else(|error| log::debug!("{error}"));
                }
            }
        }
        (self.slots, self.config, self.addresses) = (slots, new, OnceCell::new());
        self.renumber_interrupts();
    }

    pub(super) fn driver(&mut self, card: usize) -> Result<&mut CardDriver> {
        let driver = match self.slots[card].driver.take() {
            Some(driver) => driver,
            None => {
                let address = self.address(card)?;
                let card = &self.config.cards[card];
                let opened = self.site.open(card, address, self.role);
                opened.map_err(|error| error.about(format_args!("card {}", card.name)))?
            }
        };
        Ok(self.slots[card].driver.insert(driver))
    }

    /// Runs `work` on a chip's driver, with the chip's number on its card.
    pub(super) fn on_chip<T>(
        &mut self,
        chip: usize,
        work: impl FnOnce(&mut CardDriver, usize) -> Result<T>,
    ) -> Result<T> {
        let (card, index) = (self.config.chips[chip].card, self.config.chips[chip].index);
        let result = match &mut self.slots[card].driver {
            Some(driver) => work(driver, index),
            None => work(self.driver(card)?, index),
        };
        result.map_err(|e| e.about(format_args!("card {}", self.config.cards[card].name)))
    }

    pub(super) fn read(&mut self, port: usize) -> Result<u8> {
        self.on_chip(port / 3, |driver, chip| {
            driver.read(chip, Port::ALL[port % 3])
        })
    }

    /// Gives the driver the record's view of a chip, which another process may have changed.
    pub(super) fn adopt(&mut self, plant: &Plant, chip: usize) -> Result<()> {
        let (mode, outputs) = (plant.mode(chip), plant.latches(chip));
        self.on_chip(chip, |driver, index| driver.adopt(index, mode, outputs))
    }

    /// Writes some pins of a port: by bit set/reset of the pin `bsr`, if no other would change.
    pub(super) fn write(&mut self, plant: &Plant, drive: Drive, bsr: Option<Field>) -> Result<()> {
        let Drive { field, bits } = drive;
        let changing = (plant.state.outputs[field.port()] ^ bits) & field.mask;
        let pin = bsr.filter(|pin| pin.overlaps(field) && changing & !pin.mask == 0);
        self.adopt(plant, field.chip())?;
        self.on_chip(field.chip(), |driver, chip| {
            match pin.and_then(|pin| Bit::new(pin.shift())) {
                Some(bit) => driver.set_reset(chip, bit, bit.level_in(bits)),
                None => driver.write(chip, field.letter(), field.mask, bits),
            }
        })
    }
}
