//! The trait that every rule implements. A rule must say whether it needs a daemon, whether it
//! allows a turn-on, whether a reload may add it, and what `status` shows. The other methods do
//! nothing by default.
//!
//! [`View`], in `plant/view.rs`, is all that a rule can see: the time, and each line's name, value
//! and times on and off.

use crate::config::rule::{Condition, Feedback};
use crate::config::{ById, Line, LineId, WatchdogId};
use crate::control::plant::cause::{Cause, Kind};
use crate::control::plant::view::View;
use crate::error::{Error, Result, error};
use crate::time::Timestamp;

/// One rule of one `line`. A rule only makes decisions. The plant tracks the times, makes and
/// retries the writes, and holds the state.
pub(in crate::control::plant) trait Logic {
    /// If only a running process can enforce the rule while its line is on, returns the rule's name
    /// for the error that a `set` gets without a daemon. The line then turns off when that process
    /// dies. A rule that only refuses requests returns `None`.
    fn needs_process(&self) -> Option<&'static str>;

    /// The lines that the rule depends on, each with the value that allows the rule's own line to
    /// be on. Inputs among them are scanned while the line is on or waiting to turn on. Outputs
    /// take that value before the line turns on, and keep it until the line is off.
    fn conditions(&self) -> &[Condition] {
        &[]
    }

    /// The rule's key, if one of those conditions is enough. Most rules need them all.
    fn key_of_alternatives(&self) -> Option<&'static str> {
        None
    }

    /// Other outputs whose pins are read again just before the line turns on.
    fn partners(&self) -> &[LineId] {
        &[]
    }

    /// The inputs that show the real state of the line or of a partner. They are read before the
    /// line turns on, and scanned while it is on or waiting to turn on.
    fn feedbacks(&self) -> &[Feedback] {
        &[]
    }

    /// Whether [`Self::must_be_off`] and [`Self::deadline`] are also called while the line is off.
    /// A breach then only sets the trip. The daemon scans the feedback inputs of such a rule all
    /// the time.
    fn judges_while_off(&self) -> bool {
        false
    }

    /// Decides whether and when a request may turn the line on, or keep it on. This is called
    /// repeatedly until the line turns on, and never for a turn-off. `kind` is `Set` (also for
    /// `toggle` and `bsr`), `Pulse { width }` or `Hold`. `view.planned` has the whole request.
    ///
    /// Refuse with `bail!(Kind, "cause"; "fix")`, and name the rule and the line.
    fn admit(&self, line: LineId, kind: Kind, view: &View<'_>) -> Result<Readiness>;

    /// Decides whether the line, which is on, must turn off now.
    fn must_be_off(&self, _line: LineId, _view: &View<'_>) -> Option<Breach> {
        None
    }

    /// When [`Self::must_be_off`] will report a breach if nothing else happens.
    fn deadline(&self, _line: LineId, _view: &View<'_>) -> Option<Timestamp> {
        None
    }

    /// Refuses a new config whose rule could turn off the line, which is on. `view` shows the plant
    /// under the new config. A rule that only refuses turn-ons leaves the line on, so it always
    /// accepts.
    fn carry_over(&self, line: LineId, before: &Before<'_>, view: &View<'_>) -> Result<()>;

    /// The rule's timer for `status`, if one is running. The line may be on or off.
    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing>;
}

/// When a turn-on that no rule refuses may go ahead. If the rules differ, the greatest value wins.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(in crate::control::plant) enum Readiness {
    Now,
    At(Timestamp),
    /// Once the request's own turn-offs have been written.
    AfterTurnOffs,
    /// Unknown until a debounced input has settled.
    Sampling,
}

/// Why a line must go off.
pub(in crate::control::plant) struct Breach {
    pub cause: Cause,
    /// What trips, and then keeps the line off until it is cleared.
    pub trips: Option<Trip>,
}

#[derive(Clone, Copy)]
pub(in crate::control::plant) enum Trip {
    Watchdog(WatchdogId),
    /// The line itself.
    Line,
    /// The line itself, but only while requests keep trying to turn it on.
    Lockout,
}

impl From<Cause> for Breach {
    fn from(cause: Cause) -> Self {
        Self { cause, trips: None }
    }
}

/// A line as it was in the config before a reload.
pub(in crate::control::plant) struct Before<'a> {
    /// `None` if no line was wired the same way.
    pub line: Option<&'a Line>,
    /// For each line of the old config, the line of the new config that is wired the same way.
    pub successors: &'a ById<LineId, Option<LineId>>,
}

/// The usual refusal of [`Logic::carry_over`].
pub(in crate::control::plant) fn could_turn_off(line: LineId, view: &View<'_>) -> Error {
    error!(
        WouldMove,
        "{} is on, and its new rules could turn it off", view.name(line);
        "they can be applied while it is off"
    )
}

/// A rule's entry among the timers of `status`.
pub(in crate::control::plant) struct Timing {
    pub kind: &'static str,
    /// `None` if the rule has no end time. Such an entry is shown only if the line has no other
    /// entry.
    pub until: Option<Timestamp>,
}

impl Timing {
    /// The entry for a rule that has no end time.
    pub(super) fn while_on(kind: &'static str, line: LineId, view: &View<'_>) -> Option<Self> {
        view.is_on(line).then_some(Self { kind, until: None })
    }
}
