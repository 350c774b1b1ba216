//! The other computer. It answers a line with the same line in capitals.
//!
//! It moves one handshake pin every few bus cycles, so its pulses outlast several status reads.

use std::collections::VecDeque;

use dio8255::{chip::Port, mock::MockCard};

use crate::bench::{self, Result};

const STB: u8 = 0x10;
const IBF: u8 = 0x20;
const ACK: u8 = 0x40;
const OBF: u8 = 0x80;

/// Returns what the other computer heard, and the answer that the program got.
fn converse(card: &MockCard, question: &str) -> Result<(String, String)> {
    let (mut heard, mut to_say, mut cycles) = (String::new(), VecDeque::new(), 0);
    let other_computer = |card: &MockCard| {
        cycles += 1;
        let [a, _, c] = card.pins(0)?;
        if cycles % 3 != 0 {
            Ok(())
        } else if c & ACK == 0 {
            heard.push(a.into());
            if a == b'\n' {
                to_say.extend(heard.to_ascii_uppercase().bytes());
            }
            card.drive(0, Port::C, ACK, ACK)
        } else if c & STB == 0 {
            card.drive(0, Port::C, STB, STB)?;
            card.drive(0, Port::A, 0xff, 0xff)
        } else if c & OBF == 0 {
            card.drive(0, Port::C, ACK, 0)
        } else if c & IBF == 0
            && let Some(byte) = to_say.pop_front()
        {
            card.drive(0, Port::A, 0xff, byte)?;
            card.drive(0, Port::C, STB, 0)
        } else {
            Ok(())
        }
    };
    let answer = crate::ask(bench::wired(card, other_computer), question)?;
    Ok((heard, answer))
}

pub fn demo() -> Result {
    let (heard, answer) = converse(&MockCard::new(1)?, crate::QUESTION)?;
    println!("the other computer heard: {heard:?}\nanswer: {answer:?}");
    Ok(())
}

#[test]
fn a_line_crosses_each_way_with_no_byte_lost_or_doubled() -> Result {
    let card = MockCard::new(1)?;
    let (heard, answer) = converse(&card, "bookkeeper 8255")?;
    assert_eq!(
        (&*heard, &*answer),
        ("bookkeeper 8255\n", "BOOKKEEPER 8255")
    );
    assert_eq!(bench::mode_words(&card)?, [0xcb]);
    Ok(())
}
