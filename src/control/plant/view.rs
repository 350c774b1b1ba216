//! The read-only view of the plant that rules get.

use std::collections::BTreeMap;

use super::inputs::{Inputs, Reading};
use super::state::State;
use crate::config::{Config, Encoding, LineId, Output};
use crate::error::{Error, error};
use crate::time::Timestamp;

/// What this process may do with the outputs.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Role {
    /// A temporary daemon that no command has asked to write yet. It changes no pin, whatever is
    /// due.
    Reader,
    /// A temporary daemon that writes. It runs only as long as its commands do, so it can enforce a
    /// rule that needs a timer only during a pulse or a hold.
    Writer,
    /// The service, which enforces every rule.
    Service,
}

/// The machine's last boot. Nothing is known of the time before.
#[derive(Clone, Copy)]
pub(crate) struct Boot {
    pub at: Timestamp,
    /// Whether a load that ran until then may still be running down.
    pub motors_may_turn: bool,
}

impl Boot {
    /// The boot of a real machine, whose clock starts from zero at boot.
    pub(crate) const REAL: Self = Self {
        at: Timestamp::ZERO,
        motors_may_turn: true,
    };
}

/// The plant at one moment, with the changes that are being considered.
pub(super) struct View<'a> {
    pub config: &'a Config,
    pub state: &'a State,
    pub inputs: &'a Inputs,
    pub now: Timestamp,
    pub boot: Boot,
    /// The values that output lines are about to get.
    pub planned: BTreeMap<LineId, u32>,
}

impl View<'_> {
    pub(super) fn name(&self, line: LineId) -> &str {
        &self.config.lines[line].name
    }

    /// Whether an output line is on now, whatever is planned.
    pub(super) fn is_on(&self, line: LineId) -> bool {
        self.state.chips.is_on(line)
    }

    /// Since when a line with rules has been on; `None` while it is off.
    pub(super) fn on_since(&self, line: LineId) -> Option<Timestamp> {
        self.state.on_since.get(&line).copied()
    }

    /// When a line with rules last went off; `None` if it has not been on.
    pub(super) fn off_since(&self, line: LineId) -> Option<Timestamp> {
        self.state.off_since.get(&line).copied()
    }

    /// The value that a rule should use: the debounced and latched value of an input, or the
    /// planned value of an output.
    pub(super) fn reading(&self, id: LineId) -> Reading {
        let (line, output) = (&self.config.lines[id], Output::Line(id));
        if !line.output {
            self.state
                .apply_latch(id, self.inputs.reading(id, self.now))
        } else if let Some(&value) = self.planned.get(&id) {
            Reading::Known(value)
        } else if self.state.turn_offs.contains(output)
            || self.state.faults.on_any(&line.pins).is_some()
        {
            Reading::Unreadable
        } else {
            Reading::Known(self.state.chips.value(output))
        }
    }

    /// Whether a line's turn-off is yet to be written, and no known fault could prevent it.
    pub(super) fn is_going_off(&self, line: LineId) -> bool {
        self.state.turn_offs.contains(Output::Line(line))
            && self.state.faults.iter().next().is_none()
    }

    /// Why a line's value is not known.
    pub(super) fn why_unknown(&self, line: LineId) -> Error {
        let (pins, faults) = (&self.config.lines[line].pins, &self.state.faults);
        let floating = || faults.floating(self.config, pins.first().port);
        match faults.on_any(pins).or_else(floating) {
            Some(fault) => fault.error(self.config),
            None if self.config.lines[line].encoding == Encoding::Bcd
                && self.inputs.scanned(pins).is_some() =>
            {
                self.config.line_target(line).bad_digit()
            }
            None => error!(Hardware, "see `dio8255 status`"),
        }
    }
}
