//! Tracks the requests that a command has made and the messages that it has received. This lets the
//! command continue with another daemon, while its caller sees one unbroken session.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::SystemTime;

use crate::error::Result;
use crate::rpc::protocol::internal::{Opened, Reattach, Unfinished};
use crate::rpc::protocol::reply::Readings;
use crate::rpc::protocol::request::Names;
use crate::rpc::protocol::wire::Body;
use crate::rpc::protocol::{Event, Incoming, Notice, Request, Value};
use crate::time::{Timestamp, monotonic, time_of_day};

/// The first id for internal requests, which the caller did not make. The caller's ids start at 1.
pub(super) const FIRST_INTERNAL_ID: u64 = 1 << 52;

/// The state of the caller's `watch` request.
struct Subscription {
    names: Names,
    /// The last value that the caller received for each name.
    values: HashMap<String, Value>,
    /// The sequence number of the caller's last event.
    seq: u64,
    /// The sequence number of the last event before the current daemon took over.
    earlier_events: u64,
}

/// The state of a command's session that must survive a change of engine.
#[derive(Default)]
pub(super) struct Conversation {
    /// The requests that have no reply yet, by id, each with the time at which it was made.
    unanswered: BTreeMap<u64, (Request, Timestamp)>,
    subscription: Option<Subscription>,
    /// Whether the caller has a hold that it has not released.
    has_hold: bool,
    internal_requests: u64,
    /// The current daemon's clock at the time when the command connected.
    daemon_clock_ns: u64,
    /// Why a changed config file was not applied. It is kept until the user has been warned.
    config_error: Option<String>,
    has_replies: bool,
    /// How many engines have served this command so far.
    engines: u32,
    /// The messages that the caller has yet to receive.
    pub inbox: VecDeque<Incoming>,
}

impl Conversation {
    pub(super) fn add(&mut self, id: u64, request: Request) {
        self.unanswered.insert(id, (request, monotonic()));
    }

    /// Adds an internal request, whose reply is not passed to the caller.
    pub(super) fn add_internal(&mut self, request: Request) {
        self.internal_requests += 1;
        self.add(FIRST_INTERNAL_ID + self.internal_requests, request);
    }

    pub(super) fn unanswered(&self) -> impl Iterator<Item = &Request> {
        self.unanswered.values().map(|(request, _)| request)
    }

    /// Whether no request has had a reply yet.
    pub(super) fn is_new(&self) -> bool {
        !self.has_replies
    }

    /// Whether any of the caller's requests has to wait, so that only a daemon can serve it.
    pub(super) fn needs_daemon(&self) -> bool {
        use Request as R;
        let waits = |request: &Request| match request {
            R::Pulse(pulse) => !pulse.detach,
            R::Hold(_) | R::Wait(_) | R::Watch(_) | R::Send(_) | R::Recv(_) | R::Reattach(_) => {
                true
            }
            _ => false,
        };
        self.subscription.is_some() || self.unanswered().any(waits)
    }

    /// Whether the daemon may be timing an output for the caller.
    pub(super) fn has_timed_outputs(&self) -> bool {
        use Request as R;
        let is_timed = |request: &Request| {
            matches!(
                request,
                R::Pulse(_) | R::Hold(_) | R::Reattach(Reattach::Job { .. })
            )
        };
        self.has_hold || self.unanswered().any(is_timed)
    }

    /// Whether one of the caller's own requests is unanswered.
    pub(super) fn awaits_reply(&self) -> bool {
        self.unanswered.range(..FIRST_INTERNAL_ID).next().is_some()
    }

    /// Continues the session with a new engine, and renews the subscription if there is one.
    pub(super) fn reopen(&mut self, opened: Opened) {
        self.config_error = opened.config_error.filter(|_| self.is_new());
        self.engines += 1;
        self.daemon_clock_ns = opened.monotonic_ns;
        let is_watch = |request: &Request| matches!(request, Request::Watch(_));
        if let Some(subscription) = &self.subscription
            && !self.unanswered().any(is_watch)
        {
            self.add_internal(Request::Watch(subscription.names.clone()));
        }
    }

