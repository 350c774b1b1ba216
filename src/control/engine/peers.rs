//! The engine's clients, their JSON-RPC batches, and the bytes that wait for each.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::control::plant::Who;
use crate::error::{Error, Result, bail};
use crate::rpc::protocol::request::Identify;
use crate::rpc::protocol::wire::{self, Id};
use crate::rpc::protocol::{Access, Reason};

/// A client with more unsent output than this loses events.
const MAX_QUEUE: usize = 64 * 1024;
/// With more unsent output than this, a client's requests wait. Events alone never fill the queue
/// this far, so switching by other clients cannot delay this client's turn-off.
const MAX_UNSENT: usize = 2 * MAX_QUEUE;

/// A client whose unfinished batches hold more bytes of answers than this may add only turn-offs to
/// them.
const MAX_HELD: usize = 256 * 1024;
/// The most characters in a client's name.
const MAX_NAME: usize = 80;

pub(crate) type PeerId = usize;

/// Where a request's reply goes: the client, the request's id and its JSON-RPC batch. It also
/// carries the request's `reason`.
#[derive(Clone, Debug)]
pub(crate) struct ReplyTo {
    pub peer: PeerId,
    pub id: Id,
    /// The batch whose answer this one is to be part of.
    pub batch: Option<RpcBatchId>,
    pub reason: Option<Reason>,
}

impl ReplyTo {
    pub(crate) fn new(peer: PeerId, id: Id) -> Self {
        Self {
            peer,
            id,
            batch: None,
            reason: None,
        }
    }
}

struct Peer {
    who: Who,
    access: Access,
    out: Vec<u8>,
    batches: RpcBatches,
    /// Whether the client is listed in `Peers::touched`.
    touched: bool,
    /// Whether the client's later requests must wait for one that is reading the config file.
    paused: bool,
}

/// The connected clients, each with its identity, its access and its unsent output.
#[derive(Default)]
pub(crate) struct Peers {
    /// Indexed by [`PeerId`]. When a client leaves, its slot stays in place and is reused.
    slots: Vec<Option<Peer>>,
    /// The clients that the caller must attend to, since they have new output or may continue.
    touched: Vec<PeerId>,
}

