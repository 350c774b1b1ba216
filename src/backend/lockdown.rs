//! Which routes kernel lockdown leaves to a card, and how to say so.

use super::{host::Host, pci::Function};
use crate::{
    card::{Backend, Spec},
    error::{Result, bail},
};

pub(super) const PCI_LOCKDOWN_CURE: &str = "under lockdown only VFIO reaches a card's registers, \
    and only in the daemon: run `sudo dio8255 prepare`, then `sudo systemctl start dio8255` or \
    `dio8255 serve`";
pub(super) const IOMMU_CURE: &str = "enable VT-d or AMD-Vi in the firmware, add \
    `intel_iommu=on` to the kernel's command line, and reboot";
const COMEDI_CURE: &str = "only Comedi can drive it here: put `backend = \"comedi\"` in the \
    card's table, and run `sudo dio8255 prepare` or start the service";
const UNLOCK_CURE: &str =
    "turn Secure Boot off, remove any `lockdown=` from the kernel's command line, and reboot";

/// What to do about lockdown, for this card. `function` is `None` for an ISA card.
pub(super) fn lockdown_cure(spec: &Spec, function: Option<&Function>) -> String {
    match (function, spec.suits_comedi()) {
        (Some(function), _) if function.iommu_group().is_some() => PCI_LOCKDOWN_CURE.into(),
        (Some(_), true) => format!("{COMEDI_CURE}. For VFIO instead, {IOMMU_CURE}"),
        (Some(_), false) => format!("for VFIO, {IOMMU_CURE}"),
        (None, true) => format!("{COMEDI_CURE}. Or else {UNLOCK_CURE}"),
        (None, false) => format!("no route to this ISA card works under lockdown: {UNLOCK_CURE}"),
    }
}

impl Host {
    /// Whether Comedi can drive this card on this machine, and nothing else can.
    pub(crate) fn leaves_only_comedi(&self, spec: &Spec, function: Option<&Function>) -> bool {
        let has_vfio = function.is_some_and(|function| function.iommu_group().is_some());
        spec.suits_comedi() && !has_vfio && self.lockdown().is_some()
    }

    /// Fails for a PCI card on `auto` where only Comedi would work, which `auto` never takes.
    pub(super) fn refuse_auto_without_route(&self, spec: &Spec, function: &Function) -> Result<()> {
        if spec.backend() == Backend::Auto
            && self.leaves_only_comedi(spec, Some(function))
            && let Some(level) = self.lockdown()
        {
            bail!(
                Lockdown,
                "kernel lockdown ({level}) forbids port I/O, and VFIO needs an IOMMU, which {} \
                 lacks", function.slot;
                "{}", lockdown_cure(spec, Some(function))
            );
        }
        Ok(())
    }
}
