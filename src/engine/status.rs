//! `status` and `info`.

use super::Engine;
use crate::config::Field;
use crate::plant::{Kind, Phase, Stage};
use crate::protocol::Span;
use crate::protocol::reply::{
    CardStatus, ChipStatus, Fault, Info, LineStatus, PortStatus, Status, StreamStatus, Timer,
    WatchdogStatus,
};

fn millis(until: u64, now: u64) -> u64 {
    until.saturating_sub(now).div_ceil(1_000_000)
}

impl Engine {
    pub(super) fn info(&self) -> Info {
        let config = self.config();
        Info {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            daemon: self.is_daemon().then(std::process::id),
            mock: self.dir.mock,
            config: config.file().map(str::to_owned),
            addresses: config.cards.iter().map(|card| card.label()).collect(),
            monotonic_ns: self.now(),
            faults: self.faults(),
        }
    }

    /// Reads every port that no stream owns once, and writes nothing.
    pub(super) fn status(&mut self) -> Status {
        let (config, now) = (self.plant.config.clone(), self.now());
        let mut levels = Vec::new();
        for port in 0..config.ports() {
            let field = Field::new(port, 0xff);
            let owned = config
                .streams
                .iter()
                .any(|s| (s.chip, s.port) == (port / 3, field.letter()));
            let read = (!owned).then(|| self.sense(port, now).ok()).flatten();
            let blind = Field::new(port, self.plant.driven(port) & !self.plant.verified(port));
            levels.push(read.map(|byte| blind.at(self.plant.state.outputs[port]).onto(byte)));
        }
        // All ones from a chip that seems to be gone are no levels.
        for (port, level) in levels.iter_mut().enumerate() {
            level.take_if(|byte| *byte == 0xff && self.plant.floating(port / 3).is_some());
        }
        let cards = (0..config.cards.len()).map(|card| self.card_status(card, &levels));
        let cards = cards.collect();
        let lines = (0..config.lines.len()).map(|line| self.line_status(line, &levels, now));
        let lines = lines.collect();
        let name = |&line: &usize| config.lines[line].name.to_string();
        let watchdogs = config
            .watchdogs
            .iter()
            .enumerate()
            .map(|(index, dog)| WatchdogStatus {
                name: dog.name.clone(),
                lines: dog.lines.iter().map(name).collect(),
                tripped: self.plant.state.watchdogs[index].tripped,
                remaining_ms: self.plant.bite(index).map(|bite| millis(bite, now)),
            });
        let streams = config.streams.iter().map(|stream| {
            let [sent, received] = self.totals.get(&stream.name).copied().unwrap_or_default();
            let chip = &config.chips[stream.chip];
            let direction = match (stream.input, stream.output) {
                (Some(_), Some(_)) => "bidirectional",
                (Some(_), None) => "input",
                (None, _) => "output",
            };
            StreamStatus {
                name: stream.name.clone(),
                card: config.cards[chip.card].name.clone(),
                chip: chip.index,
                port: stream.port.to_string(),
                direction: direction.to_owned(),
                sent,
                received,
            }
        });
        Status {
            info: self.info(),
            cards,
            lines,
            timers: self.timers(now),
            watchdogs: watchdogs.collect(),
            streams: streams.collect(),
        }
    }

    fn card_status(&mut self, index: usize, levels: &[Option<u8>]) -> CardStatus {
        let (plant, card) = (&self.plant, &self.plant.config.cards[index]);
        let chips = card.chips.clone().map(|chip| {
            let mode = plant.mode(chip);
            let ports = crate::chip::Port::ALL.into_iter().map(|port| PortStatus {
                levels: levels[3 * chip + port.index()],
                outputs: mode.outputs(port),
                inputs: mode.inputs(port),
            });
            ChipStatus {
                word: mode.word(),
                ports: ports.collect(),
            }
        });
        let address = match self.dir.mock {
            true => card.spec.address().map(|address| address.to_string()),
            false => self.cards.address(index).ok().map(str::to_owned),
        };
        let slot = &mut self.cards.slots[index];
        CardStatus {
            name: card.name.clone(),
            model: card.spec.model().to_owned(),
            address,
            backend: slot.driver.as_mut().map(|card| card.route().to_owned()),
            set_up: plant.state.stages[index] == Stage::Ready,
            poll: Span(std::time::Duration::from_nanos(card.poll)),
            irq: slot.interrupt.state().to_owned(),
            interrupts: slot.interrupt.count,
            overruns: slot.overruns,
            chips: chips.collect(),
        }
    }

