//! Builds the last release from the git history, once for these tests and the guest's.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::fcntl::{Flock, FlockArg};

pub const VERSION: &str = "0.2.0";
const COMMIT: &str = "fe1fd9330490980a20cd9d230c4bc15feacd0994";

/// Whether this tree has the git history to build the release from.
pub fn is_in_history() -> bool {
    let found = git().args(["cat-file", "-e", COMMIT]).output();
    found.is_ok_and(|git| git.status.success())
}

/// A debug build of the release.
pub fn binary() -> PathBuf {
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join(VERSION);
    let (binary, work) = (cache.join("dio8255"), cache.join("work"));
    fs::create_dir_all(&cache).unwrap();
    let _lock = Flock::lock(File::open(&cache).unwrap(), FlockArg::LockExclusive).unwrap();
    if !binary.exists() {
        export_source(&work);
        let build = ["build", "--locked", "--quiet", "--target-dir", "target"];
        run(Command::new(env!("CARGO")).args(build), &work);
        fs::rename(work.join("target/debug/dio8255"), &binary).unwrap();
        fs::remove_dir_all(&work).unwrap();
    }
    binary
}

/// Puts the release's source tree in a directory.
pub fn export_source(directory: &Path) {
    assert!(
        is_in_history(),
        "there is no git history to build release {VERSION} from: git lacks commit {COMMIT}; run \
         this in a clone of the repository, after `git fetch --unshallow` if it is shallow"
    );
    fs::create_dir_all(directory).unwrap();
    let archive = directory.join("source.tar");
    run(
        git().args(["archive", COMMIT, "-o"]).arg(&archive),
        directory,
    );
    run(Command::new("tar").arg("-xf").arg(&archive), directory);
}

fn run(command: &mut Command, directory: &Path) {
    let status = command.current_dir(directory).status().unwrap();
    assert!(
        status.success(),
        "cannot build release {VERSION}: {command:?}"
    );
}

fn git() -> Command {
    let mut git = Command::new("git");
    git.args(["-C", env!("CARGO_MANIFEST_DIR")]);
    git
}
