//! The register sequences that operate each card family's bridge and interrupt logic.
//!
//! A sequence that no source confirms is empty, so those registers are never written.

/// The PLX 9052's and 9030's interrupt control and status register, in BAR 1.
pub(crate) const PLX_INTCSR: u16 = 0x4c;
const PLX_LOCAL_ENABLE: u32 = 1 << 0;
const PLX_ACTIVE_HIGH: u32 = 1 << 1;
const PLX_LOCAL2_ACTIVE_HIGH: u32 = 1 << 4;
/// Lets the bridge assert the PCI interrupt line.
pub(crate) const PLX_PCI_ENABLE: u32 = 1 << 6;
const PLX_EDGE: u32 = 1 << 8;
const PLX_CLEAR_EDGE: u32 = 1 << 10;
const PLX_ISA_MODE: u32 = 1 << 12;
const PLX_ENABLES: u32 = PLX_LOCAL_ENABLE | PLX_PCI_ENABLE;
const PLX_RISING_EDGE: u32 = PLX_ACTIVE_HIGH | PLX_EDGE | PLX_CLEAR_EDGE;

/// One of a card's windows.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Region {
    /// The window that holds the chips.
    Chips,
    Bar(u8),
    /// BAR 0 if it is an I/O BAR, else BAR 1.
    IoBridge,
}

/// One step of a register sequence.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Step {
    Write(Region, u16, u8),
    Write32(Region, u16, u32),
    /// A read of the chips' window, made for its side effect.
    Read(u16),
    /// Changes the PLX INTCSR. It is read first unless `clear` covers every bit.
    Plx {
        clear: u32,
        set: u32,
    },
    /// The same, but only while the INTCSR shows an interrupt pending.
    PlxIfPending {
        clear: u32,
        set: u32,
    },
    /// Opens the data window of NI's MITE bridge onto the chips' BAR.
    OpenMite,
    /// Writes bit 2n for a handshake on chip n's port A, and bit 2n+1 for one on its port B.
    SelectHandshakes(u16),
    /// Clears an Amplicon status register by disabling each latched source in turn.
    ClearLatches {
        offset: u16,
        sources: u8,
    },
    /// Checks for Advantech's extension board, whose register at this offset inverts three bits.
    RequireExtension(u16),
}

/// How a card interrupts.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Interrupts {
    /// What raises the interrupt; `None` if no source confirms it.
    pub(crate) raised_by: Option<&'static str>,
    pub(crate) silence: &'static [Step],
    pub(crate) enable: &'static [Step],
    pub(crate) acknowledge: &'static [Step],
}

impl Interrupts {
    /// Whether the interrupt passes through a PLX bridge, which the `dio8255_irq` module masks.
    pub(crate) fn through_plx(&self) -> bool {
        self.enable.iter().any(|s| matches!(s, Plx { .. }))
    }

    /// Whether only a stream's handshake can raise the interrupt.
    pub(crate) fn needs_handshake(&self) -> bool {
        self.enable.iter().any(|s| matches!(s, SelectHandshakes(_)))
    }
}

use Region::{Bar, Chips, IoBridge};
use Step::{ClearLatches, Plx, PlxIfPending, Read, SelectHandshakes, Write};

pub(super) const UNCONFIRMED: Interrupts = Interrupts {
    raised_by: None,
    silence: &[],
    enable: &[],
    acknowledge: &[],
};

/// A source that is wired to the line with no register between.
pub(super) const fn wired(raised_by: &'static str) -> Interrupts {
    Interrupts {
        raised_by: Some(raised_by),
        ..UNCONFIRMED
    }
}

const PLX_QUIET: Step = Plx {
    clear: PLX_ENABLES,
    set: 0,
};

/// These cards power up with both enables on.
pub(super) const MCC_DIO24: Interrupts = Interrupts {
    raised_by: Some("a rising edge on the interrupt input pin"),
    silence: &[PLX_QUIET],
    enable: &[Plx {
        clear: 0,
        set: PLX_ENABLES | PLX_RISING_EDGE,
    }],
    acknowledge: &[PlxIfPending {
        clear: 0,
        set: PLX_CLEAR_EDGE,
    }],
};

pub(super) const MCC_DIO96: Interrupts = Interrupts {
    raised_by: Some("a stream's INTR line"),
    silence: &[PLX_QUIET, Write(Chips, 0x14, 0), Write(Chips, 0x15, 0)],
    enable: &[
        SelectHandshakes(0x14),
        Write(Chips, 0x15, 0x04),
        Plx {
            clear: 0,
            set: PLX_ENABLES | PLX_ISA_MODE,
        },
    ],
    acknowledge: &[],
};

const PCI236_OFF: u32 = PLX_RISING_EDGE | PLX_LOCAL2_ACTIVE_HIGH;

pub(super) const PCI236: Interrupts = Interrupts {
    raised_by: Some("a rising C3"),
    silence: &[Plx {
        clear: !0,
        set: PCI236_OFF,
    }],
    enable: &[Plx {
        clear: !0,
        set: PCI236_OFF | PLX_ENABLES,
    }],
    acknowledge: &[PlxIfPending {
        clear: !0,
        set: PCI236_OFF | PLX_ENABLES,
    }],
};

