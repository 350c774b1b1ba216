//! The `[line]` tables, and the port directions that follow from them.

use std::time::Duration;

use super::labels::{self, Labels};
use super::line_pins::read_encoding;
use super::model::{Config, Edge, Line};
use super::pin::Field;
use super::pin_name::PinName;
use super::rule;
use super::table::Table;
use super::target::Target;
use crate::chip::{Direction, Port};
use crate::duration::Show;
use crate::error::{Result, error};
use crate::protocol::{Entity, Value};

const COMMON_KEYS: &[&str] = &["pin", "direction", "active_low", "encoding", "persist"];
const OUTPUT_KEYS: &[&str] = &["initial", "safe", "heartbeat"];
const INPUT_KEYS: &[&str] = &["debounce", "count", "latch"];

const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(1);

/// What Home Assistant may show a line as.
fn entities(line: &Line) -> &'static [Entity] {
    match (line.pins.width(), line.output, line.count) {
        (2.., ..) => &[Entity::Number],
        (_, true, _) => &[Entity::Switch, Entity::OnOrOff],
        (_, false, Some(_)) => &[Entity::Count, Entity::OnOrOff],
        (_, false, None) => &[Entity::OnOrOff],
    }
}

/// Only "on" and "off" will do, since `false` could mean "do not latch" as well as "latch when off".
fn read_latch(table: &Table<'_>) -> Result<Option<u32>> {
    match table.value("latch")? {
        None => Ok(None),
        Some(Value::Text(text)) if text.trim().eq_ignore_ascii_case("on") => Ok(Some(1)),
        Some(Value::Text(text)) if text.trim().eq_ignore_ascii_case("off") => Ok(Some(0)),
        Some(_) => {
            let error = table.error("latch", "latch must name the value that the input keeps");
            Err(error.with_cure("write latch = \"on\" or latch = \"off\", or remove the key"))
        }
    }
}

