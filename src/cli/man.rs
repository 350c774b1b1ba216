//! The hidden `man` command, which generates the commands' manual pages for packaging.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Command;
use clap::builder::Resettable;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use crate::error::{Error, Result};

const MAIN_ENDING: &str = r".SH FILES
.TP
.I /etc/dio8255/config.toml
The config file, which describes the cards, their lines and the rules on those lines.
.TP
.I /run/dio8255/dio8255.sock
The daemon's socket, which members of the group dio8255 may use while dio8255.service runs.
.TP
.I /run/dio8255/record
The state file, which stores what cannot be read from the chips:
the active config, modes, outputs and timers.
.SH SEE ALSO
.BR dio8255\-config (5)
";
const ENDING: &str = r".SH SEE ALSO
.BR dio8255 (1),
.BR dio8255\-config (5)
";

/// Write a manual page for each command
#[derive(clap::Args)]
#[command(hide = true)]
pub(super) struct Args {
    /// The directory for the pages, which is created if necessary
    directory: PathBuf,
}

pub(super) fn run(args: Args, interface: Command) -> Result<u8> {
    let mut command = interface.disable_help_subcommand(true);
    command.build();
    fs::create_dir_all(&args.directory)
        .and_then(|()| write_pages(&command, &args.directory, MAIN_ENDING))
        .map_err(|e| Error::io(format_args!("write to {}", args.directory.display()), e))?;
    Ok(0)
}

fn write_pages(command: &Command, directory: &Path, ending: &str) -> io::Result<()> {
    let man = Man::new(command.clone().after_help(Resettable::Reset))
        // An empty date would shift the fields that follow it.
        .date(" ")
        .source(concat!("dio8255 ", env!("CARGO_PKG_VERSION")))
        .manual("User Commands");
    let mut page = fs::File::create(directory.join(man.get_filename()))?;
    man.render(&mut page)?;
    if let Some(text) = command.get_after_help() {
        sections(&text.to_string()).to_writer(&mut page)?;
    }
    page.write_all(ending.as_bytes())?;
    let mut shown = command.get_subcommands().filter(|sub| !sub.is_hide_set());
    shown.try_for_each(|sub| write_pages(sub, directory, ENDING))
}

/// Converts the text that follows a command's options to roff. Its headings become sections, and
/// its other lines are kept as they are.
fn sections(help: &str) -> Roff {
    let mut roff = Roff::new();
    roff.control("nf", []);
    for line in help.lines() {
        match line.strip_suffix(':').filter(|_| !line.starts_with(' ')) {
            Some(heading) => roff
                .control("SH", [&*heading.to_uppercase()])
                .control("nf", []),
            None => roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]),
        };
    }
    roff.control("fi", []);
    roff
}
