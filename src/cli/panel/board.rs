//! The panel's rows, each with its recent history. Nothing here does I/O or reads the clock.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use crate::rpc::protocol::Value;
use crate::rpc::protocol::reply::{CardStatus, LineStatus, Run, Status};

/// The time that one cell of a history strip covers.
pub(super) const CELL: Duration = Duration::from_millis(500);
const MAX_CELLS: usize = 120;
pub(super) const PORTS: [char; 3] = ['A', 'B', 'C'];

/// What a row's value did during the time that one cell covers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cell {
    Unknown,
    Steady(u64),
    Changed,
}

/// A line, or a pin that belongs to no line.
pub(super) struct Row {
    /// The name to use in requests.
    pub name: String,
    pub named: bool,
    /// The indices of its card and chip.
    pub chip: (usize, usize),
    pub pin: String,
    /// The row's runs of pins, lowest bits first. The first run decides where the row is listed.
    runs: Vec<Run>,
    pub width: u8,
    /// The largest value that the row can have.
    pub most: u64,
    pub output: bool,
    pub value: Option<u64>,
    pub count: Option<u64>,
    /// The cells of the history strip, oldest first.
    pub history: VecDeque<Cell>,
}

impl Row {
    fn of_line(line: &LineStatus, chip: (usize, usize)) -> Self {
        Self {
            name: line.name.clone(),
            named: true,
            chip,
            pin: line.pin.clone(),
            runs: line.all_runs(),
            width: line.width,
            most: line.most(),
            output: line.direction == "output",
            value: line.value.as_ref().and_then(Value::number),
            count: line.count,
            history: VecDeque::new(),
        }
    }

    fn steady(&self) -> Cell {
        self.value.map_or(Cell::Unknown, Cell::Steady)
    }

    fn observe(&mut self, value: Option<u64>) {
        let edge = self.value.zip(value).is_some_and(|(old, new)| old != new);
        self.value = value;
        let cell = match self.history.pop_back() {
            Some(Cell::Changed) => Cell::Changed,
            _ if edge => Cell::Changed,
            _ => self.steady(),
        };
        self.history.push_back(cell);
    }
}

/// The latest status, and the rows that the panel builds from it.
pub(super) struct Board {
    pub status: Status,
    /// The rows, ordered by card, chip and pin.
    pub rows: Vec<Row>,
}

impl Board {
    pub(super) fn new(status: Status) -> Self {
        let rows = rows(&status);
        Self { status, rows }
    }

    /// Applies a new status. A row that still exists keeps its history.
    pub(super) fn update(&mut self, status: Status) {
        let old = self.rows.drain(..).map(|row| (row.name.clone(), row));
        let mut old: HashMap<_, _> = old.collect();
        *self = Self::new(status);
        for row in &mut self.rows {
            if let Some(old) = old.remove(&row.name) {
                let value = std::mem::replace(&mut row.value, old.value);
                row.history = old.history;
                row.observe(value);
            }
        }
    }

    /// Applies a change event, which may be too brief for any status to show.
    pub(super) fn change(&mut self, name: &str, value: &Value) {
        if let Some(row) = self.rows.iter_mut().find(|row| row.name == name) {
            row.observe(value.number());
        }
    }

    /// Starts the next cell of every history strip. The cell is blank unless `live` is true.
    pub(super) fn advance(&mut self, live: bool) {
        for row in &mut self.rows {
            row.value = row.value.filter(|_| live);
            if row.history.len() >= MAX_CELLS {
                row.history.pop_front();
            }
            row.history.push_back(row.steady());
        }
    }

    /// The levels of a row's pins, lowest in bit 0.
    pub(super) fn levels(&self, row: &Row) -> Option<u32> {
        let card = self.status.cards.get(row.chip.0)?;
        row.runs.iter().rev().try_fold(0, |higher: u32, run| {
            let port = card.chips.get(run.chip)?.ports.get(usize::from(run.port))?;
            let width = run.width.clamp(1, 8);
            Some(higher << width | u32::from(port.levels? >> run.bit & (0xff >> (8 - width))))
        })
    }

    /// Returns a row's scaled amount, description and device class, where its line has them.
    pub(super) fn labels(&self, row: &Row) -> Vec<String> {
        let line = self.status.lines.iter().find(|line| line.name == row.name);
        let labels = line.map(|line| {
            let class = line.device_class.as_ref().map(|class| format!("({class})"));
            [line.amount(row.value), line.description.clone(), class]
        });
        labels.into_iter().flatten().flatten().collect()
    }
}

fn rows(status: &Status) -> Vec<Row> {
    let mut all = Vec::new();
    for (index, card) in status.cards.iter().enumerate() {
        let lines = status.lines.iter().filter(|line| line.card == card.name);
        let taken: Vec<Run> = lines.flat_map(LineStatus::all_runs).collect();
        for chip in 0..card.chips.len() {
            let here = |line: &&LineStatus| line.card == card.name && line.chip == chip;
            let lines = status.lines.iter().filter(here);
            let mut rows: Vec<_> = lines
                .map(|line| Row::of_line(line, (index, chip)))
                .collect();
            add_pins(&mut rows, &taken, status, card, (index, chip));
            rows.sort_by_key(|row| row.runs.first().map(|run| (run.port, run.bit)));
            all.append(&mut rows);
        }
    }
    all
}

/// Adds the pins of a chip that belong to no stream, and are not `taken` by a line.
fn add_pins(
    rows: &mut Vec<Row>,
    taken: &[Run],
    status: &Status,
    card: &CardStatus,
    chip: (usize, usize),
) {
    let mut prefix = String::new();
    if status.cards.len() > 1 {
        prefix += &format!("{}:", card.name);
    }
    if card.chips.len() > 1 {
        prefix += &format!("{}.", chip.1);
    }
    for ((state, letter), port) in card.chips[chip.1].ports.iter().zip(PORTS).zip(0..) {
        for bit in (0..8_u8).filter(|bit| (state.outputs | state.inputs) >> bit & 1 == 1) {
            let covers = |run: &Run| {
                (run.chip, run.port) == (chip.1, port)
                    && bit.checked_sub(run.bit).is_some_and(|n| n < run.width)
            };
            if taken.iter().any(covers) {
                continue;
            }
            rows.push(Row {
                name: format!("{prefix}{letter}{bit}"),
                named: false,
                chip,
                pin: format!("{letter}{bit}"),
                runs: vec![Run {
                    chip: chip.1,
                    port,
                    bit,
                    width: 1,
                }],
                width: 1,
                most: 1,
                output: state.outputs >> bit & 1 == 1,
                value: state.levels.map(|levels| u64::from(levels >> bit & 1)),
                count: None,
                history: VecDeque::new(),
            });
        }
    }
}
