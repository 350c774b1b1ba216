//! How a line's bits represent a number. Only the values that users give and see are converted.
//! Rules, the state file and debouncing all work on the bits.

/// The `encoding` key of a line.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Encoding {
    Binary,
    /// Binary-coded decimal, with four bits per digit.
    Bcd,
}

impl Encoding {
    pub(crate) const ALL: [Self; 2] = [Self::Binary, Self::Bcd];

    /// The name used in the config file and in `status`.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Binary => "binary",
            Self::Bcd => "bcd",
        }
    }

    /// The largest number that `width` bits hold.
    pub(crate) fn most(self, width: u8) -> u32 {
        let width = u32::from(width.min(super::pin::MAX_WIDTH));
        match self {
            Self::Binary => (1 << width) - 1,
            Self::Bcd => 10_u32.pow(width / 4) - 1,
        }
    }

    /// The bits for a number that fits.
    pub(crate) fn bits(self, number: u32) -> u32 {
        let digit = |place| number / 10_u32.pow(place) % 10;
        match self {
            Self::Binary => number,
            Self::Bcd => (0..8).map(|place| digit(place) << (4 * place)).sum(),
        }
    }

    /// The number in some bits; `None` if a digit is above 9.
    pub(crate) fn number(self, bits: u32) -> Option<u32> {
        let mut digits = (0..8).rev().map(|place| bits >> (4 * place) & 0xf);
        match self {
            Self::Binary => Some(bits),
            Self::Bcd => digits.try_fold(0, |sum, digit| (digit <= 9).then_some(10 * sum + digit)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Encoding::{Bcd, Binary};

    #[test]
    fn bcd_reads_in_hex_as_its_number_does_in_decimal() {
        for bits in (0..=0xffff).chain([0x99_9999, 0x10_0000, 0xa0_0000]) {
            let number = format!("{bits:x}").parse().ok();
            assert_eq!(Bcd.number(bits), number);
            assert!(number.is_none_or(|number| Bcd.bits(number) == bits));
        }
        assert_eq!([4, 12, 24].map(|w| Bcd.most(w)), [9, 999, 999_999]);
        assert_eq!([1, 12, 24].map(|w| Binary.most(w)), [1, 4095, 16_777_215]);
    }
}
