//! Inputs with `latch`: once such an input has had that value, it reads so until it is cleared.
//!
//! A latched input is one of the state's trips, so it is stored, announced and cleared like one.

use super::inputs::Reading;
use super::links::conditions;
use super::owner::{Plant, Tripper};
use super::state::State;
use crate::config::{Config, Field, Line, LineId, PortId};
use crate::error::{Result, bail};
use crate::time::Moment;

impl State {
    /// The value that an input keeps, if it is latched.
    pub(crate) fn latched_value(&self, line: LineId) -> Option<u32> {
        let latch = self.config.lines[line].latch;
        latch.filter(|_| self.trips.contains(&line))
    }

    /// An input's value, given its debounced reading. A latch does not hide a missing card.
    pub(super) fn apply_latch(&self, line: LineId, reading: Reading) -> Reading {
        match self.latched_value(line) {
            Some(value) if reading != Reading::Unreadable => Reading::Known(value),
            _ => reading,
        }
    }
}

impl Plant {
    /// Latches the inputs of a port that have their latch value, both debounced and at the pin.
    /// Asking the pin too lets a button be cleared as soon as it is released.
    pub(super) fn latch_inputs(&mut self, port: PortId, now: Moment) {
        if !self.links.any_latch {
            return;
        }
        let config = self.config().clone();
        for line in config.lines_on(Field::whole(port)) {
            if let Some(value) = config.lines[line].latch
                && self.inputs.at_pins(line) == Some(value)
                && self.inputs.reading(line, now) == Reading::Known(value)
                && self.state.latched_value(line).is_none()
            {
                self.inputs.note_latched(line);
                self.set_tripped(Tripper::Line(line), true);
            }
        }
    }

    /// Lets an input follow its pin again. Its port must just have been sampled.
    pub(crate) fn clear_latch(&mut self, line: LineId, now: Moment) -> Result<()> {
        let Some(value) = self.state.latched_value(line) else {
            return Ok(());
        };
        let target = self.config().line_target(line);
        let name = &target.label;
        match self.inputs.at_pins(line) {
            Some(at_pin) if at_pin != value => {}
            Some(_) => bail!(
                Refused,
                "{name} stays latched, since its input is still {}", target.show(value);
                "release it or remove the cause, and clear it again"
            ),
            None => {
                let what = format_args!("{name} stays latched, since it cannot be read");
                return Err(self.view(now).why_unknown(line).about(what));
            }
        }
        self.inputs.note_cleared(line, now);
        self.changed_ports.extend(target.pins.ports());
        self.set_tripped(Tripper::Line(line), false);
        Ok(())
    }
}

/// An input with `latch` that a rule of this line names. Only the service sees every press of it.
pub(super) fn named_by_rules<'a>(config: &'a Config, line: &Line) -> Option<&'a Line> {
    let mut named = conditions(line).map(|condition| &config.lines[condition.line]);
    named.find(|other| other.latch.is_some())
}

/// Whether a line of a new config latches on what its predecessor did: the same value or, if
/// `active_low` has changed, the same level.
pub(super) fn latches_alike(old: &Line, new: &Line) -> bool {
    let level = |line: &Line| line.latch.map(|value| (value != 0) != line.active_low);
    new.latch.is_some() && (old.latch == new.latch || level(old) == level(new))
}
