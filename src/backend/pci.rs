//! PCI functions as sysfs shows them.

use std::{
    fs::{self, File},
    io,
    ops::RangeInclusive,
    os::unix::fs::FileExt,
    path::PathBuf,
};

use super::host::{Host, link_name, names_in};
use crate::{
    card::{Backend, Bar, Bus, Model, PciId, Slot, Spec},
    error::{Error, Result, bail, error},
};

pub(crate) const VFIO_DRIVER: &str = "vfio-pci";
pub(crate) const UIO_DRIVER: &str = "uio_pci_generic";
/// This project's kernel module, which only delivers interrupts.
pub(crate) const IRQ_DRIVER: &str = "dio8255_irq";
/// Drivers that leave a card's pins alone.
const PASSIVE_DRIVERS: [&str; 4] = [VFIO_DRIVER, UIO_DRIVER, IRQ_DRIVER, "pci-stub"];

const DEVICES: &str = "sys/bus/pci/devices";
const IORESOURCE_IO: u64 = 0x100;
const IORESOURCE_MEM: u64 = 0x200;
const COMMAND: u64 = 4;
const COMMAND_IO: u8 = 1 << 0;
const COMMAND_MEMORY: u8 = 1 << 1;
/// Either setting keeps a card powered. The first also wakes it, but powertop and TLP reset that
/// one to `auto`.
const POWER_SETTINGS: [(&str, &str); 2] = [("power/control", "on"), ("d3cold_allowed", "0")];

/// One PCI function. Nothing here reaches its BARs.
#[derive(Clone, Debug)]
pub(crate) struct Function {
    pub(crate) slot: Slot,
    pub(crate) id: PciId,
    pub(crate) subsystem: PciId,
    /// The base class and subclass.
    class: u16,
    pub(crate) driver: Option<String>,
    /// Its directory in sysfs.
    pub(crate) path: PathBuf,
}

/// Where the system has put a BAR.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct Resource {
    pub(super) start: u64,
    pub(super) len: u64,
    pub(super) memory: bool,
}

impl Resource {
    /// The BAR's port range, for a backend that can reach only I/O ports.
    pub(super) fn ports(self, route: Backend) -> Result<RangeInclusive<u16>> {
        let last = self.start + (self.len - 1);
        match (u16::try_from(self.start), u16::try_from(last)) {
            (Ok(first), Ok(last)) if !self.memory => Ok(first..=last),
            _ => bail!(
                Usage,
                "backend {route} reaches only I/O ports, and this card's chips are in memory";
                "use sysfs or auto"
            ),
        }
    }
}

/// A function's six BARs; `None` for one that is absent or has no address.
pub(super) type Resources = [Option<Resource>; 6];

impl Host {
    /// Every PCI function, in slot order.
    pub(crate) fn functions(&self) -> Vec<Function> {
        names_in(&self.path(DEVICES))
            .iter()
            .filter_map(|name| self.function(name.parse().ok()?).ok())
            .collect()
    }

