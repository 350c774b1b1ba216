//! The schedule of a repeating pulse.

use std::time::Duration;

use crate::time::Moment;

/// A pulse that is later than this, and later than a whole period, is skipped and not caught up.
const MAX_CATCH_UP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Repeat {
    pub width: Duration,
    /// From the start of one pulse to that of the next. It is longer than `width`.
    pub every: Duration,
    /// How many pulses are still to start; `None` for no end.
    pub left: Option<u64>,
    /// When the present or the coming pulse is due by the schedule, once the first has started.
    pub due: Option<Moment>,
}

impl Repeat {
    pub(super) fn has_begun(self) -> bool {
        self.due.is_some()
    }

    /// Notes a pulse that has started `now`. All later ones are timed from the first, so that
    /// delays do not add up.
    pub(super) fn count_pulse(&mut self, now: Moment) {
        self.due.get_or_insert(now);
        self.left = self.left.map(|left| left.saturating_sub(1));
    }

    /// Lets no pulse follow the present one.
    pub(super) fn stop(&mut self) {
        self.left = Some(0);
    }

    /// Moves on from a pulse that ends `now`, and says when the next starts, if there is one.
    ///
    /// A schedule that has fallen behind catches up by shorter gaps, but no gap is less than half of
    /// its usual length. So a relay never chatters after a stall.
    pub(super) fn schedule_next(&mut self, now: Moment) -> Option<Moment> {
        let mut due = self.due.filter(|_| self.left != Some(0))? + self.every;
        let earliest = now + self.every.saturating_sub(self.width) / 2;
        let behind = earliest - due;
        if behind > self.every.max(MAX_CATCH_UP) {
            let period = self.every.as_nanos().max(1);
            let skipped = behind.as_nanos().div_ceil(period) * period;
            due = due + Duration::from_nanos(skipped.try_into().unwrap_or(u64::MAX));
        }
        self.due = Some(due);
        Some(due.max(earliest))
    }

    /// When the last pulse is due to end. `is_in_pulse` says whether one runs now.
    pub(super) fn end(self, is_in_pulse: bool) -> Option<Moment> {
        let periods = self.left?.saturating_sub(u64::from(!is_in_pulse));
        let periods = u32::try_from(periods).unwrap_or(u32::MAX);
        Some(self.due? + self.every.saturating_mul(periods) + self.width)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Moment {
        Moment::ZERO + Duration::from_millis(millis)
    }

    /// 400 ms in every second, from the time 0.
    fn begun(left: Option<u64>) -> Repeat {
        let (width, every) = (Duration::from_millis(400), Duration::from_secs(1));
        let mut repeat = Repeat {
            width,
            every,
            left,
            due: None,
        };
        repeat.count_pulse(at(0));
        repeat
    }

    #[test]
    fn late_pulses_do_not_move_the_schedule() {
        let mut repeat = begun(None);
        for second in 1..10_000 {
            let start = second * 1000;
            assert_eq!(repeat.schedule_next(at(start - 590)), Some(at(start)));
            repeat.count_pulse(at(start + 7));
        }
    }

    #[test]
    fn a_short_stall_is_caught_up_with_half_gaps_and_a_long_one_is_skipped() {
        let mut repeat = begun(None);
        assert_eq!(repeat.schedule_next(at(1100)), Some(at(1400)));
        assert_eq!(repeat.schedule_next(at(1800)), Some(at(2100)));
        assert_eq!(repeat.schedule_next(at(2500)), Some(at(3000)));
        assert_eq!(repeat.schedule_next(at(60_800)), Some(at(62_000)));
    }

    #[test]
    fn a_count_ends_it() {
        let mut repeat = begun(Some(2));
        assert_eq!(repeat.end(true), Some(at(1400)));
        assert_eq!(repeat.schedule_next(at(400)), Some(at(1000)));
        assert_eq!(repeat.end(false), Some(at(1400)));
        repeat.count_pulse(at(1000));
        assert_eq!(repeat.schedule_next(at(1400)), None);
    }
}
