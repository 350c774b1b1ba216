//! The memory that holds a mock world: its layout, its lock and its undo journal.
//!
//! Any process may die at any instant. So the lock names its holder, which a waiter can find to be
//! dead, and each word's old value is journalled before it changes, so that the next holder can
//! undo half a bus cycle. Nothing read from the file is trusted as an index.

use std::{
    fs::{self, File, OpenOptions},
    hint,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    fcntl::{FcntlArg, Flock, FlockArg, fcntl, posix_fallocate},
};

use crate::{
    error::{Error, Result, bail, error},
    sys::SharedFile,
    time::monotonic,
};

/// Byte offsets in the file, and the sizes of its tables.
pub(super) mod at {
    pub const MAX_CARDS: usize = 64;
    pub const MAX_CHIPS: usize = 128;
    pub const MAX_WIRES: usize = 1024;
    pub const MAX_QUEUES: usize = 8;
    pub const CARD_SIZE: usize = 256;
    pub const CHIP_SIZE: usize = 32;
    pub const QUEUE_HEAD_SIZE: usize = 32;
    pub const QUEUE_SIZE: usize = 64 * 1024;
    pub const JOURNAL_ENTRIES: usize = 4096;
    /// How many of a ring's entries can be read. The rest may hold those of an undone cycle.
    pub const RING_KEPT: u64 = 16 * 1024;
    pub const RING_ENTRIES: usize = RING_KEPT as usize + JOURNAL_ENTRIES;

    pub const MAGIC: usize = 0;
    pub const BOOT: usize = 8;
    /// Differs each time that the file is made afresh.
    pub const BIRTH: usize = 16;
    pub const LAST_TOKEN: usize = 24;
    pub const LOCK: usize = 32;
    pub const JOURNAL_LEN: usize = 40;
    pub const CLOCK_OFFSET: usize = 48;
    pub const LAST_TIME: usize = 56;
    pub const LOG_END: usize = 64;
    pub const LOG_START: usize = 72;
    pub const HISTORY_END: usize = 80;
    pub const HISTORY_START: usize = 88;
    pub const CARD_COUNT: usize = 96;
    pub const CHIP_COUNT: usize = 104;
    pub const WIRE_COUNT: usize = 112;
    /// A bit for each card whose interrupt is unmasked, and for each that has one waiting.
    pub const IRQ_UNMASKED: usize = 120;
    pub const IRQ_PENDING: usize = 128;
    /// How many wires have a delay, and when the next edge arrives through one, or 0.
    pub const DELAYED_COUNT: usize = 136;
    pub const NEXT_EDGE: usize = 144;
    /// The time of the last `sim reboot` on the mock's clock, or 0.
    pub const REBOOTED: usize = 248;
    pub const QUEUE_HEADS: usize = 256;
    pub const CHIPS: usize = QUEUE_HEADS + MAX_QUEUES * QUEUE_HEAD_SIZE;
    pub const CARDS: usize = CHIPS + MAX_CHIPS * CHIP_SIZE;
    pub const WIRES: usize = CARDS + MAX_CARDS * CARD_SIZE;
    pub const JOURNAL: usize = WIRES + MAX_WIRES * 8;
    pub const LOG: usize = JOURNAL + JOURNAL_ENTRIES * 16;
    pub const HISTORY: usize = LOG + RING_ENTRIES * 8;
    pub const QUEUES: usize = HISTORY + RING_ENTRIES * 16;
    pub const END: usize = QUEUES + MAX_QUEUES * QUEUE_SIZE;
}

/// The last byte is the layout's version. A file of any other is made afresh.
const MAGIC: u64 = u64::from_le_bytes(*b"8255mck1");
/// A lock is held for microseconds, so only a stopped process holds one this long.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug)]
pub(super) struct Memory {
    map: SharedFile,
    /// `None` for a world that only this process has.
    file: Option<(File, PathBuf)>,
    /// What this handle writes in the lock. It holds a kernel lock on the byte at this offset.
    token: u64,
    birth: u64,
    /// The time at which this process has stopped its view of real time, or 0. It is not in the
    /// file, so a kill cannot leave the clock standing.
    stopped_at: AtomicU64,
}

impl Memory {
    pub(super) fn private() -> Result<Self> {
        let map = SharedFile::anonymous(at::END).map_err(|e| Error::io("allocate the mock", e))?;
        Ok(Self {
            map,
            file: None,
            token: 1,
            birth: 0,
            stopped_at: AtomicU64::new(0),
        })
    }