    fn function(&self, slot: Slot) -> io::Result<Function> {
        let path = self.path(format!("{DEVICES}/{slot}"));
        let uevent = fs::read_to_string(path.join("uevent"))?;
        let field = |name: &str| {
            let mut fields = uevent.lines().filter_map(|line| line.split_once('='));
            fields.find(|field| field.0 == name).map(|field| field.1)
        };
        let id = |name| {
            let (vendor, device) = field(name)?.split_once(':')?;
            Some(PciId {
                vendor: u16::from_str_radix(vendor, 16).ok()?,
                device: u16::from_str_radix(device, 16).ok()?,
            })
        };
        let function = || {
            Some(Function {
                slot,
                id: id("PCI_ID")?,
                subsystem: id("PCI_SUBSYS_ID")?,
                class: (u32::from_str_radix(field("PCI_CLASS")?, 16).ok()? >> 8) as u16,
                driver: field("DRIVER").map(str::to_owned),
                path,
            })
        };
        function().ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// The function in `slot`, if it is the card that `spec` describes.
    pub(crate) fn card_in(&self, slot: Slot, spec: &Spec) -> Result<Function> {
        const FIX: &str = "`dio8255 list` shows the cards that are present";
        let model = spec.model();
        let function = match self.function(slot) {
            Ok(function) => function,
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                bail!(Hardware, "there is no {model} at {slot}, nor any other device"; "{FIX}")
            }
            Err(cause) => return Err(Error::io(format_args!("identify {slot}"), cause)),
        };
        let listed = Model::with_id(function.id).next();
        match spec.entry().pci_id() {
            Some(id) if id == function.id => {}
            Some(_) => {
                let found = listed.map_or(format!("device {}", function.id), |m| m.key.into());
                bail!(Hardware, "{slot} holds a {found}, not a {model}"; "{FIX}")
            }
            None if spec.forced() || spec.entry().bus == Bus::Comedi => {}
            None => {
                if let Some(Model { key, .. }) = listed {
                    bail!(
                        Config,
                        "{slot} holds a {key}, which the catalogue knows";
                        "write `model = \"{key}\"`"
                    );
                }
                if let Some(kind) = function.ordinary_kind() {
                    bail!(
                        Config,
                        "{slot} is {kind} ({}), not an I/O card", function.id;
                        "check `pci`, or set `force = true` if it does have 8255s"
                    );
                }
            }
        }
        Ok(function)
    }
}

impl Function {
    /// The bound driver, unless it is one that leaves the pins alone.
    pub(crate) fn foreign_driver(&self) -> Option<&str> {
        let driver = self.driver.as_deref();
        driver.filter(|driver| !PASSIVE_DRIVERS.contains(driver))
    }

    pub(crate) fn is_bound_to(&self, driver: &str) -> bool {
        self.driver.as_deref() == Some(driver)
    }

    /// Fails if a kernel driver owns the card, and this backend cannot share it.
    pub(super) fn refuse_other_drivers(&self, spec: &Spec, route: Backend) -> Result<()> {
        let slot = self.slot;
        let unbind = format!("`echo {slot} | sudo tee /{DEVICES}/{slot}/driver/unbind`");
        if let Some(driver) = self.foreign_driver() {
            let or_share = match spec.entry().comedi == Some(driver) {
                true => "; or leave the card with Comedi, by `backend = \"comedi\"`",
                false => "",
            };
            bail!(
                Owned,
                "the kernel driver {driver} owns {slot}";
                "stop what uses it, then run `sudo dio8255 prepare`, or {unbind}{or_share}"
            );
        }
        if self.is_bound_to(VFIO_DRIVER) && route != Backend::Vfio {
            bail!(
                Owned,
                "{VFIO_DRIVER} owns {slot}, which rules out backend {route}";
                "choose vfio, or run {unbind}"
            );
        }
        Ok(())
    }

    /// The number of its IOMMU group; `None` if no IOMMU is in use.
    pub(crate) fn iommu_group(&self) -> Option<String> {
        link_name(&self.path.join("iommu_group"))
    }

    pub(super) fn config_file(&self) -> PathBuf {
        self.path.join("config")
    }

    pub(super) fn resource_file(&self, bar: u8) -> PathBuf {
        self.path.join(format!("resource{bar}"))
    }

    pub(super) fn resources(&self) -> Result<Resources> {
        let path = self.path.join("resource");
        let table = fs::read_to_string(&path)
            .map_err(|cause| Error::io(format_args!("read {}", path.display()), cause))?;
        let mut lines = table.lines();
        Ok(std::array::from_fn(|_| {
            let mut numbers = lines.next()?.split_whitespace();
            let mut next = || u64::from_str_radix(numbers.next()?.strip_prefix("0x")?, 16).ok();
            let (start, end, flags) = (next()?, next()?, next()?);
            let placed = start != 0 && flags & (IORESOURCE_IO | IORESOURCE_MEM) != 0;
            placed.then_some(Resource {
                start,
                len: end.checked_sub(start)? + 1,
                memory: flags & IORESOURCE_MEM != 0,
            })
        }))
    }

