//! Faults: outputs that do not read back as they were written.

use std::collections::BTreeMap;

use super::chips::Chips;
use crate::config::{CardId, Config, Field, LineId, Pins, PortId};
use crate::error::{Error, error};

/// The outputs of one port that read back wrong.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Mismatch {
    pub wrong: Field,
    /// The byte that the port last read.
    pub read: u8,
    /// Whether the cause may be an empty slot or a chip that was reset, rather than just stuck
    /// pins. In those cases nothing drives the bus or the pins, so they float high.
    pub floating: bool,
}

impl Mismatch {
    /// The outputs in a byte read from a port that contradict its latch.
    pub(crate) fn find(chips: &Chips, port: PortId, read: u8) -> Option<Self> {
        let wrong = Field::new(
            port,
            (read ^ chips.latches[port]) & chips.pins_to_verify(port),
        );
        (wrong.mask != 0).then_some(Self {
            wrong,
            read,
            floating: read == 0xff,
        })
    }

    pub(crate) fn error(self, config: &Config) -> Error {
        let card = &config.cards[config.card_of(self.wrong.port)];
        let pins = self.wrong.each_pin().map(|pin| {
            let level = ["low", "high"][usize::from(pin.extract(self.read))];
            let label = config.pin_target(pin).label;
            match config.lines_on(pin).next() {
                Some(line) => format!("{label} ({}) reads {level}", config.lines[line].name),
                None => format!("{label} reads {level}"),
            }
        });
        let (name, label, pins) = (&card.name, card.label(), Vec::from_iter(pins).join(", "));
        let what =
            format!("card {name} ({label}) has a fault: {pins}, which is not what was written");
        match self.floating {
            true => error!(
                ReadBack,
                "{what}: no card answers, its chip was reset, or a pin is stuck";
                "check the card and its address, then run `dio8255 reinit`"
            ),
            false => error!(
                ReadBack,
                "{what}";
                "look for a short or an overload, or run `dio8255 reinit` if the chip was reset"
            ),
        }
    }
}

/// The active faults, at most one per port.
#[derive(Clone, Debug, Default)]
pub(crate) struct Faults(BTreeMap<PortId, Mismatch>);

impl Faults {
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = Mismatch> {
        self.0.values().copied()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn insert(&mut self, fault: Mismatch) {
        self.0.insert(fault.wrong.port, fault);
    }

    pub(super) fn remove(&mut self, port: PortId) {
        self.0.remove(&port);
    }

    pub(crate) fn on(&self, field: Field) -> Option<Mismatch> {
        let fault = self.0.get(&field.port).copied();
        fault.filter(|fault| fault.wrong.overlaps(field))
    }

    pub(crate) fn on_any(&self, pins: &Pins) -> Option<Mismatch> {
        pins.fields().find_map(|field| self.on(field))
    }

    /// The fault that contradicts the latch on any of these pins as it is now.
    pub(crate) fn contradiction(&self, chips: &Chips, pins: &Pins) -> Option<Mismatch> {
        pins.fields().find_map(|field| {
            let fault = self.on(field)?;
            let wrong = (fault.read ^ chips.latches[field.port]) & fault.wrong.mask;
            (wrong & field.mask != 0).then_some(fault)
        })
    }

    /// The fault that shows a line to be on while its latch says off.
    pub(super) fn stuck_on(&self, chips: &Chips, line: LineId) -> Option<Mismatch> {
        let fault = self.contradiction(chips, &chips.config().lines[line].pins);
        fault.filter(|_| !chips.is_on(line))
    }

    /// The fault that suggests that all ones from this port means "no card". A card is removed or
    /// reset as a whole, so the fault may be on any of the card's ports.
    pub(crate) fn floating(&self, config: &Config, port: PortId) -> Option<Mismatch> {
        let card = config.card_of(port);
        self.floating_on(config, card).next()
    }

    /// Whether the card with this port last read all ones where an output should be low now.
    pub(super) fn seems_gone(&self, chips: &Chips, port: PortId) -> bool {
        let mut floating = self.floating_on(chips.config(), chips.config().card_of(port));
        floating.any(|fault| fault.read == 0xff && chips.low_outputs(fault.wrong.port).mask != 0)
    }

    pub(crate) fn floating_on(
        &self,
        config: &Config,
        card: CardId,
    ) -> impl Iterator<Item = Mismatch> {
        let floating = self.iter().filter(|fault| fault.floating);
        floating.filter(move |fault| config.card_of(fault.wrong.port) == card)
    }

    /// A port's fault, updated with a byte just read from it.
    ///
    /// A pin's fault lasts until that same pin reads the other level. A pin that would not go low
    /// proves nothing by reading high, and no other pin can clear its fault.
    pub(super) fn after_reading(&self, chips: &Chips, port: PortId, read: u8) -> Option<Mismatch> {
        let old = self.on(Field::whole(port));
        let unproven = old.map_or(0, |old| old.wrong.mask & !(read ^ old.read));
        let found = Mismatch::find(chips, port, read).map_or(0, |fault| fault.wrong.mask);
        let newly_floating = read == 0xff && found & !unproven != 0;
        (unproven | found != 0).then_some(Mismatch {
            wrong: Field::new(port, unproven | found),
            read,
            floating: newly_floating || old.is_some_and(|old| old.floating),
        })
    }

    /// Finds a port that can prove that a card is present, because it has an output that should
    /// read low.
    pub(crate) fn witness(&self, chips: &Chips, card: CardId) -> Option<PortId> {
        let ports = chips.config().cards[card].ports();
        let lows = ports.map(|port| chips.low_outputs(port));
        let lows = lows.filter(|low| low.mask != 0);
        Some(lows.min_by_key(|&low| self.on(low).is_some())?.port)
    }
}
