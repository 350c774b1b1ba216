//! The daemon's side: keeps a supervisor running, and sends it heartbeats.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::sys::wait::{Id, WaitPidFlag, waitid};

use super::child::Child;
use super::{EXPIRY_PERIOD, FEED_PERIOD, FIRST_EXPIRY};
use crate::daemon::helper::Helper;
use crate::error::{Error, Result, error};
use crate::sys::process::spawn_helper;
use crate::time::Timestamp;

/// How many attempts to start a supervisor must fail in a row before the daemon counts as having
/// none.
const START_TRIES: u32 = 3;
/// The pause before the next round of tries.
const RETRY: Duration = Duration::from_millis(250);

/// The supervisor of this process. It acts once this process has ended, for whatever reason, unless
/// [`Self::dismiss`] was called.
pub(crate) struct Supervisor {
    shared: Arc<Mutex<Shared>>,
    /// The thread that replaces a killed or stopped supervisor, so that the event loop never has to
    /// start a process.
    starter: JoinHandle<()>,
    timer: TimerFd,
    /// `None` while the timer does not run.
    next_feed: Option<Timestamp>,
    next_ping: Timestamp,
}

/// What the event loop shares with the starter thread. Neither blocks while it holds the mutex.
#[derive(Default)]
struct Shared {
    /// `None` while the supervisor is being replaced.
    child: Option<Child>,
    /// The error, if no supervisor could be started.
    trouble: Option<Error>,
    dismissed: bool,
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Supervisor {
    /// Returns once the supervisor runs, or [`Self::trouble`] says why it does not.
    pub(crate) fn start(helper: Helper) -> Result<Self> {
        let start = || {
            let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
            let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?;
            let shared = Arc::new(Mutex::new(Shared::default()));
            let starter = Starter {
                helper,
                timer: timer.as_fd().try_clone_to_owned()?,
                shared: shared.clone(),
            };
            let (first_round, first_round_over) = mpsc::channel::<()>();
            let starter = spawn_helper("supervisor", move || {
                starter.start_child();
                drop(first_round);
                starter.keep_child_running();
            })?;
            // Nothing is sent. This returns when the sender is dropped.
            let _ = first_round_over.recv();
            io::Result::Ok(Self {
                shared,
                starter,
                timer,
                next_feed: None,
                next_ping: Timestamp::ZERO,
            })
        };
        start().map_err(|cause| Error::io("start the supervisor", cause))
    }

    /// Why the daemon has no supervisor. The short gap while one is being replaced is not reported.
    pub(crate) fn trouble(&self) -> Option<Error> {
        lock(&self.shared).trouble.clone()
    }

    /// Sends a heartbeat. The next one is due by [`Self::next_feed`]. Call this before an
    /// output moves. It never blocks.
    pub(crate) fn feed(&mut self, now: Timestamp) {
        if self.next_feed.is_none_or(|next| next <= now) {
            self.next_feed = Some(now + FEED_PERIOD);
            let expiration = Expiration::IntervalDelayed(FIRST_EXPIRY.into(), EXPIRY_PERIOD.into());
            // Setting a timer that exists cannot fail.
            let _ = self.timer.set(expiration, TimerSetTimeFlags::empty());
        }
        if self.next_ping <= now {
            self.next_ping = now + FEED_PERIOD;
            self.ping();
        }
    }

    pub(crate) fn next_feed(&self) -> Option<Timestamp> {
        self.next_feed
    }

    /// Stops the heartbeat timer because the supervisor would have nothing to switch. This process
    /// may then sleep, or be stopped, indefinitely.
    pub(crate) fn rest(&mut self) {
        if self.next_feed.take().is_some() {
            let _ = self.timer.unset();
        }
    }

    /// Pings the supervisor, which also makes it check whether the lock file has been replaced.
    pub(crate) fn ping(&self) {
        lock(&self.shared).child.iter_mut().for_each(Child::ping);
    }

    /// Ends the supervisor before it can act, since nothing is left for it to turn off.
    pub(crate) fn dismiss(self) {
        let mut shared = lock(&self.shared);
        shared.dismissed = true;
        let is_running = shared.child.as_mut().map(Child::kill).is_some();
        drop(shared);
        if is_running {
            // The thread ends once it has reaped the process. A panic there is already reported.
            let _ = self.starter.join();
        }
    }
}

struct Starter {
    helper: Helper,
    timer: OwnedFd,
    shared: Arc<Mutex<Shared>>,
}

impl Starter {
    fn start_child(&self) {
        let start = || Child::start(&self.helper, &self.timer);
        let started = (1..START_TRIES).fold(start(), |started, _| started.or_else(|_| start()));
        let mut shared = lock(&self.shared);
        match started {
            Ok(mut child) => {
                if shared.dismissed {
                    child.kill();
                }
                (shared.child, shared.trouble) = (Some(child), None);
            }
            Err(cause) => {
                let trouble = error!(
                    Io,
                    "the daemon cannot start its supervisor, which turns timed outputs off if the \
                     daemon dies: {cause}";
                    "check the limits on processes, open files and memory, and that /proc is mounted"
                );
                if shared.trouble.is_none() {
                    log::error!("{trouble}");
                }
                shared.trouble = Some(trouble);
            }
        }
    }

    fn keep_child_running(&self) {
        loop {
            let had_one = self.wait_for_child();
            if !had_one {
                std::thread::sleep(RETRY);
            }
            if lock(&self.shared).dismissed {
                return;
            } else if had_one {
                log::warn!("the supervisor was killed or is not responding; starting another");
            }
            self.start_child();
        }
    }

    /// Blocks until the supervisor exits or is stopped, and then kills and reaps it. Returns
    /// whether there was one.
    fn wait_for_child(&self) -> bool {
        let Some(pid) = lock(&self.shared).child.as_ref().map(Child::pid) else {
            return false;
        };
        let changes = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOWAIT;
        while waitid(Id::Pid(pid), changes) == Err(Errno::EINTR) {}
        let child = lock(&self.shared).child.take();
        child.map(Child::remove).is_some()
    }
}
