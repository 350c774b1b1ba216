//! The open cards and their interrupts, addressed by the plant's ids.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::interrupts::Interrupt;
use crate::backend::CardUser;
use crate::chip::Bit;
use crate::config::{ById, Card, CardId, ChipId, Config, Drive, Field, Id, PortId};
use crate::control::plant::{Matching, Stage, State};
use crate::control::platform::{Platform, Ports};
use crate::error::{Error, ErrorKind, Result, error};
use crate::time::Timestamp;

/// The longest poll interval for a card whose configured interrupt is not working.
const POLL_WITHOUT_INTERRUPT: Duration = Duration::from_millis(10);

/// What this process knows about one card.
#[derive(Default)]
struct Slot {
    // Declared first so that it is dropped first, which disables the interrupt while the card is
    // still open.
    interrupt: Interrupt,
    /// Opened on first use, so that a direct command pays only for the cards that it touches.
    ports: Option<Box<dyn Ports>>,
    /// The error of the last access, if it failed.
    error: Option<Error>,
    /// Whether this process has seen the card answer.
    answered: bool,
    /// The fault of each chip that had lost its mode when the daemon started, by the chip's number
    /// on the card. The chip's next mode write ends the fault.
    lost_modes: BTreeMap<usize, Error>,
}

/// The cards of the active config, with their interrupts and their access errors.
pub(super) struct Cards {
    platform: Box<dyn Platform>,
    user: CardUser,
    config: Arc<Config>,
    slots: ById<CardId, Slot>,
    addresses: OnceCell<Vec<Result<String>>>,
    /// Readable while any card has an interrupt waiting.
    epoll: Option<Epoll>,
    /// The card faults that the engine has yet to report. `None` means that a fault has ended.
    fault_changes: Vec<(CardId, Option<Error>)>,
}

fn event(card: CardId) -> EpollEvent {
    EpollEvent::new(EpollFlags::EPOLLIN, card.index() as u64)
}

/// Finds each old card in a new config, by its address or else by its settings.
pub(super) fn match_cards(
    old: Arc<Config>,
    old_addresses: &[Result<String>],
    new: Arc<Config>,
    new_addresses: &[Result<String>],
) -> Matching {
    let matches = old.cards.iter().zip(old_addresses).map(|(card, address)| {
        let is_there = |id: &CardId| address.is_ok() && new_addresses[id.index()] == *address;
        let by_address = new.cards.ids().find(is_there);
        by_address.or_else(|| new.cards.find(|new| new.spec == card.spec))
    });
    let matches = matches.collect();
    Matching::new(old, new, matches)
}

fn cannot_wait(cause: nix::Error) -> Error {
    Error::io("wait for interrupts", cause)
}

impl Cards {
    pub(super) fn new(platform: Box<dyn Platform>, config: Arc<Config>, user: CardUser) -> Self {
        Self {
            platform,
            user,
            slots: config.cards.map(|_| Slot::default()),
            config,
            addresses: OnceCell::new(),
            epoll: None,
            fault_changes: Vec::new(),
        }
    }

    pub(super) fn platform(&self) -> &dyn Platform {
        &*self.platform
    }

    /// Lets a direct command open even the backends that are otherwise reserved for the daemon.
    pub(super) fn allow_every_backend(&mut self) {
        self.user = CardUser::Service;
    }

    fn addresses(&self) -> &[Result<String>] {
        self.addresses
            .get_or_init(|| self.platform.identify(&self.config))
    }

    pub(super) fn address(&self, card: CardId) -> Result<&str> {
        let address = &self.addresses()[card.index()];
        address.as_deref().map_err(Error::clone)
    }

    pub(super) fn matching(&self, new: Arc<Config>) -> Matching {
        let found = self.platform.identify(&new);
        match_cards(self.config.clone(), self.addresses(), new, &found)
    }

    /// Opens and closes the cards that a new config adds, to check that they can be opened.
    pub(super) fn try_new_cards(&self, matching: &Matching) -> Result<()> {
        let addresses = self.platform.identify(&matching.new);
        for ((id, card), address) in matching.new.cards.entries().zip(addresses) {
            if !matching.cards.contains(&Some(id)) {
                let opened = self.platform.open(card, &address?, self.user);
                opened.map_err(|cause| new_card_refusal(card, cause))?;
            }
        }
        Ok(())
    }

