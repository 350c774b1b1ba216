//! Pins as users write them.

use std::fmt;

use crate::chip::Port;

/// `[CARD:][CHIP.]PIN`, parsed but not yet looked up.
#[derive(Debug, Eq, PartialEq)]
pub(crate) struct PinName<'a> {
    pub card: Option<&'a str>,
    pub chip: Option<usize>,
    pub port: Port,
    pub mask: u8,
    /// Whether the pins were written as a whole port or a half of port C. Their value is then shown
    /// in hex.
    pub whole: bool,
}

impl<'a> PinName<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let (card, rest) = match text.split_once(':') {
            Some((card, rest)) => (Some(card), rest),
            None => (None, text),
        };
        let (chip, pin) = match rest.split_once('.') {
            Some((chip, pin)) => (Some(digits(chip)?), pin),
            None => (None, rest),
        };
        let (first, last) = match pin.split_once('-') {
            Some((first, last)) => (first.trim_end(), Some(last.trim_start())),
            None => (pin, None),
        };
        let (port, tail) = letter(first)?;
        let mask = match (tail, last) {
            ("", None) => 0xff,
            ("L" | "l", None) if port == Port::C => 0x0f,
            ("U" | "u", None) if port == Port::C => 0xf0,
            (low, None) => 1 << bit(low)?,
            (low, Some(last)) => {
                let (other, high) = letter(last).unwrap_or((port, last));
                let (low, high) = (bit(low)?, bit(high)?);
                (other == port && low <= high).then(|| 0xff << low & 0xff >> (7 - high))?
            }
        };
        Some(Self {
            card,
            chip,
            port,
            mask,
            whole: last.is_none() && mask.count_ones() > 1,
        })
    }
}

/// The standard spelling, with the card and chip that were written.
impl fmt::Display for PinName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(card) = self.card {
            write!(f, "{card}:")?;
        }
        if let Some(chip) = self.chip {
            write!(f, "{chip}.")?;
        }
        match (self.whole, self.mask) {
            (true, 0x0f) => f.write_str("CL"),
            (true, 0xf0) => f.write_str("CU"),
            (false, 0xff) => write!(f, "{0}0-{0}7", self.port),
            _ => show_pins(f, self.port, self.mask),
        }
    }
}

/// Parses `[CARD:][CHIP]` or a bare `CARD`.
pub(crate) fn split_chip(text: &str) -> Option<(Option<&str>, Option<usize>)> {
    match text.split_once(':') {
        Some((card, "")) => Some((Some(card), None)),
        Some((card, chip)) => Some((Some(card), Some(digits(chip)?))),
        None => Some(digits(text).map_or((Some(text), None), |chip| (None, Some(chip)))),
    }
}

fn letter(text: &str) -> Option<(Port, &str)> {
    let text = text.strip_prefix(['P', 'p']).unwrap_or(text);
    let index = b"ABC".iter().position(|letter| {
        let first = text.as_bytes().first();
        first.is_some_and(|first| first.eq_ignore_ascii_case(letter))
    })?;
    Some((Port::ALL[index], &text[1..]))
}

fn digits(text: &str) -> Option<usize> {
    let plain = text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| plain)
}

fn bit(text: &str) -> Option<usize> {
    digits(text).filter(|bit| *bit < 8 && text.len() == 1)
}

/// Writes a run of pins without card or chip: `A0`, `C0-C3`, `B`.
pub(super) fn show_pins(f: &mut fmt::Formatter<'_>, port: Port, mask: u8) -> fmt::Result {
    let low = mask.trailing_zeros() % 8;
    match mask.count_ones() {
        8 => write!(f, "{port}"),
        0 | 1 => write!(f, "{port}{low}"),
        width => write!(f, "{port}{low}-{port}{}", low + width - 1),
    }
}
