//! One card's settings, checked against the catalogue.

use std::ops::RangeInclusive;

use super::{
    address::{Address, Backend},
    base,
    layout::{Buffers, Class, Layout},
    model::{Bar, Bus, Limits, Model},
};
use crate::error::{Error, Result, error};

/// The most chips that a described card may have.
const MAX_CHIPS: usize = 32;
/// The last offset at which a described chip may start.
const MAX_OFFSET: u16 = 0xff00;
/// The interrupt lines on the ISA connector. Its IRQ 2 pin arrives as IRQ 9.
const ISA_IRQS: [u8; 11] = [3, 4, 5, 6, 7, 9, 10, 11, 12, 14, 15];

/// The keys of a `[card.NAME]` table that describe the hardware, as written.
#[derive(Clone, Debug, Default)]
pub(crate) struct Keys {
    pub(crate) model: String,
    pub(crate) base: Option<String>,
    pub(crate) pci: Option<String>,
    pub(crate) backend: Option<String>,
    pub(crate) irq: Option<IrqKey>,
    pub(crate) force: bool,
    pub(crate) chips: Option<i64>,
    pub(crate) offsets: Option<Vec<i64>>,
    pub(crate) bar: Option<i64>,
    pub(crate) real_chips: Option<bool>,
    pub(crate) tristate: Option<bool>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum IrqKey {
    Line(i64),
    Enabled(bool),
}

/// What is wrong with one key. The key may be missing from the table.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct KeyError {
    pub(crate) key: &'static str,
    pub(crate) error: Error,
}

type Checked<T> = std::result::Result<T, KeyError>;

macro_rules! refuse {
    ($key:literal, $($message:tt)+) => {
        return Err(KeyError { key: $key, error: error!(Usage, $($message)+) })
    };
}

fn at(key: &'static str) -> impl Fn(Error) -> KeyError {
    move |error| KeyError { key, error }
}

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
    wants_irq: bool,
    irq_line: Option<u8>,
    force: bool,
    warnings: Vec<String>,
}

impl Spec {
    pub(crate) fn resolve(keys: &Keys) -> Checked<Self> {
        let entry = Model::find(&keys.model).map_err(at("model"))?;
        let mut spec = Self {
            entry,
            layout: layout(entry, keys)?,
            address: None,
            ports: None,
            bar: None,
            backend: Backend::Auto,
            wants_irq: false,
            irq_line: None,
            force: keys.force,
            warnings: Vec::new(),
        };
        match entry.bus {
            Bus::Isa { .. } if is_generic(entry) && keys.pci.is_some() => {
                spec.place_on_pci(keys, described_bar(keys)?)?
            }
            Bus::Isa { extent, limits, .. } => spec.place_on_isa(keys, extent, limits)?,
            Bus::Pci { bar, .. } => spec.place_on_pci(keys, bar)?,
        }
        spec.take_irq(keys.irq)?;
        match &keys.backend {
            Some(name) => name
                .parse()
                .and_then(|backend| spec.with_backend(backend))
                .map_err(at("backend")),
            None => Ok(spec),
        }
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

    pub(crate) fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    pub(crate) fn with_backend(&self, backend: Backend) -> Result<Self> {
        if self.ports.is_some() && matches!(backend, Backend::Sysfs | Backend::Vfio) {
            return Err(error!(
                Usage,
                "back end {backend} is for PCI cards";
                "this {} is an ISA card, so use ioperm, devport or auto", self.model()
            ));
        }
        Ok(Self {
            backend,
            ..self.clone()
        })
    }

    pub(crate) fn set_irq_line(&mut self, line: u8) -> Result<()> {
        self.take_irq(Some(IrqKey::Line(line.into())))
            .map_err(|cause| cause.error)
    }

    /// Whether both would drive the same registers.
    pub(crate) fn conflicts_with(&self, other: &Self) -> bool {
        match (&self.ports, &other.ports) {
            (Some(ours), Some(theirs)) => {
                ours.start() <= theirs.end() && theirs.start() <= ours.end()
            }
            _ if self.address.is_some() => self.address == other.address,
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
            let factory = self.entry.factory_base();
            let example = factory.unwrap_or(0x300);
            let note = factory.map_or("", |_| ", the factory setting");
            refuse!(
                "base",
                "a {model} needs the base that its switches are set to, since an ISA card \
                 cannot be found by probing: `base = {example:#x}` or {model}@{example:#x}{note}"
            );
        };
        let first = base::parse(written).map_err(at("base"))?;
        let as_listed = self.layout.offsets == self.entry.offsets;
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
        let objections = base::judge(model, limits, &(first..=last));
        match objections.refusal {
            Some(why) if keys.force => self.warnings.push(format!("{why}; `force` allows it")),
            Some(why) => refuse!(
                "base",
                "{why}";
                "check the card's switches, or set `force = true` in its table if the card really \
                 is there"
            ),
            None => {}
        }
        self.warnings.extend(objections.warnings);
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
        if keys.bar.is_some() && !is_generic(self.entry) {
            return Err(only_generic("bar", model));
        }
        if let Some(slot) = &keys.pci {
            self.address = Some(Address::Pci(slot.parse().map_err(at("pci"))?));
        }
        self.bar = Some(bar);
        Ok(())
    }

    fn take_irq(&mut self, key: Option<IrqKey>) -> Checked<()> {
        let model = self.model();
        let Some(key) = key.filter(|&key| key != IrqKey::Enabled(false)) else {
            return Ok(());
        };
        let Some(interrupts) = self.entry.interrupts else {
            refuse!("irq", "a {model} has no interrupt"; "remove `irq`");
        };
        match (key, self.ports.is_some()) {
            (IrqKey::Line(line), true) => self.take_irq_line(line)?,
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
                self.warnings.push(format!(
                    "the way to enable a {model}'s interrupt is unconfirmed, so it may never \
                     come; keep `poll` short"
                ));
            }
            (IrqKey::Enabled(_), false) => {}
        }
        self.wants_irq = true;
        Ok(())
    }

