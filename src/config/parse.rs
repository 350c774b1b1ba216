//! Where a config comes from, and turning its text into checked settings.

use std::fmt;

use super::cards::DEFAULT_POLL;
use super::model::{Config, Line};
use super::table::Document;
use crate::card::Spec;
use crate::error::{Error, Result};

/// The file that is read when none is named.
pub(crate) const DEFAULT_PATH: &str = "/etc/dio8255/config.toml";

/// The keys of a line that say how to read it, and those that say what its safe state is.
const READING_KEYS: &[&str] = &["pin", "active_low", "encoding"];
const OUTPUT_KEYS: &[&str] = &["initial", "safe"];

/// Where a config comes from.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) enum Source {
    /// A file, by its absolute path.
    File(String),
    /// `--card MODEL@ADDRESS`.
    Card(String),
    /// The mock's built-in config.
    BuiltIn,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.chars().try_for_each(|c| match c.is_control() {
                true => c.escape_debug().fmt(f),
                false => c.fmt(f),
            }),
            Self::Card(card) => write!(f, "--card {}", card.escape_debug()),
            Self::BuiltIn => f.write_str("the built-in config"),
        }
    }
}

impl Config {
    /// Parses and checks the text of a file. Errors start with `file:line:`.
    pub(crate) fn parse(source: Source, text: String) -> Result<Self> {
        let mut config = Self::parse_active(source, text)?;
        config.refusal.take().map_or(Ok(config), Err)
    }

    /// Parses the text of the active config, which an earlier and less strict release may have
    /// accepted. Relays may be on under it, so this fails only if the text's meaning is unclear.
    pub(crate) fn parse_active(source: Source, text: String) -> Result<Self> {
        let mut config = Self {
            source: source.clone(),
            text: String::new(),
            cards: Default::default(),
            chips: Default::default(),
            lines: Default::default(),
            watchdogs: Default::default(),
            streams: Vec::new(),
            daemon: Default::default(),
            warnings: Vec::new(),
            dead_rule: None,
            refusal: None,
            by_name: Default::default(),
            owners: Default::default(),
        };
        if let Source::Card(card) = &source {
            let spec = Spec::parse(card)?;
            config.add_card(spec.entry().key, spec, true, DEFAULT_POLL);
            return Ok(config);
        }
        let mut document = Document::parse(&source, &text)?;
        let root = document.root();
        root.allow(&["card", "line", "interlock", "watchdog", "stream", "daemon"])?;
        config.read_cards(&root)?;
        config.read_streams(&root)?;
        let lines = root.named("line")?;
        config.read_lines(&lines)?;
        config.read_rules(&root, &lines)?;
        config.read_daemon(&root)?;
        config.refusal = config.refusal.or(document.refusal.take());
        drop(document);
        config.text = text;
        Ok(config)
    }

    /// Marks the text as unacceptable for a new config, but lets parsing continue. Every check that
    /// is stricter than in an earlier release must use this. Otherwise the active config in an
    /// existing state file would become unreadable.
    pub(super) fn refuse(&mut self, why: Error) {
        self.refusal.get_or_insert(why);
    }

    /// The text of the config that the mock uses when there is no config file.
    pub(crate) fn built_in_text() -> String {
        let mut text = String::from("[card.rack]\nmodel = \"pc-dio24\"\nbase = 0x210\n");
        for (name, port, direction) in [("relay", 'A', "output"), ("in", 'B', "input")] {
            for bit in 0..8 {
                text += &format!(
                    "[line.{name}{}]\npin = \"{port}{bit}\"\ndirection = \"{direction}\"\n\
                     active_low = true\n",
                    bit + 1
                );
            }
        }
        text
    }

    /// A copy of this config with no rules, streams or totals, and with the directions that the
    /// pins have now. `is_output` gives a line's present direction, or `None` to leave the line
    /// out.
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
