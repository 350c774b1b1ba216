//! A card's settings as they were written, and what can be wrong with one.

use crate::error::{Error, error};

/// The keys of a `[card.NAME]` table that describe the hardware, as written.
#[derive(Clone, Debug, Default)]
pub(crate) struct Keys {
    pub(crate) model: String,
    pub(crate) base: Option<String>,
    pub(crate) pci: Option<String>,
    pub(crate) device: Option<String>,
    pub(crate) backend: Option<String>,
    pub(crate) irq: Option<IrqKey>,
    pub(crate) force: bool,
    pub(crate) chips: Option<i64>,
    pub(crate) offsets: Option<Vec<i64>>,
    pub(crate) stride: Option<i64>,
    pub(crate) bar: Option<i64>,
    pub(crate) real_chips: Option<bool>,
    pub(crate) tristate: Option<bool>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum IrqKey {
    Line(i64),
    Enabled(bool),
}

/// What is wrong with one key. The key may be missing from the table.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct KeyError {
    pub(crate) key: &'static str,
    pub(crate) error: Error,
}

pub(super) type Checked<T> = Result<T, KeyError>;

/// Returns a [`KeyError`]: `refuse!("bar", "there is no BAR {bar}"; "they count from 0 to 5")`.
macro_rules! refuse {
    ($key:literal, $($message:tt)+) => {
        return Err($crate::card::keys::KeyError {
            key: $key,
            error: $crate::error::error!(Usage, $($message)+),
        })
    };
}

pub(super) use refuse;

/// Attributes an error to this key.
pub(super) fn blame(key: &'static str) -> impl Fn(Error) -> KeyError {
    move |error| KeyError { key, error }
}

/// The error for a key that only a `generic` card may have.
pub(super) fn only_generic(key: &'static str, model: &str) -> KeyError {
    let error = error!(
        Usage,
        "`{key}` cannot be changed for a {model}";
        "remove it, or describe the card with `model = \"generic\"`"
    );
    KeyError { key, error }
}
