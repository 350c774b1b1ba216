//! Passes unfinished requests from one engine to the next.
//!
//! That happens when a command meets a dead time, and when a temporary daemon makes way for another
//! daemon. The jobs stay in the state file, marked as moving, and their outputs stay as they are.
//! Each command is told what it must ask of the next daemon to get its jobs back. The next daemon
//! takes on by itself a pulse to off whose command has died.

use std::collections::BTreeMap;
use std::time::Duration;

use super::peers::Ticket;
use super::pending_replies::Order;
use super::router::Engine;
use super::streams::Asked;
use super::write_request::Style;
use crate::control::plant::Kind;
use crate::error::{Result, bail, error};
use crate::rpc::protocol::Span;
use crate::rpc::protocol::internal::{Message, Reattach, Unfinished};
use crate::rpc::protocol::reply::Done;
use crate::rpc::protocol::wire::Id;
use crate::time::monotonic;

/// A moving job whose command has not reached the next daemon by then counts as abandoned.
const MOVING_TIME: Duration = Duration::from_secs(2);

fn number(ticket: &Ticket) -> Option<u64> {
    match ticket.id {
        Id::Number(id) => Some(id),
        _ => None,
    }
}

impl Engine {
    /// Leaves every job for the next engine, and tells the commands. No pin moves.
    pub(crate) fn hand_over(&mut self) {
        let until = monotonic() + MOVING_TIME;
        let mut by_peer = BTreeMap::from_iter(self.peers.ids().map(|peer| (peer, Vec::new())));
        for job in self.controller.plant.own_jobs() {
            self.controller.plant.let_move(job, until);
        }
        for (job, order) in self.orders.take_all() {
            let request = Reattach::Job {
                job,
                values: order.values,
                stamp: order.stamp,
                lease: self.leases.remove(job).map(Span),
                answered: order.ticket.is_none(),
            };
            let id = order.ticket.as_ref().and_then(number);
            let unfinished = by_peer.entry(order.peer).or_default();
            unfinished.push(Unfinished { id, request });
        }
        let waits = self.reads.hand_over(self.controller.now());
        for (ticket, request) in waits.chain(self.streams.hand_over(&mut self.peers)) {
            let (id, unfinished) = (number(&ticket), by_peer.entry(ticket.peer).or_default());
            unfinished.push(Unfinished { id, request });
        }
        self.controller.store();
        for (peer, unfinished) in by_peer {
            self.peers.notify(peer, &Message::Moved { unfinished });
        }
    }

    /// Whether a job waits for its command to reach this engine, or the next.
    pub(crate) fn has_moving_jobs(&self) -> bool {
        self.controller.plant.next_move_deadline().is_some()
    }

    /// Carries on with a request that an earlier engine began.
    pub(super) fn reattach(&mut self, ticket: &Ticket, request: &Reattach) -> Result<()> {
        let (job, values, stamp, lease, answered) = match request {
            Reattach::Send { request, done } => {
                return self.transfer(ticket, &Asked::send(request).after(*done));
            }
            Reattach::Wait { request, armed } => return self.wait(ticket, request, armed),
            Reattach::Job {
                job,
                values,
                stamp,
                lease,
                answered,
            } => (*job, values.clone(), stamp, *lease, *answered),
        };
        if self.orders.has(job) {
            bail!(Usage, "job {job} belongs to another client");
        }
        let kind = self.controller.plant.take_over(job, self.peers.who(ticket));
        let style = match kind {
            Some(Kind::Set) => Style::Set,
            Some(Kind::Pulse { width }) => Style::Pulse {
                width,
                detach: false,
            },
            Some(Kind::Hold) | None => Style::Hold,
        };
        let mut order = Order::new(ticket, style, values);
        order.stamp.clone_from(stamp);
        if answered {
            order.ticket = None;
            self.peers.reply(ticket, Ok(Done {}));
        }
        self.orders.add(job, order);
        if kind.is_none() {
            let too_late = error!(
                CutShort,
                "it was ended early, since this command did not reach the next daemon in time"
            );
            self.orders.finished(job, Err(too_late), &mut self.peers);
            return Ok(());
        }
        if let Some(Span(length)) = lease {
            self.leases.add(job, ticket.peer, length, monotonic());
        }
        self.orders.review(&self.controller.plant, &mut self.peers);
        Ok(())
    }
}
