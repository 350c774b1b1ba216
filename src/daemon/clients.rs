//! Admits clients, runs their requests, and sends them their output.
//!
//! Each pass of the loop has a short slice of time for ordinary requests; what does not fit waits
//! for a turn. An off does not: it runs as soon as it is read. So it waits for one pass, and not for
//! a turn of every busy client. Timers run between any two steps.

use std::collections::BTreeSet;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::time::Duration;

use memchr::memmem;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

use super::connection::{Connection, Line};
use super::places::{Places, full_house};
use super::timekeeper::Timekeeper;
use super::turns::Turns;
use crate::engine::{Engine, PeerId, Ticket};
use crate::plant::Who;
use crate::protocol::wire::{self, Id, Malformed};
use crate::protocol::{MAX_LINE, Request};
use crate::site::monotonic;
use crate::time::Moment;

/// How long one client's requests may run before the others get a turn.
const TURN: Duration = Duration::from_micros(200);
/// How long turns may follow each other before the loop looks for offs again.
const SLICE: Duration = Duration::from_millis(1);
/// How many clients are sent their output between two looks at the clock.
const SENDS_AT_ONCE: usize = 8;

/// Which of a client's requests run now.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Run {
    All,
    /// Those at the front that [`is_urgent`] picks.
    Urgent,
}

pub(super) struct Clients {
    epoll: Rc<Epoll>,
    /// By the engine's number for each, which is also its label in `epoll`.
    connections: Vec<Option<Connection>>,
    places: Places,
    turns: Turns,
    /// Clients whose time ran out, and whose next request may be an off.
    interrupted: BTreeSet<PeerId>,
    pass_start: Moment,
    scratch: Vec<u8>,
}

impl Clients {
    pub(super) fn new(epoll: Rc<Epoll>) -> Self {
        Self {
            epoll,
            connections: Vec::new(),
            places: Places::new(),
            turns: Turns::default(),
            interrupted: BTreeSet::new(),
            pass_start: Moment::ZERO,
            scratch: vec![0; 16 * 1024],
        }
    }

    /// Takes a new client. One that `must_leave` is a visitor even if a place is free.
    pub(super) fn admit(&mut self, time: &mut Timekeeper, stream: UnixStream, must_leave: bool) {
        let Ok(credentials) = getsockopt(&stream, PeerCredentials) else {
            return;
        };
        let (uid, pid) = (credentials.uid(), credentials.pid().cast_unsigned());
        let peer = time.engine.peers.add(Who { uid, pid });
        let mut client = Connection::new(stream);
        let event = EpollEvent::new(client.interest, peer as u64);
        if let Err(cause) = self.epoll.add(&client.stream, event) {
            log::warn!("cannot take a client: {cause}");
            return time.engine.disconnect(peer);
        }
        client.is_visitor = must_leave || !self.places.add_member();
        if client.is_visitor {
            self.places.add_visitor(peer, pid, monotonic());
        }
        let count = self.connections.len().max(peer + 1);
        self.connections.resize_with(count, || None);
        self.connections[peer] = Some(client);
        self.turns.open_account(peer);
        // Its request is most likely there already, and it may have left.
        self.on_event(time, peer, EpollFlags::EPOLLIN);
        if let Some(surplus) = self.places.surplus_visitor() {
            self.send_away(time, surplus);
        }
    }

    /// When the oldest visitor must leave.
    pub(super) fn next_visit_end(&self) -> Option<Moment> {
        self.places.oldest_visitor().map(|(_, until)| until)
    }

    pub(super) fn end_visits(&mut self, time: &mut Timekeeper, now: Moment) {
        while self.next_visit_end().is_some_and(|until| until <= now) {
            self.end_oldest_visit(time);
            self.keep_time(time, monotonic());
        }
    }

    /// Frees a visitor's descriptor, and says whether there was one.
    pub(super) fn end_oldest_visit(&mut self, time: &mut Timekeeper) -> bool {
        let oldest = self.places.oldest_visitor();
        oldest.map(|(peer, _)| self.send_away(time, peer)).is_some()
    }

    /// Runs any off that a visitor has sent by now, and closes its connection.
    fn send_away(&mut self, time: &mut Timekeeper, peer: PeerId) {
        self.run(time, peer, Run::Urgent);
        self.refuse(time, peer, &Id::Null);
    }

