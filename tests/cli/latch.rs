//! `latch` on inputs.

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use serde_json::json;

use crate::common::{Rig, assert_mentions, until};
use crate::inputs::watch;
use crate::plants::lines;

/// The button is not pressed while its pin is high, as it is at first.
const STOP: &str = "pin = 'B0', direction = 'input', active_low = true, latch = 'on'";

fn plant(stop: &str) -> String {
    lines(&format!(
        "belt = {{ pin = 'A0', direction = 'output', only_while = {{ stop = 'off' }} }}
         lamp = {{ pin = 'A1', direction = 'output' }}
         stop = {{ {stop} }}"
    ))
}

fn press(rig: &Rig) {
    rig.ok("sim drive stop=on --for 200ms");
}

fn latched() -> Rig {
    let rig = Rig::served(&plant(STOP));
    press(&rig);
    rig
}

#[test]
fn a_short_press_with_nothing_running_keeps_the_motor_off_until_it_is_cleared() {
    let rig = latched();
    assert_eq!(rig.ok("get stop B0"), "stop=on\nB0=1");
    for args in [
        "set belt=on",
        "set A0=1",
        "pulse belt 1s",
        "hold belt=on -- true",
    ] {
        rig.refuses(args, 3, &["stop is latched on", "dio8255 clear stop"]);
    }
    rig.untouched("a clear", || rig.ok("clear stop"));
    assert_eq!(rig.ok("get stop"), "stop=off");
    rig.ok("set belt=on");
    press(&rig);
    assert_eq!(rig.level("A0"), 0);
    assert_mentions(&rig.daemon().stderr(), &["stop is latched until"]);
}

#[test]
fn a_press_shorter_than_the_debounce_time_does_not_latch() {
    let rig = Rig::served(&plant(&format!("{STOP}, debounce = '10min'")));
    rig.ok("sim advance 11min");
    rig.ok("sim drive stop=on --for 1min");
    rig.ok("sim advance 11min");
    assert_eq!(rig.ok("get stop"), "stop=off");
    rig.ok("sim drive stop=on --for 11min");
    // The release need not have been debounced yet.
    rig.ok("clear stop");
    rig.ok("sim advance 11min");
    assert_eq!(rig.ok("get stop"), "stop=off");
}

#[test]
fn a_button_that_is_still_pressed_cannot_be_cleared_and_never_reads_as_released() {
    let rig = Rig::served(&plant(STOP));
    let watcher = watch(&rig, "stop");
    rig.ok("sim drive stop=on");
    rig.refuses("clear stop", 3, &["stays latched", "still on"]);
    rig.ok("sim drive stop=off");
    rig.refuses("wait stop=off --timeout 20ms", 1, &[]);
    rig.ok("clear stop");
    rig.ok("clear stop");
    assert_eq!(watcher.lines(3), ["stop=off", "stop=on", "stop=off"]);
}

#[test]
fn a_latch_on_off_keeps_off() {
    let rig = Rig::served(&lines(
        "ok = { pin = 'B0', direction = 'input', latch = 'off' }",
    ));
    rig.ok("sim drive ok=off --for 10ms");
    assert_eq!(rig.ok("get ok"), "ok=off");
    rig.ok("clear ok");
    assert_eq!(rig.ok("get ok"), "ok=on");
}

#[test]
fn the_times_are_those_of_the_press_and_of_the_clear() {
    let rig = Rig::served(&plant(STOP));
    let mut client = rig.client();
    let now = || rig.json("status")["monotonic_ns"].as_u64();
    let mut time_of =
        |value| client.call("wait", json!({"values": {"stop": value}}))["monotonic_ns"].as_u64();
    let before = now();
    rig.ok("sim drive stop=on");
    let after = now();
    rig.ok("sim drive stop=off");
    assert!((before..=after).contains(&time_of("on")));
    let before = now();
    rig.ok("clear stop");
    assert!(time_of("off") > before);
}

#[test]
fn a_press_cancels_a_delayed_turn_on_for_good() {
    let interlock = "\n[interlock.both]\nlines = ['belt', 'lamp']\ndead_time = '1h'";
    let rig = Rig::served(&(plant(STOP) + interlock));
    rig.ok("sim advance 2h");
    rig.ok("pulse lamp 1ms");
    let mut client = rig.client();
    let start = client.send("set", json!({"values": {"belt": "on"}}));
    client.call("info", json!({}));
    press(&rig);
    rig.ok("clear stop");
    rig.untouched("the end of the dead time", || rig.ok("sim advance 2h"));
    assert_eq!(client.reply(start).unwrap()["error"]["code"], 3);
}

