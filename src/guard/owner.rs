//! The owner's side: keeps a guard in place, and shows it signs of life.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::sys::wait::{Id, WaitPidFlag, waitid};

use super::arguments::Arguments;
use super::child::Child;
use crate::error::{Error, Result, error};
use crate::sys::process::spawn_helper;
use crate::time::Moment;

/// How often an owner that times an output must call [`Guard::feed`].
const FEED_PERIOD: Duration = Duration::from_millis(500);
/// How long after the last feed the owner counts as frozen. That is longer than an ending waits
/// for the lock, and leaves the guard a second of the five that the manual promises.
const SILENCE: Duration = Duration::from_millis(3750);

const START_TRIES: u32 = 3;
/// How long all those tries may take.
const START_TIME: Duration = Duration::from_secs(10);
/// The pause after a guard could not be replaced.
const RETRY: Duration = Duration::from_millis(250);

/// A guard of this process. It acts once the process has ended, in whatever way; only
/// [`Self::dismiss`] keeps it from that.
pub(crate) struct Guard {
    post: Arc<Mutex<Post>>,
    /// Replaces a guard that is killed or stopped, so that the owner's loop never starts a process.
    supervisor: JoinHandle<()>,
    timer: TimerFd,
    /// `None` while the timer does not run.
    next_feed: Option<Moment>,
    next_ping: Moment,
}

/// What the owner shares with the supervisor.
#[derive(Default)]
struct Post {
    /// `None` between two guards.
    child: Option<Child>,
    dismissed: bool,
}

fn lock(post: &Mutex<Post>) -> MutexGuard<'_, Post> {
    post.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Guard {
    /// Returns once the guard is in place.
    pub(crate) fn start(arguments: Arguments) -> Result<Self> {
        Self::try_start(arguments).map_err(|cause| match cause.raw_os_error() {
            Some(libc::EMFILE | libc::ENFILE) => Error::io("start the guard process", cause),
            _ => error!(
                Io,
                "cannot start the guard process, which ends timed outputs if this one dies: {cause}";
                "check the limits on processes and memory, and that /proc is mounted"
            ),
        })
    }

    fn try_start(arguments: Arguments) -> io::Result<Self> {
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        let post = Arc::new(Mutex::new(Post::default()));
        let supervisor = Supervisor {
            arguments,
            timer: timer.as_fd().try_clone_to_owned()?,
            post: post.clone(),
        };
        let (tell, told) = mpsc::channel();
        let supervisor = spawn_helper("guard", move || {
            let mut started = supervisor.start_child();
            for _ in 1..START_TRIES {
                started = started.or_else(|_| supervisor.start_child());
            }
            let serves = started.is_ok();
            // An owner that has given up has dismissed the guard.
            let _ = tell.send(started);
            if serves {
                supervisor.run();
            }
        })?;
        let guard = Self {
            post,
            supervisor,
            timer,
            next_feed: None,
            next_ping: Moment::ZERO,
        };
        let started = told.recv_timeout(START_TIME);
        match started.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(()) => Ok(guard),
            Err(cause) => {
                guard.send_away();
                Err(cause)
            }
        }
    }

    /// Shows that this process runs, and promises to show it again by [`Self::next_feed`]. Call it
    /// before a timed output goes on. It never waits.
    pub(crate) fn feed(&mut self, now: Moment) {
        if self.next_feed.is_none_or(|next| next <= now) {
            self.next_feed = Some(now + FEED_PERIOD);
            // Setting a timer that exists cannot fail.
            let expiration = Expiration::OneShot(SILENCE.into());
            let _ = self.timer.set(expiration, TimerSetTimeFlags::empty());
        }
        if self.next_ping <= now {
            self.next_ping = now + FEED_PERIOD;
            self.ping();
        }
    }

    pub(crate) fn next_feed(&self) -> Option<Moment> {
        self.next_feed
    }

    /// Says that nothing is timed, so that this process may sleep, or be stopped, for any time.
    pub(crate) fn rest(&mut self) {
        if self.next_feed.take().is_some() {
            let _ = self.timer.unset();
        }
    }

    /// Has the guard answer, and look whether the lock file is still the same.
    pub(crate) fn ping(&self) {
        // The supervisor has the mutex only while it replaces the guard.
        if let Ok(mut post) = self.post.try_lock() {
            post.child.iter_mut().for_each(Child::ping);
        }
    }

    /// Ends the guard before it can act, since there is nothing left to guard.
    pub(crate) fn dismiss(self) {
        if self.send_away() {
            // It has reaped the guard then. A panic there has been reported already.
            let _ = self.supervisor.join();
        }
    }

    /// Kills the guard for good, and says whether there was one.
    fn send_away(&self) -> bool {
        let mut post = lock(&self.post);
        post.dismissed = true;
        post.child.as_mut().map(Child::kill).is_some()
    }
}

struct Supervisor {
    arguments: Arguments,
    timer: OwnedFd,
    post: Arc<Mutex<Post>>,
}

impl Supervisor {
    fn start_child(&self) -> io::Result<()> {
        let mut child = Child::start(&self.arguments, &self.timer)?;
        let mut post = lock(&self.post);
        if post.dismissed {
            child.kill();
        }
        post.child = Some(child);
        Ok(())
    }

    fn run(&self) {
        loop {
            self.remove_failed_child();
            if lock(&self.post).dismissed {
                return;
            }
            log::warn!("the guard process was killed or frozen; starting another");
            let mut complained = false;
            while let Err(cause) = self.start_child() {
                if !std::mem::replace(&mut complained, true) {
                    log::error!("cannot start another guard process: {cause}; trying on");
                }
                std::thread::sleep(RETRY);
                if lock(&self.post).dismissed {
                    return;
                }
            }
        }
    }

    /// Sleeps until the guard ends or is stopped, and then removes it.
    fn remove_failed_child(&self) {
        let Some(pid) = lock(&self.post).child.as_ref().map(Child::pid) else {
            return;
        };
        let changes = WaitPidFlag::WEXITED | WaitPidFlag::WSTOPPED | WaitPidFlag::WNOWAIT;
        while waitid(Id::Pid(pid), changes) == Err(Errno::EINTR) {}
        let mut post = lock(&self.post);
        post.child.take().into_iter().for_each(Child::remove);
    }
}
