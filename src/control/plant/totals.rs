//! Each line's counts, turn-ons and time on: since the boot, and over its lifetime.
//!
//! A line's counters start from zero at each boot. Its lifetime total adds what the totals file
//! held for it. That file is loaded once per boot. From then on the state holds every total, and a
//! save only writes them out. Until then nothing is saved and no persistent total is shown, so an
//! unreadable file is never mistaken for totals of zero.
//!
//! A total is always moved, and never copied: it belongs to one line, or it is unclaimed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::matching::Matching;
use super::model::Plant;
use super::state::State;
use super::trips::NamedTrip;
use crate::config::{ById, Config, Field, Line, LineId};
use crate::time::Timestamp;

/// A pin's name, spelled the same however many cards and chips the config has.
fn pin_name(config: &Config, pin: Field) -> String {
    let chip = &config.chips[pin.chip()];
    format!("{}:{}.{pin}", config.cards[chip.card].name, chip.index)
}

fn has_total(line: &Line) -> bool {
    line.count.is_some() || line.is_metered()
}

/// Finds the line that each total belongs to. No line gets two.
///
/// A total that had a line goes to the line of the same name, or else to the line on the same pin.
/// An unclaimed total then goes to the line of its name, if that line has none yet.
fn find_owners(totals: &[NamedTotal], config: &Config) -> Vec<Option<LineId>> {
    let mut owners = vec![None; totals.len()];
    let mut taken: ById<LineId, bool> = config.lines.map(|_| false);
    let mut pass = |candidate: &mut dyn FnMut(&NamedTotal) -> Option<LineId>| {
        for (entry, owner) in totals.iter().zip(&mut owners).rev() {
            if owner.is_none()
                && let Some(line) = candidate(entry)
                && entry.total.suits(&config.lines[line])
                && !std::mem::replace(&mut taken[line], true)
            {
                *owner = Some(line);
            }
        }
    };
    pass(&mut |entry| entry.pin.as_ref().and(config.line_named(&entry.name)));
    // Most changes rename nothing, and never need this index.
    let mut by_pin = None;
    pass(&mut |entry| {
        let pin = entry.pin.as_ref()?;
        let by_pin = by_pin.get_or_insert_with(|| lines_by_pin(config));
        by_pin.get(pin).copied()
    });
    pass(&mut |entry| config.line_named(&entry.name));
    owners
}

fn lines_by_pin(config: &Config) -> HashMap<String, LineId> {
    let lines = config.lines.entries().filter(|(_, line)| has_total(line));
    let lines = lines.map(|(id, line)| (pin_name(config, line.pins.first()), id));
    lines.collect()
}

impl State {
    /// What a line has counted in this boot. No preset changes it.
    pub(crate) fn total_since_boot(&self, line: LineId, now: Timestamp) -> Total {
        let usage = self.usage.get(&line).copied().unwrap_or_default();
        let running = usage.on_since.map(|since| now - since).unwrap_or_default();
        Total {
            count: self.counts.get(&line).copied().unwrap_or(0),
            starts: usage.starts,
            on_time: usage.on_time.saturating_add(running),
        }
    }

    /// A line's lifetime total; `None` while its saved total has not been loaded.
    pub(crate) fn total(&self, line: LineId, now: Timestamp) -> Option<Total> {
        self.lifetime_total(line, self.total_since_boot(line, now))
    }

    /// Like [`Self::total`], given what the line has counted in this boot.
    pub(crate) fn lifetime_total(&self, line: LineId, since_boot: Total) -> Option<Total> {
        (!self.awaits_saved_total(line)).then(|| since_boot.plus(self.offset(line)))
    }

    fn offset(&self, line: LineId) -> Total {
        self.lifetime
            .offsets
            .get(&line)
            .copied()
            .unwrap_or_default()
    }

    fn total_so_far(&self, line: LineId, now: Timestamp) -> Total {
        self.total_since_boot(line, now).plus(self.offset(line))
    }

    fn awaits_saved_total(&self, line: LineId) -> bool {
        self.config.lines[line].persist && !self.lifetime.restored.contains(&line)
    }

    fn named_total(&self, line: LineId, pin: String, now: Timestamp) -> NamedTotal {
        NamedTotal {
            name: self.config.lines[line].name.clone(),
            pin: Some(pin),
            total: self.total_so_far(line, now),
            is_partial: self.awaits_saved_total(line),
        }
    }

    /// The totals of the lines that are saved, in order and without making a list of them.
    pub(crate) fn persistent_totals(&self, now: Timestamp) -> impl Iterator<Item = Total> {
        let lines = self.lifetime.restored.iter();
        lines.map(move |&line| self.total_so_far(line, now))
    }

