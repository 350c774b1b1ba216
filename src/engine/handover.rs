//! Carries a direct command's unfinished requests over to a daemon that has started, so that its
//! caller sees one unbroken conversation.

use std::collections::{HashMap, VecDeque};
use std::os::fd::BorrowedFd;
use std::time::{Duration, SystemTime};

use super::reads::Goal;
use super::router::Engine;
use super::watches::time_of_day;
use crate::client::Socket;
use crate::config::Target;
use crate::error::Result;
use crate::protocol::reply::{Info, Readings, Sent};
use crate::protocol::request::{Assign, Attach, Names, Nothing, Recv, Send, Wait};
use crate::protocol::wire::{Body, Id};
use crate::protocol::{Bytes, Event, Incoming, Notice, Request, Service, Span, Value, Values};
use crate::store::Choice;

/// Ids for requests that the caller did not make. Its own count up from 1.
const OURS: u64 = 1 << 52;

/// What to do with a reply before the caller sees it.
enum Fix {
    /// A job's: the daemon does not know the names that the caller used.
    Values(Values),
    /// A hold's, which was answered already. Only an early end is news.
    Held(Vec<String>),
    /// A send's: this many bytes went before.
    Sent(u64),
    /// A subscription's: what differs from these values changed during the handover.
    Watched(HashMap<String, Value>),
}

pub(crate) struct Handover {
    socket: Socket,
    fixes: HashMap<u64, Fix>,
    inbox: VecDeque<Incoming>,
    /// How many events the caller's subscription had before the daemon's first.
    seq: u64,
    monotonic_ns: u64,
    /// Kept open, since closing a card would silence the interrupt that the daemon now has.
    _engine: Option<Engine>,
}

impl Handover {
    pub(crate) fn new(mut socket: Socket, engine: Option<Engine>, choice: &Choice) -> Result<Self> {
        socket.send(OURS, &Request::Info(Nothing {}))?;
        let info: Info = loop {
            if let Some(Incoming::Reply { outcome, .. }) = socket.receive(None, None)? {
                break outcome?.parse()?;
            }
        };
        if engine.is_none() {
            choice.agree(info.config.as_deref(), &info.addresses)?;
        }
        let mut handover = Self {
            socket,
            fixes: HashMap::new(),
            inbox: VecDeque::new(),
            seq: 0,
            monotonic_ns: info.monotonic_ns,
            _engine: None,
        };
        if let Some(engine) = &engine {
            handover.resume(engine)?;
        }
        handover._engine = engine;
        Ok(handover)
    }

    fn resend(&mut self, id: Option<&Id>, request: &Request, fix: Option<Fix>) -> Result<()> {
        let id = match id {
            Some(&Id::Number(id)) => id,
            _ => OURS + 1 + self.fixes.len() as u64,
        };
        self.fixes.extend(fix.map(|fix| (id, fix)));
        self.socket.send(id, request)
    }

