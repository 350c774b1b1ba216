//! Finds the cards that a config refers to.

use super::{host::Host, pci::Function};
use crate::{
    card::{Address, Slot, Spec},
    error::{Result, bail, error},
};

impl Host {
    /// Finds each named card's address. A card without `pci` is the one behind its `device`, or
    /// else the only card of its model that no other table in the config names.
    pub(crate) fn locate(&self, specs: &[(&str, &Spec)]) -> Vec<Result<Address>> {
        let mut present = None;
        let mut locate = |spec: &Spec| match spec.address().or_else(|| self.slot_of_device(spec)) {
            Some(Address::Pci(slot)) => self.card_in(slot, spec).map(|_| Address::Pci(slot)),
            Some(Address::Comedi(device)) => Ok(self.comedi_named(&device)?.address()),
            Some(base) => Ok(base),
            None => only_match(spec, specs, present.get_or_insert_with(|| self.functions())),
        };
        let mut found: Vec<Result<Address>> = Vec::new();
        for (name, spec) in specs {
            let address = locate(spec).and_then(|address| {
                // The config alone cannot show that a Comedi device and a PCI slot are the same
                // card.
                if let Some(other) = found.iter().position(|at| at.as_ref() == Ok(&address)) {
                    let other = specs[other].0;
                    bail!(Config, "{address} is also card {other}"; "remove one of the two");
                }
                Ok(address)
            });
            found.push(address.map_err(|cause| cause.about(format_args!("card {name}"))));
        }
        found
    }

    fn slot_of_device(&self, spec: &Spec) -> Option<Address> {
        let node = self.comedi_named(spec.device()?).ok()?;
        node.slot().map(Address::Pci)
    }
}

fn only_match(spec: &Spec, all: &[(&str, &Spec)], present: &[Function]) -> Result<Address> {
    let model = spec.model();
    let is_named = |slot| {
        all.iter()
            .any(|s| s.1.address() == Some(Address::Pci(slot)))
    };
    let (named, free): (Vec<Slot>, Vec<Slot>) = present
        .iter()
        .filter(|function| Some(function.id) == spec.entry().pci_id())
        .map(|function| function.slot)
        .partition(|&slot| is_named(slot));
    match free[..] {
        [slot] => Ok(Address::Pci(slot)),
        [] => Err(error!(
            Hardware,
            "there is no {}{model} in this machine", if named.is_empty() { "" } else { "other " };
            "`dio8255 list` shows the cards that are present"
        )),
        [first, ..] => {
            let slots: Vec<_> = free.iter().map(Slot::to_string).collect();
            Err(error!(
                Config,
                "there is a {model} at each of {}", slots.join(", ");
                "name one, with `pci = \"{first}\"` or {model}@{first}"
            ))
        }
    }
}