#[test]
fn it_outlasts_a_restart_a_kill_safe_and_reinit() {
    let mut rig = latched();
    for signal in [SIGKILL, SIGTERM] {
        let supervisor = rig.daemon().supervisor();
        rig.stop(signal);
        supervisor.await_end();
        assert_eq!(rig.ok("get stop"), "stop=on");
        rig.serve();
        rig.ok("safe");
        rig.ok("reinit");
        rig.refuses("set belt=on", 3, &["latched"]);
    }
    rig.stop(SIGTERM);
    rig.ok("clear stop");
    assert_eq!(rig.ok("get stop"), "stop=off");
}

#[test]
fn without_the_service_a_rule_on_it_refuses_and_a_read_still_latches() {
    let rig = Rig::direct(&plant(STOP));
    for args in ["set belt=on", "pulse belt 1s", "hold belt=on -- true"] {
        rig.refuses(args, 3, &["stop", "latch", "daemon"]);
    }
    rig.ok("pulse lamp 1ms");
    rig.ok("sim drive stop=on");
    assert_eq!(rig.ok("get stop"), "stop=on");
    rig.ok("sim drive stop=off");
    assert_eq!(rig.ok("get stop"), "stop=on");
}

#[test]
fn a_missing_card_is_a_fault_and_its_return_clears_nothing() {
    let rig = latched();
    rig.ok("sim fault absent");
    rig.refuses("get stop", 5, &[]);
    rig.refuses("clear stop", 5, &["stays latched"]);
    rig.ok("sim fault none");
    rig.ok("reinit");
    until("a value", || rig.run("get stop").code == 0);
    assert_eq!(rig.ok("get stop"), "stop=on");
}

#[test]
fn a_reload_keeps_it_under_a_new_name_or_pin_and_drops_it_with_the_key() {
    let rig = latched();
    let reload = |config: String| {
        rig.configure(config);
        rig.ok("reload");
    };
    reload(plant(STOP).replace("stop", "halt"));
    assert_eq!(rig.ok("get halt"), "halt=on");
    reload(plant(STOP));
    reload(plant(&STOP.replace("B0", "B1")));
    assert_eq!(rig.ok("get stop"), "stop=on");
    reload(plant(&STOP.replace(", latch = 'on'", "")));
    reload(plant(STOP));
    assert_eq!(rig.ok("get stop"), "stop=off");
}

#[test]
fn a_reload_does_not_free_an_input_that_keeps_a_line_on() {
    let enabled = |stop: &str| plant(stop).replace("stop = 'off'", "stop = 'on'");
    let rig = Rig::served(&enabled(STOP));
    assert_mentions(
        &rig.run("check").stderr,
        &["stop cannot stop it", "latch = \"off\""],
    );
    press(&rig);
    rig.ok("set belt=on");
    rig.configure(enabled(&STOP.replace(", latch = 'on'", "")));
    rig.refuses("reload", 3, &["belt is on"]);
}

#[test]
fn it_shows_in_status_health_metrics_and_notices() {
    let rig = Rig::served(&plant(STOP));
    let mut client = rig.client();
    client.call("hello", json!({"notices": true}));
    assert_mentions(
        &rig.ok("metrics"),
        &["dio8255_line_latched{line=\"stop\"} 0"],
    );
    press(&rig);
    assert_eq!(
        client.notice("trip"),
        json!({"name": "stop", "kind": "latch", "active": true})
    );
    let line = &rig.json("status")["lines"][2];
    assert_eq!(
        [&line["value"], &line["latch"], &line["latched"]],
        [true; 3]
    );
    assert_eq!(
        (&line["tripped"], &line["debounce"]),
        (&json!(false), &json!(null))
    );
    assert_mentions(&rig.ok("status"), &["latched; run `dio8255 clear stop`"]);
    assert_mentions(
        &rig.ok("metrics"),
        &["dio8255_line_latched{line=\"stop\"} 1"],
    );
    let health = rig.run("health");
    assert_eq!(health.code, 2);
    assert_mentions(&health.stdout, &["stop is latched"]);
    rig.ok("clear stop");
    assert_eq!(client.notice("trip")["active"], false);
}

#[test]
fn a_misplaced_or_ambiguous_latch_is_refused() {
    for (line, words) in [
        (
            "pin = 'A0', direction = 'output', latch = 'on'",
            "inputs only",
        ),
        (
            "pin = 'B0-B3', direction = 'input', latch = 'on'",
            "one pin",
        ),
        (
            "pin = 'B0', direction = 'input', latch = false",
            "latch = \"off\"",
        ),
        (
            "pin = 'B0', direction = 'input', latch = 'false'",
            "latch = \"off\"",
        ),
        (
            "pin = 'B0', direction = 'input', latch = 'rising'",
            "latch = \"on\"",
        ),
    ] {
        Rig::new(&lines(&format!("x = {{ {line} }}")))
            .run("check")
            .fails(2, &["config.toml:", words]);
    }
    let feedback = plant(STOP).replace(
        "only_while = { stop = 'off' }",
        "feedback = { line = 'stop', within = '1s' }",
    );
    Rig::new(&feedback)
        .run("check")
        .fails(2, &["stop has latch"]);
}