    /// All that the totals file should hold; `None` until it has been loaded.
    pub(crate) fn totals_to_save(&self, now: Timestamp) -> Option<Saved> {
        let of_lines = self.lifetime.restored.iter().map(|&line| {
            let pin = pin_name(&self.config, self.config.lines[line].pins.first());
            self.named_total(line, pin, now)
        });
        let all = self.lifetime.unclaimed.iter().cloned().chain(of_lines);
        self.lifetime.is_loaded.then(|| Saved {
            totals: all.collect(),
            trips: self.named_trips(),
        })
    }

    /// Takes over the totals of the state that this one replaces.
    pub(super) fn inherit_totals(&mut self, old: &Self, matching: &Matching, now: Timestamp) {
        let config = self.config.clone();
        let old_lines = old.config.lines.entries();
        let old_lines = old_lines.filter(|(_, line)| has_total(line));
        let (old_ids, totals): (Vec<LineId>, Totals) = old_lines
            .map(|(id, line)| {
                // Formatting a pin's name takes time, so do it only for a line whose name is gone.
                // Use the new config, because the card may have been renamed too.
                let namesake = matching.namesake(id).map(|new| &config.lines[new]);
                let stays = namesake.is_some_and(|new| has_total(new) && new.output == line.output);
                let pin = matching.field(line.pins.first()).filter(|_| !stays);
                let pin = pin.map(|pin| pin_name(&config, pin)).unwrap_or_default();
                (id, old.named_total(id, pin, now))
            })
            .unzip();
        self.lifetime.is_loaded = old.lifetime.is_loaded;
        self.lifetime.unclaimed = old.lifetime.unclaimed.clone();
        let owners = find_owners(&totals, &config);
        for ((was, entry), owner) in old_ids.into_iter().zip(totals).zip(owners) {
            match owner {
                Some(line) => self.take_over_total(line, old, was),
                None if entry.is_partial || old.lifetime.restored.contains(&was) => {
                    self.lifetime.set_aside(entry);
                }
                None => {}
            }
        }
        self.claim_totals();
        config.lines.ids().for_each(|line| self.meter(line, now));
    }

    fn take_over_total(&mut self, line: LineId, old: &Self, was: LineId) {
        if self.config.lines[line].output {
            let usage = old.usage.get(&was);
            self.usage.extend(usage.map(|&usage| (line, usage)));
        } else {
            let count = old.counts.get(&was);
            self.counts.extend(count.map(|&count| (line, count)));
        }
        if let Some(&offset) = old.lifetime.offsets.get(&was) {
            self.lifetime.add_offset(line, offset);
        }
        if old.lifetime.restored.contains(&was) {
            self.lifetime.restored.insert(line);
        }
    }

    /// Gives each line that awaits its saved total the unclaimed one of its name, if there is one.
    fn claim_totals(&mut self) {
        let config = self.config.clone();
        let unclaimed = std::mem::take(&mut self.lifetime.unclaimed);
        let owners = find_owners(&unclaimed, &config);
        for (entry, owner) in unclaimed.into_iter().zip(owners) {
            match owner.filter(|&line| self.awaits_saved_total(line)) {
                Some(line) => {
                    self.lifetime.add_offset(line, entry.total);
                    if !entry.is_partial {
                        self.lifetime.restored.insert(line);
                    }
                }
                None => self.lifetime.unclaimed.push(entry),
            }
        }
        if self.lifetime.is_loaded {
            let persistent = config.lines.ids().filter(|&l| config.lines[l].persist);
            self.lifetime.restored.extend(persistent);
        }
    }

    fn load_totals(&mut self, saved: Totals) {
        let config = self.config.clone();
        let removed_in_this_boot = std::mem::take(&mut self.lifetime.unclaimed);
        let owners = find_owners(&saved, &config);
        for (entry, owner) in saved.into_iter().zip(owners) {
            match owner {
                // A preset has replaced this total, or release 0.2.0 has added it already.
                Some(line) if self.lifetime.restored.contains(&line) => {}
                Some(line) if config.lines[line].persist => {
                    self.lifetime.add_offset(line, entry.total);
                    self.lifetime.restored.insert(line);
                }
                _ => self.lifetime.set_aside(entry),
            }
        }
        self.join_unclaimed(removed_in_this_boot);
        self.lifetime.is_loaded = true;
        self.claim_totals();
    }

    /// Merges the totals of lines that were removed before the totals file was loaded with the
    /// totals from that file.
    fn join_unclaimed(&mut self, removed: Totals) {
        let key = |entry: &NamedTotal| (entry.name.clone(), entry.total.kinds().0);
        let from_file = self.lifetime.unclaimed.iter().enumerate();
        let mut places: HashMap<_, _> = from_file.map(|(at, entry)| (key(entry), at)).collect();
        for mut entry in removed {
            let is_partial = std::mem::take(&mut entry.is_partial);
            match places.remove(&key(&entry)) {
                Some(at) if is_partial => {
                    let saved = &mut self.lifetime.unclaimed[at].total;
                    *saved = saved.plus(entry.total);
                }
                Some(at) => self.lifetime.unclaimed[at] = entry,
                None => self.lifetime.unclaimed.push(entry),
            }
        }
    }
}

