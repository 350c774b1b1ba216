//! Where a card is, and the backend that reaches it.

use std::{fmt, str::FromStr};

use super::{base, comedi::check_device};
use crate::error::{Error, Result, error, nearest};

/// A PCI function's address, as `lspci -D` prints it.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Slot {
    domain: u32,
    bus: u8,
    device: u8,
    function: u8,
}

impl Slot {
    fn parse(text: &str) -> Option<Self> {
        let hex = |digits: &str, most: usize| {
            let plain = digits.len() <= most && digits.bytes().all(|b| b.is_ascii_hexdigit());
            u32::from_str_radix(digits, 16).ok().filter(|_| plain)
        };
        let (rest, function) = text.rsplit_once('.')?;
        let (rest, device) = rest.rsplit_once(':')?;
        let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
        Some(Self {
            domain: hex(domain, 8)?,
            bus: hex(bus, 2)? as u8,
            device: hex(device, 2).filter(|&device| device < 32)? as u8,
            function: hex(function, 1).filter(|&function| function < 8)? as u8,
        })
    }
}

impl FromStr for Slot {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text).ok_or_else(|| {
            error!(
                Usage,
                "{text:?} is not a PCI address";
                "write it as 0000:03:04.0, as `dio8255 list` shows it"
            )
        })
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:04x}:{:02x}:{:02x}.{}",
            self.domain, self.bus, self.device, self.function
        )
    }
}

/// An ISA base, a PCI slot, or the path of a Comedi device whose address only Comedi knows.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) enum Address {
    Isa(u16),
    Pci(Slot),
    Comedi(String),
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.starts_with('/') {
            check_device(text)?;
            Ok(Self::Comedi(text.to_owned()))
        } else if text.contains(':') {
            text.parse().map(Self::Pci)
        } else {
            base::parse(text).map(Self::Isa)
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Isa(base) => write!(f, "{base:#x}"),
            Self::Pci(slot) => slot.fmt(f),
            Self::Comedi(device) => device.fmt(f),
        }
    }
}

/// A way to reach a card.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) enum Backend {
    /// The first backend that works.
    #[default]
    Auto,
    Ioperm,
    Devport,
    Sysfs,
    Vfio,
    /// The kernel's own driver. `Auto` never selects it.
    Comedi,
}

impl Backend {
    pub(crate) const ALL: [Self; 6] = [
        Self::Auto,
        Self::Ioperm,
        Self::Devport,
        Self::Sysfs,
        Self::Vfio,
        Self::Comedi,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Ioperm => "ioperm",
            Self::Devport => "devport",
            Self::Sysfs => "sysfs",
            Self::Vfio => "vfio",
            Self::Comedi => "comedi",
        }
    }
}

impl FromStr for Backend {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let known = Self::ALL
            .into_iter()
            .find(|backend| backend.name().eq_ignore_ascii_case(text));
        known.ok_or_else(|| {
            let names = Self::ALL.map(Self::name);
            let hint = match nearest(text, names) {
                _ if text.eq_ignore_ascii_case("mock") => " For the mock, pass --mock".into(),
                Some(name) => format!(" Did you mean {name}?"),
                None => String::new(),
            };
            let names = names.join(", ");
            error!(Usage, "no backend {text:?}"; "there are {names}.{hint}")
        })
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
