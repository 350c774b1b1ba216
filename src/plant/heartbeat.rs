//! Heartbeat lines: the daemon inverts each at its interval for as long as all is well, so that a
//! circuit outside can cut the loads when it is not.

use super::cause::Cause;
use super::chips::Stage;
use super::owner::Plant;
use super::sequence::Change;
use crate::config::{LineId, Output, PortId};
use crate::time::Moment;

impl Plant {
    pub(super) fn keeps_heartbeats(&self) -> bool {
        self.next_beats.is_some()
    }

    /// Starts the heartbeats, once the daemon has taken the cards on.
    pub(crate) fn start_heartbeats(&mut self) {
        self.next_beats = Some(Default::default());
    }

    /// Stops the heartbeats for good, as the daemon ends.
    pub(crate) fn stop_heartbeats(&mut self) {
        self.next_beats = None;
    }

    /// Whether every output that must be off has been seen to be.
    fn all_offs_hold(&self) -> bool {
        let (state, faults) = (self.state(), &self.state.faults);
        let mut faulty = faults.iter().flat_map(|f| state.config.lines_on(f.wrong));
        state.offs.is_empty() && !faulty.any(|line| faults.stuck_on(&state.chips, line).is_some())
    }

    /// The heartbeats that may beat now, and when each is next due.
    fn beating(&self) -> impl Iterator<Item = (LineId, Moment)> {
        let lines = &self.links.heartbeats;
        let runs = !lines.is_empty() && self.keeps_heartbeats() && self.all_offs_hold();
        let lines = lines.iter().filter(move |_| runs);
        lines.filter_map(|&line| {
            let due = self.next_beats.as_ref()?.get(&line).copied();
            let ready = self.state.chips.stage_of(Output::Line(line)) == Stage::Ready;
            ready.then_some((line, due.unwrap_or(Moment::ZERO)))
        })
    }

    pub(crate) fn next_beat(&self) -> Option<Moment> {
        self.beating().map(|(_, due)| due).min()
    }

    /// Ends each heartbeat that is on and may not beat. The other offs have been tried by now.
    pub(super) fn end_stopped_heartbeats(&mut self) {
        if self.next_beat().is_none() {
            let lines = self.links.heartbeats.clone();
            self.end_lines(&lines, &Cause::Heartbeat);
        }
    }

    /// The inversions that are due.
    pub(super) fn beat(&mut self, now: Moment) -> Vec<Change> {
        let due: Vec<_> = self.beating().filter(|&(_, due)| due <= now).collect();
        let mut changes = Vec::new();
        for (line, due) in due {
            let interval = self.config().lines[line].heartbeat.unwrap_or_default();
            // Beats keep their rhythm, but those that were missed are not made up for.
            let from = if now - due < interval / 2 { due } else { now };
            if let Some(next_beats) = &mut self.next_beats {
                next_beats.insert(line, from + interval);
            }
            let (output, chips) = (Output::Line(line), &self.state.chips);
            let value = chips.value(output) ^ 1;
            changes.push(Change::on(chips, output, value, Cause::Heartbeat));
        }
        changes
    }

    /// A port's latch with its heartbeats shown as off, for those who should not hear of them.
    pub(crate) fn latch_without_heartbeats(&self, port: PortId) -> u8 {
        let (lines, heartbeats) = (&self.config().lines, self.links.heartbeats.iter());
        let offs = heartbeats.flat_map(|&line| lines[line].encode(0));
        let here = offs.filter(|off| off.field.port == port);
        here.fold(self.state.chips.latches[port], |byte, off| off.onto(byte))
    }
}