impl Plant {
    /// Loads the contents of the totals file, unless they were already loaded in this boot.
    pub(crate) fn load_totals(&mut self, saved: Saved) {
        if !self.state.lifetime.is_loaded {
            self.state.load_totals(saved.totals);
            self.restore_trips(&saved.trips);
        }
    }

    /// Whether there is any total, or can be any trip, that belongs in the totals file.
    pub(crate) fn keeps_totals(&self) -> bool {
        let lifetime = &self.state.lifetime;
        self.rule_index.any_persistent || lifetime.is_loaded || !lifetime.unclaimed.is_empty()
    }

    /// Updates an output's starts and time on, after it may have switched.
    pub(super) fn meter(&mut self, line: LineId, now: Timestamp) {
        self.state.meter(line, now);
        self.note_total(line);
    }

    /// Notes that a line's total may have changed.
    pub(super) fn note_total(&mut self, line: LineId) {
        self.totals_changed |= self.state.lifetime.restored.contains(&line);
    }

    /// Whether a saved total may have changed since the last call, other than by time passing.
    pub(crate) fn take_totals_changed(&mut self) -> bool {
        std::mem::take(&mut self.totals_changed)
    }

    /// Sets the lifetime count of a counted line. The preset replaces any saved count.
    pub(crate) fn set_count(&mut self, line: LineId, count: u64) {
        let since_boot = self.state.counts.get(&line).copied().unwrap_or(0);
        let offset = self.state.lifetime.offsets.entry(line).or_default();
        offset.count = count.wrapping_sub(since_boot);
        if self.config().lines[line].persist {
            self.state.lifetime.restored.insert(line);
        }
        self.note_total(line);
    }

    /// Starts the on-time of lines that are on, but were loaded from a state file that had no
    /// on-times.
    pub(crate) fn time_lines_found_on(&mut self, now: Timestamp) {
        let config = self.config().clone();
        for (id, _) in config.lines.entries().filter(|(_, line)| line.is_metered()) {
            let timed = self.state.usage.get(&id).and_then(|usage| usage.on_since);
            if timed.is_none() && self.state.chips.is_on(id) {
                self.state.usage.entry(id).or_default().on_since = Some(now);
                self.totals_changed = true;
            }
        }
    }
}

/// An input's count of edges, or an output's turn-ons and on-time.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) struct Total {
    pub count: u64,
    pub starts: u64,
    pub on_time: Duration,
}

impl Total {
    /// The count wraps, because a preset can make a line's offset negative.
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            count: self.count.wrapping_add(other.count),
            starts: self.starts.saturating_add(other.starts),
            on_time: self.on_time.saturating_add(other.on_time),
        }
    }

    /// Whether a line can take this total. An input's count means nothing to an output, and an
    /// output's turn-ons mean nothing to an input.
    pub(super) fn suits(self, line: &Line) -> bool {
        let (of_input, of_output) = self.kinds();
        match line.output {
            true => line.is_metered() && (of_output || !of_input),
            false => line.count.is_some() && (of_input || !of_output),
        }
    }

    /// Whether it has an input's figures, and whether it has an output's.
    pub(super) fn kinds(self) -> (bool, bool) {
        (self.count != 0, self.starts != 0 || !self.on_time.is_zero())
    }
}

/// A total, with the name of the line that has it or last had it.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(crate) struct NamedTotal {
    pub name: Arc<str>,
    /// The line's pin, which identifies it after a rename. An unclaimed total has none.
    pub pin: Option<String>,
    pub total: Total,
    /// Whether the saved amount from the totals file has yet to be added to this total.
    pub is_partial: bool,
}

/// Of several totals with one name, the latest comes last.
type Totals = Vec<NamedTotal>;

/// What the totals file holds.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(crate) struct Saved {
    pub totals: Totals,
    pub trips: BTreeSet<NamedTrip>,
}

/// The data that converts the counters of this boot into lifetime totals.
#[derive(Clone, Debug, Default)]
pub(crate) struct Lifetime {
    /// Whether the totals file has been loaded in this boot.
    pub is_loaded: bool,
    /// What is added to a line's counters: its total from earlier boots, or the effect of a preset.
    pub offsets: BTreeMap<LineId, Total>,
    /// The lines that have taken their saved totals. They are saved for the rest of the boot, even
    /// if they lose `persist`.
    pub restored: BTreeSet<LineId>,
    /// The saved totals that no line has now.
    pub unclaimed: Totals,
}

impl Lifetime {
    pub(super) fn add_offset(&mut self, line: LineId, total: Total) {
        if total != Total::default() {
            let offset = self.offsets.entry(line).or_default();
            *offset = offset.plus(total);
        }
    }

    /// Keeps a total until a line of its name has `persist`.
    pub(super) fn set_aside(&mut self, entry: NamedTotal) {
        if entry.total != Total::default() {
            self.unclaimed.push(NamedTotal { pin: None, ..entry });
        }
    }
}
