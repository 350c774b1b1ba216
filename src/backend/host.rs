//! The machine's /sys, /proc, /dev and /run, under a root directory that a test can replace.

use std::{
    fs::{self, File},
    io,
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use super::window::Window;
use crate::sys::PortRange;

/// Requests permission to use port instructions on a range of ports.
pub(super) type Ioperm = fn(RangeInclusive<u16>) -> io::Result<Box<dyn Window>>;

/// Everything that the backends ask of the operating system.
#[derive(Clone)]
pub(crate) struct Host {
    pub(super) root: PathBuf,
    pub(super) ioperm: Ioperm,
}

impl Host {
    pub(crate) fn real() -> Self {
        Self {
            root: "/".into(),
            ioperm: |ports| Ok(Box::new(PortRange::grant(ports)?)),
        }
    }

    /// `path` has no leading slash.
    pub(super) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path)
    }

    /// A file's text; empty if it cannot be read.
    pub(super) fn text(&self, path: &str) -> String {
        let bytes = fs::read(self.path(path)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// The kernel's lockdown level, if it is locked down.
    pub(crate) fn lockdown(&self) -> Option<&'static str> {
        let mut levels = ["integrity", "confidentiality"].into_iter();
        let shown = self.text("sys/kernel/security/lockdown");
        if !shown.is_empty() {
            return levels.find(|level| shown.contains(&format!("[{level}]")));
        }
        // securityfs is not mounted.
        let options = self.text("proc/cmdline");
        let mut asked = options.split_whitespace();
        let asked = asked.find_map(|option| option.strip_prefix("lockdown="))?;
        levels.find(|&level| level == asked)
    }

    /// Whether this process has CAP_SYS_RAWIO, and not merely within a user namespace.
    pub(super) fn has_raw_io(&self) -> bool {
        const CAP_SYS_RAWIO: u32 = 17;
        let users = self.text("proc/self/uid_map");
        if !users.is_empty() && !users.split_whitespace().eq(["0", "0", "4294967295"]) {
            return false;
        }
        let status = self.text("proc/self/status");
        let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        effective
            .and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
            .is_some_and(|mask| mask >> CAP_SYS_RAWIO & 1 == 1)
    }
}

pub(super) fn open_node(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

/// The last part of the path that a sysfs link points to.
pub(super) fn link_name(link: &Path) -> Option<String> {
    let target = fs::read_link(link).ok()?;
    Some(target.file_name()?.to_string_lossy().into_owned())
}

/// The names in a directory, in order; none if it cannot be read.
pub(super) fn names_in(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect();
    names.sort();
    names
}
