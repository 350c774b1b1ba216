//! The event loop's two timers. Each is reprogrammed only when its setting changes.

use std::os::fd::AsFd;
use std::time::Duration;

use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::time::{Timestamp, monotonic};

fn timer() -> nix::Result<TimerFd> {
    let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
    TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)
}

fn time(at: Timestamp) -> TimeSpec {
    // Zero would disarm a timer.
    Duration::from_nanos(at.nanos().max(1)).into()
}

/// How many times a timer has expired since it was last read.
fn expirations(timer: &TimerFd) -> u64 {
    let mut count = [0; 8];
    nix::unistd::read(timer.as_fd(), &mut count).map_or(0, |_| u64::from_ne_bytes(count))
}

/// Fires once, at a time on the monotonic clock.
pub(super) struct Alarm {
    pub fd: TimerFd,
    at: Option<Timestamp>,
}

impl Alarm {
    pub(super) fn new() -> nix::Result<Self> {
        timer().map(|fd| Self { fd, at: None })
    }

    /// Sets the alarm. If it is already set to fire earlier than `at` and within a second, it is
    /// left to fire needlessly. That is cheaper than moving it each time a busy client switches a
    /// line.
    pub(super) fn set(&mut self, at: Option<Timestamp>, now: Timestamp) -> nix::Result<()> {
        let absolute = TimerSetTimeFlags::TFD_TIMER_ABSTIME;
        let soon = self.at.filter(|&set| set <= now + Duration::from_secs(1));
        match at {
            _ if soon.is_some_and(|set| at.is_none_or(|at| set <= at)) => Ok(()),
            _ if std::mem::replace(&mut self.at, at) == at => Ok(()),
            Some(at) => self.fd.set(Expiration::OneShot(time(at)), absolute),
            None => self.fd.unset(),
        }
    }

    pub(super) fn acknowledge(&mut self) {
        if expirations(&self.fd) > 0 {
            self.at = None;
        }
    }
}

/// Fires once a period.
pub(super) struct Ticker {
    pub fd: TimerFd,
    period: Option<Duration>,
    next: Timestamp,
}

impl Ticker {
    pub(super) fn new() -> nix::Result<Self> {
        timer().map(|fd| Self {
            fd,
            period: None,
            next: Timestamp::ZERO,
        })
    }

    pub(super) fn set(&mut self, period: Option<Duration>) -> nix::Result<()> {
        match period {
            _ if std::mem::replace(&mut self.period, period) == period => Ok(()),
            Some(period) => {
                self.next = monotonic() + period;
                let expiration = Expiration::IntervalDelayed(time(self.next), period.into());
                self.fd
                    .set(expiration, TimerSetTimeFlags::TFD_TIMER_ABSTIME)
            }
            None => self.fd.unset(),
        }
    }

    pub(super) fn next(&self) -> Option<Timestamp> {
        self.period.map(|_| self.next)
    }

    /// How many periods have passed since the last call.
    pub(super) fn take(&mut self) -> u64 {
        let periods = expirations(&self.fd);
        let period = self.period.unwrap_or_default();
        self.next = self.next + period.saturating_mul(periods.try_into().unwrap_or(u32::MAX));
        periods
    }
}
