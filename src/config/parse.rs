//! Turns the text of a file into a [`Config`].

use super::cards::DEFAULT_POLL;
use super::model::Config;
use super::source::Source;
use super::table::Document;
use crate::card::Spec;
use crate::error::{Error, Result};

impl Config {
    /// Parses and checks the text of a file. Errors start with `file:line:`.
    pub(crate) fn parse(source: Source, text: String) -> Result<Self> {
        let mut config = Self::parse_in_force(source, text)?;
        config.refusal.take().map_or(Ok(config), Err)
    }

    /// Parses a text that is in force already, perhaps by the leave of an earlier release. Relays
    /// may be on under it, so it fails only if its meaning is unclear.
    pub(crate) fn parse_in_force(source: Source, text: String) -> Result<Self> {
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
        let document = Document::parse(&source, &text)?;
        let root = document.root();
        root.allow(&["card", "line", "interlock", "watchdog", "stream", "daemon"])?;
        config.read_cards(&root)?;
        config.read_streams(&root)?;
        let lines = root.named("line")?;
        config.read_lines(&lines)?;
        config.read_rules(&root, &lines)?;
        config.read_daemon(&root)?;
        config.refusal = config.refusal.or(document.refusal.into_inner());
        config.text.clone_from(&text);
        Ok(config)
    }

    /// Refuses the file for the future, and goes on reading it. Every check that is stricter than
    /// an earlier release's must end here, or it would make a live record unreadable.
    pub(super) fn refuse(&mut self, why: Error) {
        self.refusal.get_or_insert(why);
    }

    /// The text of the plant that the mock has when there is no file.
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
}
