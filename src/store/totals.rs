//! The file that keeps the totals of lines with `persist` over a boot.
//!
//! It is JSON, so that an owner can read and mend it. It is written whole beside the old one, synced
//! and renamed into place, so a kill or a power cut at any instant leaves one or the other.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind::NotFound, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};

use super::run_dir::RunDir;
use crate::error::{Error, ErrorKind, Result, error};
use crate::plant::{Saved, Total, Totals};

const STATE_DIR: &str = "/var/lib/dio8255";
const FORMAT: u64 = 1;
const MAX_BYTES: u64 = 16 << 20;

/// Format 1. It is frozen.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    format: u64,
    /// Of `lines` as compact JSON. Whoever edits the file by hand leaves it out.
    crc32: Option<u32>,
    lines: BTreeMap<String, StoredTotal>,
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
    /// The mock keeps its own in its run directory. Real cards have a file for each run directory,
    /// since two plants may use the same names.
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

    fn path(&self, suffix: &str) -> PathBuf {
        self.folder.join(format!("{}{suffix}", self.name))
    }

    /// The saved totals. There are none before the first save.
    pub(crate) fn load(&self) -> Result<Totals> {
        self.read().map_err(|why| self.explain(why))
    }

    /// Saves what `snapshot` gives: some totals, and whether they are all that the plant keeps. Other
    /// names in the file stay. It is called with other savers locked out, so none can save an older
    /// snapshot afterwards. Returns all that the file now holds.
    pub(crate) fn save(&self, snapshot: impl FnOnce() -> Result<(Totals, bool)>) -> Result<Totals> {
        let failed = |cause| {
            Error::io(
                format_args!("save the totals in {:?}", self.path("")),
                cause,
            )
        };
        let folder = self.lock_folder().map_err(failed)?;
        let (totals, whole) = snapshot()?;
        let saved = match self.read() {
            Ok(saved) => Some(saved),
            // Every total that the plant needs of it was read before the damage.
            Err(Unreadable::Damaged(why)) if whole => {
                let kept = self.path(".damaged");
                fs::copy(self.path(""), &kept).map_err(failed)?;
                log::warn!("the totals were damaged ({why}), and are written again; see {kept:?}");
                None
            }
            Err(why) => return Err(self.explain(why)),
        };
        let mut all = saved.clone().unwrap_or_default();
        if whole {
            // The names that the plant lacks have left their pins, and no later line there is theirs.
            all.values_mut().for_each(|saved| saved.pin = None);
        }
        all.extend(totals);
        if saved.as_ref().map(encode) != Some(encode(&all)) {
            let written = self.replace(&encode(&all), &folder);
            written
                .map_err(failed)
                .inspect_err(|_| _ = fs::remove_file(self.path(".new")))?;
        }
        Ok(all)
    }

    fn lock_folder(&self) -> io::Result<Flock<File>> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(&self.folder)?;
        let locked = Flock::lock(File::open(&self.folder)?, FlockArg::LockExclusive);
        locked.map_err(|(_, cause)| cause.into())
    }

    fn replace(&self, text: &str, folder: &File) -> io::Result<()> {
        let draft = self.path(".new");
        // One may be left from a kill, perhaps of another user's process.
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .open(&draft)?;
        // The service must be able to read what root's commands wrote.
        file.set_permissions(Permissions::from_mode(0o644))?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, self.path(""))?;
        folder.sync_all()
    }

    fn read(&self) -> Result<Totals, Unreadable> {
        let (path, mut options, mut bytes) = (self.path(""), OpenOptions::new(), Vec::new());
        options
            .read(true)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let opened = options.open(&path);
        match opened.and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Ok(_) => decode(&bytes, &path),
            Err(cause) if cause.kind() == NotFound => Ok(Totals::new()),
            Err(cause) => Err(Unreadable::Other(Error::io(
                format_args!("read the totals in {path:?}"),
                cause,
            ))),
        }
    }

    fn explain(&self, why: Unreadable) -> Error {
        match why {
            Unreadable::Other(error) => error,
            Unreadable::Damaged(why) => error!(
                Record,
                "the totals in {:?} are damaged ({why})", self.path("");
                "restore or mend that file, or remove it to start from zero, and then run \
                 `dio8255 reload`"
            ),
        }
    }
}

fn checksum(lines: &BTreeMap<String, StoredTotal>) -> u32 {
    crc32fast::hash(&serde_json::to_vec(lines).unwrap_or_default())
}

