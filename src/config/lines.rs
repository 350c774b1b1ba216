//! Reads the `[line]` tables: their pins, values and labels.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::encoding::Encoding;
use super::model::{Config, Edge, Line};
use super::pin::{Field, MAX_WIDTH, Pins};
use super::pin_name::PinName;
use super::rule;
use super::table::Table;
use super::target::Target;
use crate::chip::{Direction, Port};
use crate::error::{Error, Result, bail, error, nearest};
use crate::rpc::protocol::{Entity, Value};
use crate::time::duration::Show;

const COMMON_KEYS: &[&str] = &["pin", "direction", "active_low", "encoding", "persist"];
const OUTPUT_KEYS: &[&str] = &["initial", "safe", "heartbeat"];
const INPUT_KEYS: &[&str] = &["debounce", "count", "latch"];

/// The keys of a `[line]` table that [`Labels::read`] takes.
pub(super) const LABEL_KEYS: &[&str] = &["description", "device_class", "unit", "scale"];

const SCALES: RangeInclusive<f64> = 1e-9..=1e9;

const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(1);

/// An example of a list of pins, for error messages.
const LIST: &str = r#"["A", "B0-B3"]"#;

/// The kinds of Home Assistant entity that can represent a line.
fn entities(line: &Line) -> &'static [Entity] {
    match (line.pins.width(), line.output, line.count) {
        (2.., ..) => &[Entity::Number],
        (_, true, _) => &[Entity::Switch, Entity::OnOrOff],
        (_, false, Some(_)) => &[Entity::Count, Entity::OnOrOff],
        (_, false, None) => &[Entity::OnOrOff],
    }
}

/// Accepts only "on" and "off", because `false` could mean either "do not latch" or "latch when
/// off".
fn read_latch(table: &Table<'_>) -> Result<Option<u32>> {
    match table.value("latch")? {
        None => Ok(None),
        Some(Value::Text(text)) if text.trim().eq_ignore_ascii_case("on") => Ok(Some(1)),
        Some(Value::Text(text)) if text.trim().eq_ignore_ascii_case("off") => Ok(Some(0)),
        Some(_) => {
            let error = table.error("latch", "latch must name the value that the input keeps");
            Err(error.with_fix("write latch = \"on\" or latch = \"off\", or remove the key"))
        }
    }
}

