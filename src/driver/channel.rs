//! One handshake of a shared driver: moving a byte when the chip is ready, and waiting until it is.

use std::{
    fmt,
    os::fd::AsFd,
    thread,
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, ppoll},
};

use super::{
    Driver, SharedDriver,
    handshake::partner,
    shared::{State, User},
};
use crate::{
    chip::{Direction, Handshake, Status},
    error::{Error, Result, bail, error},
    hal::{Irq, PortIo},
};

/// A peripheral that is busy for less than this is polled with no sleep.
const SPIN: Duration = Duration::from_micros(50);
const LONGEST_POLL: Duration = Duration::from_millis(1);
/// With an interrupt the status is still read this often, since an edge can be lost.
const SLOW_POLL: Duration = Duration::from_millis(500);
/// What an empty slot, or a chip that has been reset, gives for every read.
const ALL_HIGH: u8 = 0xff;

/// How a handle waits.
pub(super) struct Waiting<I: ?Sized> {
    pub(super) timeout: Option<Duration>,
    pub(super) irq: Option<Box<I>>,
}

impl<I: ?Sized> Waiting<I> {
    pub(super) fn polling(timeout: Option<Duration>) -> Self {
        Self { timeout, irq: None }
    }

    pub(super) fn with_irq<J: ?Sized>(self, irq: Box<J>) -> Waiting<J> {
        Waiting {
            timeout: self.timeout,
            irq: Some(irq),
        }
    }
}

/// The exclusive right to use a handshake.
pub(super) struct Channel<B: PortIo> {
    shared: SharedDriver<B>,
    chip: usize,
    handshake: Handshake,
    /// The bytes taken from the chip, or put in it.
    moved: u64,
}

impl<B: PortIo> Channel<B> {
    pub(super) fn open(
        shared: &SharedDriver<B>,
        chip: usize,
        handshake: Handshake,
    ) -> Result<Self> {
        let mut state = shared.lock();
        if state.user(chip, handshake).is_some() {
            bail!(
                Busy,
                "the {handshake} of chip {chip} already has a handle";
                "use or drop that one"
            );
        }
        state.driver.probe(chip, handshake)?;
        state.driver.begin_transfer(chip, handshake);
        state.users.push(User {
            chip,
            handshake,
            asleep: false,
        });
        Ok(Self {
            shared: shared.clone(),
            chip,
            handshake,
            moved: 0,
        })
    }

    pub(super) fn status(&self) -> Result<Status> {
        self.shared.with(|driver| driver.status(self.chip))
    }

    /// Takes the byte that has come, if one has.
    pub(super) fn try_take(&mut self) -> Result<Option<u8>> {
        let (chip, handshake) = (self.chip, self.handshake);
        let byte = self.step(|driver| {
            let Some(status) = driver.ready_status(chip, handshake)? else {
                return Ok(None);
            };
            let byte = driver.take_byte(chip, handshake)?;
            if byte == ALL_HIGH {
                probe_if_all_high(driver, chip, handshake, status)?;
            }
            Ok(Some(byte))
        })?;
        self.moved += u64::from(byte.is_some());
        Ok(byte)
    }

    /// Puts a byte, if the last one has gone.
    pub(super) fn try_put(&mut self, byte: u8) -> Result<Option<()>> {
        let (chip, handshake) = (self.chip, self.handshake);
        let put = self.step(|driver| match driver.ready_status(chip, handshake)? {
            Some(_) => driver.put_byte(chip, handshake, byte).map(|()| true),
            None => driver.put_first_byte(chip, handshake, byte),
        })?;
        self.moved += u64::from(put);
        Ok(put.then_some(()))
    }

    /// Succeeds if the last byte has gone.
    pub(super) fn try_flush(&mut self) -> Result<Option<()>> {
        let (chip, handshake) = (self.chip, self.handshake);
        self.step(|driver| match driver.ready_status(chip, handshake)? {
            Some(status) => probe_if_all_high(driver, chip, handshake, status).map(Some),
            None => Ok(driver.is_idle(chip, handshake)?.then_some(())),
        })
    }

    /// Waits for one byte, then takes as many more as are ready.
    pub(super) fn read<I: Irq + ?Sized>(
        &mut self,
        wait_options: &mut Waiting<I>,
        bytes: &mut [u8],
    ) -> Result<usize> {
        let Some((first, rest)) = bytes.split_first_mut() else {
            return Ok(0);
        };
        *first = self.wait(wait_options, Self::try_take)?;
        // Do not lose the bytes read so far to an error. A persistent error shows in the next call.
        let more = rest
            .iter_mut()
            .map_while(|place| self.try_take().ok()?.map(|byte| *place = byte));
        Ok(1 + more.count())
    }

