//! What the engine needs of a place that has cards, and of one open card.

use crate::backend::Role;
use crate::chip::{Bit, Handshake, Level, Mode, Port, Status};
use crate::config::{Card, Config};
use crate::error::Result;
use crate::hal::Irq;
use crate::mock::World;
use crate::plant::Boot;
use crate::time::Moment;

/// Where the cards are, and the clock that goes with them.
pub(crate) trait Site {
    fn now(&self) -> Moment;

    /// The machine's last boot, on that clock.
    fn boot(&self) -> Boot {
        Boot::REAL
    }

    /// Each card's address, which is the same under any name or file.
    fn identify(&self, config: &Config) -> Vec<Result<String>>;

    /// Opens a card. No pin moves.
    fn open(&self, card: &Card, address: &str, role: Role) -> Result<Box<dyn Ports>>;

    /// Claims a card that is set up again, if its claim has been removed.
    fn restore_claim(&self, _card: &Card, _address: &str) -> Result<()> {
        Ok(())
    }

    /// Gives up a card that the configuration has lost.
    fn release(&self, _card: &Card, _address: &str) -> Result<()> {
        Ok(())
    }

    /// The mock's world, if this is the mock.
    fn world(&self) -> Option<&World> {
        None
    }
}

/// An open card, as chips with ports. Whether registers lie behind them is up to the back end.
///
/// `chip` is the chip's number on its card, and `outputs` are the levels of ports A, B and C.
pub(crate) trait Ports {
    /// The back end's name, for `status`.
    fn route(&self) -> &'static str;

    /// Whether opening or closing the card may have reset its chips.
    fn resets_on_open(&self) -> bool;

    /// Claims the card for this run directory, and readies its bridge. No pin moves.
    fn prepare(&mut self) -> Result<()>;

    /// Takes note of the state that a chip already has. No pin moves.
    fn adopt(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()>;

    /// Gives a chip its mode and then its outputs, with as short a glitch as the route allows.
    fn configure(&mut self, chip: usize, mode: Mode, outputs: [u8; 3]) -> Result<()>;

    /// Does what [`configure`](Self::configure) does, and reads `port` between the mode and the
    /// outputs, when a real chip has every output low. `None` if the route cannot.
    fn configure_and_read(
        &mut self,
        chip: usize,
        mode: Mode,
        outputs: [u8; 3],
        _port: Port,
    ) -> Result<Option<u8>> {
        self.configure(chip, mode, outputs).map(|()| None)
    }

    /// Whether a kernel driver has given the chip another mode than this, as Comedi does when it
    /// attaches. It makes no bus cycle.
    fn has_lost_mode(&mut self, _chip: usize, _mode: Mode) -> Result<bool> {
        Ok(false)
    }

    /// The levels at a port's pins.
    fn read(&mut self, chip: usize, port: Port) -> Result<u8>;

    /// Drives the pins in `mask` to their levels in `bits`, and leaves the others as they are.
    fn write(&mut self, chip: usize, port: Port, mask: u8, bits: u8) -> Result<()>;

    /// Drives one pin of port C, by the chip's bit set/reset command if the route has one.
    fn set_reset(&mut self, chip: usize, bit: Bit, level: Level) -> Result<()>;

    /// Whether [`set_reset`](Self::set_reset) uses the chip's own command.
    fn has_set_reset(&self) -> bool {
        false
    }

    /// What a chip's control register reads, if the card and the route allow that read.
    fn read_control(&mut self, _chip: usize) -> Result<Option<u8>> {
        Ok(None)
    }

    /// Modes 1 and 2, or the reason why this route has none.
    fn handshakes(&mut self) -> Result<&mut dyn Handshakes>;

    /// The card's interrupt, masked. `streams` are the chips and ports that have a handshake.
    fn irq(&mut self, streams: &[(usize, Port)]) -> Result<Box<dyn Irq>>;
}

/// The handshakes of modes 1 and 2. [`Driver`](crate::driver::Driver) describes each step.
pub(crate) trait Handshakes {
    /// The status word, if a byte can be taken or put now.
    fn ready_status(&mut self, chip: usize, handshake: Handshake) -> Result<Option<Status>>;

    fn take_byte(&mut self, chip: usize, handshake: Handshake) -> Result<u8>;

    fn put_byte(&mut self, chip: usize, handshake: Handshake, byte: u8) -> Result<()>;

    /// Lets a handshake raise its INTR pin, or stops it.
    fn set_inte(&mut self, chip: usize, handshake: Handshake, enabled: bool) -> Result<()>;

    /// Fails unless a chip is there and runs the handshake.
    fn probe(&mut self, chip: usize, handshake: Handshake) -> Result<()>;
}
