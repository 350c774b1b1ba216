//! Tracks which run directory, or which program, owns each card.
//!
//! The kernel lets any number of processes reach the same ports, so ownership is kept in
//! /run/dio8255/cards/: a file for each card, named for its ports, slot or node, that holds its run
//! directory's path. A library program leaves the file empty. A process that holds a claim
//! keeps a read lock on the file.
//!
//! Nothing here blocks, because the daemon's event loop calls it. A process that makes a claim
//! locks only the bytes of the lock file that stand for its card. So if those bytes are locked,
//! another process is claiming the same card.

use std::{
    ffi::OsString,
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    ops::RangeInclusive,
    os::unix::{
        ffi::{OsStrExt, OsStringExt},
        fs::PermissionsExt,
    },
    path::{Path, PathBuf},
};

use nix::{
    errno::Errno,
    fcntl::{FcntlArg, OFlag, fcntl, open, openat},
    sys::stat::{Mode, mkdirat},
    unistd::{UnlinkatFlags, unlinkat},
};

use super::Host;
use crate::sys::file;
use crate::{
    card::{Address, Spec},
    error::{Error, Result, bail},
};

const PARENT: &str = "run/dio8255";
const DIRECTORY: &str = "cards";
const LOCK: &str = "lock";

/// A claim on a card. It lasts until this is dropped, and after that for as long as its run
/// directory has a state file.
#[derive(Debug)]
pub(crate) struct Ownership {
    _file: File,
}

impl Ownership {
    /// Fails if another run directory or a library program has the card. It creates nothing.
    pub(crate) fn check(spec: &Spec, address: &Address, run_dir: &Path) -> Result<()> {
        Host::real().check_claim(spec, address, run_dir)
    }

    pub(crate) fn take(spec: &Spec, address: &Address, run_dir: &Path) -> Result<Self> {
        Host::real().take_claim(spec, address, Some(run_dir))
    }

    /// Recreates the claim of a run directory that has a state file, if the claim's file has been
    /// removed.
    pub(crate) fn restore(spec: &Spec, address: &Address, run_dir: &Path) -> Result<()> {
        Host::real().restore_claim(spec, address, run_dir)
    }

    /// Releases the card, if this run directory owns it.
    pub(crate) fn release(spec: &Spec, address: &Address, run_dir: &Path) -> Result<()> {
        Host::real().release_claim(spec, address, run_dir)
    }
}

impl Host {
    pub(crate) fn check_claim(&self, spec: &Spec, address: &Address, run_dir: &Path) -> Result<()> {
        match ClaimDirectory::open(self).map_err(unusable)? {
            Some(claims) => claims
                .refuse_other_owners(spec, address, Some(&canonical(run_dir)))
                .map(drop),
            None => Ok(()),
        }
    }

    /// Claims a card. `run_dir` is `None` for a library program, whose claim ends when it exits.
    pub(super) fn take_claim(
        &self,
        spec: &Spec,
        address: &Address,
        run_dir: Option<&Path>,
    ) -> Result<Ownership> {
        let owner = run_dir.map(canonical);
        let claims = ClaimDirectory::create(self).map_err(unusable)?;
        let name = file_name(spec, address);
        // No other process changes the claim of a run directory that has a state file, so our own
        // claim needs no lock.
        let present = claims.read(&name).map_err(unusable)?;
        let is_ours = present.is_some_and(|entry| entry.owner == owner && entry.has_state_file());
        let lock = claims.try_lock(&name).map_err(unusable)?;
        let stale = claims.refuse_other_owners(spec, address, owner.as_deref())?;
        if lock.is_none() && !is_ours {
            bail!(
                Owned,
                "another process is claiming the card at {address}";
                "try again, and if this persists, stop that process (`sudo fuser -v {}` shows it)",
                claims.path.join(LOCK).display()
            );
        }
        let stale = if lock.is_some() { &stale[..] } else { &[] };
        let file = claims.replace(stale, &name, owner.as_deref());
        Ok(Ownership {
            _file: file.map_err(unusable)?,
        })
    }

    pub(super) fn restore_claim(&self, spec: &Spec, address: &Address, dir: &Path) -> Result<()> {
        let claims = self.path(PARENT).join(DIRECTORY);
        match claims.join(file_name(spec, address)).exists() {
            true => Ok(()),
            false => self.take_claim(spec, address, Some(dir)).map(drop),
        }
    }

