//! The connection to the daemon. Nothing here waits for a reply, so no event piles up behind one.

use std::collections::HashMap;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::bridge::{PATIENCE, connect};
use crate::client::{Session, Socket, Ticket};
use crate::error::{Result, bail};
use crate::protocol::reply::{Counts, Readings, Status};
use crate::protocol::request::{Count, Hello, Look, Names};
use crate::protocol::wire::Body;
use crate::protocol::{Access, Incoming, Method, Notice, Request, method};

/// Where the daemon is, and how the bridge comes before it.
#[derive(Clone)]
pub(super) struct Daemon {
    pub socket: PathBuf,
    pub access: Access,
    /// What the daemon's log calls the bridge.
    pub client: String,
}

impl Daemon {
    pub(super) fn new(socket: &Path, node: &str, write: bool) -> Self {
        Self {
            socket: socket.to_owned(),
            access: if write { Access::Write } else { Access::Read },
            client: format!("MQTT bridge {node}"),
        }
    }

    pub(super) fn hello(&self, notices: bool) -> method::Hello {
        let client = Some(self.client.clone());
        method::Hello(Hello { client, notices })
    }
}

/// Why a request was sent.
enum Purpose {
    Hello,
    Status(Ticket<Status>),
    Watch(Ticket<Readings>),
    Counts(Ticket<Counts>),
}

/// What the daemon has said.
pub(super) enum Report {
    Status(Box<Status>),
    /// The values that a watch starts from.
    Values(Readings),
    Counts(Counts),
    /// The outcome of a request from [`Link::send`].
    Outcome(u64, Result<()>),
    Notice(Notice),
    /// Something that only the link needed.
    Nothing,
}

pub(super) struct Link {
    session: Session<Socket>,
    pending: HashMap<u64, Purpose>,
    watching: bool,
    /// While a status is unanswered: when it was asked for, or the daemon last spoke since.
    silent_since: Option<Instant>,
    is_old: bool,
}

impl Link {
    pub(super) fn open(daemon: &Daemon) -> Result<Self> {
        let mut link = Self {
            session: connect(&daemon.socket, daemon.access)?,
            pending: HashMap::new(),
            watching: false,
            silent_since: None,
            is_old: false,
        };
        link.ask(daemon.hello(true), |_| Purpose::Hello)?;
        Ok(link)
    }

    /// Whether the daemon is of release 0.1.0, which lacks `hello`, `clear` and `expires_ns`.
    /// That is known by the first status.
    pub(super) fn is_old(&self) -> bool {
        self.is_old
    }

    /// The earliest time at which silence can make the bridge give the daemon up.
    pub(super) fn end_of_patience(&self, now: Instant) -> Instant {
        self.silent_since.unwrap_or(now) + PATIENCE
    }

    fn ask<M: Method>(
        &mut self,
        method: M,
        purpose: impl FnOnce(Ticket<M::Reply>) -> Purpose,
    ) -> Result<()> {
        let ticket = self.session.start(method)?;
        self.pending.insert(ticket.id, purpose(ticket));
        Ok(())
    }

    /// Starts a request, and returns the id of its [`Report::Outcome`].
    pub(super) fn send(&mut self, request: &Request) -> Result<u64> {
        self.session.send(request)
    }

    /// Asks for the status, and for events if none are subscribed to. Fails if the daemon is silent.
    pub(super) fn ask_status(&mut self, now: Instant) -> Result<()> {
        if now >= self.end_of_patience(now) {
            bail!(DaemonLost, "the daemon does not answer");
        } else if self.silent_since.is_some() {
            return Ok(());
        }
        self.silent_since = Some(now);
        self.ask(method::Status(Look::AT_PINS), Purpose::Status)?;
        if !std::mem::replace(&mut self.watching, true) {
            self.ask(method::Watch(Names { names: Vec::new() }), Purpose::Watch)?;
        }
        Ok(())
    }

    /// Asks for the counts, unless it has: that answer will be newer than any event so far.
    pub(super) fn ask_counts(&mut self) -> Result<()> {
        let mut pending = self.pending.values();
        if pending.any(|purpose| matches!(purpose, Purpose::Counts(_))) {
            return Ok(());
        }
        let all = Count {
            set: Default::default(),
            names: Vec::new(),
            reset: false,
        };
        self.ask(method::Count(all), Purpose::Counts)
    }

    /// The next report, or `None` once `timeout` has passed or `wake` is readable.
    pub(super) fn receive(
        &mut self,
        timeout: Duration,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Report>> {
        let Some(message) = self.session.receive(Some(timeout), wake)? else {
            return Ok(None);
        };
        self.silent_since = self.silent_since.map(|_| Instant::now());
        Ok(Some(match message {
            Incoming::Reply { id, outcome } => self.take_reply(id, outcome)?,
            Incoming::Notice(notice) => {
                self.watching &= !matches!(notice, Notice::Reloaded {});
                Report::Notice(notice)
            }
        }))
    }

    fn take_reply(&mut self, id: u64, outcome: Result<Body>) -> Result<Report> {
        Ok(match (self.pending.remove(&id), outcome) {
            (Some(Purpose::Hello), outcome) => {
                self.is_old = outcome.is_err();
                Report::Nothing
            }
            (Some(Purpose::Status(ticket)), outcome) => {
                self.silent_since = None;
                Report::Status(ticket.redeem(outcome)?.into())
            }
            // A faulty card can fail it. The status shows that, and the next one tries again.
            (Some(Purpose::Watch(_)), Err(_)) => {
                self.watching = false;
                Report::Nothing
            }
            (Some(Purpose::Watch(ticket)), outcome) => Report::Values(ticket.redeem(outcome)?),
            (Some(Purpose::Counts(_)), Err(_)) => Report::Nothing,
            (Some(Purpose::Counts(ticket)), outcome) => Report::Counts(ticket.redeem(outcome)?),
            (None, outcome) => Report::Outcome(id, outcome.map(drop)),
        })
    }
}
