//! What a command has asked for and been told. With it, the command can carry on with another
//! daemon, and its caller sees one unbroken conversation.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::SystemTime;

use crate::error::Result;
use crate::rpc::protocol::internal::{Opened, Reattach, Unfinished};
use crate::rpc::protocol::reply::Readings;
use crate::rpc::protocol::request::Names;
use crate::rpc::protocol::wire::Body;
use crate::rpc::protocol::{Event, Incoming, Notice, Request, Value};
use crate::time::{Timestamp, monotonic, time_of_day};

/// The ids of requests that the caller did not make start here. Its own count from 1.
pub(super) const FIRST_OWN_ID: u64 = 1 << 52;

/// The caller's `watch`.
struct Subscription {
    names: Names,
    /// The last value of each name that the caller was told.
    values: HashMap<String, Value>,
    /// The number of the caller's last event, and of the last one before the present daemon's.
    seq: u64,
    earlier_events: u64,
}

#[derive(Default)]
pub(super) struct Conversation {
    /// By id, each with the time at which it was made.
    unanswered: BTreeMap<u64, (Request, Timestamp)>,
    subscription: Option<Subscription>,
    holds: bool,
    own_requests: u64,
    /// The present daemon's clock when the command reached it.
    daemon_clock_ns: u64,
    /// Why a changed config file was not applied, until the user has been warned.
    objection: Option<String>,
    has_replies: bool,
    /// How many engines it has been with.
    engines: u32,
    /// What the caller has yet to receive.
    pub inbox: VecDeque<Incoming>,
}

impl Conversation {
    pub(super) fn add(&mut self, id: u64, request: Request) {
        self.unanswered.insert(id, (request, monotonic()));
    }

    /// Adds a request whose reply the caller is not to see.
    pub(super) fn add_own(&mut self, request: Request) {
        self.own_requests += 1;
        self.add(FIRST_OWN_ID + self.own_requests, request);
    }

    pub(super) fn unanswered(&self) -> impl Iterator<Item = &Request> {
        self.unanswered.values().map(|(request, _)| request)
    }

    /// Whether no request has had a reply yet.
    pub(super) fn is_new(&self) -> bool {
        !self.has_replies
    }

    /// Whether anything that the caller wants takes time, so that only a daemon can serve it.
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
        self.holds || self.unanswered().any(is_timed)
    }

    /// Whether one of the caller's own requests is unanswered.
    pub(super) fn is_owed_a_reply(&self) -> bool {
        self.unanswered.range(..FIRST_OWN_ID).next().is_some()
    }

    /// Starts again with another engine.
    pub(super) fn reopen(&mut self, opened: Opened) {
        self.objection = opened.objection.filter(|_| self.is_new());
        self.engines += 1;
        self.daemon_clock_ns = opened.monotonic_ns;
        let is_watch = |request: &Request| matches!(request, Request::Watch(_));
        if let Some(subscription) = &self.subscription
            && !self.unanswered().any(is_watch)
        {
            self.add_own(Request::Watch(subscription.names.clone()));
        }
    }

    /// All that a new engine must be sent, in order.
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
        // A later `release` must find the jobs that came before it.
        requests.sort_by_key(|(_, request)| !matches!(request, Request::Reattach(_)));
        requests
    }

    /// Notes what an engine that has stopped left unfinished.
    pub(super) fn reattach_later(&mut self, unfinished: Vec<Unfinished>) {
        for Unfinished { id, request } in unfinished {
            match id {
                Some(id) => self.add(id, Request::Reattach(request)),
                None => self.add_own(Request::Reattach(request)),
            }
        }
    }

    /// Takes in a message, and queues what the caller should see of it.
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
        let is_own = id >= FIRST_OWN_ID;
        match (request, &outcome) {
            (Request::Watch(_), Err(error)) if is_own => return Err(error.clone()),
            (Request::Watch(_), Ok(body)) if is_own => self.report_missed_changes(body.parse()?),
            (Request::Watch(names), Ok(body)) => {
                self.subscription = Some(Subscription {
                    names,
                    values: body.parse::<Readings>()?.values.0.into_iter().collect(),
                    seq: 0,
                    earlier_events: 0,
                });
            }
            (Request::Hold(_) | Request::Reattach(Reattach::Job { lease: Some(_), .. }), Ok(_)) => {
                self.holds = true;
            }
            (Request::Release(release), _) if release.names.is_none() => self.holds = false,
            _ => {}
        }
        let failure = outcome.as_ref().err().map(ToString::to_string);
        if let Some(objection) = self
            .objection
            .take()
            .filter(|text| failure.as_ref() != Some(text))
        {
            log::warn!("the old file stays in force: {objection}");
        }
        if !is_own {
            self.inbox.push_back(Incoming::Reply { id, outcome });
        }
        Ok(())
    }

    /// Numbers the event as if every daemon's events had been one series.
    fn on_event(&mut self, mut event: Event) {
        if let Some(subscription) = &mut self.subscription {
            event.seq += subscription.earlier_events;
            subscription.seq = event.seq;
            let values = &mut subscription.values;
            values.insert(event.name.clone(), event.value.clone());
        }
        self.inbox.push_back(Incoming::Notice(Notice::Event(event)));
    }

    /// What differs from the values that the caller knows has changed between two daemons.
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
