//! The lock file, which lets one engine run at a time. Each of its bytes is a separate lock, which
//! the kernel frees when its holder dies.

mod beacon;
mod byte_lock;
mod waiting;

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use nix::sys::signal::SigmaskHow;

use super::run_dir::{FileId, RunDir};
use crate::control::log_queue::Postponed;
use crate::error::{Error, Result, bail};
use crate::sys::process::catchable_signals;
use byte_lock::Use;

pub(crate) use beacon::Beacon;

const NAME: &str = "lock";
const DRAFT: &str = "lock.new";

/// The two kinds of daemon. The number is the byte that each holds for as long as it runs.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum DaemonKind {
    /// Started with `dio8255 serve`.
    Service = 0,
    /// Started by a command that has to wait, for as long as such commands need it.
    Temporary = 3,
}

/// Held by a command while it runs an engine, and by a daemon while it starts.
const ACCESS: u32 = 1;
/// Held by the supervisor of a service, until it has applied the safe states.
const SUPERVISOR: u32 = 2;

/// How long to wait for a daemon to recreate its files, or for a dead daemon's supervisor to
/// finish.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Lets one engine at a time use a run directory, and tells whether a daemon is running.
pub(crate) struct Lock {
    dir: RunDir,
    path: PathBuf,
    file: RefCell<File>,
    id: Cell<FileId>,
    /// The byte that this process keeps locked, so that it can be locked again if the file is
    /// replaced.
    kept: Cell<Option<(u32, Use)>>,
}

impl Lock {
    pub(crate) fn open(dir: &RunDir) -> Result<Self> {
        let path = dir.path().join(NAME);
        wait_while(TIMEOUT, || {
            path.symlink_metadata().is_err() && Beacon::call(dir)
        });
        dir.create()?;
        let (file, id) = open_file(dir, NAME)?;
        Ok(Self {
            dir: dir.clone(),
            path,
            file: RefCell::new(file),
            id: Cell::new(id),
            kept: Cell::new(None),
        })
    }

    /// Runs `work` while no other process can use the cards or become a daemon. Signals and log
    /// lines are postponed, so that Ctrl-C cannot interrupt an initialization, and neither Ctrl-Z
    /// nor a stalled log reader can leave the lock held.
    ///
    /// If another process keeps the lock for seconds, `is_turn_off` says whether to kill it.
    pub(crate) fn access<T>(
        &self,
        is_turn_off: impl Fn() -> bool,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let postponed = Postponed::new();
        let usual = catchable_signals().thread_swap_mask(SigmaskHow::SIG_BLOCK);
        let usual = usual.map_err(waiting::failed)?;
        self.follow_file();
        let taken = waiting::take(&self.file.borrow(), ACCESS, is_turn_off, &usual);
        let result = taken.and_then(|()| work());
        // Unlocking an open file does not fail, and closing it would unlock too.
        let _ = byte_lock::set(&self.file.borrow(), ACCESS, Use::Free);
        usual.thread_set_mask().map_err(waiting::failed)?;
        drop(postponed);
        result
    }

    /// Switches to the current lock file, if the open one was removed or replaced. Until a new lock
    /// file exists, no other process can take the cards.
    pub(crate) fn follow_file(&self) {
        let found = self.path.symlink_metadata();
        if found.is_ok_and(|found| FileId::of(&found) != self.id.get())
            && let Ok((file, id)) = open_file(&self.dir, NAME)
        {
            self.move_to(file, id);
        }
    }

    fn move_to(&self, file: File, id: FileId) {
        self.file.replace(file);
        self.id.set(id);
        if let Some((byte, wanted)) = self.kept.take() {
            // If another process has locked the byte in the new file, this process has lost its
            // lock.
            let _ = self.keep(byte, wanted);
        }
    }

