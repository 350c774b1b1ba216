//! A master's writes to outputs.
//!
//! Each write becomes one `set` request. The next write is not sent until the daemon has carried
//! out, refused or delayed this one, so writes keep their order. If a write does not reach the
//! daemon in time, its turn-offs are queued.

use std::time::Duration;

use super::frame::Query;
use super::mapped_link::{MAX_ATTEMPTS, MappedLink};
use crate::bridge::link::RequestId;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::rpc::protocol::method;
use crate::rpc::protocol::request::{Nothing, Set};
use crate::time::{Timestamp, monotonic};

/// After this long without a reply, the bridge checks that the daemon still answers. If it does,
/// the write is waiting for a dead time or a debounce.
const USUAL_REPLY_TIME: Duration = Duration::from_millis(20);

/// The state of a write that has not failed.
pub(super) enum Progress {
    Done,
    Waiting(RequestId),
}

/// Carries out a write. After `expires` it turns nothing on. `earlier_write_waits` says whether the
/// daemon has delayed an earlier write, and so is likely to delay this one.
pub(super) fn write(
    mapped: &mut MappedLink<'_>,
    query: &Query,
    expires: Timestamp,
    earlier_write_waits: bool,
) -> Result<Progress> {
    let mut outcome = set(mapped, query, expires, earlier_write_waits);
    for _ in 1..MAX_ATTEMPTS {
        let expired = |error: &Error| error.kind() == ErrorKind::Timeout;
        if outcome.as_ref().is_err_and(expired) && mapped.is_outdated() {
            outcome = set(mapped, query, expires, earlier_write_waits);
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
    earlier_write_waits: bool,
) -> Result<Progress> {
    let map = mapped.map()?;
    let values = match map.assignments(query) {
        Ok(values) => values,
        // A reload may have put a line at this address, and its notification may not have arrived
        // yet. A round trip to the daemon brings it in.
        Err(error) => {
            mapped.link.call(method::Info(Nothing {}))?;
            if mapped.is_outdated() {
                bail!(Timeout, "the active config has changed"; "send it again");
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
    let timeout = match earlier_write_waits {
        true => Duration::ZERO,
        false => USUAL_REPLY_TIME,
    };
    let reply = link.reply_within(id, timeout).or_else(|| {
        // If this call fails, the write has failed too, and it has expired by then.
        let _ = link.call(method::Info(Nothing {}));
        link.reply_within(id, Duration::ZERO)
    });
    Ok(match reply.transpose()? {
        Some(_) => Progress::Done,
        None => Progress::Waiting(id),
    })
}
