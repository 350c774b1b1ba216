//! Samples of the input ports, and the debounced values of their lines.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::config::{ById, Config, Edge, Encoding, Field, LineId, Pins, PortId};
use crate::time::Timestamp;

/// A line counts as unstable if it has had no stable level for this long plus five debounce times.
const TIMEOUT: Duration = Duration::from_secs(1);

/// What is known of a value.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Reading {
    Known(u32),
    /// Not sampled for its debounce time yet.
    Settling,
    /// Sampled for many debounce times, and never stable.
    Unstable,
    Unreadable,
}

impl Reading {
    /// The reading for some bits. It is `Unreadable` if they are not a valid number in this
    /// encoding.
    pub(crate) fn of(value: u32, encoding: Encoding) -> Self {
        match encoding.number(value) {
            Some(_) => Self::Known(value),
            None => Self::Unreadable,
        }
    }

    pub(crate) fn value(self) -> Option<u32> {
        match self {
            Self::Known(value) => Some(value),
            _ => None,
        }
    }
}

/// Tracks which pins are sampled, their latest samples, and the debounce state of each input line.
#[derive(Clone)]
pub(crate) struct Inputs {
    config: Arc<Config>,
    ports: ById<PortId, Port>,
    /// The ports that have pins to sample, in order.
    needed: Vec<PortId>,
    /// For each port, its input lines that have pins on other ports too.
    wide: ById<PortId, Vec<LineId>>,
    /// `None` until a needed line has a sample.
    filters: ById<LineId, Option<Filter>>,
    /// The lines whose level has not yet lasted for their debounce time.
    settling: BTreeSet<LineId>,
}

#[derive(Clone, Copy, Default)]
struct Port {
    needed: u8,
    /// The last sample; `None` if it could not be read or trusted.
    sample: Option<u8>,
    sampled_at: Option<Timestamp>,
    /// Whether the filters of all needed pins have seen `sample`.
    current: bool,
}

/// Debounces one line.
#[derive(Clone, Copy)]
struct Filter {
    stable: Option<u32>,
    /// When the pins took the stable value. A later bounce that changes nothing does not move it.
    stable_since: Timestamp,
    /// For a line with `latch`, the edge that latched it or the time at which it was cleared.
    latch_changed: Option<Timestamp>,
    /// The value at the pins, and since when.
    candidate: u32,
    since: Timestamp,
    /// When to stop waiting for a first stable level.
    give_up: Timestamp,
}

impl Inputs {
    pub(super) fn new(config: Arc<Config>) -> Self {
        let mut wide = config.for_each_port(Vec::new());
        for (id, line) in config.lines.entries() {
            if !line.output && line.pins.spans_ports() {
                line.pins.ports().for_each(|port| wide[port].push(id));
            }
        }
        Self {
            wide,
            ports: config.for_each_port(Port::default()),
            needed: Vec::new(),
            filters: config.lines.map(|_| None),
            settling: BTreeSet::new(),
            config,
        }
    }

    /// Carries the debounced values over to a new config. `was` gives each new line's old id.
    pub(super) fn inherit(&mut self, old: &Self, was: &ById<LineId, Option<LineId>>) {
        for (line, was) in was.entries() {
            self.filters[line] = was.and_then(|was| old.filters[was]);
            let pins = self.config.lines[line].pins.fields();
            for field in pins.filter(|_| self.filters[line].is_some()) {
                // Mark the line as needed, so that `need` drops its value if nothing turns out to
                // use it.
                self.ports[field.port].needed |= field.mask;
            }
        }
        self.list_needed();
    }

