//! Reads an input of several ports as one number.
//!
//! Its ports are read one after another, so a reading may have the old value in one and the new in
//! the next. Two readings in a row that agree cannot, if the value changed only once.

use crate::config::{Pins, PortId};
use crate::error::Result;

/// A line that never agrees with itself must not hold up the timers.
const MAX_READINGS: usize = 8;

/// Reads the pins again until they agree with the reading before, which was `first`. It gives the
/// last reading if they never do.
pub(super) fn confirm(
    pins: &Pins,
    first: u32,
    mut read: impl FnMut(PortId) -> Result<u8>,
) -> Result<u32> {
    let mut last = first;
    for _ in 1..MAX_READINGS {
        let mut bytes: Vec<(PortId, u8)> = Vec::new();
        for port in pins.ports() {
            if bytes.iter().all(|&(done, _)| done != port) {
                bytes.push((port, read(port)?));
            }
        }
        let byte_of = |port| bytes.iter().find(|b| b.0 == port).map_or(0, |b| b.1);
        let before = std::mem::replace(&mut last, pins.read(byte_of));
        if before == last {
            break;
        }
    }
    Ok(last)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, Id, Source};

    fn pins() -> Pins {
        let text = r#"
            card.rack = { model = "pc-dio24", base = 0x210 }
            line.dial = { pin = ["A", "B", "C0-C3"], direction = "input" }
        "#;
        let config = Config::parse(Source::BuiltIn, text.into()).unwrap();
        config.target("dial").unwrap().pins
    }

    #[test]
    fn a_change_between_any_two_reads_gives_the_old_value_or_the_new() {
        let (pins, old, new) = (pins(), 0x0_ffff_u32, 0x1_0000);
        for changes_at in 0..10 {
            let mut reads = 0;
            let mut read = |port: PortId| {
                reads += 1;
                let value = if reads > changes_at { new } else { old };
                // The spare pins of port C never rest.
                value.to_le_bytes()[port.index()] | if port.index() == 2 { reads << 4 } else { 0 }
            };
            let bytes: Vec<u8> = pins.ports().map(&mut read).collect();
            let first = pins.read(|port| bytes[port.index()]);
            let value = confirm(&pins, first, |port| Ok(read(port))).unwrap();
            assert!(value == old || value == new, "{value:#x} at {changes_at}");
            assert!(reads <= 12);
        }
    }

    #[test]
    fn a_line_that_never_rests_is_given_up_on() {
        let mut reads = 0;
        let restless = |_| {
            reads += 1;
            Ok(reads)
        };
        assert_eq!(confirm(&pins(), 0, restless), Ok(0x5_1413));
    }
}