    /// Renumbers the cards for a new config. Cards that remain are not closed, since closing can
    /// reset a card. A card whose settings have changed is closed if `reopen` allows it.
    pub(super) fn reconfigure(&mut self, matching: &Matching, reopen: impl Fn(CardId) -> bool) {
        let new = matching.new.clone();
        let mut slots = new.cards.map(|_| Slot::default());
        for (old, slot) in self.slots.ids().zip(std::mem::take(&mut self.slots)) {
            let card = &self.config.cards[old];
            match matching.cards[old] {
                Some(id) if new.cards[id].spec == card.spec => slots[id] = slot,
                Some(_) if reopen(old) => {}
                Some(id) => {
                    let name = &new.cards[id].name;
                    log::warn!("card {name}: its new settings wait for the daemon's next start");
                    slots[id] = slot;
                }
                None => {
                    drop(slot);
                    let released = self
                        .address(old)
                        .and_then(|at| self.platform.release(card, at));
                    released.unwrap_or_else(|error| log::debug!("{error}"));
                }
            }
        }
        (self.slots, self.config, self.addresses) = (slots, new, OnceCell::new());
        for (card, slot) in self.slots.entries() {
            if let (Some(epoll), Some(fd)) = (&self.epoll, slot.interrupt.fd()) {
                // The descriptor is registered, so only its label changes, which cannot fail.
                let _ = epoll.modify(fd, &mut event(card));
            }
        }
    }

    /// Restores the claims on the initialized cards. A claim keeps processes that use another run
    /// directory from using the card.
    pub(super) fn restore_claims(&self, state: &State) -> Result<()> {
        let cards = self.config.cards.entries();
        let mut initialized = cards.filter(|&(id, _)| state.chips.stages[id] != Stage::Fresh);
        initialized.try_for_each(|(id, card)| self.platform.restore_claim(card, self.address(id)?))
    }

    /// Opens a card, unless it is open. No pin moves.
    pub(super) fn open(&mut self, id: CardId) -> Result<&mut dyn Ports> {
        let ports = match self.slots[id].ports.take() {
            Some(ports) => ports,
            None => {
                let card = &self.config.cards[id];
                let opened = self.platform.open(card, self.address(id)?, self.user);
                opened.map_err(|error| error.about(format_args!("card {}", card.name)))?
            }
        };
        Ok(&mut **self.slots[id].ports.insert(ports))
    }

    pub(super) fn close_all(&mut self) {
        self.slots = self.config.cards.map(|_| Slot::default());
    }

    pub(super) fn if_open(&self, card: CardId) -> Option<&dyn Ports> {
        self.slots[card].ports.as_deref()
    }

    /// Runs `work` on a card, and names the card in its error.
    pub(super) fn on_card<T>(
        &mut self,
        card: CardId,
        work: impl FnOnce(&mut dyn Ports) -> Result<T>,
    ) -> Result<T> {
        let result = work(self.open(card)?);
        result.map_err(|e| e.about(format_args!("card {}", self.config.cards[card].name)))
    }

    /// Runs `work` on a chip's card, with the chip's number there.
    pub(super) fn on_chip<T>(
        &mut self,
        chip: ChipId,
        work: impl FnOnce(&mut dyn Ports, usize) -> Result<T>,
    ) -> Result<T> {
        let (card, index) = (self.config.chips[chip].card, self.config.chips[chip].index);
        self.on_card(card, |ports| work(ports, index))
    }

    pub(super) fn read(&mut self, port: PortId) -> Result<u8> {
        self.on_chip(port.chip(), |card, chip| card.read(chip, port.letter()))
    }

    /// Gives the driver a chip's mode and latches from `state`, since another process may have
    /// changed them.
    pub(super) fn adopt(&mut self, state: &State, chip: ChipId) -> Result<()> {
        let (mode, outputs) = (state.chips.mode(chip), state.chips.latches_of(chip));
        self.on_chip(chip, |card, index| card.adopt(index, mode, outputs))
    }

