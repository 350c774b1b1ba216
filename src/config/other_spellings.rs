//! Other manufacturers' names for ports and pins.
//!
//! A name that gives the port by its letter is unambiguous, and is accepted. A name that uses a
//! number is ambiguous, because manufacturers count from different places, so it only gets a hint.
//! Unlike the spellings of [`PinName::parse`], none of these is reserved: a line may have such a
//! name.

use super::pin_name::PinName;
use crate::chip::Port;

/// Measurement Computing's `FIRSTPORTA` to `EIGHTHPORTCH`.
const ORDINALS: [&str; 8] = [
    "FIRST", "SECOND", "THIRD", "FOURTH", "FIFTH", "SIXTH", "SEVENTH", "EIGHTH",
];
const UPPER_HALF: [&str; 4] = ["H", "HI", "HIGH", "UPPER"];
const LOWER_HALF: [&str; 3] = ["LO", "LOW", "LOWER"];
/// The words that may come before a number that counts through all of a card's pins.
const CHANNEL: [&str; 10] = [
    "", "CH", "CHAN", "CHANNEL", "BIT", "LINE", "D", "DIO", "IO", "MODULE",
];

/// Parses another manufacturer's spelling, if it is unambiguous. It may follow our `[CARD:][CHIP.]`
/// prefix.
pub(super) fn parse(text: &str) -> Option<PinName<'_>> {
    let (card, rest) = split_card(text);
    let numbered = rest.split_once('.');
    let numbered = numbered.and_then(|(chip, rest)| Some((number(chip)?, rest)));
    let words = squeeze(numbered.map_or(rest, |(_, rest)| rest));
    let ordinal = ORDINALS.iter().enumerate().find_map(|(chip, ordinal)| {
        let rest = words.strip_prefix(ordinal)?;
        rest.starts_with("PORT").then_some((chip, rest))
    });
    let chip = match (numbered.map(|(chip, _)| chip), ordinal) {
        (Some(chip), Some((other, _))) if chip != other => return None,
        (None, Some((chip, _))) => (chip > 0).then_some(chip),
        (chip, _) => chip,
    };
    let pins = lettered(ordinal.map_or(&words, |(_, rest)| rest))?;
    Some(PinName { card, chip, ..pins })
}

/// Whether `text` could be a typo for a name that the user has defined, and so must not be read as
/// pins.
pub(super) fn resembles(text: &str, name: &str) -> bool {
    let (text, name) = (squeeze(text), squeeze(name));
    text.len().abs_diff(name.len()) <= 1 && strsim::osa_distance(&text, &name) <= 1
}

/// A hint that gives our spelling of what `text` most likely means.
pub(super) fn hint(text: &str) -> Option<String> {
    if let Some(pins) = parse(text).or_else(|| run_in_any_order(text)) {
        return Some(format!("for the pins, write {pins}"));
    }
    // NI puts the device first, as in Dev1/port0/line3.
    let (card, rest) = split_card(text);
    let rest = match rest.split_once('/') {
        Some((device, rest)) if squeeze(device).starts_with("DEV") => rest,
        _ => rest,
    };
    let words = squeeze(rest);
    let guess = channel(&words)
        .or_else(|| numbered_port(rest))
        .or_else(|| chip_before_port(&words))
        .or_else(|| chip_before_bit(&words));
    if let Some((condition, pins)) = guess {
        let pins = PinName { card, ..pins };
        return Some(format!("if {condition}, write {pins}"));
    }
    let connector = words.strip_prefix("PIN").and_then(number);
    let hint = "pins go by port and bit, such as A0; \
                /usr/share/doc/dio8255/docs/wiring.md has the connectors' pinouts";
    connector.map(|_| hint.into())
}

fn split_card(text: &str) -> (Option<&str>, &str) {
    text.split_once(':')
        .map_or((None, text), |(card, rest)| (Some(card), rest))
}

/// Converts text to upper case, and removes the characters that only separate words.
fn squeeze(text: &str) -> String {
    let kept = text.chars().take(80).filter(|c| !" _./[]".contains(*c));
    kept.collect::<String>().to_ascii_uppercase()
}

fn number(text: &str) -> Option<usize> {
    let plain = text.len() <= 3 && text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| plain)
}

/// Parses a name such as `PORTA`, `PORTABIT3`, `PCH` or `CLOW`, after [`squeeze`].
fn lettered(words: &str) -> Option<PinName<'static>> {
    let words = words.replace("PORT-", "P").replace("PORT", "P");
    let words = words.strip_prefix('P').unwrap_or(&words);
    let ours = match words.split_at_checked(1)? {
        ("C", half) if UPPER_HALF.contains(&half) => "CU".to_owned(),
        ("C", half) if LOWER_HALF.contains(&half) => "CL".to_owned(),
        (letter @ ("A" | "B" | "C"), rest) => {
            let bit = rest.strip_prefix("BIT").filter(|bit| !bit.is_empty());
            format!("{letter}{}", bit.unwrap_or(rest))
        }
        _ => return None,
    };
    let pins = PinName::parse(&ours).filter(|pins| pins.card.is_none())?;
    Some(PinName {
        card: None,
        chip: None,
        port: pins.port,
        mask: pins.mask,
        whole: pins.whole,
    })
}

