//! A logic analyser on port C.

use dio8255::{
    chip::Port,
    mock::{Change, MockCard},
};

use crate::bench::Result;

/// Runs the program, and returns the edges that it made.
fn capture(card: &MockCard) -> Result<Vec<Change>> {
    card.drive(0, Port::C, 0xff, 0)?; // pull-down resistors
    card.take_history()?;
    crate::pulse(card.driver())?;
    Ok(card.take_history()?)
}

pub fn demo() -> Result {
    let edges = capture(&MockCard::new(1)?)?;
    for edge in &edges {
        let ms = (edge.monotonic_ns - edges[0].monotonic_ns) as f64 / 1e6;
        println!(
            "{ms:6.3} ms  {}{}={}",
            edge.port,
            edge.bit,
            u8::from(edge.high)
        );
    }
    Ok(())
}

#[test]
fn pc7_and_pc3_are_high_for_10_ms_by_the_four_bsr_words() -> Result {
    let card = MockCard::new(1)?;
    let edges = capture(&card)?;
    let seen: Vec<_> = edges
        .iter()
        .map(|edge| (edge.port, edge.bit, edge.high))
        .collect();
    assert_eq!(
        seen,
        [
            (Port::C, 7, true),
            (Port::C, 3, true),
            (Port::C, 3, false),
            (Port::C, 7, false)
        ]
    );
    assert!(edges[2].monotonic_ns - edges[1].monotonic_ns >= 10_000_000);
    let cycles: Vec<_> = card
        .take_log()?
        .iter()
        .map(|cycle| (cycle.register, cycle.byte))
        .collect();
    assert_eq!(
        cycles,
        [
            (3, 0x92),
            (2, 0),
            (3, 0x0f),
            (3, 0x07),
            (3, 0x06),
            (3, 0x0e)
        ]
    );
    Ok(())
}
