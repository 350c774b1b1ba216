//! Interrupts start a scan early. Polling always goes on, so a lost one costs only time.

use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::Engine;
use super::cards::Cards;
use crate::error::{Error, Result, error};
use crate::hal::Irq;

/// A storm is this many interrupts in a row that find nothing new, within [`WINDOW`], or
/// [`FLOOD`] that move no stream byte.
const IDLE_RUN: u32 = 100;
const FLOOD: u32 = 20_000;
const WINDOW: u64 = 1_000_000_000;
/// How long a storm stays masked, and the longest poll meanwhile.
const STORM_PAUSE: u64 = 5_000_000_000;
const STORM_POLL: u64 = 10_000_000;

#[derive(Default)]
pub(super) struct Interrupt {
    irq: Option<Box<dyn Irq>>,
    unmasked: bool,
    pub count: u64,
    /// Why the card is only polled, though the file asks for its interrupt.
    pub trouble: Option<Error>,
    storm_end: Option<u64>,
    window_start: u64,
    idle_run: u32,
    in_window: u32,
}

impl Interrupt {
    pub(super) fn works(&self) -> bool {
        self.irq.is_some() && self.storm_end.is_none()
    }

    pub(super) fn state(&self) -> &'static str {
        match (&self.irq, self.storm_end) {
            (None, _) => "off",
            (Some(_), None) => "on",
            (Some(_), Some(_)) => "masked",
        }
    }

    /// Counts one interrupt, and says whether it makes a storm.
    fn is_storm(&mut self, now: u64, found_news: bool, moved_bytes: bool) -> bool {
        if moved_bytes || now.saturating_sub(self.window_start) > WINDOW {
            (self.window_start, self.idle_run, self.in_window) = (now, 0, 0);
        }
        self.in_window += 1;
        self.idle_run = if found_news { 0 } else { self.idle_run + 1 };
        self.idle_run > IDLE_RUN || self.in_window > FLOOD
    }
}

fn event(card: usize) -> EpollEvent {
    EpollEvent::new(EpollFlags::EPOLLIN, card as u64)
}

impl Cards {
    fn epoll(&mut self) -> Result<&Epoll> {
        let epoll = match self.interrupts.take() {
            Some(epoll) => epoll,
            None => Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)
                .map_err(|cause| Error::io("wait for interrupts", cause))?,
        };
        Ok(self.interrupts.insert(epoll))
    }

    pub(super) fn renumber_interrupts(&self) {
        for (card, slot) in self.slots.iter().enumerate() {
            if let (Some(epoll), Some(irq)) = (&self.interrupts, &slot.interrupt.irq) {
                // The descriptor is registered, so only its label changes, which cannot fail.
                let _ = epoll.modify(irq.as_fd(), &mut event(card));
            }
        }
    }
}

