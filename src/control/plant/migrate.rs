//! Carries the state over to a new config, provided that no pin has to change.

use std::collections::BTreeMap;

use super::cause::Cause;
use super::chips::Stage;
use super::faults::Mismatch;
use super::initialization::same_handshakes;
use super::jobs::{Claim, Job, Phase};
use super::matching::Matching;
use super::model::Plant;
use super::rule_index::{conditions, needs_process};
use super::rules::{self, logic::Before, logic::could_turn_off};
use super::state::State;
use super::trips::latches_alike;
use crate::config::{ById, CardId, Field, LineId, Output, Source, rule};
use crate::error::{Result, bail};
use crate::time::Timestamp;

/// The inputs of one call of [`Plant::migrate`].
struct Migration<'a> {
    old: &'a State,
    matching: &'a Matching,
    /// For each old card, whether it is about to be initialized again.
    renewed: &'a ById<CardId, bool>,
    /// For each new line, the old line that was wired the same way.
    was: ById<LineId, Option<LineId>>,
    now: Timestamp,
}

impl Plant {
    /// Builds the plant for a new config. The old cards marked in `renewed` will be initialized
    /// again, so no change to them is refused. Their jobs must already have ended.
    pub(crate) fn migrate(
        &self,
        matching: &Matching,
        renewed: &ById<CardId, bool>,
        now: Timestamp,
    ) -> Result<Self> {
        let migration = Migration {
            old: &self.state,
            matching,
            renewed,
            was: matching.predecessors(),
            now,
        };
        let mut state = State::new(matching.new.clone(), now);
        state.resume_deadline = self.state.resume_deadline;
        migration.carry_cards(&mut state)?;
        migration.check_old_lines()?;
        migration.carry_resting_levels(&mut state);
        migration.carry_turn_offs_and_faults(&mut state);
        migration.carry_trips(&mut state);
        migration.carry_lockouts(&mut state);
        migration.carry_clocks(&mut state);
        state.inherit_totals(&self.state, matching, now);
        migration.carry_watchdogs(&mut state);
        let carried_jobs = migration.carry_jobs(&mut state);
        let mut plant = Self::new(state, self.role);
        plant.inputs.inherit(&self.inputs, &migration.was);
        plant.failures.clone_from(&self.failures);
        (plant.boot, plant.resuming) = (self.boot, self.resuming);
        plant.next_beats = self.keeps_heartbeats().then(BTreeMap::new);
        for line in matching.new.lines.ids() {
            migration.check_new_line(&plant, line)?;
        }
        carried_jobs?;
        for (old, new) in matching.lines.entries() {
            let Some(new) = *new else { continue };
            let beat = self.next_beats.as_ref().and_then(|beats| beats.get(&old));
            if let (Some(&due), Some(beats)) = (beat, &mut plant.next_beats) {
                let interval = matching.new.lines[new].heartbeat.unwrap_or_default();
                beats.insert(new, due.min(now + interval));
            }
            let line = &matching.old.lines[old];
            let was_on = line.output && line.heartbeat.is_none() && self.state.chips.is_on(old);
            if was_on && !migration.stays_initialized(Output::Line(old)) {
                plant.on_before_initialization.insert(new);
            }
        }
        Ok(plant)
    }
}

