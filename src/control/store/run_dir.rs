//! Finds the run directory, and refuses one that someone else could tamper with.

use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind::AlreadyExists, ErrorKind::NotFound};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

use nix::unistd::{Group, User, geteuid};

use crate::error::{Error, Result, bail};
use crate::rpc::protocol::SOCKET;
use crate::sys::file::owner_to_inherit;

const DEFAULT: &str = "/run/dio8255";
pub(crate) const SERVICE_USER: &str = "dio8255";
/// The permissions of files that reveal the state of the lines. Other users must ask the daemon,
/// whose sockets control access.
pub(super) const PRIVATE: u32 = 0o640;

/// The directory with the state file, the lock file and the socket. The mock uses `mock/` under the
/// directory that the user names, so it can never share these files with a real card.
#[derive(Clone, Debug)]
pub(crate) struct RunDir {
    path: PathBuf,
    pub mock: bool,
    /// The permissions of directories that we make.
    mode: u32,
}

impl RunDir {
    /// Finds the directory and checks as much of it as exists. It creates nothing.
    pub(crate) fn locate(named: Option<&Path>, mock: bool) -> Result<Self> {
        let (base, mode) = match named {
            Some(path) => (path.to_owned(), 0o755),
            None if mock => (private_default(), 0o700),
            None => (DEFAULT.into(), 0o755),
        };
        let base = std::path::absolute(&base)
            .map_err(|cause| Error::io(format_args!("find the run directory {base:?}"), cause))?;
        // Collecting drops a trailing slash, which would make `symlink_metadata` follow a link.
        let mut path: PathBuf = base.components().collect();
        if mock {
            path.push("mock");
        }
        let dir = Self { path, mock, mode };
        dir.check()?;
        Ok(dir)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Whether it is the one that the service uses.
    pub(crate) fn is_default(&self) -> bool {
        self.path == Path::new(DEFAULT)
    }

    /// What `--run-dir` names.
    pub(crate) fn base(&self) -> &Path {
        let above_mock = self.path.parent().filter(|_| self.mock);
        above_mock.unwrap_or(&self.path)
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.path.join(SOCKET)
    }

    pub(crate) const TEMPORARY_SOCKET: &str = "temporary.sock";

    /// Calls `work` with a path to the temporary daemon's socket. The path goes through an open
    /// descriptor, so that it fits a socket address however long the directory's own path is.
    pub(crate) fn with_temporary_socket<T>(
        &self,
        work: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<T> {
        let mut options = OpenOptions::new();
        let opened = options
            .read(true)
            .custom_flags(libc::O_PATH)
            .open(&self.path);
        let dir = opened.map_err(|e| Error::io(format_args!("open {}", self.path.display()), e))?;
        let (number, name) = (dir.as_raw_fd(), Self::TEMPORARY_SOCKET);
        work(Path::new(&format!("/proc/self/fd/{number}/{name}")))
    }

    /// The directories that must be trusted, outermost first.
    fn levels(&self) -> impl Iterator<Item = &Path> {
        let base = self.path.parent().filter(|_| self.mock);
        base.into_iter().chain([self.path.as_path()])
    }

    pub(crate) fn create(&self) -> Result<()> {
        if self.path.is_dir() {
            return Ok(());
        }
        for level in self.levels().filter(|level| !level.is_dir()) {
            let mut builder = DirBuilder::new();
            builder.recursive(true).mode(self.mode);
            match builder.create(level) {
                Err(cause) if self.mock && cause.kind() == io::ErrorKind::PermissionDenied => {
                    bail!(
                        Permission,
                        "no permission to create {}", level.display();
                        "name a --run-dir that you can write to"
                    )
                }
                created => created.map_err(|cause| {
                    Error::io(format_args!("create {}", level.display()), cause)
                })?,
            }
        }
        self.check()
    }

    /// Recreates and rechecks a directory that was removed while in use, because anyone may have
    /// created it since.
    pub(crate) fn create_again(&self) -> Result<()> {
        self.create().and_then(|()| self.check())
    }

    fn check(&self) -> Result<()> {
        for link in self.path.ancestors().filter(|path| path.is_symlink()) {
            let folder = link.parent().and_then(|parent| parent.metadata().ok());
            let shared = folder.is_some_and(|folder| folder.mode() & 0o002 != 0);
            if shared || link.symlink_metadata().is_ok_and(|m| !trusted(m.uid())) {
                bail!(
                    Permission,
                    "the run directory is reached through {}, a symlink that another user could \
                     have planted",
                    link.display();
                    "remove it, or name a real directory with --run-dir"
                );
            }
        }
        for level in self.levels() {
            let shown = level.display();
            match level.metadata() {
                Ok(found) if !found.is_dir() => bail!(
                    Usage,
                    "the run directory {shown} is not a directory";
                    "name one with --run-dir"
                ),
                Ok(found) if !trusted(found.uid()) => bail!(
                    Permission,
                    "the run directory {shown} belongs to another user (uid {})", found.uid();
                    "run as that user, or name your own with --run-dir"
                ),
                Ok(found) if others_can_write(&found) => bail!(
                    Permission,
                    "other users can write to the run directory {shown}";
                    "run `chmod go-w {shown}`, or name a private one with --run-dir"
                ),
                // A directory that cannot be examined cannot be used either, and that later error
                // is more informative.
                _ => {}
            }
        }
        Ok(())
    }

    /// Opens a file here for reading and writing, and makes it if it is missing.
    pub(crate) fn open(&self, name: &str, mode: u32) -> io::Result<File> {
        let path = self.path.join(name);
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(mode);
        options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        match options.open(&path) {
            Err(cause) if cause.kind() == NotFound => {}
            opened => return opened,
        }
        let file = match options.clone().create_new(true).open(&path) {
            Err(cause) if cause.kind() == AlreadyExists => return options.open(&path),
            created => created?,
        };
        file.set_permissions(Permissions::from_mode(mode))?;
        self.hand_over(&path)?;
        Ok(file)
    }

    /// If root created the file, gives it to the directory's owner, so that the service can use it
    /// later.
    pub(crate) fn hand_over(&self, path: &Path) -> io::Result<()> {
        if let Some((user, group)) = owner_to_inherit(&fs::metadata(&self.path)?) {
            lchown(path, Some(user), Some(group))?;
        }
        Ok(())
    }
}

/// Distinguishes a file from another that later gets the same name.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    pub(crate) fn of(found: &Metadata) -> Self {
        Self {
            device: found.dev(),
            inode: found.ino(),
        }
    }

