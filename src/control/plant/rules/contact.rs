//! Compares a feedback input with its output. The `feedback` rule and interlocks both use the
//! result.

use crate::config::Output;
use crate::config::rule::Feedback;
use crate::control::plant::chips::Stage;
use crate::control::plant::inputs::Reading;
use crate::control::plant::view::View;
use crate::time::Timestamp;

/// Whether a feedback input agrees with its output.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(in crate::control::plant) enum Contact {
    Agrees,
    /// The input does not agree yet, and has until this time. If the time has passed, a fresh
    /// sample is needed.
    Due(Timestamp),
    /// The input is not being sampled, or may agree once its debounce time is over.
    Undecided,
    /// The time is up, and the input has the wrong value, is unstable or cannot be read.
    Late,
}

pub(in crate::control::plant) fn judge(feedback: &Feedback, view: &View<'_>) -> Contact {
    let agrees = |value: u32| (value != 0) == view.is_on(feedback.output);
    let at_pins = view.inputs.at_pins(feedback.input);
    match view.reading(feedback.input) {
        Reading::Settling => Contact::Undecided,
        Reading::Known(value) if agrees(value) && at_pins.is_none_or(agrees) => Contact::Agrees,
        Reading::Known(value) if agrees(value) || at_pins.is_some_and(agrees) => Contact::Undecided,
        Reading::Known(_) | Reading::Unstable | Reading::Unreadable => {
            // Use the time of the sample, not the clock, so that a stalled process causes no false
            // trip.
            let due = last_change(feedback, view) + feedback.within;
            match view.inputs.sampled_since(feedback.input, due) {
                true => Contact::Late,
                false => Contact::Due(due),
            }
        }
    }
}

pub(super) fn is_unreadable(feedback: &Feedback, view: &View<'_>) -> bool {
    view.reading(feedback.input) == Reading::Unreadable
}

/// Why a contact that is [`Contact::Late`] does not show its output to be off.
pub(super) fn not_off(feedback: &Feedback, view: &View<'_>) -> String {
    let input = view.name(feedback.input);
    match view.reading(feedback.input) {
        Reading::Known(_) => format!("{input} is on"),
        _ => format!("{input} does not settle"),
    }
}

/// When the output last changed. Until its card is initialized, a pin floats and may be at either
/// level.
fn last_change(feedback: &Feedback, view: &View<'_>) -> Timestamp {
    let (line, chips) = (feedback.output, &view.state.chips);
    if chips.stage_of(Output::Line(line)) != Stage::Ready {
        return view.now;
    }
    let initialized = chips.each[view.config.lines[line].pins.first().chip()].mode_written;
    let switched = view.on_since(line).or(view.off_since(line));
    switched.map_or(initialized, |switched| switched.max(initialized))
}
