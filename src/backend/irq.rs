//! A card's interrupt: the card's own registers, and the kernel driver that delivers it.

use std::{
    fs::File,
    io::{self, Read, Write},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::fs::{FileExt, OpenOptionsExt},
    },
    path::PathBuf,
    rc::{Rc, Weak},
};

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::{
    Function, Host,
    host::{names_in, open_node},
    pci::{IRQ_DRIVER, UIO_DRIVER},
    sequencer::Sequencer,
};
use crate::{
    card::{Interrupts, PLX_PCI_ENABLE, Spec},
    error::{Error, Result, bail, error},
    hal::Irq,
    sys::vfio,
};

/// The high byte of the PCI command register, and the INTx disable bit in it.
const COMMAND_HIGH: u64 = 5;
const INTX_DISABLE: u8 = 1 << 2;

/// How the kernel delivers an interrupt line. Each of these masks the line when it fires.
pub(super) enum Line {
    /// `dio8255_irq`, which masks and unmasks by a write to its node.
    Module { uio: Uio },
    /// `uio_pci_generic`, which leaves unmasking to a write to configuration space.
    Generic { uio: Uio, config: File },
    Vfio {
        event: EventFd,
        device: Rc<vfio::Device>,
    },
}

pub(super) struct Uio {
    node: File,
    /// The running count, as last read.
    count: Option<u32>,
}

impl Uio {
    fn take(&mut self) -> io::Result<u32> {
        let mut bytes = [0; 4];
        self.node.read_exact(&mut bytes)?;
        let count = u32::from_ne_bytes(bytes);
        let last = self.count.replace(count);
        Ok(last.map_or(1, |last| count.wrapping_sub(last)))
    }
}

impl Line {
    /// How many interrupts came since the last call.
    fn take(&mut self) -> io::Result<u32> {
        let taken = match self {
            Self::Module { uio } | Self::Generic { uio, .. } => uio.take(),
            Self::Vfio { event, .. } => match event.read() {
                Ok(count) => Ok(u32::try_from(count).unwrap_or(u32::MAX)),
                Err(cause) => Err(cause.into()),
            },
        };
        match taken {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Ok(0),
            taken => taken,
        }
    }

    fn set_masked(&mut self, masked: bool) -> io::Result<()> {
        match self {
            Self::Module { uio } => uio.node.write_all(&u32::from(!masked).to_ne_bytes()),
            Self::Generic { config, .. } => {
                let mut byte = [0];
                config.read_exact_at(&mut byte, COMMAND_HIGH)?;
                let bit = if masked { INTX_DISABLE } else { 0 };
                config.write_all_at(&[byte[0] & !INTX_DISABLE | bit], COMMAND_HIGH)
            }
            Self::Vfio { device, .. } => device.mask_intx(masked),
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let _ = match self {
            Self::Vfio { device, .. } => device.deliver_intx(None),
            _ => self.set_masked(true),
        };
    }
}

pub(super) fn vfio_line(device: &Rc<vfio::Device>) -> Result<Line> {
    let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
        .map_err(|cause| Error::io("make an eventfd", cause))?;
    device.deliver_intx(Some(event.as_fd())).map_err(|cause| {
        error!(
            Io,
            "VFIO cannot deliver the interrupt: {cause}";
            "an older card needs a line of its own, so try another slot, or remove `irq`"
        )
        .with_source(cause)
    })?;
    let device = Rc::clone(device);
    Ok(Line::Vfio { event, device })
}

/// A running daemon looks for a missing interrupt again only when it reloads.
const THEN_RELOAD: &str = "and then `sudo systemctl reload dio8255` if the service runs";

impl Host {
    /// The UIO node that carries a card's interrupt, found without opening it.
    /// `function` is `None` for an ISA card.
    pub(crate) fn uio_node(&self, spec: &Spec, function: Option<&Function>) -> Result<PathBuf> {
        let node = |device: PathBuf| {
            let name = names_in(&device.join("uio")).into_iter().next()?;
            Some(self.path("dev").join(name))
        };
        match (function, spec.irq_line()) {
            (Some(function), _) => node(function.path.clone()).ok_or_else(|| {
                let plx = spec.entry().interrupts.is_some_and(|i| i.through_plx());
                let (driver, package) = match plx {
                    true => (IRQ_DRIVER, "install dio8255-dkms and "),
                    false => (UIO_DRIVER, ""),
                };
                error!(
                    Io,
                    "{} is not bound to {driver}, which delivers its interrupt", function.slot;
                    "{package}run `sudo dio8255 prepare`, {THEN_RELOAD}"
                )
            }),
            (None, Some(line)) => {
                let device = self.path(format!("sys/devices/platform/{IRQ_DRIVER}.{line}"));
                node(device).ok_or_else(|| {
                    let fix = match self.path("sys/module").join(IRQ_DRIVER).exists() {
                        true => format!("run `sudo modprobe -r {IRQ_DRIVER}`, then"),
                        false => "install dio8255-dkms, then run".into(),
                    };
                    error!(
                        Io,
                        "the module {IRQ_DRIVER} is not delivering IRQ {line}";
                        "{fix} `sudo modprobe {IRQ_DRIVER} irq={line}`, {THEN_RELOAD}"
                    )
                })
            }
            (None, None) => bail!(Usage, "an ISA card's interrupt line must be stated first"),
        }
    }

