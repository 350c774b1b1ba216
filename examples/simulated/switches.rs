//! Twelve switches and twelve LEDs.

use dio8255::{chip::Port, mock::MockCard};

use crate::bench::Result;

/// Sets the switches to each of `settings` for one round, and returns what the LEDs showed.
fn flip(card: &MockCard, settings: &[u16]) -> Result<Vec<u16>> {
    let mut settings = settings.iter();
    let mut shown = Vec::new();
    crate::mirror(card.driver(), || {
        let [a, _, c] = card.pins(0)?;
        shown.push(u16::from_be_bytes([c >> 4, a]));
        let Some([four, eight]) = settings.next().map(|setting| setting.to_be_bytes()) else {
            return Ok(false);
        };
        card.drive(0, Port::B, 0xff, eight)?;
        card.drive(0, Port::C, 0x0f, four)?;
        Ok(true)
    })?;
    Ok(shown.split_off(1))
}

pub fn demo() -> Result {
    let settings = [0x9a5, 0x63c, 0xf00];
    for (switches, leds) in settings.iter().zip(flip(&MockCard::new(1)?, &settings)?) {
        println!("switches {switches:012b}  LEDs {leds:012b}");
    }
    Ok(())
}

#[test]
fn each_switch_lights_its_own_led() -> Result {
    let card = MockCard::new(1)?;
    let settings: Vec<u16> = (0..12)
        .map(|switch| 1 << switch)
        .chain([0xfff, 0x9a5, 0])
        .collect();
    assert_eq!(flip(&card, &settings)?, settings);
    assert_eq!(crate::bench::mode_words(&card)?, [0x83]);
    Ok(())
}
