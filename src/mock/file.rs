//! The file that holds a mock world: its layout, making it, and replacing it by a copy.

use std::{
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use nix::fcntl::{Flock, FlockArg, posix_fallocate};

use crate::sys::{self, SharedFile, file::inherit_owner_at};
use crate::time::monotonic;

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
    /// How many of a ring's entries can be read. The others may have been overwritten by a cycle
    /// that was undone.
    pub const RING_KEPT: u64 = 16 * 1024;
    pub const RING_ENTRIES: usize = RING_KEPT as usize + JOURNAL_ENTRIES;

    pub const MAGIC: usize = 0;
    pub const BOOT: usize = 8;
    /// The time at which the file was created, which differs each time that it is recreated.
    pub const BIRTH: usize = 16;
    pub const LOCK: usize = 32;
    /// The number of entries in the journal. It also holds the flag that retires the file.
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
    /// How often the holder of the lock has already had to start its transaction again.
    pub const RETRIES: usize = 152;
    /// The number in the name of the copy that replaces this file, or 0.
    pub const SUCCESSOR: usize = 160;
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

/// The last byte is the layout's version. A file with any other version is recreated.
const MAGIC: u64 = u64::from_le_bytes(*b"8255mck1");
/// The flag in the journal's length that stops every further change to this file.
pub(super) const RETIRED: u64 = 1 << 63;

/// An open world file.
#[derive(Debug)]
pub(super) struct WorldFile {
    file: File,
    path: PathBuf,
}

fn open_options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options
        .read(true)
        .write(true)
        .mode(0o660)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NOCTTY);
    options
}

impl WorldFile {
    /// Opens and maps the file. It is recreated if it is missing, damaged or from another boot.
    pub(super) fn open(path: &Path) -> io::Result<(Self, SharedFile)> {
        let file = open_options().create(true).truncate(false).open(path)?;
        let boot = boot_id();
        if !is_valid(&file, boot)? {
            make(&file, path, boot)?;
        }
        let (map, path) = (SharedFile::map(&file, at::END, true)?, path.to_owned());
        Ok((Self { file, path }, map))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the file that replaces this retired one, whose mapping is `map`.
    ///
    /// No step waits for another process, since that one might be stopped. Each process that finds
    /// no successor makes a copy, one of the copies is chosen, and any process renames it into place.
    pub(super) fn successor(&self, map: &SharedFile) -> io::Result<(Self, SharedFile)> {
        while self.is_at_its_path()? {
            match map.load(at::SUCCESSOR) {
                0 => self.offer_copy(map)?,
                chosen => match fs::rename(self.copy_path(chosen), &self.path) {
                    // Another process has renamed it, or else a new copy is needed.
                    Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                        if self.is_at_its_path()? {
                            let _ = map.exchange(at::SUCCESSOR, chosen, 0);
                        }
                    }
                    renamed => renamed?,
                },
            }
        }
        Self::open(&self.path)
    }

    fn is_at_its_path(&self) -> io::Result<bool> {
        Ok(self.path.symlink_metadata()?.ino() == self.file.metadata()?.ino())
    }

    fn copy_path(&self, number: u64) -> PathBuf {
        self.path.with_extension(number.to_string())
    }

    fn offer_copy(&self, map: &SharedFile) -> io::Result<()> {
        let number = monotonic().nanos();
        let path = self.copy_path(number);
        let copy = match open_options().create_new(true).open(&path) {
            // Another process has read the same time.
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => return Ok(()),
            created => created?,
        };
        let written = self.copy_to(&copy, map.load(at::JOURNAL_LEN) & !RETIRED);
        if written.is_err() || map.exchange(at::SUCCESSOR, 0, number).is_err() {
            fs::remove_file(path)?;
        }
        written
    }

    /// The copy is unlocked and keeps the journal, so its first user undoes the unfinished changes.
    fn copy_to(&self, copy: &File, journal_len: u64) -> io::Result<()> {
        let mut bytes = vec![0; at::END];
        self.file.read_exact_at(&mut bytes, 0)?;
        for (offset, word) in [
            (at::LOCK, 0),
            (at::RETRIES, 0),
            (at::SUCCESSOR, 0),
            (at::JOURNAL_LEN, journal_len),
        ] {
            bytes[offset..offset + 8].copy_from_slice(&word.to_ne_bytes());
        }
        copy.write_all_at(&bytes, 0)?;
        inherit_owner_at(copy, &self.path)?;
        copy.set_permissions(self.file.metadata()?.permissions())
    }
}

/// A digest of the kernel's boot id, or 0 where a sandbox hides it. Monotonic times from another
/// boot mean nothing.
fn boot_id() -> u64 {
    let id = sys::file::boot_id().unwrap_or([0; 36]);
    id.iter().fold(0, |hash: u64, &byte| {
        hash.wrapping_mul(31).wrapping_add(byte.into())
    })
}

fn is_valid(file: &File, boot: u64) -> io::Result<bool> {
    let mut head = [0; 16];
    Ok(file.metadata()?.len() == at::END as u64
        && file.read_at(&mut head, 0)? == head.len()
        && head[at::MAGIC..at::BOOT] == MAGIC.to_ne_bytes()
        && (boot == 0 || head[at::BOOT..] == [0; 8] || head[at::BOOT..] == boot.to_ne_bytes()))
}

/// Makes an empty world in `file`, unless another process has just done so.
fn make(file: &File, path: &Path, boot: u64) -> io::Result<()> {
    let _turn =
        Flock::lock(file.try_clone()?, FlockArg::LockExclusive).map_err(|(_, errno)| errno)?;
    if is_valid(file, boot)? {
        return Ok(());
    }
    // Never change the owner of a file that has another hard link.
    if file.metadata()?.nlink() == 1 {
        inherit_owner_at(file, path)?;
    }
    file.set_len(0)?;
    posix_fallocate(file, 0, at::END as libc::off_t)?;
    file.write_all_at(&boot.to_ne_bytes(), at::BOOT as u64)?;
    file.write_all_at(&monotonic().nanos().to_ne_bytes(), at::BIRTH as u64)?;
    file.write_all_at(&MAGIC.to_ne_bytes(), at::MAGIC as u64)
}
