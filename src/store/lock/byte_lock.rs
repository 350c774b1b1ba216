//! Locks on single bytes of a file, which the kernel frees when their holder dies.
//!
//! Linux has two kinds, which exclude each other. One belongs to an open file. The other belongs to
//! a process, whose pid anyone can then ask for; closing any descriptor of the file frees it.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;

use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::Pid;

use crate::store::run_dir::FileId;

#[derive(Clone, Copy)]
pub(super) enum Use {
    Exclusive,
    Shared,
    Free,
}

fn range(byte: u32, wanted: Use) -> libc::flock {
    let kind = match wanted {
        Use::Exclusive => libc::F_WRLCK,
        Use::Shared => libc::F_RDLCK,
        Use::Free => libc::F_UNLCK,
    };
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: byte as _,
        l_len: 1,
        l_pid: 0,
    }
}

/// Changes the open file's lock, if that needs no wait.
pub(super) fn set_for_file(file: &File, byte: u32, wanted: Use) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_OFD_SETLK(&range(byte, wanted))).map(drop)
}

/// Changes the process's lock, if that needs no wait.
pub(super) fn set_for_process(file: &File, byte: u32, wanted: Use) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_SETLK(&range(byte, wanted))).map(drop)
}

/// Waits until the process has the byte to itself, or a signal is handled.
pub(super) fn wait_for_process(file: &File, byte: u32) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_SETLKW(&range(byte, Use::Exclusive))).map(drop)
}

/// A lock that another has.
#[derive(Clone, Copy)]
pub(super) enum Holder {
    Process(Pid),
    /// An open file, or a process in another pid namespace.
    Nameless,
}

pub(super) fn holder(file: &File, byte: u32) -> Option<Holder> {
    let mut probe = range(byte, Use::Exclusive);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).ok()?;
    (i32::from(probe.l_type) != libc::F_UNLCK).then(|| match probe.l_pid {
        pid @ 1.. => Holder::Process(Pid::from_raw(pid)),
        _ => Holder::Nameless,
    })
}

/// The process that holds a byte. For a nameless holder this searches `/proc`, which is slow, and
/// starts with `likely`.
pub(super) fn find_holder(file: &File, byte: u32, likely: Option<Pid>) -> Option<Pid> {
    if let Holder::Process(pid) = holder(file, byte)? {
        return Some(pid);
    }
    let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    let everyone = fs::read_dir("/proc").ok()?.flatten().filter_map(number);
    let mut candidates = likely.into_iter().chain(everyone.map(Pid::from_raw));
    candidates.find(|&pid| holds(pid, file, &path, byte))
}

fn holds(pid: Pid, file: &File, path: &Path, byte: u32) -> bool {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd"))
        .into_iter()
        .flatten();
    descriptors.flatten().any(|descriptor| {
        // The name comes first, since asking for more may hang on a file of a dead server.
        let named = fs::read_link(descriptor.path()).is_ok_and(|target| target == path);
        let info = || format!("/proc/{pid}/fdinfo/{}", descriptor.file_name().display());
        let covered = |info: String| info.lines().any(|line| covers(line, byte));
        named && is_same(file, &descriptor.path()) && fs::read_to_string(info()).is_ok_and(covered)
    })
}

/// In another mount namespace, the same name may mean another file.
fn is_same(file: &File, link: &Path) -> bool {
    let id = |found: std::io::Result<fs::Metadata>| Some(FileId::of(&found.ok()?));
    id(file.metadata()).is_some_and(|ours| id(link.metadata()) == Some(ours))
}

/// Whether a line of `fdinfo`, such as `lock: 1: OFDLCK ADVISORY WRITE -1 00:19:57 0 1`, is a lock
/// on this byte. It ends with the first byte and the last.
fn covers(line: &str, byte: u32) -> bool {
    let mut numbers = line.split_whitespace().rev().map(str::parse::<u32>);
    match (line.starts_with("lock:"), numbers.next(), numbers.next()) {
        (true, Some(Ok(last)), Some(Ok(first))) => (first..=last).contains(&byte),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_holder_of_either_kind_of_lock_is_found() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let (holding, asking) = (file.as_file(), file.reopen().unwrap());
        set_for_file(holding, 4, Use::Exclusive).unwrap();
        set_for_file(holding, 5, Use::Exclusive).unwrap();
        set_for_process(holding, 7, Use::Shared).unwrap();
        let me = Some(Pid::this());
        let found = [3, 4, 5, 6, 7].map(|byte| find_holder(&asking, byte, me));
        assert_eq!(found, [None, me, me, None, me]);
    }
}
