//! The file that keeps the persistent totals and the trips over a reboot.
//!
//! It is JSON, so that an owner can read and repair it. It is written whole as a draft beside the old
//! one, synced and renamed into place, so a kill or a power cut at any instant leaves one or the other.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind::NotFound, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};

use super::run_dir::{PRIVATE, RunDir};
use crate::control::plant::{NamedTotal, NamedTrip, Saved, Total};
use crate::error::{Error, ErrorKind, Result, error};
use crate::sys::file::inherit_owner;
use crate::time::monotonic;

const STATE_DIR: &str = "/var/lib/dio8255";
const MAX_BYTES: usize = 16 << 20;
const DRAFT: &str = ".new";
/// How long a save waits for another one, before it goes ahead anyway.
const TURN_TIMEOUT: Duration = Duration::from_millis(500);
/// How often a save starts again because another one has removed its draft.
const MAX_TRIES: usize = 4;

/// Formats 1 and 2. They must not change.
///
/// Format 2 adds `trips`, and is written only while there are any. An earlier release then leaves
/// the file alone, where it would take an unknown field for damage.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    format: u64,
    /// The checksum of `lines` and then any `trips`, as compact JSON. Anyone who edits the file by
    /// hand should remove it.
    crc32: Option<u32>,
    lines: BTreeMap<String, StoredTotal>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    trips: Vec<StoredTrip>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct StoredTrip {
    name: String,
    kind: String,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct StoredTotal {
    count: u64,
    starts: u64,
    on_time_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pin: Option<String>,
}

/// What every format has.
#[derive(Deserialize)]
struct Version {
    format: u64,
}

enum Unreadable {
    Damaged(String),
    Other(Error),
}

#[derive(Clone)]
pub(crate) struct TotalsFile {
    folder: PathBuf,
    name: String,
}

impl TotalsFile {
    /// The mock keeps its totals in its run directory. Real cards have a file for each run
    /// directory, because two configs may use the same line names.
    pub(crate) fn of(dir: &RunDir) -> Self {
        let name = match dir.mock || dir.is_default() {
            true => "totals.json".to_owned(),
            false => {
                let sum = crc32fast::hash(dir.path().as_os_str().as_bytes());
                format!("totals-{sum:08x}.json")
            }
        };
        let folder = if dir.mock {
            dir.path()
        } else {
            Path::new(STATE_DIR)
        };
        let folder = folder.to_owned();
        Self { folder, name }
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.folder.join(&self.name)
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        self.folder.join(format!("{}{suffix}", self.name))
    }

    /// The saved totals and trips. There are none before the first save.
    pub(crate) fn load(&self) -> Result<Saved> {
        let Some(bytes) = self.read()? else {
            return Ok(Saved::default());
        };
        decode(&bytes, &self.path()).map_err(|why| match why {
            Unreadable::Other(error) => error,
            Unreadable::Damaged(why) => error!(
                Record,
                "the totals in {:?} are damaged ({why})", self.path();
                "restore or repair that file, or remove it to start from zero, and then run \
                 `dio8255 reload`"
            ),
        })
    }

    /// Replaces the file with what `latest` gives, unless that is `None`.
    ///
    /// A process can be stopped in the middle of a save for any time, as by Ctrl-Z. It must neither
    /// block later saves nor overwrite them when it continues. So each save makes a draft of its own,
    /// removes all other drafts, and only then asks for the totals. The stopped process finds its
    /// draft gone, and starts again with newer totals.
    pub(crate) fn save(&self, latest: impl Fn() -> Result<Option<Saved>>) -> Result<()> {
        let mut tries = 1;
        loop {
            let folder = self.open_folder().map_err(|e| self.cannot_save(e))?;
            let _turn = wait_for_turn(&folder);
            let (pid, time) = (std::process::id(), monotonic().nanos());
            let draft = self.beside(&format!("{DRAFT}-{pid}-{time}"));
            let outcome = self.save_through(&draft, &folder, &latest);
            let _ = fs::remove_file(&draft);
            match outcome? {
                Err(cause) if cause.kind() == NotFound && tries < MAX_TRIES => tries += 1,
                outcome => return outcome.map_err(|cause| self.cannot_save(cause)),
            }
        }
    }

    fn open_folder(&self) -> io::Result<File> {
        // A mock's directory that a script has removed must not come back.
        if self.folder == Path::new(STATE_DIR) {
            let mut builder = DirBuilder::new();
            builder.recursive(true).mode(0o755).create(&self.folder)?;
        }
        File::open(&self.folder)
    }

    /// The inner result is that of the rename, which fails if another save has removed the draft.
    fn save_through(
        &self,
        draft: &Path,
        folder: &File,
        latest: impl Fn() -> Result<Option<Saved>>,
    ) -> Result<io::Result<()>> {
        let failed = |cause| self.cannot_save(cause);
        let mut file = create_private(draft, folder).map_err(failed)?;
        self.remove_other_drafts(draft).map_err(failed)?;
        let Some(text) = latest()?.as_ref().map(encode) else {
            return Ok(Ok(()));
        };
        if let Some(old) = self.read()? {
            // Release 0.2.0 let everyone read the file.
            let is_private = self.path().metadata().is_ok_and(|m| m.mode() & 0o004 == 0);
            if old == text.as_bytes() && is_private {
                return Ok(Ok(()));
            }
            self.keep_if_damaged(&old, folder)?;
        }
        file.write_all(text.as_bytes()).map_err(failed)?;
        file.sync_all().map_err(failed)?;
        Ok(fs::rename(draft, self.path()).and_then(|()| folder.sync_all()))
    }

    fn remove_other_drafts(&self, own: &Path) -> io::Result<()> {
        let prefix = format!("{}{DRAFT}", self.name);
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            if entry.file_name().as_bytes().starts_with(prefix.as_bytes()) && entry.path() != own {
                // It fails if that save has just finished.
                let _ = fs::remove_file(entry.path());
            }
        }
        Ok(())
    }

    /// Keeps a copy of a file that was damaged after it was loaded. This fails if the file is from
    /// another release.
    fn keep_if_damaged(&self, bytes: &[u8], folder: &File) -> Result<()> {
        match decode(bytes, &self.path()) {
            Ok(_) => Ok(()),
            Err(Unreadable::Other(error)) => Err(error),
            Err(Unreadable::Damaged(why)) => {
                let kept = self.beside(".damaged");
                let _ = fs::remove_file(&kept);
                let copied = create_private(&kept, folder).and_then(|mut f| f.write_all(bytes));
                copied.map_err(|cause| self.cannot_save(cause))?;
                log::warn!(
                    "the totals were damaged ({why}), and are being rewritten; the damaged copy \
                     is {kept:?}"
                );
                Ok(())
            }
        }
    }

    fn cannot_save(&self, cause: io::Error) -> Error {
        self.failure("save", cause)
    }

    fn failure(&self, verb: &str, cause: io::Error) -> Error {
        let error = Error::io(
            format_args!("{verb} the totals in {:?}", self.path()),
            cause,
        );
        match error.kind() {
            ErrorKind::Permission => error.with_fix(
                "give this user access to that directory and file, or set persist = false on each \
                 counted input and each other line that has it. A config with a latch, feedback \
                 or a watchdog always needs the file",
            ),
            _ => error,
        }
    }

    /// The file's bytes; `None` if there is no file.
    fn read(&self) -> Result<Option<Vec<u8>>> {
        let (mut options, mut bytes) = (OpenOptions::new(), Vec::new());
        options
            .read(true)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let opened = options.open(self.path());
        match opened.and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)) {
            Ok(_) => Ok(Some(bytes)),
            Err(cause) if cause.kind() == NotFound => Ok(None),
            Err(cause) => Err(self.failure("read", cause)),
        }
    }
}

