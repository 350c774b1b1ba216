//! The `sim` requests that concern timers and the record, and so go through an engine.

use std::time::Duration;

use super::counts::Counters;
use super::router::Engine;
use super::sim::Sim;
use crate::error::{Result, bail};
use crate::plant::{Resuming, Who};
use crate::protocol::reply::Done;
use crate::protocol::request::DriveInputs;
use crate::protocol::{Span, Values};

/// Cards that poll at least this often see every level that `sim drive` sets, however soon the next
/// command comes. Slower ones wait for their poll or their interrupt, as a real card would.
const PROMPT_POLL: Duration = Duration::from_millis(10);
/// An advance up to this long stops at a heartbeat's beats, and at this many at most. A longer one
/// skips them, so that a year takes no longer than a day.
const PLAYS_BEATS: Duration = Duration::from_secs(10);
const MAX_BEATS: u32 = 1000;
/// It stops at this many delayed edges at most, since a ring of wires makes them without end.
const MAX_EDGES: u32 = 10_000;

impl Engine {
    pub(super) fn sim_drive(&mut self, params: &DriveInputs) -> Result<Done> {
        if let Some(Span(duration)) = params.duration {
            return self.drive_for(&params.values, duration);
        }
        Sim::of(&self.controller)?.drive(&params.values)?;
        self.advance(Duration::ZERO)
    }

    /// Drives inputs for exactly this long on the mock's clock, and then back.
    fn drive_for(&mut self, values: &Values, duration: Duration) -> Result<Done> {
        let sim = Sim::of(&self.controller)?;
        let levels = sim.input_levels(values)?;
        if !self.is_daemon() {
            bail!(
                NeedsDaemon,
                "only a daemon can see a level that ends within one command";
                "start `dio8255 serve`"
            );
        }
        sim.world.without_real_time(|| {
            let before = sim.present_levels(&levels)?;
            sim.apply(&levels)?;
            let passed = self.advance(duration);
            sim.apply(&before)?;
            passed.and(self.advance(Duration::ZERO))
        })
    }

    /// No client can cancel a start while the clock jumps, so none is held for that.
    pub(super) fn advance(&mut self, by: Duration) -> Result<Done> {
        let resuming = self.controller.plant.set_resuming(Resuming::AtOnce);
        let outcome = self.advance_in_steps(by);
        self.controller.plant.set_resuming(resuming);
        outcome
    }

    /// Moves the mock's clock on, stopping at each timer and each delayed edge. Inputs change only
    /// through wires meanwhile, so one scan a stop stands for all the scans between.
    fn advance_in_steps(&mut self, by: Duration) -> Result<Done> {
        let world = Sim::of(&self.controller)?.world;
        let (mut left, mut stops, mut edges) = (by, 0, 0);
        loop {
            self.scan_cards(|_, poll| poll <= PROMPT_POLL.max(by));
            self.tick();
            self.scan_cards(|_, poll| poll <= PROMPT_POLL.max(by));
            self.settle();
            if left.is_zero() {
                return Ok(Done {});
            }
            let beat = self.controller.plant.next_beat();
            let beat = beat.filter(|_| by <= PLAYS_BEATS && stops < MAX_BEATS);
            let edge = world.next_edge().filter(|_| edges < MAX_EDGES);
            let stops_at = [self.next_timer(), beat, edge];
            let next = stops_at.into_iter().flatten().min();
            edges += u32::from(edge.is_some() && next == edge);
            let step = next.map_or(left, |next| next - self.controller.now());
            let step = step.clamp(Duration::from_nanos(1), left);
            world.advance(crate::duration::nanos(step))?;
            (left, stops) = (left - step, stops + 1);
        }
    }

    /// Resets the chips and voids the record. A daemon starts again, as the service would.
    pub(super) fn reboot(&mut self, who: &Who) -> Result<Done> {
        let controller = &mut self.controller;
        Sim::of(controller)?.world.reboot()?;
        log::info!("the mock has rebooted, so every line starts afresh, for {who}");
        self.schedule.forget_scans();
        self.counters = Counters::default();
        controller.store();
        controller.saver.save_soon();
        controller.save_totals();
        controller.ledger.void()?;
        self.forget();
        self.controller.saver.load_now(&mut self.controller.plant);
        if self.is_daemon() {
            self.controller.set_up_all()?;
        }
        Ok(Done {})
    }
}
