//! Which backends can reach a card under kernel lockdown, and what to tell the user.

use super::{host::Host, pci::Function};
use crate::{
    card::{Backend, Spec},
    error::{Result, bail},
};

pub(super) const PCI_LOCKDOWN_FIX: &str = "under lockdown only VFIO reaches a card's registers, \
    and only in the daemon: run `sudo dio8255 prepare`, then `sudo systemctl start dio8255` or \
    `dio8255 serve`";
pub(super) const IOMMU_FIX: &str = "enable VT-d or AMD-Vi in the firmware, add \
    `intel_iommu=on` to the kernel's command line, and reboot";
const COMEDI_FIX: &str = "only Comedi can drive it here: put `backend = \"comedi\"` in the \
    card's table, and run `sudo dio8255 prepare` or start the service";
const UNLOCK_FIX: &str =
    "turn Secure Boot off, remove any `lockdown=` from the kernel's command line, and reboot";

/// What to do about lockdown, for this card. `function` is `None` for an ISA card.
pub(super) fn lockdown_fix(spec: &Spec, function: Option<&Function>) -> String {
    match (function, spec.suits_comedi()) {
        (Some(function), _) if function.iommu_group().is_some() => PCI_LOCKDOWN_FIX.into(),
        (Some(_), true) => format!("{COMEDI_FIX}. For VFIO instead, {IOMMU_FIX}"),
        (Some(_), false) => format!("for VFIO, {IOMMU_FIX}"),
        (None, true) => format!("{COMEDI_FIX}. Or else {UNLOCK_FIX}"),
        (None, false) => format!("no backend can reach this ISA card under lockdown: {UNLOCK_FIX}"),
    }
}

impl Host {
    /// Whether Comedi can drive this card on this machine, and nothing else can.
    pub(crate) fn leaves_only_comedi(&self, spec: &Spec, function: Option<&Function>) -> bool {
        let has_vfio = function.is_some_and(|function| function.iommu_group().is_some());
        spec.suits_comedi() && !has_vfio && self.lockdown().is_some()
    }

    /// Fails for a PCI card with the backend `auto` if only Comedi would work, because `auto` never
    /// selects Comedi.
    pub(super) fn require_usable_auto_backend(
        &self,
        spec: &Spec,
        function: &Function,
    ) -> Result<()> {
        if spec.backend() == Backend::Auto
            && self.leaves_only_comedi(spec, Some(function))
            && let Some(level) = self.lockdown()
        {
            bail!(
                Lockdown,
                "kernel lockdown ({level}) forbids port I/O, and VFIO needs an IOMMU, which {} \
                 lacks", function.slot;
                "{}", lockdown_fix(spec, Some(function))
            );
        }
        Ok(())
    }
}
