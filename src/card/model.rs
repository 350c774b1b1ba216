//! What the catalogue says about one model.

use std::fmt;

use super::{
    interrupts::{Interrupts, Step},
    layout::{Buffers, Class, Layout},
};

/// One row of the catalogue.
#[derive(Debug, Eq, PartialEq)]
pub(crate) struct Model {
    /// What users write as `model`.
    pub(crate) key: &'static str,
    /// The maker's name for the card.
    pub(crate) name: &'static str,
    pub(crate) bus: Bus,
    /// Each chip's offset in the window, with the stride applied.
    pub(crate) offsets: &'static [u16],
    pub(crate) stride: u16,
    pub(crate) indexed: bool,
    pub(crate) class: Class,
    /// [`Buffers::Tristate`] here means that a jumper can choose it.
    pub(crate) buffers: Buffers,
    /// The buffers follow writes to the control register, which rules out bit set/reset.
    pub(crate) snoops_control: bool,
    /// Release 0.1.0 accepted `real_chips` for this card, so a config file that has it must still
    /// load.
    pub(crate) tolerates_real_chips: bool,
    /// It has no switches: the firmware or the kernel gives it its base.
    pub(crate) plug_and_play: bool,
    /// A jumper can cut the card down to this many chips.
    pub(crate) fewer_chips: Option<u8>,
    /// Makes the chips reachable. It runs before any access, a read included.
    pub(crate) open: &'static [Step],
    /// Sets up the rest of the card, once its interrupts are silent.
    pub(crate) set_up: &'static [Step],
    /// `None` if the card has no interrupt.
    pub(crate) interrupts: Option<Interrupts>,
    /// The Comedi module that also drives this card.
    pub(crate) comedi: Option<&'static str>,
    /// Where the row's facts come from.
    pub(crate) source: &'static str,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Bus {
    /// ISA or PC/104.
    Isa {
        /// How many ports the card decodes.
        extent: u16,
        limits: Limits,
        factory_base: Option<u16>,
        /// The lines that its jumper offers; empty if they are not known.
        irqs: &'static [u8],
    },
    /// PCI, PCI Express or PXI.
    Pci { id: PciId, bar: Bar },
    /// Whichever bus Comedi has the card on.
    Comedi,
}

/// The ports that an ISA card's switches can put it on.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Limits {
    pub(super) first: u16,
    pub(super) last: u16,
    pub(super) step: u16,
    /// Whether a primary source confirms the limits. Breaking an unconfirmed limit is a warning,
    /// not an error.
    pub(super) confirmed: bool,
}

/// A vendor and device id, or a subsystem's.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct PciId {
    pub(crate) vendor: u16,
    pub(crate) device: u16,
}

impl fmt::Display for PciId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04x}:{:04x}", self.vendor, self.device)
    }
}

/// Which BAR holds the chips.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Bar {
    Fixed(u8),
    /// `old` on a board whose subsystem id is zero, `new` on one that repeats its own id
    /// there, and otherwise `new` if the board has that BAR.
    BySubsystem {
        old: u8,
        new: u8,
    },
}

impl Model {
    /// The key of the model that users describe for themselves.
    pub(crate) const GENERIC: &str = "generic";

    pub(crate) fn is_generic(&self) -> bool {
        self.key == Self::GENERIC
    }

    pub(crate) fn is_isa(&self) -> bool {
        matches!(self.bus, Bus::Isa { .. })
    }

    pub(crate) fn pci_id(&self) -> Option<PciId> {
        match self.bus {
            Bus::Isa { .. } | Bus::Comedi => None,
            Bus::Pci { id, .. } => Some(id),
        }
    }

    pub(crate) fn factory_base(&self) -> Option<u16> {
        match self.bus {
            Bus::Isa { factory_base, .. } => factory_base,
            Bus::Pci { .. } | Bus::Comedi => None,
        }
    }

    /// The layout of the card as it leaves the factory.
    pub(crate) fn layout(&self) -> Layout {
        let gated = self.buffers == Buffers::Gated;
        Layout {
            offsets: self.offsets.to_vec(),
            stride: self.stride,
            indexed: self.indexed,
            buffers: if gated { Buffers::Gated } else { Buffers::None },
            class: self.class,
            split_c: !gated,
            stated_real: false,
        }
    }
}