fn encode(totals: &Totals) -> String {
    let lines = totals.iter().map(|(name, Saved { total, pin })| {
        let stored = StoredTotal {
            count: total.count,
            starts: total.starts,
            on_time_ms: total.on_time.as_millis().try_into().unwrap_or(u64::MAX),
            pin: pin.clone(),
        };
        (name.clone(), stored)
    });
    let lines = lines.collect();
    let stored = Stored {
        format: FORMAT,
        crc32: Some(checksum(&lines)),
        lines,
    };
    serde_json::to_string_pretty(&stored).unwrap_or_default() + "\n"
}

fn decode(bytes: &[u8], path: &Path) -> Result<Totals, Unreadable> {
    // Editors on Windows put a byte-order mark first.
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    let damaged = |cause: serde_json::Error| {
        Unreadable::Damaged(format!(
            "at line {}, column {}",
            cause.line(),
            cause.column()
        ))
    };
    let stored: Stored = match serde_json::from_slice(bytes).map_err(damaged)? {
        Version { format: FORMAT } => serde_json::from_slice(bytes).map_err(damaged)?,
        Version { format } => {
            let newer =
                format!("the totals in {path:?} have format {format}, from another release");
            let newer = Error::new(ErrorKind::Record, newer).with_cure("use that release");
            return Err(Unreadable::Other(newer));
        }
    };
    if stored
        .crc32
        .is_some_and(|sum| sum != checksum(&stored.lines))
    {
        let why = "their crc32 does not match; leave it out after an edit by hand";
        return Err(Unreadable::Damaged(why.to_owned()));
    }
    let totals = stored.lines.into_iter().map(|(name, stored)| {
        let total = Total {
            count: stored.count,
            starts: stored.starts,
            on_time: Duration::from_millis(stored.on_time_ms),
        };
        let pin = stored.pin;
        (name, Saved { total, pin })
    });
    Ok(totals.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT_1: &str = include_str!("../../tests/data/totals-1.json");

    fn file_with(text: &[u8]) -> (tempfile::TempDir, TotalsFile) {
        let folder = tempfile::tempdir().unwrap();
        let file = TotalsFile {
            folder: folder.path().to_owned(),
            name: "totals.json".into(),
        };
        fs::write(file.path(""), text).unwrap();
        (folder, file)
    }

    fn water(count: u64) -> Totals {
        let total = Total {
            count,
            ..Total::default()
        };
        Totals::from([("water".to_owned(), Saved { total, pin: None })])
    }

    #[test]
    fn format_1_opens_whole_however_an_editor_saved_it() {
        let windows = format!("\u{feff}{}", FORMAT_1.replace('\n', "\r\n"));
        for text in [FORMAT_1, &windows] {
            let totals = file_with(text.as_bytes()).1.load().unwrap();
            let pump = totals["pump"].total;
            assert_eq!((pump.starts, pump.on_time.as_secs()), (412, 9_000));
            assert_eq!((totals["water"].total.count, totals.len()), (73_205, 2));
        }
    }

    #[test]
    fn no_cut_or_changed_file_gives_other_totals() {
        let good = decode(FORMAT_1.as_bytes(), Path::new("")).ok();
        for at in 0..FORMAT_1.len() {
            let mut changed = FORMAT_1.as_bytes().to_vec();
            changed[at] ^= 1;
            for bytes in [&changed[..], &FORMAT_1.as_bytes()[..at]] {
                let read = decode(bytes, Path::new("")).ok();
                assert!(read.is_none() || read == good, "byte {at}");
            }
        }
    }

    #[test]
    fn a_save_keeps_the_totals_of_other_names() {
        let (_folder, file) = file_with(FORMAT_1.as_bytes());
        file.save(|| Ok((water(7), true))).unwrap();
        let totals = file.load().unwrap();
        assert_eq!(
            (totals["water"].total.count, totals["pump"].total.starts),
            (7, 412)
        );
    }

    #[test]
    fn a_damaged_file_is_replaced_only_once_every_total_is_known() {
        let (_folder, file) = file_with(b"{ \"format\": 1, \"li");
        assert!(file.save(|| Ok((water(7), false))).is_err());
        assert!(file.load().unwrap_err().reason().contains("damaged"));
        file.save(|| Ok((water(7), true))).unwrap();
        assert_eq!(file.load(), Ok(water(7)));
        assert!(fs::read(file.path(".damaged")).unwrap().ends_with(b"li"));
    }

    #[test]
    fn a_newer_format_is_never_written_over() {
        let (_folder, file) = file_with(b"{ \"format\": 2 }");
        let refusal = file.save(|| Ok((water(7), true))).unwrap_err();
        assert!(refusal.reason().contains("format 2"), "{refusal}");
    }
}
