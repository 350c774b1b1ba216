//! One master's writes to outputs.
//!
//! A write is one `set`. If that fails, a second `set` makes its offs. No later write is sent until
//! the daemon has carried the first out, refused it or made it wait, so they keep their order.

use std::collections::BTreeSet;
use std::time::Duration;

use super::frame::Query;
use super::link::{Link, Sent, TRIES};
use crate::bridge::refusals::RefusalLog;
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::protocol::request::{Nothing, Set};
use crate::protocol::{Request, Values, method};
use crate::time::{Moment, monotonic};

/// After this long without a reply, the daemon is asked whether it is there. If so, the write waits
/// for a dead time or a debounce.
const GLANCE: Duration = Duration::from_millis(20);

/// How far a write that has not failed has come.
pub(super) enum Progress {
    Done,
    Waiting(Sent),
}

/// A write that the daemon has made wait, and may yet refuse.
struct Waiting {
    sent: Sent,
    /// Its lines that are yet to go off, less those that a later write has given another value.
    offs: BTreeSet<String>,
}

#[derive(Default)]
pub(super) struct Writes {
    waiting: Vec<Waiting>,
}

impl Writes {
    pub(super) fn any_waits(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Carries a write out. After `expires` it turns nothing on.
    pub(super) fn write(
        &mut self,
        link: &mut Link<'_>,
        query: &Query,
        expires: Moment,
    ) -> Result<Progress> {
        let mut outcome = self.set(link, query, expires);
        for _ in 1..TRIES {
            let expired = |error: &Error| error.kind() == ErrorKind::Timeout;
            if outcome.as_ref().is_err_and(expired) && link.is_outdated() {
                outcome = self.set(link, query, expires);
            }
        }
        let words = query.values.as_deref().unwrap_or_default();
        match outcome {
            Err(error) if error.kind() != ErrorKind::Name && words.contains(&0) => {
                let offs = make_offs(link, std::slice::from_ref(query));
                match offs.is_ok() && words.iter().all(|&word| word == 0) {
                    true => Ok(Progress::Done),
                    false => Err(error),
                }
            }
            outcome => outcome,
        }
    }

    fn set(&mut self, link: &mut Link<'_>, query: &Query, expires: Moment) -> Result<Progress> {
        let map = link.map()?;
        if query.values.iter().flatten().any(|&word| word != 0) {
            link.held().await_none()?;
        }
        let values = match map.assignments(query) {
            Ok(values) => values,
            // The notice of a reload that put a line there may be on its way.
            Err(error) => {
                link.call(method::Info(Nothing {}))?;
                if link.is_outdated() {
                    bail!(Timeout, "the configuration has changed"; "send it again");
                }
                return Err(error);
            }
        };
        if expires < monotonic() && !values.0.iter().all(|(_, value)| value.is_off()) {
            bail!(Timeout, "a write was held up too long"; "send it again");
        }
        let request = Request::Set(Set {
            values: values.clone(),
            // A daemon without revisions takes no expiry either, but it has just given the map.
            expires_ns: map.revision.map(|_| expires.nanos()),
            revision: map.revision,
        });
        let sent = link.send(&request)?;
        let glance = if self.any_waits() {
            Duration::ZERO
        } else {
            GLANCE
        };
        let reply = link.await_reply(sent, glance).or_else(|| {
            // If this fails, so has the write, and by then it has expired.
            let _ = link.call(method::Info(Nothing {}));
            link.await_reply(sent, Duration::ZERO)
        });
        let reply = reply.transpose()?;
        for earlier in &mut self.waiting {
            values
                .0
                .iter()
                .for_each(|(name, _)| _ = earlier.offs.remove(name));
        }
        if reply.is_some() {
            return Ok(Progress::Done);
        }
        let mut offs: BTreeSet<String> = offs_among(values).collect();
        // An off that has been made must not be made again, over what another client has done since.
        if let Ok(now) = link.look_at(query) {
            for entry in now.written(query).unwrap_or_default() {
                if entry.reading == Some(0) {
                    offs.remove(&entry.name);
                }
            }
        }
        self.waiting.push(Waiting { sent, offs });
        Ok(Progress::Waiting(sent))
    }

    /// Takes the reply to a request, in case that is a write that waited.
    pub(super) fn settle(&mut self, link: &mut Link<'_>, sent: Sent, outcome: &Result<()>) {
        let at = self.waiting.iter().position(|write| write.sent == sent);
        if let Some(write) = at.map(|at| self.waiting.remove(at))
            && outcome.is_err()
        {
            // The master hears of the first failure, and the daemon logs any other.
            let _ = turn_off(link, &write.offs, None);
        }
    }
}

fn offs_among(values: Values) -> impl Iterator<Item = String> {
    let offs = values.0.into_iter().filter(|(_, value)| value.is_off());
    offs.map(|(name, _)| name)
}

/// Makes the offs of some writes, and nothing else of them. One with a bad address has none.
pub(super) fn make_offs(link: &mut Link<'_>, writes: &[Query]) -> Result<()> {
    let mut outcome = Ok(());
    for _ in 0..TRIES {
        let current = (!link.timed_out()).then(|| link.map());
        let map = match (current, link.last_map()) {
            (Some(Ok(map)), _) | (_, Some(map)) => map,
            (Some(Err(error)), None) if !link.timed_out() => return Err(error),
            _ => {
                writes.iter().for_each(|write| link.held().add_write(write));
                bail!(DaemonLost, "the daemon does not answer");
            }
        };
        let assignments = writes.iter().map(|write| map.assignments(write));
        let offs: BTreeSet<_> = assignments.flatten().flat_map(offs_among).collect();
        if offs.is_empty() {
            bail!(Name, "no line is to go off");
        }
        outcome = turn_off(link, &offs, map.revision);
        if outcome.is_ok() || !link.is_outdated() {
            break;
        }
    }
    outcome
}

/// Makes the offs that are held, each time that a frozen daemon wakes. If it ends instead, they
/// are dropped, like those in its socket.
pub(super) fn make_held_offs(mut link: Link<'_>, log: &RefusalLog) {
    loop {
        link.held().hand_to(|offs| {
            while link.open().is_err() && link.timed_out() {}
            let mut outcome = turn_off(&mut link, &offs.lines, None);
            if !offs.writes.is_empty() {
                outcome = outcome.and(make_offs(&mut link, &offs.writes));
            }
            if let Err(error) = outcome {
                log.report(&format!("offs that waited for the daemon: {error}"));
            }
            link.close(error!(DaemonLost, "no off is left to make"));
        });
    }
}

/// Turns lines off, even in a daemon that is full or silent, and even if one cannot be written.
fn turn_off(link: &mut Link<'_>, names: &BTreeSet<String>, revision: Option<u64>) -> Result<()> {
    let set = |names: &mut dyn Iterator<Item = &String>| {
        method::Set(Set {
            values: names.map(|name| (name.clone(), 0.into())).collect(),
            expires_ns: None,
            revision,
        })
    };
    if names.is_empty() {
        return Ok(());
    }
    let outcome = deliver(link, &set(&mut names.iter()));
    // One line can fail them all, such as a heartbeat or one that a reload has dropped.
    let may_be_one_line = |error: &Error| {
        use ErrorKind::{DaemonLost, Permission, Timeout};
        !matches!(error.kind(), DaemonLost | Permission | Timeout)
    };
    if names.len() > 1 && outcome.as_ref().is_err_and(may_be_one_line) {
        for name in names {
            let _ = deliver(link, &set(&mut [name].into_iter()));
        }
    }
    outcome
}

/// A full daemon closes a connection at will, but always hears an off on a new one.
fn deliver(link: &mut Link<'_>, off: &method::Set) -> Result<()> {
    for _ in 0..TRIES {
        if link.timed_out() {
            break;
        }
        match link.open().and_then(|()| link.call(off.clone())) {
            Err(_) if !link.is_open() => {}
            outcome => return outcome.map(drop),
        }
    }
    if link.timed_out() {
        link.leave(&off.0)?;
    }
    bail!(DaemonLost, "the daemon did not confirm an off"; "see `dio8255 status`")
}
