//! `send` and `recv`: bytes through the handshakes of modes 1 and 2.
//!
//! Nothing is buffered ahead. A byte leaves the chip only for a `recv` that waits for it, so a slow
//! or absent reader holds the peripheral back through IBF, and a restart loses nothing.

use super::{Engine, PeerId, Ticket};
use crate::chip::{Direction, Handshake};
use crate::duration::Show;
use crate::error::{Error, Result, bail, error};
use crate::protocol::reply::{Done, Received, Sent};
use crate::protocol::{Bytes, MAX_CHUNK, Span, request};

fn monotonic() -> u64 {
    crate::site::monotonic().nanos()
}

/// How long one transfer may keep the engine from its timers and other clients.
const BURST: u64 = 100_000;
/// How long to keep asking a polled peripheral that has just answered, before sleeping.
const SPIN: u64 = 20_000;
/// How long bytes that keep coming may gather before their reader gets them.
const BATCH: u64 = 10_000_000;
/// The poll behind an interrupt, in case an edge is lost.
const SLOW_POLL: u64 = 1_000_000_000;

pub(super) struct Transfer {
    pub ticket: Ticket,
    pub stream: String,
    pub card: usize,
    chip: usize,
    handshake: Handshake,
    /// When the chip last had a mode write. Another empties its latch, which looks like an acknowledge.
    mode_time: u64,
    /// What to send, or what has been received.
    pub data: Vec<u8>,
    /// How many bytes to move, and how many have been acknowledged or received.
    pub wanted: usize,
    pub done: usize,
    /// Whether `data[done]` is in the chip, waiting for its acknowledge.
    pub latched: bool,
    pub timeout: Option<Span>,
    last_progress: u64,
    first_byte: Option<u64>,
    pub next_poll: u64,
    /// Whether it sleeps on INTE.
    armed: bool,
    /// Whether the slow poll found work, which shows that INTR does not reach the interrupt.
    deaf: bool,
}

impl Transfer {
    pub(super) fn deadline(&self) -> Option<u64> {
        Some(self.last_progress.saturating_add(self.timeout?.nanos()))
    }

    pub(super) fn sends(&self) -> bool {
        self.handshake.direction() == Direction::Output
    }

    fn cut_short(&self, cause: &str) -> Error {
        error!(
            CutShort,
            "the transfer on {} was ended by {cause}", self.stream
        )
    }

    fn timed_out(&self) -> Error {
        let (name, waited) = (&self.stream, Show(self.timeout.map_or(0, Span::nanos)));
        match (self.sends(), self.latched) {
            (false, _) => error!(Timeout, "timed out: {name} gave no byte for {waited}"),
            (true, false) => error!(Timeout, "timed out: {name} took no byte for {waited}"),
            (true, true) => error!(
                Timeout,
                "timed out: {name} took no byte for {waited}; the next byte waits in the chip, and \
                 goes when the peripheral asks"
            ),
        }
    }
}

enum Pause {
    Finished,
    /// The burst is over, though the peripheral is ready.
    Yield,
    NotReady,
}

impl Engine {
    pub(super) fn send(&mut self, ticket: &Ticket, params: &request::Send) -> Result<()> {
        let (data, direction) = (params.data.0.clone(), Direction::Output);
        self.begin_transfer(
            ticket,
            &params.stream,
            direction,
            data.len(),
            data,
            params.timeout,
        )
    }

    pub(super) fn recv(&mut self, ticket: &Ticket, params: &request::Recv) -> Result<()> {
        let wanted = params.count.unwrap_or(u64::MAX).min(MAX_CHUNK as u64) as usize;
        let direction = Direction::Input;
        self.begin_transfer(
            ticket,
            &params.stream,
            direction,
            wanted,
            Vec::new(),
            params.timeout,
        )
    }

