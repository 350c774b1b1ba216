//! The `list` command.

use serde::Serialize;

use super::{Options, output};
use crate::backend::{Function, Host};
use crate::card::{Address, Model};
use crate::error::Result;

/// List the PCI cards in this machine
///
/// The list has every card of a known model, and any other card that the config file describes.
/// Each row shows the kernel driver that is bound to the card, and the card's name in the config
/// file.
///
/// The command touches no card and does not need root. ISA cards have no id, so they cannot be
/// listed. The mock has no PCI bus, so with --mock the list is empty.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 list
  dio8255 list --json")]
pub(super) struct Args {}

#[derive(Serialize)]
struct Row<'a> {
    pci: String,
    model: &'static str,
    name: &'static str,
    pci_id: String,
    driver: Option<&'a str>,
    card: Option<&'a str>,
}

pub(super) fn run(_: Args, options: &Options) -> Result<u8> {
    let host = Host::real();
    let (functions, config) = match options.mock {
        true => (Vec::new(), None),
        // If the config file is missing or invalid, only the last column is affected.
        false => (host.functions(), options.load_config().ok()),
    };
    let cards = config.iter().flat_map(|config| &config.cards);
    let specs: Vec<_> = cards.map(|card| (&*card.name, &card.spec)).collect();
    let addresses = host.locate(&specs);
    let in_file = |function: &Function| {
        let address = Ok(Address::Pci(function.slot));
        Some(specs[addresses.iter().position(|found| *found == address)?])
    };

    let mut rows = Vec::new();
    for function in &functions {
        let (card, spec) = in_file(function).unzip();
        let stated = spec.map(|spec| spec.entry());
        if let Some(model) = stated.or_else(|| Model::with_id(function.id).next()) {
            rows.push(Row {
                pci: function.slot.to_string(),
                model: model.key,
                name: model.name,
                pci_id: function.id.to_string(),
                driver: function.driver.as_deref(),
                card,
            });
        }
    }

    if options.json {
        rows.iter().try_for_each(output::json)?;
    } else if rows.is_empty() {
        log::warn!("no known PCI card is present; an ISA card cannot be listed");
    } else {
        let head = ["PCI", "MODEL", "CARD", "DRIVER", "NAME"];
        let cells = rows.iter().map(|row| {
            let [driver, card] = [row.driver, row.card].map(|cell| cell.unwrap_or("-"));
            [&row.pci, row.model, row.name, driver, card]
        });
        let table = [head].into_iter().chain(cells);
        output::table(&Vec::from_iter(table.map(|r| r.map(String::from).to_vec())))?;
    }
    Ok(0)
}
