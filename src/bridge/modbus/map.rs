//! Where each line sits in the Modbus tables. Addresses follow the pins.

use serde::Serialize;

use super::frame::{Query, Table};
use crate::error::{Result, bail, error};
use crate::protocol::reply::{LineStatus, Status};
use crate::protocol::{Value, Values};

/// From one card's first address to the next one's.
const CARD_STRIDE: usize = 1000;
/// A count, or a line of more than 16 pins, takes two registers at this plus twice its pin's
/// address. At the pin's own address, the second could be another line's.
const PAIRS: usize = 20_000;

/// One row of the map.
#[derive(Serialize)]
pub(crate) struct Entry<'a> {
    #[serde(serialize_with = "table_name")]
    pub table: Table,
    pub address: u16,
    /// How many addresses it takes.
    pub size: u16,
    pub name: &'a str,
    pub pin: String,
    /// `value` or `count`.
    pub holds: &'static str,
    #[serde(skip)]
    reading: Option<u64>,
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

fn table_name<S: serde::Serializer>(table: &Table, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(table.name())
}

/// The address of a line's lowest pin; `None` past the 20th card.
pub(super) fn pin_address(status: &Status, line: &LineStatus) -> Option<u16> {
    let card = status
        .cards
        .iter()
        .position(|card| card.name == line.card)?;
    let pin = 24 * line.chip + 8 * usize::from(line.port) + usize::from(line.bit);
    let address = CARD_STRIDE * card + pin;
    (pin < CARD_STRIDE && address < PAIRS).then_some(address as u16)
}

/// Every entry, by table and address.
pub(crate) fn entries(status: &Status) -> Vec<Entry<'_>> {
    let mut entries = Vec::new();
    for line in &status.lines {
        let Some(address) = pin_address(status, line) else {
            continue;
        };
        let entry = |table, address, size, holds, reading| Entry {
            table,
            address,
            size,
            name: &line.name,
            pin: format!("{}:{}.{}", line.card, line.chip, line.pin),
            holds,
            reading,
        };
        let table = match (line.direction == "output", line.width == 1) {
            (true, true) => Table::Coil,
            (false, true) => Table::DiscreteInput,
            (true, false) => Table::HoldingRegister,
            (false, false) => Table::InputRegister,
        };
        let value = line.value.as_ref().and_then(Value::number);
        let pair = PAIRS as u16 + 2 * address;
        entries.push(match line.width {
            ..=16 => entry(table, address, 1, "value", value),
            _ => entry(table, pair, 2, "value", value),
        });
        if line.count.is_some() {
            entries.push(entry(Table::InputRegister, pair, 2, "count", line.count));
        }
    }
    entries.sort_by_key(|entry| (entry.table, entry.address));
    entries
}

/// The entry at each address of a query, with the number of its words that come after.
fn lookup<'e, 'a>(entries: &'e [Entry<'a>], query: &Query) -> Vec<Option<(&'e Entry<'a>, u16)>> {
    let mut found = vec![None; query.count.into()];
    for entry in entries.iter().filter(|entry| entry.table == query.table) {
        for word in 0..entry.size {
            let index = (entry.address + word).checked_sub(query.start);
            if let Some(slot) = index.and_then(|index| found.get_mut(usize::from(index))) {
                *slot = Some((entry, entry.size - 1 - word));
            }
        }
    }
    found
}

fn no_line(table: Table, address: u16) -> crate::error::Error {
    let table = table.name().replace('_', " ");
    error!(Name, "no line is at {table} {address}"; "see `dio8255 bridge modbus --map`")
}

/// Answers a read. Gaps read 0, so that a master can poll a block, but the block must hold
/// a line and stay on the pins of one card.
pub(super) fn read(status: &Status, query: &Query) -> Result<Vec<u16>> {
    let place = |address: u16| {
        let address = usize::from(address);
        let pin = address.checked_sub(PAIRS).map_or(address, |rest| rest / 2);
        let card = status.cards.get(pin / CARD_STRIDE)?;
        (pin % CARD_STRIDE < 24 * card.chips.len()).then_some((address < PAIRS, &card.name))
    };
    let last = query.start + (query.count - 1);
    let entries = entries(status);
    let found = lookup(&entries, query);
    if place(query.start).is_none() || found.iter().all(Option::is_none) {
        return Err(no_line(query.table, query.start));
    }
    if place(last) != place(query.start) {
        return Err(no_line(query.table, last));
    }
    let word = |(entry, after): (&Entry, u16)| match entry.reading {
        Some(reading) => Ok((reading >> (16 * after)) as u16),
        None => Err(error!(Hardware, "{} cannot be read", entry.name; "see `dio8255 status`")),
    };
    found.into_iter().map(|at| at.map_or(Ok(0), word)).collect()
}

/// Names the lines of a write. A gap fails it: on an active-low rack, 0 on a pin without a
/// line would close a relay.
pub(super) fn assignments(status: &Status, query: &Query, values: &[u16]) -> Result<Values> {
    let entries = entries(status);
    let (mut assignments, mut words) = (Values::default(), Vec::new());
    let found = lookup(&entries, query).into_iter().zip(values);
    for ((found, &word), address) in found.zip(query.start..=u16::MAX) {
        let (entry, after) = found.ok_or_else(|| no_line(query.table, address))?;
        if entry.address < query.start || address + after > query.start + (query.count - 1) {
            bail!(Name, "{} takes two registers", entry.name; "write both in one request");
        }
        words.push(u64::from(word));
        if after == 0 {
            let number = words.drain(..).fold(0, |higher, word| higher << 16 | word);
            let value = match query.table {
                Table::Coil => Value::Bool(number != 0),
                _ => Value::Number(number),
            };
            assignments.0.push((entry.name.to_owned(), value));
        }
    }
    Ok(assignments)
}
