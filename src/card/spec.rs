//! One card's settings, checked against the catalogue.

use std::ops::RangeInclusive;

use super::{
    address::{Address, Backend},
    base, chips,
    comedi::{Attachment, check_device},
    keys::{Checked, IrqKey, Keys, blame, only_generic, refuse},
    layout::{Buffers, Layout},
    model::{Bar, Bus, Limits, Model},
};
use crate::error::{Error, Result, bail, error};

/// The interrupt lines on the ISA connector. Its IRQ 2 pin arrives as IRQ 9.
const ISA_IRQS: [u8; 11] = [3, 4, 5, 6, 7, 9, 10, 11, 12, 14, 15];

/// A card whose settings agree with each other and with its model.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Spec {
    entry: &'static Model,
    layout: Layout,
    /// `None` for a PCI card that is still to be found.
    address: Option<Address>,
    /// The ports that an ISA card decodes.
    ports: Option<RangeInclusive<u16>>,
    /// Where a PCI card's chips are.
    bar: Option<Bar>,
    backend: Backend,
    device: Option<String>,
    wants_irq: bool,
    irq_line: Option<u8>,
    force: bool,
    warnings: Vec<Error>,
}

impl Spec {
    pub(crate) fn resolve(keys: &Keys) -> Checked<Self> {
        let entry = Model::find(&keys.model).map_err(blame("model"))?;
        let keys = &chips::expand_bases(entry, keys)?;
        let mut warnings = Vec::new();
        let mut spec = Self {
            entry,
            layout: chips::layout(entry, keys, &mut warnings)?,
            address: None,
            ports: None,
            bar: None,
            backend: Backend::Auto,
            device: keys.device.clone(),
            wants_irq: false,
            irq_line: None,
            force: keys.force,
            warnings,
        };
        match entry.bus {
            Bus::Isa { .. } if entry.is_generic() && keys.pci.is_some() => {
                spec.place_on_pci(keys, described_bar(keys)?)?
            }
            Bus::Isa { extent, limits, .. } => spec.place_on_isa(keys, extent, limits)?,
            Bus::Pci { bar, .. } => spec.place_on_pci(keys, bar)?,
            Bus::Comedi => spec.place_in_comedi(keys)?,
        }
        let backend = keys.backend.as_deref().unwrap_or("auto").parse();
        let spec = backend.and_then(|backend| spec.with_backend(backend));
        let mut spec = spec.map_err(blame("backend"))?;
        if let Some(device) = &keys.device {
            check_device(device).map_err(blame("device"))?;
            if spec.backend != Backend::Comedi {
                refuse!(
                    "device",
                    "`device` names a Comedi device node";
                    "add `backend = \"comedi\"`, or remove it"
                );
            }
        }
        spec.apply_irq(keys.irq)?;
        Ok(spec)
    }

