//! What `status` adds to a line when it is asked to explain.

use serde::{Deserialize, Serialize};

use super::Value;

/// A line's rules, what would keep it from turning on, and its last changes.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Explanation {
    /// Its rules and timing settings, each beginning with its key in the config file.
    pub rules: Vec<String>,
    /// Every reason why `set NAME=on` would be refused now. An input has none.
    pub refusals: Vec<Refusal>,
    /// The remaining dead time that a turn-on would have to wait for.
    pub delay_ms: Option<u64>,
    /// The inputs of its rules that have not been sampled for their debounce time yet, and may
    /// still refuse a turn-on. Watching them keeps them sampled.
    pub unsettled: Vec<String>,
    /// `None` for an input or a heartbeat, and for an output that has not changed since the boot.
    pub last_change: Option<Change>,
    pub last_turn_on: Option<Change>,
}

/// One reason why a turn-on would be refused.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Refusal {
    /// The kind and the message of the error that a request would get.
    pub kind: String,
    pub message: String,
}

/// One change of an output, with its time and its cause.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Change {
    pub value: Value,
    /// The time of day, in RFC 3339 form and UTC.
    pub time: String,
    pub monotonic_ns: u64,
    /// The cause as the log gives it, with the client's program and reason.
    pub cause: String,
    /// The user who asked; `None` if a rule or the daemon made the change.
    pub uid: Option<u32>,
}
