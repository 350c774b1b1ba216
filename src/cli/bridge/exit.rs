//! Signal handling for the bridges.

use nix::sys::signal::{SigSet, Signal};

use crate::error::{Error, Result};

/// Makes the process exit cleanly on SIGINT and SIGTERM. A bridge has nothing to undo: when its
/// sockets close, the daemon cancels any delayed turn-on, and the MQTT broker publishes the last
/// will.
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
