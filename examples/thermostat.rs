//! A thermostat, in mode 0 (control word 0x91): heater below 10 °C, fan above 35 °C.
//!
//! An LM135 sensor feeds an ADC0801, trimmed so that the byte on port A is degrees Celsius.
//! The fan and the heater are active high, so give their pins pull-down resistors.
//!
//! The converter's INTR# goes to C0, its WR# to C4 and its RD# to C7. The fan is on C5 and the
//! heater on C6, and port B is driven low. Both loads go off on Ctrl-C or if the converter stops
//! answering, but not on `kill -9`. For a real heater, use the daemon and a line watchdog.

#[path = "simulated/bench.rs"]
pub mod bench;
#[path = "simulated/thermostat.rs"]
mod simulated;

use std::{process::ExitCode, thread::sleep, time::Duration};

use bench::Result;
use dio8255::{
    Driver,
    chip::{
        Direction::{Input, Output},
        Level::{High, Low},
        Mode, Pin, Port,
    },
    hal::PortIo,
};

const MODE: Mode = Mode {
    c_upper: Output,
    ..Mode::basic(Input, Output, Input)
};
// The converter's INTR#, WR# and RD#.
const DONE: Pin = Pin::C0;
const START: Pin = Pin::C4;
const READ: Pin = Pin::C7;
const FAN: u8 = Pin::C5.bit.mask();
const HEATER: u8 = Pin::C6.bit.mask();

fn measure(driver: &mut Driver<impl PortIo>) -> Result<u8> {
    driver.bsr(0, START.bit, Low)?;
    driver.bsr(0, START.bit, High)?;
    for _ in 0..100 {
        if driver.read_pin(0, DONE)? == Low {
            driver.bsr(0, READ.bit, Low)?;
            let celsius = driver.read_port(0, Port::A)?;
            driver.bsr(0, READ.bit, High)?;
            return Ok(celsius);
        }
        sleep(Duration::from_micros(100));
    }
    Err("the converter does not finish; check that its INTR# is on C0 and its WR# on C4".into())
}

fn regulate(mut driver: Driver<impl PortIo>, mut again: impl FnMut() -> Result<bool>) -> Result {
    // Once only: each mode write would drop the fan, the heater and both strobes.
    driver.configure(0, MODE, [0, 0, START.bit.mask() | READ.bit.mask()])?;
    let mut control = || {
        while again()? {
            let loads = match measure(&mut driver)? {
                ..10 => HEATER,
                10..=35 => 0,
                36.. => FAN,
            };
            driver.write_bits(0, Port::C, FAN | HEATER, loads)?;
        }
        Ok(())
    };
    // However the loop ends, the loads go off.
    let result = control();
    driver.write_bits(0, Port::C, FAN | HEATER, 0)?;
    result
}

fn main() -> ExitCode {
    bench::run(
        |driver| regulate(driver, bench::every(Duration::from_secs(1))?),
        simulated::demo,
    )
}
