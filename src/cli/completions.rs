//! The `completions` command, which prints a completion script for a shell.

use clap_complete::Shell;

use super::output;
use crate::error::Result;

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(dio8255 completions bash)
  dio8255 completions fish | source")]
pub(super) struct Args {
    /// The shell that will read the script
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub(super) fn run(args: Args, mut interface: clap::Command) -> Result<u8> {
    // The generator panics if a write fails, so it writes to a buffer and not to standard output.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut interface, "dio8255", &mut script);
    output::bytes(&script).map(|()| 0)
}
