//! The `init` command.

mod choose;
mod starter;

use std::fs::{self, File, Permissions};
use std::io::{self, Write as _};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::json;

use super::{Options, output};
use crate::backend::Host;
use crate::card::Spec;
use crate::config::{Config, Source};
use crate::error::{Error, Result, bail, error};
use crate::rpc::protocol::number;
use choose::{adapt_to_host, choose};
use starter::{Lines, starter};

/// Write a starter config file for the given cards, or for the PCI cards found
///
/// The config file is written to the path that --config gives. An existing file is never
/// overwritten, and no card is touched. The example lines in the file are commented out, because a
/// wrong guess at your wiring could turn a relay on.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo dio8255 init
  sudo dio8255 init pc-dio24@0x210 --relays 8 --active-low --inputs 8
  dio8255 init pc-dio24@0x210 pci-dio24 --config new.toml")]
pub(super) struct Args {
    /// A model from `dio8255 models`, or the name printed on the card. ADDRESS is an ISA card's
    /// base address, a PCI card's slot or a Comedi device
    #[arg(value_name = "MODEL[@ADDRESS]")]
    cards: Vec<String>,
    /// Add the outputs relay1 to relayN, starting at pin A0 of the first card. Needs --active-low
    /// or --active-high
    #[arg(long, value_name = "N", value_parser = line_count)]
    relays: Option<usize>,
    /// The relays are on while their pins are low
    #[arg(long, requires = "relays", conflicts_with = "active_high")]
    active_low: bool,
    /// The relays are on while their pins are high
    #[arg(long, requires = "relays")]
    active_high: bool,
    /// Add the inputs in1 to inN, for contacts that close to ground, starting at the next free port
    #[arg(long, value_name = "N", value_parser = line_count)]
    inputs: Option<usize>,
}

fn line_count(text: &str) -> Result<usize, &'static str> {
    let count = number::decimal(text).and_then(|count| u16::try_from(count).ok());
    let count = count.filter(|&count| count > 0).map(usize::from);
    count.ok_or("write a whole number, from 1 to as many lines as the card has")
}

impl Args {
    /// Returns the lines that the options ask for. The polarity of the relays must be given,
    /// because a wrong guess would turn every relay on.
    fn lines(&self) -> Result<Lines> {
        if self.relays.is_some() && !self.active_low && !self.active_high {
            bail!(
                Usage,
                "--relays needs --active-low or --active-high, since the wrong one would turn \
                 every relay on";
                "see the relay board's manual, or power the board with no card and no loads \
                 connected: it is active-low if a relay turns on when you join its input to \
                 ground, and active-high if it turns on when you join its input to the logic supply"
            );
        }
        Ok(Lines {
            relays: self.relays.unwrap_or(0),
            active_low: self.active_low,
            inputs: self.inputs.unwrap_or(0),
        })
    }
}

fn check_room(card: &Spec, lines: Lines) -> Result<()> {
    let (model, size) = (card.model(), 24 * card.layout().chips());
    let Lines { relays, inputs, .. } = lines;
    if relays > size {
        bail!(
            Usage,
            "a {model} has {size} lines, which is too few for {relays} relays";
            "give --relays {size} or less"
        );
    }
    let free = size - lines.first_input();
    if inputs > free {
        bail!(
            Usage,
            "a {model} has {free} lines on ports without relays, which is too few for {inputs} inputs";
            "ask for fewer inputs or fewer relays"
        );
    }
    Ok(())
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    let path = options.config_path();
    if path.symlink_metadata().is_ok() {
        return Err(exists(&path));
    }
    let lines = args.lines()?;
    let host = (!options.mock).then(Host::real);
    let present = host.as_ref().map(Host::functions).unwrap_or_default();
    let mut asked = args.cards;
    if asked.is_empty() {
        asked.extend(options.card.clone());
    }
    if asked.is_empty() && options.mock {
        asked.push("pc-dio24".into());
    }
    let mut cards = choose(&asked, &present)?;
    if let Some(backend) = options.backend {
        let chosen = cards.iter().map(|card| card.with_backend(backend));
        cards = chosen.collect::<Result<_>>()?;
    }
    if let Some(host) = &host {
        cards = adapt_to_host(host, cards, &present)?;
    }
    check_room(&cards[0], lines)?;
    let text = starter(&cards, lines);
    let shown = path.display().to_string();
    let config = Config::parse(Source::File(shown.clone()), text).map_err(|cause| {
        cause.about("nothing was written, since the config file would be invalid")
    })?;
    create(&path, &config.text)?;

    for warning in &config.warnings {
        log::warn!("{warning}");
    }
    let cards = config.cards.iter().map(|card| {
        let address = card.spec.address().map(|address| address.to_string());
        (&card.name, card.spec.model(), address)
    });
    if options.json {
        let card =
            |(name, model, address)| json!({"name": name, "model": model, "address": address});
        output::json(&json!({"path": shown, "cards": Vec::from_iter(cards.map(card))}))?;
        return Ok(0);
    }
    for (name, model, address) in cards {
        let place = address.map(|at| format!(" at {at}")).unwrap_or_default();
        output::line(format_args!("card {name}: {model}{place}"))?;
    }
    if let Some(note) = super::glitch::note(&config) {
        output::line(format_args!("note: {note}"))?;
    }
    let next = "name your lines in it, then run `dio8255 check`";
    output::line(format_args!("wrote {}; {next}", config.source)).map(|()| 0)
}

fn exists(path: &Path) -> Error {
    error!(
        Usage,
        "{path:?} exists, and init never overwrites";
        "edit it, or name a new file with --config"
    )
}

