//! Chooses a backend for a card, opens it, and explains why if none works.

use std::{ffi::CString, fs::File, io, ops::RangeInclusive, rc::Rc};

use super::{
    CardUser, Function, Host,
    host::open_node,
    lockdown::{IOMMU_FIX, PCI_LOCKDOWN_FIX, lockdown_fix},
    pci::{Resource, Resources, VFIO_DRIVER},
    sequencer::{Bridge, Sequencer},
    window::{FileWindow, Flushed, Window},
};
use crate::{
    card::{Address, Backend, Spec},
    error::{Error, ErrorKind, Result, bail, error},
    sys::{Mmio, vfio},
};

/// An open backend.
pub(super) struct Opened {
    pub(super) route: Backend,
    pub(super) registers: Sequencer,
    pub(super) function: Option<Function>,
    pub(super) vfio: Option<Rc<vfio::Device>>,
}

impl Host {
    /// The backend that a daemon should use, determined without opening anything. `function` is
    /// `None` for an ISA card.
    pub(crate) fn planned_backend(&self, spec: &Spec, function: Option<&Function>) -> Backend {
        match (spec.backend(), function) {
            (Backend::Auto, None) => Backend::Ioperm,
            (Backend::Auto, Some(f)) if f.is_bound_to(VFIO_DRIVER) => Backend::Vfio,
            (Backend::Auto, Some(_)) if self.lockdown().is_some() => Backend::Vfio,
            (Backend::Auto, Some(_)) => Backend::Sysfs,
            (chosen, _) => chosen,
        }
    }

    pub(super) fn open(&self, spec: &Spec, address: &Address, user: CardUser) -> Result<Opened> {
        if spec.backend() == Backend::Comedi {
            bail!(
                Unsupported,
                "Comedi gives no access to a card's registers";
                "drive such a card with the dio8255 command, or through its daemon"
            );
        }
        match (address, spec.ports()) {
            (Address::Pci(slot), _) => self.open_pci(spec, self.card_in(*slot, spec)?, user),
            (Address::Isa(_), Some(ports)) => {
                self.check_ports(spec)?;
                let fix = lockdown_fix(spec, None);
                let (route, chips) = self.open_ports(spec.backend(), ports, &fix)?;
                Ok(Opened {
                    route,
                    registers: Sequencer::new(chips, None),
                    function: None,
                    vfio: None,
                })
            }
            _ => bail!(Usage, "a {} cannot be at {address}", spec.model()),
        }
    }

    fn open_ports(
        &self,
        backend: Backend,
        ports: RangeInclusive<u16>,
        lockdown_fix: &str,
    ) -> Result<(Backend, Box<dyn Window>)> {
        let mut failures = Vec::new();
        if backend != Backend::Devport {
            match (self.ioperm)(ports.clone()) {
                Ok(window) => return Ok((Backend::Ioperm, window)),
                Err(cause) => failures.push(format!("ioperm: {cause}")),
            }
        }
        if backend != Backend::Ioperm {
            match open_node(&self.path("dev/port")) {
                Ok(file) => {
                    let window = FileWindow {
                        file: Rc::new(file),
                        start: (*ports.start()).into(),
                        len: ports.len() as u64,
                    };
                    return Ok((Backend::Devport, Box::new(window)));
                }
                Err(cause) => failures.push(format!("/dev/port: {cause}")),
            }
        }
        let failures = failures.join("; ");
        if let Some(level) = self.lockdown() {
            bail!(
                Lockdown,
                "kernel lockdown ({level}) forbids port I/O ({failures})";
                "{lockdown_fix}"
            );
        }
        let fix = if self.has_raw_io() {
            "this process has CAP_SYS_RAWIO, so a file mode, a sandbox or kernel lockdown \
             is in the way: run `dio8255 doctor`"
        } else {
            "port I/O needs CAP_SYS_RAWIO: run as root, or start the daemon and join its group"
        };
        bail!(Permission, "no backend can reach the card ({failures})"; "{fix}")
    }

    fn open_pci(&self, spec: &Spec, function: Function, user: CardUser) -> Result<Opened> {
        let planned = self.planned_backend(spec, Some(&function));
        self.require_usable_auto_backend(spec, &function)?;
        function.refuse_other_drivers(spec, planned)?;
        let resources = function.resources()?;
        let (bar, resource) = function.chip_bar(spec, &resources)?;
        if planned == Backend::Vfio {
            let device = self.open_vfio(&function, user);
            let device = Rc::new(device.map_err(|cause| self.as_lockdown_error(cause))?);
            let bridge = vfio_bridge(&device, bar, resources)?;
            let chips = flush_if_posted((bridge.open)(bar)?, resource, &function)?;
            return Ok(Opened {
                route: planned,
                registers: Sequencer::new(chips, Some(bridge)),
                function: Some(function),
                vfio: Some(device),
            });
        }
        // An I/O BAR can still be opened and read under lockdown, so ask the kernel whether it is
        // locked down.
        if let Some(level) = self.lockdown() {
            bail!(
                Lockdown,
                "kernel lockdown ({level}) forbids backend {planned}";
                "remove that choice; {}", lockdown_fix(spec, Some(&function))
            );
        }
        let bridge = sysfs_bridge(&function, bar, resources);
        let chips = if planned == Backend::Sysfs {
            flush_if_posted((bridge.open)(bar)?, resource, &function)?
        } else {
            let ports = resource.ports(planned)?;
            self.open_ports(planned, ports, PCI_LOCKDOWN_FIX)?.1
        };
        // This fails for anyone but root. `prepare` has then done it already, and `doctor` reports
        // if it has not.
        let _ = function.keep_powered();
        function.enable(&resources)?;
        Ok(Opened {
            route: planned,
            registers: Sequencer::new(chips, Some(bridge)),
            function: Some(function),
            vfio: None,
        })
    }