    /// Waits for room for one byte, then puts as many more as the peripheral takes at once.
    pub(super) fn write<I: Irq + ?Sized>(
        &mut self,
        wait_options: &mut Waiting<I>,
        bytes: &[u8],
    ) -> Result<usize> {
        let Some((&first, rest)) = bytes.split_first() else {
            return Ok(0);
        };
        self.wait(wait_options, |channel| channel.try_put(first))?;
        Ok(1 + rest
            .iter()
            .map_while(|&byte| self.try_put(byte).ok()?)
            .count())
    }

    /// Repeats `attempt` until it gives something, or the time is up.
    pub(super) fn wait<T, I: Irq + ?Sized>(
        &mut self,
        wait_options: &mut Waiting<I>,
        mut attempt: impl FnMut(&mut Self) -> Result<Option<T>>,
    ) -> Result<T> {
        let mut start = None;
        loop {
            if let Some(value) = attempt(self)? {
                return Ok(value);
            }
            let waited = start.get_or_insert_with(Instant::now).elapsed();
            let left = wait_options
                .timeout
                .map_or(Duration::MAX, |timeout| timeout.saturating_sub(waited));
            if left.is_zero() {
                return Err(self.timed_out());
            }
            match &mut wait_options.irq {
                Some(irq) => self.sleep(&mut **irq, left.min(SLOW_POLL))?,
                None if waited < SPIN => std::hint::spin_loop(),
                None => thread::sleep((waited / 4).min(LONGEST_POLL).min(left)),
            }
        }
    }

    /// Makes one attempt with the driver locked.
    fn step<T>(&self, attempt: impl FnOnce(&mut Driver<B>) -> Result<T>) -> Result<T> {
        let mut state = self.shared.lock();
        let value = attempt(&mut state.driver)?;
        // The attempt may have cleared the other direction's INTE, which a sleeping thread may
        // depend on.
        let other = state
            .driver
            .mode(self.chip)
            .and_then(|mode| partner(mode, self.handshake));
        if let Some(other) = other
            && state.user(self.chip, other).is_some_and(|user| user.asleep)
        {
            state.driver.set_inte(self.chip, other, true)?;
        }
        Ok(value)
    }

    /// Waits for the interrupt, for at most `limit`.
    fn sleep<I: Irq + ?Sized>(&self, irq: &mut I, limit: Duration) -> Result<()> {
        irq.unmask()?;
        let slept = self.arm().and_then(|()| {
            match ppoll(
                &mut [PollFd::new(irq.as_fd(), PollFlags::POLLIN)],
                Some(limit.into()),
                None,
            ) {
                Ok(_) | Err(Errno::EINTR) => Ok(()),
                Err(errno) => Err(Error::io("wait for the card's interrupt", errno)),
            }
        });
        if let Some(user) = self.shared.lock().user(self.chip, self.handshake) {
            user.asleep = false;
        }
        slept.and(irq.mask()).and(irq.acknowledge().map(drop))
    }

    /// Leaves INTE on only for handles that are sleeping, because an idle output would hold a
    /// shared interrupt line high. This handle's INTE is turned off and on again, which makes an
    /// edge if the chip has just become ready.
    fn arm(&self) -> Result<()> {
        let mut state = self.shared.lock();
        let State { driver, users } = &mut *state;
        for user in users {
            if !user.asleep && driver.running(user.chip, user.handshake).is_ok() {
                driver.set_inte(user.chip, user.handshake, false)?;
            }
            user.asleep |= (user.chip, user.handshake) == (self.chip, self.handshake);
        }
        driver.set_inte(self.chip, self.handshake, true)
    }

    #[cold]
    fn timed_out(&self) -> Error {
        let (bytes, signal) = match self.handshake.direction() {
            Direction::Input => (self.moved, "STB#"),
            // The last byte is still in the latch.
            Direction::Output => (self.moved.saturating_sub(1), "ACK#"),
        };
        let pin = self.handshake.strobe();
        error!(
            Timeout,
            "{self:?} timed out after {bytes} bytes";
            "check that the peripheral pulses {signal} on C{pin}"
        )
        .with_transferred(bytes)
    }
}

/// Checks that a chip is present, if `status` is what an empty slot would return.
fn probe_if_all_high<B: PortIo>(
    driver: &mut Driver<B>,
    chip: usize,
    handshake: Handshake,
    status: Status,
) -> Result<()> {
    if status.byte() == ALL_HIGH {
        driver.probe(chip, handshake)?;
        driver.set_inte(chip, handshake, true)?;
    }
    Ok(())
}

impl<B> State<B> {
    fn user(&mut self, chip: usize, handshake: Handshake) -> Option<&mut User> {
        self.users
            .iter_mut()
            .find(|user| user.chip == chip && user.handshake == handshake)
    }
}

impl<B: PortIo> fmt::Debug for Channel<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} of chip {}", self.handshake, self.chip)
    }
}

impl<B: PortIo> Drop for Channel<B> {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        state
            .users
            .retain(|user| (user.chip, user.handshake) != (self.chip, self.handshake));
        // If the mode has changed and the bit is now a plain pin, this is refused with no bus
        // cycle.
        let _ = state.driver.set_inte(self.chip, self.handshake, false);
    }
}
