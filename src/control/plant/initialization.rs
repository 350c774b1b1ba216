//! Initialization: the chips' modes and the outputs' first levels.

use super::cause::Cause;
use super::chips::Stage;
use super::model::{Event, Plant, Switch};
use super::state::State;
use crate::chip::{Handshake, Mode};
use crate::config::{CardId, ChipId, Drive, Field, Output, PortId};
use crate::error::{Result, bail};
use crate::time::Timestamp;

impl Plant {
    /// Plans a port's first levels, starting from the `resting` levels that it reads. Lines take
    /// their `initial` value. Pins without a line that were driven earlier in this boot return to
    /// their resting levels. Any other output with a pending turn-off takes the value of that
    /// turn-off.
    pub(crate) fn plan_port(&mut self, port: PortId, resting: u8, now: Timestamp) {
        let config = self.config().clone();
        let outputs = Field::new(port, self.state.chips.output_pins(port));
        let mut byte = resting;
        for output in config.outputs_on(outputs) {
            let initial = match output {
                Output::Line(line) => config.lines[line].initial,
                Output::Pin(pin) => self.state.chips.resting_value(pin),
            };
            let pending = self.state.turn_offs.get(output).map(|off| off.value);
            if let (Some(initial), Some(_)) = (initial, pending) {
                self.add_turn_off(output, initial, &Cause::Initialize);
            }
            let drives = initial.or(pending).map(|v| config.drives(output, v));
            for drive in drives
                .into_iter()
                .flatten()
                .filter(|d| d.field.port == port)
            {
                byte = drive.onto(byte);
            }
        }
        // A port that reads all ones is only pulled up. Any other port was being driven, so a motor
        // on it may be running.
        if resting != 0xff {
            self.was_on_until(outputs, resting, now);
        }
        self.state.chips.latches[port] = byte;
    }

    /// Copies the levels that were found at some pins into their latch.
    pub(crate) fn keep_levels(&mut self, levels: Drive) {
        self.state.chips.latch(levels);
    }

    /// Chooses the mode that a chip's next mode write gives it.
    pub(crate) fn plan_mode(&mut self, chip: ChipId, mode: Mode) {
        self.state.chips.each[chip].mode = mode;
    }

    /// Notes which IBF pins of a chip are high for a byte that no peripheral sent.
    pub(crate) fn set_false_ibf(&mut self, chip: ChipId, pins: u8) {
        if self.state().chips.each[chip].false_ibf != pins {
            self.state.chips.each[chip].false_ibf = pins;
        }
    }

    /// Marks a card, or `only` one of its chips, as about to get a mode write, and returns the
    /// affected chips. The caller must save the state before the first mode write.
    pub(crate) fn begin_initialization(
        &mut self,
        card: CardId,
        only: Option<ChipId>,
        now: Timestamp,
    ) -> Vec<ChipId> {
        let chips = only.map_or_else(|| self.config().cards[card].chips.clone(), |c| vec![c]);
        self.state.chips.stages[card] = Stage::Initializing { only };
        for &chip in &chips {
            self.state.chips.each[chip].mode_written = now;
            for port in chip.ports() {
                self.state.chips.note_resting(port);
            }
        }
        chips
    }

    /// Updates the state after an initialization or a mode change has finished.
    pub(crate) fn end_initialization(&mut self, card: CardId, now: Timestamp) {
        let stage = std::mem::replace(&mut self.state.chips.stages[card], Stage::Ready);
        let config = self.config().clone();
        self.changed_ports.extend(config.cards[card].ports());
        if stage != (Stage::Initializing { only: None }) {
            return;
        }
        for port in config.cards[card].ports() {
            self.set_fault(port, None, now);
            self.retries.remove(&port);
        }
        for (id, line) in config.lines.entries() {
            if !line.output || config.card_of(line.pins.first().port) != card {
                continue;
            }
            self.meter(id, now);
            let (output, cause) = (Output::Line(id), Cause::Initialize);
            let value = self.state.chips.value(output);
            if value != 0 {
                self.end_holds_off(output, &cause);
            }
            if self.on_before_initialization.remove(&id) || value != 0 {
                self.events.push(Event::Switched(Switch {
                    output,
                    value,
                    cause,
                    at: now,
                }));
            }
        }
    }

