//! The `selftest` command, which tests a card and prints a report.

use crate::cli::selftest::{self, Plug};
use crate::cli::{Options, output};
use crate::error::{ErrorKind, Result, bail};

/// Test a card with its loads disconnected, and print a report
///
/// The test drives every pin high and low, one port at a time, and ignores the rules in the config
/// file. With a loopback plug, it identifies stuck pins, and open, shorted or crossed wires.
/// Without a plug, it finds a stuck pin only on a chip that reads its pins back.
///
/// Afterwards every pin is an input, and the card is not initialized. The exit status is 0 if the
/// card passes, and 5 if it fails.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo dio8255 selftest --loads-disconnected
  sudo dio8255 selftest pc-dio24@0x210 --loads-disconnected --loopback A:B
  dio8255 --mock selftest --loads-disconnected --json")]
pub(in crate::cli) struct Args {
    /// The name or model of a card in the config file, or MODEL@ADDRESS [default: the only card]
    #[arg(id = "tested", value_name = "CARD")]
    card: Option<String>,
    /// Confirm that nothing but a loopback plug is connected to the card
    #[arg(long)]
    loads_disconnected: bool,
    /// The two ports that a loopback plug joins pin for pin, such as A:B or 0.C:1.C. Repeat the
    /// option for more plugs
    #[arg(long, value_name = "PORT:PORT")]
    loopback: Vec<Plug>,
}

pub(in crate::cli) fn run(args: Args, options: &Options) -> Result<u8> {
    if !args.loads_disconnected {
        bail!(
            Usage,
            "selftest drives every pin high and low, so it would switch every load and drive \
             against every sensor";
            "unplug the card's cable, and add --loads-disconnected"
        );
    }
    let (dir, choice) = (options.dir()?, options.choice());
    let report = selftest::run(&dir, &choice, args.card.as_deref(), &args.loopback)?;
    match options.json {
        true => output::json(&report)?,
        false => output::line(&report)?,
    }
    Ok(match report.passed {
        true => 0,
        false => ErrorKind::Hardware.exit_code(),
    })
}