    pub(super) fn release_claim(&self, spec: &Spec, address: &Address, dir: &Path) -> Result<()> {
        let release = || {
            let Some(claims) = ClaimDirectory::open(self)? else {
                return Ok(());
            };
            let name = file_name(spec, address);
            match claims.read(&name)? {
                Some(entry) if entry.owner == Some(canonical(dir)) => claims.remove(&name),
                _ => Ok(()),
            }
        };
        release().map_err(unusable)
    }
}

fn unusable(cause: io::Error) -> Error {
    Error::io(format_args!("use /{PARENT}/{DIRECTORY}"), cause)
}

/// The canonical path of a run directory, however it was named.
fn canonical(run_dir: &Path) -> PathBuf {
    fs::canonicalize(run_dir)
        .or_else(|_| std::path::absolute(run_dir))
        .unwrap_or_else(|_| run_dir.to_owned())
}

fn file_name(spec: &Spec, address: &Address) -> String {
    match (spec.ports(), address) {
        (Some(ports), _) => format!("isa-{:04x}-{:04x}", ports.start(), ports.end()),
        (None, Address::Comedi(device)) => device.rsplit('/').next().unwrap_or(device).to_owned(),
        (None, _) => format!("pci-{address}"),
    }
}

fn ports_in(name: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = name.strip_prefix("isa-")?.split_once('-')?;
    Some(u16::from_str_radix(first, 16).ok()?..=u16::from_str_radix(last, 16).ok()?)
}

/// The first byte and the length of a claim's part of the lock file: its ports, or else one byte
/// beyond all ports.
fn lock_range(name: &str) -> (i32, i32) {
    match ports_in(name) {
        Some(ports) => ((*ports.start()).into(), ports.len() as i32),
        None => (0x1_0000 + (crc32fast::hash(name.as_bytes()) >> 2) as i32, 1),
    }
}

fn collide(ours: &str, theirs: &str) -> bool {
    match (ports_in(ours), ports_in(theirs)) {
        (Some(a), Some(b)) => a.start() <= b.end() && b.start() <= a.end(),
        _ => ours == theirs,
    }
}

struct Entry {
    file: File,
    /// `None` for a library program.
    owner: Option<PathBuf>,
}

impl Entry {
    fn is_held(&self) -> io::Result<bool> {
        let mut probe = file::lock_range(libc::F_WRLCK, 0, 0);
        fcntl(&self.file, FcntlArg::F_OFD_GETLK(&mut probe))?;
        Ok(i32::from(probe.l_type) != libc::F_UNLCK)
    }

    /// Whether the owner has a state file. If that cannot be checked, assume that it does.
    fn has_state_file(&self) -> bool {
        let record = |dir: &PathBuf| fs::symlink_metadata(dir.join("record"));
        self.owner.as_ref().is_some_and(|dir| match record(dir) {
            Ok(_) => true,
            Err(cause) => !matches!(cause.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR)),
        })
    }
}

/// The directory of claims. Root works in it while another user may own it, so every access
/// goes through its descriptor and follows no link.
struct ClaimDirectory {
    directory: File,
    path: PathBuf,
}

impl ClaimDirectory {
    const FLAGS: OFlag = OFlag::O_NOFOLLOW
        .union(OFlag::O_CLOEXEC)
        .union(OFlag::O_NONBLOCK);

    fn open(host: &Host) -> io::Result<Option<Self>> {
        let path = host.path(PARENT).join(DIRECTORY);
        match open(&path, Self::FLAGS | OFlag::O_DIRECTORY, Mode::empty()) {
            Ok(directory) => Ok(Some(Self {
                directory: directory.into(),
                path,
            })),
            Err(Errno::ENOENT) => Ok(None),
            Err(cause) => Err(cause.into()),
        }
    }

    fn create(host: &Host) -> io::Result<Self> {
        if let Some(claims) = Self::open(host)? {
            return Ok(claims);
        }
        let path = host.path(PARENT);
        match fs::create_dir(&path) {
            Ok(()) => fs::set_permissions(&path, Permissions::from_mode(0o755))?,
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
            Err(cause) => return Err(cause),
        }
        let parent = File::open(&path)?;
        let made = match mkdirat(&parent, DIRECTORY, Mode::from_bits_truncate(0o755)) {
            Err(Errno::EEXIST) => false,
            made => made.map(|()| true)?,
        };
        let claims = Self::open(host)?.ok_or(io::ErrorKind::NotFound)?;
        if made {
            set_mode_and_owner(&claims.directory, &parent, 0o755)?;
        }
        Ok(claims)
    }

