//! Format 3, the only one that is written.
//!
//! postcard stores no names, so the order and the type of every field and variant are the format,
//! and must not change once it is released. Units and numbering are those of format 1. A field that
//! older formats lack gets its value in `upgrade.rs`.

use serde::{Deserialize, Serialize};

use super::v1::stored;
pub(super) use super::v1::{Claim, Drive, Field, Mismatch, Source, Stage, Watchdog, Who};

stored! {
    pub(super) struct State {
        pub stages: Vec<Stage>,
        pub chips: Vec<Chip>,
        pub latches: Vec<u8>,
        /// The levels to which pins return while they have no line. A later one overrides an earlier.
        pub resting: Vec<Drive>,
        pub in_flight: Vec<Drive>,
        pub offs: Vec<(Drive, Cause)>,
        pub jobs: Vec<Job>,
        pub last_job: u64,
        pub on_since: Vec<(usize, u64)>,
        pub off_since: Vec<(usize, u64)>,
        /// The lines with `max_on` whose turn-on was repeated while they were on.
        pub repeated: Vec<usize>,
        /// The lines that `max_on` keeps off, each with the time from which its lockout counts.
        pub lockouts: Vec<(usize, u64)>,
        pub watchdogs: Vec<Watchdog>,
        /// The lines whose own rule has tripped.
        pub trips: Vec<usize>,
        pub faults: Vec<Mismatch>,
        /// Set while the machine is suspending.
        pub resume_deadline: Option<u64>,
        pub counts: Vec<(usize, u64)>,
        pub usage: Vec<Usage>,
        /// Whether the totals file has been loaded in this boot.
        pub totals_loaded: bool,
        /// What is added to a line's count or usage to give its lifetime total.
        pub offsets: Vec<(usize, Total)>,
        /// The lines that have taken their saved totals.
        pub restored: Vec<usize>,
        pub unclaimed: Vec<Unclaimed>,
    }

    pub(super) struct Total {
        pub count: u64,
        pub starts: u64,
        pub on_time_seconds: u64,
        pub on_time_nanos: u32,
    }

    /// A saved total that no line has now.
    pub(super) struct Unclaimed {
        pub name: String,
        pub total: Total,
        /// Whether the value saved in the totals file has yet to be added.
        pub is_partial: bool,
    }

    pub(super) struct Chip {
        pub mode_word: u8,
        pub mode_written: u64,
        pub false_ibf: u8,
    }

    pub(super) struct Job {
        pub id: u64,
        /// After a handover, the deadline for the job's command to reattach. `None` if the job
        /// belongs to the engine that stores it, or to one that has died.
        pub moving_until: Option<u64>,
        pub who: Who,
        pub kind: Kind,
        pub phase: Phase,
        pub claims: Vec<Claim>,
        /// The first pins of each output that a hold or a pulse keeps off.
        pub kept_off: Vec<Field>,
        /// The lines that a pulse to off brings back.
        pub returns: Vec<Claim>,
        pub repeat: Option<Repeat>,
        pub is_detached: bool,
        pub dropped: Vec<(Field, Cause)>,
    }

    pub(super) struct Repeat {
        pub width: u64,
        pub every: u64,
        pub left: Option<u64>,
        pub due: Option<u64>,
    }

    pub(super) enum Kind {
        Set,
        Pulse { width: u64 },
        Hold,
    }

    pub(super) enum Phase {
        Starting { at: Option<u64> },
        Running { until: Option<u64> },
        Over { early: Option<Cause> },
        Resting { until: u64 },
    }

    pub(super) struct Usage {
        pub line: usize,
        pub starts: u64,
        /// Up to `on_since`, while the line is on.
        pub on_time: u64,
        pub on_since: Option<u64>,
    }

    pub(super) enum Cause {
        Command(Kind, Who),
        PulseOver(Who),
        Released(Who),
        Rule {
            key: String,
            about: Option<String>,
            tripped: bool,
            /// The line that has the rule, if it is another line of the same pulse.
            of_line: Option<String>,
        },
        Safe(Option<Who>),
        Orphan,
        Fault,
        Reinit(Who),
        Initialize,
        ConfigChanged,
        Heartbeat,
        LeaseOver(Who),
        Flash(Who),
    }
}
