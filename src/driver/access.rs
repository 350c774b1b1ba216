//! How a chip's register is reached.

use super::{CONTROL, Driver};
use crate::{error::Result, hal::PortIo};

// An indexed card shows only two registers: one picks the chip's register, and one stands for it.
const INDEX: u16 = 0;
const DATA: u16 = 1;

impl<B: PortIo> Driver<B> {
    /// Reads the control register of a real, unbuffered chip. On other cards, nothing says what
    /// that address does. An 82C55A gives its mode word, and an 8255A leaves the bus floating.
    pub(crate) fn read_control(&mut self, chip: usize) -> Result<Option<u8>> {
        self.chip(chip)?;
        let is_real = self.layout.has_handshakes();
        is_real
            .then(|| self.read_register(chip, CONTROL))
            .transpose()
    }

    #[inline]
    pub(super) fn read_register(&mut self, chip: usize, register: usize) -> Result<u8> {
        let offset = self.select(chip, register)?;
        self.bus.read(offset)
    }

    #[inline]
    pub(super) fn write_register(&mut self, chip: usize, register: usize, byte: u8) -> Result<()> {
        let offset = self.select(chip, register)?;
        self.bus.write(offset, byte)
    }

    /// The index is written every time, since another process may have moved it.
    #[inline]
    fn select(&mut self, chip: usize, register: usize) -> Result<u16> {
        let place = self.chips[chip].registers[register];
        if !self.indexed {
            return Ok(place);
        }
        self.bus.write(INDEX, place as u8)?;
        Ok(DATA)
    }
}
