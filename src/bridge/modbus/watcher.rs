//! The bridge's own connection to the daemon. It keeps the map at hand for a time when the daemon
//! is full. And it watches the debounced inputs, since the daemon debounces only what is in use.

use super::link::Link;
use super::peer::TICK;
use crate::error::{Result, error};
use crate::protocol::request::Names;
use crate::protocol::{MAX_LINE, method};

pub(super) struct Watcher<'a> {
    link: Link<'a>,
    /// Whether the connection has a subscription.
    watches: bool,
    /// Whether that is the one for the map in force.
    is_ready: bool,
}

impl<'a> Watcher<'a> {
    /// Makes its first try before it returns.
    pub(super) fn new(link: Link<'a>) -> Self {
        let mut watcher = Self {
            link,
            watches: false,
            is_ready: false,
        };
        watcher.is_ready = watcher.subscribe().is_ok();
        watcher
    }

    fn subscribe(&mut self) -> Result<()> {
        self.watches &= self.link.is_open();
        let map = self.link.map()?;
        let names = map.debounced_inputs();
        // Release 0.1.0 does not say which are debounced. No names means every line.
        if !names.is_empty() || map.revision.is_none() {
            let fits = names.iter().map(|name| name.len() + 3).sum::<usize>() < MAX_LINE / 2;
            let names = if fits { names } else { Vec::new() };
            self.link.call(method::Watch(Names { names }))?;
            self.watches = true;
        } else if self.watches {
            // Only closing ends a subscription, and the scan that it costs.
            return Err(self
                .link
                .close(error!(DaemonLost, "nothing is left to watch")));
        }
        Ok(())
    }

    pub(super) fn run(mut self) {
        loop {
            if !self.is_ready || !self.link.is_open() {
                std::thread::sleep(TICK);
            }
            self.is_ready = self.is_ready && self.link.is_current() || self.subscribe().is_ok();
            while self.is_ready && self.link.is_current() {
                self.link.hear(None, None);
            }
        }
    }
}
