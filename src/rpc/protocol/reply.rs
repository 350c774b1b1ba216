//! Results and notifications. Later releases may add fields, so unknown fields are ignored.

use serde::{Deserialize, Serialize};

use super::explanation::Explanation;
pub(crate) use super::internal::Opened;
use super::{Bytes, Map, Span, Value, Values};
use crate::error::{Error, ErrorKind};

macro_rules! results {
    ($($(#[$doc:meta])* $name:ident { $($(#[$note:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
        pub(crate) struct $name {
            $($(#[$note])* pub $field: $type,)*
        }
    )*};
}

results! {
    Done {}
    Readings {
        values: Values,
    }
    /// Values, with the time of the write or the edge that gave them.
    Timed {
        values: Values,
        #[serde(flatten)]
        stamp: Option<Stamp>,
    }
    Held {
        values: Values,
        /// The lines that were on, and that the hold keeps off. They stay off afterwards.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        turned_off: Vec<String>,
        /// All the lines that the hold keeps off.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        held_off: Vec<String>,
    }
    SafeStates {
        /// The lines that are still on, since their safe state is not off.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        left_on: Vec<String>,
    }
    Verdict {
        holds: bool,
        values: Values,
    }
    Counts {
        counts: Map<u64>,
        /// The largest number of missed scans for any of these counts, since the count was set or
        /// the daemon started.
        #[serde(default)]
        missed_scans: u64,
    }
    Warnings {
        warnings: Vec<String>,
    }
    Preview {
        /// Whether the config file differs from the active config.
        changed: bool,
        /// Whether a reload would be refused because it could move a pin.
        needs_reinit: bool,
        /// The outputs that `reinit` would switch, if it is needed.
        reinit_turns_off: Vec<String>,
        reinit_turns_on: Vec<String>,
        /// What to do about a change, as a sentence.
        advice: Option<String>,
    }
    Sent {
        sent: u64,
    }
    Received {
        data: Bytes,
    }
    Modes {
        chips: Vec<ChipMode>,
    }
    ChipMode {
        card: String,
        chip: usize,
        set_up: bool,
        word: u8,
        /// `A`, `B`, `CU` and `CL`, each `in`, `out`, `strobed-in`, `strobed-out` or `bidirectional`.
        directions: Map<String>,
    }
    /// The daemon's version, its active config and the known faults. It needs no bus cycle.
    Info {
        version: String,
        /// The daemon's pid; `None` for a direct command.
        daemon: Option<u32>,
        mock: bool,
        /// The path of the active config file, or `None` for `--card` and the built-in config.
        config: Option<String>,
        /// Changes whenever a daemon applies a config. It is `None` without the service.
        revision: Option<u64>,
        /// Each card as `MODEL@ADDRESS`, or `MODEL` where it has no address.
        addresses: Vec<String>,
        monotonic_ns: u64,
        faults: Vec<Fault>,
    }
    Status {
        #[serde(flatten)]
        info: Info,
        /// In the order of the config file.
        cards: Vec<CardStatus>,
        lines: Vec<LineStatus>,
        timers: Vec<Timer>,
        watchdogs: Vec<WatchdogStatus>,
        streams: Vec<StreamStatus>,
    }
    CardStatus {
        name: String,
        model: String,
        address: Option<String>,
        /// The backend in use; `None` if the card cannot be opened.
        backend: Option<String>,
        set_up: bool,
        /// Whether it has been seen to answer.
        answered: bool,
        poll: Span,
        /// `off`, `on`, or `masked` after an interrupt storm.
        irq: String,
        interrupts: u64,
        overruns: u64,
        /// The scans that were due in the last five minutes, and those of them that were missed.
        #[serde(default)]
        recent_scans: u64,
        #[serde(default)]
        recent_overruns: u64,
        chips: Vec<ChipStatus>,
    }
    ChipStatus {
        word: u8,
        /// A, B and C.
        ports: Vec<PortStatus>,
    }
    PortStatus {
        /// `None` for a stream's port, or a port that cannot be read.
        levels: Option<u8>,
        /// Masks of the plain outputs and inputs. Other pins belong to a stream.
        outputs: u8,
        inputs: u8,
    }
    LineStatus {
        name: String,
        card: String,
        chip: usize,
        /// As in the config file, without the card and the first chip: `A0`, `C0-C3`, `B`,
        /// `C,1.A0-A3`.
        pin: String,
        /// 0 to 2 for A to C.
        port: u8,
        /// The lowest pin, and how many there are.
        bit: u8,
        width: u8,
        /// `input` or `output`.
        direction: String,
        active_low: bool,
        debounce: Option<Span>,
        /// Whether the daemon toggles the line as a heartbeat, in which case no client may write
        /// it.
        #[serde(default)]
        heartbeat: bool,
        /// The input that must follow it, and whether that rule has tripped.
        feedback: Option<String>,
        #[serde(default)]
        tripped: bool,
        /// The value at which an input latches, and whether it is latched now.
        latch: Option<Value>,
        #[serde(default)]
        latched: bool,
        /// Where `pin` is a list, its runs, lowest bits first.
        runs: Option<Vec<Run>>,
        /// For a line of several pins: `binary` or `bcd`, and its largest value.
        encoding: Option<String>,
        max: Option<u64>,
        description: Option<String>,
        device_class: Option<String>,
        unit: Option<String>,
        scale: Option<f64>,
        value: Option<Value>,
        /// Whether its totals survive a reboot.
        #[serde(default)]
        persist: bool,
        /// `None` also while the saved totals of a line with `persist` cannot be read.
        count: Option<u64>,
        /// The number of turn-ons and the time on, for an output of one pin. They are `None` in the
        /// same case as `count`.
        starts: Option<u64>,
        on_time_ms: Option<u64>,
        /// The same three totals, for this boot only. No preset or reset changes them.
        count_since_boot: Option<u64>,
        starts_since_boot: Option<u64>,
        on_time_since_boot_ms: Option<u64>,
        /// Only if the request asks for it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        explanation: Option<Explanation>,
    }
    /// Neighbouring pins of one port.
    Run {
        chip: usize,
        port: u8,
        bit: u8,
        width: u8,
    }
    Timer {
        /// `pulse`, `hold`, `start`, `dead_time`, or the key of a rule.
        kind: String,
        names: Vec<String>,
        remaining_ms: Option<u64>,
        /// Whether the timer's process died, so that nothing ends it until `safe`, `serve` or the
        /// next write.
        orphaned: bool,
    }
    WatchdogStatus {
        name: String,
        lines: Vec<String>,
        tripped: bool,
        remaining_ms: Option<u64>,
    }
    StreamStatus {
        name: String,
        card: String,
        chip: usize,
        port: String,
        direction: String,
        sent: u64,
        received: u64,
    }
    Fault {
        card: Option<String>,
        message: String,
        /// What to do about it. `message` ends with the same text.
        fix: Option<String>,
    }
}

impl LineStatus {
    /// For a line with feedback or a latch, whether it is waiting to be cleared.
    #[cfg(any(feature = "modbus", feature = "mqtt"))]
    pub(crate) fn trip(&self) -> Option<bool> {
        let can_trip = self.feedback.is_some() || self.latch.is_some();
        can_trip.then_some(self.tripped || self.latched)
    }
}

impl Fault {
    pub(crate) fn new(card: Option<String>, error: &Error) -> Self {
        let (message, fix) = (error.to_string(), error.cure().map(str::to_owned));
        Self { card, message, fix }
    }

    pub(crate) fn error(&self) -> Error {
        Error::from_parts(ErrorKind::Hardware, &self.message, self.fix.as_deref())
    }
}

/// When something happened, on both clocks.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stamp {
    /// The time of day, in RFC 3339 form and UTC.
    pub time: String,
    /// The time on `CLOCK_MONOTONIC`.
    pub monotonic_ns: u64,
}

/// A change of a watched line, pin or port.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Event {
    /// Counts the subscription's events from 1, lost ones included.
    pub seq: u64,
    /// What changed.
    pub name: String,
    /// Its new value.
    pub value: Value,
    /// The time of day, in RFC 3339 form and UTC.
    pub time: String,
    /// The time on `CLOCK_MONOTONIC`. For a debounced line, both times are those of the edge that
    /// began its stable level, so they can be earlier than those of the event before.
    pub monotonic_ns: u64,
}

/// A notification: a message that the daemon sends without a request.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(tag = "method", content = "params", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Notice {
    /// A watched value changed.
    Event(Event),
    /// The client read too slowly. The present values follow, as events.
    #[non_exhaustive]
    Lost {
        /// How many events were dropped.
        count: u64,
    },
    /// A card's fault began or ended.
    #[non_exhaustive]
    Fault {
        /// The card's name.
        card: String,
        /// Whether the fault is active.
        active: bool,
        /// What is wrong, and how to fix it.
        message: String,
    },
    /// A trip began, or was cleared. Only a client that has asked with `hello` is told.
    #[non_exhaustive]
    Trip {
        /// The name of the line with the feedback rule, the latched input, or the line watchdog.
        name: String,
        /// `feedback`, `latch` or `watchdog`.
        kind: String,
        /// Whether the trip is active.
        active: bool,
    },
    /// Lines that this client held were turned off early.
    #[non_exhaustive]
    Ended {
        /// The lines.
        names: Vec<String>,
        /// Why they were turned off.
        message: String,
    },
    /// A changed config has been applied. Watched names that it lacks are no longer watched.
    #[non_exhaustive]
    Reloaded {},
}
