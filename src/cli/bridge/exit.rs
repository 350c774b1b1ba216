//! How a bridge ends.

use nix::sys::signal::{SigSet, Signal};

use crate::error::{Error, Result};

/// Makes SIGINT and SIGTERM a clean exit. A bridge has nothing to undo: as its sockets close,
/// the daemon cancels any start that waits, and the broker publishes the last will.
pub(super) fn on_signal() -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    let failed = |cause| Error::io("catch signals", cause);
    signals
        .thread_block()
        .map_err(|cause| failed(cause.into()))?;
    let waiter = std::thread::Builder::new().spawn(move || {
        let _ = signals.wait();
        std::process::exit(0)
    });
    waiter.map(drop).map_err(failed)
}
