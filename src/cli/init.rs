//! `init`.

use std::fmt::Write as _;
use std::fs::{self, File, Permissions};
use std::io::{self, Write as _};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::json;

use super::{Options, output};
use crate::backend::{Function, Host};
use crate::card::{Address, Buffers, Model, Spec};
use crate::config::{Config, Source};
use crate::error::{Error, Result, bail, error};

/// Write a commented starter file, for these cards or for the PCI cards found
///
/// The file goes where --config points, and never over one that exists. No card is touched. Its
/// example lines are commented out, because a wrong guess at your wiring could turn a relay on.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo dio8255 init
  sudo dio8255 init pc-dio24@0x210 --relays 8
  dio8255 init pc-dio24@0x210 pci-dio24 --config plant.toml")]
pub(super) struct Args {
    /// A model from `dio8255 models`, with an ISA card's base or a PCI card's slot
    #[arg(value_name = "MODEL[@ADDRESS]")]
    cards: Vec<String>,
    /// Add active-low outputs relay1 to relayN, from pin A0 of the first card
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=24))]
    relays: Option<u8>,
}

const HEAD: &str = "\
# dio8255: the cards, and a name for each pin in use. `dio8255 check` checks this file.
# A port without lines stays an input.
";

const RELAYS: &str = "
# These relays are on while their pin is LOW, as on Opto 22 style racks. If yours are on while
# it is high, remove `active_low` before the first start, or they will all turn on.
";

const EXAMPLES: &str = r#"
# Examples. Remove the # from what you need, and match `active_low` to your wiring.
# Pins are A0-A7, B0-B7 and C0-C7; 1.A0 is on a card's second chip.
#
#[line.pump]
#pin = "@A0"
#direction = "output"   # a port, or a half of C, has one direction
#active_low = true      # on while the pin is low, as on most relay racks
#initial = "off"        # taken when the card is set up, once a boot
#safe = "off"           # taken when the daemon stops; without it the line holds
#max_on = "20min"       # the daemon turns it off after this long
#only_while = { tank_low = "off" }
#
#[line.tank_low]
#pin = "@B0"
#direction = "input"    # closed to ground while there is water, so a cut wire stops the pump
#debounce = "20ms"
"#;

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    let path = options.config_path();
    if path.symlink_metadata().is_ok() {
        return Err(exists(&path));
    }
    let present = match options.mock {
        true => Vec::new(),
        false => Host::real().functions(),
    };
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
    let text = starter(&cards, args.relays.unwrap_or(0));
    let shown = path.display().to_string();
    let config = Config::parse(Source::File(shown.clone()), text)
        .map_err(|cause| cause.about("nothing is written, since the file would be wrong"))?;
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
    let next = "name your lines in it, then run `dio8255 check`";
    output::line(format_args!("wrote {}; {next}", config.source)).map(|()| 0)
}

/// The cards asked for, or else those found. Twins get a table each, pinned to its slot.
fn choose(asked: &[String], present: &[Function]) -> Result<Vec<Spec>> {
    let found = present.iter().filter_map(|f| Model::with_id(f.id).next());
    let mut wanted: Vec<&str> = asked.iter().map(String::as_str).collect();
    if wanted.is_empty() {
        for model in found {
            if !wanted.contains(&model.key) {
                wanted.push(model.key);
            }
        }
    }
    if wanted.is_empty() {
        bail!(
            Usage,
            "no known PCI card is present, and an ISA card cannot be found";
            "name yours, as in `dio8255 init pc-dio24@0x210`. `dio8255 models` lists the models"
        );
    }
    let mut cards = Vec::new();
    for card in wanted {
        let bare = Model::find(card).ok();
        let id = bare.and_then(Model::pci_id);
        let twins: Vec<_> = present.iter().filter(|f| Some(f.id) == id).collect();
        if let Some(base) = bare.and_then(Model::factory_base) {
            log::warn!("assuming the factory base, {base:#x}; check the card's switches");
            cards.push(Spec::parse(&format!("{card}@{base:#x}"))?);
        } else if twins.len() > 1 {
            for twin in twins {
                cards.push(Spec::parse(&format!("{card}@{}", twin.slot))?);
            }
        } else {
            cards.push(Spec::parse(card)?);
        }
    }
    Ok(cards)
}

