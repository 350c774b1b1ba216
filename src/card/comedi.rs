//! Which cards Comedi can drive, and how an ISA card is attached to it.

use super::{
    layout::{Buffers, Layout},
    model::Model,
};
use crate::error::{Result, bail};

/// The module, and its one board, for plain 8255s at given ports.
const PLAIN: &str = "8255";
/// The options of that board have room for this many bases.
const MAX_BASES: usize = 25;
const MAX_PATH: usize = 100;

/// What `comedi_config` would be given for an ISA card.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Attachment {
    pub(crate) module: &'static str,
    pub(crate) board: String,
    pub(crate) options: Vec<u16>,
}

impl Attachment {
    /// `None` if Comedi has no driver for such a card. Debian ships the plain driver and none of
    /// the others, so that one is used wherever it will do.
    pub(super) fn new(entry: &Model, layout: &Layout, base: u16) -> Option<Self> {
        if layout.stride != 1 || layout.inputs_only() || layout.buffers == Buffers::Tristate {
            return None;
        }
        if layout.indexed || layout.buffers == Buffers::Gated {
            return Some(Self {
                module: entry.comedi?,
                board: entry.key.replace('-', ""),
                options: vec![base],
            });
        }
        (layout.chips() <= MAX_BASES).then(|| Self {
            module: PLAIN,
            board: PLAIN.to_owned(),
            options: layout.offsets.iter().map(|at| base + at).collect(),
        })
    }
}

/// Checks the syntax of `device`. Whether it is a Comedi device is checked when the card is
/// located.
pub(super) fn check_device(path: &str) -> Result<()> {
    let plain = |byte: u8| byte.is_ascii_graphic() && !b"\"\\".contains(&byte);
    if !path.starts_with("/dev/") || path.len() > MAX_PATH || !path.bytes().all(plain) {
        bail!(Usage, "{path:?} is not a Comedi device"; "write it as /dev/comedi0");
    }
    Ok(())
}
