//! The address of each line and trip in the Modbus tables. Addresses are derived from pin
//! positions. This module does no I/O.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::Serialize;

use super::frame::{Query, Table};
use super::order::Order;
use crate::error::{Error, Result, bail, error};
use crate::rpc::protocol::reply::{LineStatus, Status};
use crate::rpc::protocol::request::StatusParams;
use crate::rpc::protocol::{Value, Values};

/// The distance from one card's first address to the next card's.
const CARD_STRIDE: u16 = 1000;
/// Every pin's address is below this.
const PINS: u16 = 20_000;
/// A count, or a line of more than 16 pins, takes two registers. They start at this base plus twice
/// the pin's address. At the pin's own address, the second register could belong to another line.
const PAIRS: u16 = PINS;
/// An output's feedback trip, or an input's latch, is a bit at this base plus its pin's address. No
/// request can span both these bits and an output, so none can both clear a trip and turn a line
/// on.
const LINE_TRIPS: u16 = 30_000;
/// The trip of a line watchdog is a bit at this base plus the watchdog's number.
const WATCHDOGS: u16 = 60_000;

/// What an address stands for.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Content {
    Value,
    Count,
    Trip,
    Clear,
}

/// One row of the map.
#[derive(Serialize)]
pub(crate) struct Entry {
    pub table: Table,
    pub address: u16,
    /// How many addresses it takes.
    pub size: u16,
    pub name: String,
    /// `None` for a watchdog.
    pub pin: Option<String>,
    pub holds: Content,
    /// The value in the `status` reply. For a clear coil, this says whether its trip is active.
    #[serde(skip)]
    pub(super) reading: Option<u64>,
}

impl Entry {
    pub(super) fn is_watchdog(&self) -> bool {
        self.pin.is_none()
    }
}

impl Table {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Coil => "coil",
            Self::DiscreteInput => "discrete_input",
            Self::HoldingRegister => "holding_register",
            Self::InputRegister => "input_register",
        }
    }
}

impl Serialize for Table {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.name())
    }
}

impl Content {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Value => "value",
            Self::Count => "count",
            Self::Trip => "trip",
            Self::Clear => "clear",
        }
    }
}

impl Serialize for Content {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.name())
    }
}

impl Query {
    pub(super) fn addresses(&self) -> RangeInclusive<u16> {
        self.start..=self.start + (self.count - 1)
    }

    /// Whether the query addresses the coils that clear trips.
    pub(super) fn is_for_clears(&self) -> bool {
        self.table == Table::Coil && self.start >= LINE_TRIPS
    }
}

/// The address of a line's lowest pin; `None` unless its card is among the first 20 of `order`.
fn pin_address(order: &Order, line: &LineStatus) -> Option<u16> {
    let card = order.cards.iter().position(|name| *name == line.card)?;
    let pin = 24 * line.chip + 8 * usize::from(line.port) + usize::from(line.bit);
    let address = u16::try_from(usize::from(CARD_STRIDE) * card + pin).ok()?;
    (pin < CARD_STRIDE.into() && address < PINS).then_some(address)
}

/// The address map, with the readings of one `status` reply.
pub(crate) struct Map {
    /// The revision of the active config, or `None` if the status did not come from a daemon.
    pub(super) revision: Option<u64>,
    /// Sorted by table and address.
    entries: Vec<Entry>,
    /// How many pins each card has, by its number. One that the active config lacks has none.
    cards: Vec<usize>,
    /// The inputs by their pins' addresses, and whether each is debounced.
    inputs: BTreeMap<u16, (String, bool)>,
}

