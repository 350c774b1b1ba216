//! A bridge's connection to the daemon. It can be reopened after a loss, and it closes if the
//! daemon stops responding.

use std::collections::{BTreeSet, VecDeque};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::TIMEOUT;
use crate::error::{Error, ErrorKind, Result, error};
use crate::rpc::client::{Session, Socket};
use crate::rpc::protocol::request::Hello;
use crate::rpc::protocol::wire::Body;
use crate::rpc::protocol::{Access, Incoming, Method, Notice, Request, method};

/// How long `connect` may wait for room in the daemon's listen queue. It is short because the MQTT
/// bridge does nothing else in the meantime.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(250);

/// The suggested fix when the daemon is not responding.
pub(super) const IF_NOT_RESPONDING: &str =
    "if it stays unresponsive, kill it and run `dio8255 safe`";

/// Identifies a request. Request numbers restart on each connection, so the id names the connection
/// too.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct RequestId {
    connection: u64,
    number: u64,
}

/// What has happened on a link.
pub(super) enum Event {
    Reply(RequestId, Result<Body>),
    Notice(Notice),
    /// The connection has ended. A failed reply follows for each request that was unanswered.
    Closed(Error),
}

/// A connection to the daemon that tracks its unanswered requests and queues what arrives as
/// [`Event`]s.
pub(super) struct Link {
    socket: PathBuf,
    access: Access,
    /// The bridge's name in the daemon's log.
    client: String,
    session: Option<Session<Socket>>,
    /// How many connections have ended.
    closed: u64,
    /// How many reloads the daemon has announced. Lost notifications count too, since a reload may
    /// have been among them.
    reloads: u64,
    timed_out: bool,
    unanswered: BTreeSet<RequestId>,
    /// A request that the daemon should answer at once, and the time at which the link closes if
    /// the daemon has sent nothing.
    urgent: Option<(RequestId, Instant)>,
    events: VecDeque<Event>,
}

impl Link {
    pub(super) fn new(socket: &Path, access: Access, client: impl Into<String>) -> Self {
        Self {
            socket: socket.to_owned(),
            access,
            client: client.into(),
            session: None,
            closed: 0,
            reloads: 0,
            timed_out: false,
            unanswered: BTreeSet::new(),
            urgent: None,
            events: VecDeque::new(),
        }
    }

