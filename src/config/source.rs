//! Where a configuration came from.

use std::fmt;

/// The file that is read when none is named.
pub(crate) const DEFAULT_PATH: &str = "/etc/dio8255/config.toml";

#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) enum Source {
    /// A file, by its absolute path.
    File(String),
    /// `--card MODEL@ADDRESS`.
    Card(String),
    /// The mock's built-in plant.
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
            Self::BuiltIn => f.write_str("the built-in plant"),
        }
    }
}
