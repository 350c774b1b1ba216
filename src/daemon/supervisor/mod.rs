//! The supervisor: a second process, which turns outputs off if its daemon is killed or stops
//! responding.
//!
//! Every daemon starts one. It is this program again, in a session of its own. The two share two
//! descriptors and nothing else:
//!
//! | The supervisor's | Is | Shows |
//! |---|---|---|
//! | Standard input | A socket | That the daemon has died, when it closes. The supervisor echoes each byte, to show that it runs |
//! | Standard output | A timerfd | That the daemon is late, when it expires. The daemon keeps postponing it while any output is timed or away from its safe state |
//!
//! So neither process wakes while everything is in its safe state. [`Supervisor`] is the daemon's
//! handle on the process. The process itself runs [`supervise`].

mod child;
mod handle;
mod recovery;
mod watch;

use std::rc::Rc;
use std::time::Duration;

use super::helper::Helper;
use crate::control::store::Lock;
use crate::error::Result;

pub(super) use handle::Supervisor;

/// How often the daemon sends a heartbeat while the supervisor watches it.
const FEED_PERIOD: Duration = Duration::from_millis(500);
/// The timer first expires this long after the daemon's last feed, and then once a period.
const FIRST_EXPIRY: Duration = Duration::from_millis(750);
const EXPIRY_PERIOD: Duration = Duration::from_millis(250);
/// The daemon counts as not responding once the supervisor has seen this many expiries in a row,
/// which takes 3.75 s. That is longer than a turn-off waits for the lock, and leaves the supervisor
/// more than one of the five seconds that the manual promises.
const MAX_EXPIRIES: u32 = 13;

/// Waits for the daemon to die, and turns its outputs off. If something is left to retry or to
/// time, it returns the lock, and this process should go on as a temporary daemon.
pub(super) fn supervise(helper: &Helper) -> Result<Option<Rc<Lock>>> {
    let watch = watch::Watch::start(helper)?;
    let reason = watch.wait_for_exit();
    let is_unfinished = recovery::run(helper, &watch.lock, &reason)?;
    Ok(is_unfinished.then_some(watch.lock))
}
