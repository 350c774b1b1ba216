//! Giving a card to Comedi, which makes each of its pins an input.

use std::path::Path;

use super::binding;
use crate::backend::{Function, Host, Node};
use crate::card::{Backend, Spec};
use crate::error::{Result, bail, error};

/// Where an ISA card goes if the file does not say.
const FIRST_NODE: &str = "/dev/comedi0";

/// How many nodes Comedi must keep for the ISA cards among these.
pub(super) fn isa_nodes<'a>(cards: impl Iterator<Item = &'a Spec>) -> u32 {
    let cards = cards.filter(|card| card.backend() == Backend::Comedi && card.ports().is_some());
    let numbers = cards.filter_map(|card| Node::number_in(card.device().unwrap_or(FIRST_NODE)));
    numbers.max().map_or(0, |last| last.saturating_add(1))
}

/// Binds a PCI card's Comedi driver, as udev would have.
pub(super) fn bind(host: &Host, spec: &Spec, function: &Function) -> Result<Node> {
    let function = &host.card_in(function.slot, spec)?;
    binding::release(function)?;
    match spec.entry().comedi {
        Some(module) if binding::is_loaded(module) => {}
        Some(module) => binding::modprobe(&[module])?,
        None => binding::modprobe(&[&binding::read(function, "modalias")])?,
    }
    binding::probe(function)?;
    let slot = function.slot;
    let node = host.comedi_of(function);
    node.ok_or_else(|| error!(Io, "no driver of Comedi's took {slot}"; "`sudo dmesg` may say why"))
}

/// Attaches an ISA card, as `comedi_config` would.
pub(super) fn attach(host: &Host, spec: &Spec, isa_nodes: u32) -> Result<Node> {
    let Some(attachment) = spec.attachment() else {
        bail!(Unsupported, "Comedi has no driver for a {}", spec.model());
    };
    let option = format!("comedi_num_legacy_minors={isa_nodes}");
    if !Path::new("/sys/module/comedi").exists() {
        binding::modprobe(&["comedi", &option])?;
    }
    let device = spec.device().unwrap_or(FIRST_NODE);
    let Some(node) = host.comedi_named(device).ok().filter(Node::is_for_isa) else {
        bail!(
            Io,
            "Comedi is loaded, and does not keep {device} for an ISA card";
            "put `options comedi {option}` in /etc/modprobe.d/comedi.conf, and reboot"
        );
    };
    binding::modprobe(&[attachment.module])?;
    node.attach(&attachment)?;
    Ok(node)
}
