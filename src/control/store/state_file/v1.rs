//! Format 1, as release 0.1.0 wrote it. It is only read.
//!
//! These types must not change: postcard stores no names, so the order and the type of every field
//! and variant define the format. Times are nanoseconds on `CLOCK_MONOTONIC`. Cards, chips, ports
//! and lines are numbered in the order of the config stored in the state file. `C` is the type of a
//! cause, which differs in format 2.

use serde::{Deserialize, Serialize};

macro_rules! stored {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
        $item
    )*};
}
pub(super) use stored;

macro_rules! only_read {
    ($($item:item)*) => {$(
        #[derive(Deserialize)]
        $item
    )*};
}
pub(super) use only_read;

// Format 3 still uses these.
stored! {
    pub(super) enum Source {
        File(String),
        Card(String),
        BuiltIn,
    }

    pub(super) enum Stage {
        Fresh,
        /// `only` is a chip's number on its card.
        Initializing { only: Option<usize> },
        Ready,
    }

    pub(super) struct Field {
        pub port: u16,
        pub mask: u8,
    }

    pub(super) struct Drive {
        pub field: Field,
        pub bits: u8,
    }

    pub(super) struct Who {
        pub uid: u32,
        pub pid: u32,
    }

    /// Pin levels, and not logical values.
    pub(super) struct Claim {
        pub field: Field,
        pub on: u8,
        pub off: u8,
    }

    pub(super) struct Watchdog {
        pub since: Option<u64>,
        pub tripped: bool,
    }

    pub(super) struct Mismatch {
        pub wrong: Field,
        pub read: u8,
        pub floating: bool,
    }
}

only_read! {
    pub(super) struct State<C = Cause> {
        pub stages: Vec<Stage>,
        /// Mode words.
        pub modes: Vec<u8>,
        pub mode_times: Vec<u64>,
        /// Output latches.
        pub outputs: Vec<u8>,
        /// Writes in flight.
        pub intent: Vec<Drive>,
        /// Pending turn-offs.
        pub owed: Vec<(Drive, C)>,
        pub jobs: Vec<Job<C>>,
        pub last_job: u64,
        /// Only for lines with a rule that needs a process.
        pub on_since: Vec<(usize, u64)>,
        pub off_since: Vec<(usize, u64)>,
        pub watchdogs: Vec<Watchdog>,
        /// In the order of the lines.
        pub counts: Vec<(usize, u64)>,
        pub faults: Vec<Mismatch>,
    }

    pub(super) struct Job<C> {
        pub id: u64,
        #[allow(dead_code, reason = "it is part of the format, and means nothing now")]
        pub keeper: u32,
        pub who: Who,
        pub kind: Kind,
        pub phase: Phase<C>,
        pub claims: Vec<Claim>,
        pub ended: Vec<(Field, C)>,
    }

    pub(super) enum Kind {
        Set,
        Pulse { width: u64 },
        Hold,
    }

    pub(super) enum Phase<C> {
        Starting { at: Option<u64> },
        Running { until: Option<u64> },
        Over { early: Option<C> },
    }

    pub(super) enum Cause {
        Command(Kind, Who),
        PulseOver(Who),
        Released(Who),
        MaxOn,
        OnlyWhile(String),
        Watchdog(String),
        Safe(Option<Who>),
        Orphan,
        Fault,
        Reinit(Who),
        Initialize,
        ConfigChanged,
    }
}
