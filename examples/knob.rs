//! Two embedded-hal drivers from crates.io, unchanged: a knob sets the number on a display.
//!
//! `rotary-encoder-hal` reads a quadrature encoder on B0 and B1. `tm1637-embedded-hal` drives a
//! four-digit TM1637 display, with CLK on A0 and DIO on A1. The TM1637 pulls DIO low to
//! acknowledge, so connect A1 through a resistor. A2 to A7 become outputs too, and stay high.

#[path = "simulated/bench.rs"]
pub mod bench;
#[path = "simulated/knob.rs"]
mod simulated;

use std::{process::ExitCode, thread::sleep, time::Duration};

use bench::Result;
use dio8255::{
    Driver,
    chip::{
        Direction::{Input, Output},
        Mode, Pin,
    },
    hal::PortIo,
};
use rotary_encoder_hal::{Direction, Rotary};
use tm1637_embedded_hal::{Brightness, TM1637Builder, formatters::i16_to_4digits};

struct Sleep;

impl embedded_hal::delay::DelayNs for Sleep {
    fn delay_ns(&mut self, ns: u32) {
        sleep(Duration::from_nanos(ns.into()));
    }
}

fn count(mut driver: Driver<impl PortIo>, mut again: impl FnMut() -> Result<bool>) -> Result {
    driver.configure(0, Mode::basic(Output, Input, Input), [0xff, 0, 0])?;
    let pins = driver.into_shared();
    let mut knob = Rotary::new(pins.input_pin(0, Pin::B0)?, pins.input_pin(0, Pin::B1)?);
    let mut display = TM1637Builder::new(
        pins.output_pin(0, Pin::A0)?,
        pins.output_pin(0, Pin::A1)?,
        Sleep,
    )
    .brightness(Brightness::L3)
    .delay_us(5)
    .build_blocking::<4>();

    let failed = |error| format!("the display failed: {error:?}");
    display.init().map_err(failed)?;
    let mut number = 0_i16;
    while again()? {
        number = match knob.update().map_err(|error| error.into_inner())? {
            Direction::Clockwise => (number + 1).min(9999),
            Direction::CounterClockwise => (number - 1).max(0),
            Direction::None => continue,
        };
        display
            .display_slice(0, &i16_to_4digits(number))
            .map_err(failed)?;
    }
    Ok(())
}

fn main() -> ExitCode {
    bench::run(
        |driver| count(driver, bench::every(Duration::from_millis(1))?),
        simulated::demo,
    )
}