    fn take_irq_line(&mut self, written: i64) -> Checked<()> {
        let arrives_as = |line: u8| if line == 2 { 9 } else { line };
        let line = u8::try_from(written).map(arrives_as).unwrap_or(0);
        if !ISA_IRQS.contains(&line) {
            refuse!("irq", "an ISA slot has no IRQ {written}"; "it has 2-7, 9-12, 14 and 15");
        }
        if let Bus::Isa { irqs, .. } = self.entry.bus
            && !irqs.is_empty()
            && !irqs.iter().any(|&offered| arrives_as(offered) == line)
        {
            self.warnings.push(format!(
                "a {}'s jumper is not known to offer IRQ {written}, only {irqs:?}",
                self.model()
            ));
        }
        self.irq_line = Some(line);
        Ok(())
    }
}

fn is_generic(entry: &Model) -> bool {
    entry.key == Model::GENERIC
}

fn only_generic(key: &'static str, model: &str) -> KeyError {
    at(key)(error!(
        Usage,
        "the catalogue fixes `{key}` for a {model}";
        "remove it, or describe the card with `model = \"generic\"`"
    ))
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

fn layout(entry: &Model, keys: &Keys) -> Checked<Layout> {
    let model = entry.key;
    let mut layout = entry.layout();
    if is_generic(entry) {
        layout.offsets = described_offsets(keys)?;
    } else if keys.offsets.is_some() {
        return Err(only_generic("offsets", model));
    } else if let Some(chips) = keys.chips.filter(|&chips| chips != layout.chips() as i64) {
        match entry.fewer_chips {
            Some(fewer) if chips == i64::from(fewer) => layout.offsets.truncate(fewer.into()),
            Some(fewer) => refuse!(
                "chips",
                "a {model} has {} chips, or {fewer} by its jumper, not {chips}",
                layout.chips()
            ),
            None => return Err(only_generic("chips", model)),
        }
    }
    layout.class = match (keys.real_chips, entry.class) {
        (Some(true), Class::Real | Class::Unconfirmed) if !entry.snoops_control => Class::Real,
        (Some(true), _) => refuse!(
            "real_chips",
            "a {model} is known not to have bare 8255s, so modes 1 and 2 cannot work on it";
            "remove `real_chips`"
        ),
        (Some(false), Class::Real | Class::Fpga) => Class::Unconfirmed,
        (_, class) => class,
    };
    if keys.tristate == Some(true) {
        if entry.buffers != Buffers::Tristate {
            refuse!(
                "tristate",
                "a {model} is not known to have a TST/BEN jumper";
                "remove `tristate`, and if the card has that jumper, set it to BEN"
            );
        }
        layout.buffers = Buffers::Tristate;
    }
    Ok(layout)
}

fn described_offsets(keys: &Keys) -> Checked<Vec<u16>> {
    let allowed = 1..=MAX_CHIPS as i64;
    let Some(written) = &keys.offsets else {
        let chips = keys.chips.unwrap_or(1);
        if !allowed.contains(&chips) {
            refuse!("chips", "a card has 1 to {MAX_CHIPS} chips, not {chips}");
        }
        return Ok(Layout::plain(chips as usize).offsets);
    };
    let count = written.len() as i64;
    if !allowed.contains(&count) {
        refuse!("offsets", "give 1 to {MAX_CHIPS} offsets, one a chip");
    }
    if let Some(chips) = keys.chips.filter(|&chips| chips != count) {
        refuse!("chips", "`chips` is {chips} but `offsets` has {count}"; "give one offset a chip");
    }
    let mut offsets: Vec<u16> = Vec::new();
    for &offset in written {
        let Some(offset) = u16::try_from(offset).ok().filter(|&o| o <= MAX_OFFSET) else {
            refuse!("offsets", "offset {offset} is outside 0-{MAX_OFFSET:#x}");
        };
        if let Some(other) = offsets.iter().find(|other| other.abs_diff(offset) < 4) {
            refuse!(
                "offsets",
                "the chips at {other:#x} and {offset:#x} overlap";
                "each takes four registers"
            );
        }
        offsets.push(offset);
    }
    Ok(offsets)
}