    /// Under lockdown VFIO is the only backend left, so its failure is reported as a lockdown
    /// error.
    fn as_lockdown_error(&self, cause: Error) -> Error {
        match self.lockdown() {
            Some(level) => cause.with_kind(ErrorKind::Lockdown).reworded(|cause| {
                format!("kernel lockdown ({level}) forbids every backend but VFIO, and {cause}")
            }),
            None => cause,
        }
    }

    fn open_vfio(&self, function: &Function, user: CardUser) -> Result<vfio::Device> {
        let slot = function.slot;
        let Some(group) = function.iommu_group() else {
            bail!(Io, "VFIO needs an IOMMU, which {slot} lacks"; "{IOMMU_FIX}");
        };
        if !function.is_bound_to(VFIO_DRIVER) {
            bail!(
                Io,
                "{slot} is not bound to {VFIO_DRIVER}";
                "run `sudo dio8255 prepare`, then start the daemon"
            );
        }
        if user != CardUser::Service {
            bail!(
                NeedsDaemon,
                "only the daemon may use VFIO, since closing it resets the card";
                "run `sudo systemctl start dio8255` or `dio8255 serve`"
            );
        }
        let node = |name: &str| {
            let path = self.path(format!("dev/vfio/{name}"));
            open_node(&path).map_err(|cause| match cause.raw_os_error() {
                Some(libc::EBUSY) => error!(
                    Owned,
                    "another process has VFIO group {group} open";
                    "stop it (`sudo fuser -v {}`)", path.display()
                ),
                _ => Error::io(format_args!("open {}", path.display()), cause),
            })
        };
        let name = CString::new(slot.to_string()).unwrap_or_default();
        vfio::Device::open(node("vfio")?, node(&group)?, &name).map_err(|failure| match failure {
            vfio::Failure::NotViable => error!(
                Owned,
                "another device in IOMMU group {group} has a driver";
                "`dio8255 doctor` names it. Move the card to another slot, or bind that device to \
                 {VFIO_DRIVER} too"
            ),
            vfio::Failure::Iommu(cause) => error!(
                Io,
                "VFIO cannot use the IOMMU: {cause}";
                "it needs interrupt remapping, and `sudo modprobe vfio_iommu_type1`"
            )
            .with_source(cause),
            vfio::Failure::Other(cause) => Error::io(format_args!("open {slot} by VFIO"), cause),
        })
    }
}

fn flush_if_posted(
    window: Box<dyn Window>,
    bar: Resource,
    function: &Function,
) -> Result<Box<dyn Window>> {
    if !bar.memory {
        return Ok(window);
    }
    let path = function.config_file();
    let config = File::open(&path)
        .map_err(|cause| Error::io(format_args!("open {}", path.display()), cause))?;
    Ok(Box::new(Flushed { window, config }))
}

fn sysfs_bridge(function: &Function, chip_bar: u8, resources: Resources) -> Bridge {
    /// Offsets have 16 bits, so no more of a large BAR is mapped.
    const REACH: u64 = 1 << 16;
    let function = function.clone();
    let open = move |bar: u8| {
        let Some(Resource { start, len, memory }) = resources[usize::from(bar)] else {
            let slot = function.slot;
            bail!(Hardware, "{slot} has no BAR {bar}"; "see `lspci -v -s {slot}`");
        };
        let path = function.resource_file(bar);
        let window = open_node(&path).and_then(|file| -> io::Result<Box<dyn Window>> {
            Ok(match memory {
                true => Box::new(Mmio::map(&file, start, len.min(REACH) as usize)?),
                false => Box::new(FileWindow {
                    file: Rc::new(file),
                    start: 0,
                    len,
                }),
            })
        });
        window.map_err(|cause| match cause.raw_os_error() {
            Some(libc::EPERM) => error!(
                Lockdown,
                "cannot use {}: {cause}, which points to kernel lockdown", path.display();
                "{PCI_LOCKDOWN_FIX}"
            )
            .with_source(cause),
            _ => Error::io(format_args!("open {}", path.display()), cause),
        })
    };
    Bridge {
        chip_bar,
        resources,
        open: Box::new(open),
    }
}

fn vfio_bridge(device: &Rc<vfio::Device>, chip_bar: u8, resources: Resources) -> Result<Bridge> {
    let failed = |cause| Error::io("reach a BAR through VFIO", cause);
    let file = Rc::new(device.file().try_clone().map_err(failed)?);
    let device = Rc::clone(device);
    let open = move |bar: u8| -> Result<Box<dyn Window>> {
        let (start, len) = device.region(bar).map_err(failed)?;
        let file = Rc::clone(&file);
        Ok(Box::new(FileWindow { file, start, len }))
    };
    Ok(Bridge {
        chip_bar,
        resources,
        open: Box::new(open),
    })
}
