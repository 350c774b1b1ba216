//! Diagnoses what would stop a card from opening, without opening it.
//!
//! Nothing here reaches a card: it reads capabilities, file modes and sysfs, and asks Comedi.

use std::path::Path;

use nix::{
    errno::Errno,
    unistd::{AccessFlags, eaccess},
};
use serde::Serialize;

use super::{
    Function, Host, UIO_DRIVER, VFIO_DRIVER,
    host::{link_name, names_in},
    ioports::PortCheck,
    lockdown::{IOMMU_FIX, lockdown_fix},
};
use crate::card::{Address, Backend, Spec};
use crate::error::{Error, ErrorKind};

const PERMISSION_FIX: &str = "use `sudo`, or run `sudo systemctl start dio8255` and \
    `sudo usermod -aG dio8255 $USER`, then log in again";
/// Drivers that VFIO tolerates on the other devices of a group.
const VFIO_NEIGHBOURS: [&str; 3] = [VFIO_DRIVER, "pci-stub", "pcieport"];

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Verdict {
    Ok,
    Warning,
    Problem,
}

/// The result of one check.
#[derive(Debug, Serialize)]
pub(crate) struct Finding {
    pub(crate) check: &'static str,
    pub(crate) verdict: Verdict,
    pub(crate) message: String,
    #[serde(rename = "cure")]
    pub(crate) fix: Option<String>,
}

impl Finding {
    pub(crate) fn ok(check: &'static str, message: impl Into<String>) -> Self {
        Self {
            check,
            verdict: Verdict::Ok,
            message: message.into(),
            fix: None,
        }
    }

    pub(crate) fn problem(check: &'static str, message: String, fix: impl Into<String>) -> Self {
        Self {
            check,
            verdict: Verdict::Problem,
            message,
            fix: Some(fix.into()),
        }
    }

    pub(crate) fn failed(check: &'static str, error: &Error) -> Self {
        Self {
            check,
            verdict: Verdict::Problem,
            message: error.reason().to_owned(),
            fix: error.cure().map(str::to_owned),
        }
    }

    pub(crate) fn only_a_warning(self) -> Self {
        Self {
            verdict: Verdict::Warning,
            ..self
        }
    }
}

impl Host {
    /// Checks one card. `served` means that a daemon is running, so the caller needs no permissions
    /// of its own.
    pub(crate) fn diagnose(&self, spec: &Spec, address: &Address, served: bool) -> Vec<Finding> {
        let function = match address {
            Address::Isa(_) | Address::Comedi(_) => None,
            Address::Pci(slot) => match self.card_in(*slot, spec) {
                Ok(function) => Some(function),
                Err(cause) => return vec![Finding::failed("card", &cause)],
            },
        };
        let function = function.as_ref();
        let route = self.planned_backend(spec, function);
        if route == Backend::Comedi {
            return vec![self.comedi(spec, address, served)];
        }
        if let Some(Err(cause)) = function.map(|f| self.require_usable_auto_backend(spec, f)) {
            return vec![Finding::failed("iommu", &cause)];
        }
        let mut findings = vec![match function {
            Some(function) => driver(spec, function, route),
            None => self.ports(spec),
        }];
        findings.extend(function.and_then(|function| bars(spec, function, route)));
        findings.extend(function.and_then(power));
        match function {
            Some(function) if route == Backend::Vfio => self.vfio(function, served, &mut findings),
            _ => {
                findings.extend(self.forbidden(spec, function, route));
                if !served {
                    findings.push(self.rights(spec, function, route));
                }
                if spec.wants_irq() {
                    findings.push(self.interrupt(spec, function, served));
                }
            }
        }
        findings
    }

    fn comedi(&self, spec: &Spec, address: &Address, served: bool) -> Finding {
        const CHECK: &str = "comedi";
        match self.survey_comedi(spec, address) {
            Ok(survey) if survey.locked && !served => Finding::failed(CHECK, &survey.node.in_use()),
            Ok(survey) => {
                let (used, all) = (spec.layout().chips(), survey.chips);
                let (node, board) = (survey.node.path.display(), survey.board);
                let message = format!("{node} is a {board:?}, with {used} of {all} chips in use");
                Finding::ok(CHECK, message)
            }
            Err(cause) if cause.kind() != ErrorKind::Permission => Finding::failed(CHECK, &cause),
            Err(_) if served => Finding::ok(CHECK, "the daemon goes through Comedi"),
            Err(cause) => Finding::failed("rights", &cause.with_fix(PERMISSION_FIX)),
        }
    }

    fn ports(&self, spec: &Spec) -> Finding {
        match self.check_ports(spec) {
            Ok(PortCheck::Free) => Finding::ok("ports", "no conflict in /proc/ioports"),
            Ok(PortCheck::Unknown) => {
                let message = "/proc/ioports hides its ranges, so a conflict cannot be ruled out";
                Finding::problem("ports", message.into(), "run `sudo dio8255 doctor`")
                    .only_a_warning()
            }
            Err(cause) => Finding::failed("ports", &cause),
        }
    }

    fn forbidden(
        &self,
        spec: &Spec,
        function: Option<&Function>,
        route: Backend,
    ) -> Option<Finding> {
        let level = self.lockdown()?;
        let message = format!("kernel lockdown ({level}) forbids backend {route}");
        let fix = lockdown_fix(spec, function);
        let fix = match function {
            Some(_) => format!("remove that choice; {fix}"),
            None => fix,
        };
        Some(Finding::problem("lockdown", message, fix))
    }