    fn refuse(&mut self, time: &mut Timekeeper, peer: PeerId, id: &Id) {
        if let Some(client) = &mut self.connections[peer] {
            let refusal = |out: &mut Vec<u8>| wire::put_error(out, id, &full_house());
            time.engine.peers.write(peer, refusal);
            if let Some(output) = time.engine.output(peer) {
                client.flush(output);
            }
            self.close(time, peer);
        }
    }

    fn close(&mut self, time: &mut Timekeeper, peer: PeerId) {
        let Some(client) = self.connections[peer].take() else {
            return;
        };
        // A guard that is being started shares the descriptor, which would keep it in the set.
        let _ = self.epoll.delete(&client.stream);
        match client.is_visitor {
            true => self.places.remove_visitor(peer),
            false => self.places.remove_member(),
        }
        if client.queued {
            self.turns.remove(peer);
        }
        time.engine.disconnect(peer);
    }

    pub(super) fn begin_pass(&mut self, now: Moment) {
        self.pass_start = now;
    }

    pub(super) fn on_event(&mut self, time: &mut Timekeeper, peer: PeerId, events: EpollFlags) {
        let now = monotonic();
        self.keep_time(time, now);
        let Some(Some(client)) = self.connections.get_mut(peer) else {
            return;
        };
        client.gone |= events.intersects(EpollFlags::EPOLLHUP | EpollFlags::EPOLLERR);
        if (events.contains(EpollFlags::EPOLLOUT) || client.gone)
            && let Some(output) = time.engine.output(peer)
        {
            client.flush(output);
        }
        if client.gone && time.engine.peers.must_wait(peer) {
            // Its last requests wait for the file to be read, which may take any time.
            time.engine.abandon_orders(peer);
            time.engine.peers.write(peer, |_| ());
        } else if client.queued && client.has_unread_lines() {
            time.engine.peers.write(peer, |_| ());
        } else if self.turns.is_empty() && now < self.pass_start + SLICE {
            self.run(time, peer, Run::All);
        } else {
            self.run(time, peer, Run::Urgent);
        }
    }

    /// Whether any client waits for a turn.
    pub(super) fn are_waiting(&self) -> bool {
        !self.turns.is_empty()
    }

    /// Runs the offs that have come to the front of clients that wait for a turn.
    pub(super) fn run_uncovered_offs(&mut self, time: &mut Timekeeper) {
        for peer in std::mem::take(&mut self.interrupted) {
            self.keep_time(time, monotonic());
            if self.connections[peer].as_ref().is_some_and(|c| c.queued) {
                self.run(time, peer, Run::Urgent);
            }
        }
    }

    /// Gives turns for a slice, or for as long as the pass has taken so far: a flood of offs or of
    /// connections must not starve the rest either.
    pub(super) fn give_turns(&mut self, time: &mut Timekeeper) {
        let now = monotonic();
        let end = now + SLICE.max(now - self.pass_start);
        while self.are_waiting() {
            self.keep_time(time, monotonic());
            if let Some(peer) = self.turns.pop()
                && let Some(client) = &mut self.connections[peer]
            {
                client.queued = false;
                self.run(time, peer, Run::All);
            }
            if end <= monotonic() {
                break;
            }
        }
    }

    /// Reads once, and runs the client's requests until its time is up or its queue is full.
    fn run(&mut self, time: &mut Timekeeper, peer: PeerId, which: Run) {
        let Some(client) = &mut self.connections[peer] else {
            return;
        };
        if !time.engine.peers.must_wait(peer) {
            client.fill(&mut self.scratch);
        }
        let mut now = monotonic();
        let start = now;
        let which = match which {
            Run::All if time.has_room(client.last_cost, now) => Run::All,
            _ => Run::Urgent,
        };
        while !time.engine.peers.must_wait(peer) && self.run_next(time, peer, which) {
            let before = std::mem::replace(&mut now, monotonic());
            let Some(client) = &mut self.connections[peer] else {
                break;
            };
            client.last_cost = now - before;
            if !client.has_unread_lines() {
                break;
            } else if now - start > TURN {
                self.interrupted.insert(peer);
                break;
            }
            time.run_due(now);
        }
        self.turns.charge(peer, monotonic() - start);
        time.engine.peers.write(peer, |_| ());
        self.deliver(time);
    }

