//! Single steps of the handshakes of modes 1 and 2. None of them waits.

use super::card::{CONTROL, Driver};
use crate::{
    chip::{Direction, Handshake, Mode, ModeA, Port, Status, bsr_word},
    error::{Error, Result, bail, error},
    hal::PortIo,
};

impl<B: PortIo + ?Sized> Driver<B> {
    /// Reads the status word, in one bus cycle with no side effect.
    pub fn status(&mut self, chip: usize) -> Result<Status> {
        self.read_port(chip, Port::C).map(Status::new)
    }

    /// Lets a handshake raise its INTR pin, or stops it, in one bus cycle. A mode write stops them all.
    ///
    /// An idle output raises INTR as soon as it may.
    pub fn set_inte(&mut self, chip: usize, handshake: Handshake, enabled: bool) -> Result<()> {
        self.running(chip, handshake)?;
        if !self.layout.has_bsr() {
            bail!(
                Unsupported,
                "this card's buffers take bit set/reset words for themselves, so no handshake can \
                 run";
                "remove the stream and `real_chips`"
            );
        }
        self.write_register(chip, CONTROL, bsr_word(handshake.strobe(), enabled.into()))
    }

    /// The status word, if a byte can be taken or put now. In a run of bytes this is one bus cycle.
    ///
    /// IBF and OBF# rise when STB# or ACK# *falls*, and stay high through an access for as long as
    /// it is low. A computer that is faster than the pulse would take a byte twice, or lose one.
    /// INTR rises only when the pulse ends, so this sets INTE as needed and goes by INTR.
    pub(crate) fn ready_status(
        &mut self,
        chip: usize,
        handshake: Handshake,
    ) -> Result<Option<Status>> {
        let mode = self.running(chip, handshake)?;
        let mut status = self.status(chip)?;
        if !status.ready(handshake) {
            return Ok(None);
        }
        // In mode 2 the other direction must not be what raises INTR.
        let rival = partner(mode, handshake).filter(|&other| status.inte(other));
        if !status.inte(handshake) || rival.is_some_and(|other| status.ready(other)) {
            if let Some(other) = rival {
                self.set_inte(chip, other, false)?;
            }
            if !status.inte(handshake) {
                self.set_inte(chip, handshake, true)?;
            }
            status = self.status(chip)?;
            if !status.inte(handshake) || rival.is_some_and(|other| status.inte(other)) {
                return Err(no_answer(chip, handshake));
            }
        }
        Ok(status.intr(handshake).then_some(status))
    }

    /// Checks that the chip runs the handshake, by reading INTE back, and leaves that off.
    ///
    /// An empty slot reads high there, and would seem ready for ever. So does a chip that has been
    /// reset, unless its pins are pulled down: then it would never seem ready, and INTE is tried
    /// high too. While the handshake is not ready, that raises no INTR.
    pub(crate) fn probe(&mut self, chip: usize, handshake: Handshake) -> Result<()> {
        self.set_inte(chip, handshake, false)?;
        let status = self.status(chip)?;
        let mut answers = !status.inte(handshake);
        if answers && !status.ready(handshake) {
            self.set_inte(chip, handshake, true)?;
            answers = self.status(chip)?.inte(handshake);
            self.set_inte(chip, handshake, false)?;
        }
        match answers {
            true => Ok(()),
            false => Err(no_answer(chip, handshake)),
        }
    }

    /// Reads the input latch and lowers IBF, in one bus cycle.
    pub(crate) fn take_byte(&mut self, chip: usize, handshake: Handshake) -> Result<u8> {
        debug_assert_eq!(handshake.direction(), Direction::Input);
        self.running(chip, handshake)?;
        self.read_register(chip, handshake.port().index())
    }

    /// Writes the output latch and lowers OBF#, in one bus cycle.
    pub(crate) fn put_byte(&mut self, chip: usize, handshake: Handshake, byte: u8) -> Result<()> {
        debug_assert_eq!(handshake.direction(), Direction::Output);
        self.running(chip, handshake)?;
        self.write_register(chip, handshake.port().index(), byte)
    }

    /// The chip's mode, if that runs `handshake`.
    pub(super) fn running(&self, chip: usize, handshake: Handshake) -> Result<Mode> {
        let mode = self.known(chip)?.mode;
        if !mode.has(handshake) {
            bail!(
                Unsupported,
                "mode {:#04x} of chip {chip} has no {handshake}", mode.word();
                "configure one that has"
            );
        }
        Ok(mode)
    }
}

/// The handshake that shares this one's INTR pin.
pub(super) fn partner(mode: Mode, handshake: Handshake) -> Option<Handshake> {
    match (mode.a, handshake) {
        (ModeA::Bidirectional, Handshake::AIn) => Some(Handshake::AOut),
        (ModeA::Bidirectional, Handshake::AOut) => Some(Handshake::AIn),
        _ => None,
    }
}

#[cold]
fn no_answer(chip: usize, handshake: Handshake) -> Error {
    error!(
        Hardware,
        "chip {chip} does not answer as a {handshake}";
        "check the card's address, and set it up again if it was reset"
    )
}