/// Locks the folder, if that can be done soon. The lock only keeps saves from cancelling each other,
/// so it is safe to go on without it.
fn wait_for_turn(folder: &File) -> Option<Flock<File>> {
    let deadline = monotonic() + TURN_TIMEOUT;
    loop {
        match Flock::lock(folder.try_clone().ok()?, FlockArg::LockExclusiveNonblock) {
            Err((_, Errno::EWOULDBLOCK)) if monotonic() < deadline => {
                std::thread::sleep(Duration::from_millis(2));
            }
            locked => return locked.ok(),
        }
    }
}

/// Creates a file that only the folder's owner and group can read, whoever writes it.
fn create_private(path: &Path, folder: &File) -> io::Result<File> {
    let mut options = OpenOptions::new();
    let file = options
        .write(true)
        .create_new(true)
        .mode(PRIVATE)
        .open(path)?;
    file.set_permissions(Permissions::from_mode(PRIVATE))?;
    inherit_owner(&file, &folder.metadata()?)?;
    Ok(file)
}

fn checksum(stored: &Stored) -> u32 {
    let mut json = serde_json::to_vec(&stored.lines).unwrap_or_default();
    if !stored.trips.is_empty() {
        json.extend(serde_json::to_vec(&stored.trips).unwrap_or_default());
    }
    crc32fast::hash(&json)
}

