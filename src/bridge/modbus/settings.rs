//! What the server does, and for whom.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use super::allow::Prefix;
use crate::rpc::protocol::Access;

pub(crate) struct Settings {
    pub socket: PathBuf,
    pub listen: SocketAddr,
    pub write: bool,
    /// Who may write and feed. With none, everybody may.
    pub allow: Vec<Prefix>,
    /// Fed by each accepted write.
    pub watchdog: Option<String>,
    /// Whether reads feed it too.
    pub feed_on_read: bool,
}

impl Settings {
    pub(super) fn allows(&self, master: IpAddr) -> bool {
        self.allow.is_empty() || self.allow.iter().any(|prefix| prefix.contains(master))
    }

    /// What an allowed master needs of the daemon. A feed keeps outputs on, so it is a change.
    pub(super) fn access(&self) -> Access {
        match self.write || self.feed_on_read {
            true => Access::Write,
            false => Access::Read,
        }
    }
}
