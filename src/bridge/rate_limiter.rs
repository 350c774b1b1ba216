//! A rate limiter that allows bursts.

use std::time::{Duration, Instant};

/// An MQTT topic may send one message in this time, on average.
#[cfg(feature = "mqtt")]
pub(super) const SPACING: Duration = Duration::from_millis(20);

/// Allows one event per `spacing` on average, and up to `burst` events at once.
#[derive(Clone, Copy)]
pub(super) struct RateLimiter {
    spacing: Duration,
    burst: u32,
    /// The time up to which earlier events have used the allowance.
    booked: Option<Instant>,
}

impl RateLimiter {
    pub(super) const fn new(spacing: Duration, burst: u32) -> Self {
        Self {
            spacing,
            burst,
            booked: None,
        }
    }

    /// Whether one more event is allowed now. If so, it is counted.
    pub(super) fn allows(&mut self, now: Instant) -> bool {
        let next = self.booked.map_or(now, |booked| booked.max(now)) + self.spacing;
        let allowed = next <= now + self.spacing * self.burst;
        if allowed {
            self.booked = Some(next);
        }
        allowed
    }
}

/// The rate limit of one MQTT topic.
#[cfg(feature = "mqtt")]
impl Default for RateLimiter {
    fn default() -> Self {
        Self::new(SPACING, 200)
    }
}
