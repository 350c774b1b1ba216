//! Small jobs on files that several modules share.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use nix::unistd::geteuid;

/// The kernel's name for this boot.
pub(crate) fn boot_id() -> io::Result<[u8; 36]> {
    let mut id = [0; 36];
    File::open("/proc/sys/kernel/random/boot_id")?.read_exact(&mut id)?;
    Ok(id)
}

/// Describes a lock of this `kind` on some bytes, for `fcntl`. A length of 0 means all the rest.
pub(crate) fn lock_range(kind: libc::c_int, start: u32, length: u32) -> libc::flock {
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: start as _,
        l_len: length as _,
        l_pid: 0,
    }
}

/// The owner and group that a new file in this directory should get, if not this process's own. A
/// file that root creates goes to the directory's owner, so that the service can still use it.
pub(crate) fn owner_to_inherit(directory: &Metadata) -> Option<(u32, u32)> {
    let owner = (directory.uid(), directory.gid());
    (geteuid().is_root() && owner != (0, 0)).then_some(owner)
}

/// Gives a new file the [owner](owner_to_inherit) that it should have.
pub(crate) fn inherit_owner(file: &File, directory: &Metadata) -> io::Result<()> {
    let owner = owner_to_inherit(directory);
    owner.map_or(Ok(()), |(user, group)| {
        fchown(file, Some(user), Some(group))
    })
}

/// Like [`inherit_owner`], for a file at `path`.
pub(crate) fn inherit_owner_at(file: &File, path: &Path) -> io::Result<()> {
    let directory = path.parent().ok_or(io::ErrorKind::NotFound)?;
    inherit_owner(file, &directory.metadata()?)
}
