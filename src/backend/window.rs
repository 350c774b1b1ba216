//! Access to registers by offset, through each of the mechanisms that Linux offers.

use std::{fs::File, io, os::unix::fs::FileExt, rc::Rc};

use crate::sys::{Mmio, PortRange};

/// A range of registers. Each call is one bus cycle, and none reaches outside the range.
pub(super) trait Window {
    fn read(&self, offset: u16) -> io::Result<u8>;

    fn write(&self, offset: u16, byte: u8) -> io::Result<()>;

    fn read32(&self, _offset: u16) -> io::Result<u32> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn write32(&self, _offset: u16, _value: u32) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

#[cold]
fn outside() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "it is outside the window")
}

impl Window for PortRange {
    fn read(&self, offset: u16) -> io::Result<u8> {
        self.read(offset).ok_or_else(outside)
    }

    fn write(&self, offset: u16, byte: u8) -> io::Result<()> {
        self.write(offset, byte).ok_or_else(outside)
    }
}

impl Window for Mmio {
    fn read(&self, offset: u16) -> io::Result<u8> {
        self.read(offset).ok_or_else(outside)
    }

    fn write(&self, offset: u16, byte: u8) -> io::Result<()> {
        self.write(offset, byte).ok_or_else(outside)
    }

    fn read32(&self, offset: u16) -> io::Result<u32> {
        self.read(offset).map(u32::from_le).ok_or_else(outside)
    }

    fn write32(&self, offset: u16, value: u32) -> io::Result<()> {
        self.write(offset, value.to_le()).ok_or_else(outside)
    }
}

/// Part of /dev/port, of an I/O BAR's sysfs file, or of a VFIO device. The last two make one
/// access as wide as the transfer; /dev/port makes only byte accesses.
pub(super) struct FileWindow {
    pub(super) file: Rc<File>,
    pub(super) start: u64,
    pub(super) len: u64,
}

impl FileWindow {
    fn position(&self, offset: u16, width: usize) -> io::Result<u64> {
        let offset = u64::from(offset);
        let inside = offset + width as u64 <= self.len;
        inside.then_some(self.start + offset).ok_or_else(outside)
    }

    fn load<const N: usize>(&self, offset: u16) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        let position = self.position(offset, N)?;
        self.file.read_exact_at(&mut bytes, position)?;
        Ok(bytes)
    }

    fn store(&self, offset: u16, bytes: &[u8]) -> io::Result<()> {
        let position = self.position(offset, bytes.len())?;
        self.file.write_all_at(bytes, position)
    }
}

impl Window for FileWindow {
    fn read(&self, offset: u16) -> io::Result<u8> {
        self.load(offset).map(u8::from_le_bytes)
    }

    fn write(&self, offset: u16, byte: u8) -> io::Result<()> {
        self.store(offset, &[byte])
    }

    fn read32(&self, offset: u16) -> io::Result<u32> {
        self.load(offset).map(u32::from_le_bytes)
    }

    fn write32(&self, offset: u16, value: u32) -> io::Result<()> {
        self.store(offset, &value.to_le_bytes())
    }
}

/// The chips' window in a memory BAR.
///
/// PCI memory writes are posted, so the processor continues before the card has received one, and
/// two writes can arrive with no recovery time between them. A read cannot overtake a write. So
/// each write is followed by a read of the card's vendor ID, which does not access a chip.
pub(super) struct Flushed {
    pub(super) window: Box<dyn Window>,
    /// The card's configuration space.
    pub(super) config: File,
}

impl Window for Flushed {
    fn read(&self, offset: u16) -> io::Result<u8> {
        self.window.read(offset)
    }

    fn write(&self, offset: u16, byte: u8) -> io::Result<()> {
        self.window.write(offset, byte)?;
        self.config.read_exact_at(&mut [0; 2], 0)
    }

    fn read32(&self, offset: u16) -> io::Result<u32> {
        self.window.read32(offset)
    }

    fn write32(&self, offset: u16, value: u32) -> io::Result<()> {
        self.window.write32(offset, value)
    }
}