    /// Writes some pins of a port. If `bsr` is the only pin that would change, it uses the chip's
    /// bit set/reset command.
    pub(super) fn write(&mut self, state: &State, drive: Drive, bsr: Option<Field>) -> Result<()> {
        let Drive { field, bits } = drive;
        let changing = state.chips.changed_by(drive).mask;
        let pin = bsr.filter(|pin| pin.overlaps(field) && changing & !pin.mask == 0);
        self.adopt(state, field.chip())?;
        self.on_chip(field.chip(), |card, chip| {
            match pin.and_then(|pin| Bit::new(pin.shift())) {
                Some(bit) => card.set_reset(chip, bit, bit.level_in(bits)),
                None => card.write(chip, field.letter(), field.mask, bits),
            }
        })
    }

    /// Records the outcome of an access. A change from success to failure, or back, is queued for
    /// the engine to report.
    pub(super) fn note_access(&mut self, port: PortId, error: Option<&Error>) {
        let card = self.config.card_of(port);
        if self.slots[card].error.is_some() != error.is_some() {
            self.slots[card].error = error.cloned();
            self.fault_changes.push((card, error.cloned()));
        }
    }

    pub(super) fn last_error(&self, card: CardId) -> Option<&Error> {
        self.slots[card].error.as_ref()
    }

    pub(super) fn has_answered(&self, card: CardId) -> bool {
        self.slots[card].answered
    }

    pub(super) fn set_answered(&mut self, card: CardId, answered: bool) {
        self.slots[card].answered = answered;
    }

    pub(super) fn lost_modes(&self, card: CardId) -> impl Iterator<Item = &Error> {
        self.slots[card].lost_modes.values()
    }

    /// Records the fault of a chip that has lost its mode. `None` ends the fault.
    pub(super) fn set_lost_mode(&mut self, chip: ChipId, fault: Option<Error>) {
        let (card, index) = (self.config.chips[chip].card, self.config.chips[chip].index);
        let lost_modes = &mut self.slots[card].lost_modes;
        let old = match fault.clone() {
            Some(fault) => lost_modes.insert(index, fault),
            None => lost_modes.remove(&index),
        };
        if old.is_some() != fault.is_some() {
            self.fault_changes.push((card, fault));
        }
    }

    pub(super) fn has_fault_changes(&self) -> bool {
        !self.fault_changes.is_empty()
    }

    pub(super) fn take_fault_changes(&mut self) -> Vec<(CardId, Option<Error>)> {
        std::mem::take(&mut self.fault_changes)
    }

    /// How often a card's inputs are read while they are needed.
    pub(super) fn poll(&self, card: CardId) -> Duration {
        let poll = self.config.cards[card].poll;
        match self.interrupt(card).trouble() {
            Some(_) => poll.min(POLL_WITHOUT_INTERRUPT),
            None => poll,
        }
    }

    pub(super) fn interrupt(&self, card: CardId) -> &Interrupt {
        &self.slots[card].interrupt
    }

