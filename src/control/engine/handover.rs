//! Passes unfinished requests from one engine to the next.
//!
//! That happens when a command must wait for a dead time, and when a temporary daemon is replaced
//! by another daemon. The jobs stay in the state file, marked as "moving", and their outputs are
//! unchanged. Each command is told what to ask the next daemon in order to get its jobs back. If
//! the command of a pulse to off has died, the next daemon finishes that pulse by itself.

use std::collections::BTreeMap;
use std::time::Duration;

use super::peers::ReplyTo;
use super::pending_replies::PendingReply;
use super::router::Engine;
use super::streams::TransferRequest;
use super::write_request::Style;
use crate::control::plant::Kind;
use crate::error::{Result, bail, error};
use crate::rpc::protocol::Span;
use crate::rpc::protocol::internal::{Message, Reattach, Unfinished};
use crate::rpc::protocol::reply::Done;
use crate::rpc::protocol::wire::Id;
use crate::time::monotonic;

/// A moving job counts as abandoned if its command has not reached the next daemon in this time.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(2);

fn number(reply_to: &ReplyTo) -> Option<u64> {
    match reply_to.id {
        Id::Number(id) => Some(id),
        _ => None,
    }
}

impl Engine {
    /// Leaves every job for the next engine, and tells the commands. No pin moves.
    pub(crate) fn hand_over(&mut self) {
        let until = monotonic() + HANDOVER_TIMEOUT;
        let mut by_peer = BTreeMap::from_iter(self.peers.ids().map(|peer| (peer, Vec::new())));
        for job in self.controller.plant.own_jobs() {
            self.controller.plant.hand_over(job, until);
        }
        for (job, pending) in self.pending_replies.take_all() {
            let request = Reattach::Job {
                job,
                values: pending.values,
                stamp: pending.stamp,
                lease: self.leases.remove(job).map(Span),
                answered: pending.reply_to.is_none(),
            };
            let id = pending.reply_to.as_ref().and_then(number);
            let unfinished = by_peer.entry(pending.peer).or_default();
            unfinished.push(Unfinished { id, request });
        }
        let waits = self.reads.hand_over(self.controller.now());
        for (reply_to, request) in waits.chain(self.streams.hand_over(&mut self.peers)) {
            let (id, unfinished) = (number(&reply_to), by_peer.entry(reply_to.peer).or_default());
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
    pub(super) fn reattach(&mut self, reply_to: &ReplyTo, request: &Reattach) -> Result<()> {
        let (job, values, stamp, lease, answered) = match request {
            Reattach::Send { request, done } => {
                return self.transfer(reply_to, &TransferRequest::send(request).after(*done));
            }
            Reattach::Wait { request, armed } => return self.wait(reply_to, request, armed),
            Reattach::Job {
                job,
                values,
                stamp,
                lease,
                answered,
            } => (*job, values.clone(), stamp, *lease, *answered),
        };
        if self.pending_replies.has(job) {
            bail!(Usage, "job {job} belongs to another client");
        }
        let kind = self
            .controller
            .plant
            .take_over(job, self.peers.who(reply_to));
        let style = match kind {
            Some(Kind::Set) => Style::Set,
            Some(Kind::Pulse { width }) => Style::Pulse {
                width,
                detach: false,
            },
            Some(Kind::Hold) | None => Style::Hold,
        };
        let mut pending = PendingReply::new(reply_to, style, values);
        pending.stamp.clone_from(stamp);
        if answered {
            pending.reply_to = None;
            self.peers.reply(reply_to, Ok(Done {}));
        }
        self.pending_replies.add(job, pending);
        if kind.is_none() {
            let too_late = error!(
                CutShort,
                "it was ended early, since this command did not reach the next daemon in time"
            );
            self.pending_replies
                .finished(job, Err(too_late), &mut self.peers);
            return Ok(());
        }
        if let Some(Span(length)) = lease {
            self.leases.add(job, reply_to.peer, length, monotonic());
        }
        self.pending_replies
            .review(&self.controller.plant, &mut self.peers);
        Ok(())
    }
}
