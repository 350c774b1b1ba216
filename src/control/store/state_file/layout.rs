//! The byte layout of the state file.
//!
//! | Offset | Bytes | Holds, little-endian |
//! |---|---|---|
//! | 0 | 8 | `dio8255\n` |
//! | 8 | 4 | format version |
//! | 12 | 36 | the kernel's boot id |
//! | 48 | 4 | CRC-32 of all before it. Up to here, every version is alike |
//! | 52 | 4 | the size of a slot |
//! | 56 | 8 | a counter; its lowest bit picks the current slot |
//! | 64 | | a block with the source and text of the configuration, then two slots |
//! | | | from format 3 on, the cells of `changes.rs` |
//!
//! Each slot and each cell holds one block, as `block.rs` describes it.

use std::path::Path;
use std::sync::Arc;

use super::block::{self, Bytes, word};
use super::{changes, decode, encode, upgrade};
use crate::config::Config;
use crate::control::plant::{MAX_CLAIMS, MAX_JOBS, State};
use crate::error::{Error, Result, bail, error};

const MAGIC: &[u8; 8] = b"dio8255\n";
pub(super) const BOOT_ID: std::ops::Range<usize> = 12..48;
pub(super) const SLOT_SIZE: usize = 52;
pub(super) const COUNTER: usize = 56;
pub(super) const HEADER: usize = 64;

pub(super) type BootId = [u8; 36];

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum Format {
    V1 = 1,
    V2 = 2,
    V3 = 3,
}

/// The format of a new state file.
pub(super) const NEWEST: Format = Format::V3;

/// Where a state file's states are, and in which format.
#[derive(Clone, Copy)]
pub(super) struct Slots {
    pub format: Format,
    start: usize,
    pub size: usize,
}

impl Slots {
    pub(super) fn at(self, counter: u64) -> usize {
        self.start + (counter & 1) as usize * self.size
    }

    /// Where the second slot ends, and the lines' last changes begin.
    pub(super) fn end(self) -> usize {
        self.start + 2 * self.size
    }

    /// The size of a whole file of the newest format.
    pub(super) fn file_size(self, config: &Config) -> usize {
        self.end() + changes::size(config)
    }

    /// The state in the slot that `counter` selects, if it is intact and matches the config.
    pub(super) fn state(
        self,
        bytes: Bytes<'_>,
        counter: u64,
        config: &Arc<Config>,
    ) -> Option<State> {
        let at = self.at(counter);
        let stored = match self.format {
            Format::V1 => upgrade::format_1(block::decode(bytes, at)?.0, config),
            Format::V2 => upgrade::format_2(block::decode(bytes, at)?.0, config),
            Format::V3 => block::decode(bytes, at)?.0,
        };
        decode::state(stored, config)
    }
}

pub(super) fn damaged(path: &Path) -> Error {
    error!(
        Record,
        "the state file {} is truncated or damaged, so the state of the outputs is unknown",
        path.display();
        "`dio8255 safe` applies the safe states, and `dio8255 reinit` initializes the cards again"
    )
}

/// The start of a new state file. The rest of it is zeros, up to [`Slots::file_size`].
pub(super) fn encode(state: &State, boot: &BootId) -> (Vec<u8>, Slots) {
    let (config, format) = (&state.config, NEWEST);
    // Leave room for the most jobs and claims allowed. A state that outgrows its slot is stored in
    // a new file.
    let ports = config.ports().count();
    let roomy = 48 * MAX_JOBS + 5 * MAX_CLAIMS + 32 * config.watchdogs.len() + 1024 * ports;
    let first = encode::state(state);
    let size = roomy.max(2 * first.len());
    let mut bytes = [&MAGIC[..], &(format as u32).to_le_bytes(), boot].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes.extend((size as u32).to_le_bytes());
    bytes.extend(0u64.to_le_bytes());
    bytes.extend(block::encode(&(
        encode::source(&config.source),
        &config.text,
    )));
    let start = bytes.len();
    bytes.extend(first);
    (
        bytes,
        Slots {
            format,
            start,
            size,
        },
    )
}

/// Decodes the unchanging part of a state file of `length` bytes. Returns `None` if the file is
/// from another boot.
pub(super) fn decode_head(
    bytes: Bytes<'_>,
    length: usize,
    boot: &BootId,
    path: &Path,
) -> Result<Option<(Config, Slots)>> {
    let head = bytes(0, HEADER).ok_or_else(|| damaged(path))?;
    let intact = crc32fast::hash(&head[..BOOT_ID.end]) as usize == word(&head, BOOT_ID.end);
    if !head.starts_with(MAGIC) || !intact {
        return Err(damaged(path));
    } else if head[BOOT_ID] != *boot {
        return Ok(None);
    }
    let format = match word(&head, MAGIC.len()) {
        1 => Format::V1,
        2 => Format::V2,
        3 => Format::V3,
        newer => bail!(
            Record,
            "the state file {} has format {newer}, from a newer release", path.display();
            "use that release, or initialize the cards again with `dio8255 reinit`"
        ),
    };
    let decode = || {
        let ((source, text), start) = block::decode(bytes, HEADER)?;
        let size = word(&head, SLOT_SIZE);
        let config = Config::parse_active(decode::source(source), text).ok()?;
        let cells = match format {
            Format::V1 | Format::V2 => 0,
            Format::V3 => changes::size(&config),
        };
        let whole =
            size.checked_mul(2)?.checked_add(start + cells)? == length && size.is_multiple_of(8);
        Some((
            whole.then_some(config)?,
            Slots {
                format,
                start,
                size,
            },
        ))
    };
    decode().map(Some).ok_or_else(|| damaged(path))
}

/// Decodes a state file in memory, as of the boot in which it was written.
#[cfg(any(test, fuzzing))]
pub(crate) fn decode_file(file: &[u8]) -> Result<State> {
    let path = Path::new("record");
    let bytes = |at: usize, length| Some(file.get(at..at.checked_add(length)?)?.to_vec());
    let boot = file.get(BOOT_ID).and_then(|id| id.try_into().ok());
    let head = decode_head(&bytes, file.len(), &boot.unwrap_or([0; 36]), path)?;
    let (config, slots) = head.ok_or_else(|| damaged(path))?;
    let state = slots.state(&bytes, file[COUNTER].into(), &Arc::new(config));
    state.ok_or_else(|| damaged(path))
}
