//! Code shared by `only_while` and `only_while_any`, which depend on the values of other lines.

use std::collections::HashSet;

use super::logic::Before;
use crate::config::LineId;
use crate::config::rule::Condition;
use crate::control::plant::inputs::Reading;
use crate::control::plant::view::View;
use crate::error::{Error, error};

/// Whether one condition is met.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Verdict {
    Holds,
    /// Its input has not been sampled for its debounce time yet.
    Undecided,
    /// The line has another value, or none that can be trusted.
    Fails,
}

pub(super) fn judge(condition: &Condition, view: &View<'_>) -> Verdict {
    match view.reading(condition.line) {
        Reading::Known(value) if value == condition.value => Verdict::Holds,
        Reading::Settling => Verdict::Undecided,
        Reading::Known(_) | Reading::Unstable | Reading::Unreadable => Verdict::Fails,
    }
}

/// Formats a condition as `NAME=VALUE`.
pub(super) fn show(condition: &Condition, view: &View<'_>) -> String {
    let other = view.config.line_target(condition.line);
    format!("{}={}", other.label, other.show(condition.value))
}

/// The error for a `line` that stays off because a condition of the rule named `key` is not met.
pub(super) fn refusal(line: LineId, key: &str, condition: &Condition, view: &View<'_>) -> Error {
    let (name, other) = (view.name(line), view.config.line_target(condition.line));
    let clear = format!("run `dio8255 clear {}`", other.label);
    let (found, fix) = match view.reading(condition.line) {
        Reading::Known(value) if view.state.latched_value(condition.line).is_some() => {
            (format!("is latched {}", other.show(value)), clear.as_str())
        }
        Reading::Known(value) => (
            format!("is {}", other.show(value)),
            "try again when that has changed",
        ),
        Reading::Settling | Reading::Unstable => ("does not settle".into(), "check its wiring"),
        Reading::Unreadable if view.is_going_off(condition.line) => {
            ("is going off".into(), "try again when it is off")
        }
        Reading::Unreadable => {
            return view.why_unknown(condition.line).about(format_args!(
                "{name} stays off, since it runs {key} {}, which cannot be read",
                other.label
            ));
        }
    };
    let wanted = show(condition, view);
    let other = other.label;
    error!(OnlyWhile, "{name} stays off: it runs {key} {wanted}, and {other} {found}"; "{fix}")
}

/// Converts conditions of the old config to the line ids of the new one. A condition whose line was
/// removed or rewired becomes `None`.
pub(super) fn carried(old: &[Condition], before: &Before<'_>) -> HashSet<Option<Condition>> {
    let carried = old.iter().map(|&Condition { line, value }| {
        before.successors[line].map(|line| Condition { line, value })
    });
    carried.collect()
}
