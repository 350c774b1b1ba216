//! Each line's last change, for `status NAME`.
//!
//! These are kept after the two slots, and not in the state, which is stored whole twice for every
//! write. So a change costs one small block however many lines there are, and nothing is decoded
//! until somebody asks. Each line has a cell for its last turn-on, and one for its last turn-off. A
//! cell that is empty, or that a kill has torn, fails its checksum and counts as no change.

use serde::{Deserialize, Serialize};

use super::block::{self, Bytes};
use crate::config::{Config, Id, LineId};

/// The bytes of a cell that its cause cannot use. The block's head, the other fields and the mark of
/// a shortened cause take at most 49.
const OVERHEAD: usize = 56;

/// The size of all cells in a file, which follows from the file's length. The file is in memory, and
/// few causes are long, so the cells are small until one is.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) enum CellSize {
    #[default]
    Small = 192,
    Large = 640,
}

impl CellSize {
    /// The smallest size that keeps as much of this change as any size does.
    pub(crate) fn needed_by(change: &Change) -> Self {
        match change.cause.len() <= Self::Small.longest_cause() {
            true => Self::Small,
            false => Self::Large,
        }
    }

    /// The size for which the cells of this config take `length` bytes.
    pub(super) fn find(config: &Config, length: usize) -> Option<Self> {
        let mut sizes = [Self::Small, Self::Large].into_iter();
        sizes.find(|size| size.of_all_cells(config) == length)
    }

    pub(super) fn of_all_cells(self, config: &Config) -> usize {
        config.lines.len() * 2 * self as usize
    }

    fn longest_cause(self) -> usize {
        self as usize - OVERHEAD
    }

    /// The offset of a line's cell for turn-ons or turn-offs, counted from the first cell.
    fn offset(self, line: LineId, is_on: bool) -> usize {
        (2 * line.index() + usize::from(is_on)) * self as usize
    }
}

/// postcard stores no names, so the order and the types of these fields are part of format 3.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub(crate) struct Change {
    pub value: u32,
    pub monotonic_ns: u64,
    /// The time of day, in microseconds since 1970.
    pub unix_us: u64,
    pub uid: Option<u32>,
    /// The cause, worded as in the log.
    pub cause: String,
}

/// Where a change goes, counted from the first cell, and its block. A cause that does not fit is
/// shortened.
pub(super) fn encode(size: CellSize, line: LineId, mut change: Change) -> (usize, Vec<u8>) {
    if change.cause.len() > size.longest_cause() {
        let mut ends = (0..=size.longest_cause()).rev();
        let end = ends.find(|&end| change.cause.is_char_boundary(end));
        change.cause.replace_range(end.unwrap_or(0).., "…");
    }
    (size.offset(line, change.value != 0), block::encode(&change))
}

/// A line's last turn-off and last turn-on, as far as it has had them. `start` is the offset of the
/// first cell.
pub(super) fn decode(bytes: Bytes<'_>, start: usize, size: CellSize, line: LineId) -> Vec<Change> {
    let cell = |is_on| Some(block::decode(bytes, start + size.offset(line, is_on))?.0);
    [false, true].into_iter().filter_map(cell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_change_fits_its_cell() {
        let change = Change {
            value: u32::MAX,
            monotonic_ns: u64::MAX,
            unix_us: u64::MAX,
            uid: Some(u32::MAX),
            cause: format!("x{}", "é".repeat(1000)),
        };
        for size in [CellSize::Small, CellSize::Large] {
            let (_, block) = encode(size, LineId::from_index(0), change.clone());
            assert!(block.len() <= size as usize);
        }
    }
}
