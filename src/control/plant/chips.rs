//! The modes and output latches written to the chips. They are tracked here because the chips
//! cannot report all of them.

use std::sync::Arc;

use crate::chip::Mode;
use crate::config::{ById, CardId, ChipId, Config, Drive, Field, LineId, Output, PortId};
use crate::time::Timestamp;

/// How far a card's initialization has come in this boot.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Stage {
    /// The card has not been initialized.
    Fresh,
    /// The mode may have been written, but the output ports have not. This applies to every chip of
    /// the card or, during a mode change, to `only` one chip.
    Initializing {
        only: Option<ChipId>,
    },
    Ready,
}

/// What is known about one chip's mode.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct ChipState {
    /// The mode that the chip has, or will have once it is initialized.
    pub mode: Mode,
    /// When the mode was last written. A mode write ends the chip's transfers.
    pub mode_written: Timestamp,
    /// The IBF pins that the last mode write left high, for a byte that no peripheral sent.
    pub false_ibf: u8,
}

/// The software copy of every chip's mode and output latches.
#[derive(Clone, Debug)]
pub(crate) struct Chips {
    config: Arc<Config>,
    pub stages: ById<CardId, Stage>,
    pub each: ById<ChipId, ChipState>,
    /// The byte last written to each port, or planned for its initialization.
    pub latches: ById<PortId, u8>,
    /// The resting level of each pin that has been an output in this boot: the level that it
    /// returns to while it has no line. This is the level that it had before it was first driven
    /// or, if it has had a line since, that line's off level.
    resting: ById<PortId, Drive>,
}

impl Chips {
    /// The chips after a boot.
    pub(super) fn new(config: Arc<Config>) -> Self {
        Self {
            stages: config.cards.map(|_| Stage::Fresh),
            each: config.chips.map(|chip| ChipState {
                mode: chip.mode,
                mode_written: Timestamp::ZERO,
                false_ibf: 0,
            }),
            latches: config.for_each_port(0),
            resting: config.ports().map(|p| Field::new(p, 0).at(0)).collect(),
            config,
        }
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn mode(&self, chip: ChipId) -> Mode {
        self.each[chip].mode
    }

    /// The stage of the card that has this port.
    pub(crate) fn stage(&self, port: PortId) -> Stage {
        self.stages[self.config.card_of(port)]
    }

    pub(crate) fn stage_of(&self, output: Output) -> Stage {
        self.stage(self.config.pins_of(output).first().port)
    }

    pub(crate) fn all_fresh(&self) -> bool {
        self.stages.iter().all(|stage| *stage == Stage::Fresh)
    }

    /// The pins of a port that are outputs, or will be once the chip is initialized.
    pub(crate) fn output_pins(&self, port: PortId) -> u8 {
        self.mode(port.chip()).outputs(port.letter())
    }

    /// The pins of a port that the chip drives from its latch now.
    pub(crate) fn driven(&self, port: PortId) -> u8 {
        match self.stage(port) {
            Stage::Ready => self.output_pins(port),
            Stage::Fresh | Stage::Initializing { .. } => 0,
        }
    }

    /// The outputs of a port that should read back as they were written.
    pub(crate) fn pins_to_verify(&self, port: PortId) -> u8 {
        match self.config.cards[self.config.card_of(port)].verify {
            true => self.driven(port),
            false => 0,
        }
    }

    /// The outputs of a port that should read low. They prove that a card is present, because an
    /// empty slot reads high.
    pub(crate) fn low_outputs(&self, port: PortId) -> Field {
        Field::new(port, self.pins_to_verify(port) & !self.latches[port])
    }

    /// An output's value in the latches.
    pub(crate) fn value(&self, output: Output) -> u32 {
        self.config.value_of(output, |port| self.latches[port])
    }

    /// Whether an output line is on, according to the latches of an initialized card.
    pub(crate) fn is_on(&self, line: LineId) -> bool {
        let output = Output::Line(line);
        self.value(output) != 0 && self.stage_of(output) != Stage::Fresh
    }

    /// The latches of a chip's ports A, B and C.
    pub(crate) fn latches_of(&self, chip: ChipId) -> [u8; 3] {
        chip.ports().map(|port| self.latches[port])
    }

    /// The pins that a drive would change.
    pub(crate) fn changed_by(&self, drive: Drive) -> Field {
        let before = self.latches[drive.field.port];
        Field::new(drive.field.port, before ^ drive.onto(before))
    }

    /// The resting levels that are known, a port at a time.
    pub(crate) fn resting_levels(&self) -> impl Iterator<Item = Drive> {
        let ports = self.resting.iter().copied();
        ports.filter(|levels| levels.field.mask != 0)
    }

    /// The resting level of a pin that has no line, once it has been an output.
    pub(super) fn resting_value(&self, pin: Field) -> Option<u32> {
        let resting = self.resting[pin.port];
        (resting.field.overlaps(pin)).then(|| pin.extract(resting.onto(0)).into())
    }

    pub(crate) fn set_resting(&mut self, levels: Drive) {
        self.resting[levels.field.port].absorb(levels);
    }

    /// Saves the resting levels of a port's pins that are about to be driven for the first time.
    /// The levels are taken from the latch, which was planned from what the pins read.
    pub(super) fn note_resting(&mut self, port: PortId) {
        let new = self.output_pins(port) & !self.resting[port].field.mask;
        self.set_resting(Field::new(port, new).at(self.latches[port]));
    }

    pub(super) fn forget_resting(&mut self, port: PortId) {
        self.resting[port] = Field::new(port, 0).at(0);
    }

    pub(super) fn latch(&mut self, drive: Drive) {
        let latch = &mut self.latches[drive.field.port];
        *latch = drive.onto(*latch);
    }
}
