//! The transfers that are under way, and which client has which stream.
//!
//! Nothing is buffered ahead. A byte leaves the chip only for a `recv` that waits for it, so a slow
//! or absent reader holds the peripheral back through IBF, and a restart loses nothing.

use std::collections::HashMap;
use std::time::Duration;

use super::controller::Controller;
use super::peers::{PeerId, Peers, ReplyTo};
use super::transfer::{Pause, Transfer};
use crate::chip::{Direction, Handshake};
use crate::config::{CardId, ChipId, Config};
use crate::error::{Result, bail};
use crate::rpc::protocol::internal::Reattach;
use crate::rpc::protocol::reply::{Received, Sent};
use crate::rpc::protocol::{Bytes, MAX_CHUNK, Span, request};
use crate::time::Timestamp;

/// How often a transfer that waits for an interrupt is also polled, in case an edge is lost.
const SLOW_POLL: Duration = Duration::from_secs(1);

/// The parameters of a `send` or a `recv`.
pub(super) struct TransferRequest<'a> {
    pub stream: &'a str,
    pub direction: Direction,
    wanted: usize,
    /// How many bytes of a `send` an earlier daemon has sent.
    done: usize,
    data: &'a [u8],
    timeout: Option<Duration>,
}

impl<'a> TransferRequest<'a> {
    pub(super) fn send(params: &'a request::Send) -> Self {
        Self {
            stream: &params.stream,
            direction: Direction::Output,
            wanted: params.data.0.len(),
            done: 0,
            data: &params.data.0,
            timeout: params.timeout.map(|timeout| timeout.0),
        }
    }

    pub(super) fn after(self, done: usize) -> Self {
        let done = done.min(self.wanted);
        Self { done, ..self }
    }

    pub(super) fn recv(params: &'a request::Recv) -> Self {
        Self {
            stream: &params.stream,
            direction: Direction::Input,
            wanted: params.count.unwrap_or(u64::MAX).min(MAX_CHUNK as u64) as usize,
            done: 0,
            data: &[],
            timeout: params.timeout.map(|timeout| timeout.0),
        }
    }
}

/// The bytes that this process has moved on one stream.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub sent: u64,
    pub received: u64,
}

/// The running transfers, the client of each stream, and each stream's byte counts.
#[derive(Default)]
pub(super) struct Streams {
    transfers: Vec<Transfer>,
    /// Each direction of a stream stays with one client, so that the data of two clients never
    /// mixes.
    users: HashMap<(String, Direction), PeerId>,
    totals: HashMap<String, Totals>,
}

fn set_inte(controller: &mut Controller, chip: ChipId, of: Handshake, enabled: bool) -> Result<()> {
    let cards = &mut controller.cards;
    cards.on_chip(chip, |card, chip| {
        card.driver()?.set_inte(chip, of, enabled)
    })
}

impl Streams {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Transfer> {
        self.transfers.iter()
    }

    pub(super) fn totals(&self, stream: &str) -> Totals {
        self.totals.get(stream).copied().unwrap_or_default()
    }

