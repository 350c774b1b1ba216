//! The text of a starter file.

use std::fmt::Write as _;

use crate::card::{Address, Backend, Buffers, Bus, Spec};

const HEAD: &str = "\
# dio8255: the cards, and a name for each pin in use. `dio8255 check` checks this file.
# A port without lines stays an input.
";

const RELAYS: &str = "
# These relays are on while their pin is LOW, as on Opto 22 style racks. If yours are on while
# it is high, remove `active_low` before the first start, or they will all turn on.
# Set-up, once a boot, takes their pins low for a few bus cycles: see docs/wiring.md on this glitch.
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

pub(super) fn starter(cards: &[Spec], relays: u16) -> String {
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
        let (number, bit) = (relay + 1, relay % 8);
        let port = ['A', 'B', 'C'][usize::from(relay % 24 / 8)];
        let chip = match relay / 24 {
            0 => String::new(),
            chip => format!("{chip}."),
        };
        let _ = write!(
            text,
            "\n[line.relay{number}]\npin = \"{prefix}{chip}{port}{bit}\"\n\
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
        Some(Address::Isa(base)) if model.plug_and_play => add(
            &format!("base = {base:#x}"),
            "must match what Plug and Play gave it",
        ),
        Some(Address::Comedi(_)) => {}
        None if card.device().is_some() => {}
        Some(Address::Isa(base)) => add(&format!("base = {base:#x}"), "must match its switches"),
        Some(slot) => add(&format!("pci = \"{slot}\""), "keeps this name on this slot"),
        None => add(
            "# pci = \"0000:03:04.0\"",
            "if there are several; see `dio8255 list`",
        ),
    }
    if card.backend() != Backend::Auto && model.bus != Bus::Comedi {
        add(
            &format!("backend = \"{}\"", card.backend()),
            "the route to the card",
        );
    }
    if let Some(device) = card.device() {
        add(&format!("device = \"{device}\""), "where Comedi has it");
    }
    let offsets = card.layout().offsets();
    if model.is_generic() || model.bus == Bus::Comedi {
        if !offsets
            .iter()
            .copied()
            .eq((0..).step_by(4).take(offsets.len()))
        {
            let offsets = Vec::from_iter(offsets.iter().map(|at| format!("{at:#x}"))).join(", ");
            add(&format!("offsets = [{offsets}]"), "where each chip starts");
        } else if offsets.len() > 1 {
            add(&format!("chips = {}", offsets.len()), "24 lines each");
        } else {
            add("# chips = 2", "if it has more than one");
        }
    }
    let through_comedi = card.backend() == Backend::Comedi;
    if model.is_generic() && !through_comedi {
        add("# real_chips = true", "bare 8255s: allows modes 1 and 2");
    }
    if let Some(chips) = model.fewer_chips {
        add(
            &format!("# chips = {chips}"),
            "if its jumper is set for fewer lines",
        );
    }
    if model.buffers == Buffers::Tristate && !through_comedi {
        add("# tristate = true", "if its jumper is at TST, not BEN");
    }
    add("# poll = \"1ms\"", "how often the daemon reads the inputs");
    match (model.interrupts.filter(|_| !through_comedi), card.ports()) {
        (Some(_), Some(_)) => add("# irq = 7", "the line that its jumper selects, if any"),
        (Some(i), None) => i.raised_by.into_iter().for_each(|by| {
            add("# irq = true", &format!("raised by {by}"));
        }),
        (None, _) => {}
    }
    settings
}