    /// For a daemon: recreates the lock file if it is missing, and returns whether it did.
    pub(crate) fn restore(&self) -> Result<bool> {
        if self.id.get().is_at(&self.path) {
            return Ok(false);
        }
        if File::open(&self.path).is_ok_and(|other| daemon_in(&other).is_some()) {
            let dir = self.dir.path().display();
            bail!(Owned, "another daemon has taken {dir} over"; "run only one");
        }
        // Lock the file before renaming it into place, so that no process finds it without the
        // daemon's lock.
        let (file, id) = open_file(&self.dir, DRAFT)?;
        self.move_to(file, id);
        fs::rename(self.dir.path().join(DRAFT), &self.path)
            .map_err(|cause| Error::io(format_args!("make {}", self.path.display()), cause))?;
        Ok(true)
    }

    fn keep(&self, byte: u32, wanted: Use) -> Result<()> {
        byte_lock::set(&self.file.borrow(), byte, wanted).map_err(waiting::failed)?;
        self.kept.set(Some((byte, wanted)));
        Ok(())
    }

    /// Releases the lock that marks this process as the daemon, or as the supervisor of a service.
    pub(crate) fn resign(&self) {
        if let Some((byte, _)) = self.kept.take() {
            let _ = byte_lock::set(&self.file.borrow(), byte, Use::Free);
        }
    }

    /// The kind of daemon that is running in another process, if any.
    pub(crate) fn daemon(&self) -> Option<DaemonKind> {
        daemon_in(&self.file.borrow())
    }

    /// Call this inside [`Self::access`], once [`Self::daemon`] has found none.
    pub(crate) fn become_daemon(&self, kind: DaemonKind) -> Result<()> {
        self.keep(kind as u32, Use::Exclusive)
    }

    /// Waits up to `limit` for a daemon of this kind to release the cards. Returns whether it did.
    pub(crate) fn wait_for_exit(&self, kind: DaemonKind, limit: Duration) -> bool {
        wait_while(limit, || self.daemon() == Some(kind))
    }

    /// Kills a daemon that is not responding, by the pid that the kernel gives for its lock.
    pub(crate) fn kill_daemon(&self, kind: DaemonKind) -> Result<()> {
        let holder = byte_lock::holder(&self.file.borrow(), kind as u32);
        holder.map_or(Ok(()), waiting::kill)
    }

    /// Marks this process as the supervisor. If the service dies, the next process to use the cards
    /// waits until this one calls [`Self::resign`].
    pub(crate) fn become_supervisor(&self) -> Result<()> {
        self.keep(SUPERVISOR, Use::Shared)
    }

    /// Waits briefly if a service has died and its supervisor has not yet applied the safe states.
    /// Otherwise the safe states would undo what this process is about to do.
    pub(crate) fn wait_for_supervisor(&self) {
        let is_there = || byte_lock::holder(&self.file.borrow(), SUPERVISOR).is_some();
        wait_while(TIMEOUT, || is_there() && self.daemon().is_none());
    }
}

fn daemon_in(file: &File) -> Option<DaemonKind> {
    let kinds = [DaemonKind::Service, DaemonKind::Temporary];
    let runs = |&kind: &DaemonKind| byte_lock::holder(file, kind as u32).is_some();
    kinds.into_iter().find(runs)
}

/// Waits up to `limit` for `condition` to become false. Returns whether it did.
fn wait_while(limit: Duration, condition: impl Fn() -> bool) -> bool {
    let (mut waited, mut pause) = (Duration::ZERO, Duration::from_micros(125));
    while condition() {
        if waited >= limit {
            return false;
        }
        std::thread::sleep(pause);
        waited += pause;
        pause = (2 * pause).min(Duration::from_millis(10));
    }
    true
}

fn open_file(dir: &RunDir, name: &str) -> Result<(File, FileId)> {
    let opened = dir.open(name, 0o600);
    match opened.and_then(|file| Ok((FileId::of(&file.metadata()?), file))) {
        Ok((id, file)) => Ok((file, id)),
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => bail!(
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
