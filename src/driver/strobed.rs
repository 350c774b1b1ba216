//! Modes 1 and 2 as byte streams.

use std::{fmt, io, time::Duration};

use super::{
    SharedDriver,
    channel::{Channel, Waiting},
};
use crate::{
    chip::{Direction, Handshake, Port, Status},
    error::{Result, error},
    hal::{Irq, PortIo},
};

/// A strobed input, as an [`io::Read`] that never ends. See [`SharedDriver`] for an example.
///
/// A read waits for one byte, and takes as many more as are ready, at two bus cycles each. The
/// handle reads nothing ahead, so between reads IBF holds the peripheral back.
///
/// It owns the handshake's INTE, and takes a byte only once INTR shows that STB# is high again.
pub struct StrobedInput<B: PortIo, I: ?Sized = dyn Irq + Send> {
    input: Channel<B>,
    wait_options: Waiting<I>,
}

/// A strobed output, as an [`io::Write`]. See [`SharedDriver`] for an example.
///
/// A write waits until the last byte has gone, and puts as many as the peripheral takes at once, at
/// two bus cycles each. [`flush`](io::Write::flush) waits until the last is acknowledged.
///
/// It owns the handshake's INTE, and puts the next byte only once INTR shows that ACK# is high again.
///
/// The first byte does not wait for INTR, which some chips keep low until their first acknowledge.
/// On such a chip, a peripheral that acknowledges at once and holds ACK# low for over 64 status
/// reads gets that byte twice.
pub struct StrobedOutput<B: PortIo, I: ?Sized = dyn Irq + Send> {
    output: Channel<B>,
    wait_options: Waiting<I>,
}

/// Port A in mode 2: a [`StrobedInput`] and a [`StrobedOutput`] in one.
///
/// The two share one INTR, so a change of direction can cost three more bus cycles.
///
/// ```
/// use dio8255::chip::{Handshake, Mode, ModeA};
///
/// # let card = dio8255::mock::MockCard::new(1)?;
/// # card.feed(0, Handshake::AIn, &[0x06])?;
/// # let mut driver = card.driver();
/// driver.configure(0, Mode { a: ModeA::Bidirectional, ..Mode::RESET }, [0; 3])?;
/// let mut bus = driver.into_shared().bidirectional(0)?;
/// bus.set_timeout(Some(std::time::Duration::from_secs(1)));
///
/// bus.write_byte(0x05)?;
/// assert_eq!(bus.read_byte()?, 0x06);
/// # Ok::<(), dio8255::Error>(())
/// ```
pub struct Bidirectional<B: PortIo, I: ?Sized = dyn Irq + Send> {
    input: Channel<B>,
    output: Channel<B>,
    wait_options: Waiting<I>,
}

impl<B: PortIo> SharedDriver<B> {
    /// The one handle for the strobed input on port A or B. The chip's mode must have it.
    pub fn strobed_input(&self, chip: usize, port: Port) -> Result<StrobedInput<B>> {
        let input = Channel::open(self, chip, handshake(port, Direction::Input)?)?;
        Ok(StrobedInput {
            input,
            wait_options: Waiting::polling(None),
        })
    }

    /// The one handle for the strobed output on port A or B. The chip's mode must have it.
    pub fn strobed_output(&self, chip: usize, port: Port) -> Result<StrobedOutput<B>> {
        let output = Channel::open(self, chip, handshake(port, Direction::Output)?)?;
        Ok(StrobedOutput {
            output,
            wait_options: Waiting::polling(None),
        })
    }

    /// The one handle for port A in mode 2.
    ///
    /// For a thread in each direction, take a [`strobed_input`](Self::strobed_input) and a
    /// [`strobed_output`](Self::strobed_output) on port A instead.
    pub fn bidirectional(&self, chip: usize) -> Result<Bidirectional<B>> {
        Ok(Bidirectional {
            input: Channel::open(self, chip, Handshake::AIn)?,
            output: Channel::open(self, chip, Handshake::AOut)?,
            wait_options: Waiting::polling(None),
        })
    }
}

fn handshake(port: Port, direction: Direction) -> Result<Handshake> {
    Handshake::new(port, direction)
        .ok_or_else(|| error!(Unsupported, "port {port} cannot be strobed"; "use A or B"))
}

/// The methods that every handle has.
macro_rules! waiting {
    ($handle:ident: $first:ident $(, $second:ident)?) => {
        impl<B: PortIo, I: ?Sized> $handle<B, I> {
            /// Limits each wait for the peripheral. At first there is no limit.
            ///
            /// A timeout loses nothing, and the handle stays usable. Its error's
            /// [`transferred`](crate::Error::transferred) counts the bytes that have crossed in that
            /// direction since the handle was made.
            pub fn set_timeout(&mut self, timeout: Option<Duration>) {
                self.wait_options.timeout = timeout;
            }

            /// Waits for this interrupt in place of polling. The port's INTR pin must raise it.
            ///
            /// The status is still read twice a second, in case an edge is lost.
            pub fn with_irq<J: Irq + ?Sized>(self, irq: Box<J>) -> $handle<B, J> {
                $handle {
                    $first: self.$first,
                    $($second: self.$second,)?
                    wait_options: self.wait_options.with_irq(irq),
                }
            }

            /// Reads the chip's status word.
            pub fn status(&self) -> Result<Status> {
                self.$first.status()
            }
        }

        impl<B: PortIo, I: ?Sized> fmt::Debug for $handle<B, I> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_tuple(stringify!($handle)).field(&self.$first)$(.field(&self.$second))?.finish()
            }
        }
    };
}

macro_rules! reading {
    ($handle:ident) => {
        impl<B: PortIo, I: Irq + ?Sized> $handle<B, I> {
            /// Waits for a byte.
            pub fn read_byte(&mut self) -> Result<u8> {
                self.input.wait(&mut self.wait_options, Channel::try_take)
            }

            /// Takes a byte if one has come. It never waits.
            pub fn try_read_byte(&mut self) -> Result<Option<u8>> {
                self.input.try_take()
            }
        }

        impl<B: PortIo, I: Irq + ?Sized> io::Read for $handle<B, I> {
            fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
                Ok(self.input.read(&mut self.wait_options, bytes)?)
            }
        }
    };
}

macro_rules! writing {
    ($handle:ident) => {
        impl<B: PortIo, I: Irq + ?Sized> $handle<B, I> {
            /// Waits until the last byte has gone, and puts this one.
            pub fn write_byte(&mut self, byte: u8) -> Result<()> {
                self.output.write(&mut self.wait_options, &[byte]).map(drop)
            }

            /// Puts a byte if the last one has gone, and says whether it did. It never waits.
            pub fn try_write_byte(&mut self, byte: u8) -> Result<bool> {
                Ok(self.output.try_put(byte)?.is_some())
            }
        }

        impl<B: PortIo, I: Irq + ?Sized> io::Write for $handle<B, I> {
            fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
                Ok(self.output.write(&mut self.wait_options, bytes)?)
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(self
                    .output
                    .wait(&mut self.wait_options, Channel::try_flush)?)
            }
        }
    };
}

waiting!(StrobedInput: input);
reading!(StrobedInput);

waiting!(StrobedOutput: output);
writing!(StrobedOutput);

waiting!(Bidirectional: input, output);
reading!(Bidirectional);
writing!(Bidirectional);
