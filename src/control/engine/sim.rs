//! The `sim` requests, and the simulated wiring outside the mock's connector, addressed by the
//! config's names.
//!
//! [`Sim`] acts on the mock alone, so it works whether a daemon is running, not responding or dead.
//! Advancing the clock and rebooting also concern the timers and the state file, so those go
//! through an engine.

use std::sync::Arc;
use std::time::Duration;

use super::controller::Controller;
use super::counts::Counters;
use super::router::Engine;
use crate::chip::{Direction, Handshake};
use crate::config::{ChipId, Config, Drive, Field, Target};
use crate::control::plant::{Resuming, Who};
use crate::control::platform::{mock_card, mock_key};
use crate::control::store::{self, ConfigOptions, RunDir, StateFile};
use crate::error::{ErrorKind, Result, bail};
use crate::mock::{Coupling, MockCard, World};
use crate::rpc::protocol::reply::{Done, Readings};
use crate::rpc::protocol::request::DriveInputs;
use crate::rpc::protocol::{Span, Values};
use crate::time::earliest;

/// Cards that poll at least this often see every level that `sim drive` sets, however soon the next
/// command comes. Slower ones wait for their poll or their interrupt, as a real card would.
const FAST_POLL: Duration = Duration::from_millis(10);
/// An advance up to this long stops at each beat of a heartbeat. A longer one skips the beats, so
/// that simulating a year takes no longer than simulating a day.
const MAX_ADVANCE_WITH_BEATS: Duration = Duration::from_secs(10);
/// The most beats at which one advance stops.
const MAX_BEATS: u32 = 1000;
/// The most delayed edges at which one advance stops. A loop of wires makes edges without end.
const MAX_EDGES: u32 = 10_000;

/// Drives, measures and wires the mock's pins from outside, as a test bench would.
pub(crate) struct Sim {
    pub world: World,
    pub config: Arc<Config>,
}

impl Sim {
    /// Opens the mock, with the active config or else the one that the options name.
    pub(crate) fn open(dir: &RunDir, choice: &ConfigOptions) -> Result<Self> {
        let active = match StateFile::config(dir) {
            Err(error) if error.kind() == ErrorKind::Record => None,
            other => other?,
        };
        let config = match active {
            Some(config) => config,
            None => store::load(choice.source(None)?)?,
        };
        dir.create()?;
        Ok(Self {
            world: World::open(dir.path())?,
            config: Arc::new(config),
        })
    }

    /// The mock that an engine drives.
    pub(super) fn of(controller: &Controller) -> Result<Self> {
        match controller.cards.platform().world() {
            Some(world) => Ok(Self {
                world: world.clone(),
                config: controller.config().clone(),
            }),
            None => bail!(
                Refused,
                "`sim` is for the mock, and this daemon drives real cards"
            ),
        }
    }

    /// A chip's card, and its number there.
    fn chip(&self, chip: ChipId) -> Result<(MockCard, usize)> {
        let chip = &self.config.chips[chip];
        Ok((
            mock_card(&self.world, &self.config.cards[chip.card])?,
            chip.index,
        ))
    }

    /// The prefix of a chip's pin names in the mock's logs; `None` if the chip is not in the
    /// config.
    pub(crate) fn prefix(&self, key: &str, chip: usize) -> Option<String> {
        let card = self
            .config
            .cards
            .iter()
            .find(|card| mock_key(card) == key)?;
        Some(self.config.prefix(*card.chips.get(chip)?))
    }

    fn levels(&self, values: &Values) -> Result<Vec<(Target, Drive)>> {
        let mut levels = Vec::new();
        for (name, value) in &values.0 {
            let target = self.config.any_target(name)?;
            let drives = self.config.encode(&target, target.accept(value)?);
            levels.extend(drives.map(|drive| (target.clone(), drive)));
        }
        Ok(levels)
    }

    /// Refuses to drive an output line, which would be a mistake. Any pin that is named as a pin
    /// may be pulled from outside, as a resistor does.
    fn check_input(&self, target: &Target) -> Result<()> {
        if target
            .line
            .is_some_and(|line| self.config.lines[line].output)
        {
            bail!(
                Refused,
                "{} is an output, which the outside cannot drive", target.label;
                "use `set`, or `sim fault stuck`"
            );
        }
        Ok(())
    }

