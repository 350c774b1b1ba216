//! Whether the kernel has given an ISA card's ports to something else.

use std::ops::RangeInclusive;

use super::Host;
use crate::{
    card::{Backend, MODELS, Spec},
    error::{Result, bail},
};

/// Whether /proc/ioports could tell that a range is free.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum PortCheck {
    Free,
    /// Without CAP_SYS_ADMIN every range reads as zeros.
    Unknown,
}

impl Host {
    /// Fails if another device owns any port of an ISA card. `force` overrides that, unless the
    /// owner is a driver for the card itself. Comedi is allowed to own a card that uses the comedi
    /// backend.
    pub(crate) fn check_ports(&self, spec: &Spec) -> Result<PortCheck> {
        let Some(ports) = spec.ports() else {
            return Ok(PortCheck::Free);
        };
        let table = self.text("proc/ioports");
        let mut answer = PortCheck::Unknown;
        for (range, owner) in table.lines().filter_map(parse) {
            if *range.end() == 0 {
                continue;
            }
            answer = PortCheck::Free;
            let (first, last) = (*range.start(), *range.end());
            if last < *ports.start() || *ports.end() < first || is_bus_window(owner) {
                continue;
            }
            if let Some(module) = card_driver(owner) {
                if spec.backend() == Backend::Comedi && !module.starts_with("gpio-") {
                    continue;
                }
                bail!(
                    Owned,
                    "the kernel driver {module} owns ports {first:#x}-{last:#x}";
                    "stop what uses it, then run `sudo modprobe -r {module}`"
                );
            }
            if !spec.forced() {
                bail!(
                    Owned,
                    "/proc/ioports gives ports {first:#x}-{last:#x} to {owner:?}";
                    "check the card's switches, or set `force = true` in its table if it really is \
                     there"
                );
            }
        }
        Ok(answer)
    }

    /// Whether `owner` has all these ports; `None` if /proc/ioports hides its ranges.
    pub(super) fn has_ports(&self, owner: &str, ports: &[u16]) -> Option<bool> {
        let table = self.text("proc/ioports");
        let shown = table.lines().filter_map(parse);
        let shown: Vec<_> = shown.filter(|(range, _)| *range.end() != 0).collect();
        let owns = |port| shown.iter().any(|e| e.1 == owner && e.0.contains(port));
        (!shown.is_empty()).then(|| ports.iter().all(owns))
    }
}

/// Reads a line such as `  03f8-03ff : serial`.
fn parse(line: &str) -> Option<(RangeInclusive<u16>, &str)> {
    let (range, owner) = line.trim().split_once(" : ")?;
    let (first, last) = range.split_once('-')?;
    let port = |hex| {
        u64::from_str_radix(hex, 16)
            .ok()
            .map(|port| u16::try_from(port).unwrap_or(u16::MAX))
    };
    Some((port(first)?..=port(last)?, owner))
}

fn is_bus_window(owner: &str) -> bool {
    owner.starts_with("PCI Bus ") || owner.starts_with("PCI CardBus ")
}

/// The kernel module for an owner in /proc/ioports, if it is a driver for one of our cards. Comedi
/// claims ports under its name for the board, and a GPIO driver under the card's name and a number.
fn card_driver(owner: &str) -> Option<String> {
    if owner == "8255" {
        return Some(owner.to_owned());
    }
    if let Some((card, _)) = owner.split_once('.') {
        let known = MODELS.iter().any(|model| model.key == card);
        return known.then(|| format!("gpio-{card}"));
    }
    let board = owner.replace('-', "");
    let model = MODELS.iter().find(|m| m.key.replace('-', "") == board)?;
    model.comedi.map(str::to_owned)
}
