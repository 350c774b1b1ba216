//! The text of a starter file.

use std::fmt::Write as _;

use crate::card::{Address, Backend, Buffers, Bus, Spec};

const HEAD: &str = "\
# dio8255: the cards, and a name for each pin in use. `dio8255 check` checks this file.
# A port without lines stays an input.
";

const RELAYS: &str = "
# These relays turn off when the service stops. To leave one unchanged, set its `safe` to \"hold\".
";

const ACTIVE_LOW: &str = "\
# Each is on while its pin is LOW. Initialization, once a boot, takes their pins low for a few
# bus cycles: see /usr/share/doc/dio8255/docs/wiring.md on this glitch.
";

const ACTIVE_HIGH: &str = "\
# Each is on while its pin is HIGH, so its pin needs a pull-down resistor:
# see /usr/share/doc/dio8255/docs/wiring.md.
";

const INPUTS: &str = "
# Each of these inputs is on while its contact is closed to ground, against a pull-up resistor.
";

const EXAMPLES: &str = "
# Examples, on free pins. Remove the # from what you need, and match `active_low` to your wiring.
# Pins are A0-A7, B0-B7 and C0-C7; 1.A0 is on a card's second chip.
";

/// The lines that a starter file gives its first card.
#[derive(Clone, Copy, Default)]
pub(super) struct Lines {
    pub relays: usize,
    pub active_low: bool,
    pub inputs: usize,
}

impl Lines {
    /// The number of the first input's pin. A port has one direction, so the inputs begin a new one.
    pub(super) fn first_input(self) -> usize {
        self.relays.next_multiple_of(8)
    }

    /// Free pins for an example output and an example input, as far as a card of `size` has any.
    fn free_pins(self, size: usize) -> (Option<usize>, Option<usize>) {
        let after_inputs = self.first_input() + self.inputs;
        let mut free_ports = (after_inputs.next_multiple_of(8)..size).step_by(8);
        let mut next = |after: usize| match after % 8 {
            0 => free_ports.next(),
            _ => Some(after),
        };
        (next(self.relays), next(after_inputs))
    }
}

pub(super) fn starter(cards: &[Spec], lines: Lines) -> String {
    let mut text = HEAD.to_owned();
    for (index, card) in cards.iter().enumerate() {
        let number = (index > 0).then(|| (index + 1).to_string());
        let _ = write!(text, "\n[card.rack{}]\n", number.unwrap_or_default());
        for (setting, note) in settings(card) {
            let _ = writeln!(text, "{setting:23} # {note}");
        }
    }
    let card = if cards.len() > 1 { "rack:" } else { "" };
    let table = |name: &str, index: usize, pin: usize, direction: &str, active_low: bool| {
        let (number, pin) = (index + 1, pin_name(card, pin));
        format!(
            "\n[line.{name}{number}]\npin = \"{pin}\"\ndirection = \"{direction}\"\n\
             active_low = {active_low}\n"
        )
    };
    if lines.relays > 0 {
        text += RELAYS;
        text += if lines.active_low {
            ACTIVE_LOW
        } else {
            ACTIVE_HIGH
        };
    }
    for index in 0..lines.relays {
        text += &table("relay", index, index, "output", lines.active_low);
    }
    if lines.inputs > 0 {
        text += INPUTS;
    }
    for index in 0..lines.inputs {
        text += &table("in", index, lines.first_input() + index, "input", true);
    }
    text + &examples(card, lines, 24 * cards[0].layout().chips())
}

/// The name of a card's pin, counted from A0 of its first chip.
fn pin_name(card: &str, pin: usize) -> String {
    let (port, bit) = (['A', 'B', 'C'][pin % 24 / 8], pin % 8);
    match pin / 24 {
        0 => format!("{card}{port}{bit}"),
        chip => format!("{card}{chip}.{port}{bit}"),
    }
}

/// Commented lines that collide with no other once they are uncommented.
fn examples(card: &str, lines: Lines, size: usize) -> String {
    let (Some(output), input) = lines.free_pins(size) else {
        return String::new();
    };
    let pin = pin_name(card, output);
    let active_low = lines.active_low || lines.relays == 0;
    let mut text = format!(
        r#"{EXAMPLES}#
#[line.pump]
#pin = "{pin}"
#direction = "output"   # a port, or a half of C, has one direction
#active_low = {active_low:<9} # true if it is on while the pin is low, false if while it is high
#max_on = "20min"       # the daemon turns it off after this long
"#
    );
    if let Some(pin) = input.map(|input| pin_name(card, input)) {
        let _ = write!(
            text,
            r#"#only_while = {{ tank_low = "off" }}
#
#[line.tank_low]
#pin = "{pin}"
#direction = "input"    # closed to ground while there is water, so a cut wire stops the pump
#debounce = "20ms"
"#
        );
    }
    text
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
