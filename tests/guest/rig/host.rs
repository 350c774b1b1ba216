//! What is built on the host for a guest: modules, C programs and Debian root file systems.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Debian 12, which the host must run.
const HOST_SUITE: &str = "bookworm";

/// Runs a command on the host, and returns its standard output. It must succeed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout.into_owned()
}

/// A path in the source tree.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The program under test: cargo's build, unless `BINARY` names another.
pub(super) fn product() -> PathBuf {
    std::env::var_os("BINARY").map_or(env!("CARGO_BIN_EXE_dio8255").into(), PathBuf::from)
}

/// What `uname -r` prints in the guest.
pub fn kernel_release() -> String {
    fs::read_to_string(cache().join("kernel/release"))
        .unwrap()
        .trim()
        .to_owned()
}

/// Builds the kernel module `name` for the guest's kernel, in a copy of `directory`, which has a
/// Kbuild or Makefile. Returns the `.ko` file's bytes, for [`Setup::file`](super::Setup::file).
pub fn build_module(directory: &Path, name: &str) -> Vec<u8> {
    let work = scratch();
    run(Command::new("cp")
        .arg("-rT")
        .arg(directory)
        .arg(work.path()));
    if suite() == HOST_SUITE {
        run(Command::new("make")
            .arg(format!(
                "--directory=/usr/src/linux-headers-{}",
                kernel_release()
            ))
            .arg(format!("M={}", work.path().display()))
            .args(["KCFLAGS=-Werror", "INSTALL_MOD_STRIP=1", "modules"]));
    } else {
        run(Command::new(source("tests/guest/rig/debian-module"))
            .current_dir(work.path())
            .args([&suite(), &kernel_release(), name]));
    }
    fs::read(work.path().join(format!("{name}.ko"))).expect("the module that was built")
}

/// Builds `reference.c`, the guest's way to Comedi and to bare port I/O. It is never run here.
pub fn build_reference() -> PathBuf {
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join("reference");
    let work = scratch();
    let fresh = work.path().join("reference");
    run(Command::new("cc")
        .args(["-O2", "-Wall", "-Wextra", "-Werror", "-o"])
        .args([&fresh, &source("tests/guest/rig/reference.c")])
        .arg("-lcomedi"));
    fs::rename(fresh, &program).unwrap();
    program
}

/// A cpio archive of minimal Debian with systemd, udev, kmod and `packages`, from the host's own
/// mirrors, for [`Setup::systemd`](super::Setup::systemd). It is built once and cached.
pub fn debian_root(packages: &[&str]) -> PathBuf {
    cached_root(&suite(), "amd64", "cpio", packages)
}

/// The same for i386, as a disk.
pub(super) fn old_pc_disk() -> PathBuf {
    cached_root(HOST_SUITE, "i386", "ext2", &[])
}

/// The directory of Debian's 686 kernel, which is laid out like `kernel` in the cache.
pub(super) fn old_pc_kernel() -> PathBuf {
    let directory = cache().join("kernel-686");
    if !directory.exists() {
        run(Command::new(source("tests/guest/rig/debian-kernel"))
            .args([HOST_SUITE, "i386"])
            .arg(&directory));
    }
    directory
}

fn cached_root(suite: &str, architecture: &str, format: &str, packages: &[&str]) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    packages.hash(&mut hasher);
    let name = format!("root-{:016x}.{format}", hasher.finish());
    let root = cache().join(&name);
    if !root.exists() {
        let work = tempfile::tempdir_in(cache()).unwrap();
        run(Command::new(source("tests/guest/rig/debian-root"))
            .current_dir(work.path())
            .args([suite, architecture, &name])
            .args(packages));
        fs::rename(work.path().join(name), &root).unwrap();
    }
    root
}

/// The code name of the guest's Debian.
pub fn suite() -> String {
    std::env::var("DIO8255_GUEST_SUITE").expect("start this through tests/guest/run")
}

pub(super) fn cache() -> PathBuf {
    std::env::var_os("DIO8255_GUEST_CACHE")
        .expect("start this through tests/guest/run")
        .into()
}

pub fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}
