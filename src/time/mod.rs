//! Points in time, and the clock. Lengths of time are [`Duration`]s, so the two cannot be mixed up.

pub(crate) mod duration;

use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};

/// A point on `CLOCK_MONOTONIC`, which all processes of one boot share and no change of the date
/// moves. Sums and differences stop at the ends of the clock, so none can overflow.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Timestamp(u64);

impl Timestamp {
    /// The start of the clock: earlier than anything that happens.
    pub(crate) const ZERO: Self = Self(0);

    pub(crate) const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub(crate) const fn nanos(self) -> u64 {
        self.0
    }
}

/// The time on the machine's own clock.
pub(crate) fn monotonic() -> Timestamp {
    // Reading this clock cannot fail on Linux.
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC);
    Timestamp::ZERO + now.map_or(Duration::ZERO, Duration::from)
}

/// The earliest of some times, of which any may be absent.
pub(crate) fn earliest(times: &[Option<Timestamp>]) -> Option<Timestamp> {
    times.iter().flatten().copied().min()
}

/// A time of day in RFC 3339 form and UTC, as events carry it.
pub(crate) fn time_of_day(time: SystemTime) -> String {
    // The formatter panics on a clock that is set before 1970.
    humantime::format_rfc3339_micros(time.max(SystemTime::UNIX_EPOCH)).to_string()
}

fn nanos(span: Duration) -> u64 {
    span.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(span)))
    }
}

/// The time since `earlier`, or zero if that is later.
impl Sub for Timestamp {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_stops_at_the_ends_of_the_clock() {
        let (early, late) = (Timestamp::from_nanos(5), Timestamp::from_nanos(12));
        assert_eq!(late - early, Duration::from_nanos(7));
        assert_eq!(early - late, Duration::ZERO);
        assert_eq!(early - Duration::from_secs(1), Timestamp::ZERO);
        assert_eq!((late + Duration::MAX).nanos(), u64::MAX);
    }
}
