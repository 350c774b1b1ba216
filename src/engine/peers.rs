//! The engine's clients, and the bytes that wait for each.

use serde::Serialize;

use crate::error::{Error, Result};
use crate::plant::Who;
use crate::protocol::Notice;
use crate::protocol::wire::{self, Id};

/// A client with more unsent output than this loses events, and its requests wait.
pub(crate) const MAX_QUEUE: usize = 64 * 1024;

pub(crate) type PeerId = usize;

/// Where a reply goes.
#[derive(Clone, Debug)]
pub(crate) struct Ticket {
    pub peer: PeerId,
    pub id: Id,
}

struct Peer {
    who: Who,
    out: Vec<u8>,
    /// Whether it is in `Peers::touched`.
    touched: bool,
    /// Whether its later requests must wait for one that is reading the file.
    paused: bool,
}

#[derive(Default)]
pub(crate) struct Peers {
    /// Slots are used again, and a slot keeps its place when its client has gone.
    slots: Vec<Option<Peer>>,
    touched: Vec<PeerId>,
}

impl Peers {
    pub(crate) fn add(&mut self, who: Who) -> PeerId {
        let free = self.slots.iter().position(Option::is_none);
        let id = free.unwrap_or(self.slots.len());
        self.slots
            .resize_with(self.slots.len().max(id + 1), || None);
        self.slots[id] = Some(Peer {
            who,
            out: Vec::new(),
            touched: false,
            paused: false,
        });
        id
    }

    pub(super) fn remove(&mut self, id: PeerId) {
        self.slots[id] = None;
    }

    pub(super) fn who(&self, id: PeerId) -> Who {
        let peer = self.slots[id].as_ref();
        peer.map_or(Who { uid: 0, pid: 0 }, |peer| peer.who)
    }

    pub(super) fn output(&mut self, id: PeerId) -> Option<&mut Vec<u8>> {
        Some(&mut self.slots.get_mut(id)?.as_mut()?.out)
    }

    /// Whether a client has too much output that it has not taken.
    pub(super) fn is_congested(&self, id: PeerId) -> bool {
        let peer = self.slots[id].as_ref();
        peer.is_some_and(|peer| peer.out.len() > MAX_QUEUE)
    }

    /// Whether a client's next request must wait. It is touched again when that is over.
    pub(crate) fn must_wait(&self, id: PeerId) -> bool {
        self.is_congested(id) || self.slots[id].as_ref().is_some_and(|peer| peer.paused)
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

    pub(super) fn reply(&mut self, ticket: &Ticket, outcome: Result<impl Serialize>) {
        self.write(ticket.peer, |out| match &outcome {
            Ok(result) => wire::put_result(out, &ticket.id, result),
            Err(error) => wire::put_error(out, &ticket.id, error),
        });
    }

    pub(super) fn fail(&mut self, ticket: &Ticket, error: Error) {
        self.reply(ticket, Err::<(), _>(error));
    }

    pub(super) fn notify(&mut self, id: PeerId, notice: &Notice) {
        self.write(id, |out| wire::put_notice(out, notice));
    }
}
