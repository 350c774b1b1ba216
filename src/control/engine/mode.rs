//! `mode`: shows the chips' modes, or sets the directions that the config file leaves open.

use std::collections::BTreeMap;

use super::controller::Controller;
use crate::chip::{Direction, Mode, ModeA, ModeB, Port};
use crate::config::{ChipId, Config, Field, split_chip};
use crate::control::plant::{Stage, State, Who, check_mode};
use crate::error::{Result, bail, error};
use crate::rpc::protocol::reply::{ChipMode, Modes};
use crate::rpc::protocol::{Value, request};

/// A `mode` request, with its names looked up.
pub(super) struct ModeRequest {
    /// The chip that `--chip` names.
    chosen: Option<ChipId>,
    modes: BTreeMap<ChipId, Mode>,
    force: bool,
}

impl ModeRequest {
    pub(super) fn new(state: &State, params: &request::Mode) -> Result<Self> {
        let config = &state.config;
        let chosen = params.chip.as_deref().map(|text| chip_named(config, text));
        let mut asked = Self {
            chosen: chosen.transpose()?,
            modes: BTreeMap::new(),
            force: params.force,
        };
        match &params.word {
            None => asked.add_directions(state, &params.directions.0)?,
            Some(_) if !params.directions.0.is_empty() => {
                bail!(Usage, "give a mode word or directions, but not both")
            }
            Some(_) if asked.chosen.is_none() && config.chips.len() > 1 => {
                bail!(Usage, "there are several chips"; "say which with --chip [CARD:]CHIP")
            }
            Some(word) => {
                let chip = asked.chosen.map_or_else(|| config.chip(None, None), Ok)?;
                asked.modes.insert(chip, parse_word(word)?);
            }
        }
        Ok(asked)
    }

    fn add_directions(&mut self, state: &State, directions: &[(String, String)]) -> Result<()> {
        let (config, mut named) = (&state.config, Vec::<Field>::new());
        for (name, direction) in directions {
            let field = match self.chosen {
                Some(chip) if !name.contains([':', '.']) => {
                    config.pins(&format!("{}{name}", config.prefix(chip)))?
                }
                _ => config.pins(name)?,
            };
            let half = field.letter() == Port::C && [0x0f, 0xf0].contains(&field.mask);
            if field.mask != 0xff && !half {
                bail!(Name, "{name} has no direction of its own"; "name A, B, C, CU or CL");
            } else if named.iter().any(|other| other.overlaps(field)) {
                bail!(Usage, "{name} is named twice"; "name each port once");
            }
            named.push(field);
            let direction = match direction.to_lowercase().as_str() {
                "in" | "input" => Direction::Input,
                "out" | "output" => Direction::Output,
                _ => bail!(Value, "{name} cannot be {direction:?}"; "write in or out"),
            };
            let present = state.chips.mode(field.chip());
            field.direct(self.modes.entry(field.chip()).or_insert(present), direction);
        }
        Ok(())
    }

    pub(super) fn changes_any(&self) -> bool {
        !self.modes.is_empty()
    }

    pub(super) fn carry_out(&self, controller: &mut Controller, who: &Who) -> Result<()> {
        for (&chip, &mode) in &self.modes {
            check_mode(controller.state(), chip, mode, self.force)?;
        }
        // On an uninitialized card, the directions become part of the first mode write, so that the
        // card needs only one.
        let before = self
            .modes
            .keys()
            .map(|&c| (c, controller.state().chips.mode(c)));
        let before: BTreeMap<_, _> = before.collect();
        plan_for_fresh_cards(controller, &self.modes);
        let initialized = controller.initialize_all();
        initialized.inspect_err(|_| plan_for_fresh_cards(controller, &before))?;
        for (&chip, &mode) in &self.modes {
            if mode != before[&chip] {
                let ChipMode { card, chip, .. } = describe(controller.state(), chip);
                let word = mode.word();
                log::info!("mode {word:#04x} on card {card}, chip {chip}, for {who}");
            }
            if mode != controller.state().chips.mode(chip) {
                change_mode(controller, chip, mode)?;
            }
        }
        Ok(())
    }

    /// The chips that were changed, or else those that were asked about.
    pub(super) fn reply(&self, state: &State) -> Modes {
        let shown = |chip: &ChipId| match self.changes_any() {
            true => self.modes.contains_key(chip),
            false => self.chosen.is_none_or(|chosen| chosen == *chip),
        };
        let chips = state.config.chips.ids().filter(shown);
        let chips = chips.map(|chip| describe(state, chip)).collect();
        Modes { chips }
    }
}

fn chip_named(config: &Config, text: &str) -> Result<ChipId> {
    match split_chip(text) {
        Some((card, chip)) => config.chip(card, chip),
        None => bail!(Name, "{text:?} is not a chip"; "write it like rack, 1 or rack:1"),
    }
}

fn plan_for_fresh_cards(controller: &mut Controller, modes: &BTreeMap<ChipId, Mode>) {
    for (&chip, &mode) in modes {
        if controller.stage(controller.config().chips[chip].card) == Stage::Fresh {
            controller.plant.plan_mode(chip, mode);
        }
    }
}

fn change_mode(controller: &mut Controller, chip: ChipId, mode: Mode) -> Result<()> {
    // Pins that become outputs keep the level at which they rest.
    for port in chip.ports() {
        let outputs = controller.state().chips.output_pins(port);
        let new = Field::new(port, mode.outputs(port.letter()) & !outputs);
        if new.mask != 0 {
            let resting = new.at(controller.cards.read(port)?);
            controller.plant.keep_levels(resting);
        }
    }
    controller.plant.plan_mode(chip, mode);
    let card = controller.config().chips[chip].card;
    controller.write_modes(card, Some(chip))
}

fn describe(state: &State, chip: ChipId) -> ChipMode {
    let (mode, place) = (state.chips.mode(chip), &state.config.chips[chip]);
    let name = |direction, strobed| match (direction, strobed) {
        (Direction::Input, false) => "in",
        (Direction::Output, false) => "out",
        (Direction::Input, true) => "strobed-in",
        (Direction::Output, true) => "strobed-out",
    };
    let a = match mode.a {
        ModeA::Basic(direction) => name(direction, false),
        ModeA::Strobed(direction) => name(direction, true),
        ModeA::Bidirectional => "bidirectional",
    };
    let b = match mode.b {
        ModeB::Basic(direction) => name(direction, false),
        ModeB::Strobed(direction) => name(direction, true),
    };
    let (upper, lower) = (name(mode.c_upper, false), name(mode.c_lower, false));
    let directions = [("A", a), ("B", b), ("CU", upper), ("CL", lower)].into_iter();
    ChipMode {
        card: state.config.cards[place.card].name.clone(),
        chip: place.index,
        set_up: state.chips.stages[place.card] == Stage::Ready,
        word: mode.word(),
        directions: directions.map(|(k, v)| (k.into(), v.into())).collect(),
    }
}

fn parse_word(word: &Value) -> Result<Mode> {
    let number = match word {
        Value::Text(text) => crate::rpc::protocol::number::parse(text),
        other => other.number(),
    };
    let mode = number.and_then(|word| Mode::from_word(word.try_into().ok()?));
    mode.ok_or_else(|| {
        error!(
            Value,
            "{word} is not a mode word";
            "give one from 0x80 to 0xff, or directions such as A=out"
        )
    })
}