    /// Drives inputs, all in one instant.
    pub(crate) fn drive(&self, values: &Values) -> Result<()> {
        self.apply(&self.input_levels(values)?)
    }

    /// The levels that these values give to input pins.
    pub(super) fn input_levels(&self, values: &Values) -> Result<Vec<Drive>> {
        let mut drives: Vec<Drive> = Vec::new();
        for (target, drive) in self.levels(values)? {
            self.check_input(&target)?;
            if drives.iter().any(|other| other.field.overlaps(drive.field)) {
                bail!(Usage, "a pin of {} is named twice", target.label; "name each pin once");
            }
            drive.merge_into(&mut drives);
        }
        Ok(drives)
    }

    /// The levels that the same pins have now.
    pub(super) fn present_levels(&self, drives: &[Drive]) -> Result<Vec<Drive>> {
        let measure = |&Drive { field, .. }| {
            let (card, chip) = self.chip(field.chip())?;
            Ok(field.at(card.pins(chip)?[field.letter().index()]))
        };
        drives.iter().map(measure).collect()
    }

    pub(super) fn apply(&self, drives: &[Drive]) -> Result<()> {
        let located = drives.iter().map(|&Drive { field, bits }| {
            let (card, chip) = self.chip(field.chip())?;
            card.levels(chip, field.letter(), field.mask, bits)
        });
        self.world.drive(&located.collect::<Result<Vec<_>>>()?)
    }

    /// The values that a meter on the pins would show. It makes no bus cycle. No names means every
    /// port.
    pub(crate) fn pins(&self, names: &[String]) -> Result<Readings> {
        let config = &self.config;
        let ports = config
            .ports()
            .map(|port| config.pin_target(Field::whole(port)));
        let targets = match names {
            [] => ports.collect(),
            _ => names
                .iter()
                .map(|name| config.any_target(name))
                .collect::<Result<Vec<_>>>()?,
        };
        let measure = |target: Target| {
            let mut bytes = config.for_each_port(0);
            for port in target.pins.ports() {
                let (card, chip) = self.chip(port.chip())?;
                bytes[port] = card.pins(chip)?[port.letter().index()];
            }
            match config.decode(&target, |port| bytes[port]) {
                value if target.is_readable(value) => Ok(target.entry(value)),
                _ => Err(target.bad_digit().about(&target.label)),
            }
        };
        let values = targets.into_iter().map(measure).collect::<Result<_>>()?;
        Ok(Readings { values })
    }

    /// Wires output pins to the same number of input pins.
    pub(crate) fn wire(&self, output: &str, input: &str, coupling: Coupling) -> Result<()> {
        let (from, to) = (
            self.config.any_target(output)?,
            self.config.any_target(input)?,
        );
        self.check_input(&to)?;
        let (from, to) = (from.pins, to.pins);
        if from.width() != to.width() || from.fields().any(|field| to.overlaps(field)) {
            bail!(
                Usage,
                "{output} and {input} must be different pins, and equally many"
            );
        }
        let [sources, sinks] = [&from, &to].map(|pins| pins.fields().flat_map(Field::each_pin));
        sources.zip(sinks).try_for_each(|(from, to)| {
            let (source, sink) = (self.chip(from.chip())?, self.chip(to.chip())?);
            self.world.wire(
                (&source.0, source.1, from.letter(), from.shift()),
                (&sink.0, sink.1, to.letter(), to.shift()),
                coupling,
            )
        })
    }

    /// The cards with these names, each with its name. No names means all.
    pub(crate) fn cards(&self, names: &[String]) -> Result<Vec<(&str, MockCard)>> {
        let named = names.iter().map(|name| self.config.card_named(name));
        let named = named.collect::<Result<Vec<_>>>()?;
        let cards = self.config.cards.entries();
        let cards = cards.filter(|(id, _)| names.is_empty() || named.contains(id));
        cards
            .map(|(_, card)| Ok((&*card.name, mock_card(&self.world, card)?)))
            .collect()
    }

    /// Takes cards out of their slots. No names means all.
    pub(crate) fn remove(&self, names: &[String]) -> Result<()> {
        let cards = self.cards(names)?;
        cards.iter().try_for_each(|(_, card)| card.set_absent(true))
    }