impl Map {
    pub(crate) fn new(status: &Status, order: &Order) -> Self {
        let pins = |name: &String| {
            let card = status.cards.iter().find(|card| card.name == *name);
            card.map_or(0, |card| 24 * card.chips.len())
        };
        let mut map = Self {
            revision: status.info.revision,
            entries: Vec::new(),
            cards: order.cards.iter().map(pins).collect(),
            inputs: BTreeMap::new(),
        };
        for line in &status.lines {
            if let Some(address) = pin_address(order, line) {
                map.add_line(line, address);
            }
        }
        for (name, address) in order.watchdogs.iter().zip(WATCHDOGS..=u16::MAX) {
            if let Some(watchdog) = status.watchdogs.iter().find(|dog| dog.name == *name) {
                map.add_trip(name, None, address, watchdog.tripped);
            }
        }
        map.entries
            .sort_by_key(|entry| (entry.table, entry.address));
        map
    }

    fn add_line(&mut self, line: &LineStatus, address: u16) {
        let pin = format!("{}:{}.{}", line.card, line.chip, line.pin);
        let entry = |table, address, size, holds, reading| Entry {
            table,
            address,
            size,
            name: line.name.clone(),
            pin: Some(pin.clone()),
            holds,
            reading,
        };
        let table = match (line.direction == "output", line.width == 1) {
            (true, true) => Table::Coil,
            (false, true) => Table::DiscreteInput,
            (true, false) => Table::HoldingRegister,
            (false, false) => Table::InputRegister,
        };
        let (value, pair) = (
            line.value.as_ref().and_then(Value::number),
            PAIRS + 2 * address,
        );
        self.entries.push(match line.width {
            ..=16 => entry(table, address, 1, Content::Value, value),
            _ => entry(table, pair, 2, Content::Value, value),
        });
        if line.count.is_some() {
            let count = entry(Table::InputRegister, pair, 2, Content::Count, line.count);
            self.entries.push(count);
        }
        if let Some(tripped) = line.trip() {
            self.add_trip(&line.name, Some(&pin), LINE_TRIPS + address, tripped);
        }
        if line.direction == "input" {
            let debounced = line.debounce.is_some();
            self.inputs.insert(address, (line.name.clone(), debounced));
        }
    }

    fn add_trip(&mut self, name: &str, pin: Option<&str>, address: u16, tripped: bool) {
        let both = [
            (Table::DiscreteInput, Content::Trip),
            (Table::Coil, Content::Clear),
        ];
        self.entries.extend(both.map(|(table, holds)| Entry {
            table,
            address,
            size: 1,
            name: name.to_owned(),
            pin: pin.map(str::to_owned),
            holds,
            reading: Some(tripped.into()),
        }));
    }

    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub(super) fn has_coil(&self, address: u16) -> bool {
        let place = |entry: &Entry| (entry.table, entry.address);
        let found = self
            .entries
            .binary_search_by_key(&(Table::Coil, address), place);
        found.is_ok()
    }

    /// The addresses of the trips that are active, or of those that are not.
    pub(super) fn trips(&self, active: bool) -> impl Iterator<Item = u16> {
        let is_wanted =
            move |e: &&Entry| e.holds == Content::Trip && e.reading == Some(active.into());
        self.entries.iter().filter(is_wanted).map(|e| e.address)
    }

    pub(super) fn debounced_inputs(&self) -> Vec<String> {
        let debounced = self.inputs.values().filter(|(_, debounced)| *debounced);
        debounced.map(|(name, _)| name.clone()).collect()
    }

    /// The entries that a query touches, in whole or in part.
    fn touched(&self, query: &Query) -> &[Entry] {
        let (first, last) = query.addresses().into_inner();
        let is_before = |e: &Entry| (e.table, e.address + (e.size - 1)) < (query.table, first);
        let rest = &self.entries[self.entries.partition_point(is_before)..];
        &rest[..rest.partition_point(|e| (e.table, e.address) <= (query.table, last))]
    }

