//! Makes each call of the backend fail in turn, or kills the process just before it.

use std::sync::Arc;

use serde_json::json;

use super::{Injection, MS, Machine};
use crate::config::{Config, Source};
use crate::control::plant::{Plant, Role, Stage, State};
use crate::time::Timestamp;

/// All active-low, so every line is off when ports A and C read 0xff.
const PLANT: &str = r#"
[line]
lamp = { pin = "A0", direction = "output", active_low = true }
forward = { pin = "A1", direction = "output", active_low = true }
reverse = { pin = "C0", direction = "output", active_low = true }
pump = { pin = "C7", direction = "output", active_low = true, max_on = "1s", only_while = { low = "off" } }
low = { pin = "B0", direction = "input", active_low = true }
[interlock.motor]
lines = ["forward", "reverse"]
dead_time = "20ms"
"#;

/// Runs a script with a injection at one call. Returns `None` if the script made fewer calls.
fn script(
    daemon: bool,
    call: usize,
    injection: Injection,
) -> Option<(Machine, Vec<(u64, String)>)> {
    let mut machine = Machine::new(PLANT);
    machine.board().injection = Some((call, injection));
    let mut errors = Vec::new();
    if daemon && let Err(error) = machine.serve() {
        errors.push((error.kind().exit_code().into(), error.to_string()));
    }
    for (method, params) in [
        ("set", json!({"values": {"lamp": true, "forward": true}})),
        ("get", json!({})),
        (
            "set",
            json!({"values": {"forward": false, "reverse": true}}),
        ),
        ("pulse", json!({"names": ["pump"], "duration": "15ms"})),
        ("toggle", json!({"names": ["lamp"]})),
        ("bsr", json!({"bit": "C0", "value": 1})),
        ("test", json!({"values": {"low": false}})),
        ("reinit", json!({})),
        ("hold", json!({"values": {"pump": true}})),
        ("safe", json!({})),
    ] {
        let id = machine.request(method, &params);
        machine.pass(30 * MS);
        errors.extend(machine.outcome(id).filter(|outcome| outcome.0 != 0));
    }
    let pending = machine.board().injection.take();
    let reached = pending.is_none_or(|(left, _)| left == 0 && !errors.is_empty());
    reached.then_some((machine, errors))
}

#[test]
fn whichever_call_fails_the_error_is_clear_and_outputs_still_go_off() {
    let mut runs = 0;
    for daemon in [false, true] {
        for injection in [
            Injection::Refused,
            Injection::Unconfirmed,
            Injection::Dead,
            Injection::Killed,
        ] {
            for (call, run) in
                (0..).map_while(|call| Some((call, script(daemon, call, injection)?)))
            {
                let (mut machine, errors) = run;
                let case = format!("daemon {daemon}, {injection:?} at call {call}");
                for (code, message) in errors {
                    let fault = code == 5
                        && (message.contains("card rack") || message.contains("write failed"));
                    assert!(fault || code == 3, "{case}: {code} {message}");
                }
                let all = json!({"lamp": false, "forward": false, "reverse": false, "pump": false});
                let id = machine.request("set", &json!({ "values": all }));
                assert_eq!(machine.outcome(id), Some((0, String::new())), "{case}");
                machine.pass(200 * MS);
                let board = machine.board();
                assert_eq!(board.pins(), [0xff; 3], "{case}");
                let both = |pins: &[u8; 3]| pins[0] & 0x02 == 0 && pins[2] & 0x01 == 0;
                assert!(!board.trace.iter().any(both), "{case}: both directions");
                runs += 1;
            }
        }
    }
    assert!(runs > 300, "only {runs} runs");
}

#[test]
fn a_pulse_whose_end_fails_is_reported_and_ends_when_the_bus_is_back() {
    let mut machine = Machine::new(PLANT);
    machine.serve().unwrap();
    let id = machine.request("pulse", &json!({"names": ["lamp"], "duration": "50ms"}));
    machine.board().injection = Some((0, Injection::Dead));
    machine.pass(500 * MS);
    assert_eq!(machine.outcome(id).unwrap().0, 5);
    assert_eq!(machine.board().pins()[0], 0xfe);
    machine.board().injection = None;
    machine.pass(101 * MS);
    assert_eq!(machine.board().pins()[0], 0xff);
}

#[test]
fn a_write_that_fails_leaves_none_of_its_lines_on() {
    // The calls are: write A, read A, write C, read C.
    for call in 0..4 {
        let mut machine = Machine::new(PLANT);
        machine.serve().unwrap();
        machine.board().injection = Some((call, Injection::Unconfirmed));
        let id = machine.request("set", &json!({"values": {"lamp": true, "reverse": true}}));
        assert_eq!(machine.outcome(id).unwrap().0, 5, "call {call}");
        assert_eq!(machine.board().pins(), [0xff; 3], "call {call}");
    }
}

#[test]
fn safe_mends_a_set_up_that_was_killed_after_its_mode_write_with_no_other() {
    // The calls are: open, three reads, prepare, the mode, and then port A.
    let mut machine = Machine::new(PLANT);
    machine.board().injection = Some((6, Injection::Killed));
    machine.request("set", &json!({"values": {"lamp": true}}));
    assert_eq!(machine.board().pins(), [0x00, 0xff, 0x00]);
    let id = machine.request("safe", &json!({}));
    assert_eq!(machine.outcome(id).unwrap().0, 0);
    assert_eq!(machine.board().pins(), [0xff; 3]);
    assert_eq!(machine.board().mode_writes, 1);
}

