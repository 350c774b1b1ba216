//! The library, through its public interface, on the mock.

mod applications;
#[path = "../common/mod.rs"]
pub mod common;
mod modes;
mod pins;
mod streams;
mod variants;

use dio8255::{Driver, chip::Mode, mock::MockCard};

/// A card set to this mode word with its outputs low, and an empty log and history.
fn configured(word: u8) -> (MockCard, Driver<MockCard>) {
    let card = MockCard::new(1).unwrap();
    let mut driver = card.driver();
    driver
        .configure(0, Mode::from_word(word).unwrap(), [0; 3])
        .unwrap();
    card.take_log().unwrap();
    card.take_history().unwrap();
    (card, driver)
}
