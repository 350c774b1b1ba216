//! The service starts with CAP_SYS_RAWIO, which reaches every port. Only a thread that does port
//! I/O keeps it.

use caps::{CapSet, Capability::CAP_SYS_RAWIO};
use nix::unistd::geteuid;

use crate::config::Config;

pub(super) fn needs_raw_io(config: &Config) -> bool {
    config.cards.iter().any(|card| card.spec.needs_raw_io())
}

/// Gives the capability up for good, in this thread. Root would lose nothing by that.
pub(super) fn give_up_raw_io() {
    if geteuid().is_root() {
        return;
    }
    let sets = [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted];
    let drop_from = |set| caps::drop(None, set, CAP_SYS_RAWIO);
    if let Err(cause) = sets.into_iter().try_for_each(drop_from) {
        log::warn!("cannot give up CAP_SYS_RAWIO: {cause}");
    }
}
