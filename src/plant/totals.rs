//! Each output's starts and on-time, and the totals that `persist` keeps over a boot.
//!
//! A line counts from zero in each boot, until its saved totals are added to that, once. Only from
//! then on is it shown or saved, so a file that cannot be read never passes for zero.

use std::collections::BTreeMap;
use std::time::Duration;

use super::owner::Plant;
use super::state::State;
use crate::config::{Config, LineId};
use crate::time::Moment;

/// An input's edges, or an output's starts and time on.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct Total {
    pub count: u64,
    pub starts: u64,
    pub on_time: Duration,
}

/// A line's totals as they are saved.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(crate) struct Saved {
    pub total: Total,
    /// Where the line was wired, by which it is known again under another name.
    pub pin: Option<String>,
}

/// By the lines' names.
pub(crate) type Totals = BTreeMap<String, Saved>;

/// A line's pin, spelled the same however many cards and chips the plant has.
fn pin_of(config: &Config, line: LineId) -> String {
    let pin = config.lines[line].pins.first();
    let chip = &config.chips[pin.chip()];
    format!("{}:{}.{pin}", config.cards[chip.card].name, chip.index)
}

/// A line's totals up to now; `None` while its saved ones have not been read.
pub(crate) fn total(state: &State, line: LineId, now: Moment) -> Option<Total> {
    let usage = state.usage.get(&line).copied().unwrap_or_default();
    let running = usage.on_since.map(|since| now - since).unwrap_or_default();
    let known = !state.config.lines[line].persist || state.restored.contains(&line);
    known.then(|| Total {
        count: state.counts.get(&line).copied().unwrap_or(0),
        starts: usage.starts,
        on_time: usage.on_time.saturating_add(running),
    })
}

/// The totals to save, and whether every line with `persist` is among them.
pub(crate) fn totals_to_save(state: &State, now: Moment) -> (Totals, bool) {
    let lines = state
        .config
        .lines
        .entries()
        .filter(|(_, line)| line.persist);
    let totals = lines.map(|(id, line)| {
        let (total, pin) = (total(state, id, now)?, Some(pin_of(&state.config, id)));
        Some((line.name.to_string(), Saved { total, pin }))
    });
    let totals: Vec<_> = totals.collect();
    let whole = totals.iter().all(Option::is_some);
    (totals.into_iter().flatten().collect(), whole)
}

impl Plant {
    /// Adds the saved totals to the lines with `persist` that have not had them in this boot. A
    /// line that had another name at the last save takes those of the name that has left its pin,
    /// even if its own is in the file from some earlier time.
    pub(crate) fn restore_totals(&mut self, saved: &Totals) {
        let config = self.config().clone();
        let gone = saved
            .iter()
            .filter(|(name, _)| config.line_named(name).is_none());
        let by_pin: BTreeMap<&String, &Saved> = gone
            .filter_map(|(_, old)| Some((old.pin.as_ref()?, old)))
            .collect();
        for line in self.links.persistent.iter().copied() {
            if self.state.restored.contains(&line) {
                continue;
            }
            let state = &mut *self.state;
            let named = saved.get(&*config.lines[line].name);
            let current = named.filter(|saved| saved.pin.is_some());
            let renamed = by_pin.get(&pin_of(&config, line)).copied();
            let saved = current.or(renamed).or(named);
            let saved = saved.map(|saved| saved.total).unwrap_or_default();
            state.restored.insert(line);
            if let Some(count) = state.counts.get_mut(&line) {
                *count = count.wrapping_add(saved.count);
            } else {
                let usage = state.usage.entry(line).or_default();
                usage.starts = usage.starts.saturating_add(saved.starts);
                usage.on_time = usage.on_time.saturating_add(saved.on_time);
            }
        }
    }

    /// The totals of the lines with `persist`, in order and without making a list of them.
    pub(crate) fn persistent_totals(&self, now: Moment) -> impl Iterator<Item = Option<Total>> {
        let lines = self.links.persistent.iter();
        lines.map(move |&line| total(&self.state, line, now))
    }

    pub(crate) fn has_persistent_lines(&self) -> bool {
        !self.links.persistent.is_empty()
    }

    /// Sets the count of a counted line. It then owes nothing to a saved one.
    pub(crate) fn set_count(&mut self, line: LineId, count: u64) {
        self.state.counts.insert(line, count);
        if self.config().lines[line].persist {
            self.state.restored.insert(line);
        }
    }

    /// Starts the on-time of lines that were found on, by a record that did not keep it.
    pub(crate) fn time_lines_found_on(&mut self, now: Moment) {
        let config = self.config().clone();
        for (id, _) in config.lines.entries().filter(|(_, line)| line.is_metered()) {
            let timed = self.state.usage.get(&id).and_then(|usage| usage.on_since);
            if timed.is_none() && self.state.chips.is_on(id) {
                self.state.usage.entry(id).or_default().on_since = Some(now);
            }
        }
    }
}
