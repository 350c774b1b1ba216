//! Durations as users write them: `500us`, `10ms`, `1.5s`, `20min`, `2h`.

use std::fmt;
use std::time::Duration;

use crate::error::{Result, bail, error};

const UNITS: [(&str, u64); 5] = [
    ("h", 3_600_000_000_000),
    ("min", 60_000_000_000),
    ("s", 1_000_000_000),
    ("ms", 1_000_000),
    ("us", 1_000),
];

/// Ten years. The cap keeps every deadline far from the end of a 64-bit nanosecond clock.
const LONGEST: u128 = 87_600 * UNITS[0].1 as u128;

/// Parses a duration. Only zero may lack a unit: `600` could mean seconds or milliseconds.
pub(crate) fn parse(text: &str) -> Result<Duration> {
    let text = text.trim();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let malformed = || error!(Value, "{text:?} is not a duration"; "write it like 500us, 10ms, 1.5s, 20min or 2h");
    let scaled: u64 = format!("{whole}{fraction}")
        .parse()
        .map_err(|_| malformed())?;
    let unit = match unit.trim_start().to_lowercase().as_str() {
        "" if scaled == 0 => 0,
        "" => bail!(
            Value,
            "the duration {text} has no unit";
            "write {text}s or {text}ms"
        ),
        "µs" | "μs" => 1_000,
        unit => {
            let known = UNITS.iter().find(|(name, _)| *name == unit);
            known.ok_or_else(malformed)?.1
        }
    };
    let divisor = 10u128.checked_pow(fraction.len() as u32);
    let nanos = u128::from(scaled) * u128::from(unit) / divisor.ok_or_else(malformed)?;
    if nanos > LONGEST {
        bail!(Value, "{text:?} is too long"; "the longest duration is 87600h");
    }
    Ok(Duration::from_nanos(nanos as u64))
}

/// A duration in nanoseconds, up to the longest that can be written.
pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().min(LONGEST) as u64
}

/// Rounds a remaining time up for [`Show`]: to whole seconds, or to milliseconds if it is under a
/// second.
pub(crate) fn rounded_up(span: Duration) -> Duration {
    match span.as_secs() {
        0 => Duration::from_millis(span.subsec_nanos().div_ceil(1_000_000).into()),
        seconds => Duration::from_secs(seconds + u64::from(span.subsec_nanos() > 0)),
    }
}

/// Shows a duration in the largest unit that needs at most one decimal; [`parse`] reads it back.
pub(crate) struct Show(pub Duration);

impl fmt::Display for Show {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = nanos(self.0);
        let fits = |size: u64| nanos >= size && nanos.is_multiple_of(size / 10);
        match UNITS.iter().find(|(_, size)| fits(*size)) {
            Some((unit, size)) => match (nanos / size, nanos % size / (size / 10)) {
                (whole, 0) => write!(f, "{whole}{unit}"),
                (whole, tenths) => write!(f, "{whole}.{tenths}{unit}"),
            },
            None if nanos == 0 => f.write_str("0s"),
            None => write!(f, "{}.{:03}us", nanos / 1_000, nanos % 1_000),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_is_exact() {
        for (text, micros) in [
            ("500us", 500),
            ("10ms", 10_000),
            ("1.5s", 1_500_000),
            (".25 S", 250_000),
            ("20min", 1_200_000_000),
            ("2h", 7_200_000_000),
        ] {
            assert_eq!(parse(text), Ok(Duration::from_micros(micros)), "{text}");
        }
    }

    #[test]
    fn only_zero_needs_no_unit() {
        assert_eq!(parse("0"), Ok(Duration::ZERO));
        assert_eq!(parse("0.0"), Ok(Duration::ZERO));
        let message = parse("250").unwrap_err().to_string();
        assert!(message.ends_with("write 250s or 250ms"), "{message}");
    }

    #[test]
    fn ambiguous_and_huge_durations_are_refused() {
        for text in ["", "s", "5m", "-1s", "1,5s", "1.2.3s", "1e3ms", "99999999h"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_error_shows_control_characters_as_text() {
        let message = parse("99999999\rh").unwrap_err().to_string();
        assert!(message.contains(r"99999999\rh"), "{message}");
    }

    #[test]
    fn a_time_left_is_never_shown_as_less_than_it_is() {
        let left = |nanos| Show(rounded_up(Duration::from_nanos(nanos))).to_string();
        assert_eq!(left(1), "1ms");
        assert_eq!(left(2_000_000_000), "2s");
        assert_eq!(left(2_000_000_001), "3s");
    }

    #[test]
    fn a_shown_duration_reads_back() {
        let show = |nanos| Show(Duration::from_nanos(nanos));
        assert_eq!(show(1_200_000_000_000).to_string(), "20min");
        assert_eq!(show(1_500_000_000).to_string(), "1.5s");
        for ns in [
            0,
            1,
            999,
            1_234_567,
            61_000_000_000,
            86_400_000_000_001,
            52_577_707_505_257_700,
        ] {
            assert_eq!(parse(&show(ns).to_string()).map(nanos), Ok(ns));
        }
    }
}
