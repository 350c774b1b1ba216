//! The `pin` and `encoding` keys of a `[line]` table.

use super::encoding::Encoding;
use super::model::Config;
use super::pin::{Field, MAX_WIDTH, Pins};
use super::table::Table;
use crate::error::{Error, Result, bail};

const LIST: &str = r#"["A", "B0-B3"]"#;

/// Text such as `A,B0` or `B1-C3` is a try at a line of several ports.
fn point_to_lists(name: &str, error: Error) -> Error {
    let pins = name.rsplit(':').next().unwrap_or(name);
    match error.cure().filter(|_| pins.contains([',', '-'])) {
        Some(cure) => {
            let cure = format!("{cure}. For several ports, give a list, as in {LIST}");
            error.with_cure(cure)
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
                .map_err(|error| point_to_lists(name, error))?;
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
            Err(error.with_cure("give it 4, 8, 12, 16, 20 or 24 pins"))
        }
        (encoding, _) => Ok(encoding.unwrap_or(Encoding::Binary)),
    }
}
