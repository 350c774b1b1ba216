//! A test bench for [`Plant`], with one initialized chip and a simulated clock. The tests of every
//! rule use it.

mod heartbeat;
mod turn_offs;

use std::sync::Arc;
use std::time::Duration;

use super::{Action, Batch, Event, Kind, Matching, Mismatch, Plant, Role, State, TripSource, Who};
use crate::config::{ById, Config, Drive, Field, Output, PortId, Source};
use crate::error::Result;
use crate::time::Timestamp;
use crate::time::duration::Show;

pub(super) struct Bench {
    pub plant: Plant,
    now: Timestamp,
    /// The chip's latches, and the levels that the outside gives the other pins.
    latches: ById<PortId, u8>,
    outside: ById<PortId, u8>,
    stuck: Vec<Drive>,
    /// Whether the card is out of its slot: it keeps its pins, takes no write, and reads all ones.
    pub absent: bool,
    writes: Vec<String>,
    log: Vec<String>,
    last_outcome: Result<()>,
}

/// `lines` is the body of a `[line]` table, and may be followed by other tables.
fn config(lines: &str) -> Arc<Config> {
    let text = format!("card.rack = {{ model = 'pc-dio24', base = 0x210 }}\n[line]\n{lines}");
    Arc::new(Config::parse(Source::BuiltIn, text).unwrap())
}

impl Bench {
    /// A daemon's plant, with every input pulled up.
    pub(super) fn new(lines: &str) -> Self {
        let (config, now) = (config(lines), Timestamp::ZERO + Duration::from_secs(1000));
        let mut plant = Plant::new(State::new(config.clone(), now), Role::Service);
        let card = config.card_named("rack").unwrap();
        config.ports().for_each(|p| plant.plan_port(p, 0xff, now));
        plant.begin_initialization(card, None, now);
        plant.end_initialization(card, now);
        plant.start_heartbeats();
        let mut bench = Self {
            latches: plant.state().chips.latches.clone(),
            outside: config.for_each_port(0xff),
            plant,
            now,
            stuck: Vec::new(),
            absent: false,
            writes: Vec::new(),
            log: Vec::new(),
            last_outcome: Ok(()),
        };
        bench.run_until_idle();
        bench
    }

    /// The pin levels for `NAME=VALUE NAME=VALUE`.
    fn levels(&self, values: &str) -> Vec<Drive> {
        let config = self.plant.config();
        let levels = values.split(' ').flat_map(|assignment| {
            let (name, value) = assignment.split_once('=').unwrap();
            let target = config.target(name).unwrap();
            Vec::from_iter(config.encode(&target, target.accept(&value.into()).unwrap()))
        });
        levels.collect()
    }

    /// Returns the refusal or failure, if there is one at once.
    pub(super) fn set(&mut self, values: &str) -> Result<()> {
        self.request(Kind::Set, values)
    }

    pub(super) fn pulse(&mut self, names: &str, millis: u64) -> Result<()> {
        let width = Duration::from_millis(millis);
        let values = names.replace(' ', "=on ") + "=on";
        self.request(Kind::Pulse { width }, &values)
    }

    /// Starts a hold that is never released.
    pub(super) fn hold(&mut self, values: &str) -> Result<()> {
        self.request(Kind::Hold, values)
    }

    fn request(&mut self, kind: Kind, values: &str) -> Result<()> {
        let claims = self.plant.claims(&self.levels(values))?;
        self.plant.note_turn_ons(&claims, self.now);
        for port in self.plant.prepare_rule_check(&claims) {
            self.read(port);
        }
        self.plant.admit(kind, &claims, 0, self.now)?;
        self.plant.submit(kind, claims, Who::new(0, 1));
        self.last_outcome = Ok(());
        self.run_until_idle();
        self.last_outcome.clone()
    }

    pub(super) fn feed(&mut self, name: &str) -> Result<()> {
        let watchdog = self.plant.config().watchdog_named(name)?;
        self.plant.feed_watchdog(watchdog, self.now)
    }

    pub(super) fn clear(&mut self, name: &str) {
        let config = self.plant.config();
        match config.line_named(name) {
            Some(line) => self.plant.clear_trip(TripSource::Line(line)),
            None => self
                .plant
                .clear_trip(TripSource::Watchdog(config.watchdog_named(name).unwrap())),
        }
        self.run_until_idle();
    }

    pub(super) fn reload(&mut self, lines: &str) -> Result<()> {
        let old = self.plant.config().clone();
        let matching = Matching::new(
            old.clone(),
            config(lines),
            old.cards.ids().map(Some).collect(),
        );
        let renewed = old.cards.map(|_| false);
        self.plant = self.plant.migrate(&matching, &renewed, self.now)?;
        self.run_until_idle();
        Ok(())
    }

