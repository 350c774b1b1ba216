//! Wires from pin to pin of one card, as in a loopback plug, sound or faulty.

use super::chip::Chip;

/// A chip, a port and a bit.
pub type Pin = (usize, usize, u8);

#[derive(Default)]
pub(super) struct Wiring {
    /// The pins of each net are joined to each other.
    pub nets: Vec<Vec<Pin>>,
    /// The most ports that have had an output at the same moment.
    pub most_ports_driving: usize,
}

impl Wiring {
    /// Carries the outputs to the pins that are joined to them. Where two disagree, low wins.
    pub fn carry(&mut self, chips: &mut [Chip]) {
        let driving = |chip: &Chip| (0..3).filter(|&port| chip.driven(port) != 0).count();
        let driving = chips.iter().map(driving).sum();
        self.most_ports_driving = self.most_ports_driving.max(driving);
        for net in &self.nets {
            let pulls_low = |&(chip, port, bit): &Pin| {
                let strong = chips[chip].driven(port) | chips[chip].stuck[port].0;
                strong & !chips[chip].pins(port) & 1 << bit != 0
            };
            let level = if net.iter().any(pulls_low) {
                0x00
            } else {
                0xff
            };
            for &(chip, port, bit) in net {
                chips[chip].drive(port, 1 << bit, level);
            }
        }
    }
}
