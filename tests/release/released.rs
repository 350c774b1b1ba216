//! The last release and today's binary, as programs to run.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::common::{BINARY, Rig};

#[derive(Clone, Copy, Debug)]
pub enum Release {
    Old,
    Today,
}

impl Release {
    pub fn binary(self) -> &'static Path {
        static OLD: OnceLock<PathBuf> = OnceLock::new();
        match self {
            Self::Old => OLD.get_or_init(crate::last_release::binary),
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