    fn begin_transfer(
        &mut self,
        ticket: &Ticket,
        name: &str,
        direction: Direction,
        wanted: usize,
        data: Vec<u8>,
        timeout: Option<Span>,
    ) -> Result<()> {
        let (chip, handshake) = self.config().handshake(name, direction)?;
        self.insist_on_file()?;
        let user = self
            .stream_users
            .iter()
            .find(|u| (u.0.as_str(), u.1) == (name, direction));
        let taken = self
            .transfers
            .iter()
            .any(|t| (t.chip, t.handshake) == (chip, handshake))
            || user.is_some_and(|user| user.2 != ticket.peer)
            || !(self.is_daemon() || self.lock.take_stream(chip, handshake as usize));
        if taken {
            bail!(
                Busy,
                "another transfer is using the stream {name}; wait for its end"
            );
        }
        if user.is_none() {
            self.stream_users
                .push((name.to_owned(), direction, ticket.peer));
        }
        self.begin_write()?;
        self.set_up_all()?;
        let (card, now) = (self.config().chips[chip].card, self.now());
        self.cards.adopt(&self.plant, chip)?;
        if self.cards.slots[card].interrupt.trouble.is_none() {
            self.open_interrupt(card);
        }
        self.transfers.push(Transfer {
            ticket: ticket.clone(),
            stream: name.to_owned(),
            card,
            chip,
            handshake,
            mode_time: self.plant.state.mode_times[chip],
            data,
            wanted,
            done: 0,
            latched: false,
            timeout,
            last_progress: now,
            first_byte: None,
            next_poll: now,
            armed: false,
            deaf: false,
        });
        self.pump(|t| (t.chip, t.handshake) == (chip, handshake), false);
        Ok(())
    }

    /// Moves the chosen transfers on, ends those that are over, and says whether a byte moved.
    pub(super) fn pump(&mut self, chosen: impl Fn(&Transfer) -> bool, by_interrupt: bool) -> bool {
        let (mut moved, mut index) = (false, 0);
        while let Some(transfer) = self.transfers.get(index) {
            let late = transfer.deadline().is_some_and(|at| at <= self.now());
            if !late && !chosen(transfer) {
                index += 1;
                continue;
            }
            let mut transfer = self.transfers.remove(index);
            let before = (transfer.done, transfer.latched);
            let outcome = match self.plant.state.mode_times[transfer.chip] == transfer.mode_time {
                true => self.burst(&mut transfer),
                false => Err(transfer.cut_short("a mode write")),
            };
            let progressed = (transfer.done, transfer.latched) != before;
            moved |= progressed;
            if progressed {
                transfer.last_progress = self.now();
                transfer.deaf = !by_interrupt && (transfer.deaf || transfer.armed);
            }
            let outcome = outcome.and_then(|pause| match pause {
                Pause::Finished => Ok(true),
                _ if late && !progressed => Err(transfer.timed_out()),
                pause => self.rest(&mut transfer, &pause).map(|()| false),
            });
            if outcome == Ok(false) {
                self.transfers.insert(index, transfer);
                index += 1;
            } else {
                self.end_transfer(transfer, outcome.map(drop));
            }
        }
        if !by_interrupt {
            self.unmask_interrupts();
        }
        moved
    }

    /// Moves bytes while the peripheral keeps up: a status read and a data cycle for each.
    fn burst(&mut self, transfer: &mut Transfer) -> Result<Pause> {
        let polled = !self.cards.slots[transfer.card].interrupt.works() || transfer.deaf;
        let (handshake, start) = (transfer.handshake, monotonic());
        self.cards.on_chip(transfer.chip, |driver, chip| {
            let driver = driver.handshakes()?;
            let (mut last_byte, mut all_ones) = (None, false);
            let pause = loop {
                // A send is over only when the chip's latch is seen empty, whoever filled it.
                if transfer.done == transfer.wanted && (last_byte.is_some() || !transfer.sends()) {
                    break Pause::Finished;
                }
                let Some(status) = driver.ready_status(chip, handshake)? else {
                    all_ones = false;
                    if polled && last_byte.is_some_and(|at| monotonic() - at < SPIN) {
                        continue;
                    }
                    break Pause::NotReady;
                };
                all_ones = status.byte() == 0xff;
                if transfer.sends() {
                    transfer.done += usize::from(std::mem::take(&mut transfer.latched));
                    if let Some(&byte) = transfer.data.get(transfer.done) {
                        driver.put_byte(chip, handshake, byte)?;
                        transfer.latched = true;
                    }
                } else {
                    transfer.data.push(driver.take_byte(chip, handshake)?);
                    all_ones &= transfer.data.last() == Some(&0xff);
                    transfer.done += 1;
                }
                if *last_byte.insert(monotonic()) - start > BURST && transfer.done < transfer.wanted
                {
                    break Pause::Yield;
                }
            };
            let received = !transfer.sends() && transfer.done > 0;
            let pause = match pause {
                Pause::NotReady if received => Pause::Finished,
                // A reader gets bytes in batches, but never waits long for those already taken.
                Pause::Yield
                    if received && start - *transfer.first_byte.get_or_insert(start) > BATCH =>
                {
                    Pause::Finished
                }
                pause => pause,
            };
            // An empty slot reads all ones, and so seems ready for ever.
            if all_ones && matches!(pause, Pause::Finished) {
                driver
                    .probe(chip, handshake)
                    .inspect_err(|_| transfer.done = 0)?;
            }
            Ok(pause)
        })
    }