#[test]
fn wherever_a_reinit_is_killed_safe_works_and_no_glitch_becomes_a_resting_level() {
    let plant = r#"[line]
        heater = { pin = "A0", direction = "output", active_low = true, safe = "off" }
        lamp = { pin = "A1", direction = "output", active_low = true, initial = "keep" }"#;
    for recovery in ["safe", "reinit"] {
        let killed_at = |&call: &usize| {
            let mut machine = Machine::new(plant);
            machine.request("set", &json!({"values": {"heater": true}}));
            machine.board().injection = Some((call, Injection::Killed));
            machine.request("reinit", &json!({}));
            machine.board().injection = None;
            machine.request(recovery, &json!({}));
            assert_eq!(
                machine.board().pins()[0],
                0xff,
                "{recovery} after call {call}"
            );
            machine.killed
        };
        assert!((0..).take_while(killed_at).count() >= 7);
    }
}

#[test]
fn a_change_of_mode_under_way_is_recorded_for_its_own_chip_alone() {
    let config = "[card.rack]\nmodel = \"cio-dio48\"\nbase = 0x300\n";
    let config = Arc::new(Config::parse(Source::BuiltIn, config.into()).unwrap());
    let (card, chips) = (
        config.card_named("rack").unwrap(),
        Vec::from_iter(config.chips.ids()),
    );
    let (only, at) = (Some(chips[1]), Timestamp::from_nanos);
    let mut plant = Plant::new(State::new(config, at(0)), Role::Service);
    assert_eq!(plant.begin_initialization(card, None, at(1)), chips[0..2]);
    assert_eq!(plant.begin_initialization(card, only, at(2)), chips[1..2]);
    let chips = &plant.state().chips;
    assert_eq!(*chips.stages, [Stage::Initializing { only }]);
    assert_eq!(*chips.each.map(|chip| chip.mode_written), [at(1), at(2)]);
}

const DIAL: &str = "[line.dial]\npin = ['C0-C1', 'A0-A1']\ndirection = 'output'\nmax_on = '100ms'";

#[test]
fn a_wide_line_whose_new_value_is_half_written_to_an_empty_slot_still_goes_off() {
    let mut machine = Machine::new(DIAL);
    machine.serve().unwrap();
    machine.request("set", &json!({"values": {"dial": 0b0010}}));
    machine.board().absent = true;
    let id = machine.request("set", &json!({"values": {"dial": 0b1100}}));
    assert_eq!(machine.outcome(id).unwrap().0, 5);
    machine.board().absent = false;
    machine.pass(500 * MS);
    let [a, _, c] = machine.board().pins();
    assert_eq!((a & 3, c & 3), (0, 0));
}

#[test]
fn a_wide_line_that_goes_off_with_a_write_failing_keeps_no_timer() {
    for value in [1, 4, 5] {
        for call in 0..4 {
            let mut machine = Machine::new(DIAL);
            machine.serve().unwrap();
            machine.request("set", &json!({"values": {"dial": value}}));
            machine.board().injection = Some((call, Injection::Refused));
            machine.request("set", &json!({"values": {"dial": 0}}));
            machine.pass(500 * MS);
            let [a, _, c] = machine.board().pins();
            assert_eq!((a & 3, c & 3), (0, 0), "{value}, call {call}");
            assert!(
                !machine.engine.as_ref().unwrap().times_outputs(),
                "{value}, call {call}"
            );
        }
    }
}

#[test]
fn a_card_that_returns_between_two_offs_of_a_batch_gets_both() {
    let plant = "[line]
        pump = { pin = 'C7', direction = 'output', active_low = true }
        lamp = { pin = 'C0', direction = 'output' }
        fan = { pin = 'A0', direction = 'output' }";
    for calls in 0..8 {
        let mut machine = Machine::new(plant);
        machine.serve().unwrap();
        machine.request("pulse", &json!({"names": ["pump", "fan"], "duration": 10}));
        machine.board().absent = true;
        machine.board().moves_after = Some(calls);
        machine.pass(1000 * MS);
        let [a, _, c] = machine.board().pins();
        assert_eq!((a & 0x01, c & 0x80), (0, 0x80), "back after {calls} calls");
    }
}

#[test]
fn an_old_fault_does_not_let_an_empty_slot_pass_for_an_off() {
    let plant = "[line]
        pump = { pin = 'C7', direction = 'output', active_low = true }
        lamp = { pin = 'C0', direction = 'output' }
        fan = { pin = 'A0', direction = 'output' }";
    let mut machine = Machine::new(plant);
    machine.serve().unwrap();
    machine.request("set", &json!({"values": {"pump": true}}));
    // Port C is read while the card is out, and only port A once it is back.
    machine.board().absent = true;
    machine.request("get", &json!({"names": ["pump"]}));
    machine.board().absent = false;
    machine.request("get", &json!({"names": ["fan"]}));
    machine.board().absent = true;
    machine.request("set", &json!({"values": {"pump": false}}));
    machine.board().absent = false;
    machine.pass(1000 * MS);
    assert_eq!(machine.board().pins()[2] & 0x80, 0x80);
}
