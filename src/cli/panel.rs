//! `panel`.

use std::time::Duration;

use super::Options;
use crate::error::Result;
use crate::protocol::Access;

/// Show every card live in the terminal, and switch outputs once armed
///
/// The panel is read-only until you press `a`; `?` lists the keys. On the mock it also drives
/// inputs. An output that you toggle stays so after the panel ends. A pulse ends with it.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 panel
  dio8255 --mock panel --pulse 2s")]
pub(super) struct Args {
    /// How long the `p` key turns a line on
    #[arg(long, value_name = "DURATION", default_value = "500ms", value_parser = crate::duration::parse)]
    pulse: Duration,
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    crate::panel::run(|| options.connect(Access::Read), args.pulse).map(|()| 0)
}