    /// Reads `MODEL@ADDRESS`, or a PCI card's bare `MODEL`.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (model, address) = match text.split_once('@') {
            Some((model, address)) => (model, Some(address.to_owned())),
            None => (text, None),
        };
        let mut keys = Keys {
            model: model.to_owned(),
            ..Keys::default()
        };
        let on_pci = Model::find(model)?.pci_id().is_some();
        match address {
            Some(path) if path.starts_with('/') => {
                keys.device = Some(path);
                keys.backend = Some(Backend::Comedi.to_string());
            }
            Some(slot) if on_pci || slot.contains(':') => keys.pci = Some(slot),
            base => keys.base = base,
        }
        Self::resolve(&keys).map_err(|cause| cause.error)
    }

    /// The model's key.
    pub(crate) fn model(&self) -> &'static str {
        self.entry.key
    }

    pub(crate) fn entry(&self) -> &'static Model {
        self.entry
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.layout
    }

    /// `None` for a PCI card that is still to be found.
    pub(crate) fn address(&self) -> Option<Address> {
        self.address.clone()
    }

    /// Every port that an ISA card decodes; `None` for a PCI card.
    pub(crate) fn ports(&self) -> Option<RangeInclusive<u16>> {
        self.ports.clone()
    }

    /// Where a PCI card's chips are; `None` for an ISA card.
    pub(crate) fn bar(&self) -> Option<Bar> {
        self.bar
    }

    pub(crate) fn backend(&self) -> Backend {
        self.backend
    }

    pub(crate) fn wants_irq(&self) -> bool {
        self.wants_irq
    }

    /// An ISA card's interrupt line, as the kernel numbers it.
    pub(crate) fn irq_line(&self) -> Option<u8> {
        self.irq_line
    }

    pub(crate) fn forced(&self) -> bool {
        self.force
    }

    pub(crate) fn warnings(&self) -> &[Error] {
        &self.warnings
    }

    /// The Comedi node that the file names, if it does.
    pub(crate) fn device(&self) -> Option<&str> {
        self.device.as_deref()
    }

    /// How to attach an ISA card to Comedi. `None` for any other card, or if Comedi has no driver
    /// for it.
    pub(crate) fn attachment(&self) -> Option<Attachment> {
        Attachment::new(self.entry, &self.layout, *self.ports.as_ref()?.start())
    }

    /// Whether Comedi has a driver for the card, as it is described.
    pub(crate) fn suits_comedi(&self) -> bool {
        match self.entry.bus {
            Bus::Isa { .. } => self.attachment().is_some(),
            Bus::Pci { .. } => self.entry.comedi.is_some(),
            Bus::Comedi => true,
        }
    }

    /// Whether the backend needs CAP_SYS_RAWIO.
    pub(crate) fn needs_raw_io(&self) -> bool {
        match self.backend {
            Backend::Ioperm | Backend::Devport => true,
            Backend::Auto => self.ports.is_some(),
            Backend::Sysfs | Backend::Vfio | Backend::Comedi => false,
        }
    }

    /// Whether a mode write shows at the connector. Comedi does not use a card's gates to hide it.
    pub(crate) fn shows_glitch(&self) -> bool {
        self.layout.buffers() == Buffers::None || self.backend == Backend::Comedi
    }

    pub(crate) fn with_backend(&self, backend: Backend) -> Result<Self> {
        let model = self.model();
        let backend = match (self.entry.bus, backend) {
            (Bus::Comedi, Backend::Auto | Backend::Comedi) => Backend::Comedi,
            (Bus::Comedi, _) => bail!(
                Usage,
                "backend {backend} cannot reach a card of model comedi";
                "leave the backend out"
            ),
            (_, Backend::Sysfs | Backend::Vfio) if self.ports.is_some() => bail!(
                Usage,
                "backend {backend} is for PCI cards";
                "this {model} is an ISA card, so use ioperm, devport, comedi or auto"
            ),
            (_, Backend::Comedi) if !self.suits_comedi() => bail!(
                Usage,
                "Comedi is not known to drive a {model} as it is described here";
                "use another backend or, if the card does have a /dev/comediN, `model = \
                 \"comedi\"`"
            ),
            _ => backend,
        };
        Ok(Self {
            backend,
            ..self.clone()
        })
    }

    /// The same card, on this node of Comedi's.
    pub(crate) fn with_device(self, device: String) -> Self {
        let device = Some(device);
        Self { device, ..self }
    }

    /// The same card of model comedi, with as many chips as its device has been found to have.
    pub(crate) fn with_chips(mut self, chips: usize) -> Self {
        self.layout.offsets = Layout::plain(chips).offsets;
        self
    }

    pub(crate) fn set_irq_line(&mut self, line: u8) -> Result<()> {
        self.apply_irq(Some(IrqKey::Line(line.into())))
            .map_err(|cause| cause.error)
    }

    /// Whether both would drive the same registers.
    pub(crate) fn conflicts_with(&self, other: &Self) -> bool {
        match (&self.ports, &other.ports) {
            _ if self.device.is_some() && self.device == other.device => true,
            (Some(ours), Some(theirs)) => {
                ours.start() <= theirs.end() && theirs.start() <= ours.end()
            }
            _ if self.address.is_some() => self.address == other.address,
            _ if self.device.is_some() && other.device.is_some() => false,
            _ => other.address.is_none() && self.entry.pci_id() == other.entry.pci_id(),
        }
    }

    fn place_on_isa(&mut self, keys: &Keys, extent: u16, mut limits: Limits) -> Checked<()> {
        let model = self.model();
        if keys.pci.is_some() {
            refuse!("pci", "a {model} is an ISA card"; "give its `base`, not `pci`");
        }
        if keys.bar.is_some() {
            refuse!("bar", "`bar` is for a generic PCI card, with `pci`");
        }
        let Some(written) = &keys.base else {
            if self.entry.plug_and_play {
                refuse!(
                    "base",
                    "a {model} is Plug and Play, so the firmware or the kernel chooses its base";
                    "`grep io /sys/bus/pnp/devices/*/resources` may show it. Give that as `base = \
                     0x300` or {model}@0x300"
                );
            }
            let factory = self.entry.factory_base();
            let example = factory.unwrap_or(0x300);
            let note = factory.map_or("", |_| ", the factory setting");
            refuse!(
                "base",
                "a {model} needs the base that its switches are set to, since an ISA card \
                 cannot be found by probing: `base = {example:#x}` or {model}@{example:#x}{note}"
            );
        };
        let first = base::parse(written).map_err(blame("base"))?;
        let as_listed = self.layout.offsets == self.entry.offsets && self.layout.stride == 1;
        let extent = if as_listed {
            extent
        } else {
            self.layout.span()
        };
        limits.step = limits.step.min(extent);
        let Some(last) = first.checked_add(extent - 1) else {
            refuse!(
                "base",
                "at {first:#x} the card would pass the last I/O port, 0xffff"
            );
        };
        let concerns = base::judge(model, limits, &(first..=last));
        match concerns.refusal {
            Some(why) if keys.force => self
                .warnings
                .push(error!(Config, "{why}; `force` allows it")),
            Some(why) => refuse!(
                "base",
                "{why}";
                "check the card's switches, or set `force = true` in its table if the card really \
                 is there"
            ),
            None => {}
        }
        self.warnings.extend(concerns.warnings);
        self.address = Some(Address::Isa(first));
        self.ports = Some(first..=last);
        Ok(())
    }

    fn place_on_pci(&mut self, keys: &Keys, bar: Bar) -> Checked<()> {
        let model = self.model();
        if keys.base.is_some() {
            refuse!(
                "base",
                "a PCI card has no fixed base";
                "remove `base`. If there are several, give `pci` as `dio8255 list` shows it"
            );
        }
        if keys.bar.is_some() && !self.entry.is_generic() {
            return Err(only_generic("bar", model));
        }
        if let Some(slot) = &keys.pci {
            self.address = Some(Address::Pci(slot.parse().map_err(blame("pci"))?));
        }
        self.bar = Some(bar);
        Ok(())
    }

    fn place_in_comedi(&mut self, keys: &Keys) -> Checked<()> {
        const FIX: &str = "give `device = \"/dev/comedi0\"`, or comedi@/dev/comedi0";
        if keys.base.is_some() {
            refuse!("base", "only Comedi knows this card's base"; "{FIX}");
        }
        if keys.bar.is_some() {
            refuse!("bar", "only Comedi knows this card's BAR"; "remove `bar`");
        }
        self.address = Some(match (&keys.pci, &keys.device) {
            (Some(slot), _) => Address::Pci(slot.parse().map_err(blame("pci"))?),
            (None, Some(device)) => Address::Comedi(device.clone()),
            (None, None) => refuse!("device", "model comedi needs its node"; "{FIX}"),
        });
        Ok(())
    }

    fn apply_irq(&mut self, key: Option<IrqKey>) -> Checked<()> {
        let model = self.model();
        let Some(key) = key.filter(|&key| key != IrqKey::Enabled(false)) else {
            return Ok(());
        };
        if self.backend == Backend::Comedi {
            refuse!(
                "irq",
                "the comedi backend does not support interrupts, so the card is polled";
                "remove `irq`"
            );
        }
        let Some(interrupts) = self.entry.interrupts else {
            refuse!("irq", "a {model} has no interrupt"; "remove `irq`");
        };
        match (key, self.ports.is_some()) {
            (IrqKey::Line(line), true) => self.apply_irq_line(line)?,
            (IrqKey::Enabled(_), true) => refuse!(
                "irq",
                "an ISA card needs the line that its jumper selects, as `irq = 7`"
            ),
            (IrqKey::Line(_), false) => refuse!(
                "irq",
                "the system chooses a PCI card's line";
                "write `irq = true`"
            ),
            (IrqKey::Enabled(_), false) if interrupts.raised_by.is_none() => {
                self.warnings.push(error!(Config,
                    "the way to enable a {model}'s interrupt is unconfirmed, so it may never \
                     come"; "keep `poll` short"
                ));
            }
            (IrqKey::Enabled(_), false) => {}
        }
        self.wants_irq = true;
        Ok(())
    }

    fn apply_irq_line(&mut self, written: i64) -> Checked<()> {
        let arrives_as = |line: u8| if line == 2 { 9 } else { line };
        let line = u8::try_from(written).map(arrives_as).unwrap_or(0);
        if !ISA_IRQS.contains(&line) {
            refuse!("irq", "an ISA slot has no IRQ {written}"; "it has 2-7, 9-12, 14 and 15");
        }
        if let Bus::Isa { irqs, .. } = self.entry.bus
            && !irqs.is_empty()
            && !irqs.iter().any(|&offered| arrives_as(offered) == line)
        {
            self.warnings.push(error!(
                Config,
                "a {}'s jumper is not known to offer IRQ {written}, only {irqs:?}",
                self.model()
            ));
        }
        self.irq_line = Some(line);
        Ok(())
    }
}

fn described_bar(keys: &Keys) -> Checked<Bar> {
    match keys.bar {
        Some(bar @ 0..=5) => Ok(Bar::Fixed(bar as u8)),
        Some(bar) => refuse!("bar", "there is no BAR {bar}"; "they count from 0 to 5"),
        None => refuse!(
            "bar",
            "a generic PCI card needs `bar` in its table: the BAR that holds its chips, 0 to 5"
        ),
    }
}
