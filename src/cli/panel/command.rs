//! `panel`.

use std::time::Duration;

use crate::cli::Options;
use crate::error::Result;
use crate::rpc::protocol::Access;

/// Show every card live in the terminal, and switch outputs once armed
///
/// The panel is read-only until you press `a`; `?` lists the keys. On the mock it also drives
/// inputs. An output that you toggle stays so after the panel ends. A pulse ends with it.
///
/// Every rule applies to the panel. Without the service, a line with a rule such as `max_on` can
/// be pulsed, but not toggled on. If the daemon goes away, the panel exits 4.
///
/// The panel disarms on Esc, after 5 minutes without a key, on a reload, and if the daemon does
/// not answer for 2 s. It ignores pasted text, and a key that is held down does not chatter a
/// relay.
///
/// Each mark of the history is half a second. TIMER shows the timer that ends first, or a trip.
/// The terminal must be at least 60x10, and NO_COLOR is honoured.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 panel
  dio8255 --mock panel --pulse 2s")]
pub(in crate::cli) struct Args {
    /// How long the `p` key turns a line on
    #[arg(long, value_name = "DURATION", default_value = "500ms", value_parser = crate::time::duration::parse)]
    pulse: Duration,
}

pub(in crate::cli) fn run(args: Args, options: &Options) -> Result<u8> {
    crate::cli::panel::run(|| options.connect(Access::Read), args.pulse).map(|()| 0)
}