    /// The BAR that holds the chips. Fails if it is missing or too small.
    pub(super) fn chip_bar(&self, spec: &Spec, resources: &Resources) -> Result<(u8, Resource)> {
        const UNSET: PciId = PciId {
            vendor: 0,
            device: 0,
        };
        let slot = self.slot;
        let bar = match spec.bar() {
            None => bail!(Usage, "a {} has no PCI address", spec.model()),
            Some(Bar::Fixed(bar)) => bar,
            Some(Bar::BySubsystem { old, new }) => match self.subsystem {
                UNSET => old,
                id if id == self.id || resources[usize::from(new)].is_some() => new,
                _ => old,
            },
        };
        let span = spec.layout().span();
        match resources[usize::from(bar)] {
            Some(resource) if resource.len >= span.into() => Ok((bar, resource)),
            Some(Resource { len, .. }) => bail!(
                Hardware,
                "BAR {bar} of {slot} has {len} bytes, but the chips need {span}";
                "compare the card's table with `lspci -v -s {slot}`"
            ),
            None => bail!(
                Hardware,
                "{slot} has no BAR {bar}, or the firmware gave it no address";
                "see `lspci -v -s {slot}`"
            ),
        }
    }

    /// Whether address decoding is enabled for all of the card's BARs.
    pub(super) fn decodes(&self, resources: &Resources) -> Result<bool> {
        let mut command = [0];
        File::open(self.config_file())
            .and_then(|config| config.read_exact_at(&mut command, COMMAND))
            .map_err(|e| Error::io(format_args!("read the configuration of {}", self.slot), e))?;
        let enable = |bar: &Resource| {
            if bar.memory {
                COMMAND_MEMORY
            } else {
                COMMAND_IO
            }
        };
        let mut bars = resources.iter().flatten();
        Ok(bars.all(|bar| command[0] & enable(bar) != 0))
    }

    /// Keeps run-time power management from cutting the card's power, which it can do by suspending
    /// the bridge above a card that has no driver. This needs root.
    pub(crate) fn keep_powered(&self) -> Result<()> {
        for (name, value) in POWER_SETTINGS {
            let path = self.path.join(name);
            // A kernel that lacks the attribute also lacks that way to cut the power.
            if fs::read_to_string(&path).is_ok_and(|present| present.trim() != value) {
                fs::write(&path, value)
                    .map_err(|e| Error::io(format_args!("write {}", path.display()), e))?;
            }
        }
        Ok(())
    }

    /// Whether run-time power management may cut the card's power.
    pub(super) fn may_lose_power(&self) -> bool {
        let holds = |(name, value): (&str, &str)| {
            let present = fs::read_to_string(self.path.join(name)).ok()?;
            Some(present.trim() == value)
        };
        let [control, d3cold] = POWER_SETTINGS.map(holds);
        self.driver.is_none() && control == Some(false) && d3cold != Some(true)
    }

    /// Turns the card's decoding on, if the firmware left it off.
    pub(super) fn enable(&self, resources: &Resources) -> Result<()> {
        if self.decodes(resources)? {
            return Ok(());
        }
        // `enable` is a reference count, and only the step from 0 to 1 affects the card.
        let path = self.path.join("enable");
        if fs::read(&path).is_ok_and(|count| count.starts_with(b"0")) {
            fs::write(&path, "1").map_err(|cause| {
                error!(
                    Permission,
                    "{} is disabled, and enabling it failed: {cause}", self.slot;
                    "run `sudo dio8255 prepare`"
                )
                .with_source(cause)
            })?;
        }
        if !self.decodes(resources)? {
            bail!(
                Hardware,
                "{} is enabled but does not decode its addresses", self.slot;
                "run `echo 0 | sudo tee {}` and try again", path.display()
            );
        }
        Ok(())
    }

    /// What the function is, if its class rules out an I/O card.
    fn ordinary_kind(&self) -> Option<&'static str> {
        const OTHER: u8 = 0x80;
        match self.class.to_be_bytes() {
            [0x01, _] => Some("a storage controller"),
            [0x02, _] => Some("a network controller"),
            [0x03, _] => Some("a display controller"),
            [0x0c, _] => Some("a bus controller"),
            // Bridge chips on I/O cards often keep their default class, which is "other".
            [0x04..=0x08, subclass] if subclass != OTHER => Some("a part of the PC itself"),
            _ => None,
        }
    }
}
