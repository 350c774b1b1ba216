//! How the cards, pins and lines of one configuration appear in the next.

use std::sync::Arc;

use crate::config::{ById, CardId, Config, Field, LineId, Output};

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

    /// The same pins in the new numbering.
    pub(super) fn field(&self, field: Field) -> Option<Field> {
        let old = &self.old.chips[field.chip()];
        let chip = self.new.cards[self.cards[old.card]?].chips.get(old.index)?;
        Some(Field::new(chip.port(field.letter()), field.mask))
    }

    /// What the new file has on an output's first pin, however it is wired.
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
