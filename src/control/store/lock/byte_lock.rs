//! Locks on single bytes of a file, which the kernel frees when their holder dies.
//!
//! These are POSIX record locks. They belong to a process, whose pid anyone can ask the kernel for.
//! Closing any descriptor of the file frees all of that process's locks on it.

use std::fs::File;

use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::Pid;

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
    crate::sys::file::lock_range(kind, byte, 1)
}

/// Changes this process's lock on a byte, if that needs no wait.
pub(super) fn set(file: &File, byte: u32, wanted: Use) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_SETLK(&range(byte, wanted))).map(drop)
}

/// Waits until this process has the byte to itself, or a signal is handled.
pub(super) fn wait_for(file: &File, byte: u32) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_SETLKW(&range(byte, Use::Exclusive))).map(drop)
}

/// Another process that has locked a byte.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Holder {
    Process(Pid),
    /// The kernel gives no pid for it, as for a process in another pid namespace.
    Nameless,
}

pub(super) fn holder(file: &File, byte: u32) -> Option<Holder> {
    let mut probe = range(byte, Use::Exclusive);
    fcntl(file, FcntlArg::F_GETLK(&mut probe)).ok()?;
    (i32::from(probe.l_type) != libc::F_UNLCK).then(|| match probe.l_pid {
        pid @ 1.. => Holder::Process(Pid::from_raw(pid)),
        _ => Holder::Nameless,
    })
}
