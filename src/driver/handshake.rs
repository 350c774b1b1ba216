//! Single steps of the handshakes of modes 1 and 2. None of them waits.

use super::card::{CONTROL, Driver};
use crate::{
    chip::{Direction, Handshake, Mode, ModeA, Port, Status, bsr_word},
    error::{Error, Result, bail, error},
    hal::PortIo,
};

const INPUTS: [Handshake; 2] = [Handshake::AIn, Handshake::BIn];
/// An ACK# that stays low for this many reads (50 µs or more on a card) is being held low, not
/// pulsed.
const READS_IN_A_PULSE: usize = 64;

/// Whether a status word, read with INTE set, looks as it does while STB# or ACK# is low.
fn is_in_pulse(status: Status, handshake: Handshake) -> bool {
    status.ready(handshake) && !status.intr(handshake)
}

impl<B: PortIo + ?Sized> Driver<B> {
    /// Reads the status word, in one bus cycle with no side effect.
    pub fn status(&mut self, chip: usize) -> Result<Status> {
        self.read_port(chip, Port::C).map(Status::new)
    }

    /// Lets a handshake raise its INTR pin, or stops it, in one bus cycle. A mode write stops them all.
    ///
    /// By the datasheet an idle output then raises INTR, but some chips wait for an acknowledge.
    pub fn set_inte(&mut self, chip: usize, handshake: Handshake, enabled: bool) -> Result<()> {
        self.running(chip, handshake)?;
        if !self.layout.has_bsr() {
            bail!(
                Unsupported,
                "this card's buffers intercept bit set/reset words, so no handshake can \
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
    /// INTR rises only when the pulse ends, so this goes by INTR.
    pub(crate) fn ready_status(
        &mut self,
        chip: usize,
        handshake: Handshake,
    ) -> Result<Option<Status>> {
        let mut status = self.status_with_inte(chip, handshake)?;
        let flag = handshake.flag().mask();
        if self.chips[chip].false_ibf & flag != 0 && !is_in_pulse(status, handshake) {
            if status.ready(handshake) {
                self.take_byte(chip, handshake)?;
            }
            self.chips[chip].false_ibf &= !flag;
            status = self.status_with_inte(chip, handshake)?;
        }
        Ok((status.ready(handshake) && status.intr(handshake)).then_some(status))
    }

    /// The status word. If IBF or OBF# is high, INTE is first set so that INTR shows this handshake.
    fn status_with_inte(&mut self, chip: usize, handshake: Handshake) -> Result<Status> {
        let mode = self.running(chip, handshake)?;
        let mut status = self.status(chip)?;
        if !status.ready(handshake) {
            return Ok(status);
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
        Ok(status)
    }

    /// Makes the next byte of an output the first of a transfer, as it is after a mode write.
    pub(crate) fn begin_transfer(&mut self, chip: usize, handshake: Handshake) {
        self.chips[chip].started &= !handshake.flag().mask();
    }

    /// Whether an output has no byte waiting and has not yet been given its first byte. This
    /// ignores INTR.
    pub(crate) fn is_idle(&mut self, chip: usize, handshake: Handshake) -> Result<bool> {
        Ok(!self.has_started(chip, handshake) && self.status(chip)?.ready(handshake))
    }

    /// Puts the first byte of a transfer although INTR is low, and says whether it did. For any later
    /// byte it does nothing.
    ///
    /// Some chips keep INTR low on an idle output until its first acknowledge. Every chip looks
    /// like that while ACK# is low, and the ACK# pin cannot be read. But OBF# does not fall for a
    /// write while ACK# is low, so the write itself tells the two cases apart.
    pub(crate) fn put_first_byte(
        &mut self,
        chip: usize,
        handshake: Handshake,
        byte: u8,
    ) -> Result<bool> {
        if self.has_started(chip, handshake) {
            return Ok(false);
        }
        let status = self.status_after_pulse(chip, handshake)?;
        if !status.ready(handshake) {
            // An earlier byte is waiting, and its acknowledge will raise INTR.
            self.chips[chip].started |= handshake.flag().mask();
            return Ok(false);
        }
        self.put_byte(chip, handshake, byte)?;
        // If ACK# is held low, the peripheral was offered nothing. INTR will rise when ACK# does.
        Ok(status.intr(handshake)
            || !is_in_pulse(self.status_after_pulse(chip, handshake)?, handshake))
    }

    fn has_started(&self, chip: usize, handshake: Handshake) -> bool {
        self.chips[chip].started & handshake.flag().mask() != 0
    }

    /// The status word, once a pulse of ordinary length has had the time to end.
    fn status_after_pulse(&mut self, chip: usize, handshake: Handshake) -> Result<Status> {
        let mut status = self.status_with_inte(chip, handshake)?;
        for _ in 0..READS_IN_A_PULSE {
            if !is_in_pulse(status, handshake) {
                break;
            }
            status = self.status_with_inte(chip, handshake)?;
        }
        Ok(status)
    }

    /// Notes which strobed inputs have IBF high. It is called straight after a mode write.
    pub(super) fn note_false_ibf(&mut self, chip: usize, mode: Mode) -> Result<()> {
        let inputs = INPUTS.into_iter().filter(|&input| mode.has(input));
        let flags = inputs.fold(0, |flags, input| flags | input.flag().mask());
        if flags != 0 && self.layout.has_bsr() {
            self.chips[chip].false_ibf = self.status(chip)?.byte() & flags;
        }
        Ok(())
    }

    /// Reads and discards the false bytes that a mode write left, so that their peripherals can
    /// start. While STB# is low that has no effect, and [`ready_status`](Self::ready_status) does
    /// it later.
    pub(super) fn discard_false_bytes(&mut self, chip: usize) -> Result<()> {
        for input in INPUTS {
            let flag = input.flag().mask();
            if self.chips[chip].false_ibf & flag == 0 {
                continue;
            }
            // Once the byte is read, a real byte may raise IBF again. So check INTR first.
            self.set_inte(chip, input, true)?;
            let strobe_is_high = self.status(chip)?.intr(input);
            self.set_inte(chip, input, false)?;
            self.take_byte(chip, input)?;
            if strobe_is_high || !self.status(chip)?.ready(input) {
                self.chips[chip].false_ibf &= !flag;
            }
        }
        Ok(())
    }

    /// The IBF pins whose false bytes are still to be discarded. A later process needs them.
    pub(crate) fn false_ibf(&mut self, chip: usize) -> &mut u8 {
        &mut self.chips[chip].false_ibf
    }

    /// Checks that the chip runs the handshake by reading INTE back, and leaves INTE off.
    ///
    /// An empty slot reads INTE as high, and would seem ready forever. So does a chip that has been
    /// reset, unless its pins are pulled down. In that case it would never seem ready, so INTE is
    /// also tested high. That raises no INTR while the handshake is not ready.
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
        self.write_register(chip, handshake.port().index(), byte)?;
        self.chips[chip].started |= handshake.flag().mask();
        Ok(())
    }

    /// The chip's mode, if that runs `handshake`.
    pub(super) fn running(&self, chip: usize, handshake: Handshake) -> Result<Mode> {
        let mode = self.known(chip)?.mode;
        if !mode.has(handshake) {
            bail!(
                Unsupported,
                "mode {:#04x} of chip {chip} has no {handshake}", mode.word();
                "configure a mode that has it"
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
        "check the card's address, and initialize it again if it was reset"
    )
}