/// The Amplicon 200 series: one register at `OFFSET`, with two bits of `SOURCES` for each chip.
pub(super) const fn amplicon<const OFFSET: u16, const SOURCES: u8>(
    raised_by: &'static str,
) -> Interrupts {
    Interrupts {
        raised_by: Some(raised_by),
        silence: const { &[Write(Chips, OFFSET, 0)] },
        enable: const { &[Write(Chips, OFFSET, SOURCES)] },
        acknowledge: const {
            &[ClearLatches {
                offset: OFFSET,
                sources: SOURCES,
            }]
        },
    }
}

const ACCES_ACKNOWLEDGE: Step = Write(Chips, 0x0f, 0);
const ACCES_UNMASK: Step = Write(Chips, 0x0b, 0);
const ACCES_OPEN_BRIDGE: Step = Write(IoBridge, 0x69, 0x09);

pub(super) const ACCES_104_DIO: Interrupts = Interrupts {
    raised_by: Some("a rising C3"),
    silence: &[Read(0x0b)],
    enable: &[ACCES_ACKNOWLEDGE, ACCES_UNMASK],
    acknowledge: &[ACCES_ACKNOWLEDGE],
};

pub(super) const ACCES_104_IDI: Interrupts = Interrupts {
    raised_by: Some("any change"),
    silence: &[Write(Chips, 7, 0)],
    enable: &[Write(Chips, 7, 0x3f)],
    acknowledge: &[Read(7)],
};

const ACCES_C3: Option<&str> = Some("C3, with the IEN jumper");
const ACCES_MASK: Step = Write(Chips, 0x0b, 0xff);
const PLX_OPEN: Step = Plx {
    clear: 0,
    set: PLX_ENABLES,
};

pub(super) const ACCES_PCI_24: Interrupts = Interrupts {
    raised_by: ACCES_C3,
    silence: &[PLX_QUIET, Write(Chips, 0x0d, 0), ACCES_ACKNOWLEDGE],
    enable: &[ACCES_ACKNOWLEDGE, Write(Chips, 0x0e, 0), PLX_OPEN],
    acknowledge: &[ACCES_ACKNOWLEDGE],
};

/// According to the manual, any access to +B enables the C3 interrupt, even one that masks it. So
/// the bridge's interrupt is disabled first.
pub(super) const ACCES_PCI_48: Interrupts = Interrupts {
    silence: &[PLX_QUIET, ACCES_MASK, ACCES_ACKNOWLEDGE],
    enable: &[ACCES_ACKNOWLEDGE, ACCES_UNMASK, PLX_OPEN],
    ..ACCES_PCI_24
};

pub(super) const ACCES_PCI_S: Interrupts = Interrupts {
    raised_by: Some("any change"),
    ..ACCES_PCI_48
};

pub(super) const ACCES_PCIE_24: Interrupts = Interrupts {
    raised_by: ACCES_C3,
    silence: &[Write(Chips, 0x0e, 0), ACCES_ACKNOWLEDGE],
    enable: &[ACCES_ACKNOWLEDGE, Write(Chips, 0x0e, 3), ACCES_OPEN_BRIDGE],
    acknowledge: &[ACCES_ACKNOWLEDGE],
};

pub(super) const ACCES_PCIE_48: Interrupts = Interrupts {
    silence: &[ACCES_MASK, ACCES_ACKNOWLEDGE],
    enable: &[ACCES_ACKNOWLEDGE, ACCES_UNMASK, ACCES_OPEN_BRIDGE],
    ..ACCES_PCIE_24
};

pub(super) const ACCES_PCIE_S: Interrupts = Interrupts {
    raised_by: Some("any change"),
    ..ACCES_PCIE_48
};

/// For the Advantech cards, only the way to disable and clear interrupts is confirmed.
pub(super) const ADVANTECH_1751: Interrupts = Interrupts {
    silence: &[Write(Chips, 0x20, 0x88)],
    ..UNCONFIRMED
};

pub(super) const ADVANTECH_1753: Interrupts = Interrupts {
    silence: &[
        Write(Chips, 0x10, 0x88),
        Write(Chips, 0x11, 0x80),
        Write(Chips, 0x12, 0x80),
        Write(Chips, 0x13, 0x80),
    ],
    ..UNCONFIRMED
};

/// The extension board is silenced only once it is known to be there.
pub(super) const ADVANTECH_EXTENSION: &[Step] = &[
    Step::RequireExtension(0x35),
    Write(Chips, 0x30, 0x88),
    Write(Chips, 0x31, 0x80),
    Write(Chips, 0x32, 0x80),
    Write(Chips, 0x33, 0x80),
];

/// Lets interrupts through the PCI Express bridge, and turns on the enhanced features.
pub(super) const AMPLICON_PCIE: &[Step] =
    &[Step::Write32(Bar(0), 0x50, 0x80), Write(Chips, 0x100, 1)];
