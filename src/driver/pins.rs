//! Handles for single pins, which are also embedded-hal's digital pins.

use super::{card::check_plain, shared::SharedDriver};
use crate::{
    chip::{Level, Pin},
    error::Result,
    hal::PortIo,
};

/// One plain output. With the `embedded-hal` feature it is a `StatefulOutputPin`.
///
/// A pin has its port's direction, so a driver crate that reverses a pin needs two pins. Linux can
/// pause the process at any time, so avoid devices that limit the length of a pulse.
#[derive(Debug)]
pub struct OutputPin<B> {
    shared: SharedDriver<B>,
    chip: usize,
    pin: Pin,
}

/// One plain pin, to read. With the `embedded-hal` feature it is an `InputPin`.
#[derive(Debug)]
pub struct InputPin<B> {
    shared: SharedDriver<B>,
    chip: usize,
    pin: Pin,
}

impl<B: PortIo> SharedDriver<B> {
    /// A handle for a plain output. The pin keeps its level now, and when the handle is dropped.
    pub fn output_pin(&self, chip: usize, pin: Pin) -> Result<OutputPin<B>> {
        self.with(|driver| driver.with_outputs(chip, pin.port, pin.bit.mask()))?;
        Ok(OutputPin {
            shared: self.clone(),
            chip,
            pin,
        })
    }

    /// A handle that reads a pin. It changes no direction, so on an output it reads that back.
    pub fn input_pin(&self, chip: usize, pin: Pin) -> Result<InputPin<B>> {
        self.with(|driver| check_plain(chip, driver.chip(chip)?.known, pin))?;
        Ok(InputPin {
            shared: self.clone(),
            chip,
            pin,
        })
    }
}

impl<B: PortIo> OutputPin<B> {
    /// Drives the pin, in one bus cycle.
    pub fn write(&mut self, level: Level) -> Result<()> {
        self.shared
            .with(|driver| driver.write_pin(self.chip, self.pin, level))
    }

    /// The level last written, with no bus cycle.
    pub fn written(&self) -> Result<Level> {
        let Pin { port, bit } = self.pin;
        let known = self
            .shared
            .with(|driver| driver.with_outputs(self.chip, port, bit.mask()))?;
        Ok(bit.level_in(known.shadow[port.index()]))
    }
}

impl<B: PortIo> InputPin<B> {
    /// Reads the pin, in one bus cycle.
    pub fn read(&mut self) -> Result<Level> {
        self.shared
            .with(|driver| driver.read_pin(self.chip, self.pin))
    }
}

#[cfg(feature = "embedded-hal")]
mod traits {
    use embedded_hal::digital;

    use super::{InputPin, Level, OutputPin, PortIo, Result};
    use crate::error::Error;

    impl digital::Error for Error {
        fn kind(&self) -> digital::ErrorKind {
            digital::ErrorKind::Other
        }
    }

    impl<B> digital::ErrorType for OutputPin<B> {
        type Error = Error;
    }

    impl<B: PortIo> digital::OutputPin for OutputPin<B> {
        fn set_low(&mut self) -> Result<()> {
            self.write(Level::Low)
        }

        fn set_high(&mut self) -> Result<()> {
            self.write(Level::High)
        }
    }

    impl<B: PortIo> digital::StatefulOutputPin for OutputPin<B> {
        fn is_set_high(&mut self) -> Result<bool> {
            Ok(self.written()? == Level::High)
        }

        fn is_set_low(&mut self) -> Result<bool> {
            Ok(self.written()? == Level::Low)
        }
    }

    impl<B> digital::ErrorType for InputPin<B> {
        type Error = Error;
    }

    impl<B: PortIo> digital::InputPin for InputPin<B> {
        fn is_high(&mut self) -> Result<bool> {
            Ok(self.read()? == Level::High)
        }

        fn is_low(&mut self) -> Result<bool> {
            Ok(self.read()? == Level::Low)
        }
    }
}
