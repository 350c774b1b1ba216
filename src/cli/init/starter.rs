//! Generates the text of a starter config file.

use std::fmt::Write as _;

use crate::card::{Address, Backend, Buffers, Bus, Spec};

const HEAD: &str = "\
# The config file of dio8255. It lists your cards, and defines a named line for each pin in use.
# A port without lines stays an input. After editing this file, run `dio8255 check`.
# `man dio8255-config` describes every key.
";

const RELAYS: &str = "
# These relays turn off when the service stops. To leave one unchanged, set its `safe` to \"hold\".
";

const ACTIVE_LOW: &str = "\
# Each relay is on while its pin is LOW. Initialization drives these pins low for a few bus cycles,
# once per boot. /usr/share/doc/dio8255/docs/wiring.md explains this glitch.
";

const ACTIVE_HIGH: &str = "\
# Each relay is on while its pin is HIGH, so the pin needs a pull-down resistor.
# See /usr/share/doc/dio8255/docs/wiring.md.
";

const INPUTS: &str = "
# Each input is on while its contact is closed to ground. Each pin needs a pull-up resistor.
";

const EXAMPLES: &str = "
# These examples use free pins. Uncomment what you need, and set `active_low` to match your wiring.
# The pins are A0-A7, B0-B7 and C0-C7. On a card's second chip, write them like 1.A0.
";

/// The lines that a starter config file defines on its first card.
#[derive(Clone, Copy, Default)]
pub(super) struct Lines {
    pub relays: usize,
    pub active_low: bool,
    pub inputs: usize,
}

impl Lines {
    /// The number of the first input's pin. A port has one direction, so the inputs start on a new
    /// port.
    pub(super) fn first_input(self) -> usize {
        self.relays.next_multiple_of(8)
    }

    /// Returns free pins for an example output and an example input, if a card with `size` pins has
    /// any left.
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

/// Returns commented-out example lines, on pins that no other line uses.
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
#direction = "output"   # all pins of port A, port B or a half of port C share one direction
#active_low = {active_low:<9} # true if a low pin turns the pump on, false if a high pin does
#max_on = "20min"       # the daemon turns the pump off after this long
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

/// Returns a card's keys, each with its comment. An optional key is commented out with `# `.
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
            "must match the address that Plug and Play assigned",
        ),
        Some(Address::Comedi(_)) => {}
        None if card.device().is_some() => {}
        Some(Address::Isa(base)) => add(
            &format!("base = {base:#x}"),
            "must match its address switches",
        ),
        Some(slot) => add(
            &format!("pci = \"{slot}\""),
            "ties this name to the card in this slot",
        ),
        None => add(
            "# pci = \"0000:03:04.0\"",
            "needed if there are several of this model; see `dio8255 list`",
        ),
    }
    if card.backend() != Backend::Auto && model.bus != Bus::Comedi {
        add(
            &format!("backend = \"{}\"", card.backend()),
            "how dio8255 accesses the card",
        );
    }
    if let Some(device) = card.device() {
        add(
            &format!("device = \"{device}\""),
            "the card's Comedi device node",
        );
    }
    let offsets = card.layout().offsets();
    if model.is_generic() || model.bus == Bus::Comedi {
        if !offsets
            .iter()
            .copied()
            .eq((0..).step_by(4).take(offsets.len()))
        {
            let offsets = Vec::from_iter(offsets.iter().map(|at| format!("{at:#x}"))).join(", ");
            add(
                &format!("offsets = [{offsets}]"),
                "the offset of each chip from the base address",
            );
        } else if offsets.len() > 1 {
            add(&format!("chips = {}", offsets.len()), "24 lines each");
        } else {
            add("# chips = 2", "if the card has more than one chip");
        }
    }
    let through_comedi = card.backend() == Backend::Comedi;
    if model.is_generic() && !through_comedi {
        add(
            "# real_chips = true",
            "if the card has real 8255 chips; allows modes 1 and 2",
        );
    }
    if let Some(chips) = model.fewer_chips {
        add(
            &format!("# chips = {chips}"),
            "if the card's jumper is set for fewer lines",
        );
    }
    if model.buffers == Buffers::Tristate && !through_comedi {
        add(
            "# tristate = true",
            "if the card's jumper is at TST, not BEN",
        );
    }
    add("# poll = \"1ms\"", "how often the daemon reads the inputs");
    match (model.interrupts.filter(|_| !through_comedi), card.ports()) {
        (Some(_), Some(_)) => add(
            "# irq = 7",
            "the IRQ that the card's jumper selects, if any",
        ),
        (Some(i), None) => i.raised_by.into_iter().for_each(|by| {
            add(
                "# irq = true",
                &format!("use the interrupt, which is raised by {by}"),
            );
        }),
        (None, _) => {}
    }
    settings
}
