//! `only_while` and watchdogs, and that no way of naming a pin gets round a rule.

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::common::{Job, Rig, assert_mentions, both, until};
use crate::inputs::{polling, settled};
use crate::plants::RULES;
use crate::timers::{hold, raise};

#[test]
fn a_direct_set_refuses_a_rule_that_only_a_daemon_can_keep() {
    let rig = Rig::direct(RULES);
    for line in ["valve", "pump", "heater"] {
        rig.refuses(&format!("set lamp=on {line}=on"), 3, &[line, "daemon"]);
        rig.refuses(&format!("toggle {line}"), 3, &[line, "daemon"]);
        rig.ok(&format!("set {line}=off"));
    }
}

#[test]
fn only_while_refuses_to_turn_on() {
    both(RULES, |rig| {
        rig.ok("sim drive tank_low=on");
        rig.refuses("pulse pump 1s", 3, &["pump", "tank_low"]);
        rig.refuses("hold lamp=on pump=on -- true", 3, &["pump", "tank_low"]);
        rig.refuses("set pump=on", 3, &["pump"]);
        rig.ok("set pump=off");
    });
}

#[test]
fn only_while_turns_off_with_no_client_and_never_back_on() {
    let rig = Rig::served(RULES);
    rig.ok("set lamp=on pump=on");
    rig.ok("sim drive tank_low=on");
    rig.await_level("A", 0x01);
    rig.ok("sim drive tank_low=off");
    rig.ok("sim advance 1h");
    assert_eq!(rig.ok("get pump"), "pump=off");
    rig.ok("set pump=on");
    assert_eq!(rig.level("A"), 0x09);
}

#[test]
fn only_while_ends_a_pulse_and_a_hold() {
    both(RULES, |rig| {
        let starts: [fn(&Rig) -> Job; 2] = [
            |rig| raise(rig, "pulse pump 1h", "A3"),
            |rig| hold(rig, "pump=on"),
        ];
        for start in starts {
            rig.ok("sim drive tank_low=off");
            let job = start(rig);
            rig.ok("sim drive tank_low=on");
            rig.await_level("A", 0);
            job.finish().fails(3, &["tank_low"]);
        }
    });
}

#[test]
fn only_while_needs_all_of_its_conditions() {
    let config = RULES.replace("\"off\" } }", "\"off\", door = \"on\" } }");
    let rig = Rig::served(&config);
    rig.refuses("set pump=on", 3, &["door"]);
    rig.ok("sim drive door=on");
    rig.ok("set pump=on");
    rig.ok("sim drive door=off");
    rig.await_level("A", 0);
}

#[test]
fn only_while_uses_the_debounced_value() {
    let config = RULES.replace("\"B0\"", "\"B0\", debounce = \"10min\"");
    let rig = Rig::served(&config);
    settled(&rig, "set pump=on");
    for (value, time) in [("on", "5min"), ("off", "1min"), ("on", "8min")] {
        rig.ok(&format!("sim drive tank_low={value}"));
        rig.ok(&format!("sim advance {time}"));
    }
    assert_eq!(rig.level("A3"), 1);
    rig.ok("sim advance 3min");
    assert_eq!(rig.level("A3"), 0);
}

#[test]
fn an_input_that_cannot_be_read_fails_only_while() {
    // An empty slot reads high, which here is the value that allows the pump.
    let rig = Rig::served(RULES);
    rig.ok("set pump=on");
    let mut client = rig.client();
    client.call("watch", serde_json::json!({"names": ["door"]}));
    rig.ok("sim fault absent");
    client.notice("fault");
    rig.ok("sim fault none");
    rig.await_level("A", 0);
}

fn tripped(rig: &Rig) -> bool {
    rig.json("status")["watchdogs"][0]["tripped"] == true
}

