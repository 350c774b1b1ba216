//! [`Ports`] for a card whose registers are in reach, by way of the [`Driver`].

use super::traits::{Handshakes, Ports};
use crate::card::Layout;
use crate::chip::{Bit, Handshake, Level, Mode, Port, Status};
use crate::driver::Driver;
use crate::error::Result;
use crate::hal::{Irq, PortIo};

/// A card's registers, and what else goes with the route to them. See [`Ports`] for each method.
pub(crate) trait Link: PortIo {
    fn route(&self) -> &'static str;

    fn resets_on_open(&self) -> bool {
        false
    }

    fn prepare(&mut self) -> Result<()> {
        Ok(())
    }

    fn irq(&mut self, streams: &[(usize, Port)]) -> Result<Box<dyn Irq>>;
}

pub(crate) struct Registers<L> {
    driver: Driver<L>,
    route: &'static str,
    resets_on_open: bool,
}

impl<L: Link> Registers<L> {
    pub(crate) fn new(link: L, layout: Layout) -> Self {
        Self {
            route: link.route(),
            resets_on_open: link.resets_on_open(),
            driver: Driver::new(link, layout),
        }
    }
}

impl<L: Link> Ports for Registers<L> {
    fn route(&self) -> &'static str {
        self.route
    }

    fn resets_on_open(&self) -> bool {
        self.resets_on_open
    }

    fn prepare(&mut self) -> Result<()> {
        self.driver.bus_mut().prepare()
    }

    fn adopt(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()> {
        self.driver.adopt(chip, mode, outputs)
    }

    fn configure(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()> {
        self.driver.configure(chip, mode, outputs)
    }

    fn configure_and_read(
        &mut self,
        chip: usize,
        mode: Mode,
        outputs: [u8; 3],
        port: Port,
    ) -> Result<Option<u8>> {
        self.driver
            .configure_and_read(chip, mode, outputs, Some(port))
    }

    fn read(&mut self, chip: usize, port: Port) -> Result<u8> {
        self.driver.read_port(chip, port)
    }

    fn write(&mut self, chip: usize, port: Port, mask: u8, bits: u8) -> Result<()> {
        self.driver.write_bits(chip, port, mask, bits)
    }

    fn set_reset(&mut self, chip: usize, bit: Bit, level: Level) -> Result<()> {
        self.driver.bsr(chip, bit, level)
    }

    fn has_set_reset(&self) -> bool {
        self.driver.layout().has_bsr()
    }

    fn read_control(&mut self, chip: usize) -> Result<Option<u8>> {
        self.driver.read_control(chip)
    }

    fn handshakes(&mut self) -> Result<&mut dyn Handshakes> {
        Ok(self)
    }

    fn irq(&mut self, streams: &[(usize, Port)]) -> Result<Box<dyn Irq>> {
        self.driver.bus_mut().irq(streams)
    }
}

impl<L: Link> Handshakes for Registers<L> {
    fn ready_status(&mut self, chip: usize, handshake: Handshake) -> Result<Option<Status>> {
        self.driver.ready_status(chip, handshake)
    }

    fn take_byte(&mut self, chip: usize, handshake: Handshake) -> Result<u8> {
        self.driver.take_byte(chip, handshake)
    }

    fn put_byte(&mut self, chip: usize, handshake: Handshake, byte: u8) -> Result<()> {
        self.driver.put_byte(chip, handshake, byte)
    }

    fn set_inte(&mut self, chip: usize, handshake: Handshake, enabled: bool) -> Result<()> {
        self.driver.set_inte(chip, handshake, enabled)
    }

    fn probe(&mut self, chip: usize, handshake: Handshake) -> Result<()> {
        self.driver.probe(chip, handshake)
    }
}
