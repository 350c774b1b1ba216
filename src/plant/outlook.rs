//! Tells what would become of a turn-on, without making one.

use super::cause::Kind;
use super::chips::Stage;
use super::inputs::Reading;
use super::jobs::Claim;
use super::owner::Plant;
use super::rules::{self, logic::Readiness};
use crate::config::{LineId, Output};
use crate::error::{Error, ErrorKind};
use crate::time::Moment;

/// What `set` would meet if it turned one line on now.
#[derive(Default)]
pub(crate) struct Outlook {
    /// Every refusal. A request is told only the first.
    pub refusals: Vec<Error>,
    /// The end of a dead time that the turn-on would wait out.
    pub not_before: Option<Moment>,
    /// The inputs of its rules that have not been sampled for their debounce time yet.
    pub unsettled: Vec<LineId>,
}

impl Claim {
    /// The claim of `set LINE=on`.
    pub(crate) fn turn_on(line: LineId) -> Self {
        Self {
            output: Output::Line(line),
            on: 1,
            off: 0,
        }
    }
}

impl Plant {
    /// The caller has read the ports that [`Plant::prepare_to_judge`] names.
    pub(crate) fn outlook(&self, id: LineId, now: Moment) -> Outlook {
        let (config, claims) = (self.config(), [Claim::turn_on(id)]);
        let mut outlook = Outlook::default();
        let by_rules = self.check_rules(Kind::Set, &claims, now).err();
        let checks = [
            self.check_targets(&[config.line_target(id)]).err(),
            self.require_awake().err(),
            self.check_other_jobs(Kind::Set, &claims).err(),
            by_rules.filter(|refusal| refusal.kind() == ErrorKind::NeedsDaemon),
        ];
        outlook.refusals.extend(checks.into_iter().flatten());

        let mut view = self.view_with(&claims, now);
        for rule in rules::of(&config.lines[id]) {
            let conditions = rule.conditions().iter().map(|condition| condition.line);
            let feedbacks = rule.feedbacks().iter().map(|feedback| feedback.input);
            for other in conditions.chain(feedbacks) {
                let (line, output) = (&config.lines[other], Output::Line(other));
                if line.output && self.state.chips.stage_of(output) == Stage::Fresh {
                    // A turn-on would initialize the card first.
                    view.planned.insert(other, line.initial.unwrap_or(0));
                } else if view.reading(other) == Reading::Settling {
                    outlook.unsettled.push(other);
                }
            }
            match rule.admit(id, Kind::Set, &view) {
                Ok(Readiness::At(at)) => outlook.not_before = outlook.not_before.max(Some(at)),
                Ok(_) => {}
                Err(refusal) => outlook.refusals.push(refusal),
            }
        }
        outlook.unsettled.sort_unstable();
        outlook.unsettled.dedup();
        outlook
    }
}
