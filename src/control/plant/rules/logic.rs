//! The questions that the plant asks every rule. A rule must say whether it needs a daemon, whether it
//! admits a turn-on, whether a reload may add it, and what `status` shows. The other answers default to "nothing".
//!
//! [`View`], in `plant/view.rs`, is all that a rule can see: the time, and each line's name, value
//! and times on and off.

use crate::config::rule::{Condition, Feedback};
use crate::config::{ById, Line, LineId, WatchdogId};
use crate::control::plant::cause::{Cause, Kind};
use crate::control::plant::view::View;
use crate::error::{Error, Result, error};
use crate::time::Timestamp;

/// One rule of one `line`. It only judges: the plant keeps the clocks, makes and retries the
/// writes, and stores the state.
pub(in crate::control::plant) trait Logic {
    /// If only a live process can keep the rule while its line is on, what to call it in the
    /// refusal of a `set` with no daemon. The line then goes off when that process dies. A rule that
    /// only refuses requests needs none.
    fn needs_process(&self) -> Option<&'static str>;

    /// The lines whose values the rule goes by, each with the value that lets its own line run.
    /// Inputs among them are scanned while the line is on or starting. Outputs take that value
    /// before the line comes on, and keep it until the line is off.
    fn conditions(&self) -> &[Condition] {
        &[]
    }

    /// The rule's key, if those conditions are alternatives. Most rules need them all.
    fn key_of_alternatives(&self) -> Option<&'static str> {
        None
    }

    /// Other outputs whose pins are read afresh before the line starts.
    fn partners(&self) -> &[LineId] {
        &[]
    }

    /// The inputs that show what the line, or a partner, really does. They are read before the line
    /// starts, and scanned while it is on or starting.
    fn feedbacks(&self) -> &[Feedback] {
        &[]
    }

    /// Whether [`Self::must_be_off`] and [`Self::deadline`] are also asked while the line is off,
    /// when a breach only latches its trip. The daemon then scans the rule's feedbacks all the time.
    fn judges_while_off(&self) -> bool {
        false
    }

    /// Admission: whether and when a request may turn the line on, or keep it on. It is asked
    /// again until the line starts, and never about an off. `kind` is `Set` (also for `toggle` and
    /// `bsr`), `Pulse { width }` or `Hold`. `view.planned` has the whole request.
    ///
    /// Refuse with `bail!(Kind, "cause"; "cure")`, and name the rule and the line.
    fn admit(&self, line: LineId, kind: Kind, view: &View<'_>) -> Result<Readiness>;

    /// Expiry: whether the line, which is on, must go off now.
    fn must_be_off(&self, _line: LineId, _view: &View<'_>) -> Option<Breach> {
        None
    }

    /// When [`Self::must_be_off`] will say so if nothing else happens.
    fn deadline(&self, _line: LineId, _view: &View<'_>) -> Option<Timestamp> {
        None
    }

    /// Reload: refuses a new file whose rule could turn off the line, which is on. `view` shows the
    /// plant under the new file. A rule that only refuses starts leaves the line on, so it accepts.
    fn carry_over(&self, line: LineId, before: &Before<'_>, view: &View<'_>) -> Result<()>;

    /// `status`: the rule's timer, if it has one running. The line may be on or off.
    fn describe(&self, line: LineId, view: &View<'_>) -> Option<Timing>;
}

/// When a start that no rule refuses may be made. The last of these that any rule gives wins.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(in crate::control::plant) enum Readiness {
    Now,
    At(Timestamp),
    /// Once the request's own offs have been made.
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
    /// The line itself, but only while requests keep asking for it.
    Lockout,
}

impl From<Cause> for Breach {
    fn from(cause: Cause) -> Self {
        Self { cause, trips: None }
    }
}

/// A line as the file before a reload had it.
pub(in crate::control::plant) struct Before<'a> {
    /// `None` if no line was wired the same way.
    pub line: Option<&'a Line>,
    /// For each line of the old file, the line of the new one that is wired the same way.
    pub successors: &'a ById<LineId, Option<LineId>>,
}

/// The usual refusal of [`Logic::carry_over`].
pub(in crate::control::plant) fn could_turn_off(line: LineId, view: &View<'_>) -> Error {
    error!(
        WouldMove,
        "{} is on, and its new rules could turn it off", view.name(line);
        "they can be taken up while it is off"
    )
}

/// A rule's entry among the timers of `status`.
pub(in crate::control::plant) struct Timing {
    pub kind: &'static str,
    /// `None` if it has no end of its own. Such an entry shows only if the line has no other.
    pub until: Option<Timestamp>,
}

impl Timing {
    /// The entry of a rule that has no end of its own.
    pub(super) fn while_on(kind: &'static str, line: LineId, view: &View<'_>) -> Option<Self> {
        view.is_on(line).then_some(Self { kind, until: None })
    }
}