/// Creates the config file and its directories. The service's user must be able to read them,
/// whatever the umask is.
fn create(path: &Path, text: &str) -> Result<()> {
    let failed = |cause: io::Error| match cause.kind() {
        io::ErrorKind::AlreadyExists => exists(path),
        io::ErrorKind::PermissionDenied => error!(
            Permission,
            "no permission to write {path:?}";
            "use sudo, or name another file with --config"
        ),
        _ => Error::io(format_args!("write {path:?}"), cause),
    };
    let parents = path.ancestors().skip(1);
    let missing = parents.take_while(|dir| !dir.as_os_str().is_empty() && !dir.exists());
    for directory in Vec::from_iter(missing).into_iter().rev() {
        fs::create_dir(directory)
            .and_then(|()| fs::set_permissions(directory, Permissions::from_mode(0o755)))
            .map_err(failed)?;
    }
    let mut file = File::create_new(path).map_err(failed)?;
    file.set_permissions(Permissions::from_mode(0o644))
        .and_then(|()| file.write_all(text.as_bytes()))
        .and_then(|()| file.sync_all())
        .map_err(|cause| {
            let _ = fs::remove_file(path);
            failed(cause)
        })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::card::MODELS;
    use crate::config::Id;

    fn parse(text: String) -> Config {
        Config::parse(Source::File("starter".into()), text).unwrap()
    }

    fn specs(cards: &[&str]) -> Vec<Spec> {
        let asked: Vec<_> = cards.iter().map(|&card| card.to_owned()).collect();
        choose(&asked, &[]).unwrap()
    }

    #[test]
    fn every_models_starter_is_valid_and_drives_no_pin() {
        for model in &MODELS {
            let base = model.pci_id().map_or("@0x300", |_| "");
            let cards = specs(&[&format!("{}{base}", model.key)]);
            let text = starter(&cards, Lines::default());
            let config = parse(text.clone());
            assert_eq!(config.cards.first().unwrap().spec, cards[0]);
            assert!(config.lines.is_empty());

            let is_optional_key = |line: &str| line.starts_with("# ") && line.contains(" = ");
            let lines = text.lines().filter(|line| !line.is_empty());
            let lines = lines.map(|line| &line[2 * usize::from(is_optional_key(line))..]);
            parse(Vec::from_iter(lines).join("\n"));
        }
    }

    #[test]
    fn the_examples_work_once_uncommented() {
        for cards in [&["pc-dio24"][..], &["pc-dio24", "pci-dio24"]] {
            let text = starter(&specs(cards), Lines::default()).replace("\n# ", "\n## ");
            let config = parse(text.replace("\n#", "\n"));
            assert_eq!((config.cards.len(), config.lines.len()), (cards.len(), 2));
            // An open pin reads high, and that must be an empty tank.
            assert_eq!(config.lines.get(1).unwrap().decode(|_| 0xff), 1);
        }
    }

    #[test]
    fn the_examples_collide_with_no_relay_and_no_input() {
        let cards = specs(&["pc-dio24@0x210"]);
        for (relays, inputs) in (0..=24).flat_map(|r| (0..=24).map(move |i| (r, i))) {
            let lines = Lines {
                relays,
                active_low: false,
                inputs,
            };
            if check_room(&cards[0], lines).is_ok() {
                let text = starter(&cards, lines).replace("\n# ", "\n## ");
                let examples = text.matches("#[line.").count();
                let config = parse(text.replace("\n#", "\n"));
                assert_eq!(config.lines.len(), relays + inputs + examples);
                assert!(examples > 0 || relays + inputs > 8);
            }
        }
    }

    #[test]
    fn relays_fill_the_ports_of_the_first_card_in_order() {
        let lines = Lines {
            relays: 96,
            active_low: true,
            inputs: 0,
        };
        let config = parse(starter(&specs(&["pci-dio96", "pc-dio24"]), lines));
        for (index, line) in config.lines.iter().enumerate() {
            assert!(line.output && line.active_low);
            assert_eq!(
                (line.pins.first().port.index(), line.pins.first().mask),
                (index / 8, 1 << (index % 8))
            );
        }
        assert_eq!(&*config.lines.get(23).unwrap().name, "relay24");
        assert_eq!(&*config.lines.get(95).unwrap().name, "relay96");
    }

    #[test]
    fn the_starter_describes_the_card_that_was_asked_for() {
        for (asked, chips) in [
            (&["8255@0x1B0"][..], 1),
            (&["8255", "0x300,0x304,0"], 2),
            (&["8255@0x308,0x300,0x310"], 3),
            (&["National", "Instruments", "PCI-DIO-96"], 4),
            (&["ACCES", "I/O", "Products", "104-DIO-48E", "0x300"], 2),
            (&["MCC", "CIO-DIO48@300h"], 2),
            (&["comedi@/dev/comedi3"], 1),
            (&["pci-dio48h@/dev/comedi3"], 2),
        ] {
            let cards = specs(asked);
            assert_eq!((cards.len(), cards[0].layout().chips()), (1, chips));
            assert_eq!(
                parse(starter(&cards, Lines::default()))
                    .cards
                    .first()
                    .unwrap()
                    .spec,
                cards[0]
            );
        }
    }

    #[test]
    fn a_file_is_readable_by_all_and_never_overwritten() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("etc/dio8255/config.toml");
        create(&path, "first").unwrap();
        let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!((mode(&path), mode(path.parent().unwrap())), (0o644, 0o755));
        assert_eq!(create(&path, "second"), Err(exists(&path)));
        assert_eq!(fs::read_to_string(&path).unwrap(), "first");
    }
}
