//! Buttons that bounce, and a display.

use dio8255::{chip::Port, mock::MockCard};

use crate::bench::Result;

/// The closed contacts, sample by sample, as `key` is pressed and let go.
fn press(key: u8) -> Vec<u8> {
    [1, 0, 1, 1, 0, 1, 1, 1, 1, 1, 1, 0, 1, 0, 0]
        .map(|closed| closed << key)
        .into()
}

/// Plays `samples` on the buttons, and returns the lit segments after each write to the display.
fn play(samples: &[u8]) -> Result<Vec<String>> {
    let card = MockCard::new(1)?;
    let mut samples = samples.iter();
    crate::show_keys(card.driver(), || {
        let Some(closed) = samples.next() else {
            return Ok(false);
        };
        card.drive(0, Port::A, 0xff, !closed)?;
        Ok(true)
    })?;
    let lit = |byte: u8| {
        ('a'..='g')
            .zip(0..)
            .filter(|(_, bit)| byte >> bit & 1 == 1)
            .map(|(name, _)| name)
            .collect()
    };
    let writes = card
        .take_log()?
        .into_iter()
        .filter(|cycle| cycle.write && cycle.register == 1);
    // Initialization writes the port before and after the mode.
    Ok(writes.skip(2).map(|cycle| lit(cycle.byte)).collect())
}

pub fn demo() -> Result {
    let keys = [7, 2, 5];
    for (key, segments) in keys.iter().zip(play(&keys.map(press).concat())?) {
        println!("button {key} lights segments {segments}");
    }
    Ok(())
}

#[test]
fn each_bouncing_press_shows_its_digit_once() -> Result {
    let shown = play(&(0..8).flat_map(press).collect::<Vec<_>>())?;
    assert_eq!(
        shown,
        [
            "abcdef", "bc", "abdeg", "abcdg", "bcfg", "acdfg", "acdefg", "abc"
        ]
    );
    Ok(())
}

#[test]
fn a_brief_touch_or_two_buttons_at_once_show_nothing() -> Result {
    assert_eq!(
        play(&[&[0x08; 4][..], &[0; 6], &[0x11; 8], &[0x02; 5]].concat())?,
        ["bc"]
    );
    Ok(())
}
