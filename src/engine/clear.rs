//! `clear`: ends a trip, a lockout or a latched input.

use super::router::Engine;
use crate::config::LineId;
use crate::error::Result;
use crate::plant::{Tripper, Who};
use crate::protocol::reply::Done;

impl Engine {
    /// Clears the line with this name, the watchdog, or both if they share it.
    pub(super) fn clear(&mut self, name: &str, who: &Who) -> Result<Done> {
        let (line, watchdog) = self.config().trips_named(name)?;
        self.begin_write()?;
        if let Some(line) = line {
            match self.config().lines[line].latch {
                Some(_) => self.clear_latch(line)?,
                None => self.controller.plant.clear_trip(Tripper::Line(line)),
            }
            log::info!("line {name} cleared, for {who}");
        }
        if let Some(watchdog) = watchdog {
            self.controller
                .plant
                .clear_trip(Tripper::Watchdog(watchdog));
            log::info!("watchdog {name} cleared, for {who}");
        }
        Ok(Done {})
    }

    /// Reads the input first, so that a button that is still pressed never reads as released.
    fn clear_latch(&mut self, line: LineId) -> Result<()> {
        let controller = &mut self.controller;
        let pin = controller.config().lines[line].pins.first();
        controller.plant.sample_also(&[pin]);
        controller.sense_or_fail(&[pin.port])?;
        controller.plant.clear_latch(line, controller.now())
    }
}
