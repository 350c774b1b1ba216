//! Parses and checks the text of a config file, and looks up the names in it.

mod bounds;
mod cards;
mod dead_rules;
mod encoding;
mod groups;
mod ids;
mod lines;
mod model;
mod names;
mod other_spellings;
mod parse;
mod pin;
mod pin_name;
pub(crate) mod rule;
mod table;
mod target;
#[cfg(test)]
mod tests;
mod text;

pub(crate) use encoding::Encoding;
pub(crate) use ids::{ById, CardId, ChipId, Id, LineId, PortId, WatchdogId};
pub(crate) use model::{Card, Config, Daemon, Edge, Line, Output};
pub(crate) use parse::{DEFAULT_PATH, Source};
pub(crate) use pin::{Drive, Field, Pins};
pub(crate) use pin_name::{PinName, split_chip};
pub(crate) use target::Target;
pub(crate) use text::{MAX_BYTES, decode};
