//! Logs the requests that a bridge refuses. Remote peers cause these log lines, so they are
//! rate-limited, and the lines that are left out are counted.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::rate_limiter::RateLimiter;

const RATE: RateLimiter = RateLimiter::new(Duration::from_secs(5), 30);
/// The minimum time between two identical lines, so that a peer that repeats itself does not use up
/// the rate limit. It is also the minimum time between two reports of the count.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);

/// The rate-limited log of refusals, which the whole bridge shares. Its lock is never held while
/// the log is written.
pub(super) struct RefusalLog {
    /// The text that introduces the count of lines that were left out.
    label: &'static str,
    state: Mutex<State>,
}

struct State {
    limiter: RateLimiter,
    /// The lines that were logged lately, and when.
    recent: HashMap<String, Instant>,
    unlogged: u64,
    last_count: Option<Instant>,
}

impl RefusalLog {
    pub(super) fn new(label: &'static str) -> Self {
        let state = Mutex::new(State {
            limiter: RATE,
            recent: HashMap::new(),
            unlogged: 0,
            last_count: None,
        });
        Self { label, state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Logs a line, or else counts it.
    pub(super) fn report(&self, line: &str) {
        if self.admits(line, Instant::now()) {
            log::warn!("{line}");
        }
    }

    /// Logs how many lines were left out, if that is due. The bridge calls it about each second.
    pub(super) fn log_count(&self) {
        if let Some(count) = self.take_count(Instant::now()) {
            log::warn!("{}: {count}", self.label);
        }
    }

    fn admits(&self, line: &str, now: Instant) -> bool {
        let mut state = self.state();
        state
            .recent
            .retain(|_, logged| now < *logged + REPEAT_INTERVAL);
        let admitted = !state.recent.contains_key(line) && state.limiter.allows(now);
        match admitted {
            true => _ = state.recent.insert(line.to_owned(), now),
            false => state.unlogged += 1,
        }
        admitted
    }

    fn take_count(&self, now: Instant) -> Option<u64> {
        let mut state = self.state();
        if state.unlogged == 0
            || state
                .last_count
                .is_some_and(|last| now < last + REPEAT_INTERVAL)
        {
            return None;
        }
        state.last_count = Some(now);
        Some(std::mem::take(&mut state.unlogged))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_is_counted_at_first_and_logged_again_later() {
        let (log, now) = (RefusalLog::new(""), Instant::now());
        assert_eq!((0..100).filter(|_| log.admits("same", now)).count(), 1);
        assert!(log.admits("other", now));
        assert_eq!(log.take_count(now), Some(99));
        assert!(!log.admits("same", now));
        assert_eq!(log.take_count(now), None);
        assert!(log.admits("same", now + REPEAT_INTERVAL));
        assert_eq!(log.take_count(now + REPEAT_INTERVAL), Some(1));
    }
}
