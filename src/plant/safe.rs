//! The safe states.

use super::cause::Cause;
use super::chips::Stage;
use super::owner::Plant;
use crate::config::{CardId, Field, Output};

impl Plant {
    /// Ends every timed output, gives each line that has one its safe state, and returns the other
    /// pins to rest. Lines that are there already are written too, in case the chip disagrees with
    /// the record. A hold that keeps a line off goes on.
    pub(crate) fn go_safe(&mut self, cause: &Cause) {
        self.end_jobs(|_| true, cause);
        self.retry_offs_now();
        let config = self.config().clone();
        for (id, line) in config.lines.entries() {
            let beats_on = line.heartbeat.is_some() && self.keeps_heartbeats();
            let fresh = self.state.chips.stage_of(Output::Line(id)) == Stage::Fresh;
            if let Some(safe) = line.safe.filter(|_| !fresh && !beats_on) {
                self.add_off(Output::Line(id), safe, cause);
            }
        }
        self.return_pins_to_rest(|_| true, cause);
    }

    /// Gives the output pins without a line their resting levels, on the cards that `affected` picks.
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
                    && (state.chips.value(output) != resting || state.offs.contains(output))
                {
                    self.add_off(output, resting, cause);
                }
            }
        }
    }
}
