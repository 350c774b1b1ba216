//! Debian's kernel under QEMU's software emulation, with 8255 cards that this process emulates.
//!
//! Real `in` and `out` instructions, /dev/port, sysfs, UIO, VFIO and Comedi all reach the cards,
//! and a test sees every bus cycle and every pin. A boot takes seconds, so one test holds several
//! named checks:
//!
//! ```text
//! let card = Card::new(Model::isa(0x210));
//! let guest = Guest::with(&[&card]).file("/etc/dio8255/config.toml", CONFIG).boot();
//! guest.check("a relay switches", || {
//!     guest.start_afresh();
//!     guest.ok("dio8255 set relay1=on");
//!     assert_eq!(card.port(0, A), 0xfe);
//! });
//! ```

mod board;
mod card;
mod chip;
mod guest;
pub mod host;
mod model;
mod plx;
mod proxy;
mod qemu;
mod setup;
mod wiring;

use std::thread;
use std::time::{Duration, Instant};

pub use board::Cycle;
pub use card::Card;
pub use chip::{A, B, C, Variants};
pub use guest::Guest;
pub use model::{Bar, Bridge, Model, Source};
pub use setup::Setup;
pub use wiring::Pin;

/// Whether `condition` comes to hold within a minute.
#[must_use]
pub fn eventually(mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(Duration::from_millis(20));
    }
    true
}

/// Bus cycles as text: `W0+3=8b W0+0=ff R0+0=ff`.
pub fn describe(cycles: &[Cycle]) -> String {
    cycles
        .iter()
        .map(Cycle::to_string)
        .collect::<Vec<_>>()
        .join(" ")
}
