//! Who opens a card.

/// Closing VFIO resets the card, so only a daemon may use it. Only a daemon keeps other programs
/// off a Comedi device, since direct commands share their cards.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum CardUser {
    Direct,
    /// It has the same access as a direct command, but it runs timers and so must not block.
    TemporaryDaemon,
    Service,
}
