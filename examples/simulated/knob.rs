//! A quadrature encoder, and a TM1637 that decodes its two wires.

use dio8255::{chip::Port, mock::MockCard};

use crate::bench::{self, Result};

const CLK: u8 = 0x01;
const DIO: u8 = 0x02;
const SET_ADDRESS: u8 = 0xc0;
const DIGITS: [u8; 10] = [0x3f, 0x06, 0x5b, 0x4f, 0x66, 0x6d, 0x7d, 0x07, 0x7f, 0x6f];
/// B1 and B0 through one clockwise cycle.
const PHASES: [u8; 4] = [0b11, 0b01, 0b00, 0b10];

/// Turns the knob by each of `steps`, and returns each number that the display was sent.
fn turn(steps: &[i8]) -> Result<Vec<String>> {
    let card = MockCard::new(1)?;
    let (mut before, mut bits, mut shown) = (0xff, Vec::new(), Vec::new());
    let display = |card: &MockCard| {
        let [now, ..] = card.pins(0)?;
        let moved = now ^ std::mem::replace(&mut before, now);
        if now & moved & CLK != 0 {
            bits.push(u8::from(now & DIO != 0));
        } else if now & CLK != 0 && moved & DIO != 0 {
            // A start or a stop. Each byte has 8 bits, lowest first, and a clock to acknowledge.
            let byte = |bits: &[u8]| bits[..8].iter().rfold(0, |byte, bit| byte << 1 | bit);
            if let [SET_ADDRESS, segments @ ..] =
                &bits.chunks_exact(9).map(byte).collect::<Vec<_>>()[..]
            {
                let digit = |lit| {
                    ('0'..)
                        .zip(DIGITS)
                        .find(|digit| digit.1 == lit)
                        .map(|digit| digit.0)
                };
                shown.push(segments.iter().copied().filter_map(digit).collect());
            }
            bits.clear();
        }
        Ok(())
    };
    let (mut steps, mut position) = (steps.iter(), 0_i32);
    crate::count(bench::wired(&card, display), || {
        let Some(&step) = steps.next() else {
            return Ok(false);
        };
        position += i32::from(step);
        card.drive(0, Port::B, 0b11, PHASES[position.rem_euclid(4) as usize])?;
        Ok(true)
    })?;
    // The first is the blank that clears the display.
    Ok(shown.split_off(1))
}

pub fn demo() -> Result {
    for number in turn(&[1, 1, 1, -1])? {
        println!("the display shows {number}");
    }
    Ok(())
}

#[test]
fn the_display_follows_the_knob_both_ways() -> Result {
    let shown = turn(&[&[1; 11][..], &[0, -1, -1]].concat())?;
    assert_eq!(
        shown,
        [
            "1", "2", "3", "4", "5", "6", "7", "8", "9", "10", "11", "10", "9"
        ]
    );
    Ok(())
}
