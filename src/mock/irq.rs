//! The listener's end of a mock card's interrupt.

use std::{
    fs::File,
    io::{self, Read},
    os::fd::{AsFd, BorrowedFd},
};

use super::world::World;
use crate::{
    error::{Error, Result},
    hal::Irq,
};

/// Like a card's interrupt under UIO, it masks itself each time it fires.
pub(super) struct MockIrq {
    world: World,
    card: usize,
    pipe: File,
}

impl MockIrq {
    pub(super) fn new(world: World, card: usize) -> Result<Self> {
        let pipe = world
            .bell()
            .listen(card)
            .map_err(|cause| Error::io("open the mock's interrupt", cause))?;
        let mut irq = Self { world, card, pipe };
        irq.mask()?;
        irq.acknowledge()?;
        Ok(irq)
    }
}

impl AsFd for MockIrq {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pipe.as_fd()
    }
}

impl Irq for MockIrq {
    fn acknowledge(&mut self) -> Result<u32> {
        self.world
            .act(|board| Ok(board.take_pending_interrupt(self.card)))?;
        match self.pipe.read(&mut [0; 256]) {
            Ok(count) => Ok(count as u32),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Ok(0),
            Err(cause) => Err(Error::io("read the mock's interrupt", cause)),
        }
    }

    fn unmask(&mut self) -> Result<()> {
        self.world.act(|board| {
            board.set_interrupt_unmasked(self.card, true);
            Ok(())
        })
    }

    fn mask(&mut self) -> Result<()> {
        self.world.act(|board| {
            board.set_interrupt_unmasked(self.card, false);
            Ok(())
        })
    }
}
