//! The daemon's socket: its JSON-RPC messages, and the client that sends them.

pub(crate) mod client;
#[cfg(feature = "embedded-hal")]
pub(crate) mod client_pin;
pub(crate) mod protocol;
