//! Whole numbers, however they are typed or printed.

/// Parses a whole number with a `0x` or `0b` prefix, or else as [`decimal`] does.
pub(crate) fn parse(text: &str) -> Option<u64> {
    let (digits, radix) = match text.trim().split_at_checked(2) {
        Some(("0x" | "0X", digits)) => (digits, 16),
        Some(("0b" | "0B", digits)) => (digits, 2),
        _ => return decimal(text),
    };
    let number = u64::from_str_radix(digits, radix).ok();
    number.filter(|_| !digits.starts_with('+'))
}

/// Reads a whole decimal number, also as programs print a float: `7.0`, `-0.0` or `7.0e+00`.
/// It works on the digits, so that nothing is rounded to a whole number.
pub(crate) fn decimal(text: &str) -> Option<u64> {
    let text = text.trim();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (mantissa, exponent) = match unsigned.split_once(['e', 'E']) {
        // A printed float has a point or a sign. A bare `1e3` could be hex without its `0x`.
        Some(_) if !unsigned.contains(['.', '+', '-']) => return None,
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().ok()?),
        None => (unsigned, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let significant = digits.trim_end_matches('0');
    if significant.is_empty() {
        return Some(0);
    } else if text.starts_with('-') {
        return None;
    }
    let zeros = i64::from(exponent) + whole.len() as i64 - significant.len() as i64;
    let scale = 10u64.checked_pow(zeros.try_into().ok()?)?;
    significant.parse::<u64>().ok()?.checked_mul(scale)
}

/// Reads the number of an option such as `--count`.
pub(crate) fn argument(text: &str) -> Result<u64, &'static str> {
    decimal(text).ok_or("write a whole number")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_number_reads_the_same_however_it_is_printed() {
        for (number, spellings) in [
            (
                0,
                "0 000 0.0 -0.0 +0 .0 0. 0x0 0B00 0.000000000000000000e+00",
            ),
            (7, "7 007 +7 7.0 7. 7.000 0x7 0b111 7.0e0 0.7E+1 700e-2"),
            (1200, "1200 1200.00 1.2e3 12e+2"),
            (u64::MAX, "18446744073709551615.0"),
        ] {
            for text in spellings.split(' ') {
                assert_eq!(parse(text), Some(number), "{text}");
            }
        }
    }

    #[test]
    fn nothing_else_is_a_whole_number() {
        let texts = "0.5 -1 -1.0 1e3 1e-400 0.99999999999999999999 1.0e20 1.0e2147483647 \
                     . - +-0 0x 0x+1 0x1.0 1,0 1.0.0 nan inf 1.0e é";
        for text in texts.split(' ').chain([""]) {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
