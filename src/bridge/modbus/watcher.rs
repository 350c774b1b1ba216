//! The bridge's own connection to the daemon. It keeps the shared map current, for times when the
//! daemon has too many clients to answer `status`. It also watches the debounced inputs, because
//! the daemon debounces only inputs that are in use.

use super::mapped_link::MappedLink;
use super::peer::TICK;
use crate::error::{Result, error};
use crate::rpc::protocol::request::Names;
use crate::rpc::protocol::{MAX_LINE, method};

/// Keeps the bridge's own connection open, and subscribes again after each reload.
pub(super) struct Watcher<'a> {
    mapped: MappedLink<'a>,
    /// Whether the connection has a subscription.
    watches: bool,
    /// Whether the subscription matches the current map.
    is_ready: bool,
}

impl<'a> Watcher<'a> {
    /// Makes the first attempt to subscribe before it returns.
    pub(super) fn new(mapped: MappedLink<'a>) -> Self {
        let mut watcher = Self {
            mapped,
            watches: false,
            is_ready: false,
        };
        watcher.is_ready = watcher.subscribe().is_ok();
        watcher
    }

    fn subscribe(&mut self) -> Result<()> {
        self.watches &= self.mapped.link.is_open();
        let map = self.mapped.map()?;
        let names = map.debounced_inputs();
        if !names.is_empty() {
            // No names means every line.
            let fits = names.iter().map(|name| name.len() + 3).sum::<usize>() < MAX_LINE / 2;
            let names = if fits { names } else { Vec::new() };
            self.mapped.link.call(method::Watch(Names { names }))?;
            self.watches = true;
        } else if self.watches {
            // Closing the connection is the only way to end a subscription and the scanning that it
            // causes.
            let reason = error!(DaemonLost, "nothing is left to watch");
            return Err(self.mapped.link.close(reason));
        }
        Ok(())
    }

    pub(super) fn run(mut self) {
        loop {
            if !self.is_ready || !self.mapped.link.is_open() {
                std::thread::sleep(TICK);
            }
            self.is_ready =
                self.is_ready && self.mapped.current_map().is_some() || self.subscribe().is_ok();
            loop {
                // Only the subscription matters, and not its events.
                while self.mapped.link.next_event().is_some() {}
                if !self.is_ready || self.mapped.current_map().is_none() {
                    break;
                }
                self.mapped.link.listen(None, None);
            }
        }
    }
}
