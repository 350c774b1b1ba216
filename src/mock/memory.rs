//! The memory that holds a mock world: its lock and its undo journal.
//!
//! Any process may die or be stopped at any instant, and that must not hold up a daemon's timers. So
//! each word's old value is journalled before it changes, and nobody waits long for the lock. A
//! waiter that gives up retires the file, and the world carries on in a copy in which the holder's
//! unfinished changes are undone. If the holder ever runs again, it can touch only the retired file,
//! and it repeats its transaction in the copy. Nothing read from the file is trusted as an index.

use std::{
    hint,
    path::Path,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use super::file::{RETIRED, WorldFile, at};
use crate::{
    error::{Error, Result, error},
    sys::SharedFile,
    time::monotonic,
};

/// How long a waiter gives the holder of the lock. A transaction usually takes microseconds.
const LOCK_TIMEOUT: Duration = Duration::from_millis(1);
/// How many times `LOCK_TIMEOUT` may double. It doubles with each retry by the holder, so that a
/// long transaction eventually completes.
const MAX_DOUBLINGS: u64 = 10;
const SPINS: usize = 200;
const POLL_PERIOD: Duration = Duration::from_micros(20);

#[derive(Debug)]
pub(super) struct Memory {
    /// The threads of one process take turns here, before they take the lock in the file.
    mapping: Mutex<Mapping>,
    birth: u64,
    /// The time at which this process paused its view of real time, or 0. It is not stored in the
    /// file, so a kill cannot leave the clock paused.
    stopped_at: AtomicU64,
}

#[derive(Debug)]
struct Mapping {
    map: SharedFile,
    /// `None` for a world that only this process has.
    file: Option<WorldFile>,
}

impl Memory {
    pub(super) fn private() -> Result<Self> {
        let map = SharedFile::anonymous(at::END).map_err(|e| Error::io("allocate the mock", e))?;
        Ok(Self::new(map, None))
    }

    pub(super) fn open(path: &Path) -> Result<Self> {
        let (file, map) = WorldFile::open(path)
            .map_err(|cause| Error::io(format_args!("open the mock's state {path:?}"), cause))?;
        Ok(Self::new(map, Some(file)))
    }

    fn new(map: SharedFile, file: Option<WorldFile>) -> Self {
        Self {
            birth: map.load(at::BIRTH),
            mapping: Mutex::new(Mapping { map, file }),
            stopped_at: AtomicU64::new(0),
        }
    }

    /// A transaction that panics undoes itself, so a poisoned mapping is sound.
    fn mapping(&self) -> MutexGuard<'_, Mapping> {
        self.mapping.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A word, without the file's lock. It must not be called within a transaction.
    pub(super) fn peek(&self, offset: usize) -> u64 {
        let mut mapping = self.mapping();
        // The next transaction meets the same error, and reports it.
        let _ = mapping.follow_copies();
        mapping.map.load(offset)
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

    /// Runs `work` under the lock, atomically: after an error or a kill, none of it has happened.
    /// If this process loses the lock by holding it too long, `work` is undone and runs again.
    #[inline]
    pub(super) fn transact<T>(
        &self,
        mut work: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let (mut mapping, mut retries) = (self.mapping(), 0);
        loop {
            mapping.follow_copies()?;
            let map = &mapping.map;
            if !try_lock(map) && !wait_for_lock(map) {
                continue;
            }
            let mut transaction = Transaction::begin(self, map, retries);
            if map.load(at::BIRTH) != self.birth {
                return Err(mapping.damaged());
            }
            let outcome = work(&mut transaction);
            match outcome {
                Ok(_) => transaction.commit(),
                Err(_) => transaction.roll_back(),
            }
            if map.is_lost() {
                return Err(mapping.damaged());
            }
            if !transaction.is_void {
                return outcome;
            }
            retries = (retries + 1).min(MAX_DOUBLINGS);
        }
    }
}

impl Mapping {
    #[inline]
    fn follow_copies(&mut self) -> Result<()> {
        while is_retired(&self.map)
            && let Some(file) = &self.file
        {
            let path = file.path();
            let (file, map) = file
                .successor(&self.map)
                .map_err(|e| Error::io(format_args!("replace the mock's state {path:?}"), e))?;
            (self.file, self.map) = (Some(file), map);
        }
        Ok(())
    }

    #[cold]
    fn damaged(&self) -> Error {
        let path = self.file.as_ref().map_or(Path::new(""), WorldFile::path);
        error!(
            Hardware,
            "the mock's state {path:?} was damaged while in use";
            "start this program again"
        )
    }
}

#[inline]
fn is_retired(map: &SharedFile) -> bool {
    map.load(at::JOURNAL_LEN) & RETIRED != 0
}

#[inline]
fn try_lock(map: &SharedFile) -> bool {
    map.exchange(at::LOCK, 0, 1).is_ok()
}

/// Takes the lock, or else returns false with the file retired.
#[cold]
fn wait_for_lock(map: &SharedFile) -> bool {
    let (start, mut spins) = (Instant::now(), 0);
    while !is_retired(map) {
        if try_lock(map) {
            return true;
        }
        let retries = Some(map.load(at::RETRIES)).filter(|&retries| retries <= MAX_DOUBLINGS);
        if spins < SPINS {
            spins += 1;
            hint::spin_loop();
        } else if start.elapsed() < LOCK_TIMEOUT * (1 << retries.unwrap_or(0)) {
            // Sleep, because a yield by a real-time waiter would not let the holder run.
            thread::sleep(POLL_PERIOD);
        } else {
            let length = map.load(at::JOURNAL_LEN);
            let _ = map.exchange(at::JOURNAL_LEN, length, length | RETIRED);
        }
    }
    false
}

/// The lock on a world, and the right to change it.
pub(super) struct Transaction<'a> {
    memory: &'a Memory,
    map: &'a SharedFile,
    /// The journal's length, as this transaction last saw it in the file.
    length: u64,
    /// Whether the file has been retired, so that nothing more can be changed or committed.
    is_void: bool,
}

impl<'a> Transaction<'a> {
    /// Undoes what the last holder left unfinished. The caller has just taken the lock.
    #[inline]
    fn begin(memory: &'a Memory, map: &'a SharedFile, retries: u64) -> Self {
        map.store(at::RETRIES, retries);
        let mut transaction = Self {
            memory,
            map,
            length: map.load(at::JOURNAL_LEN) & !RETIRED,
            is_void: false,
        };
        if transaction.length > 0 {
            transaction.roll_back();
        }
        transaction
    }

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
        if self.length == at::JOURNAL_ENTRIES as u64 {
            // Only a change that ripples through hundreds of wires gets here.
            self.commit();
        }
        if self.is_void {
            return;
        }
        let entry = at::JOURNAL + 16 * self.length as usize;
        self.map.store(entry, offset as u64);
        self.map.store(entry + 8, old);
        if self.set_length(self.length + 1) {
            self.map.store(offset, value);
        }
    }

    /// Direct access that bypasses the journal. Use it to fill entries that become valid only when
    /// `set` advances an end marker past them.
    #[inline]
    pub(super) fn unjournalled(&self) -> &SharedFile {
        self.map
    }

    /// Updates the journal's length, and fails once the file is retired. So the journal in a copy
    /// covers every change, even one that is made during the copying.
    #[inline]
    fn set_length(&mut self, length: u64) -> bool {
        match self.map.exchange(at::JOURNAL_LEN, self.length, length) {
            Ok(_) => self.length = length,
            Err(_) => self.is_void = true,
        }
        !self.is_void
    }

    #[inline]
    fn commit(&mut self) {
        self.set_length(0);
    }

    #[cold]
    fn roll_back(&mut self) {
        for index in (0..self.length.min(at::JOURNAL_ENTRIES as u64) as usize).rev() {
            let entry = at::JOURNAL + 16 * index;
            let offset = self.count(entry, at::JOURNAL) & !7;
            if (at::CLOCK_OFFSET..at::JOURNAL).contains(&offset) && offset != at::SUCCESSOR {
                self.map.store(offset, self.map.load(entry + 8));
            }
        }
        self.set_length(0);
    }
}

impl Drop for Transaction<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.length > 0 && !self.is_void {
            self.roll_back();
        }
        self.map.store(at::LOCK, 0);
    }
}