    fn open_file(&self, name: &str, access: OFlag) -> io::Result<File> {
        let mode = Mode::from_bits_truncate(0o600);
        Ok(openat(&self.directory, name, Self::FLAGS | access, mode)?.into())
    }

    fn create_file(&self, name: &str, mode: u32) -> io::Result<File> {
        let file = self.open_file(name, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL)?;
        set_mode_and_owner(&file, &self.directory, mode)?;
        Ok(file)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match unlinkat(&self.directory, name, UnlinkatFlags::NoRemoveDir) {
            // It may be gone already: two cards can overlap the same stale claim without
            // overlapping each other.
            Err(Errno::ENOENT) => Ok(()),
            removed => Ok(removed?),
        }
    }

    /// Keeps other processes from claiming any part of this card, until the returned file is
    /// dropped. Returns `None` if another process is claiming it now.
    fn try_lock(&self, name: &str) -> io::Result<Option<File>> {
        let file = match self.create_file(LOCK, 0o600) {
            Err(e) if e.kind() == io::ErrorKind::AlreadyExists => {
                self.open_file(LOCK, OFlag::O_RDWR)
            }
            created => created,
        }?;
        let (start, length) = lock_range(name);
        let range = file::lock_range(libc::F_WRLCK, start.cast_unsigned(), length.cast_unsigned());
        match fcntl(&file, FcntlArg::F_OFD_SETLK(&range)) {
            Ok(_) => Ok(Some(file)),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(None),
            Err(cause) => Err(cause.into()),
        }
    }

    fn read(&self, name: &str) -> io::Result<Option<Entry>> {
        let file = match self.open_file(name, OFlag::O_RDONLY) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let mut path = Vec::new();
        (&file).take(libc::PATH_MAX as u64).read_to_end(&mut path)?;
        let owner = (!path.is_empty()).then(|| OsString::from_vec(path).into());
        Ok(Some(Entry { file, owner }))
    }

    /// Fails if any part of the card has another owner. Otherwise returns the stale claims on it.
    fn refuse_other_owners(
        &self,
        spec: &Spec,
        address: &Address,
        us: Option<&Path>,
    ) -> Result<Vec<String>> {
        let ours = file_name(spec, address);
        let mut stale = Vec::new();
        for name in fs::read_dir(&self.path).map_err(unusable)? {
            let name = name.map_err(unusable)?.file_name();
            let Some(name) = name.to_str().filter(|name| collide(&ours, name)) else {
                continue;
            };
            let Some(entry) = self.read(name).map_err(unusable)? else {
                continue;
            };
            if us.is_some() && entry.owner.as_deref() == us {
                continue;
            }
            if !entry.has_state_file() && !entry.is_held().map_err(unusable)? {
                stale.push(name.to_owned());
                continue;
            }
            match entry.owner {
                Some(dir) => bail!(
                    Owned,
                    "the run directory {dir:?} owns the card at {address}";
                    "use it, with `--run-dir`, or stop its daemon, turn its outputs off and remove \
                     {:?}",
                    dir.join("record")
                ),
                None => bail!(
                    Owned,
                    "a program that uses the dio8255 library has the card at {address}";
                    "stop it (`sudo fuser -v {}` shows it)", self.path.join(name).display()
                ),
            }
        }
        Ok(stale)
    }

    /// Removes the stale claims, and locks our own, creating it if necessary.
    fn replace(&self, stale: &[String], name: &str, owner: Option<&Path>) -> io::Result<File> {
        stale.iter().try_for_each(|name| self.remove(name))?;
        let file = match self.read(name)? {
            Some(entry) => entry.file,
            None => {
                let mut file = self.create_file(name, 0o644)?;
                file.write_all(owner.map_or(&[], |dir| dir.as_os_str().as_bytes()))?;
                file
            }
        };
        fcntl(
            &file,
            FcntlArg::F_OFD_SETLK(&file::lock_range(libc::F_RDLCK, 0, 0)),
        )?;
        Ok(file)
    }
}

fn set_mode_and_owner(file: &File, directory: &File, mode: u32) -> io::Result<()> {
    file.set_permissions(Permissions::from_mode(mode))?;
    file::inherit_owner(file, &directory.metadata()?)
}