    /// Sets the pins to sample. A line that is not sampled forgets its value, so that a stale value
    /// is never used. A line that spans several ports is sampled completely or not at all.
    pub(super) fn need(&mut self, mut pins: ById<PortId, u8>) {
        for &line in self.wide.iter().flatten() {
            let fields = self.config.lines[line].pins.fields();
            if fields.clone().any(|f| f.mask & pins[f.port] != 0) {
                fields.for_each(|field| pins[field.port] |= field.mask);
            }
        }
        let mut changed = false;
        for (id, port) in self.ports.entries_mut() {
            let (before, now) = (std::mem::replace(&mut port.needed, pins[id]), pins[id]);
            if before == now {
                continue;
            }
            changed = true;
            port.current &= now & !before == 0;
            for line in self.config.lines_on(Field::new(id, before & !now)) {
                let mut fields = self.config.lines[line].pins.fields();
                if fields.all(|field| field.mask & pins[field.port] == 0) {
                    self.filters[line] = None;
                    self.settling.remove(&line);
                }
            }
        }
        if changed {
            self.list_needed();
        }
    }

    fn list_needed(&mut self) {
        let needed = self.ports.entries().filter(|(_, port)| port.needed != 0);
        self.needed = needed.map(|(id, _)| id).collect();
    }

    pub(super) fn needed_pins(&self) -> ById<PortId, u8> {
        self.ports.map(|port| port.needed)
    }

    pub(crate) fn needed_ports(&self) -> &[PortId] {
        &self.needed
    }

    /// Adds the ports that must be read together with these, so that no line mixes old and new
    /// samples. Returns the multi-port lines that are then read completely.
    pub(crate) fn widen(&self, ports: &mut Vec<PortId>) -> BTreeSet<LineId> {
        let (mut whole, mut next) = (BTreeSet::new(), 0);
        while let Some(&port) = ports.get(next) {
            next += 1;
            for &line in &self.wide[port] {
                let pins = &self.config.lines[line].pins;
                let needed = self.ports[pins.first().port].needed & pins.first().mask != 0;
                for other in pins.ports().filter(|_| needed) {
                    if !ports.contains(&other) {
                        ports.push(other);
                    }
                }
                if pins.ports().all(|other| ports.contains(&other)) {
                    whole.insert(line);
                }
            }
        }
        whole
    }

    /// The levels that some pins had in the last scan; `None` unless they are being scanned.
    pub(crate) fn scanned(&self, pins: &Pins) -> Option<u32> {
        let known = pins.fields().all(|field| {
            let port = self.ports[field.port];
            port.current && port.needed & field.mask != 0 && port.sample.is_some()
        });
        known.then(|| pins.read(|port| self.ports[port].sample.unwrap_or(0)))
    }

    /// Whether a port is needed for pins that have no sample yet.
    pub(crate) fn awaits_sample(&self, port: PortId) -> bool {
        self.ports[port].needed != 0 && !self.ports[port].current
    }

    /// Whether a port is needed, and this byte would be its first sample or differ from the last
    /// one.
    pub(crate) fn would_change(&self, port: PortId, byte: u8) -> bool {
        let port = self.ports[port];
        port.needed != 0 && (!port.current || port.sample != Some(byte))
    }

    /// Makes a port's next sample count as a change, even if it equals the last one.
    pub(super) fn mark_stale(&mut self, port: PortId) {
        self.ports[port].current = false;
    }

    pub(crate) fn last_sample(&self, port: PortId) -> Option<u8> {
        self.ports[port].sample
    }

    /// Stores a sample, and returns whether [`Self::filter`] must be called for it.
    pub(super) fn keep_sample(&mut self, id: PortId, sample: Option<u8>, now: Timestamp) -> bool {
        let port = &mut self.ports[id];
        let changed = port.sample != sample || !port.current;
        (port.sample, port.current) = (sample, true);
        port.sampled_at = Some(now);
        let mut lines = self.config.lines_on(Field::new(id, port.needed));
        changed || !self.settling.is_empty() && lines.any(|line| self.settling.contains(&line))
    }

