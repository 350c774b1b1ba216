//! What an owner who sets nothing gets: the safe state, the `max_on` lockout, holding a line off, and
//! the dead time.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::common::{Rig, assert_mentions, both, until};

const PLANT: &str = r#"
card.rack = { model = "pc-dio24", base = 0x210 }
interlock.motor = { lines = ["forward", "reverse"] }
[line]
relay = { pin = "A0", direction = "output", active_low = true }
lamp = { pin = "A1", direction = "output", active_low = true, safe = "hold" }
router = { pin = "A2", direction = "output", initial = "on" }
heater = { pin = "A3", direction = "output", max_on = "20min" }
forward = { pin = "C0", direction = "output" }
reverse = { pin = "C1", direction = "output" }
vent = { pin = "C2", direction = "output", safe = "on" }
"#;

/// Port A with the lamp and the router on, the other lines off, and the spare pins pulled up.
const SAFE_A: &str = "A=0xf5";

#[test]
fn safe_turns_off_what_starts_off_and_names_what_stays_on() {
    both(PLANT, |rig| {
        rig.ok("set relay=on lamp=on A5=low");
        let safe = rig.run("safe");
        safe.ok();
        assert_mentions(&safe.stderr, &["lamp is still on", "router is", "vent is"]);
        assert_eq!(rig.ok("sim pins A"), SAFE_A);
        let left_on = json!({"left_on": ["lamp", "router", "vent"]});
        assert_eq!(rig.json("safe"), left_on);
    });
}

#[test]
fn a_daemon_that_stops_or_dies_takes_the_same_safe_states() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut rig = Rig::served(PLANT);
        rig.ok("set relay=on lamp=on A5=low");
        rig.stop(signal);
        until("the safe states", || rig.ok("sim pins A") == SAFE_A);
    }
}

#[test]
fn a_pin_without_a_line_goes_back_to_where_it_rested() {
    for command in ["safe", "reinit"] {
        let rig = Rig::new(PLANT);
        rig.ok("sim drive A6=low");
        rig.ok("set A5=low A6=high");
        rig.ok("mode B=out --force");
        rig.ok("set B=0x0f");
        rig.ok(command);
        assert_eq!(rig.ok("sim pins A4-A7 B"), "A4-A7=11\nB=0xff", "{command}");
    }
}

#[test]
fn removing_a_line_never_makes_safe_or_reinit_turn_its_load_on() {
    both(PLANT, |rig| {
        // The pin rested high, which is on for this line.
        rig.configure(PLANT.replace("heater =", "#"));
        for command in ["reload", "safe", "reinit"] {
            rig.ok(command);
            assert_eq!(rig.level("A3"), 0, "{command}");
        }
    });
}

#[test]
fn safe_goes_by_the_config_file_when_the_state_file_is_unreadable() {
    let spoilers: [fn(&std::path::Path); 2] = [
        |record| std::fs::write(record, "damaged").unwrap(),
        |record| {
            std::fs::remove_file(record).unwrap();
            std::fs::create_dir(record).unwrap();
        },
    ];
    for spoil in spoilers {
        let rig = Rig::direct(PLANT);
        rig.ok("set relay=on lamp=on forward=on");
        let record = rig.socket().with_file_name("record");
        let saved = std::fs::read(&record).unwrap();
        spoil(&record);
        let safe = rig.run("safe");
        safe.ok();
        assert_mentions(&safe.stderr, &["unreadable", "lamp is still on"]);
        let _ = std::fs::remove_dir(&record);
        std::fs::write(&record, saved).unwrap();
        assert_eq!(
            rig.ok("sim pins A forward"),
            format!("{SAFE_A}\nforward=off")
        );
    }
}

#[test]
fn a_line_with_a_rule_cannot_hold() {
    let rig = Rig::new(&PLANT.replace("max_on", "safe = 'hold', max_on"));
    rig.run("check").fails(2, &["must have safe off"]);
}