    fn resume(&mut self, engine: &Engine) -> Result<()> {
        for (job, order) in engine.orders.iter() {
            let fix = match order.ticket {
                Some(_) => Fix::Values(order.values.clone()),
                None => Fix::Held(order.names()),
            };
            let id = order.ticket.as_ref().map(|ticket| &ticket.id);
            self.resend(id, &Request::Attach(Attach { job }), Some(fix))?;
        }
        for watch in engine.watches.iter() {
            let told = watch.targets.iter().zip(&watch.told);
            let told = told.filter_map(|(target, &last)| Some(target.entry(last?)));
            let request = Request::Watch(names(&watch.targets));
            self.resend(None, &request, Some(Fix::Watched(told.collect())))?;
            self.seq = watch.seq;
        }
        for read in engine.reads.iter() {
            let (query, now) = (&read.query, engine.controller.now());
            let request = match &query.goal {
                Goal::Get => Request::Get(names(&query.targets)),
                Goal::Watch => Request::Watch(names(&query.targets)),
                Goal::Test(wanted) => Request::Test(Assign {
                    values: query.show(wanted),
                }),
                Goal::Wait(wanted, _) => Request::Wait(Wait {
                    values: query.show(wanted),
                    timeout: read.deadline.map(|at| Span(at - now)),
                }),
            };
            self.resend(Some(&read.ticket.id), &request, None)?;
        }
        for transfer in engine.streams.iter() {
            let (stream, timeout) = (transfer.stream.clone(), transfer.timeout.map(Span));
            let id = Some(&transfer.ticket.id);
            if transfer.sends() {
                // The daemon waits for the byte in the chip to be taken before it writes the next.
                let gone = transfer.done + usize::from(transfer.latched);
                let data = Bytes(transfer.data[gone..].to_vec());
                let request = Request::Send(Send {
                    stream,
                    data,
                    timeout,
                });
                self.resend(id, &request, Some(Fix::Sent(gone as u64)))?;
            } else if let (1.., &Id::Number(id)) = (transfer.done, &transfer.ticket.id) {
                let data = Bytes(transfer.data.clone());
                let outcome = Body::new(&crate::protocol::reply::Received { data });
                self.inbox.push_back(Incoming::Reply { id, outcome });
            } else {
                let count = Some(transfer.wanted as u64);
                self.resend(
                    id,
                    &Request::Recv(Recv {
                        stream,
                        count,
                        timeout,
                    }),
                    None,
                )?;
            }
        }
        Ok(())
    }

    fn mend(&mut self, id: u64, fix: Fix, outcome: Result<Body>) -> Result<()> {
        let outcome = match (fix, outcome) {
            (Fix::Values(values), outcome) => outcome.and_then(|_| Body::new(&Readings { values })),
            (Fix::Sent(before), Ok(body)) => {
                let sent = before + body.parse::<Sent>()?.sent;
                Body::new(&Sent { sent })
            }
            (Fix::Sent(before), Err(error)) => {
                let sent = before + error.transferred().unwrap_or(0);
                Err(error.with_transferred(sent))
            }
            (Fix::Held(names), outcome) => {
                let ended = outcome.err().map(|error| error.to_string());
                let notice = ended.map(|message| Notice::Ended { names, message });
                self.inbox.extend(notice.map(Incoming::Notice));
                return Ok(());
            }
            (Fix::Watched(told), outcome) => {
                let first = outcome?.parse::<Readings>()?.values.0.into_iter();
                for (name, value) in first.filter(|(name, value)| told.get(name) != Some(value)) {
                    self.seq += 1;
                    self.inbox.push_back(Incoming::Notice(Notice::Event(Event {
                        seq: self.seq,
                        name,
                        value,
                        time: time_of_day(SystemTime::now()),
                        monotonic_ns: self.monotonic_ns,
                    })));
                }
                return Ok(());
            }
        };
        self.inbox.push_back(Incoming::Reply { id, outcome });
        Ok(())
    }
}

fn names(targets: &[Target]) -> Names {
    let names = targets
        .iter()
        .map(|target| target.label.to_string())
        .collect();
    Names { names }
}

impl Service for Handover {
    fn send(&mut self, id: u64, request: &Request) -> Result<()> {
        if matches!(request, Request::Watch(_)) {
            self.seq = 0;
        }
        self.socket.send(id, request)
    }

    fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>> {
        while self.inbox.is_empty() {
            match self.socket.receive(timeout, wake)? {
                Some(Incoming::Reply { id, outcome }) => match self.fixes.remove(&id) {
                    Some(fix) => self.mend(id, fix, outcome)?,
                    None => return Ok(Some(Incoming::Reply { id, outcome })),
                },
                Some(Incoming::Notice(Notice::Event(mut event))) => {
                    event.seq += self.seq;
                    return Ok(Some(Incoming::Notice(Notice::Event(event))));
                }
                other => return Ok(other),
            }
        }
        Ok(self.inbox.pop_front())
    }
}