impl Peers {
    pub(crate) fn add(&mut self, who: Who, access: Access) -> PeerId {
        let free = self.slots.iter().position(Option::is_none);
        let id = free.unwrap_or(self.slots.len());
        self.slots
            .resize_with(self.slots.len().max(id + 1), || None);
        self.slots[id] = Some(Peer {
            who,
            access,
            out: Vec::new(),
            batches: RpcBatches::default(),
            touched: false,
            paused: false,
        });
        id
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = PeerId> {
        (0..self.slots.len()).filter(|&id| self.slots[id].is_some())
    }

    pub(super) fn remove(&mut self, id: PeerId) {
        self.slots[id] = None;
    }

    /// Who has made a request, and why.
    pub(super) fn who(&self, reply_to: &ReplyTo) -> Who {
        let reason = reply_to.reason.clone();
        Who {
            reason,
            ..self.identity(reply_to.peer)
        }
    }

    pub(crate) fn identity(&self, id: PeerId) -> Who {
        let peer = self.slots[id].as_ref();
        peer.map_or(Who::new(0, 0), |peer| peer.who.clone())
    }

    pub(super) fn access(&self, id: PeerId) -> Access {
        self.slots[id].as_ref().map_or(Access::Read, |p| p.access)
    }

    /// Gives a client the name by which the log knows it.
    pub(super) fn name(&mut self, id: PeerId, name: &str) -> Result<()> {
        if name.is_empty() || name.chars().count() > MAX_NAME {
            bail!(Usage, "a client's name has 1 to {MAX_NAME} characters"; "choose another");
        }
        if let Some(peer) = &mut self.slots[id] {
            // Quoted, so that no client can pass for another user.
            peer.who.client = Some(format!(" {name:?}").into());
        }
        Ok(())
    }

    pub(super) fn identify(&mut self, id: PeerId, identity: &Identify) {
        if let Some(peer) = &mut self.slots[id] {
            peer.who.origin = Some(identity.quoted().into());
        }
    }

    pub(super) fn output(&mut self, id: PeerId) -> Option<&mut Vec<u8>> {
        Some(&mut self.slots.get_mut(id)?.as_mut()?.out)
    }

    /// Whether a client has too much output that it has not taken.
    pub(super) fn is_congested(&self, id: PeerId) -> bool {
        let peer = self.slots[id].as_ref();
        peer.is_some_and(|peer| peer.out.len() > MAX_QUEUE)
    }

    /// Whether a client's next request must wait. When the wait is over, [`Self::next_touched`]
    /// returns the client again.
    pub(crate) fn must_wait(&self, id: PeerId) -> bool {
        self.is_paused(id) || self.is_full(id)
    }

    /// Whether a client must read some of its output before its next request runs.
    pub(crate) fn is_full(&self, id: PeerId) -> bool {
        let peer = self.slots[id].as_ref();
        peer.is_some_and(|peer| peer.out.len() > MAX_UNSENT)
    }

    pub(crate) fn is_paused(&self, id: PeerId) -> bool {
        self.slots[id].as_ref().is_some_and(|peer| peer.paused)
    }

    /// Holds a client's later requests back, or lets them go on.
    pub(super) fn set_paused(&mut self, id: PeerId, paused: bool) {
        if let Some(peer) = &mut self.slots[id] {
            peer.paused = paused;
        }
        self.write(id, |_| ());
    }

    /// A client that has new output, if there is one.
    pub(crate) fn next_touched(&mut self) -> Option<PeerId> {
        let id = self.touched.pop()?;
        if let Some(peer) = &mut self.slots[id] {
            peer.touched = false;
        }
        Some(id)
    }

    pub(crate) fn write(&mut self, id: PeerId, put: impl FnOnce(&mut Vec<u8>)) {
        if let Some(peer) = &mut self.slots[id] {
            put(&mut peer.out);
            if !std::mem::replace(&mut peer.touched, true) {
                self.touched.push(id);
            }
        }
    }

    /// Begins a batch, which expects an [answer](Self::answer) for each of its `requests`.
    pub(crate) fn open_batch(&mut self, id: PeerId, requests: usize) -> Option<RpcBatchId> {
        Some(self.slots[id].as_mut()?.batches.open(requests))
    }

    /// Fails if a client's batches may not grow.
    pub(super) fn require_room_in_batches(&self, id: PeerId) -> Result<()> {
        let peer = self.slots[id].as_ref();
        if peer.is_some_and(|peer| peer.batches.held_bytes() > MAX_HELD) {
            bail!(
                Limit,
                "more than 256 KiB of answers wait in this client's batches";
                "send smaller batches, or one request a line"
            );
        }
        Ok(())
    }

    /// Answers a request, which may be part of a batch.
    pub(crate) fn answer(
        &mut self,
        id: PeerId,
        batch: Option<RpcBatchId>,
        put: impl FnOnce(&mut Vec<u8>),
    ) {
        match (batch, &mut self.slots[id]) {
            (Some(batch), Some(peer)) => {
                peer.batches.answer(batch, put, &mut peer.out);
                self.write(id, |_| ());
            }
            _ => self.write(id, put),
        }
    }

    pub(super) fn reply(&mut self, reply_to: &ReplyTo, outcome: Result<impl Serialize>) {
        self.answer(reply_to.peer, reply_to.batch, |out| match &outcome {
            Ok(result) => wire::put_result(out, &reply_to.id, result),
            Err(error) => wire::put_error(out, &reply_to.id, error),
        });
    }

    pub(crate) fn fail(&mut self, reply_to: &ReplyTo, error: Error) {
        self.reply(reply_to, Err::<(), _>(error));
    }

    pub(super) fn notify(&mut self, id: PeerId, notice: &impl Serialize) {
        self.write(id, |out| wire::put_notice(out, notice));
    }
}

/// Tells a client's unfinished batches apart.
pub(crate) type RpcBatchId = u64;

struct RpcBatch {
    /// How many of its requests have not been answered.
    owed: usize,
    /// The answers so far, each on a line.
    answers: Vec<u8>,
}

/// One client's unfinished batches. A batch's answers are sent together, once all are there.
#[derive(Default)]
pub(super) struct RpcBatches {
    unfinished: BTreeMap<RpcBatchId, RpcBatch>,
    last_id: RpcBatchId,
}

impl RpcBatches {
    pub(super) fn open(&mut self, requests: usize) -> RpcBatchId {
        self.last_id += 1;
        let (owed, answers) = (requests, Vec::new());
        self.unfinished
            .insert(self.last_id, RpcBatch { owed, answers });
        self.last_id
    }

    /// The size of the answers that wait for others.
    pub(super) fn held_bytes(&self) -> usize {
        self.unfinished.values().map(|b| b.answers.len()).sum()
    }

    /// Adds one request's answer, which is empty for a notification. After the last answer, the
    /// whole batch goes to `out`.
    pub(super) fn answer(
        &mut self,
        id: RpcBatchId,
        put: impl FnOnce(&mut Vec<u8>),
        out: &mut Vec<u8>,
    ) {
        let Some(mut batch) = self.unfinished.remove(&id) else {
            return;
        };
        put(&mut batch.answers);
        batch.owed -= 1;
        if batch.owed > 0 {
            self.unfinished.insert(id, batch);
        } else if let Some(lines) = batch.answers.strip_suffix(b"\n") {
            out.push(b'[');
            out.extend(lines.iter().map(|&b| if b == b'\n' { b',' } else { b }));
            out.extend_from_slice(b"]\n");
        }
    }
}
