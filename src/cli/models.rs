//! The `models` command.

use serde::Serialize;

use super::{Options, output};
use crate::card::{Bar, Buffers, Bus, Model, Step};
use crate::error::Result;

/// List the card models that dio8255 knows
///
/// The first column is the name to use for `model` in the config file, and before the @ in --card.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 models
  dio8255 models advantech
  dio8255 models 1307:0028 --json")]
pub(super) struct Args {
    /// List only the models whose key, name or PCI id contains TEXT, or whose maker or Comedi
    /// driver it names. Exit 1 if none matches
    #[arg(value_name = "TEXT")]
    filter: Option<String>,
}

#[derive(Serialize)]
struct Row {
    model: &'static str,
    name: &'static str,
    bus: &'static str,
    pci_id: Option<String>,
    chips: usize,
    lines: usize,
    offsets: &'static [u16],
    class: &'static str,
    bsr: bool,
    modes: &'static [u8],
    interrupt: Option<&'static str>,
    quirks: Vec<String>,
    comedi: Option<&'static str>,
    source: &'static str,
}

impl Row {
    fn new(model: &'static Model) -> Self {
        let layout = model.layout();
        let pci_id = model.pci_id().map(|id| id.to_string());
        Self {
            model: model.key,
            name: model.name,
            bus: match model.bus {
                Bus::Isa { .. } => "isa",
                Bus::Pci { .. } => "pci",
                Bus::Comedi => "any",
            },
            pci_id,
            chips: layout.chips(),
            lines: 24 * layout.chips(),
            offsets: model.offsets,
            class: model.class.name(),
            bsr: layout.has_bsr(),
            modes: match layout.has_handshakes() {
                true => &[0, 1, 2],
                false => &[0],
            },
            interrupt: (model.interrupts).map(|i| i.raised_by.unwrap_or("unconfirmed")),
            quirks: quirks(model),
            comedi: model.comedi,
            source: model.source,
        }
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.model.into(),
            self.name.into(),
            self.pci_id
                .clone()
                .unwrap_or_else(|| self.bus.to_uppercase()),
            self.lines.to_string(),
            self.class.into(),
            if self.modes.len() > 1 { "0-2" } else { "0" }.into(),
        ]
    }
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    let text = args.filter.unwrap_or_default().to_lowercase();
    let models = Model::all().filter(|model| model.answers_to(&text));
    let rows: Vec<_> = models.map(Row::new).collect();
    if rows.is_empty() {
        log::warn!("no model matches {text:?}; an unlisted card can be described as `generic`");
        return Ok(1);
    }
    if options.json {
        rows.iter().try_for_each(output::json)?;
    } else {
        let head = ["MODEL", "CARD", "PCI-ID", "LINES", "CLASS", "MODES"];
        let mut table = vec![head.map(String::from).to_vec()];
        table.extend(rows.iter().map(Row::cells));
        output::table(&table)?;
    }
    Ok(0)
}

fn quirks(model: &Model) -> Vec<String> {
    let by_subsystem = matches!(
        model.bus,
        Bus::Pci {
            bar: Bar::BySubsystem { .. },
            ..
        }
    );
    let extension = |step: &Step| matches!(step, Step::RequireExtension(_));
    let flags = [
        (model.indexed, "indexed access"),
        (model.buffers == Buffers::Gated, "gated buffers"),
        (model.buffers == Buffers::Tristate, "tristate jumper"),
        (model.open.contains(&Step::OpenMite), "MITE window"),
        (by_subsystem, "BAR by subsystem id"),
        (model.set_up.iter().any(extension), "extension board"),
        (
            model.open.iter().any(|step| matches!(step, Step::Read(_))),
            "counter over chip 0",
        ),
        (model.plug_and_play, "Plug and Play"),
    ];
    let flags = flags.into_iter().filter(|flag| flag.0);
    flags
        .map(|flag| flag.1.to_owned())
        .chain((model.stride > 1).then(|| format!("stride {}", model.stride)))
        .chain(model.fewer_chips.map(|n| format!("{n}-chip setting")))
        .collect()
}

#[cfg(test)]
mod tests {
    use std::{env, fs};

    use super::*;
    use crate::card::MODELS;

    const MANUAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/cards.md");
    const MARK: &str =
        "<!-- Generated from the catalogue: UPDATE_DOCS=1 cargo test the_manual -->\n";
    /// The ISA models that tests/guest/comedi.rs runs. It runs every PCI model that Comedi knows.
    const ISA_IN_THE_GUEST: [&str; 4] = ["generic", "pc-dio24", "cio-dio48", "cio-dio96"];

    fn line(model: &'static Model) -> String {
        let row = Row::new(model);
        let (place, in_the_guest) = match model.bus {
            Bus::Isa { extent, .. } => (extent.to_string(), ISA_IN_THE_GUEST.contains(&model.key)),
            Bus::Pci { id, .. } => (id.to_string(), model.comedi.is_some()),
            Bus::Comedi => unreachable!("no row of the catalogue"),
        };
        let cells: [&str; 9] = [
            &format!("`{}`", row.model),
            row.name,
            &place,
            &row.lines.to_string(),
            row.class,
            row.interrupt.unwrap_or("none"),
            &row.quirks.join(", "),
            if in_the_guest { "emulated" } else { "on paper" },
            &row.source.replace('_', "\\_"),
        ];
        format!("| {} |\n", cells.join(" | "))
    }

    fn table(title: &str, place: &str, on_pci: bool) -> String {
        let models = MODELS.iter().filter(|m| m.pci_id().is_some() == on_pci);
        format!(
            "\n### {title}\n\n\
             | Model | Card | {place} | Lines | Class | Interrupt | Quirks | Checked | Source |\n\
             |---|---|---|---|---|---|---|---|---|\n{}",
            models.map(line).collect::<String>()
        )
    }

    #[test]
    fn the_manual_lists_the_catalogue() {
        let manual = fs::read_to_string(MANUAL).unwrap();
        let (prose, listed) = manual.split_once(MARK).expect("the mark");
        let tables =
            table("ISA and PC/104", "Ports", false) + &table("PCI, PCIe and PXI", "Id", true);
        if env::var_os("UPDATE_DOCS").is_some() {
            return fs::write(MANUAL, [prose, MARK, &tables].concat()).unwrap();
        }
        assert!(listed == tables, "docs/cards.md is out of date. {MARK}");
    }
}
