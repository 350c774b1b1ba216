//! The state file, open and memory-mapped.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::{AT_FDCWD, AtFlags, posix_fallocate};
use nix::unistd::linkat;

use super::changes::{self, Change};
use super::encode;
use super::layout::{self, BootId, COUNTER, HEADER, Slots, damaged};
use crate::config::{Config, LineId};
use crate::control::plant::State;
use crate::control::store::run_dir::{PRIVATE, RunDir};
use crate::error::{Error, Result};
use crate::sys::{self, SharedFile};
use crate::time::Timestamp;

pub(super) const NAME: &str = "record";
const DRAFT: &str = "record.new";
const MAX_SIZE: u64 = 64 << 20;
/// How many times a reader without the lock retries while writers keep changing the state.
const READ_TRIES: usize = 1000;

pub(crate) struct StateFile {
    map: SharedFile,
    path: PathBuf,
    inode: u64,
    slots: Slots,
    /// The counter of the state that this process last read or stored.
    seen: u64,
}

/// A state file for a new config, which has no file name and no state yet. It holds the config's
/// text, which can be a megabyte, so the service writes it in a thread before a reload.
pub(crate) struct Draft {
    config: Arc<Config>,
    file: File,
    size: usize,
    slots: Slots,
}

impl Draft {
    /// `None` if it cannot be made. [`StateFile::create`] then does all the work, and reports errors.
    pub(crate) fn new(dir: &RunDir, config: &Arc<Config>) -> Option<Self> {
        let state = State::new(config.clone(), Timestamp::ZERO);
        let (bytes, slots) = layout::encode(&state, &boot_id().ok()?);
        let mut options = OpenOptions::new();
        options.read(true).write(true).custom_flags(libc::O_TMPFILE);
        let mut file = options.open(dir.path()).ok()?;
        file.set_permissions(fs::Permissions::from_mode(PRIVATE))
            .ok()?;
        sys::file::inherit_owner(&file, &dir.path().metadata().ok()?).ok()?;
        let size = slots.file_size(config);
        fill(&mut file, &bytes, size).ok()?;
        Some(Self {
            config: config.clone(),
            file,
            size,
            slots,
        })
    }

    /// Stores the state, and makes this the state file. Returns `None` if the old state file stays
    /// in place.
    pub(crate) fn finish(&self, dir: &RunDir, state: &State) -> Option<StateFile> {
        let found = self.file.metadata().ok()?;
        if !Arc::ptr_eq(&self.config, &state.config) || found.nlink() != 0 {
            return None;
        }
        let (path, draft) = (dir.path().join(NAME), dir.path().join(DRAFT));
        let map = SharedFile::map(&self.file, self.size, true).ok()?;
        let mut state_file = StateFile::new(map, path.clone(), found.ino(), self.slots);
        state_file.store(state).then_some(())?;
        let nameless = PathBuf::from(format!("/proc/self/fd/{}", self.file.as_raw_fd()));
        linkat(
            AT_FDCWD,
            &nameless,
            AT_FDCWD,
            &draft,
            AtFlags::AT_SYMLINK_FOLLOW,
        )
        .ok()?;
        fs::rename(draft, path).ok().map(|()| state_file)
    }
}

/// Distinguishes a state file from any later one at the same path, by its inode and ctime.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) struct StateFileStamp(u64, i64, i64);

impl StateFile {
    /// Opens this boot's state file, if there is one, and reads its state.
    pub(crate) fn open(dir: &RunDir) -> Result<Option<(Self, State)>> {
        let Some((mut state_file, config)) = Self::open_head(dir)? else {
            return Ok(None);
        };
        let state = state_file.state(&config)?;
        Ok(Some((state_file, state)))
    }

    /// Opens this boot's state file, if there is one, and parses its configuration.
    pub(crate) fn open_head(dir: &RunDir) -> Result<Option<(Self, Arc<Config>)>> {
        let found = Self::map(dir, true)?;
        Ok(found.map(|(state_file, config)| (state_file, Arc::new(config))))
    }

    /// The active config. This needs neither the lock nor write permission.
    pub(crate) fn config(dir: &RunDir) -> Result<Option<Config>> {
        Ok(Self::map(dir, false)?.map(|(_, config)| config))
    }

    /// Like [`Self::config`], with the state too.
    pub(crate) fn peek(dir: &RunDir) -> Result<Option<State>> {
        let found = Self::map(dir, false)?;
        let state = found.map(|(mut state_file, config)| state_file.state(&Arc::new(config)));
        state.transpose()
    }

    pub(crate) fn stamp(dir: &RunDir) -> Option<StateFileStamp> {
        let found = dir.path().join(NAME).symlink_metadata().ok()?;
        Some(StateFileStamp(
            found.ino(),
            found.ctime(),
            found.ctime_nsec(),
        ))
    }

    fn map(dir: &RunDir, writable: bool) -> Result<Option<(Self, Config)>> {
        let path = dir.path().join(NAME);
        let Some((map, inode)) = map(&path, writable)? else {
            return Ok(None);
        };
        let bytes = |at, length| copy(&map, at, length);
        let head = layout::decode_head(&bytes, map.len(), &boot_id()?, &path)?;
        Ok(head.map(|(config, slots)| (Self::new(map, path, inode, slots), config)))
    }

