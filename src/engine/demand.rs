//! How many clients want each pin sampled.

use std::collections::BTreeMap;

use crate::config::{ById, Field, PortId, Target};

/// A count for each pin of each port that is wanted at all.
#[derive(Default)]
pub(super) struct Demand(BTreeMap<PortId, [u32; 8]>);

fn pins(targets: &[Target]) -> impl Iterator<Item = Field> {
    let fields = targets.iter().flat_map(|target| target.pins.fields());
    fields.flat_map(Field::each_pin)
}

/// The ports of some targets, each once and in the order in which they are named.
pub(super) fn ports_of(targets: &[Target]) -> Vec<PortId> {
    let mut merged = Vec::new();
    for field in targets.iter().flat_map(|target| target.pins.fields()) {
        field.at(0).merge_into(&mut merged);
    }
    merged.into_iter().map(|drive| drive.field.port).collect()
}

impl Demand {
    pub(super) fn add(&mut self, targets: &[Target]) {
        for pin in pins(targets) {
            self.0.entry(pin.port).or_default()[usize::from(pin.shift())] += 1;
        }
    }

    /// Takes back what [`Self::add`] was given.
    pub(super) fn remove(&mut self, targets: &[Target]) {
        for pin in pins(targets) {
            let counts = self.0.entry(pin.port).or_default();
            counts[usize::from(pin.shift())] -= 1;
            if *counts == [0; 8] {
                self.0.remove(&pin.port);
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Sets the bit of every wanted pin.
    pub(super) fn mark(&self, masks: &mut ById<PortId, u8>) {
        for (&port, counts) in &self.0 {
            let bits = counts.iter().rev().map(|&count| u8::from(count > 0));
            masks[port] |= bits.fold(0, |mask, bit| mask << 1 | bit);
        }
    }
}
