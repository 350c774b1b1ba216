//! Tells the record that a card is not set up any more.

use crate::config::Card;
use crate::error::{Result, bail};
use crate::site::Site;
use crate::store::{Record, RunDir};

/// Call it under the lock, before the first write to the card.
pub(super) fn forget(dir: &RunDir, site: &dyn Site, card: &Card, address: &str) -> Result<()> {
    let Some(config) = Record::config(dir)? else {
        return Ok(());
    };
    let addresses = site.identify(&config);
    let is_ours = |(other, at): (&Card, &Result<String>)| {
        at.as_deref().is_ok_and(|at| at == address) || other.spec.conflicts_with(&card.spec)
    };
    if config.cards.iter().zip(&addresses).any(is_ours) {
        bail!(Busy, "the card has been set up since the boot"; "reboot, and test it first");
    }
    Ok(())
}
