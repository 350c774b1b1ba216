//! What the engine needs from the machine or the mock, and from one open card.

use crate::backend::CardUser;
use crate::chip::{Bit, Level, Mode, Port};
use crate::config::{Card, Config};
use crate::control::plant::Boot;
use crate::driver::Driver;
use crate::error::Result;
use crate::hal::{Irq, PortIo};
use crate::mock::World;
use crate::time::Timestamp;

/// Where the cards are, and the clock that goes with them.
pub(crate) trait Platform {
    fn now(&self) -> Timestamp;

    /// The machine's last boot, on the clock of [`Self::now`].
    fn boot(&self) -> Boot {
        Boot::REAL
    }

    /// Each card's address, which does not depend on the card's name or on the config file.
    fn identify(&self, config: &Config) -> Vec<Result<String>>;

    /// Opens a card. No pin moves.
    fn open(&self, card: &Card, address: &str, user: CardUser) -> Result<Box<dyn Ports>>;

    /// Claims an initialized card again, if its claim has been removed.
    fn restore_claim(&self, _card: &Card, _address: &str) -> Result<()> {
        Ok(())
    }

    /// Releases a card that is no longer in the config.
    fn release(&self, _card: &Card, _address: &str) -> Result<()> {
        Ok(())
    }

    /// The mock's world, if this is the mock.
    fn world(&self) -> Option<&World> {
        None
    }
}

/// An open card, as chips with ports.
///
/// A backend that reaches the card's registers supplies [`driver`](Self::driver), and the methods
/// on chips then work through that. One that does not, such as Comedi, implements them itself.
///
/// `chip` is the chip's number on its card, and `outputs` are the levels of ports A, B and C.
pub(crate) trait Ports {
    /// The backend's name, for `status`.
    fn backend_name(&self) -> &'static str;

    /// Whether opening or closing the card may have reset its chips.
    fn resets_on_open(&self) -> bool {
        false
    }

    /// Claims the card for this run directory, and prepares its PCI bridge. No pin moves.
    fn prepare(&mut self) -> Result<()> {
        Ok(())
    }

    /// The driver of the card's registers, which modes 1 and 2 need, or the reason why there is
    /// none.
    fn driver(&mut self) -> Result<&mut Driver<dyn PortIo>>;

    /// Takes note of the state that a chip already has. No pin moves.
    fn adopt(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()> {
        self.driver()?.adopt(chip, mode, outputs)
    }

    /// Gives a chip its mode and then its outputs, with as short a glitch as the backend allows.
    fn configure(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()> {
        self.driver()?.configure(chip, mode, outputs)
    }

    /// Like [`configure`](Self::configure), but also reads `port` between writing the mode and
    /// writing the outputs. At that moment a real chip drives the outputs of ports A and C low.
    /// Returns `None` if the card has no mode to write.
    fn configure_and_read(
        &mut self,
        chip: usize,
        mode: Mode,
        outputs: [u8; 3],
        port: Port,
    ) -> Result<Option<u8>> {
        self.driver()?
            .configure_and_read(chip, mode, outputs, Some(port))
    }

    /// Whether a kernel driver has changed the chip's mode from `mode`, as Comedi does when it
    /// attaches. This makes no bus cycle.
    fn has_lost_mode(&mut self, _chip: usize, _mode: Mode) -> Result<bool> {
        Ok(false)
    }

    /// The levels at a port's pins. For an output, some chips give their latch instead.
    fn read(&mut self, chip: usize, port: Port) -> Result<u8> {
        self.driver()?.read_port(chip, port)
    }

    /// Drives the pins in `mask` to their levels in `bits`, and leaves the others as they are.
    fn write(&mut self, chip: usize, port: Port, mask: u8, bits: u8) -> Result<()> {
        self.driver()?.write_bits(chip, port, mask, bits)
    }

    /// Drives one pin of port C, by the chip's bit set/reset command if the backend has one.
    fn set_reset(&mut self, chip: usize, bit: Bit, level: Level) -> Result<()> {
        self.driver()?.bsr(chip, bit, level)
    }

    /// The card's interrupt, masked. `streams` are the chips and ports that have a handshake.
    fn irq(&mut self, streams: &[(usize, Port)]) -> Result<Box<dyn Irq>>;
}
