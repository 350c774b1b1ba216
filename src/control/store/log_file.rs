//! The log of a process that has no standard error: a detached or temporary daemon, or a
//! supervisor.

use std::fs::{self, File};
use std::io::{self, Write};
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::run_dir::{FileId, RunDir};
use crate::error::{Error, Result};

const NAME: &str = "dio8255.log";
const OLD_NAME: &str = "dio8255.log.1";
/// The run directory is in memory, so the file is rotated at this size.
const MAX_SIZE: u64 = 1 << 20;
/// The wait before a missing file is made, so that an `rm -r` of the directory can finish.
const CREATE_DELAY: Duration = Duration::from_millis(100);

/// The file may be removed, moved or emptied at any time, and several processes may share it.
pub(crate) struct LogFile {
    dir: RunDir,
    open: Option<(File, FileId)>,
}

impl LogFile {
    /// The file is not opened or created until the first write.
    pub(crate) fn new(dir: &RunDir) -> Self {
        let dir = dir.clone();
        Self { dir, open: None }
    }

    /// Makes the file now, and fails if it cannot.
    pub(crate) fn open(dir: &RunDir) -> Result<Self> {
        let mut log = Self::new(dir);
        log.file()
            .map_err(|cause| Error::io(format_args!("open the log {NAME}"), cause))?;
        Ok(log)
    }

    /// The file that is at the log's path now. It is reopened if it was moved or removed.
    fn file(&mut self) -> io::Result<&File> {
        let path = self.dir.path().join(NAME);
        let open = match self.open.take().filter(|(_, id)| id.is_at(&path)) {
            Some(open) => open,
            None => {
                let file = self.dir.open(NAME, 0o640)?;
                let flags = OFlag::O_APPEND | OFlag::O_NONBLOCK;
                fcntl(&file, FcntlArg::F_SETFL(flags))?;
                let id = FileId::of(&file.metadata()?);
                (file, id)
            }
        };
        Ok(&self.open.insert(open).0)
    }
}

impl Write for LogFile {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let [path, old_path] = [NAME, OLD_NAME].map(|name| self.dir.path().join(name));
        if !path.exists() {
            std::thread::sleep(CREATE_DELAY);
        }
        let mut file = self.file()?;
        file.write_all(lines)?;
        if file.metadata()?.len() > MAX_SIZE {
            // If the log cannot be rotated, truncate it so that it does not fill the memory.
            fs::rename(path, old_path).or_else(|_| file.set_len(0))?;
            self.file()?;
        }
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
