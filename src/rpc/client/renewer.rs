//! Renews the leases of a library client, whatever its program is doing.
//!
//! A process that is stopped renews nothing, so the daemon then ends its holds.

use std::sync::Weak;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use super::socket::SharedStream;
use crate::error::{Error, Result};
use crate::sys::process::spawn_helper;

/// The time between renewals. Several fit into the lease that this client's holds ask for.
pub(super) const PERIOD: Duration = Duration::from_millis(500);
/// The `renew` request. It has no id, so it gets no reply that the program would have to read.
pub(super) const RENEW: &[u8] = b"{\"jsonrpc\":\"2.0\",\"method\":\"renew\"}\n";

/// The handle of the thread that renews leases. Dropping it ends the thread.
#[derive(Debug)]
pub(super) struct Renewer {
    _stop: Sender<()>,
}

impl Renewer {
    pub(super) fn start(shared: Weak<SharedStream>) -> Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let renew = move || {
            while stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                // The program hears of a lost connection at its next call.
                let _ = shared.upgrade().map(|shared| shared.send(RENEW));
            }
        };
        spawn_helper("lease", renew)
            .map_err(|cause| Error::io("start a thread to renew the hold", cause))?;
        Ok(Self { _stop: stop })
    }
}
