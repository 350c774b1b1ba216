//! The selftest report, as text and as JSON. It is meant to be published, so it contains no name
//! that the user chose: no host name, path, card name or line name.

use std::collections::BTreeMap;
use std::{fmt, fs};

use serde::Serialize;

use super::place::CardPort;
use super::probe::Readings;
use crate::card::Spec;

/// The result of a selftest, with the details of the machine and the card.
#[derive(Serialize)]
pub(crate) struct Report {
    version: &'static str,
    kernel: String,
    arch: &'static str,
    model: &'static str,
    class: &'static str,
    address: String,
    #[serde(rename = "route")]
    backend: &'static str,
    /// The time of one port read, including the backend's overhead.
    bus_cycle_ns: u128,
    chips: Vec<Chip>,
    checks: Vec<Check>,
    pub passed: bool,
}

#[derive(Serialize)]
struct Chip {
    kind: ChipKind,
    /// The levels of ports `A`, `B` and `C` as inputs.
    resting: BTreeMap<String, u8>,
}

/// The kind of chip. The CMOS part reads its mode word back, and the NMOS part does not.
#[derive(Clone, Copy, Serialize)]
enum ChipKind {
    #[serde(rename = "82C55A")]
    Cmos,
    #[serde(rename = "8255A")]
    Nmos,
    #[serde(rename = "unknown")]
    Unknown,
}

#[derive(Debug, Serialize)]
pub(super) struct Check {
    pub name: &'static str,
    pub result: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    pub faults: Vec<Fault>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Verdict {
    Pass,
    Fail,
    Skipped,
}

#[derive(Debug, Serialize)]
pub(super) struct Fault {
    pub kind: FaultKind,
    pub pins: Vec<String>,
    pub text: String,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FaultKind {
    NoAnswer,
    Stuck,
    ReadBack,
    SetReset,
    Short,
    Open,
    Crossed,
    OneWay,
}

impl Check {
    /// Creates the result of a check that ran. It passes if there are no faults.
    pub(super) fn new(name: &'static str, faults: Vec<Fault>) -> Self {
        let result = match faults.is_empty() {
            true => Verdict::Pass,
            false => Verdict::Fail,
        };
        Self {
            name,
            result,
            note: None,
            faults,
        }
    }

    pub(super) fn skipped(name: &'static str, why: &str) -> Self {
        Self {
            result: Verdict::Skipped,
            ..Self::new(name, Vec::new()).with_note(why.to_owned())
        }
    }

    pub(super) fn with_note(self, note: String) -> Self {
        Self {
            note: Some(note),
            ..self
        }
    }

    fn found_no_chip(&self) -> bool {
        self.faults.iter().any(|f| f.kind == FaultKind::NoAnswer)
    }
}

impl Report {
    pub(super) fn new(
        spec: &Spec,
        address: String,
        backend: &'static str,
        readings: &Readings,
        checks: Vec<Check>,
    ) -> Self {
        let answers = !checks.iter().any(Check::found_no_chip);
        let chip = |chip| Chip {
            kind: match readings.reads_mode_back.get(&chip) {
                Some(true) if answers => ChipKind::Cmos,
                Some(false) if answers => ChipKind::Nmos,
                _ => ChipKind::Unknown,
            },
            resting: CardPort::of_chip(chip)
                .map(|port| (port.to_string(), readings.resting[&port]))
                .into(),
        };
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease");
        Self {
            version: env!("CARGO_PKG_VERSION"),
            kernel: kernel.as_deref().unwrap_or("unknown").trim().to_owned(),
            arch: std::env::consts::ARCH,
            model: spec.model(),
            class: spec.entry().class.name(),
            address,
            backend,
            bus_cycle_ns: readings.read_time.as_nanos(),
            chips: (0..readings.chips).map(chip).collect(),
            passed: checks.iter().all(|check| check.result != Verdict::Fail),
            checks,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |label: &str, text: String| writeln!(f, "{label:10} {text}");
        row("dio8255", self.version.into())?;
        row("kernel", format!("{} {}", self.kernel, self.arch))?;
        row("model", format!("{} ({})", self.model, self.class))?;
        row("address", self.address.clone())?;
        row("backend", self.backend.into())?;
        row(
            "bus cycle",
            format!("{:.1} us", self.bus_cycle_ns as f64 / 1000.0),
        )?;
        for (index, chip) in self.chips.iter().enumerate() {
            row(&format!("chip {index}"), chip.to_string())?;
        }
        for check in &self.checks {
            let note = check.note.as_ref().map(|note| format!(" ({note})"));
            row(
                check.name,
                format!("{}{}", check.result, note.unwrap_or_default()),
            )?;
            for fault in &check.faults {
                row("", format!("  {}", fault.text))?;
            }
        }
        let result = if self.passed { "PASS" } else { "FAIL" };
        write!(f, "{:10} {result}", "result")
    }
}

impl fmt::Display for Chip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            ChipKind::Cmos => "82C55A, rests at",
            ChipKind::Nmos => "8255A or alike, rests at",
            ChipKind::Unknown => "kind unknown, rests at",
        })?;
        let mut levels = self.resting.iter();
        levels.try_for_each(|(port, byte)| write!(f, " {port}={byte:#04x}"))
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pass => "pass",
            Self::Fail => "FAIL",
            Self::Skipped => "skipped",
        })
    }
}
