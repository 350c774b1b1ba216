//! Each line's last change, for `status NAME`.
//!
//! These are kept after the two slots, and not in the state, which is stored whole twice for every
//! write. So a change costs one small block however many lines there are, and nothing is decoded
//! until somebody asks. Each line has a cell for its last turn-on, and one for its last turn-off. A
//! cell that is empty, or that a kill has torn, fails its checksum and counts as no change.

use serde::{Deserialize, Serialize};

use super::block::{self, Bytes};
use crate::config::{Config, Id, LineId};

/// The size of a cell, which holds one block.
const CELL: usize = 640;
/// The most bytes of a cause. The block's head and the other fields take at most 46.
const MAX_CAUSE: usize = CELL - 64;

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

/// The bytes that the cells of this config take.
pub(super) fn size(config: &Config) -> usize {
    config.lines.len() * 2 * CELL
}

/// Where a change goes, counted from the first cell, and its block.
pub(super) fn encode(line: LineId, mut change: Change) -> (usize, Vec<u8>) {
    if change.cause.len() > MAX_CAUSE {
        let mut ends = (0..=MAX_CAUSE).rev();
        let end = ends.find(|&end| change.cause.is_char_boundary(end));
        change.cause.replace_range(end.unwrap_or(0).., "…");
    }
    let cell = 2 * line.index() + usize::from(change.value != 0);
    (cell * CELL, block::encode(&change))
}

/// A line's last turn-off and last turn-on, as far as it has had them. `start` is the offset of the
/// first cell.
pub(super) fn decode(bytes: Bytes<'_>, start: usize, line: LineId) -> Vec<Change> {
    let cells = (0..2).map(|cell| start + (2 * line.index() + cell) * CELL);
    Vec::from_iter(cells.filter_map(|at| Some(block::decode(bytes, at)?.0)))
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
            cause: format!("x{}", "é".repeat(CELL)),
        };
        assert!(encode(LineId::from_index(0), change).1.len() <= CELL);
    }
}
