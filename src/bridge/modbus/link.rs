//! A connection to the daemon, and the map that holds for it.
//!
//! A map is kept until the daemon tells of a reload. That notice may come late, so each write names
//! its map's revision, and the daemon refuses it under any other. A daemon of release 0.1.0 has
//! neither, and is asked for its whole `status` before each request.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::frame::Query;
use super::held::Held;
use super::map::Map;
use crate::bridge::{PATIENCE, connect, connect_if_room, no_room};
use crate::client::{Session, Socket};
use crate::error::{Error, ErrorKind, Result, error};
use crate::protocol::request::{Hello, Look, Set};
use crate::protocol::wire::Body;
use crate::protocol::{Access, Incoming, Method, Notice, READ_SOCKET, Request, method};

/// How often a request is tried if reloads keep overtaking it.
pub(super) const TRIES: usize = 3;

/// What all links share.
pub(super) struct Daemon {
    socket: PathBuf,
    /// The newest map with a revision. A full daemon takes offs, but gives no `status` to find
    /// their lines by.
    map: Mutex<Option<Arc<Map>>>,
    pub held: Held,
}

impl Daemon {
    pub(super) fn new(socket: PathBuf) -> Self {
        Self {
            socket,
            map: Mutex::default(),
            held: Held::default(),
        }
    }

    fn map(&self) -> MutexGuard<'_, Option<Arc<Map>>> {
        self.map.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Asks on the read-only socket, which has places of its own.
    fn fetch_map_beside(&self) -> Option<()> {
        let mut session = connect(&self.socket.with_file_name(READ_SOCKET), Access::Read).ok()?;
        let status = session.call_within(method::Status(Look::WITHOUT_READING), Some(PATIENCE));
        *self.map() = Some(Arc::new(Map::new(&status.ok()?)));
        Some(())
    }
}

/// It connects when it is first used, and again after a loss.
pub(super) struct Link<'a> {
    daemon: &'a Daemon,
    access: Access,
    /// What the daemon's log calls it.
    name: String,
    session: Option<Session<Socket>>,
    map: Option<Arc<Map>>,
    /// Whether the daemon is of release 0.1.0.
    is_old: bool,
    /// Whether the last connection was given up because the daemon did not take it or answer.
    timed_out: bool,
    /// How many connections it has lost.
    losses: u64,
    /// The requests whose replies are yet to come.
    unanswered: Vec<Sent>,
    /// Replies that nobody was waiting for. A lost connection fails all its requests here.
    replies: VecDeque<(Sent, Result<Body>)>,
}

/// Stands for a request. Each connection numbers its own from the start.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) struct Sent {
    connection: u64,
    id: u64,
}

impl<'a> Link<'a> {
    pub(super) fn new(daemon: &'a Daemon, access: Access, name: String) -> Self {
        Self {
            daemon,
            access,
            name,
            session: None,
            map: None,
            is_old: false,
            timed_out: false,
            losses: 0,
            unanswered: Vec::new(),
            replies: VecDeque::new(),
        }
    }

