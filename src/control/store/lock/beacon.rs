//! Shows that a daemon serves a run directory, even while that directory is gone.
//!
//! A command that finds no lock file would assume that the cards are free, and initialize them
//! again. So the daemon also locks one byte of `/`, which nobody can remove. A hash of the run
//! directory's path picks the byte. Any user can lock that byte too, so the beacon only ever makes
//! a command wait briefly.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;

use nix::sys::signal::{Signal, kill};

use super::byte_lock::{self, Holder, Use};
use crate::control::store::run_dir::RunDir;

/// The byte stays locked until this is dropped.
pub(crate) struct Beacon {
    _root: File,
}

impl Beacon {
    /// The signal that asks a daemon to check its files. Other programs ignore it.
    pub(crate) const CALL: Signal = Signal::SIGURG;

    /// `None` where `/` cannot be read or locked.
    pub(crate) fn light(dir: &RunDir) -> Option<Self> {
        let root = File::open("/").ok()?;
        byte_lock::set(&root, byte(dir), Use::Shared).ok()?;
        Some(Self { _root: root })
    }

    /// Returns whether a daemon claims to serve `dir`, and asks that daemon to check its files.
    pub(super) fn call(dir: &RunDir) -> bool {
        let root = File::open("/").ok();
        let holder = root.and_then(|root| byte_lock::holder(&root, byte(dir)));
        if let Some(Holder::Process(daemon)) = holder {
            // The daemon notices by itself unless the whole directory was moved, so a failure is
            // harmless.
            let _ = kill(daemon, Self::CALL);
        }
        holder.is_some()
    }
}

/// The byte that stands for a run directory. It fits a 32-bit file offset.
fn byte(dir: &RunDir) -> u32 {
    crc32fast::hash(dir.path().as_os_str().as_bytes()) >> 2
}
