//! The `mode` command.

use super::options::pairs;
use super::{Options, output};
use crate::error::Result;
use crate::rpc::protocol::reply::{ChipMode, Modes};
use crate::rpc::protocol::{Map, Value, method, request};

/// Show each chip's mode, or set port directions that the config file leaves open
///
/// If the chip already has the requested mode, nothing is written. Otherwise the mode write drives
/// every output of the chip low for a few bus cycles, so it needs --force while any output is high.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 mode
  dio8255 --card pc-dio24@0x210 mode A=out B=in CU=out CL=in
  dio8255 mode --chip rack:1 0x83")]
pub(super) struct Args {
    /// A port (A, B, C, CU or CL) and its direction (in or out), or a single mode word
    #[arg(value_name = "PORT=DIRECTION")]
    directions: Vec<String>,
    /// The chip to use, if there are several
    #[arg(long, value_name = "[CARD:]CHIP")]
    chip: Option<String>,
    /// Write the mode even though outputs that are high go low briefly
    #[arg(long)]
    force: bool,
}

pub(super) fn run(
    Args {
        directions,
        chip,
        force,
    }: Args,
    options: &Options,
) -> Result<u8> {
    let silent = !directions.is_empty();
    let (word, directions) = match directions.as_slice() {
        [word] if !word.contains('=') => (Some(Value::Text(word.clone())), Map::default()),
        directions => (None, pairs(directions)?),
    };
    let request = method::Mode(request::Mode {
        chip,
        word,
        directions,
        force,
    });
    let Modes { chips } = options.call(request)?;
    if options.json {
        chips.iter().try_for_each(output::json)?;
    } else if !silent {
        output::lines(chips.iter().map(describe))?;
    }
    Ok(0)
}

fn describe(chip: &ChipMode) -> String {
    let directions = chip
        .directions
        .0
        .iter()
        .map(|(port, way)| format!(" {port}={way}"));
    let note = if chip.set_up { "" } else { " (not set up yet)" };
    let directions: String = directions.collect();
    format!(
        "{}:{} {:#04x}{directions}{note}",
        chip.card, chip.chip, chip.word
    )
}
