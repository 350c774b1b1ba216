//! The patterns that a port is driven with, and what one pin's response to them shows.

use crate::chip::{Bit, Level};

/// All low, a walking one, all high and a walking zero, followed by the same in reverse, so that a
/// floating pin cannot be mistaken for a wired one by chance.
pub(super) const PATTERNS: [u8; 36] = [
    0x00, 0x01, 0x02, 0x04, 0x08, 0x10, 0x20, 0x40, 0x80, //
    0xff, 0xfe, 0xfd, 0xfb, 0xf7, 0xef, 0xdf, 0xbf, 0x7f, //
    0x7f, 0xbf, 0xdf, 0xef, 0xf7, 0xfb, 0xfd, 0xfe, 0xff, //
    0x80, 0x40, 0x20, 0x10, 0x08, 0x04, 0x02, 0x01, 0x00,
];

/// What a port read at each of the [`PATTERNS`].
pub(super) type Trace = [u8; PATTERNS.len()];

/// What one pin did while a port was driven.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Response {
    Steady(Level),
    /// The pin is joined to the driven pins in this mask. When those differ, one level always wins.
    Follows(u8),
    /// The pin changed, but did not follow the patterns. A floating input may do this.
    Erratic,
}

impl Response {
    pub(super) fn of(trace: &Trace, bit: Bit) -> Self {
        let samples = || {
            PATTERNS
                .into_iter()
                .zip(trace.map(|byte| bit.level_in(byte)))
        };
        let first = bit.level_in(trace[0]);
        if samples().all(|(_, level)| level == first) {
            return Self::Steady(first);
        }
        for winner in [Level::Low, Level::High] {
            // The driven pins that are at the winning level in a pattern.
            let at_winner = |pattern: u8| pattern ^ (!winner).fill();
            let joined = samples()
                .filter(|&(pattern, level)| level == winner && at_winner(pattern).count_ones() == 1)
                .fold(0, |mask, (pattern, _)| mask | at_winner(pattern));
            let explains =
                |(pattern, level)| (at_winner(pattern) & joined != 0) == (level == winner);
            if samples().all(explains) {
                return Self::Follows(joined);
            }
        }
        Self::Erratic
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn response(high: impl FnMut(u8) -> bool) -> Response {
        Response::of(&PATTERNS.map(high).map(u8::from), Bit::ALL[0])
    }

    #[test]
    fn a_pin_is_known_by_the_pins_that_it_follows() {
        assert_eq!(response(|_| true), Response::Steady(Level::High));
        assert_eq!(response(|_| false), Response::Steady(Level::Low));
        assert_eq!(response(|byte| byte & 0x20 != 0), Response::Follows(0x20));
        assert_eq!(
            response(|byte| byte & 0x0c == 0x0c),
            Response::Follows(0x0c)
        );
        assert_eq!(response(|byte| byte & 0x83 != 0), Response::Follows(0x83));
        assert_eq!(response(|byte| byte & 0x20 == 0), Response::Erratic);
    }

    #[test]
    fn noise_is_never_taken_for_a_wire() {
        let mut random = fastrand::Rng::with_seed(8255);
        for _ in 0..5000 {
            assert_eq!(response(|_| random.bool()), Response::Erratic);
        }
    }
}
