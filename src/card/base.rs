//! Reading an ISA base, and keeping a mistyped one away from the PC's own devices.

use std::ops::RangeInclusive;

use super::model::Limits;
use crate::error::{Error, Result, error};

/// The last port that every ISA card decodes. ACPI and PCI ports lie above it.
const LAST_ISA_PORT: u16 = 0x3ff;

const STANDARD_DEVICES: &[(u16, u16, &str)] = &[
    (0x000, 0x0ff, "the DMA, interrupt, timer and keyboard chips"),
    (0x170, 0x177, "the second ATA disk channel"),
    (0x1f0, 0x1f7, "the first ATA disk channel"),
    (0x278, 0x27f, "a parallel port and ISA Plug and Play"),
    (0x2e8, 0x2ef, "serial port COM4"),
    (0x2f8, 0x2ff, "serial port COM2"),
    (0x370, 0x377, "the floppy and ATA control ports"),
    (0x378, 0x37f, "a parallel port"),
    (0x3bc, 0x3bf, "a parallel port"),
    (0x3b0, 0x3df, "the video adapter"),
    (0x3e8, 0x3ef, "serial port COM3"),
    (0x3f0, 0x3f7, "the floppy and ATA control ports"),
    (0x3f8, 0x3ff, "serial port COM1"),
    (0x4d0, 0x4d1, "the interrupt trigger registers"),
    (0xa79, 0xa79, "ISA Plug and Play"),
    (0xcf8, 0xcff, "PCI configuration"),
];

const OCCASIONAL_DEVICES: &[(u16, u16, &str)] = &[
    (0x160, 0x16f, "an extra ATA disk channel"),
    (0x1e0, 0x1ef, "an extra ATA disk channel"),
    (0x200, 0x20f, "a game port"),
];

/// Reads `0x300` or `300h`. Manuals print bases in bare hex, so a bare number is ambiguous.
pub(super) fn parse(written: &str) -> Result<u16> {
    let text = written.trim().to_ascii_lowercase().replace('_', "");
    let is_hex = |digits: &str| !digits.is_empty() && digits.bytes().all(|b| b.is_ascii_hexdigit());
    match text.strip_prefix("0x").or_else(|| text.strip_suffix('h')) {
        Some(digits) if is_hex(digits) => u16::from_str_radix(digits, 16)
            .map_err(|_| error!(Usage, "base {text} is beyond the last I/O port, 0xffff")),
        None if is_hex(&text) => Err(match text.parse::<u64>() {
            Ok(decimal) => error!(
                Usage,
                "base {text} is ambiguous: write 0x{text} if it is hex, \
                 or {decimal:#x} if it is decimal"
            ),
            Err(_) => error!(Usage, "base {text} must be marked as hex: write 0x{text}"),
        }),
        _ => Err(error!(
            Usage,
            "{written:?} is not a base"; "write it in hex, as 0x300 or \"300h\""
        )),
    }
}

/// The objections to putting a card on these ports.
#[derive(Default)]
pub(super) struct Concerns {
    /// An error, unless the user sets `force`.
    pub(super) refusal: Option<String>,
    pub(super) warnings: Vec<Error>,
}

pub(super) fn judge(model: &str, limits: Limits, ports: &RangeInclusive<u16>) -> Concerns {
    let (first, last) = (*ports.start(), *ports.end());
    let overlap = |devices: &[(u16, u16, &str)]| {
        let (from, to, owner) = devices.iter().find(|d| d.0 <= last && first <= d.1)?;
        Some(format!(
            "ports {first:#x}-{last:#x} overlap {owner} ({from:#x}-{to:#x})"
        ))
    };
    let misfit =
        (first < limits.first || last > limits.last || first % limits.step != 0).then(|| {
            let step = match limits.step {
                1 => String::new(),
                step => format!(", at a multiple of {step:#x}"),
            };
            let (from, to) = (limits.first, limits.last);
            format!(
                "a {model} lies within {from:#x}-{to:#x}{step}, so its base cannot be {first:#x}"
            )
        });
    let (impossible, doubtful) = match limits.confirmed {
        true => (misfit, None),
        false => (None, misfit),
    };
    let high = (last > LAST_ISA_PORT).then(|| {
        format!("ports {first:#x}-{last:#x} pass {LAST_ISA_PORT:#x}, where ACPI and PCI ports lie")
    });

    let mut warnings = Vec::new();
    if let Some(misfit) = doubtful {
        warnings.push(error!(
            Config,
            "according to an unconfirmed source, {misfit}"
        ));
    } else if first % 4 != 0 && ports.len() >= 4 {
        warnings.push(error!(
            Config,
            "base {first:#x} is not a multiple of 4, which is unusual for an 8255"
        ));
    }
    if let Some(overlap) = overlap(OCCASIONAL_DEVICES) {
        warnings.push(error!(Config, "{overlap}, if this machine has one"));
    }
    Concerns {
        refusal: overlap(STANDARD_DEVICES).or(impossible).or(high),
        warnings,
    }
}