    /// Debounces the needed lines of a port with the stored samples, and returns their edges.
    pub(super) fn filter(&mut self, port: PortId, now: Timestamp) -> Vec<(LineId, Edge)> {
        let config = self.config.clone();
        let lines = config.lines_on(Field::new(port, self.ports[port].needed));
        let inputs = lines.filter(|&line| !config.lines[line].output);
        let edges = inputs.filter_map(|line| Some((line, self.filter_line(line, now)?)));
        edges.collect()
    }

    fn filter_line(&mut self, id: LineId, now: Timestamp) -> Option<Edge> {
        let line = &self.config.lines[id];
        self.settling.remove(&id);
        if line.pins.ports().any(|p| self.ports[p].sample.is_none()) {
            self.filters[id] = None;
            return None;
        }
        let value = line.decode(|port| self.ports[port].sample.unwrap_or(0));
        let filter = self.filters[id].get_or_insert(Filter {
            stable: None,
            stable_since: now,
            latch_changed: None,
            candidate: value,
            since: now,
            give_up: now + line.debounce * 5 + TIMEOUT,
        });
        if filter.candidate != value {
            (filter.candidate, filter.since) = (value, now);
        }
        if now - filter.since < line.debounce {
            if filter.stable != Some(value) {
                self.settling.insert(id);
            }
            return None;
        }
        if filter.stable != Some(value) {
            filter.stable_since = filter.since;
        }
        match filter.stable.replace(value)? {
            before if before == value => None,
            _ if value == 0 => Some(Edge::Falling),
            _ => Some(Edge::Rising),
        }
    }

    /// A needed input line's debounced value.
    pub(super) fn reading(&self, line: LineId, now: Timestamp) -> Reading {
        let sampled = |field: Field| {
            let port = self.ports[field.port];
            port.current && port.needed & field.mask != 0
        };
        match self.filters[line] {
            Some(Filter {
                stable: Some(value),
                ..
            }) => Reading::of(value, self.config.lines[line].encoding),
            Some(filter) if filter.give_up <= now => Reading::Unstable,
            None if self.config.lines[line].pins.fields().all(sampled) => Reading::Unreadable,
            _ => Reading::Settling,
        }
    }

    /// When a line changed to the value that it reads. `None` if the line is latched, and was
    /// latched before sampling began.
    pub(super) fn stable_since(&self, line: LineId, is_latched: bool) -> Option<Timestamp> {
        let filter = self.filters[line]?;
        match is_latched {
            true => filter.latch_changed,
            false => filter
                .stable
                .and(filter.latch_changed.max(Some(filter.stable_since))),
        }
    }

    pub(super) fn note_latched(&mut self, line: LineId) {
        if let Some(filter) = &mut self.filters[line] {
            filter.latch_changed = filter.latch_changed.max(Some(filter.stable_since));
        }
    }

    pub(super) fn note_cleared(&mut self, line: LineId, now: Timestamp) {
        if let Some(filter) = &mut self.filters[line] {
            filter.latch_changed = Some(now);
        }
    }

    /// A needed input line's value in the last sample, before it is debounced.
    pub(super) fn at_pins(&self, line: LineId) -> Option<u32> {
        self.filters[line].map(|filter| filter.candidate)
    }

    /// Whether all of a line's ports have been sampled at this time or later.
    pub(super) fn sampled_since(&self, line: LineId, time: Timestamp) -> bool {
        let mut ports = self.config.lines[line].pins.ports();
        ports.all(|port| self.ports[port].sampled_at >= Some(time))
    }

    /// The lines that are still being debounced, and when each needs its next sample.
    pub(crate) fn settling(&self, now: Timestamp) -> impl Iterator<Item = (LineId, Timestamp)> {
        self.settling.iter().filter_map(move |&line| {
            let filter = self.filters[line]?;
            let taken = filter.since + self.config.lines[line].debounce;
            match filter.stable {
                None if filter.give_up > now => Some((line, taken.min(filter.give_up))),
                _ => Some((line, taken)),
            }
        })
    }
}
