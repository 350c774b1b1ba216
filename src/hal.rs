//! What a card, or the mock, must offer the driver: bytes in a window, and interrupts.

use std::os::fd::AsFd;

use crate::error::Result;

/// Byte access to one card's register window. Each call is exactly one bus cycle.
///
/// To drive chips on a bus of your own, implement this and pass it to
/// [`Driver::new`](crate::Driver::new). The bus must give the chip its recovery time between accesses,
/// which is 850 ns on the 8255A. The buses from [`open`](crate::open) do that themselves.
pub trait PortIo {
    /// Reads the register at `offset`. It takes `&mut self` because a read can end a handshake.
    fn read(&mut self, offset: u16) -> Result<u8>;

    /// Writes the register at `offset`.
    fn write(&mut self, offset: u16, byte: u8) -> Result<()>;
}

impl<B: PortIo + ?Sized> PortIo for Box<B> {
    fn read(&mut self, offset: u16) -> Result<u8> {
        (**self).read(offset)
    }

    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        (**self).write(offset, byte)
    }
}

impl<B: PortIo + ?Sized> PortIo for &mut B {
    fn read(&mut self, offset: u16) -> Result<u8> {
        (**self).read(offset)
    }

    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        (**self).write(offset, byte)
    }
}

/// A card's interrupt. Its descriptor is readable while an interrupt is waiting.
///
/// The order is: [`unmask`](Self::unmask), wait, [`acknowledge`](Self::acknowledge), serve the
/// chips, and unmask again. Edges can be lost, so a caller also keeps a slow poll.
pub trait Irq: AsFd {
    /// Consumes the pending interrupts and clears the card's own latch. It never blocks, and
    /// returns how many there were, which may be none.
    fn acknowledge(&mut self) -> Result<u32>;

    /// Lets the next interrupt through.
    fn unmask(&mut self) -> Result<()>;

    /// Holds interrupts back until the next [`unmask`](Self::unmask).
    fn mask(&mut self) -> Result<()>;
}