impl Engine {
    /// Readable when [`Self::serve_interrupts`] has work. It stays the same for the engine's life.
    pub(crate) fn interrupt_fd(&mut self) -> Result<BorrowedFd<'_>> {
        Ok(self.cards.epoll()?.0.as_fd())
    }

    /// A card's poll period.
    pub(super) fn poll(&self, card: usize) -> u64 {
        let poll = self.config().cards[card].poll;
        match self.cards.slots[card].interrupt.trouble {
            Some(_) => poll.min(STORM_POLL),
            None => poll,
        }
    }

    pub(super) fn open_interrupts(&mut self) {
        (0..self.config().cards.len()).for_each(|card| self.open_interrupt(card));
    }

    pub(super) fn open_interrupt(&mut self, card: usize) {
        let config = self.plant.config.clone();
        if !config.cards[card].spec.wants_irq() || self.cards.slots[card].interrupt.irq.is_some() {
            return;
        }
        let streams = config
            .streams
            .iter()
            .filter(|s| config.chips[s.chip].card == card);
        let streams: Vec<_> = streams
            .map(|s| (config.chips[s.chip].index, s.port))
            .collect();
        let opened = self
            .cards
            .driver(card)
            .and_then(|driver| driver.irq(&streams));
        let registered = opened.and_then(|irq| {
            let added = self.cards.epoll()?.add(irq.as_fd(), event(card));
            added.map_err(|cause| Error::io("wait for interrupts", cause))?;
            Ok(irq)
        });
        match registered {
            Ok(irq) => {
                let interrupt = &mut self.cards.slots[card].interrupt;
                (interrupt.irq, interrupt.trouble, interrupt.unmasked) = (Some(irq), None, false);
                self.plant.needs_changed = true;
            }
            Err(error) => self.lose_interrupt(card, &error),
        }
    }

    fn lose_interrupt(&mut self, card: usize, cause: &Error) {
        let name = &self.plant.config.cards[card].name;
        let trouble = error!(
            Hardware,
            "card {name} has no interrupt, so it is polled: {cause}"
        );
        let interrupt = &mut self.cards.slots[card].interrupt;
        (interrupt.irq, interrupt.storm_end) = (None, None);
        if interrupt.trouble.replace(trouble.clone()).is_none() {
            self.announce_fault(card, Some(trouble));
        }
    }

    /// Lets interrupts through on the cards where something waits for one, and on no others, so
    /// that an idle daemon is not woken.
    pub(super) fn unmask_interrupts(&mut self) {
        for card in 0..self.cards.slots.len() {
            if !self.cards.slots[card].interrupt.works() {
                continue;
            }
            let wanted = self.is_scanned(card) || self.transfers.iter().any(|t| t.card == card);
            let interrupt = &mut self.cards.slots[card].interrupt;
            let result = match (&mut interrupt.irq, interrupt.unmasked, wanted) {
                (Some(irq), false, true) => irq.unmask(),
                (Some(irq), true, false) => irq.mask(),
                _ => Ok(()),
            };
            interrupt.unmasked = wanted;
            if let Err(error) = result {
                self.lose_interrupt(card, &error);
            }
        }
    }

    pub(crate) fn serve_interrupts(&mut self) {
        let mut events = [EpollEvent::empty(); 16];
        let epoll = self.cards.interrupts.as_ref();
        let ready = epoll.and_then(|epoll| epoll.wait(&mut events, EpollTimeout::ZERO).ok());
        self.failures.clear();
        for event in &events[..ready.unwrap_or(0)] {
            let card = event.data() as usize;
            if let Err(error) = self.serve_interrupt(card) {
                self.lose_interrupt(card, &error);
            }
        }
        self.settle();
        self.unmask_interrupts();
    }

    fn serve_interrupt(&mut self, card: usize) -> Result<()> {
        let interrupt = &mut self.cards.slots[card].interrupt;
        let Some(irq) = &mut interrupt.irq else {
            return Ok(());
        };
        interrupt.count += u64::from(irq.acknowledge()?);
        interrupt.unmasked = false;
        let (now, known) = (self.now(), self.changed.len());
        self.scan_cards(now, |_, other| other == card);
        let found_news = self.changed.len() > known;
        let moved_bytes = self.pump(|transfer| transfer.card == card, true);
        let interrupt = &mut self.cards.slots[card].interrupt;
        if interrupt.is_storm(now, found_news, moved_bytes) && interrupt.storm_end.is_none() {
            let storm = error!(
                Hardware,
                "card {} has an interrupt storm, so it is masked and polled for now; check the \
                 jumper and what drives the interrupt pin, or remove irq from the file",
                self.plant.config.cards[card].name
            );
            interrupt.storm_end = Some(now + STORM_PAUSE);
            interrupt.trouble = Some(storm.clone());
            interrupt.irq.as_mut().map_or(Ok(()), |irq| irq.mask())?;
            self.announce_fault(card, Some(storm));
        }
        Ok(())
    }

    pub(super) fn storm_end(&self) -> Option<u64> {
        self.cards
            .slots
            .iter()
            .filter_map(|slot| slot.interrupt.storm_end)
            .min()
    }

    pub(super) fn end_storms(&mut self, now: u64) {
        for card in 0..self.cards.slots.len() {
            let interrupt = &mut self.cards.slots[card].interrupt;
            if interrupt.storm_end.take_if(|end| *end <= now).is_some() {
                interrupt.trouble = None;
                self.plant.needs_changed = true;
                self.announce_fault(card, None);
            }
        }
    }
}
