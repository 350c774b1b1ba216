//! The `check` command.

use std::sync::Arc;

use super::{Options, output};
use crate::error::Result;
use crate::rpc::protocol::reply::Warnings;

/// Check the config file and warn of risky wiring, without touching a card
///
/// If the config file differs from the active config, the command says whether applying it needs
/// `reinit`, and which lines `reinit` would turn off.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 check
  dio8255 check new.toml")]
pub(super) struct Args {
    /// The config file to check; the same as --config
    file: Option<std::path::PathBuf>,
    /// Only list the lines that are on under a daemon of release 0.2.0, and that a restart into
    /// this release would turn off. Exit 1 if there are any
    #[arg(long)]
    upgrade: bool,
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    let config = args.file.or(options.config.clone());
    let config = Options {
        config,
        ..options.clone()
    }
    .load_config()?;
    if args.upgrade {
        return super::upgrade::check(&config, options);
    }
    let config = Arc::new(config);
    if let Some(dead_rule) = &config.dead_rule {
        return Err(dead_rule.clone());
    }
    let counted =
        |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let (cards, lines) = (
        counted(config.cards.len(), "card"),
        counted(config.lines.len(), "line"),
    );
    let advice = super::health_check::advice(options, &config);
    let note = super::glitch::note(&config);
    let warnings = config
        .warnings
        .iter()
        .map(ToString::to_string)
        .chain(advice)
        .collect();
    warn(Warnings { warnings }, options)?;
    if !options.json {
        output::line(format_args!("{}: ok, {cards}, {lines}", config.source))?;
        if let Some(note) = note {
            output::line(format_args!("note: {note}"))?;
        }
    }
    Ok(0)
}

pub(super) fn warn(warnings: Warnings, options: &Options) -> Result<()> {
    if options.json {
        return output::json(&warnings);
    }
    warnings
        .warnings
        .iter()
        .for_each(|warning| log::warn!("{warning}"));
    Ok(())
}
