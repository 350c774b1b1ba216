//! A card that is open through Comedi.

use super::{connection::Connection, node::CHANNELS};
use crate::{
    backend::card_user::CardUser,
    card::{Address, Bus, Spec},
    chip::{Mode, Port},
    error::{Result, bail},
    sys::comedi::Instruction,
};

/// The first channel of each group that has one direction on an 8255: A, B, and the halves of C.
const GROUPS: [u32; 4] = [0, 8, 16, 20];
const PORT_B: u32 = 0xff00;

/// A card that is open through Comedi. Each read or write is one system call.
pub(crate) struct ComediCard {
    connection: Connection,
    /// Whether the card is in the catalogue. Any other card may have 24 channels that are not an
    /// 8255.
    is_8255: bool,
}

impl ComediCard {
    /// Opens the card. No pin moves, either now or when it is dropped.
    pub(crate) fn open(spec: &Spec, address: &Address, user: CardUser) -> Result<Self> {
        Ok(Self {
            connection: Connection::open(spec, address, user)?,
            is_8255: spec.entry().bus != Bus::Comedi,
        })
    }

    /// Reopens the card if Comedi has reattached it. This makes no bus cycle.
    pub(crate) fn reconnect(&mut self) -> Result<()> {
        // This call only detects whether the node still has the card.
        let _ = self.output_channels(0);
        self.connection.reopen_if_lost()
    }

    /// Reads one port. Comedi always reads all three.
    pub(crate) fn read(&mut self, chip: usize, port: Port) -> Result<u8> {
        let results = self.run(chip, &[Instruction::Bits { mask: 0, bits: 0 }])?;
        Ok(port_in(results[0], port))
    }

    /// Writes a whole port, so that Comedi's own copy of the latch plays no part.
    pub(crate) fn write(&mut self, chip: usize, port: Port, byte: u8) -> Result<()> {
        let shift = 8 * port.index();
        let (mask, bits) = (0xff << shift, u32::from(byte) << shift);
        self.run(chip, &[Instruction::Bits { mask, bits }])?;
        Ok(())
    }

    /// Whether Comedi last gave the chip these directions.
    pub(crate) fn has_mode(&mut self, chip: usize, mode: Mode) -> Result<bool> {
        Ok(self.output_channels(chip)? == outputs_of(mode))
    }

    /// Sets the directions and then the outputs. Returns what `probe` read between the two.
    pub(crate) fn configure(
        &mut self,
        chip: usize,
        mode: Mode,
        outputs: [u8; 3],
        probe: Option<Port>,
    ) -> Result<Option<u8>> {
        let (present, wanted) = (self.output_channels(chip)?, outputs_of(mode));
        let write = |mask| Instruction::Bits {
            mask,
            bits: channels(outputs) & mask,
        };
        let mut write_first = 0;
        if wanted & PORT_B & !channels(outputs) != 0 {
            // On some chips a mode write leaves port B as it was, and so could drive a pin high.
            write_first |= PORT_B;
        }
        if !self.is_8255 {
            // Other hardware drives every new output at the level that was last written to it.
            write_first |= wanted & !present;
        }
        let mut list = Vec::from_iter((write_first != 0).then_some(write(write_first)));
        list.extend(direction_changes(present, wanted));
        let probe_at = list.len();
        list.extend(probe.map(|_| write(0)));
        list.extend((wanted != 0).then_some(write(wanted)));
        let results = self.run(chip, &list)?;
        self.direct_remaining_channels(chip, wanted, write(wanted))?;
        Ok(probe.map(|port| port_in(results[probe_at], port)))
    }

    /// On a subdevice with a direction for each pin, setting a group's direction has changed only
    /// its first pin. This sets the rest. It ends with `write`, because some drivers send
    /// directions to the card only on a write.
    fn direct_remaining_channels(
        &mut self,
        chip: usize,
        wanted: u32,
        write: Instruction,
    ) -> Result<()> {
        let wrong = self.output_channels(chip)? ^ wanted;
        if wrong == 0 {
            return Ok(());
        }
        let changes =
            |mask: u32, wanted| directions((0..CHANNELS).filter(|&each| has(mask, each)), wanted);
        self.run(chip, &[changes(wrong, wanted), vec![write]].concat())?;
        let present = self.output_channels(chip)?;
        if present != wanted {
            self.run(chip, &[changes(present, 0), vec![write]].concat())?;
            bail!(
                Unsupported,
                "chip {chip} is not an 8255, and its driver cannot give its pins these \
                 directions, so \
                 they are all inputs now";
                "give both halves of port C one direction, or see which pins share one in the \
                 device's manual"
            );
        }
        Ok(())
    }

