//! What `status` adds to a line when it is asked to explain.

use serde::{Deserialize, Serialize};

use super::Value;

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Explanation {
    /// Its rules and timing settings, each beginning with its key in the config file.
    pub rules: Vec<String>,
    /// All that would refuse `set NAME=on` now. An input has none.
    pub refusals: Vec<Refusal>,
    /// What is left of a dead time that a turn-on would wait out.
    pub delay_ms: Option<u64>,
    /// The inputs of its rules that have not been sampled for their debounce time yet, and may
    /// still refuse a turn-on. Watching them keeps them sampled.
    pub unsettled: Vec<String>,
    /// `None` for an input or a heartbeat, and for an output that has not changed since the boot.
    pub last_change: Option<Change>,
    pub last_turn_on: Option<Change>,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Refusal {
    /// The kind and the message of the error that a request would get.
    pub kind: String,
    pub message: String,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Change {
    pub value: Value,
    /// The time of day, in RFC 3339 form and UTC.
    pub time: String,
    pub monotonic_ns: u64,
    /// In the words of the log, with the client's program and reason.
    pub cause: String,
    /// The user who asked; `None` if a rule or the daemon made the change.
    pub uid: Option<u32>,
}
