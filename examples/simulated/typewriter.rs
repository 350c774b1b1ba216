//! A typist, and a printer that takes every byte.

use std::{thread, time::Duration};

use dio8255::{chip::Handshake, mock::MockCard};

use crate::bench::Result;

/// Types `text` and Ctrl-D at a key every 10 ms, and returns what was printed.
fn type_in(card: &MockCard, text: &str) -> Result<String> {
    card.drain(0, Handshake::BOut, &mut [], u64::MAX)?;
    thread::scope(|scope| {
        scope.spawn(|| {
            text.bytes().chain([0x04]).try_for_each(|key| {
                thread::sleep(Duration::from_millis(10));
                card.feed(0, Handshake::AIn, &[key]).map(drop)
            })
        });
        crate::transcribe(card.driver(), Some(card.irq()?))
    })?;
    let mut paper = [0; 256];
    let count = card.drain(0, Handshake::BOut, &mut paper, 0)?;
    Ok(str::from_utf8(&paper[..count])?.to_owned())
}

pub fn demo() -> Result {
    for line in type_in(&MockCard::new(1)?, "Hello, 8255")?.lines() {
        println!("printed: {line}");
    }
    Ok(())
}

#[test]
fn the_printer_gets_the_heading_and_every_key() -> Result {
    let card = MockCard::new(1)?;
    assert_eq!(type_in(&card, "Hello, 8255")?, "READY\r\nHello, 8255");
    assert_eq!(crate::bench::mode_words(&card)?, [0xb4]);
    Ok(())
}
