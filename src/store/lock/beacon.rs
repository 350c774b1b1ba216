//! Shows that a daemon serves a run directory, even while that directory is gone.
//!
//! A command that finds no lock file would take the cards for its own, and set them up afresh. So
//! the daemon also locks one byte of `/`, which nobody can remove; the run directory's path picks
//! the byte. Any user can lock that byte too, so it only ever makes a command wait for a moment.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;

use nix::sys::signal::{Signal, kill};

use super::byte_lock::{self, Holder, Use};
use crate::store::run_dir::RunDir;

/// It shows for as long as this lives.
pub(crate) struct Beacon {
    _root: File,
}

impl Beacon {
    /// Asks a daemon to look at its files. Other programs ignore it.
    pub(crate) const CALL: Signal = Signal::SIGURG;

    /// `None` where `/` cannot be read or locked.
    pub(crate) fn light(dir: &RunDir) -> Option<Self> {
        let root = File::open("/").ok()?;
        byte_lock::set(&root, byte(dir), Use::Shared).ok()?;
        Some(Self { _root: root })
    }

    /// Says whether a daemon claims to serve `dir`, and asks it to look at its files.
    pub(super) fn call(dir: &RunDir) -> bool {
        let root = File::open("/").ok();
        let holder = root.and_then(|root| byte_lock::holder(&root, byte(dir)));
        if let Some(Holder::Process(daemon)) = holder {
            // Unless the whole directory was moved, it has noticed by itself.
            let _ = kill(daemon, Self::CALL);
        }
        holder.is_some()
    }
}

/// It fits a 32-bit file offset.
fn byte(dir: &RunDir) -> u32 {
    crc32fast::hash(dir.path().as_os_str().as_bytes()) >> 2
}
