//! Format 2, as release 0.2.0 wrote it: format 1 with causes that can name any rule, with trips, and
//! with totals. It is only read, and its types must not change.

use serde::Deserialize;

use super::v1::{self, only_read};

only_read! {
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