    fn line_status(&mut self, index: usize, levels: &[Option<u8>], now: u64) -> LineStatus {
        let count = self.plant.count_mut(index).copied();
        let config = self.config();
        let (line, target) = (&config.lines[index], config.line_target(index));
        let chip = &config.chips[line.field.chip()];
        let level = levels[line.field.port()].map(|byte| line.decode(byte));
        // An output shows its pin, so that a fault cannot hide behind the record.
        let value = match self.plant.is_debounced(&target) {
            true => self.plant.reading(&target, now).value().or(level),
            false => level,
        };
        LineStatus {
            name: line.name.to_string(),
            card: config.cards[chip.card].name.clone(),
            chip: chip.index,
            pin: line.field.to_string(),
            port: line.field.letter().index() as u8,
            bit: line.field.shift(),
            width: line.field.width(),
            direction: if line.output { "output" } else { "input" }.to_owned(),
            active_low: line.active_low,
            value: value.map(|value| target.show(value)),
            count,
        }
    }

    fn timers(&self, now: u64) -> Vec<Timer> {
        let (config, state) = (self.config(), &self.plant.state);
        let dead = |keeper| keeper != self.plant.me && !self.lock.is_alive(keeper);
        let mut timers = Vec::new();
        let mut add = |kind: &str, units: Vec<Field>, until: Option<u64>, orphaned| {
            let names = units
                .into_iter()
                .map(|unit| config.unit_target(unit).label.to_string());
            timers.push(Timer {
                kind: kind.to_owned(),
                names: names.collect(),
                remaining_ms: until.map(|until| millis(until, now)),
                orphaned,
            });
        };
        for job in state.jobs.iter().filter(|job| !job.claims.is_empty()) {
            let units = job.claims.iter().map(|claim| claim.field).collect();
            match job.phase {
                Phase::Starting { at } if !dead(job.keeper) => add("start", units, at, false),
                Phase::Running { until } if job.kind != Kind::Set => {
                    add(job.kind.name(), units, until, dead(job.keeper));
                }
                _ => {}
            }
        }
        for &(line, since) in &state.on_since {
            let line = &config.lines[line];
            let kept = state
                .jobs
                .iter()
                .any(|j| j.claim(line.field).is_some() && !dead(j.keeper));
            let kind = match line.max_on {
                Some(_) => "max_on",
                None if line.only_while.is_empty() => "watchdog",
                None => "only_while",
            };
            let until = line.max_on.map(|limit| since.saturating_add(limit));
            add(kind, vec![line.field], until, !kept && !self.is_daemon());
        }
        for &(line, since) in &state.off_since {
            let line = &config.lines[line];
            let dead_time = line
                .interlocks
                .iter()
                .map(|&i| config.interlocks[i].dead_time)
                .max();
            let until = since.saturating_add(dead_time.unwrap_or(0));
            if until > now {
                add("dead_time", vec![line.field], Some(until), false);
            }
        }
        timers
    }

    pub(super) fn faults(&self) -> Vec<Fault> {
        let (config, state) = (self.config(), &self.plant.state);
        let mut faults = Vec::new();
        let mut add = |card: Option<usize>, message: String| {
            let card = card.map(|card| config.cards[card].name.clone());
            faults.push(Fault { card, message });
        };
        for &fault in &state.faults {
            let card = config.card_of(fault.wrong.port());
            add(Some(card), self.plant.fault_error(fault).to_string());
        }
        for (card, slot) in self.cards.slots.iter().enumerate() {
            for error in [&slot.error, &slot.interrupt.trouble].into_iter().flatten() {
                add(Some(card), error.to_string());
            }
            if let Stage::SettingUp { .. } = state.stages[card] {
                let name = &config.cards[card].name;
                let cure = "its outputs may be low; run `dio8255 safe`, or any write";
                add(
                    Some(card),
                    format!("the set-up of card {name} was interrupted, so {cure}"),
                );
            }
        }
        for (drive, cause) in &state.owed {
            let name = config.unit_target(drive.field).label;
            add(
                None,
                format!(
                    "{name} is not known to be off ({cause}); the daemon, `dio8255 safe` or any write tries again"
                ),
            );
        }
        if let Some(objection) = &self.objection {
            add(None, objection.to_string());
        }
        faults
    }
}
