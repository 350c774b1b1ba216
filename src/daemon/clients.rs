//! Admits clients, runs their requests, and sends them their output.
//!
//! Each pass of the event loop has a short time slice for ordinary requests, and those that do not
//! fit wait for a turn. A turn-off runs as soon as it is read, so it waits for at most one pass,
//! and not for every busy client to have its turn. Timers run between any two steps.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::socket::sockopt::{PeerCredentials, SndBuf};
use nix::sys::socket::{getsockopt, setsockopt};

use super::connection::Connection;
use super::connection_limits::{ClientClass, ConnectionLimits, too_many_clients, too_many_readers};
use super::fair_queue::FairQueue;
use super::inbox::{self, Taken};
use super::timekeeper::Timekeeper;
use crate::control::engine::PeerId;
use crate::control::plant::Who;
use crate::control::store::DaemonKind;
use crate::rpc::protocol::Access;
use crate::rpc::protocol::wire::{self, Id};
use crate::time::{Timestamp, monotonic};

/// How long one client's requests may run before the others get a turn.
const TURN: Duration = Duration::from_micros(200);
/// How long clients may take turns before the loop checks for turn-offs again.
const SLICE: Duration = Duration::from_millis(1);
/// How many clients are sent their output between two checks of the timers.
const SENDS_AT_ONCE: usize = 8;
/// How long a client may read nothing while its requests wait behind its unread replies. The daemon
/// may need twice this time to be sure.
const READ_TIMEOUT: Duration = Duration::from_secs(2);

/// Which of a client's requests run now.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Run {
    All,
    /// Only the requests at the front of its queue for which `Engine::is_urgent` is true.
    Urgent,
}

/// The sockets' side of the clients. The engine's side is `Peers`, which has the same ids.
pub(super) struct Clients {
    epoll: Rc<Epoll>,
    /// Indexed by the engine's id for each client, which is also the client's label in `epoll`.
    connections: Vec<Option<Connection>>,
    limits: ConnectionLimits,
    queue: FairQueue,
    /// Clients whose turn ran out, and whose next request may be a turn-off.
    interrupted: BTreeSet<PeerId>,
    /// Clients whose slow request waits for a gap between timers, and when each may try again.
    postponed: BTreeMap<PeerId, Timestamp>,
    /// Clients whose requests wait behind their unread replies, and by when each must read some.
    blocked: BTreeMap<PeerId, Timestamp>,
    /// For a temporary daemon, the clients that have just left. They wait to see whether it exits.
    pub leaving: Option<Vec<Connection>>,
    pass_start: Timestamp,
    scratch: Vec<u8>,
}

impl Clients {
    pub(super) fn new(epoll: Rc<Epoll>, kind: DaemonKind) -> Self {
        Self {
            epoll,
            connections: Vec::new(),
            limits: ConnectionLimits::new(),
            queue: FairQueue::default(),
            interrupted: BTreeSet::new(),
            postponed: BTreeMap::new(),
            blocked: BTreeMap::new(),
            leaving: (kind == DaemonKind::Temporary).then(Vec::new),
            pass_start: Timestamp::ZERO,
            scratch: vec![0; 16 * 1024],
        }
    }