    /// Fails if the bridge has no permission to use the socket. A missing daemon is not an error,
    /// since it may start later.
    pub(super) fn check_access(socket: &Path, access: Access) -> Result<()> {
        match Socket::connect_within(socket, access, CONNECT_TIMEOUT) {
            Err(denied) if denied.kind() == ErrorKind::Permission => Err(denied),
            _ => Ok(()),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.session.is_some()
    }

    /// Whether the daemon was running at the last attempt, but did not accept the connection or did
    /// not answer.
    pub(super) fn timed_out(&self) -> bool {
        self.timed_out
    }

    /// A number that changes whenever the active config may have changed.
    pub(super) fn generation(&self) -> u64 {
        self.closed + self.reloads
    }

    /// Connects a closed link and sends `hello`. Returns the id of that request without waiting for
    /// the reply.
    pub(super) fn open(&mut self) -> Result<RequestId> {
        let socket = Socket::connect_within(&self.socket, self.access, CONNECT_TIMEOUT);
        self.timed_out = matches!(socket, Ok(None));
        let no_room =
            || error!(DaemonLost, "the daemon takes no connection"; "{IF_NOT_RESPONDING}");
        self.session = Some(Session::new(socket?.ok_or_else(no_room)?));
        self.send(method::Hello(Hello {
            client: Some(self.client.clone()),
            notices: true,
        }))
    }

    /// Drops the connection, which cancels its delayed turn-ons. Returns the reason.
    pub(super) fn close(&mut self, reason: Error) -> Error {
        if self.session.take().is_some() {
            self.closed += 1;
            self.urgent = None;
            self.events.push_back(Event::Closed(reason.clone()));
            let unanswered = std::mem::take(&mut self.unanswered).into_iter();
            let failed = unanswered.map(|id| Event::Reply(id, Err(reason.clone())));
            self.events.extend(failed);
        }
        reason
    }

    /// Starts a request, whose reply may take any time.
    pub(super) fn send(&mut self, request: impl Into<Request>) -> Result<RequestId> {
        let lost = || error!(DaemonLost, "lost the daemon"; "send the request again");
        let session = self.session.as_mut().ok_or_else(lost)?;
        let id = RequestId {
            connection: self.closed,
            number: session.send(&request.into())?,
        };
        self.unanswered.insert(id);
        Ok(id)
    }

    /// Makes the link close if the daemon stays silent for [`TIMEOUT`] before it answers `id`.
    pub(super) fn expect_soon(&mut self, id: RequestId) {
        if self.unanswered.contains(&id) {
            self.urgent = Some((id, self.silence_deadline()));
        }
    }

    /// The earliest time at which silence can close the link.
    pub(super) fn silence_deadline(&self) -> Instant {
        let deadline = self.urgent.map(|(_, deadline)| deadline);
        deadline.unwrap_or_else(|| Instant::now() + TIMEOUT)
    }

    /// Sends a request and waits for its result. Other events stay for [`Self::next_event`].
    pub(super) fn call<M: Method>(&mut self, method: M) -> Result<M::Reply> {
        let id = self.send(method)?;
        self.result(id)?.parse()
    }

    /// Waits for the reply to a request that the daemon should answer at once.
    pub(super) fn result(&mut self, id: RequestId) -> Result<Body> {
        self.expect_soon(id);
        while self.unanswered.contains(&id) {
            self.listen(None, None);
        }
        let taken = || Err(error!(DaemonLost, "the daemon's reply was lost"));
        self.take_reply(id).unwrap_or_else(taken)
    }

    /// The reply to a request, or `None` if it has not come within `timeout`.
    pub(super) fn reply_within(
        &mut self,
        id: RequestId,
        timeout: Duration,
    ) -> Option<Result<Body>> {
        let deadline = Instant::now() + timeout;
        while self.unanswered.contains(&id) {
            let left = deadline.saturating_duration_since(Instant::now());
            if !self.listen(Some(left), None) && left.is_zero() {
                break;
            }
        }
        self.take_reply(id)
    }

    fn take_reply(&mut self, id: RequestId) -> Option<Result<Body>> {
        let is_reply = |event: &Event| matches!(event, Event::Reply(other, _) if *other == id);
        match self.events.remove(self.events.iter().rposition(is_reply)?) {
            Some(Event::Reply(_, outcome)) => Some(outcome),
            _ => None,
        }
    }

    /// The oldest event that [`Self::listen`] has collected.
    pub(super) fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Queues one event. Returns false if `timeout` passed, or `wake` became readable, before any
    /// arrived.
    pub(super) fn listen(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> bool {
        let Some(session) = &mut self.session else {
            return false;
        };
        let left = (self.urgent).map(|(_, at)| at.saturating_duration_since(Instant::now()));
        // Read once more at the deadline. If the bridge itself was stalled, the reply may have
        // arrived in the meantime.
        let is_last_read = left == Some(Duration::ZERO);
        let timeout = timeout.into_iter().chain(left).min();
        match session.receive(timeout, wake.filter(|_| !is_last_read)) {
            Ok(Some(message)) => self.collect(message),
            Ok(None) if !is_last_read => return false,
            Ok(None) => {
                self.timed_out = true;
                self.close(error!(DaemonLost, "the daemon does not answer"; "{IF_NOT_RESPONDING}"));
            }
            Err(error) => drop(self.close(error)),
        }
        true
    }

    fn collect(&mut self, message: Incoming) {
        self.urgent = self.urgent.map(|(id, _)| (id, Instant::now() + TIMEOUT));
        self.events.push_back(match message {
            Incoming::Reply { id, outcome } => {
                let id = RequestId {
                    connection: self.closed,
                    number: id,
                };
                self.unanswered.remove(&id);
                self.urgent.take_if(|(urgent, _)| *urgent == id);
                Event::Reply(id, outcome)
            }
            Incoming::Notice(notice) => {
                let may_be_reload = matches!(notice, Notice::Reloaded {} | Notice::Lost { .. });
                self.reloads += u64::from(may_be_reload);
                Event::Notice(notice)
            }
        });
    }
}
