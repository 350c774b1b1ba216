//! The `panel` command.

use std::time::Duration;

use crate::cli::Options;
use crate::error::Result;
use crate::rpc::protocol::Access;

/// Show every line live in the terminal, and switch outputs with the keyboard
///
/// The panel is read-only until you arm it by pressing `a`. Press `?` for a list of the keys. On
/// the mock, the panel can also drive inputs. An output that you toggle keeps its value after the
/// panel exits, but a pulse ends when the panel exits.
///
/// Every rule applies to the panel. Without the service, a line with a rule such as `max_on` can be
/// pulsed, but not toggled on. If the connection to the daemon is lost, the panel exits with status
/// 4.
///
/// The panel disarms when you press Esc, after 5 minutes without a key press, when the config is
/// reloaded, and if the daemon does not respond for 2 s. It ignores pasted text, and holding a key
/// down does not make a relay chatter.
///
/// Each mark in the history covers half a second. The TIMER column shows the timer that ends first,
/// or a trip. The terminal must have at least 60 columns and 10 rows. Set NO_COLOR to turn colours
/// off.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 panel
  dio8255 --mock panel --pulse 2s")]
pub(in crate::cli) struct Args {
    /// The length of the pulse that the `p` key starts
    #[arg(long, value_name = "DURATION", default_value = "500ms", value_parser = crate::time::duration::parse)]
    pulse: Duration,
}

pub(in crate::cli) fn run(args: Args, options: &Options) -> Result<u8> {
    crate::cli::panel::run(|| options.connect(Access::Read), args.pulse).map(|()| 0)
}
