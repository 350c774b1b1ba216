//! One real card, open.

use std::{fmt, rc::Rc, rc::Weak, time::Instant};

use super::{
    CardUser, Function, Host, Ownership,
    irq::{self, CardIrq},
    pace::{Pacer, SystemClocks},
    route::Opened,
    sequencer::Sequencer,
};
use crate::{
    card::{Address, Backend, Spec},
    chip::Port,
    error::{Result, bail},
    hal::{Irq, PortIo},
    sys::vfio,
};

/// The register window of a real card's chips. It enforces the chip's recovery time between
/// accesses.
///
/// The right to use I/O ports belongs to one thread, so a `Device` is not `Send`.
pub struct Device {
    host: Host,
    spec: Spec,
    route: Backend,
    registers: Rc<Sequencer>,
    pacer: Pacer<SystemClocks>,
    function: Option<Function>,
    vfio: Option<Rc<vfio::Device>>,
    /// This can be upgraded for as long as the interrupt from [`Device::irq`] exists.
    armed: Weak<()>,
    /// A library program's claim on the card. It is dropped last.
    pub(super) ownership: Option<Ownership>,
}

impl Device {
    /// Checks that nothing else owns the card, and opens a backend. This touches no chip.
    pub(crate) fn open(spec: &Spec, address: &Address, user: CardUser) -> Result<Self> {
        let host = Host::real();
        let opened = host.open(spec, address, user)?;
        Self::new(host, spec, opened)
    }

    pub(super) fn new(host: Host, spec: &Spec, opened: Opened) -> Result<Self> {
        opened.registers.run(spec.entry().open)?;
        Ok(Self {
            host,
            spec: spec.clone(),
            route: opened.route,
            registers: Rc::new(opened.registers),
            pacer: Pacer::new(SystemClocks(Instant::now())),
            function: opened.function,
            vfio: opened.vfio,
            armed: Weak::new(),
            ownership: None,
        })
    }

    /// The backend in use: `ioperm`, `devport`, `sysfs` or `vfio`.
    pub fn route(&self) -> &'static str {
        self.route.name()
    }

    /// Whether the card may have been reset when it was opened, or last closed.
    pub(crate) fn resets_on_open(&self) -> bool {
        self.route == Backend::Vfio
    }

    /// Sets up the bridge, as after a boot or a suspend, and silences the card's interrupts.
    /// An interrupt that is in use is enabled again.
    pub(crate) fn prepare(&mut self) -> Result<()> {
        let model = self.spec.entry();
        self.registers.run(model.open)?;
        if let Some(interrupts) = model.interrupts {
            self.registers.run(interrupts.silence)?;
        }
        self.registers.run(model.set_up)?;
        match model.interrupts {
            Some(interrupts) if self.is_armed() => self.registers.run(interrupts.enable),
            _ => Ok(()),
        }
    }

    /// Sets the IRQ line that an ISA card's jumper selects. Call it before [`irq`](Self::irq).
    pub fn use_isa_irq(&mut self, line: u8) -> Result<()> {
        self.spec.set_irq_line(line)
    }

    /// Declares that a handshake uses this port. Call it before [`irq`](Self::irq). It is needed
    /// only for a card that enables its INTR lines one by one, such as the `pci-dio96`.
    pub fn use_handshake(&mut self, chip: usize, port: Port) {
        if chip < 4 && port != Port::C {
            let handshakes = &self.registers.handshakes;
            handshakes.set(handshakes.get() | 1 << (2 * chip + port.index()));
        }
    }

    /// Enables the card's confirmed interrupt sources. The interrupt starts masked, and
    /// dropping it silences the card.
    ///
    /// It needs a kernel driver: `uio_pci_generic`, or the `dio8255_irq` module. If it fails, poll
    /// instead.
    pub fn irq(&mut self) -> Result<Box<dyn Irq>> {
        let model = self.spec.model();
        let Some(interrupts) = self.spec.entry().interrupts else {
            bail!(Unsupported, "a {model} has no interrupt"; "remove `irq`");
        };
        if self.is_armed() {
            bail!(Busy, "the card's interrupt is already in use");
        }
        if interrupts.needs_handshake() && self.registers.handshakes.get() == 0 {
            bail!(
                Unsupported,
                "a {model} interrupts only for a stream, and it has none";
                "remove `irq`"
            );
        }
        let line = match &self.vfio {
            Some(device) => irq::vfio_line(device)?,
            None => self.host.uio_line(&self.spec, self.function.as_ref())?,
        };
        let irq = CardIrq::arm(line, interrupts, Rc::clone(&self.registers))?;
        self.armed = irq.liveness();
        Ok(Box::new(irq))
    }

    fn is_armed(&self) -> bool {
        self.armed.strong_count() > 0
    }
}

impl PortIo for Device {
    #[inline]
    fn read(&mut self, offset: u16) -> Result<u8> {
        self.pacer.pace(|| self.registers.read(offset))
    }

    #[inline]
    fn write(&mut self, offset: u16, byte: u8) -> Result<()> {
        self.pacer.pace(|| self.registers.write(offset, byte))
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Device")
            .field("model", &self.spec.model())
            .field("route", &self.route())
            .finish_non_exhaustive()
    }
}