impl Config {
    pub(super) fn read_lines(&mut self, tables: &[Table<'_>]) -> Result<()> {
        let output_keys = [OUTPUT_KEYS, rule::KEYS].concat();
        let keys = [COMMON_KEYS, &output_keys, INPUT_KEYS, LABEL_KEYS].concat();
        for table in tables {
            table.allow(&keys)?;
            let line = self.read_line(table, &output_keys)?;
            if line.persist && line.count.is_none() && !line.is_metered() {
                let error = table.error("persist", "this line has no total to keep");
                return Err(error.with_fix(
                    "persist is for a counted input, or an output of one pin that is not a heartbeat",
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

    /// Reads a line. Its rules are added later.
    fn read_line(&self, table: &Table<'_>, output_keys: &[&str]) -> Result<Line> {
        if PinName::parse(table.name).is_some() {
            let error = table.error("", "this name reads as a pin");
            return Err(error.with_fix("name the line after what it is wired to"));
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
            return Err(error.with_fix("remove it, or change direction"));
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

/// Suggests a list of pins. Text such as `A,B0` or `B1-C3` is probably an attempt at a line that
/// spans several ports.
fn suggest_pin_list(name: &str, error: Error) -> Error {
    let pins = name.rsplit(':').next().unwrap_or(name);
    match error.cure().filter(|_| pins.contains([',', '-'])) {
        Some(fix) => {
            let fix = format!("{fix}. For several ports, give a list, as in {LIST}");
            error.with_fix(fix)
        }
        None => error,
    }
}

impl Config {
    pub(super) fn read_pins(&self, table: &Table<'_>) -> Result<Pins> {
        let names = table.text_or_texts(
            "pin",
            format_args!("text in quotes, or a list of them, as in {LIST}"),
        )?;
        let names = table.require("pin", "\"A0\"", names)?;
        self.pin_list(&names).map_err(|e| table.locate("pin", e))
    }

    fn pin_list(&self, names: &[&str]) -> Result<Pins> {
        let mut runs: Vec<Field> = Vec::new();
        for name in names {
            let run = self
                .pins(name)
                .map_err(|error| suggest_pin_list(name, error))?;
            let card = |run: &Field| &self.cards[self.card_of(run.port)].name;
            if let Some(first) = runs.first().filter(|first| card(first) != card(&run)) {
                bail!(
                    Config,
                    "pin has pins of the cards {} and {}", card(first), card(&run);
                    "keep a line on one card"
                );
            } else if let Some(earlier) = runs.iter().position(|other| other.overlaps(run)) {
                bail!(
                    Config,
                    "{name:?} and {:?} share a pin", names[earlier]; "name each pin once"
                );
            }
            runs.push(run);
            if runs.iter().map(|run| run.width()).sum::<u8>() > MAX_WIDTH {
                bail!(Config, "a line has at most {MAX_WIDTH} pins"; "split it in two");
            }
        }
        match Pins::of_runs(runs) {
            Some(pins) => Ok(pins),
            None => bail!(Config, "pin is an empty list"; "list the pins, lowest bits first"),
        }
    }
}

pub(super) fn read_encoding(table: &Table<'_>, pins: &Pins) -> Result<Encoding> {
    let choices = Encoding::ALL.map(|encoding| (encoding.name(), encoding));
    match (table.choice("encoding", &choices)?, pins.width()) {
        (Some(Encoding::Bcd), width) if width % 4 != 0 => {
            let message = format!("bcd takes four pins a digit, and this line has {width}");
            let error = table.error("encoding", message);
            Err(error.with_fix("give it 4, 8, 12, 16, 20 or 24 pins"))
        }
        (encoding, _) => Ok(encoding.unwrap_or(Encoding::Binary)),
    }
}

/// The keys of a line that describe it to people and to Home Assistant.
#[derive(Debug)]
pub(crate) struct Labels {
    pub description: Option<String>,
    pub device_class: Option<String>,
    pub unit: Option<String>,
    /// How many units one edge of a count is, or one step of a number.
    pub scale: Option<f64>,
}

impl Labels {
    /// `has_amount` is whether the line holds a number or has a count.
    pub(super) fn read(table: &Table<'_>, has_amount: bool) -> Result<Self> {
        let mut for_amounts = ["unit", "scale"].into_iter();
        if let Some(key) = for_amounts.find(|key| !has_amount && table.has(key)) {
            let message = format!("{key} is for a line of several pins, or an input with count");
            return Err(table
                .error(key, message)
                .with_fix("remove it, or add count to an input"));
        }
        let scale = table.number("scale")?;
        if scale.is_some_and(|scale| !SCALES.contains(&scale)) {
            let (least, most) = SCALES.into_inner();
            return Err(table.error("scale", format!("scale must be from {least} to {most}")));
        }
        Ok(Self {
            description: text(table, "description", 200)?,
            device_class: text(table, "device_class", 64)?.map(|class| class.to_lowercase()),
            unit: text(table, "unit", 32)?,
            scale,
        })
    }

    /// Warns that `device_class` will not be sent to Home Assistant, if none of the line's entities
    /// accepts it.
    pub(super) fn warning(&self, entities: &[Entity]) -> Option<Error> {
        let (class, unit) = (self.device_class.as_deref()?, self.unit.as_deref());
        if entities.iter().any(|entity| entity.takes(class, unit)) {
            return None;
        }
        let known: Vec<_> = entities.iter().flat_map(|e| e.classes()).collect();
        let units = entities.iter().find_map(|entity| entity.units(class));
        let fix = match (units, nearest(class, known.iter().copied())) {
            (Some(""), _) => "remove its unit".to_owned(),
            (Some(units), _) => {
                let units = units.trim_end_matches(',').replace(',', ", ");
                format!("its unit must be one of {units}")
            }
            (None, Some(near)) => format!("did you mean {near:?}?"),
            (None, None) => format!("such a line takes {}", known.join(", ")),
        };
        Some(error!(Config,
            "Home Assistant is not given device_class {class:?}, which does not suit the line"; "{fix}"
        ))
    }
}

/// One line of at most `most` characters; `None` if it is absent or blank.
fn text(table: &Table<'_>, key: &str, most: usize) -> Result<Option<String>> {
    let text = table.text(key)?.unwrap_or("").trim();
    if text.contains(char::is_control) || text.chars().count() > most {
        let message =
            format!("{key} must be one line of up to {most} characters, with no control character");
        return Err(table.error(key, message));
    }
    Ok((!text.is_empty()).then(|| text.to_owned()))
}