    /// Returns the requests to send to a new engine, in order.
    pub(super) fn to_send(&self) -> Vec<(u64, Request)> {
        let now = monotonic();
        let again = |(&id, (request, made)): (&u64, &(Request, Timestamp))| {
            let mut request = request.clone();
            if self.engines > 1
                && let Request::Wait(wait) = &mut request
                && let Some(timeout) = &mut wait.timeout
            {
                timeout.0 = timeout.0.saturating_sub(now - *made);
            }
            (id, request)
        };
        let mut requests: Vec<_> = self.unanswered.iter().map(again).collect();
        // Reattach the jobs first, so that a later `release` finds them.
        requests.sort_by_key(|(_, request)| !matches!(request, Request::Reattach(_)));
        requests
    }

    /// Queues the requests that a stopped engine left unfinished, for the next engine.
    pub(super) fn reattach_later(&mut self, unfinished: Vec<Unfinished>) {
        for Unfinished { id, request } in unfinished {
            match id {
                Some(id) => self.add(id, Request::Reattach(request)),
                None => self.add_internal(Request::Reattach(request)),
            }
        }
    }

    /// Handles a message from the engine, and queues it for the caller unless it is internal.
    pub(super) fn receive(&mut self, message: Incoming) -> Result<()> {
        match message {
            Incoming::Reply { id, outcome } => return self.on_reply(id, outcome),
            Incoming::Notice(Notice::Event(event)) => self.on_event(event),
            notice => self.inbox.push_back(notice),
        }
        Ok(())
    }

    fn on_reply(&mut self, id: u64, outcome: Result<Body>) -> Result<()> {
        let Some((request, _)) = self.unanswered.remove(&id) else {
            return Ok(());
        };
        self.has_replies = true;
        let is_internal = id >= FIRST_INTERNAL_ID;
        match (request, &outcome) {
            (Request::Watch(_), Err(error)) if is_internal => return Err(error.clone()),
            (Request::Watch(_), Ok(body)) if is_internal => {
                self.report_missed_changes(body.parse()?);
            }
            (Request::Watch(names), Ok(body)) => {
                self.subscription = Some(Subscription {
                    names,
                    values: body.parse::<Readings>()?.values.0.into_iter().collect(),
                    seq: 0,
                    earlier_events: 0,
                });
            }
            (Request::Hold(_) | Request::Reattach(Reattach::Job { lease: Some(_), .. }), Ok(_)) => {
                self.has_hold = true;
            }
            (Request::Release(release), _) if release.names.is_none() => self.has_hold = false,
            _ => {}
        }
        let failure = outcome.as_ref().err().map(ToString::to_string);
        if let Some(config_error) = self
            .config_error
            .take()
            .filter(|text| failure.as_ref() != Some(text))
        {
            log::warn!("the active config is unchanged: {config_error}");
        }
        if !is_internal {
            self.inbox.push_back(Incoming::Reply { id, outcome });
        }
        Ok(())
    }

    /// Renumbers an event, so that the events from all daemons form one sequence.
    fn on_event(&mut self, mut event: Event) {
        if let Some(subscription) = &mut self.subscription {
            event.seq += subscription.earlier_events;
            subscription.seq = event.seq;
            let values = &mut subscription.values;
            values.insert(event.name.clone(), event.value.clone());
        }
        self.inbox.push_back(Incoming::Notice(Notice::Event(event)));
    }

    /// Queues an event for each value that changed during the handover between two daemons. It
    /// finds them by comparing the new daemon's first readings with the caller's last values.
    fn report_missed_changes(&mut self, first: Readings) {
        let Some(subscription) = &mut self.subscription else {
            return;
        };
        for (name, value) in first.values.0 {
            if subscription.values.insert(name.clone(), value.clone()) != Some(value.clone()) {
                subscription.seq += 1;
                self.inbox.push_back(Incoming::Notice(Notice::Event(Event {
                    seq: subscription.seq,
                    name,
                    value,
                    time: time_of_day(SystemTime::now()),
                    monotonic_ns: self.daemon_clock_ns,
                })));
            }
        }
        subscription.earlier_events = subscription.seq;
    }
}
