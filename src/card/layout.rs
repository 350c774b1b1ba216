//! Where a card's chips lie in its window, and what they can do.

/// What stands between a card's registers and its connector.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Class {
    /// A real 8255 wired straight to the connector.
    Real,
    /// A real 8255 behind buffers.
    Buffered,
    /// Logic that emulates mode 0, and takes a bit set/reset byte for a direction word.
    Emulated,
    /// An FPGA core with mode 0 and bit set/reset.
    Fpga,
    /// Only the mode 0 layout is confirmed.
    Unconfirmed,
    /// Input ports with no control register.
    InputsOnly,
}

impl Class {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Real => "real",
            Self::Buffered => "buffered",
            Self::Emulated => "emulated",
            Self::Fpga => "fpga",
            Self::Unconfirmed => "unconfirmed",
            Self::InputsOnly => "inputs-only",
        }
    }
}

/// Buffers that the driver must control, and that can hide a mode write from the connector.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Buffers {
    None,
    /// A direction register at +8 and a gate register at +9, shared by two chips.
    Gated,
    /// A mode word floats the buffers; the same word without bit 7 turns them on.
    Tristate,
}

/// What it means if an output port reads high straight after a mode write.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Probe {
    /// No card is there, since a real 8255 takes the outputs of ports A and C low.
    Conclusive,
    /// Either no card is there, or the card has logic that keeps its latches.
    Suggestive,
}

/// The chips of one card: where their registers are, and which features they have.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Layout {
    pub(super) offsets: Vec<u16>,
    pub(super) stride: u16,
    pub(super) indexed: bool,
    pub(super) buffers: Buffers,
    pub(super) class: Class,
    pub(super) split_c: bool,
    /// The config file says that a buffered card has bare chips. Its mode words are accepted as
    /// written.
    pub(super) stated_real: bool,
}

impl Layout {
    /// Real 8255s, four registers apart from offset 0. A window holds at most 16384.
    pub fn plain(chips: usize) -> Self {
        Self {
            offsets: (0..=u16::MAX).step_by(4).take(chips).collect(),
            stride: 1,
            indexed: false,
            buffers: Buffers::None,
            class: Class::Real,
            split_c: true,
            stated_real: false,
        }
    }

    /// How many chips the card has.
    pub fn chips(&self) -> usize {
        self.offsets.len()
    }

    /// Whether the chips obey the bit set/reset command.
    pub fn has_bsr(&self) -> bool {
        matches!(self.class, Class::Real | Class::Fpga)
    }

    /// Whether modes 1 and 2 work.
    pub fn has_handshakes(&self) -> bool {
        self.class == Class::Real || self.stated_real
    }

    /// Whether every pin is a fixed input. Such a card has no control register.
    pub fn inputs_only(&self) -> bool {
        self.class == Class::InputsOnly
    }

    /// Whether the two halves of port C may differ in direction.
    pub fn can_split_c(&self) -> bool {
        self.split_c
    }

    /// How to interpret a read straight after a mode write. `None` for a card that is known not to
    /// have real chips, on which no such read is made.
    pub(crate) fn probe(&self) -> Option<Probe> {
        match self.class {
            Class::Real | Class::Buffered => Some(Probe::Conclusive),
            Class::Unconfirmed => Some(Probe::Suggestive),
            Class::Emulated | Class::Fpga | Class::InputsOnly => None,
        }
    }

    /// Whether the pins may be disconnected from the chips until the card is initialized.
    pub(crate) fn has_gates(&self) -> bool {
        self.buffers == Buffers::Gated
    }

    /// Each chip's offset in the window.
    pub(crate) fn offsets(&self) -> &[u16] {
        &self.offsets
    }

    /// The window offset of a chip's register 0 to 3, or its index on an indexed card.
    pub(crate) fn register(&self, chip: usize, register: u8) -> u16 {
        self.offsets[chip] + self.stride * u16::from(register)
    }

    /// Whether each access is a write of the index to +0, then the data at +1.
    pub(crate) fn indexed(&self) -> bool {
        self.indexed
    }

    pub(crate) fn buffers(&self) -> Buffers {
        self.buffers
    }

    /// The same chips and abilities with plain access, which is what the mock has.
    pub(crate) fn flattened(&self) -> Self {
        Self {
            class: self.class,
            split_c: self.split_c,
            stated_real: self.stated_real,
            ..Self::plain(self.chips())
        }
    }

    /// How many bytes of the window the chips and their buffers reach over.
    pub(crate) fn span(&self) -> u16 {
        match (self.indexed, self.buffers) {
            (true, _) => 2,
            (_, Buffers::Gated) => 10,
            _ => (0..self.chips())
                .map(|chip| self.register(chip, 3).saturating_add(1))
                .max()
                .unwrap_or(0),
        }
    }
}
