//! A card that is open through Comedi.

use std::{io, thread, time::Duration};

use super::node::{Node, Survey};
use crate::{
    backend::{host::Host, role::Role},
    card::{Address, Spec},
    chip::{Direction, Mode, Port},
    error::{Error, Result, bail, error},
    sys::comedi::Instruction,
};

/// The first channel of each group that has one direction: A, B, and the halves of C.
const GROUPS: [u32; 4] = [0, 8, 16, 20];
/// A daemon that has just died keeps its lock until the kernel has closed its files.
const LOCK_TRIES: u32 = 50;
const LOCK_RETRY: Duration = Duration::from_millis(10);

/// Each call is one system call, but for a set-up, which first asks for the present directions.
pub(crate) struct ComediCard {
    host: Host,
    spec: Spec,
    address: Address,
    role: Role,
    /// `None` once Comedi has let go of the card. The next access looks for it again.
    open: Option<Survey>,
}

impl ComediCard {
    /// No pin moves, now or when it is dropped.
    pub(crate) fn open(spec: &Spec, address: &Address, role: Role) -> Result<Self> {
        let mut card = Self {
            host: Host::real(),
            spec: spec.clone(),
            address: address.clone(),
            role,
            open: None,
        };
        card.open = Some(card.connect()?);
        Ok(card)
    }

    /// Comedi reads all three ports to give one.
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
        Ok(self.output_groups(chip)? == output_groups(mode))
    }

    /// Sets the directions and then the outputs. Returns what `probe` read between the two.
    pub(crate) fn configure(
        &mut self,
        chip: usize,
        mode: Mode,
        outputs: [u8; 3],
        probe: Option<Port>,
    ) -> Result<Option<u8>> {
        let mut list = direction_changes(self.output_groups(chip)?, output_groups(mode));
        let b = outputs[Port::B.index()];
        if mode.outputs(Port::B) & !b != 0 {
            // On some chips a mode write leaves port B as it was, and so could drive a pin high.
            let (mask, bits) = (0xff00, u32::from(b) << 8);
            list.insert(0, Instruction::Bits { mask, bits });
        }
        let probe_at = list.len();
        list.extend(probe.map(|_| Instruction::Bits { mask: 0, bits: 0 }));
        let word = |[a, b, c]: [u8; 3]| u32::from_le_bytes([a, b, c, 0]);
        let mask = word(Port::ALL.map(|port| mode.outputs(port)));
        let bits = word(outputs) & mask;
        list.extend((mask != 0).then_some(Instruction::Bits { mask, bits }));
        let results = self.run(chip, &list)?;
        Ok(probe.map(|port| port_in(results[probe_at], port)))
    }

    fn output_groups(&mut self, chip: usize) -> Result<[bool; 4]> {
        let queries = GROUPS.map(|channel| Instruction::IsOutput { channel });
        let results = self.run(chip, &queries)?;
        Ok(std::array::from_fn(|group| results[group] == 1))
    }

    fn connect(&self) -> Result<Survey> {
        let mut survey = self.host.survey_comedi(&self.spec, &self.address)?;
        for _ in 0..LOCK_TRIES {
            // The daemon's loop must not wait.
            if !survey.locked || self.role == Role::Daemon {
                break;
            }
            thread::sleep(LOCK_RETRY);
            survey = self.host.survey_comedi(&self.spec, &self.address)?;
        }
        if survey.locked {
            return Err(survey.node.in_use());
        }
        if self.role == Role::Daemon {
            for &subdevice in &survey.subdevices {
                let locked = survey.device.lock(subdevice);
                locked.map_err(|cause| failure(&survey.node, cause))?;
            }
        }
        Ok(survey)
    }

    fn run(&mut self, chip: usize, list: &[Instruction]) -> Result<Vec<u32>> {
        let open = match self.open.take() {
            Some(open) => open,
            None => self.connect()?,
        };
        let open = self.open.insert(open);
        let Some(&subdevice) = open.subdevices.get(chip) else {
            bail!(Name, "the card has no chip {chip}");
        };
        match open.device.run(subdevice, list) {
            Ok(results) => Ok(results),
            Err(cause) => {
                let gone = cause.raw_os_error() == Some(libc::ENODEV);
                let error = failure(&open.node, cause);
                self.open.take_if(|_| gone);
                Err(error)
            }
        }
    }
}

fn failure(node: &Node, cause: io::Error) -> Error {
    let path = node.path.display();
    match cause.raw_os_error() {
        Some(libc::EACCES | libc::EBUSY) => node.in_use(),
        Some(libc::ENODEV) => error!(
            Hardware,
            "Comedi has let go of {path}";
            "run `sudo dio8255 prepare --force`, then `dio8255 reinit`"
        ),
        _ => error!(Hardware, "cannot use {path}: {cause}"; "run `dio8255 doctor`"),
    }
    .with_source(cause)
}

fn port_in(channels: u32, port: Port) -> u8 {
    channels.to_le_bytes()[port.index()]
}

/// Which of [`GROUPS`] are outputs.
fn output_groups(mode: Mode) -> [bool; 4] {
    [
        mode.outputs(Port::A) != 0,
        mode.outputs(Port::B) != 0,
        mode.c_lower == Direction::Output,
        mode.c_upper == Direction::Output,
    ]
}

/// Comedi turns one group at a time, and each turn is a mode write that takes the outputs low.
///
/// So there are as few as can be, and new inputs come before new outputs, which keeps two ports
/// from ever driving one wire. There is always one, since the chip may have been reset behind
/// Comedi's back. While the chip has no output they cost nothing, and every input gets one: a
/// PCM-3724 opens the gates only of ports that were given a direction.
fn direction_changes(present: [bool; 4], wanted: [bool; 4]) -> Vec<Instruction> {
    let at_rest = present == [false; 4];
    let mut groups: Vec<usize> = (0..GROUPS.len())
        .filter(|&group| at_rest || present[group] != wanted[group])
        .collect();
    if groups.is_empty() {
        groups.push(0);
    }
    groups.sort_by_key(|&group| wanted[group]);
    let turn = |group: usize| Instruction::Direct {
        channel: GROUPS[group],
        output: wanted[group],
    };
    groups.into_iter().map(turn).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The turns from one mode word to another, as `in8 out0`.
    fn turns(from: u8, to: u8) -> String {
        let [from, to] = [from, to].map(|word| output_groups(Mode::from_word(word).unwrap()));
        let show = |turn| match turn {
            Instruction::Direct { channel, output } => {
                format!("{}{channel}", if output { "out" } else { "in" })
            }
            other => panic!("{other:?}"),
        };
        Vec::from_iter(direction_changes(from, to).into_iter().map(show)).join(" ")
    }

    #[test]
    fn inputs_are_turned_before_outputs_and_a_running_chip_gets_the_fewest_turns() {
        assert_eq!(turns(0x9b, 0x8b), "in8 in16 in20 out0");
        assert_eq!(turns(0x9b, 0x9a), "in0 in8 in20 out16");
        assert_eq!(turns(0x99, 0x8b), "in8 out0");
        assert_eq!(turns(0x8b, 0x83), "out20");
        assert_eq!(turns(0x80, 0x80), "out0");
    }
}
