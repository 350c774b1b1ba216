//! Admits clients, gives each a bounded turn, and sends them their output.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::sys::epoll::{EpollEvent, EpollFlags};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

use super::connection::{Connection, Line};
use super::listener::Accepted;
use super::server::Server;
use crate::engine::{PeerId, Ticket};
use crate::error::{Error, error};
use crate::plant::Who;
use crate::protocol::MAX_LINE;
use crate::protocol::wire::{self, Id, Malformed};
use crate::site::monotonic;
use crate::time::Moment;

const MAX_CLIENTS: usize = 256;

/// A full house must not keep a pump on. So this many more clients are let in, for this long, and
/// may turn outputs off; anything else that they ask gets the refusal.
const MAX_GUESTS: usize = 16;
const GUEST_TIME: Duration = Duration::from_millis(100);

/// How long one client's requests may run before the others get a turn.
const TURN: Duration = Duration::from_micros(200);

fn full_house() -> Error {
    error!(
        Limit,
        "the daemon has too many clients (at most {MAX_CLIENTS}, or as many as it has free \
         descriptors)";
        "close some. Turning outputs off still works"
    )
}

impl Server {
    pub(super) fn accept(&mut self) {
        match self.listener.accept() {
            Accepted::Client(stream) => {
                let members = self.clients.iter().flatten().count() - self.guests.len();
                if members >= MAX_CLIENTS && self.guests.len() >= MAX_GUESTS {
                    self.dismiss_guest();
                }
                self.admit(stream, members >= MAX_CLIENTS);
            }
            Accepted::Guest(stream) => self.admit(stream, true),
            Accepted::Exhausted if self.guests.is_empty() => self.pause_listening(),
            Accepted::Exhausted => self.dismiss_guest(),
            Accepted::Nobody => {}
        }
    }

    fn admit(&mut self, stream: UnixStream, guest: bool) {
        let Ok(credentials) = getsockopt(&stream, PeerCredentials) else {
            return;
        };
        let peer = self.engine.peers.add(Who {
            uid: credentials.uid(),
            pid: credentials.pid().cast_unsigned(),
        });
        let client = Connection::new(stream, guest.then(|| monotonic() + GUEST_TIME));
        let event = EpollEvent::new(client.interest, peer as u64);
        if let Err(cause) = self.epoll.add(&client.stream, event) {
            log::warn!("cannot take a client: {cause}");
            return self.engine.disconnect(peer);
        }
        self.clients
            .resize_with(self.clients.len().max(peer + 1), || None);
        self.clients[peer] = Some(client);
        self.guests.extend(guest.then_some(peer));
    }

    /// When the oldest guest must leave.
    pub(super) fn guest_deadline(&self) -> Option<Moment> {
        self.clients[*self.guests.first()?].as_ref()?.guest_until
    }

    /// Gives the oldest guest a last turn, and the refusal.
    pub(super) fn dismiss_guest(&mut self) {
        let Some(&peer) = self.guests.first() else {
            return;
        };
        self.turn(peer);
        self.refuse(peer, &Id::Null);
    }

    fn refuse(&mut self, peer: PeerId, id: &Id) {
        if let Some(mut client) = self.clients[peer].take() {
            self.engine
                .peers
                .write(peer, |out| wire::put_error(out, id, &full_house()));
            self.engine
                .output(peer)
                .into_iter()
                .for_each(|out| client.flush(out));
            self.forget(peer);
        }
    }

    fn forget(&mut self, peer: PeerId) {
        self.guests.retain(|&guest| guest != peer);
        self.backlog.retain(|&queued| queued != peer);
        self.engine.disconnect(peer);
    }

    pub(super) fn on_client(&mut self, peer: PeerId, events: EpollFlags) {
        let Some(Some(client)) = self.clients.get_mut(peer) else {
            return;
        };
        client.gone |= events.intersects(EpollFlags::EPOLLHUP | EpollFlags::EPOLLERR);
        if events.contains(EpollFlags::EPOLLOUT) || client.gone {
            self.engine
                .output(peer)
                .into_iter()
                .for_each(|out| client.flush(out));
        }
        if !client.queued {
            self.turn(peer);
        }
    }

    /// Reads once, and runs the client's requests until its time is up or its queue is full.
    pub(super) fn turn(&mut self, peer: PeerId) {
        let Some(client) = &mut self.clients[peer] else {
            return;
        };
        client.queued = false;
        if !self.engine.peers.is_congested(peer) {
            client.fill(&mut self.scratch);
        }
        let mut start = None;
        while !self.engine.peers.is_congested(peer)
            && let Some(client) = &mut self.clients[peer]
            && let Some(line) = client.next_line()
        {
            let decoded = match line {
                Line::Whole(line) => wire::decode_request(line),
                Line::TooLong => Err(Malformed {
                    id: Id::Null,
                    code: wire::INVALID_REQUEST,
                    message: format!(
                        "the line is longer than the limit of {MAX_LINE} bytes (64 KiB); split the request"
                    ),
                }),
            };
            let (guest, more) = (client.guest_until.is_some(), client.has_backlog());
            match decoded {
                Ok((id, request)) if guest && !self.engine.is_harmless(&request) => {
                    return self.refuse(peer, &id);
                }
                Ok((id, request)) => self.engine.handle(Ticket { peer, id }, request),
                Err(bad) => self
                    .engine
                    .peers
                    .write(peer, |out| wire::put_malformed(out, bad)),
            }
            if more {
                let now = monotonic();
                self.keep_time(now);
                if now - *start.get_or_insert(now) > TURN {
                    break;
                }
            }
        }
        self.engine.peers.write(peer, |_| ());
        self.deliver();
    }

    /// Sends new output, and brings each of those clients' interests up to date.
    pub(super) fn deliver(&mut self) {
        while let Some(peer) = self.engine.peers.next_touched() {
            let (Some(Some(client)), Some(output)) =
                (self.clients.get_mut(peer), self.engine.output(peer))
            else {
                continue;
            };
            // A socket that was full is tried again only when it says that it has room.
            if !client.interest.contains(EpollFlags::EPOLLOUT) {
                client.flush(output);
            }
            let sent = output.is_empty();
            if sent && !client.gone {
                self.engine.catch_up(peer);
            }
            let ready = !self.engine.peers.is_congested(peer);
            let read = client.finished && !client.has_backlog();
            if read && (client.gone || (sent && !self.engine.owes_reply(peer))) {
                self.clients[peer] = None;
                self.forget(peer);
                continue;
            }
            if ready && client.has_backlog() && !std::mem::replace(&mut client.queued, true) {
                self.backlog.push_back(peer);
            }
            let mut interest = EpollFlags::empty();
            interest.set(EpollFlags::EPOLLIN, ready && !client.finished);
            interest.set(EpollFlags::EPOLLOUT, !sent);
            if std::mem::replace(&mut client.interest, interest) != interest {
                let mut event = EpollEvent::new(interest, peer as u64);
                client.gone |= self.epoll.modify(&client.stream, &mut event).is_err();
            }
        }
    }
}