    /// Runs the client's next request, and says whether it had one of this kind.
    fn run_next(&mut self, time: &mut Timekeeper, peer: PeerId, which: Run) -> bool {
        let Some(client) = &mut self.connections[peer] else {
            return false;
        };
        let decoded = match client.next_line() {
            None => return false,
            Some(Line::Whole(line)) if which == Run::Urgent && !may_be_urgent(line) => {
                client.put_back();
                return false;
            }
            Some(Line::Whole(line)) => wire::decode_request(line),
            Some(Line::TooLong) => Err(too_long()),
        };
        let picky = which == Run::Urgent || client.is_visitor;
        match decoded {
            Ok((id, request)) if !picky || is_urgent(&time.engine, &request) => {
                time.handle(Ticket { peer, id }, request);
            }
            Ok((id, _)) if client.is_visitor => self.refuse(time, peer, &id),
            Ok(_) => {
                client.put_back();
                return false;
            }
            Err(bad) => {
                let complaint = |out: &mut Vec<u8>| wire::put_malformed(out, bad);
                time.engine.peers.write(peer, complaint);
            }
        }
        true
    }

    /// Runs what is due, and tells the clients what came of it.
    fn keep_time(&mut self, time: &mut Timekeeper, now: Moment) {
        if time.run_due(now) {
            self.deliver(time);
        }
    }

    /// Sends new output, and brings each of those clients' interests up to date.
    pub(super) fn deliver(&mut self, time: &mut Timekeeper) {
        time.inform_guard();
        // Timers make more output, so a limit keeps this from going on for ever.
        let limit = self.connections.len();
        for count in 1.. {
            let Some(peer) = time.engine.peers.next_touched() else {
                break;
            };
            self.deliver_to(time, peer);
            if count % SENDS_AT_ONCE == 0 && count <= limit {
                time.run_due(monotonic());
            }
        }
    }

    fn deliver_to(&mut self, time: &mut Timekeeper, peer: PeerId) {
        let engine = &mut time.engine;
        let (Some(Some(client)), Some(output)) =
            (self.connections.get_mut(peer), engine.output(peer))
        else {
            return;
        };
        // A socket that was full is tried again only when it says that it has room.
        if !client.interest.contains(EpollFlags::EPOLLOUT) {
            client.flush(output);
        }
        let all_sent = output.is_empty();
        if all_sent && !client.gone {
            engine.catch_up(peer);
        }
        let unread = client.has_unread_lines();
        if client.finished && !unread && (client.gone || (all_sent && !engine.owes_reply(peer))) {
            return self.close(time, peer);
        }
        let may_run = !engine.peers.must_wait(peer);
        if may_run && unread && !std::mem::replace(&mut client.queued, true) {
            self.turns.push(peer);
        }
        let mut interest = EpollFlags::empty();
        interest.set(EpollFlags::EPOLLIN, may_run && !unread && !client.finished);
        interest.set(EpollFlags::EPOLLOUT, !all_sent);
        // A hang-up is reported whatever the interest, and would keep the loop awake.
        interest.set(EpollFlags::EPOLLONESHOT, client.gone && !may_run);
        if std::mem::replace(&mut client.interest, interest) != interest {
            let mut event = EpollEvent::new(interest, peer as u64);
            client.gone |= self.epoll.modify(&client.stream, &mut event).is_err();
        }
    }
}

/// Whether a request only turns outputs off, or asks what must be known before that.
fn is_urgent(engine: &Engine, request: &Request) -> bool {
    matches!(request, Request::Release(_)) || engine.is_harmless(request)
}

/// Spares the decoding of most lines that [`is_urgent`] would not pick.
fn may_be_urgent(line: &[u8]) -> bool {
    let methods = [r#""set""#, r#""safe""#, r#""release""#, r#""info""#];
    let mentioned = |method: &&str| memmem::find(line, method.as_bytes()).is_some();
    methods.iter().any(mentioned)
}

fn too_long() -> Malformed {
    Malformed {
        id: Id::Null,
        code: wire::INVALID_REQUEST,
        message: format!(
            "the line is longer than the limit of {MAX_LINE} bytes (64 KiB); split the request"
        ),
    }
}