#[test]
fn a_watchdog_runs_from_turn_on_or_the_last_feed() {
    both(RULES, |rig| {
        rig.ok("sim advance 1h");
        let hold = hold(rig, "heater=on");
        for _ in 0..3 {
            rig.ok("sim advance 7min");
            assert_eq!(rig.ok("watchdog feed control"), "");
        }
        assert_eq!(rig.moves(), ["A6=1"]);
        rig.ok("sim advance 10min");
        assert_eq!(rig.moves(), ["A6=1", "A6=0"]);
        hold.finish().fails(3, &["control"]);
    });
}

#[test]
fn another_on_does_not_feed_a_watchdog() {
    let rig = Rig::served(RULES);
    rig.ok("set heater=on");
    rig.ok("sim advance 7min");
    rig.ok("set heater=on");
    rig.ok("sim advance 3min");
    assert!(tripped(&rig) && rig.level("A") == 0);
}

#[test]
fn a_watchdog_rests_while_its_lines_are_off() {
    let rig = Rig::served(RULES);
    rig.ok("set heater=on");
    rig.ok("set heater=off");
    rig.ok("sim advance 1h");
    assert!(!tripped(&rig));
}

#[test]
fn a_trip_latches_until_cleared_and_nothing_restarts() {
    let mut rig = Rig::served(RULES);
    rig.ok("set lamp=on heater=on");
    rig.ok("sim advance 10min");
    assert_eq!(rig.level("A"), 0x01);
    assert_mentions(&rig.ok("status"), &["control", "tripped"]);
    rig.refuses("watchdog feed control", 3, &["clear"]);
    rig.ok("set heater=off");
    for signal in [SIGKILL, SIGTERM] {
        rig.stop(signal);
        rig.refuses("pulse heater 1s", 3, &["control", "clear"]);
        rig.serve();
        rig.refuses("set heater=on", 3, &["control", "clear"]);
    }
    for args in ["safe", "reload", "reinit"] {
        rig.ok(args);
        assert!(tripped(&rig), "{args}");
    }
    rig.untouched("clear", || rig.ok("watchdog clear control"));
    rig.ok("set heater=on");
    assert_eq!(rig.level("A6"), 1);
}

#[test]
fn clear_does_not_feed_a_running_watchdog_and_names_are_checked() {
    let rig = Rig::served(RULES);
    rig.refuses("watchdog feed contrl", 2, &["control"]);
    rig.ok("set heater=on");
    rig.ok("sim advance 7min");
    rig.ok("watchdog clear control");
    rig.ok("sim advance 3min");
    assert_eq!(rig.level("A6"), 0);
}

const RAW: [(&str, &str); 6] = [
    ("set A2=1", "A2"),
    ("toggle A2", "A2"),
    ("set A=4", "A2"),
    ("set A1-A2=2", "A2"),
    ("set CL=0xf", "C0"),
    ("bsr C0 1", "C0"),
];

#[test]
fn a_raw_write_needs_the_daemon_as_its_line_does() {
    let rig = Rig::direct(RULES);
    for (args, _) in RAW {
        rig.refuses(args, 3, &["daemon"]);
    }
}

#[test]
fn a_raw_write_starts_max_on() {
    let rig = Rig::served(RULES);
    for (args, pin) in RAW {
        rig.forget();
        rig.ok(args);
        rig.ok("sim advance 20min");
        assert_eq!(rig.moves(), [format!("{pin}=1"), format!("{pin}=0")]);
    }
}

#[test]
fn a_raw_write_obeys_only_while_and_a_trip() {
    let rig = Rig::served(RULES);
    rig.ok("set A6=1");
    rig.ok("sim advance 10min");
    rig.ok("sim drive tank_low=on");
    for (args, rule) in [
        ("set A3=1", "tank_low"),
        ("set A=0x09", "tank_low"),
        ("pulse A3 1s", "tank_low"),
        ("set A6=1", "control"),
        ("set A=0x41", "control"),
        ("hold A6=1 -- true", "control"),
    ] {
        rig.refuses(args, 3, &[rule]);
    }
}

#[test]
fn a_raw_pulse_cannot_leave_an_active_low_line_on() {
    let config = RULES.replace("\"A2\"", "\"A2\", active_low = true");
    both(&config, |rig| {
        for args in [
            "pulse A2 1ms",
            "hold A2=1 -- true",
            "hold A2=0 -- true",
            "hold A=4 -- true",
        ] {
            rig.run(args);
            assert_eq!(rig.level("A2"), 1, "{args}");
        }
    });
}