    /// Decides what wakes a transfer next.
    fn rest(&mut self, transfer: &mut Transfer, pause: &Pause) -> Result<()> {
        let (now, poll) = (self.now(), self.poll(transfer.card));
        let by_interrupt = self.cards.slots[transfer.card].interrupt.works();
        transfer.next_poll = match pause {
            Pause::NotReady if by_interrupt && !transfer.deaf => now + poll.max(SLOW_POLL),
            Pause::NotReady => now + poll,
            Pause::Yield | Pause::Finished => now,
        };
        let sleeps = by_interrupt && matches!(pause, Pause::NotReady);
        if sleeps && !transfer.armed {
            self.set_inte(transfer, true)?;
        }
        transfer.armed = sleeps;
        // In mode 2, serving one direction may have cleared the other's INTE.
        let mut sleepers = self.transfers.iter().filter(|other| other.armed);
        match sleepers
            .find(|o| (o.chip, o.handshake.port()) == (transfer.chip, transfer.handshake.port()))
        {
            Some(&Transfer {
                chip, handshake, ..
            }) => self.cards.on_chip(chip, |driver, chip| {
                driver.handshakes()?.set_inte(chip, handshake, true)
            }),
            None => Ok(()),
        }
    }

    fn set_inte(&mut self, transfer: &Transfer, enabled: bool) -> Result<()> {
        self.cards.on_chip(transfer.chip, |driver, chip| {
            driver
                .handshakes()?
                .set_inte(chip, transfer.handshake, enabled)
        })
    }

    fn end_transfer(&mut self, mut transfer: Transfer, outcome: Result<()>) {
        if self.config().cards[transfer.card].spec.wants_irq() {
            // An INTR that nobody serves would hold the card's interrupt line. The transfer's own
            // outcome is what its client needs, and a bus that fails here shows on the next access.
            let _ = self.set_inte(&transfer, false);
            let _ = self.rest(&mut transfer, &Pause::Finished);
        }
        self.answer_transfer(transfer, outcome);
    }

    fn answer_transfer(&mut self, transfer: Transfer, outcome: Result<()>) {
        let done = transfer.done as u64;
        let total = self.totals.entry(transfer.stream.clone()).or_default();
        total[usize::from(!transfer.sends())] += done;
        match outcome {
            Ok(()) if transfer.sends() => {
                self.peers.reply(&transfer.ticket, Ok(Sent { sent: done }))
            }
            Err(error) if transfer.sends() || done == 0 => {
                let error = error.with_transferred(done);
                self.peers.reply(&transfer.ticket, Err::<Done, _>(error));
            }
            // Bytes that were taken are delivered. An error that lasts meets the next request.
            _ => {
                let data = Bytes(transfer.data);
                self.peers.reply(&transfer.ticket, Ok(Received { data }));
            }
        }
    }

    /// Ends a client's transfers. A reader still gets the bytes that have left the chip.
    pub(super) fn end_transfers(&mut self, peer: PeerId) {
        while let Some(index) = self.transfers.iter().position(|t| t.ticket.peer == peer) {
            let transfer = self.transfers.remove(index);
            let error = transfer.cut_short("its client");
            self.end_transfer(transfer, Err(error));
            self.unmask_interrupts();
        }
    }

    /// Ends the transfers of a client that has gone, and logs what did not arrive.
    pub(super) fn drop_transfers(&mut self, peer: PeerId) {
        self.stream_users.retain(|user| user.2 != peer);
        for transfer in self.transfers.iter().filter(|t| t.ticket.peer == peer) {
            let (name, done) = (&transfer.stream, transfer.done);
            if transfer.sends() {
                log::warn!(
                    "{name}: the sender left with {} bytes unsent",
                    transfer.wanted - done
                );
            } else {
                log::warn!(
                    "{name}: the reader left; {done} bytes are dropped, and any that it had not read"
                );
            }
        }
        self.end_transfers(peer);
    }

    /// Looks the running transfers up in a new configuration.
    pub(super) fn rename_transfers(&mut self) {
        for mut transfer in std::mem::take(&mut self.transfers) {
            match self
                .config()
                .handshake(&transfer.stream, transfer.handshake.direction())
            {
                Ok((chip, handshake)) if handshake == transfer.handshake => {
                    (transfer.chip, transfer.card) = (chip, self.config().chips[chip].card);
                    self.transfers.push(transfer);
                }
                _ => {
                    let error = transfer.cut_short("a change of the file");
                    self.answer_transfer(transfer, Err(error));
                }
            }
        }
    }
}
