//! The files that outlive a command: the run directory, its lock file and state file, and the
//! config file.

mod answered;
mod lock;
mod log_file;
mod run_dir;
mod source;
pub(crate) mod state_file;
mod totals;

pub(crate) use lock::{Beacon, DaemonKind, Lock};
pub(crate) use log_file::LogFile;
pub(crate) use run_dir::{FileId, RunDir, SERVICE_USER};
pub(crate) use source::{ConfigOptions, load, read_again};
pub(crate) use state_file::{Draft, StateFile, StateFileStamp};
pub(crate) use totals::TotalsFile;
