//! Marks a card as uninitialized in the state file.

use crate::config::Card;
use crate::control::plant::{Plant, Role};
use crate::control::platform::Platform;
use crate::control::store::{RunDir, StateFile};
use crate::error::{Result, bail};

/// Call this under the lock, before the first write to the card. The state file may hold an older
/// config, so the card is looked up in it by address.
pub(super) fn forget(
    dir: &RunDir,
    platform: &dyn Platform,
    card: &Card,
    address: &str,
) -> Result<()> {
    let Some((mut state_file, state)) = StateFile::open(dir)? else {
        return Ok(());
    };
    // Refuse a pulse or hold on any card, because it could not end on time while the test holds the
    // lock.
    if state
        .jobs
        .iter()
        .any(|(_, job)| !job.is_abandoned(crate::time::monotonic()))
    {
        bail!(Busy, "a pulse or hold is running"; "let it end, or run `dio8255 safe`");
    }
    let config = state.config.clone();
    let mut plant = Plant::new(state, Role::Reader);
    for ((id, other), at) in config.cards.entries().zip(platform.identify(&config)) {
        if at.is_ok_and(|at| at == address) || other.spec.conflicts_with(&card.spec) {
            plant.forget_initialization(id, platform.now());
        }
    }
    if !state_file.store(plant.state()) {
        StateFile::create(dir, plant.state())?;
    }
    Ok(())
}
