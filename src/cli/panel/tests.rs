//! Tests the requests and screens that key presses produce, using a made-up status.

use std::time::{Duration, Instant};

use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;
use ratatui::style::Color;
use serde_json::json;

use super::state::State;
use super::view;
use crate::rpc::protocol::reply::Status;

/// A card with `chips` chips and a line on each pin: `line0` and so on, outputs on port A.
fn status(chips: usize, mock: bool) -> Status {
    let port = |outputs: u8| json!({ "levels": 0xff, "outputs": outputs, "inputs": !outputs });
    let chip = json!({ "word": 0x8b, "ports": [port(0xff), port(0), port(0)] });
    let lines = (0..24 * chips).map(|n| {
        let (port, bit) = (n / 8 % 3, n % 8);
        json!({
            "name": format!("line{n}"), "card": "rack", "chip": n / 24, "port": port, "bit": bit,
            "pin": format!("{}{bit}", ["A", "B", "C"][port]), "width": 1, "active_low": true,
            "direction": if port == 0 { "output" } else { "input" }, "value": false,
        })
    });
    let status = json!({
        "version": "0", "daemon": 1, "mock": mock, "addresses": [], "monotonic_ns": 0,
        "cards": [{
            "name": "rack", "model": "generic", "set_up": true, "poll": "1ms", "irq": "off",
            "answered": true, "interrupts": 0, "overruns": 0, "chips": vec![chip; chips],
        }],
        "lines": lines.collect::<Vec<_>>(),
        "timers": [], "watchdogs": [], "streams": [], "faults": [],
    });
    serde_json::from_value(status).unwrap()
}

fn panel(chips: usize, mock: bool) -> State {
    State::new(status(chips, mock), Duration::from_millis(500))
}

/// Types keys `gap_ms` apart, and returns the requests that they make.
fn typed(state: &mut State, keys: &str, gap_ms: u64) -> Vec<String> {
    let start = Instant::now();
    let commands = keys.chars().zip(0..).filter_map(|(key, n)| {
        let code = if key == '\n' {
            KeyCode::Enter
        } else {
            KeyCode::Char(key)
        };
        state.press(code.into(), start + Duration::from_millis(gap_ms * n))
    });
    let text =
        |request: crate::rpc::protocol::Request| format!("{} {}", request.method(), json!(request));
    commands.map(|command| text(command.request)).collect()
}

fn screen(state: &mut State, width: u16, height: u16) -> Vec<String> {
    let mut terminal = ratatui::Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal
        .draw(|frame| view::draw(frame, state, false))
        .unwrap();
    let cells = &terminal.backend().buffer().content;
    assert!(
        cells
            .iter()
            .all(|cell| cell.fg == Color::Reset && cell.bg == Color::Reset)
    );
    let rows = cells.chunks(width.max(1).into());
    rows.map(|row| row.iter().map(|cell| cell.symbol()).collect())
        .collect()
}