fn starter(cards: &[Spec], relays: u8) -> String {
    let mut text = HEAD.to_owned();
    for (index, card) in cards.iter().enumerate() {
        let number = (index > 0).then(|| (index + 1).to_string());
        let _ = write!(text, "\n[card.rack{}]\n", number.unwrap_or_default());
        for (setting, note) in settings(card) {
            let _ = writeln!(text, "{setting:23} # {note}");
        }
    }
    let prefix = if cards.len() > 1 { "rack:" } else { "" };
    if relays > 0 {
        text += RELAYS;
    }
    for relay in 0..relays {
        let (number, port, bit) = (relay + 1, char::from(b'A' + relay / 8), relay % 8);
        let _ = write!(
            text,
            "\n[line.relay{number}]\npin = \"{prefix}{port}{bit}\"\n\
             direction = \"output\"\nactive_low = true\n"
        );
    }
    text + &EXAMPLES.replace('@', prefix)
}

/// A card's keys, each with its comment. An optional one starts with `# `.
fn settings(card: &Spec) -> Vec<(String, String)> {
    let model = card.entry();
    let lines = 24 * card.layout().chips();
    let mut settings = Vec::new();
    let mut add = |setting: &str, note: &str| settings.push((setting.into(), note.into()));
    let name = format!("{}, {lines} lines", model.name);
    add(&format!("model = \"{}\"", model.key), &name);
    match card.address() {
        Some(Address::Isa(base)) => add(&format!("base = {base:#x}"), "must match its switches"),
        Some(slot) => add(&format!("pci = \"{slot}\""), "keeps this name on this slot"),
        None => add(
            "# pci = \"0000:03:04.0\"",
            "if there are several; see `dio8255 list`",
        ),
    }
    if card.backend() != Default::default() {
        add(
            &format!("backend = \"{}\"", card.backend()),
            "the route to the card",
        );
    }
    if model.key == Model::GENERIC {
        add("# chips = 2", "if it has more than one");
        add("# real_chips = true", "bare 8255s: allows modes 1 and 2");
    }
    if let Some(chips) = model.fewer_chips {
        add(
            &format!("# chips = {chips}"),
            "if its jumper is set for fewer lines",
        );
    }
    if model.buffers == Buffers::Tristate {
        add("# tristate = true", "if its jumper is at TST, not BEN");
    }
    add("# poll = \"1ms\"", "how often the daemon reads the inputs");
    match (model.interrupts, card.ports()) {
        (Some(_), Some(_)) => add("# irq = 7", "the line that its jumper selects, if any"),
        (Some(i), None) => i.raised_by.into_iter().for_each(|by| {
            add("# irq = true", &format!("raised by {by}"));
        }),
        (None, _) => {}
    }
    settings
}

fn exists(path: &Path) -> Error {
    error!(
        Usage,
        "{path:?} exists, and init never overwrites";
        "edit it, or name a new file with --config"
    )
}

/// The service's user must be able to read the result, whatever the umask is.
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
            let text = starter(&cards, 0);
            let config = parse(text.clone());
            assert_eq!(config.cards[0].spec, cards[0]);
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
            let text = starter(&specs(cards), 0).replace("\n# ", "\n## ");
            let config = parse(text.replace("\n#", "\n"));
            assert_eq!((config.cards.len(), config.lines.len()), (cards.len(), 2));
            // An open pin reads high, and that must be an empty tank.
            assert_eq!(config.lines[1].decode(0xff), 1);
        }
    }

    #[test]
    fn relays_run_through_the_ports_of_the_first_card() {
        let config = parse(starter(&specs(&["pci-dio96", "pc-dio24"]), 24));
        for (index, line) in config.lines.iter().enumerate() {
            assert!(line.output && line.active_low);
            assert_eq!(
                (line.field.port(), line.field.mask),
                (index / 8, 1 << (index % 8))
            );
        }
        assert_eq!(&*config.lines[23].name, "relay24");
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
