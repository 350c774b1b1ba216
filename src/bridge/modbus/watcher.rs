//! The bridge's own connection to the daemon. It keeps the map at hand for a time when the daemon
//! is full. And it watches the debounced inputs, since the daemon debounces only what is in use.

use super::mapped_link::MappedLink;
use super::peer::TICK;
use crate::error::{Result, error};
use crate::rpc::protocol::request::Names;
use crate::rpc::protocol::{MAX_LINE, method};

pub(super) struct Watcher<'a> {
    mapped: MappedLink<'a>,
    /// Whether the connection has a subscription.
    watches: bool,
    /// Whether that is the one for the map in force.
    is_ready: bool,
}

impl<'a> Watcher<'a> {
    /// Makes its first try before it returns.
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
            // Only closing ends a subscription, and the scan that it costs.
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
