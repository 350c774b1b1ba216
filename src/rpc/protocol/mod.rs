//! The socket's JSON-RPC messages, and the [`Transport`] that answers them.

pub(crate) mod caller;
mod device_class;
pub(crate) mod explanation;
pub(crate) mod internal;
mod line;
pub(crate) mod number;
pub(crate) mod reply;
pub(crate) mod request;
pub(crate) mod summary;
mod value;
pub(crate) mod wire;

use std::os::fd::BorrowedFd;
use std::time::Duration;

use crate::error::Result;

pub(crate) use caller::Reason;
pub(crate) use device_class::Entity;
pub use reply::{Event, Notice};
pub(crate) use request::{Method, Request, method};
pub use value::Value;
#[cfg(feature = "mqtt")]
pub(crate) use value::Whole;
pub(crate) use value::{Bytes, Map, Span, Values};
pub(crate) use wire::Incoming;

/// The longest line that the daemon takes, without its newline.
pub(crate) const MAX_LINE: usize = 64 * 1024;

/// The most stream bytes in one message. In base64 they still fit a line.
pub(crate) const MAX_CHUNK: usize = 32 * 1024;

/// The socket's name in a run directory.
pub(crate) const SOCKET: &str = "dio8255.sock";
/// The name of the read-only socket, in the same directory.
pub(crate) const READ_SOCKET: &str = "dio8255-read.sock";

/// What a client means to do, or may do.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
}

/// Carries requests to an engine, in a daemon or in this process, and brings its messages back.
pub(crate) trait Transport {
    /// Starts a request. Its reply carries `id`.
    fn send(&mut self, id: u64, request: &Request) -> Result<()>;

    /// The next message, or `None` once `timeout` has passed or `wake` is readable.
    fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>>;
}

impl Transport for Box<dyn Transport> {
    fn send(&mut self, id: u64, request: &Request) -> Result<()> {
        (**self).send(id, request)
    }

    fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>> {
        (**self).receive(timeout, wake)
    }
}