    /// The parameters of the smallest `status` request that can answer a query.
    pub(super) fn status_params(&self, query: &Query) -> StatusParams {
        let touched = self.touched(query);
        let lines = touched.iter().filter(|entry| !entry.is_watchdog());
        let mut names: Vec<String> = lines.map(|entry| entry.name.clone()).collect();
        if query.table == Table::InputRegister && query.start >= PAIRS {
            // A count has no entry while its saved total cannot be read. The total may have become
            // readable since, so ask for every input in the range.
            let (first, last) = query.addresses().into_inner();
            let inputs = self.inputs.range((first - PAIRS) / 2..=(last - PAIRS) / 2);
            names.extend(inputs.map(|(_, (name, _))| name.clone()));
        }
        StatusParams {
            explain: false,
            read: Some(touched.iter().any(|entry| entry.holds == Content::Value)),
            names: Some(names),
        }
    }

    /// The first address of the block that contains `address`. A block is one card's pins, register
    /// pairs or trips. The watchdogs form one more block.
    fn block(&self, table: Table, address: u16) -> Option<u16> {
        let is_bit = matches!(table, Table::Coil | Table::DiscreteInput);
        let (base, size) = match address {
            WATCHDOGS.. if is_bit => return Some(WATCHDOGS),
            LINE_TRIPS.. if is_bit => (LINE_TRIPS, 1),
            PAIRS.. if !is_bit => (PAIRS, 2),
            _ => (0, 1),
        };
        let pin = Some((address - base) / size).filter(|&pin| pin < PINS)?;
        let (card, on_card) = (pin / CARD_STRIDE, usize::from(pin % CARD_STRIDE));
        (on_card < *self.cards.get(usize::from(card))?).then(|| base + card * CARD_STRIDE * size)
    }

    /// Answers a read. Gaps read 0, so that a master can poll a block, but the read must touch
    /// an entry and stay within one block.
    pub(super) fn read(&self, query: &Query) -> Result<Vec<u16>> {
        let (touched, (first, last)) = (self.touched(query), query.addresses().into_inner());
        let block = self.block(query.table, first);
        if block.is_none() || touched.is_empty() {
            return Err(no_line(query.table, first));
        } else if self.block(query.table, last) != block {
            return Err(no_line(query.table, last));
        }
        let mut words = vec![0; query.count.into()];
        for entry in touched {
            let Some(reading) = entry.reading else {
                bail!(Hardware, "{} cannot be read", entry.name; "see `dio8255 status`");
            };
            for word in 0..entry.size {
                let index = (entry.address + word).checked_sub(first);
                if let Some(slot) = index.and_then(|index| words.get_mut(usize::from(index))) {
                    *slot = (reading >> (16 * (entry.size - 1 - word))) as u16;
                }
            }
        }
        Ok(words)
    }

    /// The entries that a write covers, in order. A write that includes an unused address fails: on
    /// an active-low rack, writing 0 to a pin without a line would close a relay.
    pub(super) fn written(&self, query: &Query) -> Result<&[Entry]> {
        let (touched, addresses) = (self.touched(query), query.addresses());
        let mut filled = 0;
        for entry in touched {
            let last = entry.address + (entry.size - 1);
            if !addresses.contains(&entry.address) || !addresses.contains(&last) {
                bail!(Name, "{} takes two registers", entry.name; "write both in one request");
            } else if entry.address != query.start + filled {
                break;
            }
            filled += entry.size;
        }
        match filled == query.count {
            true => Ok(touched),
            false => Err(no_line(query.table, query.start + filled)),
        }
    }

    /// Converts a write to line names and their values.
    pub(super) fn assignments(&self, query: &Query) -> Result<Values> {
        let mut words = query.values.iter().flatten().map(|&word| u64::from(word));
        let assignments = self.written(query)?.iter().map(|entry| {
            let own = words.by_ref().take(entry.size.into());
            let number = own.fold(0, |higher, word| higher << 16 | word);
            let value = match query.table {
                Table::Coil => Value::Bool(number != 0),
                _ => Value::Number(number),
            };
            (entry.name.clone(), value)
        });
        Ok(assignments.collect())
    }
}

fn no_line(table: Table, address: u16) -> Error {
    let table = table.name().replace('_', " ");
    error!(Name, "no line is at {table} {address}"; "see `dio8255 bridge modbus --map`")
}