#[test]
fn a_repeated_turn_on_is_locked_out_across_a_restart_until_it_is_cleared() {
    let mut rig = Rig::served(PLANT);
    rig.ok("set heater=on");
    rig.ok("set heater=on");
    rig.ok("sim advance 21min");
    crate::common::until("the log", || {
        rig.daemon().stderr().contains("heater=off (rule max_on)")
    });
    rig.stop(Signal::SIGTERM);
    rig.refuses("pulse heater 1s", 3, &["max_on", "clear heater"]);
    rig.serve();
    rig.ok("reinit");
    let error = rig.client().error("set", json!({"values": {"A3": 1}}));
    assert_mentions(&error.to_string(), &[r#""kind":"max_on""#]);
    let health = rig.run("health");
    assert_eq!(health.code, 1);
    assert_mentions(&health.stdout, &["heater is locked out"]);
    rig.ok("clear heater");
    rig.ok("health");
    rig.ok("set heater=on");
}

#[test]
fn a_hold_keeps_a_line_off_until_it_ends_and_says_that_it_stays_off() {
    both(PLANT, |rig| {
        let hold = rig.start("hold router=off -- sleep 600");
        rig.await_level("A2", 0);
        until("the advice", || hold.stderr().contains("pulse router=off"));
        // Neither a turn-off, `safe` nor a reload ends it.
        rig.ok("set router=off");
        rig.ok("safe");
        rig.configure(format!("{PLANT}# A comment."));
        rig.ok("reload");
        for args in [
            "set router=on",
            "toggle A2",
            "pulse router 1s",
            "set A=0xf7",
        ] {
            rig.run(args).fails(3, &["router is held off"]);
        }
        assert_eq!(rig.json("status")["timers"][0]["kind"], "hold_off");
        hold.stop(Signal::SIGTERM);
        assert_eq!(rig.level("A2"), 0);
        assert_eq!(rig.run("hold router=off -- true").stderr, "");
        rig.ok("set router=on");
    });
}

#[test]
fn a_hold_keeps_its_lines_off_again_after_its_daemon_is_lost_and_turns_nothing_on() {
    let mut rig = Rig::served(PLANT);
    // The active-low relay is named by its pin.
    let hold = rig.start("hold A0=1 heater=on -- cat");
    rig.await_level("A3", 1);
    rig.forget();
    for (index, signal) in [Signal::SIGTERM, Signal::SIGKILL].into_iter().enumerate() {
        rig.stop(signal);
        until("the new hold", || {
            hold.stderr().matches("holding relay off again").count() > index
        });
        rig.run("set relay=on").fails(3, &["relay is held off"]);
        rig.serve();
        rig.run("set relay=on").fails(3, &["relay is held off"]);
    }
    let mut moves = rig.moves();
    moves.retain(|moved| moved.starts_with("A0") || moved.starts_with("A3"));
    assert_eq!(moves, ["A3=0"]);
    assert_eq!(hold.finish().code, 4);
    rig.ok("set relay=on");
}

#[test]
fn a_hold_is_released_by_name_and_hears_when_a_safe_state_overrides_it() {
    let rig = Rig::served(PLANT);
    let mut client = rig.client();
    let values = json!({"router": false, "lamp": false, "vent": false});
    let held = client.call("hold", json!({ "values": values }));
    assert_eq!(held["turned_off"], json!(["router"]));
    client.call("release", json!({"names": ["router"]}));
    rig.ok("set router=on");
    let error = client.error("set", json!({"values": {"lamp": true}}));
    assert_mentions(&error.to_string(), &[r#""kind":"busy""#]);
    rig.ok("safe");
    assert_mentions(
        &client.notice("ended").to_string(),
        &["vent is no longer held off"],
    );
    drop(client);
    until("the hold to end", || rig.run("set lamp=on").code == 0);
}

#[test]
fn an_interlock_has_a_dead_time_unless_it_is_told_otherwise() {
    both(PLANT, |rig| {
        rig.ok("set forward=on");
        rig.forget();
        rig.ok("set forward=off reverse=on");
        assert!(rig.time_of("C1=1") - rig.time_of("C0=0") >= 100_000_000);
    });
}
