//! Postpones a client's slow requests so that they do not delay timers.

use std::time::Duration;

use crate::time::Timestamp;

/// A request that takes no longer than this may delay a timer.
const QUICK: Duration = Duration::from_millis(1);
/// How long slower requests wait for a gap between timers before they run anyway. Requests that
/// were read together share this allowance, because a turn-off may be queued behind them.
const GAP_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct SlowRequests {
    /// How long the client's last request took, which is the best guess for its next.
    pub last_cost: Duration,
    waiting_since: Option<Timestamp>,
    /// How much of `GAP_TIMEOUT` earlier requests have used.
    waited: Duration,
}

impl SlowRequests {
    /// Returns `None` if the client's next request may start now, or else when to ask again. A
    /// running request cannot be interrupted, so it yields to a timer that is almost due. The wait
    /// is limited, because frequent timers would otherwise starve the request.
    pub(super) fn postponed_until(
        &mut self,
        now: Timestamp,
        next_timer: impl FnOnce() -> Option<Timestamp>,
    ) -> Option<Timestamp> {
        let waited = self.waited + (now - *self.waiting_since.get_or_insert(now));
        let is_slow = self.last_cost > QUICK && waited < GAP_TIMEOUT;
        let timer = is_slow.then(next_timer).flatten();
        match timer.filter(|&due| due <= now + self.wanted_gap(waited)) {
            Some(due) => Some(due.min(now + (GAP_TIMEOUT - waited))),
            None => {
                (self.waiting_since, self.waited) = (None, waited);
                None
            }
        }
    }

    /// The shortest gap that a request takes. At first it wants half its cost to spare, since it may
    /// take longer than the last one. As its allowance runs out it accepts shorter gaps, down to half
    /// its cost, since those delay a timer less than running at the timeout would.
    fn wanted_gap(&self, waited: Duration) -> Duration {
        self.last_cost
            .mul_f64(1.5 - waited.div_duration_f64(GAP_TIMEOUT))
    }

    /// Resets the waiting allowance, once all of the client's earlier requests have run.
    pub(super) fn renew(&mut self) {
        (self.waiting_since, self.waited) = (None, Duration::ZERO);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Timestamp {
        Timestamp::ZERO + Duration::from_millis(millis)
    }

    impl SlowRequests {
        fn may_start(&mut self, now: Timestamp, timer: impl FnOnce() -> Option<Timestamp>) -> bool {
            self.postponed_until(now, timer).is_none()
        }
    }

    fn after_a_request_of(millis: u64) -> SlowRequests {
        SlowRequests {
            last_cost: Duration::from_millis(millis),
            ..SlowRequests::default()
        }
    }

    #[test]
    fn a_quick_request_never_waits() {
        assert!(after_a_request_of(1).may_start(at(10), || Some(at(10))));
    }

    #[test]
    fn a_slow_request_waits_for_a_gap_that_it_fits() {
        let mut slow_requests = after_a_request_of(5);
        assert!(!slow_requests.may_start(at(10), || Some(at(12))));
        assert!(!slow_requests.may_start(at(12), || Some(at(17))));
        assert!(slow_requests.may_start(at(17), || Some(at(25))));
        assert!(slow_requests.may_start(at(22), || None));
    }

    #[test]
    fn a_slow_request_accepts_a_shorter_gap_the_longer_it_has_waited() {
        let start_with_gaps_of = |gap: u64| {
            let mut slow_requests = after_a_request_of(10);
            (0..200)
                .step_by(10)
                .find(|&now| slow_requests.may_start(at(now), || Some(at(now + gap))))
        };
        assert_eq!(start_with_gaps_of(16), Some(0));
        assert!(matches!(start_with_gaps_of(12), Some(30..=40)));
        assert!(matches!(start_with_gaps_of(7), Some(80..=90)));
        assert_eq!(start_with_gaps_of(4), Some(100));
    }

    #[test]
    fn a_slow_request_sleeps_until_the_timer_or_its_timeout() {
        let mut slow_requests = after_a_request_of(500);
        assert_eq!(
            slow_requests.postponed_until(at(0), || Some(at(30))),
            Some(at(30))
        );
        assert_eq!(
            slow_requests.postponed_until(at(30), || Some(at(400))),
            Some(at(100))
        );
    }

    #[test]
    fn requests_that_came_together_wait_for_close_timers_100_ms_in_all() {
        let mut slow_requests = after_a_request_of(5);
        let first_start = |slow_requests: &mut SlowRequests, from: u64| {
            (from..from + 1000).find(|&now| slow_requests.may_start(at(now), || Some(at(now + 1))))
        };
        assert!(!slow_requests.may_start(at(0), || Some(at(1))));
        assert!(slow_requests.may_start(at(30), || None));
        assert_eq!(first_start(&mut slow_requests, 200), Some(270));
        assert_eq!(first_start(&mut slow_requests, 275), Some(275));
        slow_requests.renew();
        assert_eq!(first_start(&mut slow_requests, 300), Some(400));
    }
}