    /// Changes inputs, and lets the plant see them.
    pub(super) fn input(&mut self, values: &str) {
        for drive in self.levels(values) {
            self.outside[drive.field.port] = drive.onto(self.outside[drive.field.port]);
        }
        self.read_back();
    }

    /// Makes pins stick at these values, without notifying the plant.
    pub(super) fn stick(&mut self, values: &str) {
        self.stuck.extend(self.levels(values));
    }

    pub(super) fn unstick(&mut self) {
        self.stuck.clear();
    }

    /// Reads every port, as the daemon does now and then.
    pub(super) fn read_back(&mut self) {
        for port in self.plant.config().ports() {
            self.read(port);
        }
        self.run_until_idle();
    }

    /// Lets time pass, stopping whenever the plant has something to do.
    pub(super) fn pass(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while self.now < end {
            let plant = &self.plant;
            let due = [
                plant.next_deadline(self.now),
                plant.next_retry(),
                plant.next_beat(),
            ];
            let next = due.into_iter().flatten().fold(end, Timestamp::min);
            self.now = next.max(self.now + Duration::from_nanos(1));
            for port in plant.inputs().needed_ports().to_vec() {
                self.read(port);
            }
            self.run_until_idle();
        }
    }

    /// Whether a line is on at its pin.
    pub(super) fn is_on(&self, name: &str) -> bool {
        let config = self.plant.config();
        config.decode(&config.target(name).unwrap(), |port| self.pins(port)) != 0
    }

    /// For each write that changed the chip's latch, the lines that it changed: `fan=1 heater=0`.
    pub(super) fn writes(&self) -> Vec<String> {
        self.writes.clone()
    }

    /// Each switch with its cause: `pump=0 (rule max_on)`.
    pub(super) fn log(&self) -> Vec<String> {
        self.log.clone()
    }

    /// The timers of `status`: `max_on pump 40ms`.
    pub(super) fn timers(&self) -> Vec<String> {
        let timers = self.plant.timers(self.now, Timestamp::ZERO).into_iter();
        let shown = timers.map(|timer| {
            let left = timer.until.map(|at| format!(" {}", Show(at - self.now)));
            let name = self.name(timer.outputs[0]);
            format!("{} {name}{}", timer.kind, left.unwrap_or_default())
        });
        shown.collect()
    }

    fn name(&self, output: Output) -> Arc<str> {
        self.plant.config().output_target(output).label
    }

    fn pins(&self, port: PortId) -> u8 {
        let driven = Field::new(port, self.plant.state().chips.driven(port));
        let byte = driven.at(self.latches[port]).onto(self.outside[port]);
        let stuck = self.stuck.iter().filter(|stuck| stuck.field.port == port);
        stuck.fold(byte, |byte, stuck| stuck.onto(byte))
    }

    fn read(&mut self, port: PortId) -> Option<Mismatch> {
        let byte = if self.absent { 0xff } else { self.pins(port) };
        self.plant.observe(port, byte, self.now);
        self.plant.sample(&[(port, Some(byte))], self.now);
        Mismatch::find(&self.plant.state().chips, port, byte)
    }

    pub(super) fn run_until_idle(&mut self) {
        loop {
            self.plant.sample_only(self.plant.config().for_each_port(0));
            match self.plant.next_action(self.now) {
                Some(Action::Write(batch)) => self.write(batch),
                Some(Action::Read { ports, .. }) => ports.iter().for_each(|&p| _ = self.read(p)),
                Some(_) => unreachable!("the card is initialized"),
                None => break,
            }
        }
        for event in self.plant.take_events() {
            match event {
                Event::Switched(super::Switch {
                    output,
                    value,
                    cause,
                    ..
                }) => self
                    .log
                    .push(format!("{}={value} ({cause})", self.name(output))),
                Event::Finished { outcome, .. } => self.last_outcome = outcome,
                _ => {}
            }
        }
    }

    fn write(&mut self, mut batch: Batch) {
        let (config, mut outcomes) = (self.plant.config().clone(), Vec::new());
        for step in &mut batch.steps {
            let port = step.drive.field.port;
            if step.read_first {
                self.read(port);
            }
            self.plant.wrote(step, self.now);
            let (before, after) = (self.latches[port], self.plant.state().chips.latches[port]);
            if !self.absent && before != after {
                self.latches[port] = after;
                let changed = config.outputs_on(Field::new(port, before ^ after));
                let value = |output| config.value_of(output, |port| self.latches[port]);
                let changed = changed.map(|o| format!("{}={}", self.name(o), value(o)));
                self.writes.push(changed.collect::<Vec<_>>().join(" "));
            }
            let fault = self.read(port);
            self.plant.note_presence(step);
            outcomes.push(fault.map_or(Ok(()), |fault| Err(fault.error(&config))));
            if fault.is_some() && batch.job.is_some() {
                break;
            }
        }
        self.plant.finish(batch, &outcomes, self.now);
    }
}
