//! Builds release 0.2.0 from the git history, once.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use nix::fcntl::{Flock, FlockArg};

use crate::common::{BINARY, Rig};

const COMMIT: &str = "fe1fd9330490980a20cd9d230c4bc15feacd0994";

#[derive(Clone, Copy, Debug)]
pub enum Release {
    Old,
    Today,
}

impl Release {
    pub fn binary(self) -> &'static Path {
        static OLD: OnceLock<PathBuf> = OnceLock::new();
        match self {
            Self::Old => OLD.get_or_init(build),
            Self::Today => Path::new(BINARY),
        }
    }

    /// A program in the rig's environment, for which `dio8255` is this release.
    pub fn program(self, rig: &Rig, program: impl AsRef<OsStr>) -> Command {
        let directory = self.binary().parent().unwrap().display();
        let mut command = rig.program(program);
        command.env("PATH", format!("{directory}:/usr/bin:/bin"));
        command
    }

    /// This release's `dio8255 ARGS`, not yet started.
    pub fn command(self, rig: &Rig, args: &str) -> Command {
        let mut command = self.program(rig, self.binary());
        command.args(args.split_whitespace());
        command
    }
}

fn build() -> PathBuf {
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join("0.2.0");
    let (binary, work) = (cache.join("dio8255"), cache.join("work"));
    fs::create_dir_all(&cache).unwrap();
    let _lock = Flock::lock(File::open(&cache).unwrap(), FlockArg::LockExclusive).unwrap();
    if binary.exists() {
        return binary;
    }

    fs::create_dir_all(&work).unwrap();
    let archive = work.join("source.tar");
    let exported = Command::new("git")
        .args(["-C", env!("CARGO_MANIFEST_DIR"), "archive", COMMIT, "-o"])
        .arg(&archive)
        .output();
    assert!(
        exported.as_ref().is_ok_and(|git| git.status.success()),
        "there is no git history to build release 0.2.0 from: git cannot export commit {COMMIT}; \
         run this in a clone of the repository, after `git fetch --unshallow` if it is shallow\n\
         {exported:?}"
    );
    run(Command::new("tar").arg("-xf").arg(&archive), &work);
    let build = ["build", "--locked", "--quiet", "--target-dir", "target"];
    run(Command::new(env!("CARGO")).args(build), &work);
    fs::rename(work.join("target/debug/dio8255"), &binary).unwrap();
    fs::remove_dir_all(&work).unwrap();
    binary
}

fn run(command: &mut Command, directory: &Path) {
    let status = command.current_dir(directory).status().unwrap();
    assert!(status.success(), "cannot build release 0.2.0: {command:?}");
}
