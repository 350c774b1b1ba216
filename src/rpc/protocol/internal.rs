//! The messages between a command and a temporary daemon. They are not part of the public
//! interface, and may change with any release.

use serde::{Deserialize, Serialize};

use super::reply::Stamp;
use super::{Span, Values, request};

/// The id of [`Open`], the first request on a connection. A session's own ids count from 1.
pub(crate) const OPEN_ID: u64 = 0;

/// A command's options. The temporary daemon treats the command's requests as an engine started
/// with these options would.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Open {
    /// An absolute path.
    pub file: Option<String>,
    pub card: Option<String>,
    pub take_over: bool,
    /// Whether a turn-off follows, which must not wait long for a slow config file.
    pub hurry: bool,
}

/// The reply to [`Open`].
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Opened {
    /// Why a changed config file could not be applied.
    pub config_error: Option<String>,
    pub monotonic_ns: u64,
}

/// Asks a temporary daemon to make way for the daemon that sends this.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct StepDown {
    /// Whether the sender is the service. A temporary daemon always makes way for the service. It
    /// makes way for another temporary daemon only after it has been told to stop.
    pub for_service: bool,
}

/// Continues a request that an earlier engine began. The reply is that of the original request.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Reattach {
    /// A pulse, a hold or a delayed turn-on, which the state file has under this number.
    Job {
        job: u64,
        /// What the reply is to show.
        values: Values,
        /// When its outputs were first written, if they have been.
        stamp: Option<Stamp>,
        lease: Option<Span>,
        /// Whether this is a hold that has already had its reply, so that only an early end remains
        /// to be reported.
        answered: bool,
    },
    /// A `send`, of which `done` bytes have gone to the chip.
    Send { request: request::Send, done: usize },
    /// A `wait` for edges. `armed` has the indexes of the names that have already been seen with a
    /// different value.
    Wait {
        request: request::Wait,
        armed: Vec<usize>,
    },
}

/// A request that a command must continue with the next daemon.
#[derive(Debug, Deserialize, Serialize)]
pub(crate) struct Unfinished {
    /// The id that its reply must have, unless it has had its reply.
    pub id: Option<u64>,
    pub request: Reattach,
}

/// A notification from a temporary daemon to a command.
#[derive(Debug, Deserialize, Serialize)]
#[serde(tag = "method", content = "params")]
pub(crate) enum Message {
    /// A line of the log, for the command's standard error.
    #[serde(rename = "internal.log")]
    Log { level: String, text: String },
    /// The daemon has been told to stop, and asks the command to start another.
    #[serde(rename = "internal.replace")]
    Replace {},
    /// The engine has stopped. Any request that is neither answered nor listed here has had no
    /// effect, and is to be sent again.
    #[serde(rename = "internal.moved")]
    Moved { unfinished: Vec<Unfinished> },
}
