//! Processes the bytes read from ports, to find output faults and the values and counts of inputs.

use super::admission::rising_lines;
use super::faults::Mismatch;
use super::inputs::Reading;
use super::jobs::{Claim, Owner};
use super::model::{Event, Plant};
use super::rule_index;
use super::view::Role;
use crate::config::{ById, Edge, Field, LineId, PortId, Target};
use crate::time::Timestamp;

impl Plant {
    /// Keeps the faults up to date with a byte read from a port.
    pub(crate) fn observe(&mut self, port: PortId, read: u8, now: Timestamp) {
        let state = self.state();
        // A pin that a failed write would have changed may be at either level without being faulty.
        let mut refused = self.uncertain_writes.iter().map(|write| write.field);
        let unsure = refused.find(|pins| pins.port == port);
        let seen = unsure.map_or(read, |pins| pins.at(state.chips.latches[port]).onto(read));
        let fault = state.faults.after_reading(&state.chips, port, seen);
        self.set_fault(port, fault, now);
        if self.state.chips.low_outputs(port).mask & !read != 0 {
            // An output is low as it should be, so the card is there and has its mode.
            let (config, faults) = (self.config(), &self.state.faults);
            for fault in Vec::from_iter(faults.floating_on(config, config.card_of(port))) {
                let floating = false;
                self.state.faults.insert(Mismatch { floating, ..fault });
                self.changed_ports.insert(fault.wrong.port);
            }
        }
    }

    /// Reports that a port read all ones right after a mode write, when its outputs should have
    /// been low.
    pub(crate) fn found_no_card(&mut self, port: PortId, now: Timestamp) {
        let fault = Mismatch {
            wrong: Field::new(port, self.state.chips.output_pins(port)),
            read: 0xff,
            floating: true,
        };
        self.set_fault(port, Some(fault), now);
    }

    pub(super) fn set_fault(&mut self, port: PortId, new: Option<Mismatch>, now: Timestamp) {
        let old = self.state.faults.on(Field::whole(port));
        if old == new {
            return;
        }
        match new {
            Some(new) => self.state.faults.insert(new),
            None => self.state.faults.remove(port),
        }
        self.changed_ports.insert(port);
        if let Some(old) = old {
            let recovered = old.wrong.mask & !new.map_or(0, |new| new.wrong.mask);
            self.was_on_until(Field::new(port, recovered), old.read, now);
        }
        if let Some(fault) = old.xor(new) {
            let active = new.is_some();
            self.events.push(Event::Fault { fault, active });
        }
    }

    /// Restarts the off time of the lines with rules that use these pins and are on in the byte
    /// `read`.
    pub(super) fn was_on_until(&mut self, pins: Field, read: u8, now: Timestamp) {
        let config = self.config().clone();
        for id in config.lines_on(pins) {
            let line = &config.lines[id];
            let mut turn_offs = line.encode(0).filter(|off| off.field.port == pins.port);
            if line.has_rules() && turn_offs.any(|off| off.onto(read) != read) {
                self.state.off_since.insert(id, now);
            }
        }
    }

    /// Whether any pin is sampled, or may have to be for a rule, a count or a latched input.
    pub(crate) fn needs_sampling(&self) -> bool {
        let is_sampling = !self.inputs.needed_ports().is_empty();
        is_sampling
            || self.rule_index.depends_on_inputs
            || self.rule_index.any_latch
            || !self.rule_index.counted.is_empty()
    }

    /// Sets the pins to sample: those that clients have `asked` for, and those that the rules and
    /// the counts need.
    pub(crate) fn sample_only(&mut self, mut asked: ById<PortId, u8>) {
        let (config, daemon) = (self.config(), self.is_service());
        let mut add = |field: Field| asked[field.port] |= field.mask;
        if self.rule_index.depends_on_inputs {
            let jobs = self.state.jobs.iter().map(|(_, job)| job);
            let kept = jobs.filter(|job| job.owner != Owner::Gone);
            let claimed = kept.flat_map(|job| rising_lines(&job.claims));
            let writes = self.role != Role::Reader;
            let must_sample =
                |line: &LineId| writes && self.rule_index.with_alternatives.contains(line);
            let on = self.state.on_since.keys().copied();
            let on = on.filter(|line| daemon || must_sample(line));
            for line in claimed.chain(on) {
                rule_index::input_pins(config, line).for_each(&mut add);
            }
        }
        if daemon {
            self.rule_index
                .always_scanned
                .iter()
                .copied()
                .for_each(&mut add);
            self.rule_index.counted.iter().copied().for_each(add);
        }
        self.sample_inputs_among(asked);
    }

    /// Adds pins to those that are sampled, until the next [`Self::sample_only`]. The next sample
    /// of their ports counts as a change, so a reading of all ones is checked against an output to
    /// see whether the card is present.
    pub(crate) fn sample_also(&mut self, pins: &[Field]) {
        let mut needed = self.inputs.needed_pins();
        for field in pins {
            needed[field.port] |= field.mask;
            self.inputs.mark_stale(field.port);
        }
        self.sample_inputs_among(needed);
    }