    pub(super) fn held(&self) -> &'a Held {
        &self.daemon.held
    }

    pub(super) fn is_open(&self) -> bool {
        self.session.is_some()
    }

    pub(super) fn timed_out(&self) -> bool {
        self.timed_out
    }

    /// Whether the daemon has told of a reload since [`Self::map`] last returned.
    pub(super) fn is_outdated(&self) -> bool {
        self.is_open() && !self.is_old && self.map.is_none()
    }

    /// Whether it is connected, and has heard of no reload since [`Self::map`] last returned.
    pub(super) fn is_current(&self) -> bool {
        self.map.is_some()
    }

    fn hello(&self) -> method::Hello {
        method::Hello(Hello {
            client: Some(self.name.clone()),
            notices: true,
        })
    }

    /// Connects, unless it is connected.
    pub(super) fn open(&mut self) -> Result<()> {
        if self.is_open() {
            return Ok(());
        }
        (self.timed_out, self.is_old) = (false, false);
        self.session = connect_if_room(&self.daemon.socket, self.access)?;
        if !self.is_open() {
            self.timed_out = true;
            return Err(no_room());
        }
        match self.call(self.hello()) {
            Ok(info) => {
                let known = self.daemon.map().clone();
                self.map = known.filter(|map| map.revision == info.revision);
            }
            Err(unknown) if unknown.kind() == ErrorKind::Usage => self.is_old = true,
            Err(error) => return Err(self.close(error)),
        }
        Ok(())
    }

    /// Drops the connection, which cancels its starts that wait. It returns the reason.
    pub(super) fn close(&mut self, why: Error) -> Error {
        (self.session, self.map) = (None, None);
        self.losses += 1;
        let failed = self.unanswered.drain(..).map(|id| (id, Err(why.clone())));
        self.replies.extend(failed);
        why
    }

    /// The map in force, as far as is known. Its readings are not current.
    pub(super) fn map(&mut self) -> Result<Arc<Map>> {
        self.open()?;
        if let Some(map) = self.map.as_ref().filter(|_| !self.is_old) {
            return Ok(Arc::clone(map));
        }
        let look = match self.is_old {
            true => Look::AT_PINS,
            false => Look::WITHOUT_READING,
        };
        match self.call(method::Status(look)) {
            Ok(status) => {
                let map = Arc::new(Map::new(&status));
                self.map = Some(Arc::clone(&map));
                if !self.is_old {
                    self.daemon.map().clone_from(&self.map);
                }
                Ok(map)
            }
            Err(full) if full.kind() == ErrorKind::Limit => {
                let full = self.close(full);
                self.daemon.fetch_map_beside();
                self.open()?;
                self.map.clone().ok_or(full)
            }
            Err(error) => Err(error),
        }
    }

    /// The newest map that any link has had.
    pub(super) fn last_map(&self) -> Option<Arc<Map>> {
        self.daemon.map().clone()
    }

    /// A map with current readings, all of one moment, for at least the addresses of a query.
    pub(super) fn look_at(&mut self, query: &Query) -> Result<Arc<Map>> {
        for _ in 0..TRIES {
            let map = self.map()?;
            if self.is_old {
                return Ok(map);
            }
            match self.call(method::Status(map.look(query))) {
                Ok(status) if status.info.revision == map.revision => {
                    return Ok(Arc::new(Map::new(&status)));
                }
                Err(error) if !self.is_outdated() => return Err(error),
                _ => self.map = None,
            }
        }
        Err(error!(Timeout, "the configuration keeps changing"; "send it again"))
    }

    /// Starts a request on the open connection. Its reply comes from [`Self::await_reply`] or
    /// [`Self::next_reply`].
    pub(super) fn send(&mut self, request: &Request) -> Result<Sent> {
        let id = self.session()?.send(request)?;
        Ok(self.expect(id))
    }

    fn expect(&mut self, id: u64) -> Sent {
        let connection = self.losses;
        self.unanswered.push(Sent { connection, id });
        Sent { connection, id }
    }

    /// Sends a request and waits for its result. A daemon that is silent counts as lost.
    pub(super) fn call<M: Method>(&mut self, method: M) -> Result<M::Reply> {
        let ticket = self.session()?.start(method)?;
        let sent = self.expect(ticket.id);
        let outcome = self.await_reply(sent, PATIENCE).unwrap_or_else(|| {
            self.timed_out = true;
            self.unanswered.retain(|&other| other != sent);
            Err(self.close(error!(
                DaemonLost,
                "the daemon does not answer";
                "if it is frozen, kill it and run `dio8255 safe`"
            )))
        });
        ticket.redeem(outcome)
    }

    /// Leaves offs on a connection of their own, for a silent daemon to find when it wakes. If it
    /// has no room for one, they are held.
    pub(super) fn leave(&self, offs: &Set) -> Result<()> {
        let Some(mut session) = connect_if_room(&self.daemon.socket, self.access)? else {
            let names = offs.values.0.iter().map(|(name, _)| name.clone());
            self.held().add_lines(names);
            return Ok(());
        };
        session.start(self.hello())?;
        session.start(method::Set(offs.clone())).map(drop)
    }

    fn session(&mut self) -> Result<&mut Session<Socket>> {
        (self.session.as_mut())
            .ok_or_else(|| error!(DaemonLost, "lost the daemon"; "send the request again"))
    }

    /// The reply to a request, or `None` if it has not come within `patience`.
    pub(super) fn await_reply(&mut self, sent: Sent, patience: Duration) -> Option<Result<Body>> {
        let deadline = Instant::now() + patience;
        let mut left = Some(patience);
        loop {
            if let Some(at) = self.replies.iter().rposition(|reply| reply.0 == sent) {
                return self.replies.remove(at).map(|(_, outcome)| outcome);
            }
            let heard = self.hear(Some(left?), None);
            // A process that was frozen looks once more, since the reply may have come meanwhile.
            let in_time = heard || left != Some(Duration::ZERO);
            left = (in_time && self.is_open())
                .then(|| deadline.saturating_duration_since(Instant::now()));
        }
    }

    /// A reply that has come, and that nobody has waited for.
    pub(super) fn next_reply(&mut self) -> Option<(Sent, Result<()>)> {
        let (sent, outcome) = self.replies.pop_front()?;
        Some((sent, outcome.map(drop)))
    }

    /// Takes in one message. Says whether any came before `timeout`, or before `wake` was readable.
    pub(super) fn hear(&mut self, timeout: Option<Duration>, wake: Option<BorrowedFd<'_>>) -> bool {
        let Some(session) = &mut self.session else {
            return false;
        };
        match session.receive(timeout, wake) {
            Ok(None) => return false,
            Ok(Some(Incoming::Reply { id, outcome })) => {
                let connection = self.losses;
                let sent = Sent { connection, id };
                self.unanswered.retain(|&other| other != sent);
                self.replies.push_back((sent, outcome));
            }
            Ok(Some(Incoming::Notice(Notice::Reloaded {} | Notice::Lost { .. }))) => {
                self.map = None;
            }
            Ok(Some(Incoming::Notice(_))) => {}
            Err(error) => drop(self.close(error)),
        }
        true
    }
}
