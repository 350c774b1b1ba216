//! The lock file. Each of its bytes is a lock, which the kernel frees when its holder dies.

mod beacon;
mod byte_lock;
mod waiting;

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::SigmaskHow;

use super::run_dir::{FileId, RunDir};
use crate::error::{Error, Result, bail};
use crate::log_queue::Postponed;
use crate::plant::{DAEMON, Keeper};
use crate::sys::process::{Process, catchable_signals};
use byte_lock::Use;

pub(crate) use beacon::Beacon;
pub(crate) use waiting::Urgency;

const NAME: &str = "lock";
const DRAFT: &str = "lock.new";

/// Held for one access to the cards and the record. The daemon holds it only while it starts.
const ACCESS: u32 = 1;
/// Held by a daemon's guard, until it has taken the safe states.
const DAEMON_GUARD: u32 = 2;
/// Held by the one guard that stays to retry what did not go off.
const RETRYING: u32 = 3;
/// One byte for each handshake of each chip.
const STREAMS: u32 = 16;
/// Direct commands that keep time take a random byte from here up, and the daemon byte 0.
const KEEPERS: u32 = 1 << 16;

/// How long to wait for a daemon to put its files back, or for a dead one's guard to do its work.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Lock {
    dir: RunDir,
    path: PathBuf,
    file: RefCell<File>,
    id: Cell<FileId>,
    /// The bytes that this process keeps, to take them again if the file is replaced.
    kept: RefCell<Vec<(u32, Use)>>,
    keeper: Cell<Option<Keeper>>,
}

impl Lock {
    pub(crate) fn open(dir: &RunDir) -> Result<Self> {
        let path = dir.path().join(NAME);
        wait_while(|| path.symlink_metadata().is_err() && Beacon::call(dir));
        dir.create()?;
        let (file, id) = open_file(dir, NAME)?;
        Ok(Self {
            dir: dir.clone(),
            path,
            file: RefCell::new(file),
            id: Cell::new(id),
            kept: RefCell::default(),
            keeper: Cell::new(None),
        })
    }

    /// Runs one access under the lock. Signals and log lines wait, so that Ctrl-C cannot split a
    /// set-up, and neither Ctrl-Z nor a stalled reader can park the lock.
    pub(crate) fn access<T>(
        &self,
        urgency: Urgency,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let postponed = Postponed::new();
        let usual = catchable_signals().thread_swap_mask(SigmaskHow::SIG_BLOCK);
        let usual = usual.map_err(waiting::failed)?;
        self.follow_file();
        let taken = waiting::take(&self.file.borrow(), ACCESS, urgency, &usual);
        let result = taken.and_then(|()| work());
        // Unlocking an open file does not fail, and closing it would unlock too.
        let _ = byte_lock::set_for_process(&self.file.borrow(), ACCESS, Use::Free);
        usual.thread_set_mask().map_err(waiting::failed)?;
        drop(postponed);
        result
    }

    /// Moves over to the lock file that is there now, if the one in use was removed or replaced.
    /// Until another is made, nobody else can have the cards.
    pub(crate) fn follow_file(&self) {
        let found = self.path.symlink_metadata();
        if found.is_ok_and(|found| FileId::of(&found) != self.id.get())
            && let Ok((file, id)) = open_file(&self.dir, NAME)
        {
            self.move_to(file, id);
        }
    }

    fn move_to(&self, file: File, id: FileId) {
        let mut kept = self.kept.borrow_mut();
        kept.retain(|&(byte, wanted)| byte_lock::set_for_file(&file, byte, wanted).is_ok());
        self.file.replace(file);
        self.id.set(id);
    }

    /// For the daemon: puts the lock file back if it is not there, and says whether it did.
    pub(crate) fn restore(&self) -> Result<bool> {
        if self.id.get().is_at(&self.path) {
            return Ok(false);
        }
        if File::open(&self.path).is_ok_and(|other| byte_lock::holder(&other, DAEMON).is_some()) {
            let dir = self.dir.path().display();
            bail!(Owned, "another daemon has taken {dir} over"; "run only one");
        }
        // It gets its name last, so that nobody finds it with no daemon.
        let (file, id) = open_file(&self.dir, DRAFT)?;
        self.move_to(file, id);
        fs::rename(self.dir.path().join(DRAFT), &self.path)
            .map_err(|cause| Error::io(format_args!("make {}", self.path.display()), cause))?;
        Ok(true)
    }