    fn sample_inputs_among(&mut self, mut pins: ById<PortId, u8>) {
        for (port, mask) in pins.entries_mut().filter(|(_, mask)| **mask != 0) {
            *mask &= !self.state.chips.driven(port);
        }
        self.inputs.need(pins);
    }

    /// Prepares to check the rules of a turn-on, and returns the ports that the caller must read
    /// first.
    pub(crate) fn prepare_rule_check(&mut self, claims: &[Claim]) -> Vec<PortId> {
        if self.needs_inputs(claims) {
            let inputs =
                rising_lines(claims).flat_map(|l| rule_index::input_pins(self.config(), l));
            self.sample_also(&inputs.collect::<Vec<_>>());
        }
        self.ports_relied_on(claims)
    }

    /// The ports of the lines that the rules of these claims depend on. A port is left out if it
    /// has neither verified outputs nor sampled inputs.
    pub(super) fn ports_relied_on(&self, claims: &[Claim]) -> Vec<PortId> {
        let ports =
            rising_lines(claims).flat_map(|l| rule_index::ports_relied_on(self.config(), l));
        let mut ports: Vec<PortId> = ports.collect();
        ports.sort_unstable();
        ports.dedup();
        let needed = self.inputs.needed_ports();
        ports.retain(|port| self.state.chips.pins_to_verify(*port) != 0 || needed.contains(port));
        ports
    }

    /// Takes samples of ports that were read together; `None` for one that cannot be trusted.
    pub(crate) fn sample(&mut self, samples: &[(PortId, Option<u8>)], now: Timestamp) {
        let news = samples
            .iter()
            .filter(|s| self.inputs.keep_sample(s.0, s.1, now));
        for port in news.map(|&(port, _)| port).collect::<Vec<_>>() {
            self.changed_ports.insert(port);
            for (line, edge) in self.inputs.filter(port, now) {
                let counted = self.config().lines[line].count;
                if self.is_service() && (counted == Some(edge) || counted == Some(Edge::Both)) {
                    let count = self.state.counts.entry(line).or_default();
                    *count = count.wrapping_add(1);
                    self.note_total(line);
                }
            }
            self.latch_inputs(port, now);
        }
    }

    /// Whether a target is an input line with `debounce` or `latch`, whose value depends on more
    /// than the last sample.
    pub(crate) fn is_filtered(&self, target: &Target) -> bool {
        let line = target.line.map(|line| &self.config().lines[line]);
        line.is_some_and(|line| !line.debounce.is_zero() || line.latch.is_some())
    }

    /// A target's value. Outputs come from the latch. Inputs come from the last sample, after
    /// debouncing and latching.
    pub(crate) fn reading(&self, target: &Target, now: Timestamp) -> Reading {
        match target.line {
            Some(line) if self.is_filtered(target) => {
                self.state.apply_latch(line, self.inputs.reading(line, now))
            }
            _ => self.undebounced(target),
        }
    }

    /// For a debounced or latching line, the time of the edge that gave it its present value.
    pub(crate) fn stable_since(&self, target: &Target) -> Option<Timestamp> {
        let line = target.line.filter(|_| self.is_filtered(target))?;
        let is_latched = self.state.latched_value(line).is_some();
        self.inputs.stable_since(line, is_latched)
    }

    /// A target's value from the last sample alone, without debouncing or latching.
    pub(crate) fn undebounced(&self, target: &Target) -> Reading {
        self.reading_with(target, |port| self.state.chips.latches[port])
    }

    /// A target's value for a watching client, which always sees a heartbeat as off.
    pub(crate) fn watched(&self, target: &Target, now: Timestamp) -> Reading {
        match self.is_filtered(target) {
            true => self.reading(target, now),
            false => self.reading_with(target, |port| self.latch_without_heartbeats(port)),
        }
    }

    fn reading_with(&self, target: &Target, latch: impl Fn(PortId) -> u8) -> Reading {
        let driven = |port| Field::new(port, self.state.chips.driven(port));
        let unknown = |field: Field| {
            let (port, outputs) = (field.port, driven(field.port).mask);
            // The latch says nothing about the outputs of a card that seems to be missing.
            let is_missing = || self.state.faults.floating(self.config(), port).is_some();
            field.mask & !outputs != 0 && self.inputs.last_sample(port).is_none()
                || field.mask & outputs != 0 && is_missing()
        };
        if target.pins.fields().any(unknown) {
            return Reading::Unreadable;
        }
        let value = self.config().decode(target, |port| {
            let sample = self.inputs.last_sample(port).unwrap_or(0);
            driven(port).at(latch(port)).onto(sample)
        });
        Reading::of(value, target.encoding)
    }
}
