//! The panel's state, and how each key changes it. Nothing here does I/O or reads the clock.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::board::{Board, Row};
use crate::rpc::protocol::reply::Status;
use crate::rpc::protocol::request::{DriveInputs, Pulse};
use crate::rpc::protocol::{Map, Request, Value};

/// An armed panel that nobody touches for this long disarms itself.
const DISARM_TIMEOUT: Duration = Duration::from_secs(300);
/// Key presses that are closer together than this come from a key that is held down. They are
/// ignored, since they would make a relay chatter.
const REPEAT: Duration = Duration::from_millis(100);
/// The pulse lengths that `[` and `]` step through, in milliseconds.
const PULSES: [u64; 9] = [20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000];

/// A request that a key asks for.
#[derive(Debug, PartialEq)]
pub(super) struct Command {
    pub request: Request,
    /// The message to show once the request has finished.
    pub summary: String,
    /// Whether it only turns a line off, and so is harmless if it arrives late.
    pub is_turn_off: bool,
}

/// Which part of the panel receives key presses.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Focus {
    Rows,
    Filter,
    Help,
    Quit,
}

/// Everything that the panel shows, and the user's selection and settings.
pub(super) struct State {
    pub board: Board,
    pub focus: Focus,
    pub armed: bool,
    /// Whether the daemon answers.
    pub live: bool,
    pub pulse: Duration,
    pub filter: String,
    pub message: String,
    /// The first table row on the screen, and how many fit. Drawing sets both.
    pub scroll: usize,
    pub page: usize,
    all_pins: bool,
    /// The selected row is stored by name, so that a reload cannot move another line under the
    /// cursor.
    selected: String,
    last_key: Option<(KeyCode, Instant)>,
}

/// The state, shared with the thread that draws it.
#[derive(Clone)]
pub(super) struct Shared(pub Arc<Mutex<State>>);

impl Shared {
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Formats a duration as a user would type it.
pub(super) fn span(duration: Duration) -> String {
    match duration.as_micros() as f64 / 1000.0 {
        ms if ms < 1000.0 => format!("{ms}ms"),
        ms => format!("{}s", ms / 1000.0),
    }
}

impl State {
    pub(super) fn new(status: Status, pulse: Duration) -> Self {
        let mut state = Self {
            all_pins: status.lines.is_empty(),
            board: Board::new(status),
            focus: Focus::Rows,
            armed: false,
            live: true,
            pulse,
            filter: String::new(),
            message: String::new(),
            scroll: 0,
            page: 1,
            selected: String::new(),
            last_key: None,
        };
        state.step(0);
        state
    }

    /// Returns the rows that match the filter. A chip without lines shows its pins instead.
    pub(super) fn visible(&self) -> Vec<&Row> {
        let filter = self.filter.to_lowercase();
        let matches = |text: &str| filter.is_empty() || text.to_lowercase().contains(&filter);
        let chips = self.board.rows.chunk_by(|a, b| a.chip == b.chip);
        let shown = chips.flat_map(|chip| {
            let pins = self.all_pins || !chip.iter().any(|row| row.named);
            chip.iter().filter(move |row| row.named || pins)
        });
        shown
            .filter(|row| matches(&row.name) || matches(&row.pin))
            .collect()
    }

    pub(super) fn cursor(&self) -> Option<usize> {
        self.visible()
            .iter()
            .position(|row| row.name == self.selected)
    }

    pub(super) fn disarm(&mut self, why: &str) {
        self.message = match std::mem::take(&mut self.armed) {
            true => format!("{why}; disarmed"),
            false => why.to_owned(),
        };
    }

    pub(super) fn tick(&mut self, now: Instant) {
        if self.armed
            && self
                .last_key
                .is_some_and(|(_, then)| now - then >= DISARM_TIMEOUT)
        {
            self.disarm("no key for 5 minutes");
        }
        if self.cursor().is_none() && !self.armed {
            self.step(0);
        }
    }

    /// Handles a key that was pressed at `now`.
    pub(super) fn press(&mut self, key: KeyEvent, now: Instant) -> Option<Command> {
        let last = self.last_key.replace((key.code, now));
        let held = last.is_some_and(|(code, then)| code == key.code && now - then < REPEAT);
        if key
            .modifiers
            .intersects(KeyModifiers::CONTROL | KeyModifiers::ALT)
        {
            if key.modifiers == KeyModifiers::CONTROL && key.code == KeyCode::Char('c') {
                self.focus = Focus::Quit;
            }
            return None;
        }
        match self.focus {
            Focus::Rows => return self.press_on_rows(key.code, held),
            Focus::Filter => self.press_on_filter(key.code),
            Focus::Help => self.focus = Focus::Rows,
            Focus::Quit => {}
        }
        None
    }

