//! Draws the panel. Its marks are all ASCII, and colour only repeats what the text says.

use ratatui::Frame;
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span, Text};

use super::board::{Board, CELL, Cell, PORTS, Row};
use super::state::{Focus, State, span};

/// The smallest terminal that the panel fits in, in columns and rows.
const SMALLEST: (u16, u16) = (60, 10);
/// The most rows that the faults may take from the table. A message has the same limit.
const MAX_NOTE_ROWS: usize = 3;
const TIMER_WIDTH: usize = 14;
const PIN_WIDTH: usize = 5;

const HELP: &str = "
  Up Down  j k      move           PgUp PgDn  Home End   move further
  Tab               next chip      /                     filter by name or pin
  u                 show or hide the pins that have no line
  a                 arm or disarm; Esc, or 5 idle minutes, disarms
  q                 quit: a pulse ends, and other outputs stay as they are

  Once armed
  Space             toggle an output; on the mock, also an input
  0                 turn off, which also ends a pulse
  p                 pulse          [ ]                   shorter, longer pulses
  + -               step a number

  VALUE is logical, with active_low applied. LEVEL is what the pin carries.
  History           _ off or 0     # on or 1     = a number     | a change
";

fn remaining(ms: u64) -> String {
    match ms.div_ceil(1000) {
        ..10 => format!("{:.1}s", ms as f64 / 1000.0),
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}min", seconds.div_ceil(60)),
        seconds => format!("{}h", seconds.div_ceil(3600)),
    }
}

fn columns(text: &str) -> usize {
    Span::raw(text).width()
}

/// Pads or cuts text to `width` columns. No control character gets to the terminal.
fn fit(text: &str, width: usize) -> String {
    let plain = text.replace(char::is_control, " ");
    let mut text: String = plain.chars().take(width + 1).collect();
    if columns(&text) > width {
        while columns(&text) >= width && text.pop().is_some() {}
        text.push('~');
    }
    let padding = " ".repeat(width.saturating_sub(columns(&text)));
    text + &padding
}

fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut rows: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        let full = rows.len() == MAX_NOTE_ROWS;
        match rows.last_mut() {
            Some(row) if full || row.len() + word.len() < width => *row += &format!(" {word}"),
            _ => rows.push(word.to_owned()),
        }
    }
    rows
}

/// The layout of one frame.
struct View<'a> {
    board: &'a Board,
    colour: bool,
    width: usize,
    /// The width of the NAME column.
    name: usize,
    /// The width of the VALUE and LEVEL columns.
    value: usize,
    count: usize,
    history: usize,
}

pub(super) fn draw(frame: &mut Frame, state: &mut State, colour: bool) {
    let area = frame.area();
    if area.width < SMALLEST.0 || area.height < SMALLEST.1 {
        state.armed = false;
        let text = format!("The panel needs {}x{}.\nq quits.", SMALLEST.0, SMALLEST.1);
        return frame.render_widget(Text::from(text), area);
    }
    let view = View::new(&state.board, area.width.into(), colour);
    let mut lines = vec![view.title(state)];
    let footer = view.footer(state);
    let page = usize::from(area.height)
        .saturating_sub(footer.len() + 2)
        .max(1);
    let mut scroll = state.scroll;
    if state.focus == Focus::Help {
        lines.extend(HELP.lines().take(page + 1).map(Line::from));
    } else {
        let (mut table, headings, cursor) = view.table(state);
        // One row of margin leaves room for the heading of the topmost chip, which always stays on
        // the screen.
        let margin = cursor.saturating_sub(usize::from(page > 1));
        scroll = scroll.clamp((cursor + 1).saturating_sub(page), margin);
        scroll = scroll.min(table.len().saturating_sub(page));
        if let Some(&heading) = headings
            .iter()
            .rfind(|&&row| row <= scroll && scroll < cursor)
        {
            table.swap(heading, scroll);
        }
        lines.push(view.heading());
        lines.extend(table.into_iter().skip(scroll).take(page));
    }
    lines.resize(page + 2, Line::default());
    lines.extend(footer);
    (state.scroll, state.page) = (scroll, page);
    frame.render_widget(Text::from(lines), area);
}

impl<'a> View<'a> {
    fn new(board: &'a Board, width: usize, colour: bool) -> Self {
        let counts = board.rows.iter().filter_map(|row| row.count);
        let count = counts.max().map_or(0, |most| most.to_string().len()).max(5);
        // A level in hex is never shorter than its value in decimal.
        let widest = board.rows.iter().map(|row| row.width).max().unwrap_or(0);
        let value = usize::from(2 + widest.div_ceil(4)).max(5);
        // The cursor, PIN, DIR, TIMER and the gaps have fixed widths.
        let spare = width.saturating_sub(14 + PIN_WIDTH + 2 * value + TIMER_WIDTH + count);
        let longest = board.rows.iter().map(|row| columns(&row.name)).max();
        let name = longest.unwrap_or(0).max(8).min((spare * 3 / 4).max(4));
        Self {
            board,
            colour,
            width,
            name,
            value,
            count,
            history: spare.saturating_sub(name).min(120) & !1,
        }
    }

