//! One driver behind many handles.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Driver;
use crate::{chip::Handshake, hal::PortIo};

/// A [`Driver`] that hands out pins and strobed ports, all usable at once.
///
/// Clones and handles share the driver, and lock it for an access, never for a wait. They can go to
/// other threads if the bus can. The mock can, but a real card cannot, since `ioperm` grants ports to
/// one thread. To serve several ports from one thread, use `try_read_byte` and `try_write_byte`,
/// which never wait.
///
/// A strobed port waits by polling the status at least once a millisecond, unless it has been given
/// an interrupt with `with_irq`. Its INTR pin moves in either case.
///
/// An empty slot, or a reset chip with pull-ups, looks always ready; a read or a `flush` detects that
/// and fails. With pull-downs, opening the port fails, and a port that is already open times out.
///
/// ```
/// use std::io::{Read, Write};
/// use dio8255::chip::{Direction::{Input, Output}, Handshake, Level, Mode, ModeA, ModeB, Pin, Port};
///
/// # let card = dio8255::mock::MockCard::new(1)?;
/// # card.feed(0, Handshake::AIn, b"hello")?;
/// # card.drain(0, Handshake::BOut, &mut [], u64::MAX)?;
/// # let mut driver = card.driver();
/// let (a, b) = (ModeA::Strobed(Input), ModeB::Strobed(Output));
/// driver.configure(0, Mode { a, b, c_upper: Output, c_lower: Output }, [0; 3])?;
///
/// let shared = driver.into_shared();
/// let mut keyboard = shared.strobed_input(0, Port::A)?;
/// let mut printer = shared.strobed_output(0, Port::B)?;
/// let mut lamp = shared.output_pin(0, Pin::C7)?; // a spare pin
///
/// let mut word = [0; 5];
/// keyboard.read_exact(&mut word)?;
/// lamp.write(Level::High)?;
/// printer.write_all(&word)?;
/// printer.flush()?; // until the last byte is acknowledged
/// # let mut printed = [0; 5];
/// # card.drain(0, Handshake::BOut, &mut printed, 0)?;
/// # assert_eq!(&printed, b"hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct SharedDriver<B>(Arc<Mutex<State<B>>>);

#[derive(Debug)]
pub(super) struct State<B> {
    pub(super) driver: Driver<B>,
    /// The handshakes that have a handle.
    pub(super) users: Vec<User>,
}

#[derive(Debug)]
pub(super) struct User {
    pub(super) chip: usize,
    pub(super) handshake: Handshake,
    /// Whether it waits for an interrupt, and so needs its INTE left on.
    pub(super) asleep: bool,
}

impl<B: PortIo> Driver<B> {
    /// Shares the driver among handles for pins and strobed ports.
    pub fn into_shared(self) -> SharedDriver<B> {
        SharedDriver(Arc::new(Mutex::new(State {
            driver: self,
            users: Vec::new(),
        })))
    }
}

impl<B> SharedDriver<B> {
    /// Runs `work` with the driver to itself. Using a handle of this driver in `work` deadlocks.
    pub fn with<T>(&self, work: impl FnOnce(&mut Driver<B>) -> T) -> T {
        work(&mut self.lock().driver)
    }

    /// A panic in one thread must not stop another from turning outputs off.
    pub(super) fn lock(&self) -> MutexGuard<'_, State<B>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<B> Clone for SharedDriver<B> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}
