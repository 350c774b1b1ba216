//! The lock file. Each of its bytes is a lock, which the kernel frees when its holder dies.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use super::RunDir;
use crate::error::{Error, Result, bail};
use crate::plant::{DAEMON, Keeper};

/// Held for one access to the cards and the record. The daemon holds it only while it starts.
const ACCESS: u32 = 1;
/// One byte for each handshake of each chip.
const STREAMS: u32 = 16;
/// Direct commands that keep time take a random byte from here up, and the daemon byte 0.
const KEEPERS: u32 = 1 << 16;

pub(crate) struct Lock(File);

/// Every signal that a process can put off, short of those that report its own faults.
pub(crate) fn catchable_signals() -> SigSet {
    let mut signals = SigSet::all();
    for fault in [
        Signal::SIGBUS,
        Signal::SIGSEGV,
        Signal::SIGFPE,
        Signal::SIGILL,
    ] {
        signals.remove(fault);
    }
    signals
}

impl Lock {
    pub(crate) fn open(dir: &RunDir) -> Result<Self> {
        dir.create()?;
        match dir.open("lock", 0o600) {
            Ok(file) => Ok(Self(file)),
            Err(cause) if cause.kind() == std::io::ErrorKind::PermissionDenied => bail!(
                Permission,
                "no daemon serves {}, and you have no permission to drive its cards directly",
                dir.path().display();
                "start the daemon (`sudo systemctl start dio8255`), or run as root"
            ),
            Err(cause) => Err(Error::io(
                format_args!("open the lock in {}", dir.path().display()),
                cause,
            )),
        }
    }

    /// Runs one access under the lock. Signals wait, so that Ctrl-C cannot split a set-up and
    /// Ctrl-Z cannot park the lock.
    pub(crate) fn access<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let failed = |cause| Error::io("take the run directory's lock", cause);
        let wanted = range(ACCESS, libc::F_WRLCK);
        while let Err(cause) = fcntl(&self.0, FcntlArg::F_OFD_SETLKW(&wanted)) {
            if cause != Errno::EINTR {
                return Err(failed(cause));
            }
        }
        let mask = catchable_signals().thread_swap_mask(SigmaskHow::SIG_BLOCK);
        let result = work();
        self.free(ACCESS);
        mask.and_then(|mask| mask.thread_set_mask())
            .map_err(failed)?;
        result
    }

    fn try_take(&self, byte: u32) -> bool {
        fcntl(&self.0, FcntlArg::F_OFD_SETLK(&range(byte, libc::F_WRLCK))).is_ok()
    }

    fn free(&self, byte: u32) {
        // Unlocking an open file does not fail, and closing it would unlock too.
        let _ = fcntl(&self.0, FcntlArg::F_OFD_SETLK(&range(byte, libc::F_UNLCK)));
    }

    /// Whether another process is alive as this keeper.
    pub(crate) fn is_alive(&self, keeper: Keeper) -> bool {
        let mut probe = range(keeper, libc::F_WRLCK);
        fcntl(&self.0, FcntlArg::F_OFD_GETLK(&mut probe)).is_ok()
            && i32::from(probe.l_type) != libc::F_UNLCK
    }

    /// Says whether this process is now the daemon, which it is not if one runs already.
    pub(crate) fn become_daemon(&self) -> bool {
        self.try_take(DAEMON)
    }

    /// A name under which others can see that this process lives.
    pub(crate) fn become_keeper(&self) -> Result<Keeper> {
        let random = |round: u8| RandomState::new().hash_one(round) as u32 >> 2;
        let keeper = (0..8)
            .map(|round| KEEPERS + random(round))
            .find(|&k| self.try_take(k));
        keeper.ok_or_else(|| Error::io("lock a file in the run directory", Errno::ENOLCK))
    }

    /// Takes a stream's handshake for the life of this process, and says whether it was free.
    pub(crate) fn take_stream(&self, chip: usize, handshake: usize) -> bool {
        self.try_take(STREAMS + (4 * chip + handshake) as u32)
    }
}

fn range(byte: u32, kind: i32) -> libc::flock {
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: byte as _,
        l_len: 1,
        l_pid: 0,
    }
}