    /// The channels that Comedi has configured as outputs, as a mask. This makes no bus cycle.
    fn output_channels(&mut self, chip: usize) -> Result<u32> {
        let queries = (0..CHANNELS).map(|channel| Instruction::IsOutput { channel });
        let results = self.run(chip, &Vec::from_iter(queries))?;
        let outputs = (0..CHANNELS)
            .zip(results)
            .filter(|&(_, result)| result == 1);
        Ok(outputs.map(|(channel, _)| 1 << channel).sum())
    }

    fn run(&mut self, chip: usize, list: &[Instruction]) -> Result<Vec<u32>> {
        let open = self.connection.node()?;
        let Some(&subdevice) = open.subdevices.get(chip) else {
            bail!(Name, "the card has no chip {chip}");
        };
        match open.device.run(subdevice, list) {
            Ok(results) => Ok(results),
            Err(cause) => {
                let gone = cause.raw_os_error() == Some(libc::ENODEV);
                let error = open.node.call_failed(cause);
                if gone {
                    self.connection.lose(error.clone());
                }
                Err(error)
            }
        }
    }
}

fn port_in(channels: u32, port: Port) -> u8 {
    channels.to_le_bytes()[port.index()]
}

/// Ports A, B and C as a mask of channels.
fn channels([a, b, c]: [u8; 3]) -> u32 {
    u32::from_le_bytes([a, b, c, 0])
}

fn outputs_of(mode: Mode) -> u32 {
    channels(Port::ALL.map(|port| mode.outputs(port)))
}

fn has(mask: u32, channel: u32) -> bool {
    mask >> channel & 1 == 1
}

/// Gives these channels their directions, the inputs first.
fn directions(channels: impl IntoIterator<Item = u32>, outputs: u32) -> Vec<Instruction> {
    let mut channels = Vec::from_iter(channels);
    channels.sort_by_key(|&channel| has(outputs, channel));
    let change = |channel| Instruction::Direct {
        channel,
        output: has(outputs, channel),
    };
    channels.into_iter().map(change).collect()
}

/// The instructions that change the directions from `present` to `wanted`. Comedi sets one group at
/// a time, and each change is a mode write that drives the outputs low.
///
/// So this makes as few changes as possible, and new inputs come before new outputs, so that two
/// ports never drive one wire. There is always at least one change, because the chip may have been
/// reset without Comedi knowing. While the chip has no outputs the changes are harmless, so every
/// group gets one: a PCM-3724 opens the gates only of ports that were given a direction.
fn direction_changes(present: u32, wanted: u32) -> Vec<Instruction> {
    let mut groups = GROUPS.to_vec();
    groups.retain(|&first| present == 0 || has(present ^ wanted, first));
    if groups.is_empty() {
        groups.push(GROUPS[0]);
    }
    directions(groups, wanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The direction changes from one mode word to another, written as `in8 out0`.
    fn changes(from: u8, to: u8) -> String {
        let [from, to] = [from, to].map(|word| outputs_of(Mode::from_word(word).unwrap()));
        let show = |change| match change {
            Instruction::Direct { channel, output } => {
                format!("{}{channel}", if output { "out" } else { "in" })
            }
            other => panic!("{other:?}"),
        };
        Vec::from_iter(direction_changes(from, to).into_iter().map(show)).join(" ")
    }

    #[test]
    fn inputs_are_set_before_outputs_and_a_running_chip_gets_the_fewest_changes() {
        assert_eq!(changes(0x9b, 0x8b), "in8 in16 in20 out0");
        assert_eq!(changes(0x9b, 0x9a), "in0 in8 in20 out16");
        assert_eq!(changes(0x99, 0x8b), "in8 out0");
        assert_eq!(changes(0x8b, 0x83), "out20");
        assert_eq!(changes(0x80, 0x80), "out0");
    }
}
