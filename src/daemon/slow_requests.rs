//! Postpones a client's slow requests so that they do not delay timers.

use std::time::Duration;

use crate::time::Moment;

/// A request that takes no longer than this may delay a timer.
const QUICK: Duration = Duration::from_millis(1);
/// How long slower requests wait for a gap between timers before they run anyway. Requests that
/// were read together share this allowance, because a turn-off may be queued behind them.
const GAP_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Pace {
    /// How long the client's last request took, which is the best guess for its next.
    pub last_cost: Duration,
    waiting_since: Option<Moment>,
    /// How much of `GAP_TIMEOUT` earlier requests have used.
    waited: Duration,
}

impl Pace {
    /// Returns `None` if the client's next request may start now, or else when to ask again. A
    /// running request cannot be interrupted, so it yields to a timer that is almost due. The wait
    /// is limited, because frequent timers would otherwise starve the request.
    pub(super) fn postponed_until(
        &mut self,
        now: Moment,
        next_timer: impl FnOnce() -> Option<Moment>,
    ) -> Option<Moment> {
        let waited = self.waited + (now - *self.waiting_since.get_or_insert(now));
        let is_slow = self.last_cost > QUICK && waited < GAP_TIMEOUT;
        let timer = is_slow.then(next_timer).flatten();
        match timer.filter(|&due| due <= now + self.last_cost) {
            Some(due) => Some(due.min(now + (GAP_TIMEOUT - waited))),
            None => {
                (self.waiting_since, self.waited) = (None, waited);
                None
            }
        }
    }

    /// Resets the waiting allowance, once all of the client's earlier requests have run.
    pub(super) fn renew(&mut self) {
        (self.waiting_since, self.waited) = (None, Duration::ZERO);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Moment {
        Moment::ZERO + Duration::from_millis(millis)
    }

    impl Pace {
        fn may_start(&mut self, now: Moment, timer: impl FnOnce() -> Option<Moment>) -> bool {
            self.postponed_until(now, timer).is_none()
        }
    }

    fn after_a_request_of(millis: u64) -> Pace {
        Pace {
            last_cost: Duration::from_millis(millis),
            ..Pace::default()
        }
    }

    #[test]
    fn a_quick_request_never_waits() {
        assert!(after_a_request_of(1).may_start(at(10), || Some(at(10))));
    }

    #[test]
    fn a_slow_request_waits_for_a_gap_that_it_fits() {
        let mut pace = after_a_request_of(5);
        assert!(!pace.may_start(at(10), || Some(at(12))));
        assert!(!pace.may_start(at(12), || Some(at(17))));
        assert!(pace.may_start(at(17), || Some(at(23))));
        assert!(pace.may_start(at(22), || None));
    }

    #[test]
    fn a_slow_request_sleeps_until_the_timer_or_its_timeout() {
        let mut pace = after_a_request_of(500);
        assert_eq!(pace.postponed_until(at(0), || Some(at(30))), Some(at(30)));
        assert_eq!(
            pace.postponed_until(at(30), || Some(at(400))),
            Some(at(100))
        );
    }

    #[test]
    fn requests_that_came_together_wait_for_close_timers_100_ms_in_all() {
        let mut pace = after_a_request_of(5);
        let first_start = |pace: &mut Pace, from: u64| {
            (from..from + 1000).find(|&now| pace.may_start(at(now), || Some(at(now + 1))))
        };
        assert!(!pace.may_start(at(0), || Some(at(1))));
        assert!(pace.may_start(at(30), || None));
        assert_eq!(first_start(&mut pace, 200), Some(270));
        assert_eq!(first_start(&mut pace, 275), Some(275));
        pace.renew();
        assert_eq!(first_start(&mut pace, 300), Some(400));
    }
}
