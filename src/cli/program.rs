//! Looks a program up as `exec` will, so that no relay is switched for a command that cannot start.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use crate::error::{Result, bail};

/// How much of a script's first line the kernel reads.
const HEAD: u64 = 256;

pub(super) fn check(program: &Path) -> Result<()> {
    let Some(file) = find(program) else {
        bail!(
            Usage,
            "cannot run {program:?}: no such program, or it is not executable";
            "check its name and PATH"
        );
    };
    match missing_interpreter(&file) {
        None => Ok(()),
        Some(name) if name.as_os_str().as_bytes().ends_with(b"\r") => bail!(
            Usage,
            "cannot run {program:?}: its #! line ends in a carriage return";
            "save it with Unix line ends"
        ),
        Some(name) => bail!(
            Usage,
            "cannot run {program:?}: its #! line names {name:?}, which is missing";
            "install that, or fix the line"
        ),
    }
}

fn is_executable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

fn find(program: &Path) -> Option<PathBuf> {
    if program.as_os_str().as_bytes().contains(&b'/') {
        return is_executable(program).then(|| program.to_owned());
    }
    let path = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    let mut candidates = std::env::split_paths(&path).map(|folder| folder.join(program));
    candidates.find(|path| is_executable(path))
}

/// Returns the interpreter on a script's `#!` line if it cannot be run. The line may name it
/// directly, or as the only word after `env`.
fn missing_interpreter(script: &Path) -> Option<PathBuf> {
    let (file, mut head) = (File::open(script).ok()?, Vec::new());
    file.take(HEAD).read_to_end(&mut head).ok()?;
    let line = head.strip_prefix(b"#!")?.split(|&b| b == b'\n').next()?;
    let words = line.split(|byte| b" \t".contains(byte));
    let words: Vec<&[u8]> = words.filter(|word| !word.is_empty()).collect();
    let path = |word| Path::new(OsStr::from_bytes(word));
    let missing = match words[..] {
        [first, ..] if !is_executable(path(first)) => first,
        [first, name] if path(first).ends_with("env") && !name.starts_with(b"-") => {
            find(path(name)).is_none().then_some(name)?
        }
        _ => return None,
    };
    Some(path(missing).to_owned())
}
