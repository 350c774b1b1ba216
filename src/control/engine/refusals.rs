//! Logs the requests that were refused or failed, with rate limits so that they cannot flood the
//! log.

use std::time::Duration;

use crate::control::plant::Who;
use crate::error::{Error, ErrorKind};
use crate::time::Timestamp;

/// Within this time a refusal is logged once, however often it is repeated.
const PERIOD: Duration = Duration::from_secs(60);
/// The most log lines in a period for one client name of one user. Unnamed clients count as one
/// name.
const MAX_FOR_NAME: usize = 10;
/// The most log lines in a period for one user.
const MAX_FOR_USER: usize = 25;
/// The most log lines in a period for all users together.
const MAX_FOR_ALL: usize = 50;
/// The most characters of a reason that are logged. A reason can quote a name of any length.
const MAX_REASON: usize = 400;

struct Refusal {
    who: Who,
    request: String,
    kind: ErrorKind,
    reason: String,
}

/// The refusals of the current period, by which the log is rate-limited.
#[derive(Default)]
pub(super) struct Refusals {
    /// `None` between periods.
    period_end: Option<Timestamp>,
    logged: Vec<Refusal>,
    /// How many refusals of this period were not logged, and the last of them.
    left_out: Option<(u64, Refusal)>,
}

impl Refusals {
    /// Logs a refusal, if the limits allow it. `request` is written as a command line.
    pub(super) fn log(&mut self, request: String, who: Who, error: &Error, now: Timestamp) {
        self.sum_up_if_due(now);
        self.period_end.get_or_insert(now + PERIOD);
        let reason = error.reason().chars().take(MAX_REASON).collect();
        let new = Refusal {
            who,
            request,
            kind: error.kind(),
            reason,
        };
        if !self.has_room_for(&new) {
            let count = self.left_out.as_ref().map_or(0, |(count, _)| *count);
            self.left_out = Some((count + 1, new));
            return;
        }
        let verdict = if error.kind().exit_code() == 5 {
            "failed"
        } else {
            "refused"
        };
        log::info!(
            "{verdict}: {}, for {}: {}",
            new.request,
            new.who,
            new.reason
        );
        self.logged.push(new);
    }

    /// Whether the limits allow another log line. The pid is ignored, since a script in a loop has
    /// a new one each time.
    fn has_room_for(&self, new: &Refusal) -> bool {
        let of_user = || self.logged.iter().filter(|old| old.who.uid == new.who.uid);
        let of_name = || of_user().filter(|old| old.who.client == new.who.client);
        self.logged.len() < MAX_FOR_ALL
            && of_user().count() < MAX_FOR_USER
            && of_name().count() < MAX_FOR_NAME
            && !of_name().any(|old| (&old.request, old.kind) == (&new.request, new.kind))
    }

    /// When to log how many refusals were left out.
    pub(super) fn next_summary(&self) -> Option<Timestamp> {
        self.period_end.filter(|_| self.left_out.is_some())
    }

    pub(super) fn sum_up_if_due(&mut self, now: Timestamp) {
        if self.period_end.is_some_and(|end| end <= now) {
            self.sum_up();
        }
    }

    /// Ends the period, and logs how many refusals were left out.
    pub(super) fn sum_up(&mut self) {
        if let Some((count, last)) = std::mem::take(self).left_out {
            let Refusal {
                who,
                request,
                reason,
                ..
            } = last;
            log::info!(
                "refused: {count} more in a minute; the last was {request}, for {who}: {reason}"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_is_limited_per_user_and_a_refusal_does_not_hide_a_failure() {
        let mut refusals = Refusals::default();
        let mut log = |uid, name: usize, kind| {
            let client = Some(name.to_string().into());
            let who = Who {
                client,
                ..Who::new(uid, 1)
            };
            refusals.log("set".into(), who, &Error::new(kind, "no"), Timestamp::ZERO);
            refusals.logged.len()
        };
        let flood = (0..100).map(|name| log(1000, name, ErrorKind::Permission));
        assert_eq!(flood.last(), Some(25));
        assert_eq!(log(1001, 0, ErrorKind::Interlock), 26);
        assert_eq!(log(1001, 0, ErrorKind::Interlock), 26);
        assert_eq!(log(1001, 0, ErrorKind::ReadBack), 27);
        let crowd = (0..100).map(|uid| log(uid, 0, ErrorKind::Permission));
        assert_eq!(crowd.last(), Some(50));
    }
}