    fn tint(&self, colour: Color) -> Style {
        match self.colour {
            true => Style::new().fg(colour).bold(),
            false => Style::new().bold(),
        }
    }

    /// A row with text at both ends.
    fn spread(&self, left: &str, right: &str) -> String {
        fit(left, self.width.saturating_sub(right.len() + 1)) + " " + right
    }

    fn title(&self, state: &State) -> Line<'static> {
        let info = &self.board.status.info;
        let mut title = String::from(" dio8255");
        if info.mock {
            title += "  MOCK";
        }
        title += if info.daemon.is_some() {
            "  daemon"
        } else {
            "  direct"
        };
        if let Some(cursor) = state.cursor() {
            title += &format!("  row {} of {}", cursor + 1, state.visible().len());
        }
        if !state.filter.is_empty() {
            title += &format!("  /{}", state.filter);
        }
        let (mode, style) = match (state.live, state.armed) {
            (false, _) => ("NO ANSWER ", self.tint(Color::Yellow)),
            (true, true) => ("*** ARMED *** ", self.tint(Color::Red)),
            (true, false) => ("read-only ", Style::new()),
        };
        Line::styled(self.spread(&title, mode), style.reversed())
    }

    fn heading(&self) -> Line<'static> {
        let covered = span(CELL * self.history as u32);
        let text = format!(
            "  {} PIN   DIR {} {} {} {:>count$} TIMER",
            fit("NAME", self.name),
            fit("VALUE", self.value),
            fit("LEVEL", self.value),
            fit(&format!("LAST {covered}"), self.history),
            "COUNT",
            count = self.count,
        );
        Line::styled(text, Style::new().bold())
    }

    /// Every row of the table, with the indexes of the chips' headings and of the selected row.
    fn table(&self, state: &State) -> (Vec<Line<'static>>, Vec<usize>, usize) {
        let visible = state.visible();
        let selected = state.cursor().map(|index| &visible[index].name);
        let (mut table, mut headings, mut cursor) = (Vec::new(), Vec::new(), 0);
        for rows in visible.chunk_by(|a, b| a.chip == b.chip) {
            headings.push(table.len());
            table.push(self.chip(rows[0].chip));
            for row in rows {
                let is_selected = selected == Some(&row.name);
                if is_selected {
                    cursor = table.len();
                }
                table.push(self.row(row, is_selected));
            }
        }
        let streams = self.board.status.streams.iter();
        for stream in streams.filter(|stream| stream.name.contains(&state.filter)) {
            let text = format!(
                "stream {}  {}:{}.{}  {}  sent {}  received {}",
                stream.name,
                stream.card,
                stream.chip,
                stream.port,
                stream.direction,
                stream.sent,
                stream.received
            );
            table.push(Line::styled(fit(&text, self.width), self.tint(Color::Cyan)));
        }
        if table.is_empty() {
            table.push("  nothing matches; press / then Esc to clear the filter".into());
        }
        (table, headings, cursor)
    }

    fn chip(&self, (card, chip): (usize, usize)) -> Line<'static> {
        let card = &self.board.status.cards[card];
        let mut text = format!("{}  {}", card.name, card.model);
        if let Some(address) = &card.address {
            text += &format!("@{address}");
        }
        if card.chips.len() > 1 {
            text += &format!("  chip {chip}");
        }
        if !card.set_up {
            text += "  not initialized";
        }
        let ports = card.chips[chip].ports.iter().zip(PORTS);
        let ports = ports.map(|(port, letter)| match port.levels {
            Some(levels) => format!("{letter}={levels:#04x} "),
            None => format!("{letter}=-    "),
        });
        let text = self.spread(&text, &ports.collect::<String>());
        Line::styled(text, self.tint(Color::Cyan))
    }

    fn row(&self, row: &Row, selected: bool) -> Line<'static> {
        let value = match (row.value, row.named && row.width == 1) {
            (None, _) => "?".into(),
            (Some(0), true) => "off".into(),
            (Some(_), true) => "ON".into(),
            (Some(number), false) => number.to_string(),
        };
        let level = match (row.value.and(self.board.levels(row)), row.width) {
            (None, _) => "?".into(),
            (Some(0), 1) => "low".into(),
            (Some(_), 1) => "high".into(),
            (Some(levels), _) => format!("{levels:#04x}"),
        };
        let value_style = match row.value {
            Some(1..) if row.named => self.tint(Color::Green),
            _ => Style::new(),
        };
        let label = format!(
            "{} {} {} {}",
            if selected { '>' } else { ' ' },
            fit(&row.name, self.name),
            fit(&row.pin, PIN_WIDTH),
            if row.output { "out" } else { "in " },
        );
        let count = row.count.map(|count| count.to_string()).unwrap_or_default();
        let rest = format!(
            " {} {} {count:>width$} {}",
            fit(&level, self.value),
            self.strip(row),
            self.timer(&row.name),
            width = self.count,
        );
        let label_style = if selected {
            Style::new().reversed()
        } else {
            Style::new()
        };
        Line::from(vec![
            Span::styled(label, label_style),
            Span::styled(format!(" {}", fit(&value, self.value)), value_style),
            Span::raw(rest),
        ])
    }

    fn strip(&self, row: &Row) -> String {
        let older = row.history.len().saturating_sub(self.history);
        let marks = row.history.iter().skip(older).map(|cell| match cell {
            Cell::Unknown => ' ',
            Cell::Changed => '|',
            Cell::Steady(0) => '_',
            Cell::Steady(_) if row.width == 1 => '#',
            Cell::Steady(_) => '=',
        });
        format!("{:>1$}", marks.collect::<String>(), self.history)
    }

    /// Describes the line's trip if it has one, and otherwise its timer that ends first.
    fn timer(&self, name: &String) -> String {
        let status = &self.board.status;
        let timers = (status.timers.iter())
            .filter(|timer| timer.names.contains(name))
            .map(|timer| (timer.kind.as_str(), timer.remaining_ms));
        let watchdogs = status
            .watchdogs
            .iter()
            .filter(|dog| dog.lines.contains(name));
        let mut tripped = status.lines.iter().filter(|line| line.tripped);
        if watchdogs.clone().any(|dog| dog.tripped) || tripped.any(|line| line.name == *name) {
            return "TRIPPED".into();
        }
        let running = watchdogs.filter(|dog| dog.remaining_ms.is_some());
        let timers = timers.chain(running.map(|dog| ("watchdog", dog.remaining_ms)));
        match timers.min_by_key(|(_, ms)| ms.unwrap_or(u64::MAX)) {
            Some((kind, Some(ms))) => format!("{kind} {}", remaining(ms)),
            Some((kind, None)) => kind.into(),
            None => String::new(),
        }
    }

    fn faults(&self) -> Vec<String> {
        let status = &self.board.status;
        let faults = status.info.faults.iter().map(|fault| match &fault.card {
            Some(card) if !fault.message.contains(card) => {
                format!("FAULT {card}: {}", fault.message)
            }
            _ => format!("FAULT {}", fault.message),
        });
        let trips = (status.watchdogs.iter().filter(|dog| dog.tripped)).map(|dog| {
            format!(
                "TRIPPED watchdog {0}; `dio8255 clear {0}` clears it",
                dog.name
            )
        });
        let lines = status.lines.iter().filter(|line| line.tripped).map(|line| {
            format!(
                "TRIPPED feedback of {0}; `dio8255 clear {0}` clears it",
                line.name
            )
        });
        let latched = status.lines.iter().filter(|line| line.latched);
        let latched =
            latched.map(|line| format!("LATCHED {0}; `dio8255 clear {0}` clears it", line.name));
        let mut all: Vec<_> = faults.chain(trips).chain(lines).chain(latched).collect();
        if let [only] = &all[..] {
            return wrap(only, self.width);
        }
        if all.len() > MAX_NOTE_ROWS {
            let more = all.split_off(MAX_NOTE_ROWS - 1).len();
            all.push(format!("and {more} more; `dio8255 status` shows all"));
        }
        all
    }

    /// The details of the selected row that do not fit in the table. `None` if no row has any.
    fn details(&self, state: &State) -> Option<String> {
        // Truncated names may look alike, and the user must not switch the wrong line.
        let is_cut = |row: &Row| columns(&row.name) > self.name || row.pin.len() > PIN_WIDTH;
        let labelled = self.board.status.lines.iter().any(|line| line.has_labels());
        let cursor = state.cursor();
        let row =
            state.visible()[cursor.filter(|_| labelled || self.board.rows.iter().any(is_cut))?];
        let mut parts = vec![row.name.clone()];
        parts.extend((row.pin.len() > PIN_WIDTH).then(|| row.pin.clone()));
        parts.extend(self.board.labels(row));
        Some(format!("  {}", parts.join("  ")))
    }

    fn footer(&self, state: &State) -> Vec<Line<'static>> {
        let line = |text: &String, style| Line::styled(fit(text, self.width), style);
        let mut active_faults = self.board.status.info.faults.iter();
        let mut message = match active_faults.any(|fault| fault.message == state.message) {
            true => vec!["failed: see the fault above".into()],
            false => wrap(&state.message, self.width),
        };
        message.resize(message.len().max(1), String::new());
        let keys = match (state.focus, state.armed) {
            (Focus::Filter, _) => format!(" filter: {}_   Enter keep  Esc clear", state.filter),
            (Focus::Help, _) => " any key returns".into(),
            (_, true) => format!(
                " Space toggle  0 off  p pulse {}  +/- number  a disarm  ? help  q quit",
                span(state.pulse)
            ),
            (_, false) => {
                " a arm  arrows move  Tab next chip  / filter  u all pins  ? help  q quit".into()
            }
        };
        let faults = self.faults();
        let faults = faults
            .iter()
            .map(|fault| line(fault, self.tint(Color::Red)));
        let selected = self.details(state);
        (selected.iter().map(|name| line(name, Style::new().bold())))
            .chain(faults)
            .chain(message.iter().map(|row| line(row, Style::new())))
            .chain([line(&keys, Style::new().reversed())])
            .collect()
    }
}
