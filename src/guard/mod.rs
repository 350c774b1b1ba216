//! The guard: a second process, which ends the outputs of an *owner* that is killed or frozen.
//!
//! The owner is a `hold`, a direct `pulse`, or a daemon that systemd does not supervise. The guard
//! is this program again, in a session of its own. They share two descriptors and nothing else:
//!
//! | The guard's | Is | Shows |
//! |---|---|---|
//! | Standard input | A socket | That the owner has died, when it closes. The guard echoes each byte, to show that it runs |
//! | Standard output | A timerfd | That the owner is frozen, when it expires. The owner keeps putting it off while it times an output |
//!
//! So neither wakes while nothing is timed. [`Guard`] is the owner's side, and [`Lookout`] the
//! guard's. The guard then acts as a direct command would, in [`crate::direct::rescue`], unless its
//! owner was a client of the daemon; see [`Guarded`].

mod arguments;
mod child;
mod client;
mod lookout;
mod owner;

pub(crate) use arguments::Arguments;
pub(crate) use client::Guarded;
pub(crate) use lookout::{Fate, Lookout};
pub(crate) use owner::Guard;

/// The pause before an output that did not go off is tried again.
pub(crate) const RETRY: std::time::Duration = std::time::Duration::from_millis(100);
