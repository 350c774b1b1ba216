//! A 10 ms pulse on PC7 and PC3, by bit set/reset (BSR).
//!
//! All of port C becomes an output, and its other pins stay low.

#[path = "simulated/bench.rs"]
pub mod bench;
#[path = "simulated/pulse.rs"]
mod simulated;

use std::{process::ExitCode, thread::sleep, time::Duration};

use bench::Result;
use dio8255::{
    Driver,
    chip::{
        Direction::{Input, Output},
        Level, Mode, Pin,
    },
    hal::PortIo,
};

fn pulse(mut driver: Driver<impl PortIo>) -> Result {
    // BSR moves only an output, so a mode word comes first.
    driver.configure(0, Mode::basic(Input, Input, Output), [0; 3])?;
    driver.bsr(0, Pin::C7.bit, Level::High)?;
    driver.bsr(0, Pin::C3.bit, Level::High)?;
    sleep(Duration::from_millis(10));
    driver.bsr(0, Pin::C3.bit, Level::Low)?;
    driver.bsr(0, Pin::C7.bit, Level::Low)?;
    Ok(())
}

fn main() -> ExitCode {
    bench::run(pulse, simulated::demo)
}
