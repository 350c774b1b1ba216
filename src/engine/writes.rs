//! Takes on a request to drive outputs, and makes its turn-offs even if the rest is refused.

use super::controller::first_error;
use super::orders::{Order, with_note, with_turn_offs};
use super::peers::Ticket;
use super::preflight::Preflight;
use super::pulse;
use super::router::Engine;
use super::wish::{Style, Wish, lines_on_with_bad_value, valid_levels};
use crate::error::{Error, ErrorKind, Result};
use crate::plant::{Cause, Claim, Kind};
use crate::protocol::Request;
use crate::time::monotonic;

impl Engine {
    /// `wish` is the `request` with its names looked up.
    pub(super) fn drive(
        &mut self,
        ticket: &Ticket,
        request: &Request,
        wish: Result<Wish>,
    ) -> Result<()> {
        let Err(error) = wish.and_then(|wish| self.submit(ticket, &wish)) else {
            return Ok(());
        };
        let plant = &self.controller.plant;
        let offs = plant.turn_offs(&valid_levels(plant, request));
        if error.kind().exit_code() == ErrorKind::Usage.exit_code() {
            // A mistyped request may not mean what it says, so it moves nothing.
            let mut lines = plant.lines_to_turn_off(&offs);
            lines.extend(lines_on_with_bad_value(plant, request));
            return Err(with_note(error, "still on", &lines));
        } else if offs.is_empty() {
            return Err(error);
        }
        let kind = match request {
            Request::Hold(_) => Kind::Hold,
            _ => Kind::Set,
        };
        let cause = Cause::Command(kind, self.peers.who(ticket));
        Err(self.turn_off_despite(error, offs, &cause))
    }

    /// Checks a request whole, sets the cards up if it is the first, and hands it to the plant.
    fn submit(&mut self, ticket: &Ticket, wish: &Wish) -> Result<()> {
        self.controller.plant.check_targets(&wish.targets)?;
        let ports = Vec::from_iter(wish.targets.iter().map(|target| target.pins.first().port));
        let preflight = Preflight::begin(&mut self.controller, &ports);
        self.begin_write()?;
        let (mut claims, values) = wish.resolve(&self.controller.plant)?;
        // With no daemon, nothing else would end a suspend whose wake-up was never reported.
        if claims.iter().any(|claim| !claim.is_off()) && self.resume_if_overdue() {
            return self.submit(ticket, wish);
        }
        let (kind, mut order) = (wish.style.kind(), Order::new(ticket, wish.style, values));
        let now = self.controller.now();
        self.controller.plant.note_turn_ons(&claims, now);
        if wish.is_only_off(&claims) {
            order.trouble = preflight.clear_offs(&mut self.controller, &mut claims);
        } else {
            wish.insist_on_time(monotonic)?;
            let plant = &self.controller.plant;
            let is_detached = matches!(wish.style, Style::Pulse { detach: true, .. });
            let is_renewed = |job| is_detached && plant.is_renewed_by(job, &claims);
            let held = self
                .orders
                .of(ticket.peer)
                .filter(|&(job, _)| !is_renewed(job))
                .count();
            if matches!(kind, Kind::Pulse { .. }) {
                order.trouble = pulse::missing_return(plant, &claims);
            }
            preflight.clear_start(&mut self.controller, kind, &claims, held)?;
            order.turned_off = self.controller.plant.lines_to_turn_off(&claims);
        }
        if let Some(trouble) = order.trouble.take_if(|_| claims.is_empty()) {
            return Err(trouble);
        }
        let who = self.peers.who(ticket);
        let job = self.controller.plant.submit(kind, claims, who);
        if let Some(repeat) = wish.repeat {
            self.controller.plant.repeat(job, repeat);
        }
        let plant = &self.controller.plant;
        let kept_off = plant
            .state()
            .jobs
            .get(job)
            .into_iter()
            .flat_map(|job| &job.kept_off);
        let name = |&output| plant.config().output_target(output).label;
        order.held_off = kept_off.map(name).collect();
        self.orders.add(job, order);
        if let Some(lease) = wish.lease {
            self.leases.add(job, ticket.peer, lease, monotonic());
        }
        Ok(())
    }

    /// Makes the turn-offs of a refused request, and returns its error. A turn-off that fails
    /// matters more than the refusal.
    fn turn_off_despite(&mut self, refusal: Error, mut offs: Vec<Claim>, cause: &Cause) -> Error {
        let config = self.controller.config().clone();
        let pins = offs.iter().map(|off| config.pins_of(off.output));
        let ports = Vec::from_iter(pins.flat_map(|pins| Vec::from_iter(pins.ports())));
        let preflight = Preflight::begin(&mut self.controller, &ports);
        if let Err(error) = self.begin_write() {
            let lines = self.controller.plant.lines_to_turn_off(&offs);
            return with_note(error, "still on", &lines);
        }
        let trouble = preflight.clear_offs(&mut self.controller, &mut offs);
        let lines = self.controller.plant.lines_to_turn_off(&offs);
        self.controller.plant.add_offs_of(&offs, cause);
        let failures = self.make_due_writes().into_iter();
        let failure = first_error(failures.filter(|failure| ports.contains(&failure.port)));
        let error = failure.err().or(trouble).unwrap_or(refusal);
        with_turn_offs(error, &lines, &self.controller.plant)
    }
}