    fn press_on_filter(&mut self, code: KeyCode) {
        match code {
            KeyCode::Char(letter) if self.filter.len() < 32 => self.filter.push(letter),
            KeyCode::Backspace => _ = self.filter.pop(),
            KeyCode::Enter | KeyCode::Up | KeyCode::Down => self.focus = Focus::Rows,
            KeyCode::Esc => (self.filter, self.focus) = (String::new(), Focus::Rows),
            _ => {}
        }
        self.step(0);
    }

    fn press_on_rows(&mut self, code: KeyCode, held: bool) -> Option<Command> {
        use KeyCode::*;
        if held && matches!(code, Char(' ' | 'p' | '+' | '-' | 'a')) {
            return None;
        }
        self.message.clear();
        let lengths = PULSES.map(Duration::from_millis).into_iter();
        let pulse = self.pulse;
        match code {
            Char('q') => self.focus = Focus::Quit,
            Char('?' | 'h') | F(1) => self.focus = Focus::Help,
            Char('/') => self.focus = Focus::Filter,
            Up | Char('k') => self.step(-1),
            Down | Char('j') => self.step(1),
            PageUp => self.step(-(self.page as isize)),
            PageDown => self.step(self.page as isize),
            Home | Char('g') => self.step(isize::MIN),
            End | Char('G') => self.step(isize::MAX),
            Tab => self.next_chip(),
            Char('u') => {
                self.all_pins = !self.all_pins;
                self.step(0);
            }
            Char('[') => self.pulse = lengths.rev().find(|&d| d < pulse).unwrap_or(pulse),
            Char(']') => self.pulse = { lengths }.find(|&d| d > pulse).unwrap_or(pulse),
            Char('a') => self.armed = !self.armed && self.live,
            Esc if self.armed => self.armed = false,
            Esc => self.filter.clear(),
            Char(key @ (' ' | 'p' | '0' | '+' | '-')) => match self.command(key) {
                Ok(command) => return Some(command),
                Err(why) => self.message = why,
            },
            _ => {}
        }
        None
    }

    fn step(&mut self, by: isize) {
        let index = self.cursor().unwrap_or(0).saturating_add_signed(by);
        let visible = self.visible();
        if let Some(row) = visible.get(index).or(visible.last()) {
            self.selected = row.name.clone();
        }
    }

    fn next_chip(&mut self) {
        let visible = self.visible();
        let here = self.cursor().map(|index| visible[index].chip);
        let next = visible.iter().find(|row| Some(row.chip) > here);
        if let Some(row) = next.or(visible.first()) {
            self.selected = row.name.clone();
        }
    }

    fn command(&self, key: char) -> Result<Command, String> {
        if !self.armed {
            return Err("read-only: press a to arm".into());
        }
        let row = self.visible()[self.cursor().ok_or("no row is selected")?];
        let name = &row.name;
        if !row.output && !self.board.status.info.mock {
            return Err(format!("{name} is an input"));
        }
        if !row.named && matches!(key, 'p' | '0') {
            return Err(format!(
                "{name} is a pin without a line, so it has no on or off; Space inverts it"
            ));
        }
        let shown = || row.value.ok_or(format!("{name} cannot be read"));
        // Send an explicit value and not a toggle, so that a change which is not on the screen yet
        // cannot invert the result.
        let number = match key {
            'p' if row.output && row.width == 1 => return Ok(self.pulse_of(name)),
            'p' => return Err("only an output of one pin can be pulsed".into()),
            ' ' if row.width > 1 => return Err(format!("{name} is a number: use +, - and 0")),
            ' ' => shown()? ^ 1,
            '+' => row.most.min(shown()? + 1),
            '-' => shown()?.saturating_sub(1),
            _ => 0,
        };
        let value = match row.named && row.width == 1 {
            true => Value::Bool(number == 1),
            false => Value::Number(number),
        };
        let summary = format!("{name}={value}");
        let values = Map(vec![(name.clone(), value)]);
        let (request, verb) = match row.output {
            true => (Request::Set(values.into()), "set"),
            false => {
                let duration = None;
                (Request::SimDrive(DriveInputs { values, duration }), "drove")
            }
        };
        Ok(Command {
            request,
            summary: format!("{verb} {summary}"),
            is_turn_off: row.named && number == 0,
        })
    }

    fn pulse_of(&self, name: &str) -> Command {
        Command {
            // The pulse is not detached, so it ends when the panel exits, at the latest.
            request: Request::Pulse(Pulse::new(vec![name.to_owned()], self.pulse)),
            summary: format!("pulsed {name} for {}", span(self.pulse)),
            is_turn_off: false,
        }
    }
}
