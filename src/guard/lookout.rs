//! The guard's side: waits for the owner to die or freeze.

use std::fmt;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::prctl;
use nix::unistd::{Pid, getppid, read, setsid, write};

use super::arguments::Arguments;
use crate::error::{Error, Result};
use crate::plant::Keeper;
use crate::store::Lock;
use crate::sys::process::{Process, catchable_signals, close_inherited};

/// If both were frozen together, as in a paused container, the owner gets this long to catch up.
const GRACE: Duration = Duration::from_millis(250);

/// What became of the owner.
pub(crate) enum Fate {
    Gone(Pid),
    Frozen(Pid),
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Gone(pid) => write!(f, "process {pid} is gone"),
            Self::Frozen(pid) => write!(f, "process {pid} was frozen, and has been killed"),
        }
    }
}

pub(crate) struct Lookout {
    pid: Pid,
    /// `None` if it died before this process started.
    owner: Option<Process>,
    /// The lock file, and the owner's name in it. `None` for a client of the daemon.
    pub lock: Option<(Rc<Lock>, Keeper)>,
}

impl Lookout {
    /// Takes up the post, and tells the owner so, or why not.
    pub(crate) fn start(arguments: &Arguments) -> Result<Self> {
        let lookout = Self::new(arguments);
        let answer = match &lookout {
            Ok(_) => "\0".to_owned(),
            Err(error) => error.reason().to_owned(),
        };
        // An owner that cannot hear it has died, which is the next thing to be found.
        let _ = write(io::stdin(), answer.as_bytes());
        lookout
    }

    fn new(arguments: &Arguments) -> Result<Self> {
        let detach = || {
            catchable_signals().thread_block()?;
            setsid()?;
            // Whoever kills every `dio8255` by name should not get this process too.
            prctl::set_name(c"8255-guard")?;
            close_inherited()
        };
        detach().map_err(|cause| Error::io("leave the owner's session", cause))?;
        let open_lock = |keeper| -> Result<_> {
            let lock = Lock::open(&arguments.dir()?)?;
            if arguments.owner_is_daemon() {
                lock.guard_daemon();
            }
            Ok((Rc::new(lock), keeper))
        };
        let lock = arguments.keeper.map(open_lock).transpose()?;
        let pid = Pid::from_raw(arguments.owner.cast_signed());
        let owner = Process::open(pid);
        Ok(Self {
            pid,
            // An orphan has another parent, so this shows that the pid was still the owner's.
            owner: (getppid() == pid).then_some(owner),
            lock,
        })
    }

    /// Returns once the owner is dead, and has let go of the lock and the cards.
    pub(crate) fn wait(&self) -> Fate {
        let fate = self.wait_for_trouble();
        if let Some(owner) = &self.owner {
            if matches!(fate, Fate::Frozen(_)) {
                // It is the same user's, so this is allowed.
                let _ = owner.kill();
            }
            // It may take a while: the kernel resets a card that it had through VFIO.
            while !owner.wait_for_end(Duration::from_secs(60)) {}
        }
        // A child that it was just starting has its descriptors for a moment longer.
        if let Some((lock, keeper)) = &self.lock {
            lock.wait_for_end(*keeper);
        }
        fate
    }

    fn wait_for_trouble(&self) -> Fate {
        let (link, timer) = (io::stdin(), io::stdout());
        let expired = || is_readable([&timer], Some(Duration::ZERO)) == [true];
        loop {
            let [pinged, _] = is_readable([&link, &timer], None);
            if !pinged && expired() {
                // Putting the timer off makes it unreadable again.
                let [stirred] = is_readable([&link], Some(GRACE));
                if !stirred && expired() {
                    return Fate::Frozen(self.pid);
                }
            } else if pinged {
                match read(&link, &mut [0; 64]) {
                    Ok(1..) | Err(Errno::EINTR) => {}
                    Ok(0) | Err(_) => return Fate::Gone(self.pid),
                }
                if let Some((lock, _)) = &self.lock {
                    lock.follow_file();
                }
                // The owner reads the answers before each ping, so there is room.
                let _ = write(&link, &[0]);
            }
        }
    }
}

/// Waits until any is readable or closed, and says which are.
fn is_readable<const N: usize>(files: [&dyn AsFd; N], limit: Option<Duration>) -> [bool; N] {
    let mut fds = files.map(|file| PollFd::new(file.as_fd(), PollFlags::POLLIN));
    // A failed wait finds nothing, and the caller comes again.
    let _ = ppoll(&mut fds, limit.map(Into::into), None);
    fds.map(|fd| fd.any() == Some(true))
}