/// Several totals can have one name, when a line has taken the name of one that was removed. The
/// latest is stored under the name itself, and the others as `NAME~2`, `NAME~3` and so on.
fn encode(saved: &Saved) -> String {
    let (mut lines, mut uses) = (BTreeMap::new(), BTreeMap::new());
    for entry in saved.totals.iter().rev() {
        let NamedTotal { name, total, .. } = entry;
        let key = match *uses.entry(name).and_modify(|n| *n += 1).or_insert(1) {
            1 => name.to_string(),
            number => format!("{name}~{number}"),
        };
        let stored = StoredTotal {
            count: total.count,
            starts: total.starts,
            on_time_ms: total.on_time.as_millis().try_into().unwrap_or(u64::MAX),
            pin: entry.pin.clone(),
        };
        lines.insert(key, stored);
    }
    let trips = saved.trips.iter().cloned();
    let trips = trips.map(|NamedTrip { name, kind }| StoredTrip { name, kind });
    let mut stored = Stored {
        format: if saved.trips.is_empty() { 1 } else { 2 },
        crc32: None,
        lines,
        trips: trips.collect(),
    };
    stored.crc32 = Some(checksum(&stored));
    serde_json::to_string_pretty(&stored).unwrap_or_default() + "\n"
}

/// Splits a key of the file into a line's name and its number among the totals of that name.
fn split_key(key: &str) -> (&str, u32) {
    let numbered = key.rsplit_once('~');
    let numbered = numbered.and_then(|(name, number)| Some((name, number.parse().ok()?)));
    numbered.unwrap_or((key, 1))
}

fn describe_damage(bytes: &[u8], cause: &serde_json::Error) -> String {
    let place = format!("line {}, column {}", cause.line(), cause.column());
    if bytes.trim_ascii().is_empty() {
        "the file is empty".to_owned()
    } else if bytes.len() > MAX_BYTES {
        format!("the file is larger than {} MiB", MAX_BYTES >> 20)
    } else if bytes.contains(&0) || str::from_utf8(bytes).is_err() {
        "the file is not UTF-8 text".to_owned()
    } else if cause.is_eof() {
        format!("the file is cut short at {place}")
    } else {
        // The parser's message can quote any amount of the file.
        let message = cause.to_string();
        let (what, _) = message.rsplit_once(" at line ").unwrap_or((&message, ""));
        let what = what.chars().filter(|c| !c.is_control()).take(120);
        format!("{} at {place}", String::from_iter(what))
    }
}

fn decode(bytes: &[u8], path: &Path) -> Result<Saved, Unreadable> {
    // Editors on Windows put a byte-order mark first.
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    let damaged = |cause| Unreadable::Damaged(describe_damage(bytes, &cause));
    let stored: Stored = match serde_json::from_slice(bytes).map_err(damaged)? {
        Version { format: 1 | 2 } => serde_json::from_slice(bytes).map_err(damaged)?,
        Version { format } => {
            let newer =
                format!("the totals in {path:?} have format {format}, from another release");
            let newer = Error::new(ErrorKind::Record, newer).with_fix("use that release");
            return Err(Unreadable::Other(newer));
        }
    };
    if stored.crc32.is_some_and(|sum| sum != checksum(&stored)) {
        let why = "their crc32 does not match; remove that field after editing the file by hand";
        return Err(Unreadable::Damaged(why.to_owned()));
    }
    let mut lines = Vec::from_iter(stored.lines);
    lines.sort_by_key(|(key, _)| Reverse(split_key(key).1));
    let totals = lines.into_iter().map(|(key, stored)| NamedTotal {
        name: split_key(&key).0.into(),
        pin: stored.pin,
        total: Total {
            count: stored.count,
            starts: stored.starts,
            on_time: Duration::from_millis(stored.on_time_ms),
        },
        is_partial: false,
    });
    let trips = stored.trips.into_iter();
    let trips = trips.map(|StoredTrip { name, kind }| NamedTrip { name, kind });
    Ok(Saved {
        totals: totals.collect(),
        trips: trips.collect(),
    })
}

#[cfg(test)]
mod tests;
