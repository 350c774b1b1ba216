//! Where the cards are: in this machine, or in the mock. An engine has one platform for its whole
//! life, so the mock never reaches a real card and nothing falls back to the mock.

mod comedi;
mod machine;
mod simulated;
mod traits;

use crate::card::Backend;
use crate::control::store::RunDir;
use crate::error::Result;
use crate::mock::World;

pub(crate) use comedi::wait_for_comedi;
pub(crate) use simulated::{mock_card, mock_key};
pub(crate) use traits::{Platform, Ports};

/// Opens the real or mock cards of a run directory. `backend` overrides each card's backend in the
/// config file.
pub(crate) fn open(dir: &RunDir, backend: Option<Backend>) -> Result<Box<dyn Platform>> {
    if dir.mock {
        return Ok(Box::new(World::open(dir.path())?));
    }
    let run_dir = dir.path().canonicalize();
    let run_dir = run_dir.unwrap_or_else(|_| dir.path().to_owned());
    Ok(Box::new(machine::Machine { run_dir, backend }))
}
