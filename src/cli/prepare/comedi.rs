//! Attaches cards to Comedi. Attaching a card makes each of its pins an input.

use std::path::Path;

use super::access::Grantee;
use super::{binding, is_initialized};
use crate::backend::{Function, Host, Node, Ownership};
use crate::card::{Address, Backend, Model, Spec};
use crate::error::{Result, bail, error};

/// The device node for an ISA card if the config file names none.
const FIRST_NODE: &str = "/dev/comedi0";

/// How many device nodes Comedi must reserve for the ISA cards among `cards`.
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
    node.ok_or_else(|| error!(Io, "no Comedi driver accepted {slot}"; "`sudo dmesg` may say why"))
}

/// Makes Comedi attach a PCI card again. Comedi opens the card's PCI bridge only when it attaches
/// the card.
fn rebind(host: &Host, spec: &Spec, function: &Function) -> Result<Node> {
    binding::unbind(function)?;
    bind(host, spec, function)
}

/// Attaches an ISA card, as `comedi_config` would. A card that is already on the device node is
/// detached first, if `may_replace` allows that and no program is using it.
pub(super) fn attach(
    host: &Host,
    spec: &Spec,
    isa_nodes: u32,
    may_replace: impl Fn(&Node) -> bool,
) -> Result<Node> {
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
    if may_replace(&node) {
        let path = node.path.display().to_string();
        if let Some(process) = binding::user_of(&path, Path::new("/proc")) {
            bail!(Owned, "process {process} is using the card that Comedi has on {path}"; "stop it");
        }
        node.detach()?;
    }
    node.attach(&attachment)?;
    Ok(node)
}

/// Reopens the PCI bridges of this run directory's cards after a suspend, since Comedi's drivers
/// have no resume code. It does not read the config file, which someone may be editing.
pub(super) fn resume(host: &Host, run_dir: &Path) -> Result<()> {
    let (grantee, mut outcome) = (Grantee::service_user()?, Ok(()));
    for function in host.functions() {
        let model = Model::with_id(function.id).find(|model| !model.open.is_empty());
        let Some(model) = model.filter(|_| host.comedi_of(&function).is_some()) else {
            continue;
        };
        let (spec, address) = (Spec::parse(model.key)?, Address::Pci(function.slot));
        if is_initialized(&spec, &address) && Ownership::check(&spec, &address, run_dir).is_ok() {
            let node = rebind(host, &spec, &function);
            outcome = outcome.and(node.and_then(|node| grantee.grant(&node.path)));
        }
    }
    outcome
}
