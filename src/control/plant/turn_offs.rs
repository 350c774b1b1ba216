//! Turn-offs that no read-back has confirmed yet, and the safe states.

use std::collections::BTreeMap;

use super::cause::Cause;
use super::chips::{Chips, Stage};
use super::model::Plant;
use crate::config::{CardId, Drive, Field, Output};

/// A turn-off of one output, which is retried until a read-back confirms it.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct PendingTurnOff {
    /// For a line, this is 0 unless its safe state is another value. For a pin, it is the resting
    /// level.
    pub value: u32,
    pub cause: Cause,
    /// Turn-offs are written in the order in which they were added, so a pulse's lines turn off in
    /// the order in which they turned on.
    rank: u64,
}

/// All pending turn-offs. An output leaves this list only when it reads back as off, or as on for a
/// later request. The list is in the state file, so neither a crash nor a failing bus loses a
/// turn-off.
#[derive(Clone, Debug, Default)]
pub(crate) struct PendingTurnOffs {
    by_output: BTreeMap<Output, PendingTurnOff>,
    added: u64,
}

impl PendingTurnOffs {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_output.is_empty()
    }

    pub(super) fn get(&self, output: Output) -> Option<&PendingTurnOff> {
        self.by_output.get(&output)
    }

    pub(super) fn contains(&self, output: Output) -> bool {
        self.by_output.contains_key(&output)
    }

    pub(crate) fn in_order(&self) -> Vec<(Output, &PendingTurnOff)> {
        let mut turn_offs =
            Vec::from_iter(self.by_output.iter().map(|(&output, off)| (output, off)));
        turn_offs.sort_unstable_by_key(|(_, off)| off.rank);
        turn_offs
    }

    /// Adds a turn-off, and returns whether it is new. If it is already pending, it keeps its first
    /// cause.
    pub(super) fn add(&mut self, output: Output, value: u32, cause: &Cause) -> bool {
        let news = self.get(output).is_none_or(|off| off.value != value);
        if news {
            self.added += 1;
            let (cause, rank) = (cause.clone(), self.added);
            let off = PendingTurnOff { value, cause, rank };
            self.by_output.insert(output, off);
        }
        news
    }

    /// Adds a turn-off by its pin levels, which stay valid when lines are renamed.
    pub(crate) fn add_levels(&mut self, chips: &Chips, levels: Drive, cause: &Cause) {
        for output in chips.config().outputs_on(levels.field) {
            let so_far = self.get(output).map(|off| off.value);
            let so_far = so_far.unwrap_or_else(|| chips.value(output));
            let value = chips.config().value_after(output, so_far, levels);
            self.add(output, value, cause);
        }
    }

    pub(super) fn read_back(&mut self, output: Output) {
        self.by_output.remove(&output);
    }
}

impl Plant {
    /// Ends every timed output, applies the safe state of each line that has one, and returns the
    /// pins without a line to their resting levels. Lines that are already in their safe state are
    /// written too, in case the chip disagrees with the state file. A hold that keeps a line off
    /// continues.
    pub(crate) fn go_safe(&mut self, cause: &Cause) {
        self.end_jobs(|_| true, cause);
        self.retry_turn_offs_now();
        let config = self.config().clone();
        for (id, line) in config.lines.entries() {
            let beats_on = line.heartbeat.is_some() && self.keeps_heartbeats();
            let fresh = self.state.chips.stage_of(Output::Line(id)) == Stage::Fresh;
            if let Some(safe) = line.safe.filter(|_| !fresh && !beats_on) {
                self.add_turn_off(Output::Line(id), safe, cause);
            }
        }
        self.return_pins_to_rest(|_| true, cause);
    }

    /// Returns the output pins without a line to their resting levels, on the cards for which
    /// `affected` returns true.
    pub(crate) fn return_pins_to_rest(&mut self, affected: impl Fn(CardId) -> bool, cause: &Cause) {
        let config = self.config().clone();
        for port in config
            .ports()
            .filter(|&port| affected(config.card_of(port)))
        {
            if self.state.chips.stage(port) == Stage::Fresh {
                continue;
            }
            for output in config.outputs_on(Field::new(port, self.state.chips.output_pins(port))) {
                let state = self.state();
                if let Output::Pin(pin) = output
                    && let Some(resting) = state.chips.resting_value(pin)
                    && (state.chips.value(output) != resting || state.turn_offs.contains(output))
                {
                    self.add_turn_off(output, resting, cause);
                }
            }
        }
    }
}
