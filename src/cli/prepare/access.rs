//! Gives the service's user access to a card's device files.
//!
//! The files are given to the user and never to its group, because the group's members must not be
//! able to bypass the daemon's rules.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use nix::unistd::User;

use crate::backend::Function;
use crate::control::store::SERVICE_USER;
use crate::error::{Error, Result};

/// The user who will open the cards. It is `None` if the service is not installed, since root then
/// opens them and needs no grant.
pub(super) struct Grantee(Option<u32>);

impl Grantee {
    pub(super) fn service_user() -> Result<Self> {
        let user = User::from_name(SERVICE_USER)
            .map_err(|cause| Error::io(format_args!("look up the user {SERVICE_USER}"), cause))?;
        let uid = user.map(|user| user.uid).filter(|uid| !uid.is_root());
        Ok(Self(uid.map(u32::from)))
    }

    pub(super) fn grant(&self, file: &Path) -> Result<()> {
        self.0.map_or(Ok(()), |uid| give(file, uid))
    }

    /// Makes root the owner of a file again, if it was given to the service's user.
    pub(super) fn revoke(&self, file: &Path) -> Result<()> {
        let lent = fs::symlink_metadata(file).is_ok_and(|file| Some(file.uid()) == self.0);
        if lent { give(file, 0) } else { Ok(()) }
    }
}

fn give(file: &Path, uid: u32) -> Result<()> {
    chown(file, Some(uid), None)
        .map_err(|e| Error::io(format_args!("change the owner of {}", file.display()), e))
}

/// Returns the sysfs files of a PCI function's BARs. One of them has the PCI bridge's registers.
pub(super) fn bars(function: &Function) -> impl Iterator<Item = PathBuf> {
    let files = (0..6).map(|bar| function.path.join(format!("resource{bar}")));
    files.filter(|file| file.exists())
}

/// Returns every device node that may have been given to the service's user.
pub(super) fn nodes(dev: &Path) -> impl Iterator<Item = PathBuf> {
    let lendable = |node: &PathBuf| {
        let name = node.file_name().and_then(|name| name.to_str());
        name.is_some_and(|name| {
            name == "port" || name.starts_with("uio") || name.starts_with("comedi")
        })
    };
    let groups = entries(&dev.join("vfio"));
    entries(dev).filter(lendable).chain(groups)
}

/// Returns the entries of a directory, or none if it cannot be read.
pub(super) fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}