    /// When the next transfer times out.
    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.iter().filter_map(Transfer::deadline).min()
    }

    pub(super) fn next_poll(&self) -> Option<Timestamp> {
        self.iter().map(|transfer| transfer.next_poll).min()
    }

    pub(super) fn owes_reply(&self, peer: PeerId) -> bool {
        self.iter().any(|transfer| transfer.reply_to.peer == peer)
    }

    pub(super) fn uses(&self, config: &Config, card: CardId) -> bool {
        self.iter().any(|t| config.chips[t.chip].card == card)
    }

    /// Gives one direction of a stream to a client.
    pub(super) fn reserve(&mut self, peer: PeerId, asked: &TransferRequest<'_>) -> Result<()> {
        let key = (asked.stream.to_owned(), asked.direction);
        let same = |t: &Transfer| t.stream == key.0 && t.handshake.direction() == key.1;
        let taken = self.users.get(&key).is_some_and(|&user| user != peer);
        if taken || self.iter().any(same) {
            bail!(Busy, "another transfer is using the stream {}", key.0; "wait for its end");
        }
        self.users.insert(key, peer);
        Ok(())
    }

    /// Starts a transfer on a stream that is reserved, and whose card is initialized.
    pub(super) fn begin(
        &mut self,
        reply_to: &ReplyTo,
        asked: &TransferRequest<'_>,
        controller: &mut Controller,
        peers: &mut Peers,
    ) -> Result<()> {
        let (chip, handshake) = controller
            .config()
            .handshake(asked.stream, asked.direction)?;
        let (card, now) = (controller.config().chips[chip].card, controller.now());
        controller.cards.adopt(controller.plant.state(), chip)?;
        controller.cards.on_chip(chip, |card, chip| {
            card.driver()?.begin_transfer(chip, handshake);
            Ok(())
        })?;
        if controller.cards.interrupt(card).trouble().is_none() {
            controller.cards.open_interrupt(card);
        }
        self.transfers.push(Transfer {
            reply_to: reply_to.clone(),
            stream: asked.stream.to_owned(),
            chip,
            handshake,
            mode_written: controller.state().chips.each[chip].mode_written,
            data: asked.data.to_vec(),
            wanted: asked.wanted,
            done: asked.done,
            latched: false,
            timeout: asked.timeout,
            last_progress: now,
            first_byte: None,
            next_poll: now,
            armed: false,
            misses_interrupts: false,
        });
        let new = |t: &Transfer| (t.chip, t.handshake) == (chip, handshake);
        self.pump(new, false, controller, peers);
        Ok(())
    }

    /// Advances the chosen transfers, ends those that are over, and returns whether a byte moved.
    pub(super) fn pump(
        &mut self,
        chosen: impl Fn(&Transfer) -> bool,
        by_interrupt: bool,
        controller: &mut Controller,
        peers: &mut Peers,
    ) -> bool {
        let (mut moved, mut index) = (false, 0);
        while let Some(transfer) = self.transfers.get(index) {
            let late = transfer.deadline().is_some_and(|at| at <= controller.now());
            if !late && !chosen(transfer) {
                index += 1;
                continue;
            }
            let mut transfer = self.transfers.remove(index);
            let before = (transfer.done, transfer.latched);
            let pause = burst(&mut transfer, controller);
            let progressed = (transfer.done, transfer.latched) != before;
            if progressed {
                (moved, transfer.last_progress) = (true, controller.now());
                transfer.misses_interrupts =
                    !by_interrupt && (transfer.misses_interrupts || transfer.armed);
            }
            let over = pause.and_then(|pause| match pause {
                Pause::Finished => Ok(true),
                _ if late && !progressed => Err(transfer.timed_out()),
                pause => self
                    .schedule_wake(&mut transfer, pause, controller)
                    .map(|()| false),
            });
            if over == Ok(false) {
                self.transfers.insert(index, transfer);
                index += 1;
            } else {
                self.end(transfer, over.map(drop), controller, peers);
            }
        }
        moved
    }

    /// Decides whether an interrupt or a poll wakes a transfer next. The caller has taken the
    /// transfer out of the list.
    fn schedule_wake(
        &self,
        transfer: &mut Transfer,
        pause: Pause,
        controller: &mut Controller,
    ) -> Result<()> {
        let (chip, now) = (transfer.chip, controller.now());
        let card = controller.config().chips[chip].card;
        let (poll, by_interrupt) = (
            controller.cards.poll(card),
            controller.cards.interrupt(card).works(),
        );
        transfer.next_poll = match pause {
            Pause::NotReady if by_interrupt && !transfer.misses_interrupts => {
                now + poll.max(SLOW_POLL)
            }
            Pause::NotReady => now + poll,
            Pause::Yield | Pause::Finished => now,
        };
        let sleeps = by_interrupt && pause == Pause::NotReady;
        if sleeps && !transfer.armed {
            set_inte(controller, chip, transfer.handshake, true)?;
        }
        transfer.armed = sleeps;
        // In mode 2, serving one direction may have cleared the other's INTE.
        let port = transfer.handshake.port();
        let mut sleepers = self.iter().filter(|other| other.armed);
        match sleepers.find(|other| (other.chip, other.handshake.port()) == (chip, port)) {
            Some(other) => set_inte(controller, chip, other.handshake, true),
            None => Ok(()),
        }
    }

    fn end(
        &mut self,
        mut transfer: Transfer,
        outcome: Result<()>,
        controller: &mut Controller,
        peers: &mut Peers,
    ) {
        let config = controller.config();
        if config.cards[config.chips[transfer.chip].card]
            .spec
            .wants_irq()
        {
            // An INTR that nobody serves would keep the card's interrupt line asserted. Errors are
            // ignored: the client needs the transfer's own outcome, and a bus that fails here fails
            // again on the next access.
            let _ = set_inte(controller, transfer.chip, transfer.handshake, false);
            let _ = self.schedule_wake(&mut transfer, Pause::Finished, controller);
        }
        self.answer(transfer, outcome, peers);
    }

    fn answer(&mut self, transfer: Transfer, outcome: Result<()>, peers: &mut Peers) {
        let (done, sends) = (transfer.done as u64, transfer.sends());
        let totals = self.totals.entry(transfer.stream).or_default();
        *(if sends {
            &mut totals.sent
        } else {
            &mut totals.received
        }) += done;
        match outcome {
            Ok(()) if sends => peers.reply(&transfer.reply_to, Ok(Sent { sent: done })),
            Err(error) if sends || done == 0 => {
                peers.fail(&transfer.reply_to, error.with_transferred(done));
            }
            // Bytes that were received are delivered despite an error. If the error lasts, the next
            // request gets it.
            _ => {
                let data = Bytes(transfer.data);
                peers.reply(&transfer.reply_to, Ok(Received { data }));
            }
        }
    }

    /// Ends a client's transfers. A reader still gets the bytes that have left the chip.
    pub(super) fn release(&mut self, peer: PeerId, controller: &mut Controller, peers: &mut Peers) {
        while let Some(index) = self.transfers.iter().position(|t| t.reply_to.peer == peer) {
            let transfer = self.transfers.remove(index);
            let error = transfer.cut_short("its client");
            self.end(transfer, Err(error), controller, peers);
        }
    }

    /// Ends every transfer, for a daemon that is being replaced by another. A reader gets the bytes
    /// that have left the chip. Returns the request with which each `send` can continue.
    pub(super) fn hand_over(&mut self, peers: &mut Peers) -> Vec<(ReplyTo, Reattach)> {
        let mut unfinished = Vec::new();
        for transfer in std::mem::take(&mut self.transfers) {
            if transfer.sends() {
                // The next daemon waits for the byte in the chip to be taken before it writes one.
                let done = transfer.done + usize::from(transfer.latched);
                let request = request::Send {
                    stream: transfer.stream,
                    data: Bytes(transfer.data),
                    timeout: transfer.timeout.map(Span),
                };
                unfinished.push((transfer.reply_to, Reattach::Send { request, done }));
            } else if transfer.done > 0 {
                self.answer(transfer, Ok(()), peers);
            }
        }
        unfinished
    }

    /// Ends the transfers of a client that has gone, and logs what did not arrive.
    pub(super) fn disconnect(
        &mut self,
        peer: PeerId,
        controller: &mut Controller,
        peers: &mut Peers,
    ) {
        self.users.retain(|_, user| *user != peer);
        for transfer in self
            .iter()
            .filter(|transfer| transfer.reply_to.peer == peer)
        {
            let (name, done) = (&transfer.stream, transfer.done);
            if transfer.sends() {
                let unsent = transfer.wanted - done;
                log::warn!("{name}: the sender left with {unsent} bytes unsent");
            } else {
                log::warn!(
                    "{name}: the reader left; {done} bytes are dropped, and any that it had not read"
                );
            }
        }
        self.release(peer, controller, peers);
    }

    /// Looks up the transfers' streams in a new config.
    pub(super) fn reconfigure(&mut self, config: &Config, peers: &mut Peers) {
        for mut transfer in std::mem::take(&mut self.transfers) {
            match config.handshake(&transfer.stream, transfer.handshake.direction()) {
                Ok((chip, handshake)) if handshake == transfer.handshake => {
                    transfer.chip = chip;
                    self.transfers.push(transfer);
                }
                _ => {
                    let error = transfer.cut_short("a change of the config file");
                    self.answer(transfer, Err(error), peers);
                }
            }
        }
    }
}

fn burst(transfer: &mut Transfer, controller: &mut Controller) -> Result<Pause> {
    if controller.state().chips.each[transfer.chip].mode_written != transfer.mode_written {
        return Err(transfer.cut_short("a mode write"));
    }
    let card = controller.config().chips[transfer.chip].card;
    let polled = !controller.cards.interrupt(card).works() || transfer.misses_interrupts;
    // The process that wrote the mode may have left a false byte for this one to discard.
    let mut false_ibf = controller.state().chips.each[transfer.chip].false_ibf;
    let pause = controller.cards.on_chip(transfer.chip, |card, chip| {
        let driver = card.driver()?;
        *driver.false_ibf(chip) = false_ibf;
        let pause = transfer.burst(driver, chip, polled);
        false_ibf = *driver.false_ibf(chip);
        pause
    });
    controller.plant.set_false_ibf(transfer.chip, false_ibf);
    controller.store();
    pause
}
