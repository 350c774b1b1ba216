//! One card's interrupt. An interrupt only starts a scan early. Polling always continues, so a lost
//! interrupt adds latency and nothing worse.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::hal::Irq;
use crate::time::Timestamp;

/// It is a storm if, within [`WINDOW`], more than this many interrupts in a row find nothing new.
const MAX_IDLE_RUN: u32 = 100;
/// It is also a storm if, within [`WINDOW`], more than this many interrupts move no stream byte.
const MAX_IN_WINDOW: u32 = 20_000;
const WINDOW: Duration = Duration::from_secs(1);
/// How long the interrupt stays masked after a storm.
const STORM_PAUSE: Duration = Duration::from_secs(5);

/// A card's interrupt, with its mask state and the counters that detect a storm.
#[derive(Default)]
pub(super) struct Interrupt {
    irq: Option<Box<dyn Irq>>,
    unmasked: bool,
    count: u64,
    /// Why the card is only polled, although the config asks for its interrupt.
    trouble: Option<Error>,
    storm_end: Option<Timestamp>,
    window_start: Option<Timestamp>,
    idle_run: u32,
    in_window: u32,
}

impl Interrupt {
    pub(super) fn works(&self) -> bool {
        self.irq.is_some() && self.storm_end.is_none()
    }

    pub(super) fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.irq.as_ref()?.as_fd())
    }

    /// For `status`.
    pub(super) fn state(&self) -> &'static str {
        match (&self.irq, self.storm_end) {
            (None, _) => "off",
            (Some(_), None) => "on",
            (Some(_), Some(_)) => "masked",
        }
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    pub(super) fn trouble(&self) -> Option<&Error> {
        self.trouble.as_ref()
    }

    pub(super) fn storm_end(&self) -> Option<Timestamp> {
        self.storm_end
    }

    /// Stores an interrupt that has just been opened, and is therefore masked.
    pub(super) fn opened(&mut self, irq: Box<dyn Irq>) {
        (self.irq, self.trouble, self.unmasked) = (Some(irq), None, false);
    }

    /// Stops using the interrupt. Returns whether it was free of faults until this call.
    pub(super) fn lose(&mut self, trouble: Error) -> bool {
        (self.irq, self.storm_end) = (None, None);
        self.trouble.replace(trouble).is_none()
    }

    /// Unmasks the interrupt while something waits for it, and masks it otherwise.
    pub(super) fn set_unmasked(&mut self, wanted: bool) -> Result<()> {
        let unmasked = std::mem::replace(&mut self.unmasked, wanted);
        match (&mut self.irq, unmasked, wanted) {
            (Some(irq), false, true) => irq.unmask(),
            (Some(irq), true, false) => irq.mask(),
            _ => Ok(()),
        }
    }

    /// Acknowledges the pending interrupts, which leaves the interrupt masked.
    pub(super) fn acknowledge(&mut self) -> Result<()> {
        if let Some(irq) = &mut self.irq {
            self.count += u64::from(irq.acknowledge()?);
            self.unmasked = false;
        }
        Ok(())
    }

    /// Counts one interrupt that has been served, and says whether a storm begins with it.
    pub(super) fn begins_storm(
        &mut self,
        now: Timestamp,
        found_news: bool,
        moved_bytes: bool,
    ) -> bool {
        if moved_bytes || self.window_start.is_none_or(|start| now - start > WINDOW) {
            (self.window_start, self.idle_run, self.in_window) = (Some(now), 0, 0);
        }
        self.in_window += 1;
        self.idle_run = if found_news { 0 } else { self.idle_run + 1 };
        self.works() && (self.idle_run > MAX_IDLE_RUN || self.in_window > MAX_IN_WINDOW)
    }

    pub(super) fn mask_storm(&mut self, trouble: Error, now: Timestamp) -> Result<()> {
        (self.storm_end, self.trouble) = (Some(now + STORM_PAUSE), Some(trouble));
        self.irq.as_mut().map_or(Ok(()), |irq| irq.mask())
    }

    /// Says whether a storm's pause has just ended.
    pub(super) fn end_storm(&mut self, now: Timestamp) -> bool {
        let ended = self.storm_end.take_if(|end| *end <= now).is_some();
        if ended {
            self.trouble = None;
        }
        ended
    }
}
