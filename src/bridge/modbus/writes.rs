//! A master's writes to outputs.
//!
//! A write is one `set`. No later write is sent until the daemon has carried it out, refused it or
//! delayed it, so writes keep their order. If it does not reach the daemon in time, its turn-offs
//! are queued.

use std::time::Duration;

use super::frame::Query;
use super::mapped_link::{MappedLink, TRIES};
use crate::bridge::link::RequestId;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::rpc::protocol::method;
use crate::rpc::protocol::request::{Nothing, Set};
use crate::time::{Timestamp, monotonic};

/// After this long without a reply, the daemon is asked whether it is there. If so, the write waits
/// for a dead time or a debounce.
const USUAL_REPLY_TIME: Duration = Duration::from_millis(20);

/// How far a write that has not failed has come.
pub(super) enum Progress {
    Done,
    Waiting(RequestId),
}

/// Carries a write out. After `expires` it turns nothing on. `any_waits` says whether the daemon
/// has delayed an earlier write, and so may well delay this one.
pub(super) fn write(
    mapped: &mut MappedLink<'_>,
    query: &Query,
    expires: Timestamp,
    any_waits: bool,
) -> Result<Progress> {
    let mut outcome = set(mapped, query, expires, any_waits);
    for _ in 1..TRIES {
        let expired = |error: &Error| error.kind() == ErrorKind::Timeout;
        if outcome.as_ref().is_err_and(expired) && mapped.is_outdated() {
            outcome = set(mapped, query, expires, any_waits);
        }
    }
    let words = query.values.as_deref().unwrap_or_default();
    let is_undelivered = |error: &Error| {
        use ErrorKind::{DaemonLost, Limit, Timeout};
        matches!(error.kind(), DaemonLost | Limit | Timeout)
    };
    if outcome.as_ref().is_err_and(is_undelivered) && words.contains(&0) {
        let queued = mapped.queue_turn_offs(query);
        let were_made = !queued.is_empty()
            && !mapped.link.timed_out()
            && mapped.daemon.turn_offs.wait_for(&queued) == Ok(true);
        if were_made && words.iter().all(|&word| word == 0) {
            return Ok(Progress::Done);
        }
    }
    outcome
}

fn set(
    mapped: &mut MappedLink<'_>,
    query: &Query,
    expires: Timestamp,
    any_waits: bool,
) -> Result<Progress> {
    let map = mapped.map()?;
    let values = match map.assignments(query) {
        Ok(values) => values,
        // The notification of a reload that put a line there may be on its way.
        Err(error) => {
            mapped.link.call(method::Info(Nothing {}))?;
            if mapped.is_outdated() {
                bail!(Timeout, "the configuration has changed"; "send it again");
            }
            return Err(error);
        }
    };
    if !values.0.iter().all(|(_, value)| value.is_off()) {
        // An earlier turn-off must not undo this write.
        let turn_offs = &mapped.daemon.turn_offs;
        turn_offs.wait_for(&turn_offs.pending())?;
        if expires < monotonic() {
            bail!(Timeout, "a write was held up too long"; "send it again");
        }
    }
    let link = &mut mapped.link;
    let id = link.send(method::Set(Set {
        expires_ns: Some(expires.nanos()),
        revision: map.revision,
        ..values.into()
    }))?;
    let timeout = match any_waits {
        true => Duration::ZERO,
        false => USUAL_REPLY_TIME,
    };
    let reply = link.reply_within(id, timeout).or_else(|| {
        // If this fails, so has the write, and by then it has expired.
        let _ = link.call(method::Info(Nothing {}));
        link.reply_within(id, Duration::ZERO)
    });
    Ok(match reply.transpose()? {
        Some(_) => Progress::Done,
        None => Progress::Waiting(id),
    })
}
