//! Reads the `[card]`, `[stream]` and `[daemon]` tables.

use std::time::Duration;

use super::model::{Card, Chip, Config, Stream};
use super::table::Table;
use crate::card::{Backend, IrqKey, Keys, Spec};
use crate::chip::{Direction, Handshake, Mode, ModeA, ModeB, Port};
use crate::error::Result;

pub(super) const DEFAULT_POLL: Duration = Duration::from_millis(1);
const SHORTEST_POLL: Duration = Duration::from_micros(50);
const MAX_CARDS: usize = 64;
const MAX_CHIPS: usize = 128;

pub(super) const CARD_KEYS: &[&str] = &[
    "model",
    "base",
    "pci",
    "backend",
    "device",
    "verify",
    "poll",
    "irq",
    "force",
    "chips",
    "offsets",
    "stride",
    "bar",
    "real_chips",
    "tristate",
];

impl Config {
    pub(super) fn read_cards(&mut self, root: &Table<'_>) -> Result<()> {
        for table in root.named("card")? {
            table.allow(CARD_KEYS)?;
            let keys = card_keys(&table)?;
            let spec = Spec::resolve(&keys).map_err(|bad| table.locate(bad.key, bad.error))?;
            if let Some(other) = self.cards.iter().find(|c| c.spec.conflicts_with(&spec)) {
                let key = ["pci", "device"].into_iter().find(|key| table.has(key));
                let key = key.unwrap_or("base");
                let keys = spec.device().map_or("base or pci", |_| "device");
                let message = format!("its address is also that of card {}", other.name);
                let fix = format!("give each card its own {keys}");
                return Err(table.error(key, message).with_fix(fix));
            }
            let poll = table.duration("poll", SHORTEST_POLL)?;
            let verify = table.flag("verify")?.unwrap_or(true);
            self.add_card(table.name, spec, verify, poll.unwrap_or(DEFAULT_POLL));
            if self.cards.len() > MAX_CARDS || self.chips.len() > MAX_CHIPS {
                let message = format!("a file holds at most {MAX_CARDS} cards, {MAX_CHIPS} chips");
                return Err(table.error("model", message));
            }
        }
        if self.cards.is_empty() {
            let fix = "add a [card.NAME] table, or run `dio8255 init`";
            return Err(root.error("card", "the file has no card").with_fix(fix));
        }
        Ok(())
    }

    pub(super) fn add_card(&mut self, name: &str, spec: Spec, verify: bool, poll: Duration) {
        let (card, mode) = (self.cards.next_id(), Mode::RESET);
        let mut chips = Vec::new();
        for index in 0..spec.layout().chips() {
            chips.push(self.chips.push(Chip { card, index, mode }));
            for _ in Port::ALL {
                self.owners.push([None; 8]);
            }
        }
        let warnings = spec.warnings().iter().cloned();
        self.warnings
            .extend(warnings.map(|warning| warning.about(format_args!("card {name}"))));
        self.cards.push(Card {
            name: name.to_owned(),
            spec,
            verify,
            poll,
            chips,
        });
    }

    pub(super) fn read_streams(&mut self, root: &Table<'_>) -> Result<()> {
        for table in root.named("stream")? {
            let stream = self.read_stream(&table)?;
            self.streams.push(stream);
        }
        Ok(())
    }

    fn read_stream(&mut self, table: &Table<'_>) -> Result<Stream> {
        table.allow(&["port", "direction"])?;
        let port = table.require("port", "\"A\"", table.text("port")?)?;
        let field = self.pins(port).map_err(|e| table.error("port", e))?;
        let choices = [
            ("input", Some(Direction::Input)),
            ("output", Some(Direction::Output)),
            ("bidirectional", None),
        ];
        let direction = table.choice("direction", &choices)?;
        let direction = table.require("direction", "\"output\"", direction)?;
        let card = &self.cards[self.card_of(field.port)];
        if card.spec.backend() == Backend::Comedi {
            let message = format!(
                "Comedi has mode 0 only, so card {} cannot have a stream",
                card.name
            );
            return Err(table.error("port", message).with_fix("use another backend"));
        }
        if !card.spec.layout().has_handshakes() {
            let message = format!(
                "card {} ({}) has mode 0 only, so it cannot have a stream",
                card.name,
                card.spec.model()
            );
            let fix = "if its chips are real 8255s without buffers, say so with real_chips = true";
            return Err(table.error("port", message).with_fix(fix));
        }
        if field.mask != 0xff || field.letter() == Port::C {
            return Err(table.error("port", "a stream takes the whole of port A or port B"));
        }
        if let Some(other) = self.streams.iter().find(|stream| stream.owns(field)) {
            let message = format!("stream {} has this port", other.name);
            return Err(table.error("port", message).with_fix("use the other one"));
        }
        let mode = &mut self.chips[field.chip()].mode;
        let before = mode.handshake_pins();
        let (input, output) = match (field.letter(), direction) {
            (Port::A, _) => {
                mode.a = direction.map_or(ModeA::Bidirectional, ModeA::Strobed);
                (Handshake::AIn, Handshake::AOut)
            }
            (_, Some(direction)) => {
                mode.b = ModeB::Strobed(direction);
                (Handshake::BIn, Handshake::BOut)
            }
            (_, None) => {
                let error = table.error("direction", "only port A can be bidirectional");
                return Err(error.with_fix("write port = \"A\""));
            }
        };
        Ok(Stream {
            name: table.name.to_owned(),
            chip: field.chip(),
            port: field.letter(),
            input: (direction != Some(Direction::Output)).then_some(input),
            output: (direction != Some(Direction::Input)).then_some(output),
            pins: mode.handshake_pins() & !before,
        })
    }

    pub(super) fn read_daemon(&mut self, root: &Table<'_>) -> Result<()> {
        let Some(table) = root.table("daemon", "a table, as in [daemon]")? else {
            return Ok(());
        };
        table.allow(&["priority", "lock_memory"])?;
        self.daemon.lock_memory = table.flag("lock_memory")?.unwrap_or(false);
        self.daemon.priority = match table.integer("priority")? {
            None => None,
            Some(priority @ 1..=99) => Some(priority as u8),
            Some(_) => return Err(table.error("priority", "priority must be from 1 to 99")),
        };
        Ok(())
    }
}

/// Reads the keys that say which card it is, and how to reach it.
pub(super) fn card_keys(table: &Table<'_>) -> Result<Keys> {
    let model = table.require("model", "\"pc-dio24\"", table.text("model")?)?;
    let irq = match table.flag("irq") {
        Ok(enabled) => enabled.map(IrqKey::Enabled),
        Err(_) => table.integer("irq")?.map(IrqKey::Line),
    };
    if let Ok(Some(bases)) = table.integers("base") {
        let bases = Vec::from_iter(bases.iter().map(|base| format!("{base:#x}"))).join(",");
        let fix = format!("write a list of bases as text, in hex: base = \"{bases}\"");
        return Err(table.error("base", "base is a list").with_fix(fix));
    }
    Ok(Keys {
        model: model.to_owned(),
        base: table.literal("base")?.map(str::to_owned),
        pci: table.text("pci")?.map(str::to_owned),
        backend: table.text("backend")?.map(str::to_owned),
        device: table.text("device")?.map(str::to_owned),
        irq,
        force: table.flag("force")?.unwrap_or(false),
        chips: table.integer("chips")?,
        offsets: table.integers("offsets")?,
        stride: table.integer("stride")?,
        bar: table.integer("bar")?,
        real_chips: table.flag("real_chips")?,
        tristate: table.flag("tristate")?,
    })
}
