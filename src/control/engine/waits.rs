//! What a `wait` is waiting for, and what it has seen so far.

use std::time::Duration;

use crate::config::Target;
use crate::control::plant::{Plant, Reading};
use crate::error::{Error, error};
use crate::rpc::protocol::{Span, Values, request};
use crate::time::Timestamp;
use crate::time::duration::Show;

/// The conditions of one `wait` request, and which of them are met.
pub(super) struct Wait {
    timeout: Option<Duration>,
    any: bool,
    edge: bool,
    /// One for each target of the query, in the same order.
    conditions: Vec<Condition>,
}

struct Condition {
    wanted: u32,
    /// Whether the wanted value would count. A wait for an edge must first see another value.
    armed: bool,
    /// When the target took the wanted value; `None` unless the condition is met.
    met_at: Option<Timestamp>,
}

impl Wait {
    /// `armed` has the indexes of the targets that an earlier daemon has seen at another value.
    pub(super) fn new(params: &request::Wait, wanted: Vec<u32>, armed: &[usize]) -> Self {
        let condition = |(place, wanted)| Condition {
            wanted,
            armed: !params.edge || armed.contains(&place),
            met_at: None,
        };
        Self {
            timeout: params.timeout.map(|timeout| timeout.0),
            any: params.any,
            edge: params.edge,
            conditions: wanted.into_iter().enumerate().map(condition).collect(),
        }
    }

    /// When to time out. A line whose pins have the wanted value gets at least its debounce time.
    /// Otherwise a short timeout would fail on a line that has long been steady.
    pub(super) fn deadline(
        &self,
        plant: &Plant,
        targets: &[Target],
        now: Timestamp,
    ) -> Option<Timestamp> {
        let pairs = self.conditions.iter().zip(targets);
        let times = pairs.map(|(condition, target)| condition.time_to_confirm(plant, target, now));
        let times: Vec<_> = times.collect();
        let can_succeed = self.any || times.iter().all(Option::is_some);
        let least = times.into_iter().flatten().max().filter(|_| can_succeed);
        Some(now + self.timeout?.max(least.unwrap_or_default()))
    }

    /// Records the targets' present values. `None` is a line that has no stable value yet.
    pub(super) fn observe(
        &mut self,
        plant: &Plant,
        targets: &[Target],
        values: &[Option<u32>],
        now: Timestamp,
    ) {
        for ((condition, target), &value) in self.conditions.iter_mut().zip(targets).zip(values) {
            if value != Some(condition.wanted) {
                condition.armed |= value.is_some();
                condition.met_at = None;
            } else if condition.armed && condition.met_at.is_none() {
                condition.met_at = Some(plant.stable_since(target).unwrap_or(now));
            }
        }
    }

    /// Once the wait is over, the values that ended it and the time of the edge that did.
    pub(super) fn result(&self, targets: &[Target]) -> Option<(Values, Timestamp)> {
        let times = self.conditions.iter().map(|condition| condition.met_at);
        let time = match self.any {
            true => times.flatten().min()?,
            false => times.collect::<Option<Vec<_>>>()?.into_iter().max()?,
        };
        let pairs = self.conditions.iter().zip(targets);
        let met = pairs.filter(|(condition, _)| condition.met_at.is_some());
        let values = met.map(|(condition, target)| target.entry(condition.wanted));
        Some((values.collect(), time))
    }

    /// Whether a line has had its wanted value since it was first sampled, but not yet for its
    /// debounce time. A wait for "part present or stop pressed" must not report only the part
    /// because the stop button has the longer debounce time.
    pub(super) fn awaits_first_value(
        &self,
        plant: &Plant,
        targets: &[Target],
        now: Timestamp,
    ) -> bool {
        self.conditions
            .iter()
            .zip(targets)
            .any(|(condition, target)| {
                let time = condition.time_to_confirm(plant, target, now);
                time.is_some_and(|time| !time.is_zero())
            })
    }

    pub(super) fn timeout_error(&self, targets: &[Target]) -> Error {
        let pairs = self.conditions.iter().zip(targets);
        let unmet = pairs.filter(|(condition, _)| condition.met_at.is_none());
        let verb = if self.edge {
            "has not changed to"
        } else {
            "is not"
        };
        let reasons = unmet.map(|(condition, target)| {
            let (name, wanted) = target.entry(condition.wanted);
            format!("{name} {verb} {wanted}")
        });
        let reasons: Vec<_> = reasons.take(if self.any { 5 } else { 1 }).collect();
        let waited = Show(self.timeout.unwrap_or_default());
        error!(
            Timeout,
            "timed out after {waited}: {}",
            reasons.join(", and ")
        )
    }

    /// Forgets the values seen. A new config may have rewired a line, and that is no edge.
    pub(super) fn start_again(&mut self) {
        for condition in &mut self.conditions {
            (condition.armed, condition.met_at) = (!self.edge, None);
        }
    }

    /// For a wait for edges, returns what the next daemon needs to continue it: the request, and
    /// the indexes of the targets that have had another value. Any other wait can simply be sent
    /// again.
    pub(super) fn progress(
        &self,
        targets: &[Target],
        time_left: Option<Duration>,
    ) -> Option<(request::Wait, Vec<usize>)> {
        let pairs = self.conditions.iter().zip(targets);
        let values = pairs.map(|(condition, target)| target.entry(condition.wanted));
        let request = request::Wait {
            values: values.collect(),
            timeout: time_left.map(Span),
            any: self.any,
            edge: self.edge,
        };
        let armed = (0..self.conditions.len()).filter(|&place| self.conditions[place].armed);
        self.edge.then(|| (request, armed.collect()))
    }
}

impl Condition {
    /// How long it takes to confirm that this condition is met; `None` unless the pins meet it at
    /// present.
    fn time_to_confirm(&self, plant: &Plant, target: &Target, now: Timestamp) -> Option<Duration> {
        let (reading, time) = match plant.reading(target, now) {
            Reading::Settling => {
                let line = &plant.config().lines[target.line?];
                (plant.undebounced(target), line.debounce)
            }
            reading => (reading, Duration::ZERO),
        };
        (self.armed && reading == Reading::Known(self.wanted)).then_some(time)
    }
}
