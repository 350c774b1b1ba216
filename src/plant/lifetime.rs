//! A line's totals as data: the figures, and what the state keeps of earlier boots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::config::{Line, LineId};

/// An input's edges, or an output's starts and time on.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct Total {
    pub count: u64,
    pub starts: u64,
    pub on_time: Duration,
}

impl Total {
    /// The count wraps, because a preset can make a line's offset negative.
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            count: self.count.wrapping_add(other.count),
            starts: self.starts.saturating_add(other.starts),
            on_time: self.on_time.saturating_add(other.on_time),
        }
    }

    /// Whether a line can take this total. An input's count means nothing to an output, and an
    /// output's starts mean nothing to an input.
    pub(super) fn suits(self, line: &Line) -> bool {
        let (of_input, of_output) = self.kinds();
        match line.output {
            true => line.is_metered() && (of_output || !of_input),
            false => line.count.is_some() && (of_input || !of_output),
        }
    }

    /// Whether it has an input's figures, and whether it has an output's.
    pub(super) fn kinds(self) -> (bool, bool) {
        (self.count != 0, self.starts != 0 || !self.on_time.is_zero())
    }
}

/// A total, with the name of the line that has it or last had it.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(crate) struct NamedTotal {
    pub name: Arc<str>,
    /// The line's pin, which identifies it after a rename. An unclaimed total has none.
    pub pin: Option<String>,
    pub total: Total,
    /// Whether it still lacks what the totals file holds for it.
    pub is_partial: bool,
}

/// What the totals file holds. Of several totals with one name, the latest comes last.
pub(crate) type Totals = Vec<NamedTotal>;

/// What turns the counters of this boot into lifetime totals.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lifetime {
    /// Whether the totals file has been loaded in this boot.
    pub is_loaded: bool,
    /// What is added to a line's counters: its total from earlier boots, or the effect of a preset.
    pub offsets: BTreeMap<LineId, Total>,
    /// The lines that have taken their saved totals. They are saved for the rest of the boot, even
    /// if they lose `persist`.
    pub restored: BTreeSet<LineId>,
    /// The saved totals that no line has now.
    pub unclaimed: Totals,
}

impl Lifetime {
    pub(super) fn add_offset(&mut self, line: LineId, total: Total) {
        if total != Total::default() {
            let offset = self.offsets.entry(line).or_default();
            *offset = offset.plus(total);
        }
    }

    /// Keeps a total until a line of its name has `persist`.
    pub(super) fn set_aside(&mut self, entry: NamedTotal) {
        if entry.total != Total::default() {
            self.unclaimed.push(NamedTotal { pin: None, ..entry });
        }
    }
}
