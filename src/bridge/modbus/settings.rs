//! The settings of the Modbus server.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use super::allow::Prefix;
use super::order::Order;
use crate::rpc::protocol::Access;

/// Where the server listens, and what its masters may do.
pub(crate) struct Settings {
    pub socket: PathBuf,
    pub listen: SocketAddr,
    pub write: bool,
    /// The addresses that may write and feed the watchdog. If it is empty, every address may.
    pub allow: Vec<Prefix>,
    /// `None` means the order of the first config that the bridge sees.
    pub order: Option<Order>,
    /// The line watchdog that each accepted write feeds.
    pub watchdog: Option<String>,
    /// Whether reads feed it too.
    pub feed_on_read: bool,
}

impl Settings {
    pub(super) fn allows(&self, master: IpAddr) -> bool {
        self.allow.is_empty() || self.allow.iter().any(|prefix| prefix.contains(master))
    }

    /// The access to the daemon that an allowed master needs. Feeding a watchdog keeps outputs on,
    /// so it counts as a write.
    pub(super) fn access(&self) -> Access {
        match self.write || self.feed_on_read {
            true => Access::Write,
            false => Access::Read,
        }
    }
}