    pub(super) fn open(path: PathBuf) -> Result<Self> {
        let failed = |cause| Error::io(format_args!("open the mock's state {path:?}"), cause);
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o660)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NOCTTY)
            .open(&path)
            .map_err(failed)?;
        let boot = boot_id();
        if !is_sound(&file, boot).map_err(failed)? {
            make(&file, &path, boot).map_err(failed)?;
        }
        let map = SharedFile::map(&file, at::END, true).map_err(failed)?;
        let token = take_token(&file, &map).map_err(|errno| failed(errno.into()))?;
        let birth = map.load(at::BIRTH);
        Ok(Self {
            map,
            file: Some((file, path)),
            token,
            birth,
            stopped_at: AtomicU64::new(0),
        })
    }

    /// A word, with no lock.
    pub(super) fn peek(&self, offset: usize) -> u64 {
        self.map.load(offset)
    }

    /// `CLOCK_MONOTONIC`, unless this process has stopped it.
    pub(super) fn real_time_ns(&self) -> u64 {
        match self.stopped_at.load(Relaxed) {
            0 => monotonic().nanos(),
            stopped_at => stopped_at,
        }
    }

    /// Runs `work` while [`Self::real_time_ns`] stands still.
    pub(super) fn without_real_time<T>(&self, work: impl FnOnce() -> T) -> T {
        self.stopped_at.store(monotonic().nanos(), Relaxed);
        let value = work();
        self.stopped_at.store(0, Relaxed);
        value
    }

    /// Runs `work` under the lock. It happens whole, or, on an error or a kill, not at all.
    #[inline]
    pub(super) fn transact<T>(
        &self,
        work: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        if self.map.exchange(at::LOCK, 0, self.token).is_err() {
            self.wait_for_lock()?;
        }
        let mut transaction = Transaction {
            memory: self,
            map: &self.map,
            entries: 0,
        };
        if self.map.load(at::BIRTH) != self.birth {
            return Err(self.damaged());
        }
        transaction.roll_back();
        let value = work(&mut transaction)?;
        transaction.commit();
        if self.map.is_lost() {
            return Err(self.damaged());
        }
        Ok(value)
    }

    #[cold]
    fn wait_for_lock(&self) -> Result<()> {
        let start = Instant::now();
        for attempt in 0_u64.. {
            let holder = self.map.load(at::LOCK);
            let free = holder == 0 || (attempt > 200 && !self.is_alive(holder));
            if free && self.map.exchange(at::LOCK, holder, self.token).is_ok() {
                break;
            }
            if attempt < 200 {
                hint::spin_loop();
            } else if start.elapsed() < PATIENCE {
                // A sleep, since a yield would not let the holder run before a real-time waiter.
                thread::sleep(Duration::from_micros(attempt.min(1200) - 180));
            } else {
                bail!(Io, "a stopped process holds the mock's lock"; "continue it or kill it");
            }
        }
        Ok(())
    }

    fn is_alive(&self, token: u64) -> bool {
        let Some((file, _)) = &self.file else {
            return true;
        };
        if token == self.token {
            return true;
        }
        let mut lock = byte_lock(token);
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_err()
            || i32::from(lock.l_type) != libc::F_UNLCK
    }

    #[cold]
    fn damaged(&self) -> Error {
        let path = self.file.as_ref().map_or(Path::new(""), |(_, path)| path);
        error!(
            Hardware,
            "the mock's state {path:?} was damaged while in use";
            "start this program again"
        )
    }
}

/// The lock on a world, and the right to change it.
pub(super) struct Transaction<'a> {
    memory: &'a Memory,
    map: &'a SharedFile,
    entries: usize,
}

