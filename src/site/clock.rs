//! The machine's clock.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use crate::time::Moment;

/// The time on `CLOCK_MONOTONIC`.
pub(crate) fn monotonic() -> Moment {
    // Reading this clock cannot fail on Linux.
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC);
    Moment::ZERO + now.map_or(Duration::ZERO, Duration::from)
}