    /// Takes a byte for the life of this process, and says whether it was free.
    fn keep(&self, byte: u32, wanted: Use) -> bool {
        let taken = byte_lock::set_for_file(&self.file.borrow(), byte, wanted).is_ok();
        let mut kept = self.kept.borrow_mut();
        if taken && !kept.iter().any(|&(other, _)| other == byte) {
            kept.push((byte, wanted));
        }
        taken
    }

    fn give_up(&self, byte: u32) {
        self.kept.borrow_mut().retain(|&(other, _)| other != byte);
        let _ = byte_lock::set_for_file(&self.file.borrow(), byte, Use::Free);
    }

    fn is_held(&self, byte: u32) -> bool {
        byte_lock::holder(&self.file.borrow(), byte).is_some()
    }

    /// Whether another process is alive as this keeper.
    pub(crate) fn is_alive(&self, keeper: Keeper) -> bool {
        self.is_held(keeper)
    }

    /// Waits a moment for a keeper that is dying to let go of its name.
    pub(crate) fn wait_for_end(&self, keeper: Keeper) {
        wait_while(|| self.is_alive(keeper));
    }

    /// Says whether this process is now the daemon, which it is not if one runs already.
    pub(crate) fn become_daemon(&self) -> bool {
        self.keep(DAEMON, Use::Exclusive)
    }

    /// For a start that fails. Whoever takes the lock next must not leave outputs to this process.
    pub(crate) fn stop_being_daemon(&self) {
        self.give_up(DAEMON);
    }

    /// The daemon's process, if there is one and this user can see it.
    pub(crate) fn find_daemon(&self) -> Option<Process> {
        let find = |likely| byte_lock::find_holder(&self.file.borrow(), DAEMON, likely);
        let process = Process::open(find(None)?);
        (find(Some(process.pid())) == Some(process.pid())).then_some(process)
    }

    /// A name under which others can see that this process lives. It is the same each time.
    pub(crate) fn become_keeper(&self) -> Result<Keeper> {
        if self.keeper.get().is_none() {
            let random = |round: u8| RandomState::new().hash_one(round) as u32 >> 2;
            let mut names = (0..8).map(|round| KEEPERS + random(round));
            self.keeper
                .set(names.find(|&name| self.keep(name, Use::Exclusive)));
        }
        let failed = || Error::io("lock a file in the run directory", Errno::ENOLCK);
        self.keeper.get().ok_or_else(failed)
    }

    /// Takes a stream's handshake for the life of this process, and says whether it was free.
    pub(crate) fn take_stream(&self, chip: usize, handshake: usize) -> bool {
        self.keep(STREAMS + (4 * chip + handshake) as u32, Use::Exclusive)
    }

    /// Has whoever follows this guard's daemon wait until [`Self::stop_guarding_daemon`].
    pub(crate) fn guard_daemon(&self) {
        self.keep(DAEMON_GUARD, Use::Shared);
    }

    pub(crate) fn stop_guarding_daemon(&self) {
        self.give_up(DAEMON_GUARD);
    }

    /// Waits a moment if a daemon has died, and its guard has yet to take the safe states. They
    /// would undo what this process is about to do.
    pub(crate) fn wait_for_guard(&self) {
        wait_while(|| self.is_held(DAEMON_GUARD) && !self.is_alive(DAEMON));
    }

    /// Says whether this guard is now the one that retries, which it is not if another is.
    pub(crate) fn become_retrier(&self) -> bool {
        self.keep(RETRYING, Use::Exclusive)
    }

    pub(crate) fn stop_retrying(&self) {
        self.give_up(RETRYING);
    }
}

/// Waits while `condition` holds, but no longer than [`PATIENCE`].
fn wait_while(condition: impl Fn() -> bool) {
    let (mut waited, mut pause) = (Duration::ZERO, Duration::from_micros(250));
    while waited < PATIENCE && condition() {
        std::thread::sleep(pause);
        waited += pause;
        pause = (2 * pause).min(Duration::from_millis(10));
    }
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
