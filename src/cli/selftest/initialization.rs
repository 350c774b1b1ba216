//! Marks a card as uninitialized in the state file.

use crate::config::Card;
use crate::control::plant::{Duty, Plant};
use crate::control::platform::Site;
use crate::control::store::{Record, RunDir};
use crate::error::{Result, bail};

/// Call this under the lock, before the first write to the card. The state file may hold an older
/// config, so the card is looked up in it by address.
pub(super) fn forget(dir: &RunDir, site: &dyn Site, card: &Card, address: &str) -> Result<()> {
    let Some((mut record, state)) = Record::open(dir)? else {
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
    let mut plant = Plant::new(state, Duty::Reader);
    for ((id, other), at) in config.cards.entries().zip(site.identify(&config)) {
        if at.is_ok_and(|at| at == address) || other.spec.conflicts_with(&card.spec) {
            plant.forget_set_up(id, site.now());
        }
    }
    if !record.store(plant.state()) {
        Record::create(dir, plant.state())?;
    }
    Ok(())
}
