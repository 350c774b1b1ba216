//! A Linux userspace driver for 8255 ISA and PCI digital I/O cards.
//!
//! | To | Use |
//! |---|---|
//! | Switch named lines, with interlocks and timers, without root | [`Client`], to a running daemon |
//! | Own a card, and move its pins in one bus cycle | [`open`], which gives a [`Driver`] |
//! | Move bytes in modes 1 and 2, or hand pins to an embedded-hal driver | [`SharedDriver`] |
//! | Test with no card | [`mock::MockCard`] |
//! | Drive a chip on a bus of your own | [`hal::PortIo`] and [`Layout`] |
//!
//! Code that is generic over the bus runs on the mock and on a card:
//!
//! ```
//! use dio8255::chip::{Direction::{Input, Output}, Level, Mode, Pin};
//! use dio8255::{Driver, Result, hal::PortIo, mock::MockCard};
//!
//! fn first_relay_on(driver: &mut Driver<impl PortIo>) -> Result<()> {
//!     // Chip 0 has active-low relays on port A, so they start high.
//!     driver.configure(0, Mode::basic(Output, Input, Input), [0xff, 0, 0])?;
//!     driver.write_pin(0, Pin::A0, Level::Low)
//! }
//!
//! let card = MockCard::new(1)?;
//! first_relay_on(&mut card.driver())?; // or dio8255::open("pc-dio24@0x210")?
//! assert_eq!(card.pins(0)?[0], 0xfe);
//! # Ok::<(), dio8255::Error>(())
//! ```
//!
//! A [`Driver`] knows pins and levels, and no rules. Its outputs stay as they are when it is dropped
//! or its process dies. Put a load that must turn off behind the daemon.
//!
//! The crate has run on its mock and on cards emulated in QEMU, and never on a physical card.
//!
//! # Features
//!
//! All are on by default. `embedded-hal` adds the embedded-hal 1.0 pin traits. `cli` is the program
//! and its daemon, to which `modbus`, `mqtt`, `panel` and `vcd` add commands. With
//! `default-features = false`, the crate is the driver, the mock and [`Client`].

// The library shares these modules with the program, which uses more of each.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports, unused_macros))]

mod backend;
#[cfg(any(feature = "modbus", feature = "mqtt"))]
mod bridge;
mod card;
pub mod chip;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod config;
#[cfg(feature = "cli")]
mod control;
#[cfg(feature = "cli")]
mod daemon;
mod driver;
mod error;
#[cfg(fuzzing)]
pub mod fuzzing;
pub mod hal;
pub mod mock;
mod rpc;
mod sys;
mod time;

pub use backend::{Device, open};
pub use card::Layout;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run_command;
pub use driver::{
    Bidirectional, Driver, InputPin, OutputPin, SharedDriver, StrobedInput, StrobedOutput,
};
pub use error::{Error, ErrorKind, Result};
pub use rpc::client::{Client, Pulse, WaitOptions, WaitOutcome};
#[cfg(feature = "embedded-hal")]
pub use rpc::client_pin::ClientPin;
pub use rpc::protocol::{Event, Notice, Value, reply::Stamp};

/// Runs the manual's Rust examples as doctests.
#[cfg(doctest)]
#[doc = include_str!("../docs/programming.md")]
struct Manual;