impl Migration<'_> {
    /// Whether an old card is initialized, and will not be initialized again.
    fn card_stays_initialized(&self, card: CardId) -> bool {
        !self.renewed[card] && self.old.chips.stages[card] != Stage::Fresh
    }

    fn stays_initialized(&self, output: Output) -> bool {
        let config = &self.old.config;
        self.card_stays_initialized(config.card_of(config.pins_of(output).first().port))
    }

    fn carry_cards(&self, state: &mut State) -> Result<()> {
        let cards = self.old.config.cards.entries();
        for (id, card) in cards.filter(|&(id, _)| self.card_stays_initialized(id)) {
            let config = &self.matching.new;
            let same = |&new: &CardId| config.cards[new].spec.layout() == card.spec.layout();
            let Some(new) = self.matching.cards[id].filter(same) else {
                bail!(
                    WouldMove,
                    "card {} is initialized, and would be removed or changed",
                    card.name
                );
            };
            let new_chip = |old| config.cards[new].chips[self.old.config.chips[old].index];
            state.chips.stages[new] = match self.old.chips.stages[id] {
                Stage::Initializing { only } => Stage::Initializing {
                    only: only.map(new_chip),
                },
                stage => stage,
            };
            for &old in &card.chips {
                let chip = new_chip(old);
                if !same_handshakes(config.chips[chip].mode, self.old.chips.mode(old)) {
                    bail!(
                        WouldMove,
                        "the streams of card {} need the chip to be initialized again",
                        card.name
                    );
                }
                state.chips.each[chip] = self.old.chips.each[old];
                for (port, was) in chip.ports().into_iter().zip(old.ports()) {
                    state.chips.latches[port] = self.old.chips.latches[was];
                }
            }
        }
        Ok(())
    }

    /// A line that is on must keep its wiring, or else all its pins must belong to other lines.
    fn check_old_lines(&self) -> Result<()> {
        let (old, new) = (&self.old.config, &self.matching.new);
        for (id, line) in old.lines.entries() {
            let on = line.output && self.old.chips.is_on(id) && line.heartbeat.is_none();
            if !on || !self.stays_initialized(Output::Line(id)) {
                continue;
            }
            // A pin without a line would stay on where `status` and `safe` do not look.
            let unnamed = |field| new.outputs_on(field).any(|output| output.line().is_none());
            let mut fields = line.pins.fields().map(|field| self.matching.field(field));
            let hidden = fields.any(|field| field.is_none_or(unnamed));
            let twin = self.matching.lines[id];
            let lost = twin.is_none() && (line.safe.is_some() || hidden);
            if lost || new.line_named(&line.name).is_some_and(|n| Some(n) != twin) {
                bail!(
                    WouldMove,
                    "{} is on, and would be removed or rewired", line.name; "turn it off first"
                );
            }
        }
        Ok(())
    }

    /// Resting levels survive an initialization. The off level of a line becomes the resting level
    /// of its pins, so that removing the line can never make `safe` turn its load on.
    fn carry_resting_levels(&self, state: &mut State) {
        let (config, chips) = (&self.old.config, &self.old.chips);
        let outputs = config.lines.iter().filter(|line| line.output);
        let turn_offs = outputs.flat_map(|line| line.encode(0));
        let turn_offs = turn_offs.filter(|off| chips.stage(off.field.port) != Stage::Fresh);
        for levels in chips.resting_levels().chain(turn_offs) {
            if let Some(pins) = self.matching.field(levels.field) {
                state.chips.set_resting(pins.at(levels.bits));
            }
        }
    }

    /// Pending turn-offs are carried over by their pins. They even survive an initialization,
    /// because the card may be out of its slot.
    fn carry_turn_offs_and_faults(&self, state: &mut State) {
        let config = &self.matching.new;
        let pending = self.old.turn_offs.in_order().into_iter();
        let pending = pending.map(|(output, off)| (output, off.value, &off.cause));
        // A heartbeat that is not in the new config must not be left on.
        let stopped = self.old.config.lines.entries().filter(|&(id, line)| {
            let beats = |new: LineId| config.lines[new].heartbeat.is_some();
            line.heartbeat.is_some() && !self.matching.lines[id].is_some_and(beats)
        });
        let stopped = stopped.filter(|&(id, _)| self.old.chips.is_on(id));
        let stopped = stopped.map(|(id, _)| (Output::Line(id), 0, &Cause::Heartbeat));
        for (output, value, cause) in pending.chain(stopped) {
            let rewired = output
                .line()
                .is_some_and(|l| self.matching.lines[l].is_none());
            for drive in self.old.config.drives(output, value) {
                let is_output = |pins: &Field| pins.mask & !state.chips.output_pins(pins.port) == 0;
                if let Some(pins) = self.matching.field(drive.field).filter(is_output)
                    && (self.stays_initialized(output) || !rewired)
                {
                    let levels = pins.at(drive.bits);
                    state.turn_offs.add_levels(&state.chips, levels, cause);
                }
            }
        }
        for fault in self.old.faults.iter() {
            let verified = |pins: &Field| config.cards[config.card_of(pins.port)].verify;
            if let Some(wrong) = self.matching.field(fault.wrong).filter(verified) {
                state.faults.insert(Mismatch { wrong, ..fault });
            }
        }
    }

    /// The new lines that have an old line's name or its wiring.
    fn heirs(&self, old: LineId) -> impl Iterator<Item = LineId> {
        let named = self.matching.namesake(old);
        named.into_iter().chain(self.matching.lines[old])
    }

    /// A trip passes to the new line with the same name and to the one with the same wiring, if
    /// they can still trip or latch in the same way.
    fn carry_trips(&self, state: &mut State) {
        for &old in &self.old.trips {
            let was = &self.old.config.lines[old];
            state.trips.extend(self.heirs(old).filter(|&heir| {
                let heir = &self.matching.new.lines[heir];
                match was.output {
                    true => rule::feedback(&heir.rules).is_some(),
                    false => latches_alike(was, heir),
                }
            }));
        }
    }

    /// A lockout passes to the new lines with the same name or wiring, if they still have `max_on`.
    fn carry_lockouts(&self, state: &mut State) {
        let is_limited =
            |&line: &LineId| rule::max_on(&self.matching.new.lines[line].rules).is_some();
        for (&old, &since) in &self.old.lockouts {
            if self.old.lockout_end(old, self.now).is_some() {
                let heirs = self.heirs(old).filter(is_limited);
                let heirs = heirs.filter(|&line| !state.chips.is_on(line));
                state.lockouts.extend(heirs.map(|line| (line, since)));
            }
        }
        let twins = self
            .old
            .repeated
            .iter()
            .filter_map(|&old| self.matching.lines[old]);
        let on = twins.filter(|line| is_limited(line) && state.chips.is_on(*line));
        state.repeated.extend(on);
    }

    /// Carries over the on and off times. They are not tracked for a line without rules, so a line
    /// that gains rules is assumed to have just switched.
    fn carry_clocks(&self, state: &mut State) {
        let config = &self.matching.new;
        let mut was_running = config.cards.map(|_| false);
        for (old, new) in self.matching.cards.entries() {
            if let Some(new) = *new {
                was_running[new] = self.old.chips.stages[old] != Stage::Fresh;
            }
        }
        for (id, line) in config.lines.entries().filter(|(_, line)| line.has_rules()) {
            let ruled = self.was[id].filter(|&was| self.old.config.lines[was].has_rules());
            let time = |times: &BTreeMap<LineId, Timestamp>| times.get(&ruled?).copied();
            let unknown = ruled.is_none() && was_running[config.card_of(line.pins.first().port)];
            // Initialization is about to turn off a line whose turn-off could not be written.
            let cut = time(&self.old.on_since).is_some() && !state.chips.is_on(id);
            let off_since = (unknown || cut).then_some(self.now);
            if let Some(since) = off_since.or(time(&self.old.off_since)) {
                state.off_since.insert(id, since);
            }
            if state.chips.is_on(id) {
                let timed = ruled.and_then(|was| needs_process(&self.old.config.lines[was]));
                let since = time(&self.old.on_since).filter(|_| timed.is_some());
                state.on_since.insert(id, since.unwrap_or(self.now));
            }
        }
    }

    /// The state of a line's watchdog is carried over by name. A renamed watchdog is recognized by
    /// its lines.
    fn carry_watchdogs(&self, state: &mut State) {
        let (old, new) = (&self.old.config, &self.matching.new);
        let names = old.watchdogs.entries().map(|(id, dog)| (&*dog.name, id));
        let mut unmatched: BTreeMap<&str, _> = names.collect();
        let same_name = new.watchdogs.map(|dog| unmatched.remove(&*dog.name));
        let mut by_line = BTreeMap::new();
        for id in unmatched.into_values() {
            let lines = old.watchdogs[id].lines.iter();
            by_line.extend(lines.filter_map(|&line| Some((self.matching.lines[line]?, id))));
        }
        for (id, watchdog) in new.watchdogs.entries() {
            let renamed = || watchdog.lines.iter().find_map(|l| by_line.get(l).copied());
            if let Some(was) = same_name[id].or_else(renamed) {
                state.watchdogs[id] = self.old.watchdogs[was];
            }
        }
        state.update_watchdog_timers(self.now);
    }

    fn carry_jobs(&self, state: &mut State) -> Result<()> {
        state.jobs.last_id = self.old.jobs.last_id;
        let mut outcome = Ok(());
        for (id, job) in self.old.jobs.iter() {
            let mut job = job.clone();
            outcome = outcome.and(self.carry_job(&mut job));
            state.jobs.insert(id, job);
        }
        outcome
    }

    fn carry_job(&self, job: &mut Job) -> Result<()> {
        if job.is_starting() && job.claims.iter().any(|c| !self.stays_initialized(c.output)) {
            let early = Some(Cause::ConfigChanged);
            job.phase = Phase::Over { early };
        }
        let dropped = std::mem::take(&mut job.dropped).into_iter();
        let dropped = dropped.filter_map(|(o, cause)| Some((self.matching.in_place_of(o)?, cause)));
        job.dropped = dropped.collect();
        for output in std::mem::take(&mut job.kept_off) {
            match output.line().and_then(|line| self.matching.lines[line]) {
                Some(twin) => job.kept_off.push(Output::Line(twin)),
                None if job.is_over() => {}
                None => bail!(
                    WouldMove,
                    "{} is held off, and would be removed or rewired",
                    self.old.config.output_target(output).label;
                    "wait for that {} to end", job.kind.name()
                ),
            }
        }
        job.claims = self.carry_claims(job, &job.claims)?;
        job.returns = self.carry_claims(job, &job.returns)?;
        Ok(())
    }

    fn carry_claims(&self, job: &Job, claims: &[Claim]) -> Result<Vec<Claim>> {
        let mut carried = Vec::new();
        for &claim in claims {
            if job.is_over() {
                // A finished job keeps its outputs only so that the reply to its client can name
                // them.
                let output = self.matching.in_place_of(claim.output);
                carried.extend(output.map(|output| Claim { output, ..claim }));
            } else if self.stays_initialized(claim.output) {
                carried.push(self.carry_claim(claim)?);
            }
        }
        Ok(carried)
    }

    fn carry_claim(&self, claim: Claim) -> Result<Claim> {
        let twin = claim.output.line().and_then(|l| self.matching.lines[l]);
        match (claim.output, self.matching.in_place_of(claim.output)) {
            (Output::Pin(_), Some(output @ Output::Pin(_))) => Ok(Claim { output, ..claim }),
            (_, Some(output)) if twin.is_some() => Ok(Claim { output, ..claim }),
            _ => bail!(
                WouldMove,
                "{} is in a pulse or hold, and would be rewired",
                self.old.config.pins_of(claim.output)
            ),
        }
    }

    /// Checks a line of the new config against the present state of its card.
    fn check_new_line(&self, plant: &Plant, id: LineId) -> Result<()> {
        let (line, chips) = (&plant.config().lines[id], &plant.state.chips);
        let (name, output) = (&line.name, Output::Line(id));
        if chips.stage_of(output) == Stage::Fresh {
            return Ok(());
        }
        for field in line.pins.fields() {
            let outputs = chips.output_pins(field.port) & field.mask;
            if outputs != if line.output { field.mask } else { 0 } {
                bail!(
                    WouldMove,
                    "{name} changes the direction of {field}, which needs the chip to be \
                     initialized again"
                );
            }
        }
        let value = chips.value(output);
        // A first config file gives names to pins that the user has already set by hand, so their
        // levels are accepted as they are.
        let is_first_file = matches!(self.old.config.source, Source::Card(_));
        let is_new = self.was[id].is_none() && !is_first_file;
        let misplaced = is_new && line.initial.is_some_and(|i| i != value);
        if line.output && misplaced {
            bail!(
                WouldMove,
                "{name} would count as {} under the new config, and would have to switch to its \
                 initial value",
                plant.config().line_target(id).show(value)
            );
        }
        match line.output && value != 0 {
            true => self.check_line_that_is_on(plant, id),
            false => Ok(()),
        }
    }

    fn check_line_that_is_on(&self, plant: &Plant, id: LineId) -> Result<()> {
        let (line, view) = (&plant.config().lines[id], plant.view(self.now));
        let before = Before {
            line: self.was[id].map(|was| &self.old.config.lines[was]),
            successors: &self.matching.lines,
        };
        let kept = plant.is_service() || plant.state.jobs.running_on(Output::Line(id)).is_some();
        match (before.line.and_then(needs_process), needs_process(line)) {
            (None, Some(_)) if !kept => return Err(could_turn_off(id, &view)),
            (Some(_), None) if !kept => bail!(
                WouldMove,
                "{} was left on by a dead daemon, and would lose its rules",
                line.name
            ),
            _ => {}
        }
        if line.heartbeat.is_some() && before.line.is_none_or(|old| old.heartbeat.is_none()) {
            return Err(could_turn_off(id, &view));
        }
        // If the new config latches or unlatches an input, the input's value changes at once.
        let changes_value = |other: LineId| {
            let was_latched = self.was[other].and_then(|was| self.old.latched_value(was));
            was_latched != plant.state.latched_value(other)
        };
        if conditions(line).any(|condition| changes_value(condition.line)) {
            return Err(could_turn_off(id, &view));
        }
        rules::of(line).try_for_each(|rule| rule.carry_over(id, &before, &view))
    }
}
