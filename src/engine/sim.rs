//! The world outside the mock's connector, by the configuration's names.
//!
//! [`Sim`] acts on the mock alone, so it works whether a daemon runs, is frozen or is dead. The
//! clock and a reboot concern timers and the record too, so those go through an engine.

use std::rc::Rc;

use super::Engine;
use crate::chip::{Direction, Handshake};
use crate::config::{Config, Field, Target};
use crate::error::{ErrorKind, Result, bail};
use crate::mock::{MockCard, World};
use crate::protocol::reply::{Done, Readings};
use crate::protocol::{Value, Values};
use crate::site::{mock_card, mock_key};
use crate::store::{self, Choice, Record, RunDir};

/// Cards that poll at least this often see every level that `sim drive` sets, however soon the next
/// command comes. Slower ones wait for their poll or their interrupt, as a real card would.
const PROMPT_POLL: u64 = 10_000_000;

pub(crate) struct Sim {
    pub world: World,
    pub config: Rc<Config>,
}

impl Sim {
    /// Opens the mock, with the configuration in force or else the one that the options name.
    pub(crate) fn open(dir: &RunDir, choice: &Choice) -> Result<Self> {
        let in_force = match Record::config(dir) {
            Err(error) if error.kind() == ErrorKind::Record => None,
            other => other?,
        };
        let config = match in_force {
            Some(config) => config,
            None => store::load(choice.source(None)?)?,
        };
        dir.create()?;
        Ok(Self {
            world: World::open(dir.path())?,
            config: Rc::new(config),
        })
    }

    /// A chip's card, and its number there.
    fn chip(&self, chip: usize) -> Result<(MockCard, usize)> {
        let chip = &self.config.chips[chip];
        Ok((
            mock_card(&self.world, &self.config.cards[chip.card])?,
            chip.index,
        ))
    }

    /// What comes before the pins of a chip in the mock's logs; `None` if it is not in the file.
    pub(crate) fn prefix(&self, key: &str, chip: usize) -> Option<String> {
        let card = self
            .config
            .cards
            .iter()
            .find(|card| mock_key(card) == key)?;
        Some(self.config.prefix(card.chips.clone().nth(chip)?))
    }

    fn levels(&self, values: &Values) -> Result<Vec<(Target, u8)>> {
        let resolve = |(name, value): &(String, Value)| {
            let target = self.config.any_target(name)?;
            let bits = self.config.encode(&target, target.accept(value)?).bits;
            Ok((target, bits))
        };
        values.0.iter().map(resolve).collect()
    }

    /// Any pin may be pulled from outside, as a resistor does, but an output line is a mistake.
    fn check_input(&self, target: &Target) -> Result<()> {
        if target
            .line
            .is_some_and(|line| self.config.lines[line].output)
        {
            bail!(
                Refused,
                "{} is an output, which the outside cannot drive; use `set`, or `sim fault stuck`",
                target.label
            );
        }
        Ok(())
    }

    /// Drives inputs. Pins of one port change together.
    pub(crate) fn drive(&self, values: &Values) -> Result<()> {
        let mut drives = Vec::new();
        for (target, bits) in self.levels(values)? {
            self.check_input(&target)?;
            if drives
                .iter()
                .any(|d: &crate::config::Drive| d.field.overlaps(target.field))
            {
                bail!(
                    Usage,
                    "a pin of {} is named twice; name each pin once",
                    target.label
                );
            }
            target.field.at(bits).merge_into(&mut drives);
        }
        drives.into_iter().try_for_each(|drive| {
            let (card, chip) = self.chip(drive.field.chip())?;
            card.drive(chip, drive.field.letter(), drive.field.mask, drive.bits)
        })
    }

