//! Tracks which cards have responded since their initialization, with one empty file per card
//! beside the state file.
//!
//! Only `status` uses these files, so a failure to create or remove one is not an error.

use std::fs;

use super::run_dir::RunDir;

fn file_name(address: &str) -> String {
    format!("answered-{}", address.replace('/', "_"))
}

impl RunDir {
    pub(crate) fn has_answered(&self, address: &str) -> bool {
        fs::symlink_metadata(self.path().join(file_name(address))).is_ok()
    }

    pub(crate) fn set_answered(&self, address: &str, answered: bool) {
        let name = file_name(address);
        let done = match (answered, self.has_answered(address)) {
            (true, false) => self.open(&name, 0o644).map(drop),
            (false, true) => fs::remove_file(self.path().join(&name)),
            _ => Ok(()),
        };
        done.unwrap_or_else(|cause| log::debug!("{name}: {cause}"));
    }
}
