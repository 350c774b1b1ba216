//! Which changes of a chip's mode are allowed while the plant runs.

use super::chips::Stage;
use super::state::State;
use crate::chip::{Handshake, Mode};
use crate::config::{ChipId, Field};
use crate::error::{Result, bail};

pub(super) fn same_handshakes(one: Mode, other: Mode) -> bool {
    Handshake::ALL.iter().all(|&h| one.has(h) == other.has(h))
}

/// Checks that the file leaves a change of mode open, and that its dip may be risked.
pub(crate) fn check_mode(state: &State, chip: ChipId, mode: Mode, force: bool) -> Result<()> {
    check_card(state, chip, mode)?;
    let present = state.chips.mode(chip);
    for port in chip.ports() {
        let turning = mode.outputs(port.letter()) ^ present.outputs(port.letter());
        check_turning(state, Field::new(port, turning))?;
    }
    let fresh = state.chips.stages[state.config.chips[chip].card] == Stage::Fresh;
    match mode == present || fresh {
        true => Ok(()),
        false => check_dip(state, chip, force),
    }
}

fn check_card(state: &State, chip: ChipId, mode: Mode) -> Result<()> {
    let card = &state.config.cards[state.config.chips[chip].card];
    let (layout, present) = (card.spec.layout(), state.chips.mode(chip));
    if !same_handshakes(mode, present) {
        bail!(
            Stream,
            "modes 1 and 2 follow from the file's [stream] tables, and `mode` sets mode 0 \
             directions only";
            "change the file, then run `dio8255 reinit`"
        );
    } else if layout.inputs_only() && mode != present {
        bail!(Unsupported, "card {} has inputs only", card.name);
    } else if !layout.can_split_c() && mode.c_upper != mode.c_lower {
        bail!(
            Unsupported,
            "port C of card {} has one buffer, so its halves share a direction", card.name;
            "use C=in or C=out"
        );
    }
    Ok(())
}

/// Checks pins that would change direction.
fn check_turning(state: &State, pins: Field) -> Result<()> {
    let config = &state.config;
    if let Some(line) = config.lines_on(pins).next() {
        bail!(
            Refused,
            "the line {} in {} fixes that direction", config.lines[line].name, config.source;
            "change the file, then run `dio8255 reinit`"
        );
    }
    let mut outputs = config.outputs_on(pins);
    if outputs.any(|pin| state.jobs.claiming(pin).next().is_some() || state.offs.contains(pin)) {
        bail!(Busy, "a pulse or hold has pins of that port"; "end it first");
    }
    Ok(())
}

/// A mode write drives every output of its chip low, until its port is written again.
fn check_dip(state: &State, chip: ChipId, force: bool) -> Result<()> {
    let (config, chips) = (&state.config, &state.chips);
    let mut dips = !chips.mode(chip).is_basic();
    for port in chip.ports() {
        let high = Field::new(port, chips.output_pins(port) & chips.latches[port]);
        let mut lines = config.lines_on(high).map(|line| &config.lines[line]);
        if let Some(line) = lines.find(|line| line.has_rules()) {
            bail!(
                Refused,
                "a mode write would dip {}, against its rules, so even --force cannot do it",
                line.name;
                "give the port a line in the file, then run `dio8255 reinit`"
            );
        }
        dips |= high.mask != 0;
    }
    if dips && !force {
        bail!(
            WouldMove,
            "a mode write drives every high output of the chip low for a few bus cycles, and \
             resets its handshakes";
            "if the loads can bear that, add --force"
        );
    }
    Ok(())
}
