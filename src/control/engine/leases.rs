//! The leases of holds. A hold is ended if its client stops renewing its lease.
//!
//! Only time during which the daemon runs counts against a lease. That time is counted in quarters
//! of the lease, and one wake-up counts as one quarter however late it is. So a daemon that was
//! paused along with its client reads the client's next renewal long before the lease expires.

use std::collections::BTreeMap;
use std::time::Duration;

use super::peers::PeerId;
use crate::control::plant::JobId;
use crate::error::{Result, bail};
use crate::time::Timestamp;

const QUARTERS: u32 = 4;
/// A shorter lease would end on an ordinary delay in scheduling.
const MIN_LENGTH: Duration = Duration::from_millis(100);

struct Lease {
    peer: PeerId,
    length: Duration,
    quarters_used: u32,
    /// When the next quarter is over, on the real monotonic clock.
    next_check: Timestamp,
}

/// The lease of each hold that has one.
#[derive(Default)]
pub(super) struct Leases(BTreeMap<JobId, Lease>);

pub(super) fn check_length(length: Duration) -> Result<()> {
    if length < MIN_LENGTH {
        bail!(Value, "a lease must last at least 100ms"; "give a longer one, such as 3s");
    }
    Ok(())
}

impl Leases {
    pub(super) fn add(&mut self, job: JobId, peer: PeerId, length: Duration, now: Timestamp) {
        let lease = Lease {
            peer,
            length,
            quarters_used: 0,
            next_check: now + length / QUARTERS,
        };
        self.0.insert(job, lease);
    }

    /// Returns the lease's length, if the job had one.
    pub(super) fn remove(&mut self, job: JobId) -> Option<Duration> {
        self.0.remove(&job).map(|lease| lease.length)
    }

    /// Restarts each of a client's leases.
    pub(super) fn renew(&mut self, peer: PeerId, now: Timestamp) {
        for lease in self.0.values_mut().filter(|lease| lease.peer == peer) {
            (lease.quarters_used, lease.next_check) = (0, now + lease.length / QUARTERS);
        }
    }

    pub(super) fn next_check(&self) -> Option<Timestamp> {
        self.0.values().map(|lease| lease.next_check).min()
    }

    /// Removes and returns the jobs whose leases have expired. `is_paused` says whether the daemon
    /// is holding a client's requests back. Such a client cannot renew, so its leases do not run.
    pub(super) fn take_expired(
        &mut self,
        now: Timestamp,
        is_paused: impl Fn(PeerId) -> bool,
    ) -> Vec<JobId> {
        let mut expired = Vec::new();
        self.0.retain(|&job, lease| {
            if lease.next_check <= now {
                lease.next_check = now + lease.length / QUARTERS;
                lease.quarters_used += u32::from(!is_paused(lease.peer));
            }
            expired.extend((lease.quarters_used == QUARTERS).then_some(job));
            lease.quarters_used < QUARTERS
        });
        expired
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Timestamp {
        Timestamp::ZERO + Duration::from_millis(millis)
    }

    fn lease_of_a_second() -> Leases {
        let mut leases = Leases::default();
        leases.add(7, 0, Duration::from_secs(1), at(0));
        leases
    }

    /// When the lease ends, if the daemon wakes on time from now on.
    fn end(leases: &mut Leases) -> Timestamp {
        loop {
            let now = leases.next_check().unwrap();
            if leases.take_expired(now, |_| false) == [7] {
                return now;
            }
        }
    }

    #[test]
    fn a_lease_ends_its_length_after_the_last_renewal_by_its_own_client() {
        let mut leases = lease_of_a_second();
        leases.renew(0, at(200));
        leases.renew(1, at(400));
        assert_eq!(end(&mut leases), at(1200));
        assert_eq!(leases.next_check(), None);
    }

    #[test]
    fn a_pause_of_the_daemon_uses_up_a_quarter_at_most() {
        let mut leases = lease_of_a_second();
        assert!(leases.take_expired(at(60_000), |_| false).is_empty());
        assert_eq!(end(&mut leases), at(60_750));
    }

    #[test]
    fn a_lease_does_not_run_while_renewals_cannot_be_read() {
        let mut leases = lease_of_a_second();
        for quarter in 1..=8 {
            assert!(leases.take_expired(at(250 * quarter), |_| true).is_empty());
        }
        assert_eq!(end(&mut leases), at(3000));
    }
}