    pub(crate) fn is_at(self, path: &Path) -> bool {
        let found = path.symlink_metadata();
        found.is_ok_and(|found| Self::of(&found) == self)
    }
}

fn private_default() -> PathBuf {
    let me = geteuid().as_raw();
    // `su` and `sudo -E` leave the variable pointing at the first user's directory.
    let mine = |dir: &PathBuf| dir.is_absolute() && dir.metadata().is_ok_and(|m| m.uid() == me);
    match std::env::var_os("XDG_RUNTIME_DIR")
        .map(PathBuf::from)
        .filter(mine)
    {
        Some(dir) => dir.join("dio8255"),
        None => std::env::temp_dir().join(format!("dio8255-{me}")),
    }
}

fn trusted(owner: u32) -> bool {
    let service = || User::from_name(SERVICE_USER).ok().flatten();
    owner == 0
        || owner == geteuid().as_raw()
        || service().is_some_and(|user| user.uid.as_raw() == owner)
}

fn others_can_write(dir: &Metadata) -> bool {
    // With a umask of 002, a user's own directories are writable by a group of that user alone.
    let private_group = || {
        let user = User::from_uid(geteuid()).ok().flatten()?;
        let group = Group::from_gid(dir.gid().into()).ok().flatten()?;
        let ordinary = !user.uid.is_root() && user.name != SERVICE_USER;
        Some(ordinary && group.name == user.name && group.mem.is_empty())
    };
    dir.mode() & 0o002 != 0 || (dir.mode() & 0o020 != 0 && private_group() != Some(true))
}