    /// What a meter shows, with no bus cycle. No names means every port.
    pub(crate) fn pins(&self, names: &[String]) -> Result<Readings> {
        let config = &self.config;
        let ports = (0..config.ports()).map(|port| config.pin_target(Field::new(port, 0xff)));
        let targets = match names {
            [] => ports.collect(),
            _ => names
                .iter()
                .map(|name| config.any_target(name))
                .collect::<Result<Vec<_>>>()?,
        };
        let measure = |target: Target| {
            let (card, chip) = self.chip(target.field.chip())?;
            let byte = card.pins(chip)?[target.field.letter().index()];
            Ok((
                target.label.to_string(),
                target.show(config.decode(&target, byte)),
            ))
        };
        let values = targets.into_iter().map(measure).collect::<Result<_>>()?;
        Ok(Readings { values })
    }

    /// Loops output pins to as many input pins.
    pub(crate) fn wire(&self, output: &str, input: &str) -> Result<()> {
        let (from, to) = (
            self.config.any_target(output)?,
            self.config.any_target(input)?,
        );
        self.check_input(&to)?;
        let (from, to) = (from.field, to.field);
        if from.width() != to.width() || from.overlaps(to) {
            bail!(
                Usage,
                "{output} and {input} must be different pins, and equally many"
            );
        }
        let (source, sink) = (self.chip(from.chip())?, self.chip(to.chip())?);
        (0..from.width()).try_for_each(|pin| {
            self.world.wire(
                (&source.0, source.1, from.letter(), from.shift() + pin),
                (&sink.0, sink.1, to.letter(), to.shift() + pin),
            )
        })
    }

    /// Takes cards out of their slots. No names means all.
    pub(crate) fn remove(&self, names: &[String]) -> Result<()> {
        let named = names.iter().map(|name| self.config.card_named(name));
        let named = named.collect::<Result<Vec<_>>>()?;
        let cards = self.config.cards.iter().enumerate();
        let mut cards = cards.filter(|(index, _)| names.is_empty() || named.contains(index));
        cards.try_for_each(|(_, card)| mock_card(&self.world, card)?.set_absent(true))
    }

    pub(crate) fn stick(&self, values: &Values) -> Result<()> {
        self.levels(values)?
            .into_iter()
            .try_for_each(|(target, bits)| {
                let (card, chip) = self.chip(target.field.chip())?;
                card.stick(chip, target.field.letter(), target.field.mask, bits)
            })
    }

    /// The far end of one direction of a stream.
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
    pub(super) fn sim(&self) -> Result<Sim> {
        match self.cards.site.world() {
            Some(world) => Ok(Sim {
                world: world.clone(),
                config: self.plant.config.clone(),
            }),
            None => bail!(
                Refused,
                "`sim` is for the mock, and this daemon drives real cards"
            ),
        }
    }

    pub(super) fn sim_drive(&mut self, values: &Values) -> Result<Done> {
        self.sim()?.drive(values)?;
        self.advance(0)
    }

    /// Moves the mock's clock on, stopping at each timer. Inputs change only through wires
    /// meanwhile, so one scan a stop stands for all the scans between.
    pub(super) fn advance(&mut self, by: u64) -> Result<Done> {
        let world = self.sim()?.world;
        let mut left = by;
        // With no daemon, this process fires the timers for the direct commands that are waiting.
        if !self.is_daemon()
            && self
                .plant
                .state
                .jobs
                .iter()
                .any(|j| self.lock.is_alive(j.keeper))
        {
            self.plant.stands_in = true;
            self.begin_write()?;
        }
        loop {
            self.scan_cards(self.now(), |engine, card| {
                engine.poll(card) <= PROMPT_POLL.max(by)
            });
            self.tick();
            self.scan_cards(self.now(), |engine, card| {
                engine.poll(card) <= PROMPT_POLL.max(by)
            });
            self.settle();
            if left == 0 {
                return Ok(Done {});
            }

            let now = self.now();
            let next = self.next_timer(now);
            let step = next.map_or(left, |next| next.saturating_sub(now).clamp(1, left));
            world.advance(step)?;
            left -= step;
        }
    }

    /// Resets the chips and voids the record. A daemon starts again, as the service would.
    pub(super) fn reboot(&mut self) -> Result<Done> {
        self.sim()?.world.reset()?;
        Record::remove(&self.dir)?;
        self.forget();
        if self.is_daemon() {
            self.set_up_all()?;
        }
        Ok(Done {})
    }
}