    fn rights(&self, spec: &Spec, function: Option<&Function>, route: Backend) -> Finding {
        if route != Backend::Sysfs && !self.has_raw_io() {
            let message = format!("backend {route} needs CAP_SYS_RAWIO, which you lack");
            return Finding::problem("rights", message, PERMISSION_FIX);
        }
        let node = match (route, function) {
            (Backend::Devport, _) => Some(self.path("dev/port")),
            (Backend::Sysfs, Some(function)) => function
                .resources()
                .and_then(|resources| function.chip_bar(spec, &resources))
                .map(|(bar, _)| function.resource_file(bar))
                .ok(),
            _ => None,
        };
        node.and_then(|node| unusable("rights", &node))
            .unwrap_or_else(|| Finding::ok("rights", format!("you may use backend {route}")))
    }

    fn interrupt(&self, spec: &Spec, function: Option<&Function>, served: bool) -> Finding {
        let node = match self.uio_node(spec, function) {
            Ok(node) => node,
            Err(cause) => return Finding::failed("interrupt", &cause),
        };
        let config = function
            .filter(|function| function.is_bound_to(UIO_DRIVER))
            .map(|function| function.path.join("config"));
        let mut needed = [&node].into_iter().chain(&config).filter(|_| !served);
        needed
            .find_map(|path| unusable("interrupt", path))
            .unwrap_or_else(|| Finding::ok("interrupt", format!("through {}", node.display())))
    }

    fn vfio(&self, function: &Function, served: bool, findings: &mut Vec<Finding>) {
        let slot = function.slot;
        let Some(group) = function.iommu_group() else {
            let message = format!("VFIO needs an IOMMU, which {slot} lacks");
            return findings.push(Finding::problem("iommu", message, IOMMU_FIX));
        };
        let members = function.path.join("iommu_group/devices");
        let blocker = names_in(&members).into_iter().find_map(|name| {
            let driver = link_name(&members.join(&name).join("driver"))?;
            let blocks = name != slot.to_string() && !VFIO_NEIGHBOURS.contains(&&*driver);
            blocks.then_some((name, driver))
        });
        findings.push(match blocker {
            None => Finding::ok("iommu", format!("group {group}")),
            Some((name, driver)) => Finding::problem(
                "iommu",
                format!("{name} shares IOMMU group {group}, and has the driver {driver}"),
                format!(
                    "move the card to another slot or, if you can do without that device, run \
                     `echo {name} | sudo tee /sys/bus/pci/drivers/{driver}/unbind`"
                ),
            ),
        });
        if !function.is_bound_to(VFIO_DRIVER) {
            let loaded = self.path("sys/bus/pci/drivers").join(VFIO_DRIVER).exists();
            let message = match loaded {
                true => format!("{slot} is not bound to {VFIO_DRIVER}"),
                false => format!("the module {VFIO_DRIVER} is not loaded"),
            };
            let fix = "run `sudo dio8255 prepare`";
            findings.push(Finding::problem("module", message, fix));
        } else if !self.path("sys/module/vfio_iommu_type1").exists() {
            let message = "the module vfio_iommu_type1 is not loaded".into();
            let fix = "run `sudo modprobe vfio_iommu_type1`";
            findings.push(Finding::problem("module", message, fix));
        } else if !served {
            findings.extend(unusable("rights", &self.path(format!("dev/vfio/{group}"))));
            findings.push(Finding::problem(
                "route",
                "only the daemon may use VFIO, and none is running".into(),
                "run `sudo systemctl start dio8255`, or `sudo dio8255 serve`",
            ));
        }
    }
}

fn driver(spec: &Spec, function: &Function, route: Backend) -> Finding {
    if let Err(cause) = function.refuse_other_drivers(spec, route) {
        return Finding::failed("driver", &cause);
    }
    match &function.driver {
        Some(driver) => Finding::ok("driver", format!("{driver}, which leaves the pins alone")),
        None => Finding::ok("driver", "no kernel driver is bound"),
    }
}

fn power(function: &Function) -> Option<Finding> {
    function.may_lose_power().then(|| {
        let slot = function.slot;
        let message = format!("power management may turn {slot} off, which drops its outputs");
        Finding::problem("power", message, "run `sudo dio8255 prepare`").only_a_warning()
    })
}

fn bars(spec: &Spec, function: &Function, route: Backend) -> Option<Finding> {
    let decodes = function.resources().and_then(|resources| {
        let (_, chips) = function.chip_bar(spec, &resources)?;
        if matches!(route, Backend::Ioperm | Backend::Devport) {
            chips.ports(route)?;
        }
        // VFIO enables the card itself, and may have put it to sleep.
        Ok(route == Backend::Vfio || function.decodes(&resources)?)
    });
    match decodes {
        Ok(true) => None,
        Ok(false) => {
            let message = format!("{} is disabled, and only root can enable it", function.slot);
            Some(Finding::problem("card", message, "run `sudo dio8255 prepare`").only_a_warning())
        }
        Err(cause) => Some(Finding::failed("card", &cause)),
    }
}

/// A problem if the caller could not open `path` to read and write.
fn unusable(check: &'static str, path: &Path) -> Option<Finding> {
    let cause = eaccess(path, AccessFlags::R_OK | AccessFlags::W_OK).err()?;
    let fix = match cause {
        Errno::ENOENT => {
            "a container or the kernel lacks it, so run on the host, \
             or choose another `backend`"
        }
        _ => PERMISSION_FIX,
    };
    let message = format!("cannot use {}: {}", path.display(), cause.desc());
    Some(Finding::problem(check, message, fix))
}