fn selected(state: &mut State) -> String {
    let rows = screen(state, 80, 24);
    let row = rows.iter().find(|row| row.starts_with('>')).unwrap();
    row.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn no_key_makes_a_request_until_the_panel_is_armed() {
    for key in (' '..='~').chain(['\n']).filter(|&key| key != 'a') {
        assert_eq!(
            typed(&mut panel(1, true), &format!("{key} p0+-"), 200),
            [""; 0]
        );
    }
    assert_eq!(typed(&mut panel(1, true), "aa p", 200), [""; 0]);
    assert_eq!(typed(&mut panel(1, true), "/a p", 200), [""; 0]);
}

#[test]
fn an_armed_panel_sets_and_pulses_the_selected_line() {
    assert_eq!(
        typed(&mut panel(1, false), "aj ]p0", 200),
        [
            r#"set {"values":{"line1":true}}"#,
            r#"pulse {"detach":false,"duration":"1s","names":["line1"]}"#,
            r#"set {"values":{"line1":false}}"#,
        ]
    );
}

#[test]
fn an_input_is_driven_only_on_the_mock() {
    let drive = r#"sim.drive {"values":{"line23":true}}"#;
    assert_eq!(typed(&mut panel(1, true), "aG ", 200), [drive]);
    assert_eq!(typed(&mut panel(1, false), "aG ", 200), [""; 0]);
}

#[test]
fn a_key_held_down_acts_once() {
    assert_eq!(
        typed(&mut panel(1, false), &format!("a{:40}", ""), 33).len(),
        1
    );
}

#[test]
fn an_idle_panel_disarms() {
    let mut state = panel(1, false);
    typed(&mut state, "a", 0);
    state.tick(Instant::now() + Duration::from_secs(200));
    assert!(state.armed);
    state.tick(Instant::now() + Duration::from_secs(301));
    assert!(!state.armed);
}

#[test]
fn no_row_is_selected_after_the_selected_line_is_removed() {
    let mut state = panel(2, true);
    typed(&mut state, "aG", 200);
    state.board.update(status(1, true));
    state.tick(Instant::now());
    assert_eq!(typed(&mut state, " ", 200), [""; 0]);
}

#[test]
fn each_of_192_lines_can_be_reached_at_80_by_24() {
    let mut state = panel(8, false);
    for n in 0..192 {
        assert!(selected(&mut state).starts_with(&format!("> line{n} ")));
        typed(&mut state, "j", 0);
    }
    typed(&mut state, "/NE10\n", 0);
    assert_eq!(selected(&mut state), "> line10 B2 in off high");
}

#[test]
fn a_brief_change_between_two_statuses_stays_in_the_history() {
    let mut state = panel(1, false);
    state.board.advance(true);
    state.board.advance(true);
    state.board.change("line0", &true.into());
    state.board.change("line0", &false.into());
    state.board.update(status(1, false));
    state.board.advance(true);
    assert_eq!(selected(&mut state), "> line0 A0 out off high _|_");
}

#[test]
fn a_feedback_trip_shows_in_its_row_and_in_the_footer() {
    let mut state = panel(1, false);
    state.board.status.lines[0].tripped = true;
    assert_eq!(selected(&mut state), "> line0 A0 out off high TRIPPED");
    let text = screen(&mut state, 80, 24).concat();
    assert!(text.contains("TRIPPED feedback of line0; `dio8255 clear line0`"));
}

#[test]
fn faults_fit_any_size_and_reach_the_terminal_as_plain_text() {
    let mut state = panel(2, false);
    let fault = json!({ "card": "rack", "message": "no\u{1b}[2J card answers ".repeat(20) });
    state.board.status.info.faults = vec![serde_json::from_value(fault).unwrap()];
    state.message = "long words ".repeat(40);
    for width in [0, 1, 59, 60, 61, 80, 300] {
        for height in [0, 1, 9, 10, 11, 24, 100] {
            let text = screen(&mut state, width, height).concat();
            assert!(!text.contains('\u{1b}'));
            let fits = width >= 60 && height >= 10;
            assert_eq!(
                text.contains("FAULT rack: no") && text.contains("> line0"),
                fits
            );
        }
    }
}

#[test]
fn the_chip_and_full_name_of_the_selected_row_are_always_shown() {
    let mut long = status(8, false);
    let name = |n: usize| format!("conveyor_station_valve_number_{n}_of_the_hall");
    for (n, line) in long.lines.iter_mut().enumerate() {
        line.name = name(n);
    }
    let mut state = State::new(long, Duration::from_millis(500));
    for (n, key) in (0..191)
        .map(|n| (n, "j"))
        .chain((0..192).rev().map(|n| (n, "k")))
    {
        let rows = screen(&mut state, 80, 24);
        let cursor = rows.iter().position(|row| row.starts_with('>')).unwrap();
        let heading = rows[..cursor].iter().rfind(|row| row.starts_with("rack"));
        assert!(
            heading.unwrap().contains(&format!("chip {}", n / 24)),
            "{rows:#?}"
        );
        assert!(rows.iter().any(|row| row.trim() == name(n)), "{rows:#?}");
        typed(&mut state, key, 0);
    }
}

#[test]
fn a_wide_line_has_one_row_with_all_its_digits_and_its_labels() {
    let mut wide = status(2, true);
    let run = |chip, port| json!({ "chip": chip, "port": port, "bit": 0, "width": 8 });
    let line = json!({
        "name": "dial", "card": "rack", "chip": 0, "port": 0, "bit": 0, "pin": "A,1.A,1.B",
        "width": 24, "runs": [run(0, 0), run(1, 0), run(1, 1)], "max": 999_999, "value": 999_999,
        "active_low": false, "direction": "output", "unit": "kg", "scale": 0.01,
        "description": "Set\u{1b}point", "device_class": "weight",
    });
    wide.lines = vec![serde_json::from_value(line).unwrap()];
    wide.cards[0].chips[1].ports[0].levels = Some(0x12);
    let mut state = State::new(wide, Duration::from_millis(500));
    assert_eq!(state.board.rows.len(), 1 + 24);
    assert_eq!(selected(&mut state), "> dial A,1.~ out 999999 0xff12ff");
    let details = "dial  A,1.A,1.B  9999.99 kg  Set point  (weight)";
    assert!(screen(&mut state, 60, 10).concat().contains(details));
    let set = |value| format!(r#"set {{"values":{{"dial":{value}}}}}"#);
    assert_eq!(typed(&mut state, "a+-", 200), [999_999, 999_998].map(set));
}