    fn new(map: SharedFile, path: PathBuf, inode: u64, slots: Slots) -> Self {
        Self {
            map,
            path,
            inode,
            slots,
            seen: 0,
        }
    }

    /// Writes a new state file. If that fails, the old one stays in place.
    pub(crate) fn create(dir: &RunDir, state: &State) -> Result<Self> {
        let (path, draft) = (dir.path().join(NAME), dir.path().join(DRAFT));
        let (bytes, slots) = layout::encode(state, &boot_id()?);
        let write = || {
            let _ = fs::remove_file(&draft);
            let mut file = dir.open(DRAFT, PRIVATE)?;
            let size = slots.file_size(&state.config);
            fill(&mut file, &bytes, size)?;
            let map = SharedFile::map(&file, size, true)?;
            let inode = file.metadata()?.ino();
            fs::rename(&draft, &path).map(|()| (map, inode))
        };
        let (map, inode) = write().map_err(|cause| {
            let _ = fs::remove_file(&draft);
            Error::io(
                format_args!("write the state file {}", path.display()),
                cause,
            )
        })?;
        Ok(Self::new(map, path, inode, slots))
    }

    /// Discards the state file, as a reboot does.
    pub(crate) fn remove(dir: &RunDir) -> Result<()> {
        match fs::remove_file(dir.path().join(NAME)) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                Err(Error::io("remove the state file", cause))
            }
            _ => Ok(()),
        }
    }

    /// Whether the file is still in place: not replaced, removed or truncated.
    pub(crate) fn is_current(&self) -> bool {
        let same =
            |now: fs::Metadata| (now.ino(), now.len()) == (self.inode, self.map.len() as u64);
        self.path.symlink_metadata().is_ok_and(same) && !self.map.is_lost()
    }

    /// Whether an earlier release made it. No state can be stored in it.
    pub(crate) fn has_old_format(&self) -> bool {
        self.slots.format != layout::NEWEST
    }

    /// Whether another process has stored a state since this one last read or stored one.
    pub(crate) fn has_news(&self) -> bool {
        self.map.load(COUNTER) != self.seen
    }

    /// The current state. `config` must be the config stored in this file.
    pub(crate) fn state(&mut self, config: &Arc<Config>) -> Result<State> {
        for _ in 0..READ_TRIES {
            self.seen = self.map.load(COUNTER);
            let bytes = |at, length| copy(&self.map, at, length);
            match self.slots.state(&bytes, self.seen, config) {
                Some(state) => return Ok(state),
                None if self.has_news() => {}
                None => break,
            }
        }
        Err(damaged(&self.path))
    }

    /// Stores a change of a line in this file's config. Older formats have no room for it.
    pub(crate) fn note_change(&self, line: LineId, change: Change) {
        if !self.has_old_format() {
            let (offset, block) = changes::encode(line, change);
            self.map.write(self.slots.end() + offset, &block);
        }
    }

    /// A line's last turn-off and last turn-on, as far as it has had them.
    pub(crate) fn last_changes(&self, line: LineId) -> Vec<Change> {
        let bytes = |at, length| copy(&self.map, at, length);
        changes::decode(&bytes, self.slots.end(), line)
    }

    /// Stores a state. This fails only if the file has an old format or was damaged from outside,
    /// and the caller must then create a new file.
    pub(crate) fn store(&mut self, state: &State) -> bool {
        let slot = encode::state(state);
        if self.has_old_format() || slot.len() > self.slots.size || self.has_news() {
            return false;
        }
        self.seen = self.seen.wrapping_add(1);
        self.map.write(self.slots.at(self.seen), &slot);
        self.map.store(COUNTER, self.seen);
        !self.map.is_lost()
    }
}

/// Writes the start of a new file, and allocates the rest, so that no later store can fail for
/// lack of space.
fn fill(file: &mut File, start: &[u8], size: usize) -> io::Result<()> {
    file.write_all(start)?;
    Ok(posix_fallocate(file, 0, size as libc::off_t)?)
}

pub(super) fn boot_id() -> Result<BootId> {
    sys::file::boot_id().map_err(|cause| Error::io("read the boot id from /proc", cause))
}

fn map(path: &Path, writable: bool) -> Result<Option<(SharedFile, u64)>> {
    let failed = |cause| {
        Error::io(
            format_args!("open the state file {}", path.display()),
            cause,
        )
    };
    let mut options = OpenOptions::new();
    options.read(true).write(writable);
    let file = match options
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(path)
    {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened.map_err(failed)?,
    };
    let found = file.metadata().map_err(failed)?;
    if !(HEADER as u64..=MAX_SIZE).contains(&found.len()) || found.len() % 8 != 0 {
        return Err(damaged(path));
    }
    let map = SharedFile::map(&file, found.len() as usize, writable).map_err(failed)?;
    Ok(Some((map, found.ino())))
}

fn copy(map: &SharedFile, at: usize, length: usize) -> Option<Vec<u8>> {
    (at.checked_add(length)? <= map.len()).then(|| {
        let mut bytes = vec![0; length];
        map.read(at, &mut bytes);
        bytes
    })
}
