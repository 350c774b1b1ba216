//! How one config corresponds to the next, and what changing to it would switch.

use std::sync::Arc;

use super::inputs::Inputs;
use super::model::Plant;
use super::state::State;
use super::view::{Boot, Role};
use crate::config::{ById, CardId, Config, Field, LineId, Output};

/// Maps the cards and lines of an old config to those of a new one.
pub(crate) struct Matching {
    pub old: Arc<Config>,
    pub new: Arc<Config>,
    /// For each old card, the new card that is the same hardware.
    pub cards: ById<CardId, Option<CardId>>,
    /// For each old line, the new line that is wired the same way, whatever its name.
    pub lines: ById<LineId, Option<LineId>>,
}

impl Matching {
    pub(crate) fn new(
        old: Arc<Config>,
        new: Arc<Config>,
        cards: ById<CardId, Option<CardId>>,
    ) -> Self {
        let lines = ById::default();
        let mut matching = Self {
            old,
            new,
            cards,
            lines,
        };
        matching.lines = matching.old.lines.ids().map(|l| matching.twin(l)).collect();
        matching
    }

    fn twin(&self, line: LineId) -> Option<LineId> {
        let old = &self.old.lines[line];
        let pins = old.pins.moved(|field| self.field(field))?;
        self.new.lines_on(pins.first()).next().filter(|&twin| {
            let new = &self.new.lines[twin];
            (&new.pins, new.output, new.active_low) == (&pins, old.output, old.active_low)
        })
    }

    /// The new line that has an old line's name. That is usually the one with its wiring.
    pub(super) fn namesake(&self, old: LineId) -> Option<LineId> {
        let name = &self.old.lines[old].name;
        let twin = self.lines[old].filter(|&new| self.new.lines[new].name == *name);
        twin.or_else(|| self.new.line_named(name))
    }

    /// The same pins in the new numbering.
    pub(super) fn field(&self, field: Field) -> Option<Field> {
        let old = &self.old.chips[field.chip()];
        let chip = self.new.cards[self.cards[old.card]?].chips.get(old.index)?;
        Some(Field::new(chip.port(field.letter()), field.mask))
    }

    /// The output that the new config has on an old output's first pin, however it is wired.
    pub(super) fn in_place_of(&self, output: Output) -> Option<Output> {
        let field = self.field(self.old.pins_of(output).first())?;
        self.new.outputs_on(field).next()
    }

    /// For each new line, the old line that was wired the same way.
    pub(super) fn predecessors(&self) -> ById<LineId, Option<LineId>> {
        let mut predecessors = self.new.lines.map(|_| None);
        for (old, new) in self.lines.entries() {
            if let Some(new) = *new {
                predecessors[new] = Some(old);
            }
        }
        predecessors
    }
}

/// A copy of everything that [`Plant::migrate`] needs. It is cheap to make, and can be sent to
/// another thread.
pub(crate) struct Snapshot {
    state: State,
    inputs: Inputs,
    role: Role,
    boot: Boot,
}

impl Snapshot {
    pub(crate) fn to_plant(&self) -> Plant {
        let mut plant = Plant::new(self.state.clone(), self.role);
        (plant.inputs, plant.boot) = (self.inputs.clone(), self.boot);
        plant
    }
}

impl Plant {
    pub(crate) fn snapshot(&self) -> Snapshot {
        Snapshot {
            state: self.state().clone(),
            inputs: self.inputs.clone(),
            role: self.role,
            boot: self.boot,
        }
    }

    /// The names of the outputs that `reinit` with the new config would turn off. For a pin without
    /// a line, that means going back to its resting level.
    pub(crate) fn turned_off_by_reinit(&self, matching: &Matching) -> Vec<String> {
        let (old, new, chips) = (&matching.old, &matching.new, &self.state.chips);
        let lines = old.lines.entries().filter(|&(id, line)| {
            line.output && line.heartbeat.is_none() && chips.is_on(id) && !self.stays(id, matching)
        });
        let mut names = Vec::from_iter(lines.map(|(_, line)| line.name.to_string()));
        let mut named = new.lines.map(|_| false);
        let driven = old.ports().map(|port| Field::new(port, chips.driven(port)));
        for output in driven.flat_map(|pins| old.outputs_on(pins)) {
            let Output::Pin(pin) = output else { continue };
            let level = chips.value(output);
            let heir = matching.in_place_of(output).and_then(Output::line);
            if let Some(id) = heir.filter(|&id| new.lines[id].output) {
                let line = &new.lines[id];
                let is_on = (level != 0) != line.active_low;
                if is_on && line.initial == Some(0) && !std::mem::replace(&mut named[id], true) {
                    names.push(line.name.to_string());
                }
            } else if chips.resting_value(pin).is_some_and(|rest| rest != level) {
                names.push(old.pin_target(pin).label.to_string());
            }
        }
        names
    }

    /// The names of the lines that are not on now, and whose `initial` would turn them on.
    pub(crate) fn turned_on_by_reinit(&self, matching: &Matching) -> Vec<String> {
        let was = matching.predecessors();
        let starting = matching.new.lines.entries().filter(|&(id, line)| {
            let is_on = was[id].is_some_and(|was| self.state.chips.is_on(was));
            line.output && line.initial.is_some_and(|value| value != 0) && !is_on
        });
        starting.map(|(_, line)| line.name.to_string()).collect()
    }

    /// Whether a line that is on would be on after `reinit` too.
    fn stays(&self, line: LineId, matching: &Matching) -> bool {
        let Some(twin) = matching.lines[line] else {
            return false;
        };
        let is_ended = self.config().lines[line].has_rules()
            || self.state.jobs.running_on(Output::Line(line)).is_some();
        (matching.new.lines[twin].initial).map_or(!is_ended, |initial| initial != 0)
    }
}