    pub(super) fn uio_line(&self, spec: &Spec, function: Option<&Function>) -> Result<Line> {
        let failed = |path: &PathBuf, e| Error::io(format_args!("open {}", path.display()), e);
        let path = self.uio_node(spec, function)?;
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK);
        let node = options.open(&path).map_err(|e| failed(&path, e))?;
        let uio = Uio { node, count: None };
        match function {
            Some(function) if function.is_bound_to(UIO_DRIVER) => {
                let path = function.path.join("config");
                let config = open_node(&path).map_err(|e| failed(&path, e))?;
                Ok(Line::Generic { uio, config })
            }
            _ => Ok(Line::Module { uio }),
        }
    }
}

pub(super) struct CardIrq {
    line: Line,
    interrupts: Interrupts,
    registers: Rc<Sequencer>,
    alive: Rc<()>,
}

impl CardIrq {
    /// Enables the card's interrupt. This happens only once the kernel has a handler and the line
    /// is masked.
    pub(super) fn arm(
        line: Line,
        interrupts: Interrupts,
        registers: Rc<Sequencer>,
    ) -> Result<Self> {
        if matches!(line, Line::Module { .. }) {
            registers.kernel_bits.set(PLX_PCI_ENABLE);
        }
        let mut irq = Self {
            line,
            interrupts,
            registers,
            alive: Rc::new(()),
        };
        irq.mask()?;
        irq.registers.run(interrupts.enable)?;
        Ok(irq)
    }

    pub(super) fn liveness(&self) -> Weak<()> {
        Rc::downgrade(&self.alive)
    }
}

impl Irq for CardIrq {
    fn acknowledge(&mut self) -> Result<u32> {
        let count = self.line.take();
        let count = count.map_err(|cause| Error::io("read the interrupt", cause))?;
        self.registers.run(self.interrupts.acknowledge)?;
        Ok(count)
    }

    fn unmask(&mut self) -> Result<()> {
        let unmasked = self.line.set_masked(false);
        unmasked.map_err(|cause| Error::io("unmask the interrupt", cause))
    }

    fn mask(&mut self) -> Result<()> {
        let masked = self.line.set_masked(true);
        masked.map_err(|cause| Error::io("mask the interrupt", cause))
    }
}

impl AsFd for CardIrq {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.line {
            Line::Module { uio } | Line::Generic { uio, .. } => uio.node.as_fd(),
            Line::Vfio { event, .. } => event.as_fd(),
        }
    }
}

impl Drop for CardIrq {
    fn drop(&mut self) {
        self.registers.kernel_bits.set(0);
        if let Err(cause) = self.registers.run(self.interrupts.silence) {
            log::warn!("cannot silence the card's interrupt: {cause}");
        }
    }
}