impl Config {
    pub(super) fn read_lines(&mut self, tables: &[Table<'_>]) -> Result<()> {
        let output_keys = [OUTPUT_KEYS, rule::KEYS].concat();
        let keys = [COMMON_KEYS, &output_keys, INPUT_KEYS, labels::KEYS].concat();
        for table in tables {
            table.allow(&keys)?;
            let line = self.read_line(table, &output_keys)?;
            if line.persist && line.count.is_none() && !line.is_metered() {
                let error = table.error("persist", "this line has no total to keep");
                return Err(error.with_cure(
                    "persist is for a counted input, or an output of one pin that is no heartbeat",
                ));
            }
            for field in line.pins.fields() {
                self.place(table, &line, field)?;
            }
            let poll = self.cards[self.card_of(line.pins.first().port)].poll;
            if !line.debounce.is_zero() && line.debounce < poll {
                self.warnings.push(error!(Config,
                    "line {}: its debounce is shorter than the card's poll of {}, so short \
                     changes can be missed",
                    line.name,
                    Show(poll);
                    "shorten `poll`, or lengthen `debounce`"
                ));
            }
            if let Some(warning) = line.labels.warning(entities(&line)) {
                self.warnings
                    .push(warning.about(format_args!("line {}", line.name)));
            }
            let id = self.lines.next_id();
            for pin in line.pins.fields().flat_map(Field::each_pin) {
                self.owners[pin.port][usize::from(pin.shift())] = Some(id);
            }
            self.by_name.insert(line.name.clone(), id);
            self.lines.push(line);
        }
        Ok(())
    }

    /// A line, so far without its rules.
    fn read_line(&self, table: &Table<'_>, output_keys: &[&str]) -> Result<Line> {
        if PinName::parse(table.name).is_some() {
            let error = table.error("", "this name reads as a pin");
            return Err(error.with_cure("name the line after what it is wired to"));
        }
        let pins = self.read_pins(table)?;
        let direction = table.choice("direction", &[("input", false), ("output", true)])?;
        let output = table.require("direction", "\"output\" or \"input\"", direction)?;
        let (foreign, theirs) = match output {
            true => (INPUT_KEYS, "inputs"),
            false => (output_keys, "outputs"),
        };
        if let Some(key) = foreign.iter().find(|key| table.has(key)) {
            let error = table.error(key, format!("{key} is for {theirs} only"));
            return Err(error.with_cure("remove it, or change direction"));
        }
        let target = Target {
            label: table.name.into(),
            encoding: read_encoding(table, &pins)?,
            pins,
            line: Some(self.lines.next_id()),
        };
        let edges = [
            ("rising", Edge::Rising),
            ("falling", Edge::Falling),
            ("both", Edge::Both),
        ];
        let count = table.choice("count", &edges)?;
        for key in ["count", "heartbeat", "latch"] {
            if table.has(key) && target.pins.width() > 1 {
                return Err(table.error(key, format!("{key} needs a line of one pin")));
            }
        }
        let accept = |key, value: Value| target.accept_key(table, key, &value);
        let initial = match table.value("initial")? {
            None => Some(0),
            Some(Value::Text(text)) if text.eq_ignore_ascii_case("keep") => None,
            Some(value) => Some(accept("initial", value)?),
        };
        let safe = match table.value("safe")? {
            None => initial.filter(|&initial| output && initial == 0),
            Some(Value::Text(text)) if text.trim().eq_ignore_ascii_case("hold") => None,
            Some(value) => Some(accept("safe", value)?),
        };
        Ok(Line {
            latch: read_latch(table)?,
            output,
            active_low: table.flag("active_low")?.unwrap_or(false),
            initial,
            safe,
            rules: Vec::new(),
            heartbeat: table.duration("heartbeat", SHORTEST_HEARTBEAT)?,
            debounce: table
                .duration("debounce", Duration::ZERO)?
                .unwrap_or_default(),
            count,
            persist: table.flag("persist")?.unwrap_or(count.is_some()),
            labels: Labels::read(table, count.is_some() || target.pins.width() > 1)?,
            encoding: target.encoding,
            name: target.label,
            pins: target.pins,
        })
    }

    /// Checks that some of a line's pins are free, and gives their port its direction.
    fn place(&mut self, table: &Table<'_>, line: &Line, field: Field) -> Result<()> {
        let name = &line.name;
        if let Some(stream) = self.streams.iter().find(|stream| stream.owns(field)) {
            let taken = error!(
                Config,
                "{field} belongs to the stream {}, as its port or a handshake pin", stream.name;
                "use a spare pin"
            );
            return Err(table.locate("pin", taken));
        }
        if let Some(other) = self.lines_on(field).next() {
            let other = &self.lines[other];
            let shared = error!(
                Config,
                "{name} on {field} and {} on {} share a pin", other.name, other.pins;
                "give each line its own"
            );
            return Err(table.locate("pin", shared));
        }
        let card = &self.cards[self.card_of(field.port)];
        if line.output && card.spec.layout().inputs_only() {
            let unable = error!(Config, "card {} has inputs only", card.name; "use another card");
            return Err(table.locate("direction", unable));
        }
        let group = self.group(field);
        let opposed = |other: &&Line| other.output != line.output;
        if let Some(other) = self.lines_on(group).map(|l| &self.lines[l]).find(opposed) {
            let (output, input) = match line.output {
                true => (name, &other.name),
                false => (&other.name, name),
            };
            let mixed = error!(
                Config,
                "{output} is an output and {input} an input, but the pins of {} share one \
                 direction", self.pin_target(group).label;
                "move one of them to another port"
            );
            return Err(table.locate("direction", mixed));
        }
        if line.output {
            group.direct(&mut self.chips[field.chip()].mode, Direction::Output);
        }
        Ok(())
    }

    /// The pins that must have the same direction as these.
    pub(crate) fn group(&self, field: Field) -> Field {
        let layout = self.cards[self.card_of(field.port)].spec.layout();
        let halves = field.letter() == Port::C && layout.can_split_c();
        let mask = match (field.mask & 0xf0, field.mask & 0x0f) {
            (0, _) if halves => 0x0f,
            (_, 0) if halves => 0xf0,
            _ => 0xff,
        };
        Field::new(field.port, mask)
    }
}