#[test]
fn mode_cannot_get_round_a_rule() {
    both(RULES, |rig| {
        // As inputs the pins would rise, which turns every line on.
        rig.refuses("mode A=in --force", 3, &[]);
        rig.refuses("mode 0x9b --force", 3, &[]);
    });
    // The dip of a mode write would close both relays.
    let active_low = RULES
        .replace("\"A4\"", "\"A4\", active_low = true")
        .replace("\"A5\"", "\"A5\", active_low = true");
    both(&active_low, |rig| {
        rig.ok("set forward=on");
        rig.refuses("mode CU=out --force", 3, &["reverse"]);
    });
}

#[test]
fn naming_the_card_cannot_get_round_a_rule() {
    both(RULES, |rig| {
        rig.ok("set forward=on");
        for card in ["pc-dio24@0x210", "generic@0x210", "cio-dio48@0x210"] {
            for args in ["set A5=1", "set 0.A=0xff", "mode 0x9b --force"] {
                let mut command = rig.command(&format!("--card {card} {args}"));
                command.env_remove("DIO8255_CONFIG");
                let outcome = rig.untouched(args, || Job::start(&mut command).finish());
                assert!([3, 4].contains(&outcome.code), "{}", outcome.report());
            }
        }
    });
}

#[test]
fn a_line_that_depends_on_an_output_is_never_on_without_it() {
    for (valve, pump) in [("A0", "B0"), ("B0", "A0")] {
        let rig = Rig::served(&crate::plants::lines(&format!(
            "valve = {{ pin = \"{valve}\", direction = \"output\" }}\n\
             pump = {{ pin = \"{pump}\", direction = \"output\", only_while = {{ valve = \"on\" }} }}"
        )));
        rig.ok("set pump=on valve=on");
        rig.ok("set valve=off");
        let order = [(valve, 1), (pump, 1), (pump, 0), (valve, 0)];
        assert_eq!(
            rig.moves(),
            order.map(|(pin, level)| format!("{pin}={level}"))
        );
    }
}

/// A card as after boot, and a pulse of the pump that waits for `tank_low` to settle.
fn first_start() -> (Rig, Job) {
    let rig = Rig::new(&RULES.replace("\"B0\"", "\"B0\", debounce = \"10min\""));
    rig.ok("sim drive tank_low=off");
    let start = polling(&rig, "pulse pump 1h");
    assert_eq!(rig.writes(), [""; 0]);
    (rig, start)
}

#[test]
fn a_first_start_sets_the_card_up_once_its_condition_has_settled() {
    let (rig, start) = first_start();
    rig.ok("sim advance 11min");
    rig.await_level("A", 0x08);
    rig.ok("sim advance 2h");
    start.finish().ok();
    assert_eq!(rig.level("A"), 0);
}

#[test]
fn an_off_ends_a_first_start_that_waits_for_its_condition() {
    for off in ["safe", "set pump=off", "set A=0", "reinit"] {
        let (rig, start) = first_start();
        rig.ok(off);
        rig.ok("sim advance 11min");
        start.finish().fails(3, &["pump"]);
        assert!(!rig.moves().contains(&"A3=1".to_owned()), "{off}");
    }
}

#[test]
fn a_first_start_outlasts_another_write_and_a_new_daemon() {
    let (mut rig, mut start) = first_start();
    rig.ok("set lamp=on");
    rig.serve();
    until("the pump's start", || {
        assert!(start.is_running());
        rig.ok("sim advance 1min");
        rig.level("A") == 0x09
    });
}

#[test]
fn a_changed_file_calls_a_first_start_off() {
    let (rig, start) = first_start();
    rig.configure(RULES.replace("\"A3\"", "\"C3\""));
    rig.untouched("a read", || rig.ok("get lamp"));
    start.finish().fails(3, &["file changed"]);
    assert_eq!(rig.writes(), [""; 0]);
}