    pub(crate) fn stick(&self, values: &Values) -> Result<()> {
        for (_, Drive { field, bits }) in self.levels(values)? {
            let (card, chip) = self.chip(field.chip())?;
            card.stick(chip, field.letter(), field.mask, bits)?;
        }
        Ok(())
    }

    /// The simulated peripheral at the far end of one direction of a stream.
    pub(crate) fn peripheral(
        &self,
        stream: &str,
        direction: Direction,
    ) -> Result<(MockCard, usize, Handshake)> {
        let (chip, handshake) = self.config.handshake(stream, direction)?;
        let (card, chip) = self.chip(chip)?;
        Ok((card, chip, handshake))
    }
}

impl Engine {
    pub(super) fn sim_drive(&mut self, params: &DriveInputs) -> Result<Done> {
        if let Some(Span(duration)) = params.duration {
            return self.drive_for(&params.values, duration);
        }
        Sim::of(&self.controller)?.drive(&params.values)?;
        self.advance(Duration::ZERO)
    }

    /// Drives inputs for exactly this long on the mock's clock, and then restores their levels.
    fn drive_for(&mut self, values: &Values, duration: Duration) -> Result<Done> {
        let sim = Sim::of(&self.controller)?;
        let levels = sim.input_levels(values)?;
        if !self.is_service() {
            bail!(
                NeedsDaemon,
                "only a daemon can see a level that ends within one command";
                "start `dio8255 serve`"
            );
        }
        sim.world.without_real_time(|| {
            let before = sim.present_levels(&levels)?;
            sim.apply(&levels)?;
            let passed = self.advance(duration);
            sim.apply(&before)?;
            passed.and(self.advance(Duration::ZERO))
        })
    }

    /// Advances the mock's clock. No client can cancel a delayed turn-on meanwhile, so such
    /// turn-ons run as soon as they are due.
    pub(super) fn advance(&mut self, by: Duration) -> Result<Done> {
        let resuming = self.controller.plant.set_resuming(Resuming::AtOnce);
        let outcome = self.advance_in_steps(by);
        self.controller.plant.set_resuming(resuming);
        outcome
    }

    /// Moves the mock's clock forward, stopping at each timer and each delayed edge. Inputs change
    /// only through wires meanwhile, so one scan at each stop stands for all the scans in between.
    fn advance_in_steps(&mut self, by: Duration) -> Result<Done> {
        let world = Sim::of(&self.controller)?.world;
        let (mut left, mut stops, mut edges) = (by, 0, 0);
        loop {
            self.scan_cards(|_, poll| poll <= FAST_POLL.max(by));
            self.tick();
            self.scan_cards(|_, poll| poll <= FAST_POLL.max(by));
            self.flush_writes();
            if left.is_zero() {
                return Ok(Done {});
            }
            let beat = self.controller.plant.next_beat();
            let beat = beat.filter(|_| by <= MAX_ADVANCE_WITH_BEATS && stops < MAX_BEATS);
            let edge = world.next_edge().filter(|_| edges < MAX_EDGES);
            let stops_at = [self.next_timer(), beat, edge];
            let next = earliest(&stops_at);
            edges += u32::from(edge.is_some() && next == edge);
            let step = next.map_or(left, |next| next - self.controller.now());
            let step = step.clamp(Duration::from_nanos(1), left);
            world.advance(crate::time::duration::nanos(step))?;
            (left, stops) = (left - step, stops + 1);
        }
    }

    /// Simulates a reboot: resets the chips and removes the state file. A service initializes the
    /// cards again, as it would after a real boot.
    pub(super) fn reboot(&mut self, who: &Who) -> Result<Done> {
        let controller = &mut self.controller;
        Sim::of(controller)?.world.reboot()?;
        log::info!("the mock has rebooted, so every line starts afresh, for {who}");
        self.schedule.forget_scans();
        self.counters = Counters::default();
        controller.store();
        controller.saver.save_soon();
        controller.save_totals();
        controller.state_store.remove()?;
        self.reset_state();
        self.controller.saver.load_now(&mut self.controller.plant);
        if self.is_service() {
            self.controller.initialize_all()?;
        }
        Ok(Done {})
    }
}