impl Transaction<'_> {
    /// The time on the mock's clock.
    pub(super) fn now(&self) -> u64 {
        let offset = self.get(at::CLOCK_OFFSET);
        self.memory.real_time_ns().saturating_add(offset)
    }

    #[inline]
    pub(super) fn get(&self, offset: usize) -> u64 {
        self.map.load(offset)
    }

    /// The word at `offset` as the length of a table with room for `limit` entries.
    #[inline]
    pub(super) fn count(&self, offset: usize, limit: usize) -> usize {
        let count = self.map.load(offset);
        if count < limit as u64 {
            count as usize
        } else {
            limit
        }
    }

    #[inline]
    pub(super) fn set(&mut self, offset: usize, value: u64) {
        let old = self.map.load(offset);
        if old == value {
            return;
        }
        if self.entries == at::JOURNAL_ENTRIES {
            // Only a change that ripples through hundreds of wires gets here.
            self.commit();
        }
        let entry = at::JOURNAL + 16 * self.entries;
        self.map.store(entry, offset as u64);
        self.map.store(entry + 8, old);
        self.entries += 1;
        self.map.store(at::JOURNAL_LEN, self.entries as u64);
        self.map.store(offset, value);
    }

    /// The memory with no journal, to fill entries that count only once `set` moves an end past them.
    #[inline]
    pub(super) fn unjournalled(&self) -> &SharedFile {
        self.map
    }

    fn commit(&mut self) {
        self.entries = 0;
        self.map.store(at::JOURNAL_LEN, 0);
    }

    /// Undoes what the last holder left unfinished.
    #[inline]
    fn roll_back(&mut self) {
        let mut entries = self.count(at::JOURNAL_LEN, at::JOURNAL_ENTRIES);
        while entries > 0 {
            entries -= 1;
            let entry = at::JOURNAL + 16 * entries;
            let offset = self.count(entry, at::JOURNAL) & !7;
            if (at::CLOCK_OFFSET..at::JOURNAL).contains(&offset) {
                self.map.store(offset, self.map.load(entry + 8));
            }
            self.map.store(at::JOURNAL_LEN, entries as u64);
        }
    }
}

impl Drop for Transaction<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.entries > 0 {
            self.roll_back();
        }
        self.map.store(at::LOCK, 0);
    }
}

/// A digest of the kernel's boot id, or 0 where a sandbox hides it. Monotonic times from another
/// boot mean nothing.
fn boot_id() -> u64 {
    let mut id = [0; 36];
    let _ = File::open("/proc/sys/kernel/random/boot_id").and_then(|file| file.read_at(&mut id, 0));
    id.iter().fold(0, |hash: u64, &byte| {
        hash.wrapping_mul(31).wrapping_add(byte.into())
    })
}

fn is_sound(file: &File, boot: u64) -> std::io::Result<bool> {
    let mut head = [0; 16];
    Ok(file.metadata()?.len() == at::END as u64
        && file.read_at(&mut head, 0)? == head.len()
        && head[at::MAGIC..at::BOOT] == MAGIC.to_ne_bytes()
        && (boot == 0 || head[at::BOOT..] == [0; 8] || head[at::BOOT..] == boot.to_ne_bytes()))
}

/// Makes an empty world in `file`, unless another process has just done so.
fn make(file: &File, path: &Path, boot: u64) -> std::io::Result<()> {
    let _turn =
        Flock::lock(file.try_clone()?, FlockArg::LockExclusive).map_err(|(_, errno)| errno)?;
    if is_sound(file, boot)? {
        return Ok(());
    }
    if let Some((user, group)) = owner_to_inherit(path) {
        // Never give away a file that has another name elsewhere.
        if file.metadata()?.nlink() == 1 {
            fchown(file, Some(user), Some(group))?;
        }
    }
    file.set_len(0)?;
    posix_fallocate(file, 0, at::END as libc::off_t)?;
    file.write_all_at(&boot.to_ne_bytes(), at::BOOT as u64)?;
    file.write_all_at(&monotonic().nanos().to_ne_bytes(), at::BIRTH as u64)?;
    file.write_all_at(&MAGIC.to_ne_bytes(), at::MAGIC as u64)
}

/// The owner and group that root gives to a file it makes at `path`: those of the directory.
pub(super) fn owner_to_inherit(path: &Path) -> Option<(u32, u32)> {
    if !nix::unistd::geteuid().is_root() {
        return None;
    }
    let directory = fs::metadata(path.parent()?).ok()?;
    Some((directory.uid(), directory.gid()))
}

/// Takes a number that no live process has. The kernel drops its byte lock when the process dies.
fn take_token(file: &File, map: &SharedFile) -> nix::Result<u64> {
    loop {
        let last = map.load(at::LAST_TOKEN);
        let token = last % TOKENS + 1;
        if map.exchange(at::LAST_TOKEN, last, token).is_err() || map.load(at::LOCK) == token {
            continue;
        }
        match fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(token))) {
            Ok(_) => return Ok(token),
            Err(Errno::EAGAIN) => {}
            Err(errno) => return Err(errno),
        }
    }
}

/// Tokens run from 1 to this, which fits a 32-bit file offset.
const TOKENS: u64 = 1 << 30;

fn byte_lock(token: u64) -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        // No process holds byte 0, so a damaged lock word counts as dead.
        l_start: if token <= TOKENS {
            token as libc::off_t
        } else {
            0
        },
        l_len: 1,
        l_pid: 0,
    }
}
