//! Who opens a card.

/// Closing VFIO resets the card, so only a daemon may use it. Only a daemon keeps other programs
/// off a Comedi device, since direct commands share their cards.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Role {
    Direct,
    /// It has the rights of a direct command, but keeps time and so must not wait.
    TemporaryDaemon,
    Daemon,
}
