//! When a start that has waited may go ahead.
//!
//! A daemon that was frozen or busy can find a dead time over, while the off or the hang-up that
//! cancels the start still lies unread in a socket. So it looks at its clients once more first.

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Resuming {
    /// As soon as its rules allow.
    AtOnce,
    /// Not until this is `AtOnce` again. `due` says whether one waits only for that.
    Held { due: bool },
}

impl Resuming {
    pub(crate) const HELD: Self = Self::Held { due: false };

    /// Says whether a start that its rules now allow must wait, and notes that it is due.
    pub(super) fn holds_back(&mut self) -> bool {
        if let Self::Held { due } = self {
            *due = true;
        }
        *self != Self::AtOnce
    }
}
