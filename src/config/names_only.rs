//! Reduces a config file to the names that it gives to pins.

use super::model::{Config, Line};
use super::table::Document;
use crate::error::Result;

/// The keys of a line that say how to read it, and those that say what its safe state is.
const READING_KEYS: &[&str] = &["pin", "active_low", "encoding"];
const OUTPUT_KEYS: &[&str] = &["initial", "safe"];

impl Config {
    /// This config with no rules, streams or totals, and with the directions that the pins have now.
    /// `is_output` gives a line's present direction, or `None` to leave the line out.
    ///
    /// The result has the same source and a text of its own, so the file still counts as changed.
    pub(crate) fn names_only(&self, is_output: impl Fn(&Line) -> Option<bool>) -> Result<Self> {
        let document = Document::parse(&self.source, &self.text)?;
        let (root, mut text) = (document.root(), String::from("# Names only\n"));
        for card in root.named("card")? {
            text += &format!("[card.\"{}\"]\n", card.name);
            text.extend(card.keys().filter_map(|key| card.assignment(key)));
        }
        for (table, line) in root.named("line")?.iter().zip(self.lines.iter()) {
            let (direction, more_keys) = match (line.output, is_output(line)) {
                (true, Some(true)) => ("output", OUTPUT_KEYS),
                (_, Some(false)) => ("input", &["debounce"][..]),
                // An input whose pin is driven would read the card's own output, not its sensor.
                (false, Some(true)) | (_, None) => continue,
            };
            text += &format!("[line.\"{}\"]\ndirection = \"{direction}\"\n", table.name);
            let keys = READING_KEYS.iter().chain(more_keys);
            text.extend(keys.filter_map(|key| table.assignment(key)));
        }
        Self::parse(self.source.clone(), text)
    }
}
