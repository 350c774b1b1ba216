//! All of a card's windows, and running the catalogue's register sequences on them.

use std::{
    cell::{Cell, OnceCell},
    io,
};

use super::{lockdown::PCI_LOCKDOWN_FIX, pci::Resources, window::Window};
use crate::{
    card::{PLX_INTCSR, Region, Step},
    error::{Error, Result, bail, error},
};

const PLX: Region = Region::Bar(1);
const PLX_PENDING: u32 = 1 << 2;
const MITE: Region = Region::Bar(0);
const MITE_WINDOW: u16 = 0xc0;
const MITE_WINDOW_ENABLE: u32 = 0x80;

pub(super) type OpenBar = dyn Fn(u8) -> Result<Box<dyn Window>>;

/// Access to a PCI card's other BARs.
pub(super) struct Bridge {
    pub(super) chip_bar: u8,
    pub(super) resources: Resources,
    pub(super) open: Box<OpenBar>,
}

/// A card's register windows, and the register sequences from its catalogue row. Accesses to the
/// chips pass straight through.
pub(super) struct Sequencer {
    chips: Box<dyn Window>,
    bridge: Option<Bridge>,
    /// Opened on first use: most commands need only the chips.
    bars: [OnceCell<Box<dyn Window>>; 6],
    /// Bit 2n for a handshake on chip n's port A, and bit 2n+1 for one on its port B.
    pub(super) handshakes: Cell<u8>,
    /// The INTCSR bits that a kernel module controls, which a sequence must leave alone.
    pub(super) kernel_bits: Cell<u32>,
}

impl Sequencer {
    pub(super) fn new(chips: Box<dyn Window>, bridge: Option<Bridge>) -> Self {
        Self {
            chips,
            bridge,
            bars: Default::default(),
            handshakes: Cell::new(0),
            kernel_bits: Cell::new(0),
        }
    }

    #[inline]
    pub(super) fn read(&self, offset: u16) -> Result<u8> {
        self.chips.read(offset).map_err(|e| fault(offset, e))
    }

    #[inline]
    pub(super) fn write(&self, offset: u16, byte: u8) -> Result<()> {
        self.chips.write(offset, byte).map_err(|e| fault(offset, e))
    }

    pub(super) fn run(&self, steps: &[Step]) -> Result<()> {
        steps.iter().try_for_each(|&step| self.step(step))
    }

    fn step(&self, step: Step) -> Result<()> {
        match step {
            Step::Write(region, offset, byte) => {
                let written = self.window(region)?.write(offset, byte);
                written.map_err(|cause| fault(offset, cause))
            }
            Step::Write32(region, offset, value) => self.write32(region, offset, value),
            Step::Read(offset) => self.read(offset).map(drop),
            Step::Plx { clear, set } => {
                let keeps_bits = clear & !self.kernel_bits.get() != !0;
                let old = if keeps_bits { self.intcsr()? } else { 0 };
                self.change_intcsr(old, clear, set)
            }
            Step::PlxIfPending { clear, set } => match self.intcsr()? {
                old if old & PLX_PENDING != 0 => self.change_intcsr(old, clear, set),
                _ => Ok(()),
            },
            Step::OpenMite => self.open_mite(),
            Step::SelectHandshakes(offset) => self.write(offset, self.handshakes.get()),
            Step::ClearLatches { offset, sources } => self.clear_latches(offset, sources),
            Step::RequireExtension(offset) => self.require_extension(offset),
        }
    }

    fn bridge(&self) -> Result<&Bridge> {
        let bridge = self.bridge.as_ref();
        bridge.ok_or_else(|| error!(Hardware, "an ISA card has no BARs"))
    }

    fn window(&self, region: Region) -> Result<&dyn Window> {
        let bar = match region {
            Region::Chips => return Ok(&*self.chips),
            Region::Bar(bar) => bar,
            Region::IoBridge => match self.bridge()?.resources[0] {
                Some(first) if !first.memory => 0,
                _ => 1,
            },
        };
        let slot = &self.bars[usize::from(bar)];
        if let Some(window) = slot.get() {
            return Ok(&**window);
        }
        let window = (self.bridge()?.open)(bar)?;
        Ok(&**slot.get_or_init(|| window))
    }

    fn write32(&self, region: Region, offset: u16, value: u32) -> Result<()> {
        let written = self.window(region)?.write32(offset, value);
        written.map_err(|cause| fault(offset, cause))
    }

    fn intcsr(&self) -> Result<u32> {
        let value = self.window(PLX)?.read32(PLX_INTCSR);
        value.map_err(|cause| fault(PLX_INTCSR, cause))
    }

    fn change_intcsr(&self, old: u32, clear: u32, set: u32) -> Result<()> {
        let ours = !self.kernel_bits.get();
        self.write32(PLX, PLX_INTCSR, old & !(clear & ours) | set & ours)
    }

    fn open_mite(&self) -> Result<()> {
        let bridge = self.bridge()?;
        let chips = bridge.resources[usize::from(bridge.chip_bar)];
        let Some(address) = chips.and_then(|bar| u32::try_from(bar.start).ok()) else {
            bail!(
                Hardware,
                "the MITE bridge cannot reach a BAR above 4 GiB";
                "turn off above-4G decoding in the firmware"
            );
        };
        self.write32(MITE, MITE_WINDOW, address | MITE_WINDOW_ENABLE)
    }

    /// Each round disables at least one source, so there are at most eight.
    fn clear_latches(&self, offset: u16, sources: u8) -> Result<()> {
        let mut enabled = sources;
        while let latched @ 1.. = self.read(offset)? & enabled {
            enabled &= !latched;
            self.write(offset, enabled)?;
        }
        if enabled != sources {
            self.write(offset, sources)?;
        }
        Ok(())
    }

    fn require_extension(&self, offset: u16) -> Result<()> {
        for (written, inverted) in [(0b101, 0b010), (0b010, 0b101)] {
            self.write(offset, written)?;
            if self.read(offset)? & 0b111 != inverted {
                bail!(
                    Hardware,
                    "the extension board does not answer";
                    "check its cable, or name the model without it"
                );
            }
        }
        Ok(())
    }
}

#[cold]
fn fault(offset: u16, cause: io::Error) -> Error {
    match cause.raw_os_error() {
        Some(libc::EPERM) => error!(
            Lockdown,
            "kernel lockdown forbids writing to the card";
            "{PCI_LOCKDOWN_FIX}"
        ),
        _ => error!(
            Hardware,
            "cannot reach the card's register {offset:#x}: {cause}";
            "run `dio8255 doctor`"
        )
        .with_source(cause),
    }
}
