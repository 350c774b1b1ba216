//! What a feedback input says of its output. The output's own rule and its interlocks go by this.

use crate::config::Output;
use crate::config::rule::Feedback;
use crate::control::plant::chips::Stage;
use crate::control::plant::inputs::Reading;
use crate::control::plant::view::View;
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(in crate::control::plant) enum Contact {
    Agrees,
    /// It does not agree yet, and has until then. A time that has passed asks for a fresh sample.
    Due(Timestamp),
    /// It is not sampled, or may agree once its debounce time is over.
    Undecided,
    /// It has had its time, and has the other value, no stable one, or none that can be read.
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
            // It goes by the sample's time, so that a process that was held up trips nothing.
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

/// When the output last changed. Until its card is set up a pin floats, and may be at either level.
fn last_change(feedback: &Feedback, view: &View<'_>) -> Timestamp {
    let (line, chips) = (feedback.output, &view.state.chips);
    if chips.stage_of(Output::Line(line)) != Stage::Ready {
        return view.now;
    }
    let set_up = chips.each[view.config.lines[line].pins.first().chip()].mode_written;
    let switched = view.on_since(line).or(view.off_since(line));
    switched.map_or(set_up, |switched| switched.max(set_up))
}
