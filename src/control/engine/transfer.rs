//! One `send` or `recv`, which moves bytes through a handshake of mode 1 or 2.

use std::time::Duration;

use super::peers::ReplyTo;
use crate::chip::{Direction, Handshake};
use crate::config::ChipId;
use crate::driver::Driver;
use crate::error::{Error, Result, error};
use crate::hal::PortIo;
use crate::time::duration::Show;
use crate::time::{Timestamp, monotonic};

/// How long one transfer may keep the engine from its timers and other clients.
const BURST: Duration = Duration::from_micros(100);
/// How long to keep asking a polled peripheral that has just answered, before sleeping.
const SPIN: Duration = Duration::from_micros(20);
/// How long bytes that keep coming may gather before their reader gets them.
const BATCH: Duration = Duration::from_millis(10);

/// The progress of one `send` or `recv`.
pub(super) struct Transfer {
    pub reply_to: ReplyTo,
    pub stream: String,
    pub chip: ChipId,
    pub handshake: Handshake,
    /// When the chip last had a mode write. A later mode write empties the chip's latch, which
    /// would look like an acknowledge.
    pub mode_written: Timestamp,
    /// What to send, or what has been received.
    pub data: Vec<u8>,
    /// How many bytes to move, and how many have been acknowledged or received.
    pub wanted: usize,
    pub done: usize,
    /// Whether `data[done]` is in the chip, waiting for its acknowledge.
    pub latched: bool,
    pub timeout: Option<Duration>,
    pub last_progress: Timestamp,
    pub first_byte: Option<Timestamp>,
    pub next_poll: Timestamp,
    /// Whether the transfer sleeps until the chip raises INTR.
    pub armed: bool,
    /// Whether the slow poll found work, which shows that INTR does not reach the card's interrupt
    /// line.
    pub misses_interrupts: bool,
}

/// Why a burst stopped.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Pause {
    Finished,
    /// The burst has used up its time, although the peripheral is ready.
    Yield,
    NotReady,
}

impl Transfer {
    pub(super) fn deadline(&self) -> Option<Timestamp> {
        Some(self.last_progress + self.timeout?)
    }

    pub(super) fn sends(&self) -> bool {
        self.handshake.direction() == Direction::Output
    }

    pub(super) fn cut_short(&self, cause: &str) -> Error {
        error!(
            CutShort,
            "the transfer on {} was ended by {cause}", self.stream
        )
    }

    pub(super) fn timed_out(&self) -> Error {
        let (name, waited) = (&self.stream, Show(self.timeout.unwrap_or_default()));
        match (self.sends(), self.latched) {
            (false, _) => error!(Timeout, "timed out: {name} gave no byte for {waited}"),
            (true, false) => error!(Timeout, "timed out: {name} took no byte for {waited}"),
            (true, true) => error!(
                Timeout,
                "timed out: {name} took no byte for {waited}";
                "the next byte waits in the chip, and goes when the peripheral asks"
            ),
        }
    }

    /// Moves bytes while the peripheral keeps up: a status read and a data cycle for each. `chip`
    /// is the chip's number on `card`.
    pub(super) fn burst(
        &mut self,
        card: &mut Driver<dyn PortIo>,
        chip: usize,
        polled: bool,
    ) -> Result<Pause> {
        let (start, mut last_byte, mut all_ones) = (monotonic(), None, false);
        let pause = loop {
            // A send is over only when the chip's latch is seen empty, whoever filled it.
            if self.done == self.wanted && (last_byte.is_some() || !self.sends()) {
                break Pause::Finished;
            }
            let Some(status) = card.ready_status(chip, self.handshake)? else {
                all_ones = false;
                if self.sends() && self.done == 0 && !self.latched {
                    match self.data.first() {
                        Some(&byte) => {
                            self.latched = card.put_first_byte(chip, self.handshake, byte)?
                        }
                        None if card.is_idle(chip, self.handshake)? => break Pause::Finished,
                        None => {}
                    }
                    if self.latched {
                        last_byte = Some(monotonic());
                        continue;
                    }
                }
                if polled && last_byte.is_some_and(|at| monotonic() - at < SPIN) {
                    continue;
                }
                break Pause::NotReady;
            };
            self.move_byte(card, chip)?;
            all_ones = status.byte() == 0xff && (self.sends() || self.data.last() == Some(&0xff));
            if *last_byte.insert(monotonic()) - start > BURST && self.done < self.wanted {
                break Pause::Yield;
            }
        };
        let received = !self.sends() && self.done > 0;
        let pause = match pause {
            Pause::NotReady if received => Pause::Finished,
            // A reader gets bytes in batches, but never waits long for those already taken.
            Pause::Yield if received && start - *self.first_byte.get_or_insert(start) > BATCH => {
                Pause::Finished
            }
            pause => pause,
        };
        // An empty slot reads all ones, and so seems ready for ever.
        if all_ones && pause == Pause::Finished {
            let probed = card.probe(chip, self.handshake);
            probed.inspect_err(|_| self.done = 0)?;
        }
        Ok(pause)
    }

    fn move_byte(&mut self, card: &mut Driver<dyn PortIo>, chip: usize) -> Result<()> {
        if self.sends() {
            self.done += usize::from(std::mem::take(&mut self.latched));
            if let Some(&byte) = self.data.get(self.done) {
                card.put_byte(chip, self.handshake, byte)?;
                self.latched = true;
            }
        } else {
            self.data.push(card.take_byte(chip, self.handshake)?);
            self.done += 1;
        }
        Ok(())
    }
}
