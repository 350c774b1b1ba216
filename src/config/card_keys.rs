//! The keys of a `[card]` table.

use super::table::Table;
use crate::card::{IrqKey, Keys};
use crate::error::Result;

pub(super) const CARD_KEYS: &[&str] = &[
    "model",
    "base",
    "pci",
    "backend",
    "device",
    "verify",
    "poll",
    "irq",
    "force",
    "chips",
    "offsets",
    "stride",
    "bar",
    "real_chips",
    "tristate",
];

/// The keys that say which card it is, and how to reach it.
pub(super) fn card_keys(table: &Table<'_>) -> Result<Keys> {
    let model = table.require("model", "\"pc-dio24\"", table.text("model")?)?;
    let irq = match table.flag("irq") {
        Ok(enabled) => enabled.map(IrqKey::Enabled),
        Err(_) => table.integer("irq")?.map(IrqKey::Line),
    };
    if let Ok(Some(bases)) = table.integers("base") {
        let bases = Vec::from_iter(bases.iter().map(|base| format!("{base:#x}"))).join(",");
        let cure = format!("write a list of bases as text, in hex: base = \"{bases}\"");
        return Err(table.error("base", "base is a list").with_cure(cure));
    }
    Ok(Keys {
        model: model.to_owned(),
        base: table.literal("base")?.map(str::to_owned),
        pci: table.text("pci")?.map(str::to_owned),
        backend: table.text("backend")?.map(str::to_owned),
        device: table.text("device")?.map(str::to_owned),
        irq,
        force: table.flag("force")?.unwrap_or(false),
        chips: table.integer("chips")?,
        offsets: table.integers("offsets")?,
        stride: table.integer("stride")?,
        bar: table.integer("bar")?,
        real_chips: table.flag("real_chips")?,
        tristate: table.flag("tristate")?,
    })
}