    /// Readable while an interrupt waits. It stays the same for the engine's life.
    pub(super) fn interrupt_fd(&mut self) -> Result<BorrowedFd<'_>> {
        Ok(self.epoll()?.0.as_fd())
    }

    fn epoll(&mut self) -> Result<&Epoll> {
        let epoll = match self.epoll.take() {
            Some(epoll) => epoll,
            None => Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map_err(cannot_wait)?,
        };
        Ok(self.epoll.insert(epoll))
    }

    pub(super) fn open_interrupts(&mut self) {
        self.slots.ids().for_each(|card| self.open_interrupt(card));
    }

    /// Opens a card's interrupt if the config asks for one. If that fails, the card is polled.
    pub(super) fn open_interrupt(&mut self, card: CardId) {
        let config = self.config.clone();
        if !config.cards[card].spec.wants_irq() || self.interrupt(card).fd().is_some() {
            return;
        }
        let streams = config
            .streams
            .iter()
            .map(|s| (&config.chips[s.chip], s.port));
        let streams = streams.filter(|(chip, _)| chip.card == card);
        let streams: Vec<_> = streams.map(|(chip, port)| (chip.index, port)).collect();
        let opened = self.open(card).and_then(|ports| ports.irq(&streams));
        let registered = opened.and_then(|irq| {
            let added = self.epoll()?.add(irq.as_fd(), event(card));
            added.map_err(cannot_wait).map(|()| irq)
        });
        self.on_interrupt(card, |interrupt| {
            registered.map(|irq| interrupt.opened(irq))
        });
    }

    /// Runs `work` on a card's interrupt, and stops using the interrupt if `work` fails.
    fn on_interrupt(&mut self, card: CardId, work: impl FnOnce(&mut Interrupt) -> Result<()>) {
        let (name, interrupt) = (
            &self.config.cards[card].name,
            &mut self.slots[card].interrupt,
        );
        if let Err(cause) = work(interrupt) {
            let trouble = cause.about(format_args!(
                "card {name} has no interrupt, so it is polled"
            ));
            let trouble = trouble.with_kind(ErrorKind::Hardware);
            if interrupt.lose(trouble.clone()) {
                self.fault_changes.push((card, Some(trouble)));
            }
        }
    }

    /// Unmasks the interrupts of the cards on which something waits for one, and masks the others,
    /// so that an idle daemon is not woken.
    pub(super) fn unmask_wanted_interrupts(&mut self, wanted: impl Fn(CardId) -> bool) {
        for card in self.slots.ids() {
            if self.interrupt(card).works() {
                self.on_interrupt(card, |interrupt| interrupt.set_unmasked(wanted(card)));
            }
        }
    }

    /// Acknowledges the pending interrupts, and returns their cards.
    pub(super) fn take_interrupts(&mut self) -> Vec<CardId> {
        let (mut events, epoll) = ([EpollEvent::empty(); 16], self.epoll.as_ref());
        let ready = epoll.and_then(|epoll| epoll.wait(&mut events, EpollTimeout::ZERO).ok());
        let labels = events[..ready.unwrap_or(0)].iter().map(EpollEvent::data);
        let cards = Vec::from_iter(labels.filter_map(|card| self.slots.checked_id(card as usize)));
        for &card in &cards {
            self.on_interrupt(card, Interrupt::acknowledge);
        }
        cards
    }

    /// Records what serving a card's interrupt found, and masks the interrupt if a storm has begun.
    pub(super) fn interrupt_served(&mut self, card: CardId, found_news: bool, moved_bytes: bool) {
        let (now, interrupt) = (self.platform.now(), &mut self.slots[card].interrupt);
        if interrupt.begins_storm(now, found_news, moved_bytes) {
            let storm = error!(
                Hardware,
                "card {} has an interrupt storm, so it is masked and polled for now",
                self.config.cards[card].name;
                "check the jumper and what drives the interrupt pin, or remove irq from the config file"
            );
            self.fault_changes.push((card, Some(storm.clone())));
            self.on_interrupt(card, |interrupt| interrupt.mask_storm(storm, now));
        }
    }

    pub(super) fn next_storm_end(&self) -> Option<Timestamp> {
        let interrupts = self.slots.iter().map(|slot| &slot.interrupt);
        interrupts.filter_map(Interrupt::storm_end).min()
    }

    pub(super) fn end_storms(&mut self, now: Timestamp) {
        for (card, slot) in self.slots.entries_mut() {
            if slot.interrupt.end_storm(now) {
                self.fault_changes.push((card, None));
            }
        }
    }
}

/// The error for a new card that cannot be opened. The usual fix for missing permissions is to use
/// the daemon, which is no help when the daemon itself lacks them.
fn new_card_refusal(card: &Card, cause: Error) -> Error {
    let refusal = cause.about(format_args!("card {}", card.name));
    match refusal.kind() {
        ErrorKind::Permission => refusal.with_fix(
            "the service gets the rights to a new PCI card from `sudo systemctl reload dio8255`, \
             and to an ISA card from a restart",
        ),
        _ => refusal,
    }
}