    /// Updates the state after a card's chips were reset, which has turned off all their outputs.
    pub(crate) fn card_was_reset(&mut self, card: CardId, now: Timestamp) {
        let config = self.config().clone();
        self.end_jobs(|other| other == card, &Cause::Fault);
        for port in config.cards[card].ports() {
            for output in config.outputs_on(Field::whole(port)) {
                let line = output.line().map(|line| &config.lines[line]);
                for off in line.iter().filter(|l| l.output).flat_map(|l| l.encode(0)) {
                    self.latch_external_change(off, &Cause::Fault, now);
                }
                self.state.turn_offs.read_back(output);
            }
        }
        self.state.update_watchdog_timers(now);
        self.state.chips.stages[card] = Stage::Fresh;
    }

    /// Returns a card to its state after a boot: reset, with the config's directions and no fault.
    pub(crate) fn forget_initialization(&mut self, card: CardId, now: Timestamp) {
        let config = self.config().clone();
        self.card_was_reset(card, now);
        for &chip in &config.cards[card].chips {
            self.plan_mode(chip, config.chips[chip].mode);
            self.state.chips.each[chip].mode_written = now;
        }
        for port in config.cards[card].ports() {
            self.set_fault(port, None, now);
            self.state.chips.forget_resting(port);
            self.state
                .in_flight
                .retain(|drive| drive.field.port != port);
        }
    }

    /// Treats every line with rules as having just turned off. This is for when it is unknown which
    /// lines were on.
    pub(crate) fn assume_all_were_on(&mut self, now: Timestamp) {
        let config = self.config().clone();
        let ruled = config.lines.entries().filter(|(_, line)| line.has_rules());
        self.state.off_since.extend(ruled.map(|(id, _)| (id, now)));
    }
}

pub(super) fn same_handshakes(one: Mode, other: Mode) -> bool {
    Handshake::ALL.iter().all(|&h| one.has(h) == other.has(h))
}

/// Checks that the config allows a mode change, and that it is acceptable for the mode write to
/// drive the outputs low briefly.
pub(crate) fn check_mode(state: &State, chip: ChipId, mode: Mode, force: bool) -> Result<()> {
    check_card(state, chip, mode)?;
    let present = state.chips.mode(chip);
    for port in chip.ports() {
        let turning = mode.outputs(port.letter()) ^ present.outputs(port.letter());
        check_direction_change(state, Field::new(port, turning))?;
    }
    let fresh = state.chips.stages[state.config.chips[chip].card] == Stage::Fresh;
    match mode == present || fresh {
        true => Ok(()),
        false => check_glitch(state, chip, force),
    }
}

fn check_card(state: &State, chip: ChipId, mode: Mode) -> Result<()> {
    let card = &state.config.cards[state.config.chips[chip].card];
    let (layout, present) = (card.spec.layout(), state.chips.mode(chip));
    if !same_handshakes(mode, present) {
        bail!(
            Stream,
            "modes 1 and 2 are set by the config file's [stream] tables, and `mode` sets \
             mode 0 directions only";
            "change the config file, then run `dio8255 reinit`"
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
fn check_direction_change(state: &State, pins: Field) -> Result<()> {
    let config = &state.config;
    if let Some(line) = config.lines_on(pins).next() {
        bail!(
            Refused,
            "the line {} in {} determines that direction", config.lines[line].name, config.source;
            "change the config file, then run `dio8255 reinit`"
        );
    }
    let mut outputs = config.outputs_on(pins);
    if outputs.any(|pin| state.jobs.claiming(pin).next().is_some() || state.turn_offs.contains(pin))
    {
        bail!(Busy, "a pulse or hold has pins of that port"; "end it first");
    }
    Ok(())
}

/// Checks that the outputs may glitch. A mode write drives every output of its chip low until the
/// output's port is written again.
fn check_glitch(state: &State, chip: ChipId, force: bool) -> Result<()> {
    let (config, chips) = (&state.config, &state.chips);
    let mut glitches = !chips.mode(chip).is_basic();
    for port in chip.ports() {
        let high = Field::new(port, chips.output_pins(port) & chips.latches[port]);
        let mut lines = config.lines_on(high).map(|line| &config.lines[line]);
        if let Some(line) = lines.find(|line| line.has_rules()) {
            bail!(
                Refused,
                "a mode write would briefly drive {} low, which its rules forbid even with --force",
                line.name;
                "give the port a line in the config file, then run `dio8255 reinit`"
            );
        }
        glitches |= high.mask != 0;
    }
    if glitches && !force {
        bail!(
            WouldMove,
            "a mode write drives every high output of the chip low for a few bus cycles, and \
             resets its handshakes";
            "if the loads can tolerate that, add --force"
        );
    }
    Ok(())
}