/// `PC7-PC4`, `A0..A3` or `PA[7:0]`. A falling run might also mean that its bits are reversed.
fn run_in_any_order(text: &str) -> Option<PinName<'_>> {
    let (first, last) = ["..", "-", ":"]
        .iter()
        .find_map(|to| text.rsplit_once(to))?;
    let first = parse(first).filter(|pins| pins.mask.is_power_of_two())?;
    let last = squeeze(last);
    let last = lettered(&last).or_else(|| lettered(&format!("{}{last}", first.port)))?;
    let (low, high) = (first.mask.min(last.mask), first.mask.max(last.mask));
    (last.port == first.port && last.mask.is_power_of_two()).then(|| PinName {
        mask: high - low + high,
        ..first
    })
}

/// A port that is counted through the whole card, or one bit of it.
fn nth_port(index: usize, bit: Option<usize>) -> PinName<'static> {
    PinName {
        card: None,
        chip: (index >= 3).then_some(index / 3),
        port: Port::ALL[index % 3],
        mask: bit.map_or(0xff, |bit| 1 << bit),
        whole: bit.is_none(),
    }
}

/// The assumption that a guess depends on, and the guessed pins.
type Guess = (&'static str, PinName<'static>);

/// `8`, `CH8` or `DIO8`. A bare number could also be a pin of the connector.
fn channel(words: &str) -> Option<Guess> {
    let after = |word: &&str| number(words.strip_prefix(word)?);
    let channel = CHANNEL.iter().find_map(after)?;
    let pin = nth_port(channel / 8, Some(channel % 8));
    Some(("that is a channel, counted from 0 as in Comedi", pin))
}

/// `port1`, `port1/line3` or `P1.3`.
fn numbered_port(text: &str) -> Option<Guess> {
    let words = squeeze(&text.replace(['.', '/'], "-"));
    let rest = words.strip_prefix("PORT").or(words.strip_prefix('P'))?;
    let rest = rest.replace("-LINE", "-").replace("LINE", "-");
    let (port, bit) = match rest.split_once('-') {
        Some((port, bit)) => (port, Some(number(bit).filter(|bit| *bit < 8)?)),
        None => (&*rest, None),
    };
    Some(("port 0 is port A", nth_port(number(port)?, bit)))
}

/// ADLINK's `P2A` or `P1CH`, and the `BPA0` of NI's 96-line cards.
fn chip_before_port(words: &str) -> Option<Guess> {
    let (condition, chip, rest) = match words.as_bytes() {
        [b'P', digit @ b'1'..=b'9', ..] => ("P1 is the first chip", digit - b'1', &words[2..]),
        [letter @ b'A'..=b'D', b'P', ..] => ("PPI A is the first chip", letter - b'A', &words[1..]),
        _ => return None,
    };
    let chip = Some(chip.into());
    Some((
        condition,
        PinName {
            chip,
            ..lettered(rest)?
        },
    ))
}

/// `PA10` or `PC07`.
fn chip_before_bit(words: &str) -> Option<Guess> {
    let [b'P', letter, chip @ b'0'..=b'9', bit] = *words.as_bytes() else {
        return None;
    };
    let pin = lettered(str::from_utf8(&[letter, bit]).ok()?).filter(|pin| !pin.whole)?;
    let chip = Some((chip - b'0').into());
    Some(("the first digit is the chip", PinName { chip, ..pin }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spelling_with_the_port_letter_is_accepted() {
        for (theirs, ours) in [
            ("CH", "CU"),
            ("pch", "CU"),
            ("C_HIGH", "CU"),
            ("Port C upper", "CU"),
            ("PCLO", "CL"),
            ("PORTCL", "CL"),
            ("PORTA", "A"),
            ("port-b", "B"),
            ("PORTB3", "B3"),
            ("PORTB.3", "B3"),
            ("Port_A_bit_7", "A7"),
            ("PA.0", "A0"),
            ("PC[5]", "C5"),
            ("PORTA0-PORTA3", "A0-A3"),
            ("FIRSTPORTB", "B"),
            ("SecondPortCH", "1.CU"),
            ("rack:EIGHTHPORTA", "rack:7.A"),
            ("rack:1.PORTC.2", "rack:1.C2"),
            ("1.SECONDPORTA", "1.A"),
        ] {
            assert_eq!(
                parse(theirs).map(|p| p.to_string()).as_deref(),
                Some(ours),
                "{theirs}"
            );
        }
    }

    #[test]
    fn an_ambiguous_spelling_only_gets_a_hint() {
        for (theirs, ours) in [
            ("8", "B0"),
            ("CH0", "A0"),
            ("channel 23", "C7"),
            ("rack:DIO24", "rack:1.A0"),
            ("port1", "B"),
            ("Dev1/port0/line3", "A3"),
            ("P5.7", "1.C7"),
            ("P2CH", "1.CU"),
            ("P1A3", "0.A3"),
            ("BPC7", "1.C7"),
            ("PA10", "1.A0"),
            ("PC7-PC4", "C4-C7"),
            ("PC3-0", "C0-C3"),
            ("A0..A3", "A0-A3"),
            ("PB[7:0]", "B0-B7"),
        ] {
            assert_eq!(parse(theirs), None, "{theirs}");
            let hint = hint(theirs).unwrap_or_default();
            assert!(hint.ends_with(&format!("write {ours}")), "{theirs}: {hint}");
        }
        assert!(hint("pin37").unwrap().contains("wiring.md"));
    }

    #[test]
    fn other_words_are_not_pins() {
        for text in [
            "",
            "port",
            "portal",
            "pump",
            "chime",
            "abit",
            "PORTD",
            "PORTAH",
            "FIRSTA",
            "PPA",
            "é",
            "0.SECONDPORTA",
            "A0-B3",
            "P0.8",
            "99999999999999999999",
            "Pé",
            "PAé",
        ] {
            assert_eq!((parse(text), hint(text)), (None, None), "{text}");
        }
    }
}
