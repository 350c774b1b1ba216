//! Format 2: format 1 with causes that can name any rule, with trips, and with totals. It is frozen
//! as that one is.

use serde::{Deserialize, Serialize};

use super::v1::{self, frozen};

frozen! {
    pub(super) struct State {
        /// Its `on_since` has every line with rules that is on.
        pub base: v1::State<Cause>,
        /// The lines whose own rule has tripped.
        pub trips: Vec<usize>,
        pub usage: Vec<Usage>,
        /// The lines whose saved totals have been added to their counts or their usage.
        pub restored: Vec<usize>,
    }

    pub(super) struct Usage {
        pub line: usize,
        pub starts: u64,
        /// Up to `on_since`, while the line is on.
        pub on_time: u64,
        pub on_since: Option<u64>,
    }

    pub(super) enum Cause {
        V1(v1::Cause),
        Rule {
            key: String,
            about: Option<String>,
            tripped: bool,
            /// The line that has the rule, if it is another line of the same pulse.
            of_line: Option<String>,
        },
        Heartbeat,
    }
}