    /// Accepts a new client. With `must_leave` it gets no regular connection slot, even if one is
    /// free.
    pub(super) fn admit(
        &mut self,
        keeper: &mut Timekeeper,
        stream: UnixStream,
        access: Access,
        must_leave: bool,
    ) {
        let Ok(credentials) = getsockopt(&stream, PeerCredentials) else {
            return;
        };
        let class = match access {
            Access::Write if !must_leave && self.limits.take(ClientClass::Regular) => {
                ClientClass::Regular
            }
            Access::Write => ClientClass::OverflowClient,
            Access::Read if !must_leave && self.limits.take(ClientClass::Reader) => {
                ClientClass::Reader
            }
            Access::Read => {
                let mut refusal = Vec::new();
                wire::put_error(&mut refusal, &Id::Null, &too_many_readers());
                Connection::new(stream, ClientClass::Reader).flush(&mut refusal);
                return;
            }
        };
        let (uid, pid) = (credentials.uid(), credentials.pid().cast_unsigned());
        let peer = keeper.engine.peers.add(Who::new(uid, pid), access);
        let client = Connection::new(stream, class);
        let event = EpollEvent::new(client.interest, peer as u64);
        if let Err(cause) = self.epoll.add(&client.stream, event) {
            log::warn!("cannot accept a client: {cause}");
            self.limits.release(class, peer);
            return keeper.engine.disconnect(peer);
        }
        if class == ClientClass::OverflowClient {
            self.limits.add_overflow(peer, pid, monotonic());
        }
        let count = self.connections.len().max(peer + 1);
        self.connections.resize_with(count, || None);
        self.connections[peer] = Some(client);
        self.queue.open_account(peer);
        // The client has probably sent its request already, and may even have disconnected.
        self.on_event(keeper, peer, EpollFlags::EPOLLIN);
        if let Some(surplus) = self.limits.surplus_overflow() {
            self.disconnect_overflow(keeper, surplus);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.connections.iter().all(Option::is_none)
    }

    /// When the oldest overflow client must be disconnected.
    fn next_overflow_deadline(&self) -> Option<Timestamp> {
        self.limits.oldest_overflow().map(|(_, until)| until)
    }

    /// When [`Self::do_housekeeping`] next has work.
    pub(super) fn next_housekeeping(&self) -> Option<Timestamp> {
        let retries = self
            .postponed
            .values()
            .chain(self.blocked.values())
            .copied();
        retries.chain(self.next_overflow_deadline()).min()
    }

    pub(super) fn do_housekeeping(&mut self, keeper: &mut Timekeeper, now: Timestamp) {
        self.postponed.retain(|&peer, until| {
            if *until <= now {
                self.queue.push(peer);
            }
            *until > now
        });
        while self
            .next_overflow_deadline()
            .is_some_and(|until| until <= now)
        {
            self.drop_oldest_overflow(keeper);
            self.run_due_timers(keeper, monotonic());
        }
        while let Some((&peer, _)) = self.blocked.iter().find(|&(_, &until)| until <= now) {
            self.blocked.remove(&peer);
            self.stop_answering_unless_reading(keeper, peer);
            self.run_due_timers(keeper, monotonic());
        }
    }

    /// Drops the replies of a blocked client that has read nothing, so that its requests run. Its
    /// connection stays open for requests, because its turn-off may be yet to come.
    fn stop_answering_unless_reading(&mut self, keeper: &mut Timekeeper, peer: PeerId) {
        let engine = &mut keeper.engine;
        if let (Some(client), Some(output)) = (&mut self.connections[peer], engine.output(peer))
            && !client.flush(output)
        {
            client.stop_sending(output);
            log::warn!(
                "{} does not read its replies, so it gets no more of them; its requests still run",
                engine.peers.identity(peer)
            );
        }
        engine.peers.write(peer, |_| ());
    }

    /// Disconnects the oldest overflow client to free its descriptor. Returns whether there was
    /// one.
    pub(super) fn drop_oldest_overflow(&mut self, keeper: &mut Timekeeper) -> bool {
        let oldest = self.limits.oldest_overflow();
        oldest
            .map(|(peer, _)| self.disconnect_overflow(keeper, peer))
            .is_some()
    }

    /// Runs any turn-offs that an overflow client has sent so far, and closes its connection.
    fn disconnect_overflow(&mut self, keeper: &mut Timekeeper, peer: PeerId) {
        self.run(keeper, peer, Run::Urgent);
        let refusal = |out: &mut Vec<u8>| wire::put_error(out, &Id::Null, &too_many_clients());
        keeper.engine.peers.write(peer, refusal);
        self.flush_and_close(keeper, peer);
    }

    fn flush_and_close(&mut self, keeper: &mut Timekeeper, peer: PeerId) {
        if let Some(client) = &mut self.connections[peer] {
            if let Some(output) = keeper.engine.output(peer) {
                client.flush(output);
            }
            self.close(keeper, peer);
        }
    }

    fn close(&mut self, keeper: &mut Timekeeper, peer: PeerId) {
        let Some(client) = self.connections[peer].take() else {
            return;
        };
        // Closing is not enough: a supervisor that is being started shares the descriptor, which
        // would keep it in the epoll set.
        let _ = self.epoll.delete(&client.stream);
        self.limits.release(client.class, peer);
        self.blocked.remove(&peer);
        if client.queued {
            self.queue.remove(peer);
            self.postponed.remove(&peer);
        }
        keeper.engine.disconnect(peer);
        if let Some(leaving) = &mut self.leaving {
            leaving.push(client);
        }
    }

    /// Sends every client all its output, as the daemon ends.
    pub(super) fn flush_all(&mut self, keeper: &mut Timekeeper) {
        keeper.forward_log(None);
        for (peer, client) in self.connections.iter_mut().enumerate() {
            if let (Some(client), Some(output)) = (client, keeper.engine.output(peer)) {
                // This makes room for a client that is slow to read. The kernel caps the size.
                let _ = setsockopt(&client.stream, SndBuf, &(1 << 20));
                client.flush(output);
            }
        }
    }

    pub(super) fn begin_pass(&mut self, now: Timestamp) {
        self.pass_start = now;
    }

    /// Sends a client's waiting output, and then runs its requests: all of them if there is time,
    /// and otherwise only the urgent ones.
    pub(super) fn on_event(&mut self, keeper: &mut Timekeeper, peer: PeerId, events: EpollFlags) {
        let now = monotonic();
        self.run_due_timers(keeper, now);
        let Some(Some(client)) = self.connections.get_mut(peer) else {
            return;
        };
        client.gone |= events.intersects(EpollFlags::EPOLLHUP | EpollFlags::EPOLLERR);
        if (events.contains(EpollFlags::EPOLLOUT) || client.gone)
            && let Some(output) = keeper.engine.output(peer)
            && client.flush(output)
        {
            self.blocked.remove(&peer);
        }
        if client.gone && keeper.engine.peers.must_wait(peer) {
            // The client's last requests are waiting for the config file to be read, which can take
            // arbitrarily long.
            keeper.engine.abandon_jobs(peer);
            keeper.engine.peers.write(peer, |_| ());
        } else if client.queued && client.has_unread_lines() {
            keeper.engine.peers.write(peer, |_| ());
        } else if self.queue.is_empty() && now < self.pass_start + SLICE {
            self.run(keeper, peer, Run::All);
        } else {
            self.run(keeper, peer, Run::Urgent);
        }
    }

    /// Whether any client waits for a turn.
    pub(super) fn are_waiting(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Runs the turn-offs that have reached the front of a waiting client's queue.
    pub(super) fn run_queued_turn_offs(&mut self, keeper: &mut Timekeeper) {
        for peer in std::mem::take(&mut self.interrupted) {
            self.run_due_timers(keeper, monotonic());
            if self.connections[peer].as_ref().is_some_and(|c| c.queued) {
                self.run(keeper, peer, Run::Urgent);
            }
        }
    }

    /// Gives waiting clients their turns for one time slice, or for as long as this pass has taken
    /// so far if that is longer. That way a flood of turn-offs or connections cannot starve other
    /// requests.
    pub(super) fn give_turns(&mut self, keeper: &mut Timekeeper) {
        if !self.are_waiting() {
            return;
        }
        let now = monotonic();
        let end = now + SLICE.max(now - self.pass_start);
        while self.are_waiting() {
            self.run_due_timers(keeper, monotonic());
            if let Some(peer) = self.queue.pop()
                && let Some(client) = &mut self.connections[peer]
            {
                client.queued = false;
                self.run(keeper, peer, Run::All);
            }
            if end <= monotonic() {
                break;
            }
        }
    }

    /// Reads once, and runs the client's requests until its time is up or its queue is full.
    fn run(&mut self, keeper: &mut Timekeeper, peer: PeerId, which: Run) {
        let Some(client) = &mut self.connections[peer] else {
            return;
        };
        if !keeper.engine.peers.is_paused(peer) {
            client.fill(&mut self.scratch);
        }
        let mut now = monotonic();
        let start = now;
        let postponed = match which {
            Run::All => client
                .slow_requests
                .postponed_until(now, || keeper.engine.next_wake()),
            Run::Urgent => None,
        };
        let which = postponed.map_or(which, |_| Run::Urgent);
        while !keeper.engine.peers.must_wait(peer) && self.run_next(keeper, peer, which) {
            let before = std::mem::replace(&mut now, monotonic());
            let Some(client) = &mut self.connections[peer] else {
                break;
            };
            client.slow_requests.last_cost = now - before;
            if !client.has_unread_lines() {
                break;
            } else if now - start > TURN {
                self.interrupted.insert(peer);
                break;
            }
            keeper.run_due(now);
        }
        self.queue.charge(peer, now - start);
        if let (Some(until), Some(client)) = (postponed, &mut self.connections[peer])
            && client.has_unread_lines()
            && !std::mem::replace(&mut client.queued, true)
        {
            self.postponed.insert(peer, until);
        }
        keeper.engine.peers.write(peer, |_| ());
        self.deliver(keeper);
    }

    /// Runs the client's next request. Returns `false` if it has none that `which` allows.
    fn run_next(&mut self, keeper: &mut Timekeeper, peer: PeerId, which: Run) -> bool {
        let Some(client) = &mut self.connections[peer] else {
            return false;
        };
        let is_overflow = client.class == ClientClass::OverflowClient;
        match inbox::take(client, peer, &mut keeper.engine, which == Run::Urgent) {
            Taken::Nothing => return false,
            Taken::Handled => {}
            Taken::Request(reply_to, request)
                if is_overflow && !keeper.engine.is_urgent(&request) =>
            {
                // Keep the connection open during a batch, because the rest of it may be turn-offs.
                let leaves = reply_to.batch.is_none() && client.batch.is_none();
                keeper.engine.refuse(reply_to, &request, too_many_clients());
                if leaves {
                    self.flush_and_close(keeper, peer);
                }
            }
            Taken::Request(reply_to, request) => keeper.handle(reply_to, request),
        }
        true
    }

    /// Runs the timers that are due, and sends the resulting output to the clients.
    fn run_due_timers(&mut self, keeper: &mut Timekeeper, now: Timestamp) {
        if keeper.run_due(now) {
            self.deliver(keeper);
        }
    }

    /// Sends new output, and updates the epoll interest of each client that had some.
    pub(super) fn deliver(&mut self, keeper: &mut Timekeeper) {
        // A scan or an interrupt may have found a fault, whose turn-off has to be retried.
        if keeper.engine.times_outputs() {
            keeper.supervisor.feed(monotonic());
        }
        keeper.forward_log(None);
        // Timers produce more output, so without a limit this loop might never end.
        let limit = self.connections.len();
        for count in 1.. {
            let Some(peer) = keeper.engine.peers.next_touched() else {
                break;
            };
            self.deliver_to(keeper, peer);
            if count % SENDS_AT_ONCE == 0 && count <= limit {
                keeper.run_due(monotonic());
            }
        }
    }

    fn deliver_to(&mut self, keeper: &mut Timekeeper, peer: PeerId) {
        let engine = &mut keeper.engine;
        let (Some(Some(client)), Some(output)) =
            (self.connections.get_mut(peer), engine.output(peer))
        else {
            return;
        };
        // After a socket was full, do not write to it again until epoll reports room.
        if !client.interest.contains(EpollFlags::EPOLLOUT) {
            client.flush(output);
        }
        let all_sent = output.is_empty();
        if all_sent && !client.gone {
            engine.catch_up(peer);
        }
        let unread = client.has_unread_lines();
        // A command closes its side of the connection to a temporary daemon only when it exits.
        let has_left = client.gone || self.leaving.is_some();
        if client.finished && !unread && (has_left || (all_sent && !engine.owes_reply(peer))) {
            return self.close(keeper, peer);
        }
        let may_run = !engine.peers.must_wait(peer);
        if may_run && unread && !std::mem::replace(&mut client.queued, true) {
            self.queue.push(peer);
        }
        if unread && engine.peers.is_full(peer) {
            let deadline = || monotonic() + READ_TIMEOUT;
            self.blocked.entry(peer).or_insert_with(deadline);
        } else {
            self.blocked.remove(&peer);
        }
        let mut interest = EpollFlags::empty();
        let may_read = !engine.peers.is_paused(peer) && !unread && !client.finished;
        interest.set(EpollFlags::EPOLLIN, may_read);
        interest.set(EpollFlags::EPOLLOUT, !all_sent);
        // epoll reports a hang-up whatever the interest is, which would make the loop spin.
        let must_wait = !may_run || self.postponed.contains_key(&peer);
        interest.set(EpollFlags::EPOLLONESHOT, client.gone && must_wait);
        if std::mem::replace(&mut client.interest, interest) != interest {
            let mut event = EpollEvent::new(interest, peer as u64);
            client.gone |= self.epoll.modify(&client.stream, &mut event).is_err();
        }
    }
}
