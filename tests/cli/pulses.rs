//! Pulses of a value, pulses to off, repeating pulses, renewals, and the times in results.

use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGKILL, SIGTERM};
use serde_json::json;

use crate::common::{Job, Rig, assert_mentions, both, until};
use crate::plants::{MINUTE, PLAIN, RULES, lines};
use crate::timers::{hold, raise};

/// The changes of one pin, each with the whole minutes since the first.
fn timeline(rig: &Rig, pin: &str) -> Vec<(u64, u8)> {
    let mut changes = rig.history();
    changes.retain(|change| change.what.starts_with(&format!("{pin}=")));
    let minutes = |ns: u64| (ns - changes[0].ns + MINUTE / 2) / MINUTE;
    let entries = changes
        .iter()
        .map(|c| (minutes(c.ns), u8::from(c.what.ends_with('1'))));
    entries.collect()
}

/// Turns `lamp` on, and starts a pulse to off of an hour.
fn cycle_lamp(rig: &Rig) -> Job {
    rig.ok("set lamp=on");
    rig.forget();
    let pulse = rig.start("pulse lamp=off 1h");
    rig.await_level("A0", 0);
    pulse
}

fn timer_kinds(rig: &Rig) -> Vec<String> {
    let timers = rig.json("status")["timers"].take();
    let kinds = timers.as_array().unwrap().iter();
    kinds
        .map(|timer| timer["kind"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn a_line_gets_its_number_and_then_goes_off() {
    both(PLAIN, |rig| {
        let pulse = rig.start("pulse speed=5 lamp 1h");
        rig.await_level("C0-C3", 5);
        assert_eq!(rig.level("A2"), 1);
        rig.refuses("pulse speed=6 1h", 3, &["speed", "pulse"]);
        rig.ok("sim advance 1h");
        pulse.finish().ok();
        assert_eq!((rig.level("C0-C3"), rig.level("A2")), (0, 0));
    });
}

#[test]
fn pins_get_a_code_in_one_write_and_then_their_former_levels() {
    both(PLAIN, |rig| {
        rig.ok("set A4-A7=0b0011");
        rig.forget();
        rig.ok("pulse A4-A7=0b1010 1ms");
        assert_eq!(rig.writes(), ["write a 0xab", "write a 0x3b"]);
    });
}

#[test]
fn a_bad_pulse_moves_nothing() {
    let rig = Rig::served(PLAIN);
    rig.ok("set relay1=on");
    for (args, word) in [
        ("speed=16 1s", "0 to 15"),
        ("speed 1s", "speed=1"),
        ("lamp speed=3", "DURATION"),
        ("lamp lamp=off 1s", "twice"),
        ("lamp 1s --every 1s", "longer period"),
        ("lamp 1us --every 2us", "1ms"),
        ("lamp 1s --every 2", "2s or 2ms"),
        ("lamp 1s --times 3", "--every"),
        ("lamp 1s --every 2s --times 0", "at least 1"),
        ("lamp relay1=off 1s --every 2s", "relay1"),
    ] {
        rig.refuses(&format!("pulse {args}"), 2, &[word]);
    }
    rig.refuses("pulse lamp=off 1s --every 2s", 3, &["nothing"]);
}

#[test]
fn a_pulse_to_off_keeps_its_line_off_and_brings_back_only_what_was_on() {
    both(RULES, |rig| {
        rig.ok("set lamp=on");
        rig.forget();
        let pulse = rig.start("pulse lamp=off fan=off 1h");
        rig.await_level("A0", 0);
        rig.run("set lamp=on").fails(3, &["held off", "pulse"]);
        assert_eq!(timer_kinds(rig), ["pulse_off"]);
        rig.ok("sim advance 1h");
        pulse.finish().ok();
        assert_eq!(timeline(rig, "A0"), [(0, 0), (60, 1)]);
        assert_eq!(rig.level("A"), 1);
    });
}

#[test]
fn a_number_comes_back_as_it_was() {
    let rig = Rig::served(PLAIN);
    rig.ok("set speed=9");
    let result = rig
        .client()
        .call("pulse", json!({"values": {"speed": 0}, "duration": 1}));
    assert_eq!(
        (&result["values"], rig.level("C0-C3")),
        (&json!({"speed": 9}), 9)
    );
}

#[test]
fn a_line_comes_back_on_time_whatever_ends_its_caller() {
    for signal in [SIGKILL, SIGINT, SIGHUP] {
        both(RULES, |rig| {
            cycle_lamp(rig).stop(signal);
            rig.ok("sim advance 59min");
            assert_eq!(rig.level("A0"), 0);
            rig.ok("sim advance 1min");
            assert_eq!(timeline(rig, "A0"), [(0, 0), (60, 1)]);
            until("the temporary daemon's end", || {
                rig.temporary_daemon().is_none()
            });
        });
    }
}

#[test]
fn a_service_that_starts_takes_over_returns_and_repeats() {
    for is_caller_dead in [false, true] {
        let mut rig = Rig::direct(RULES);
        let cycle = cycle_lamp(&rig);
        let blink = raise(&rig, "pulse horn 10min --every 30min --times 3", "A7");
        if is_caller_dead {
            cycle.signal(SIGKILL);
            cycle.process().await_end();
        }
        rig.ok("sim advance 15min");
        rig.serve();
        // A job starts nothing until its command has reached the new daemon.
        until("the last flash", || {
            rig.ok("sim advance 5min");
            timeline(&rig, "A7").len() == 6 && rig.level("A0") == 1
        });
        blink.finish().ok();
        assert_eq!(cycle.finish().code == 0, !is_caller_dead);
        assert_eq!(timeline(&rig, "A0").len(), 2);
    }
}

#[test]
fn a_turn_off_or_safe_cancels_the_return() {
    for args in [
        "set lamp=off",
        "set A0=0",
        "hold lamp=off -- true",
        "safe",
        "reinit",
    ] {
        both(RULES, |rig| {
            let pulse = cycle_lamp(rig);
            rig.ok(args);
            pulse
                .finish()
                .fails(3, &["the return of lamp was called off"]);
            rig.ok("sim advance 2h");
            assert_eq!(rig.level("A0"), 0, "{args}");
        });
    }
}

#[test]
fn nothing_comes_back_or_flashes_after_the_daemon_has_stopped_or_died() {
    for signal in [SIGTERM, SIGKILL] {
        let mut rig = Rig::served(RULES);
        let _cycle = cycle_lamp(&rig);
        rig.ok("pulse --detach horn 1min --every 2min");
        rig.stop(signal);
        rig.await_level("A7", 0);
        rig.serve();
        rig.untouched("a new daemon", || rig.ok("sim advance 2h"));
    }
}

#[test]
fn the_rules_judge_a_return_and_the_log_has_a_refusal() {
    let rig = Rig::served(RULES);
    rig.ok("set pump=on");
    let pulse = rig.start("pulse pump=off 1h");
    rig.await_level("A3", 0);
    rig.ok("sim drive tank_low=on");
    rig.ok("sim advance 1h");
    pulse.finish().fails(3, &["pump", "tank_low"]);
    assert_eq!(rig.level("A3"), 0);
    until("the log", || {
        rig.daemon().stderr().contains("pump: not turned back on")
    });
}

#[test]
fn a_pulse_to_off_never_leaves_a_held_line_on_for_good() {
    let rig = Rig::served(RULES);
    let _holder = hold(&rig, "lamp=on");
    rig.run("pulse lamp=off 1ms")
        .fails(3, &["lamp stays off", "hold"]);
    assert_eq!(rig.level("A0"), 0);
}

#[test]
fn two_pulses_to_off_end_at_the_later_time() {
    for (second, minutes) in [("10min", 60), ("2h", 120)] {
        let rig = Rig::served(RULES);
        let _first = cycle_lamp(&rig);
        rig.ok(&format!("pulse --detach lamp=off {second}"));
        rig.ok("sim advance 3h");
        assert_eq!(timeline(&rig, "A0"), [(0, 0), (minutes, 1)]);
    }
}

#[test]
fn a_reversal_for_a_time_keeps_the_dead_time_both_ways() {
    let rig = Rig::served(RULES);
    rig.ok("sim advance 10min");
    rig.ok("set forward=on");
    rig.forget();
    let pulse = rig.start("pulse forward=off reverse=on 30min");
    rig.await_level("A4", 0);
    rig.ok("sim advance 1h");
    pulse.finish().ok();
    assert_eq!(rig.moves(), ["A4=0", "A5=1", "A5=0", "A4=1"]);
    assert_eq!(timeline(&rig, "A4"), [(0, 0), (50, 1)]);
}

#[test]
fn a_reload_keeps_a_return() {
    let rig = Rig::served(&lines("lamp = { pin = 'A0', direction = 'output' }"));
    let pulse = cycle_lamp(&rig);
    rig.configure(lines(
        "fan = { pin = 'B0', direction = 'input' }\nlight = { pin = 'A0', direction = 'output' }",
    ));
    rig.ok("reload");
    rig.ok("sim advance 1h");
    pulse.finish().ok();
    assert_eq!(rig.ok("get light"), "light=on");
}

#[test]
fn a_pulse_repeats_as_often_as_asked_and_logs_no_flash() {
    both(RULES, |rig| {
        let pulse = raise(rig, "pulse lamp 10min --every 30min --times 3", "A0");
        rig.ok("sim advance 3h");
        pulse.finish().ok();
        assert_eq!(
            timeline(rig, "A0"),
            [(0, 1), (10, 0), (30, 1), (40, 0), (60, 1), (70, 0)]
        );
        if rig.is_served() {
            until("the log", || {
                rig.daemon().stderr().contains("the repeating pulse of")
            });
            let log = rig.daemon().stderr();
            assert_mentions(&log, &["10min repeats every 30min"]);
            assert_eq!(log.matches("lamp=").count(), 2, "{log}");
        }
    });
}

#[test]
fn a_pulse_to_off_repeats_and_leaves_its_line_on() {
    both(RULES, |rig| {
        rig.ok("set lamp=on");
        rig.forget();
        let pulse = rig.start("pulse lamp=off 10min --every 30min --times 2");
        rig.await_level("A0", 0);
        rig.ok("sim advance 3h");
        pulse.finish().ok();
        assert_eq!(timeline(rig, "A0"), [(0, 0), (10, 1), (30, 0), (40, 1)]);
    });
}

#[test]
fn a_turn_off_ends_a_repeating_pulse_in_a_flash_or_between_two() {
    for time in ["5min", "15min"] {
        both(RULES, |rig| {
            rig.ok("sim advance 10min");
            let pulse = raise(rig, "pulse forward 10min --every 30min", "A4");
            rig.ok(&format!("sim advance {time}"));
            rig.refuses("set forward=on", 3, &["repeating pulse"]);
            rig.refuses("set reverse=on", 3, &["motor"]);
            assert!(timer_kinds(rig).contains(&"repeating_pulse".to_owned()));
            rig.ok("set forward=off");
            pulse.finish().fails(3, &["forward"]);
            rig.untouched("an ended pulse", || rig.ok("sim advance 2h"));
        });
    }
}

#[test]
fn no_flash_follows_the_death_of_the_caller() {
    both(RULES, |rig| {
        raise(rig, "pulse lamp 10min --every 30min", "A0").stop(SIGKILL);
        until("the last flash", || {
            let timers = rig.json("status")["timers"].take();
            timers[0].is_null() || timers[0]["remaining_ms"].is_u64()
        });
        rig.ok("sim advance 2h");
        assert_eq!(rig.moves(), ["A0=1", "A0=0"]);
    });
}

#[test]
fn a_refused_flash_ends_a_repeating_pulse() {
    both(RULES, |rig| {
        let pulse = raise(rig, "pulse pump 10min --every 30min", "A3");
        rig.ok("sim advance 15min");
        rig.ok("sim drive tank_low=on");
        rig.ok("sim advance 2h");
        pulse.finish().fails(3, &["pump", "tank_low"]);
        assert_eq!(timeline(rig, "A3"), [(0, 1), (10, 0)]);
    });
}

#[test]
fn a_watchdog_runs_on_between_flashes() {
    let rig = Rig::served(RULES);
    let pulse = raise(&rig, "pulse heater 2min --every 7min", "A6");
    rig.ok("sim advance 1h");
    pulse.finish().fails(3, &["watchdog control"]);
    assert_eq!(timeline(&rig, "A6"), [(0, 1), (2, 0), (7, 1), (9, 0)]);
    rig.ok("clear control");
    // One that is set off between two flashes leaves no watchdog running.
    rig.ok("pulse --detach heater 2min --every 7min");
    rig.ok("sim advance 3min");
    rig.ok("safe");
    rig.ok("sim advance 1h");
    rig.ok("set heater=on");
}

#[test]
fn a_repeating_pulse_replaces_an_earlier_one() {
    let rig = Rig::served(RULES);
    rig.ok("pulse --detach lamp 10min --every 20min");
    rig.ok("pulse --detach lamp 5min --every 50min --times 2");
    rig.ok("sim advance 3h");
    assert_eq!(timeline(&rig, "A0"), [(0, 1), (5, 0), (50, 1), (55, 0)]);
}

#[test]
fn renewals_use_up_no_limit_and_end_at_the_latest_time() {
    let rig = Rig::served(RULES);
    let mut client = rig.client();
    let pulse = |duration| json!({"names": ["lamp"], "duration": duration, "detach": true});
    for duration in ["30min", "1h", "10min"] {
        for _ in 0..70 {
            client.call("pulse", pulse(duration));
        }
        rig.client().call("pulse", pulse(duration));
    }
    assert_eq!(timer_kinds(&rig), ["pulse"]);
    client.call("pulse", json!({"names": ["fan"], "duration": 1}));
    rig.ok("sim advance 2h");
    assert_eq!(timeline(&rig, "A0"), [(0, 1), (60, 0)]);
}

#[test]
fn a_result_has_the_time_of_its_write() {
    let rig = Rig::served(RULES);
    let mut client = rig.client();
    for (method, params, edge) in [
        ("set", json!({"values": {"fan": true}}), "A1=1"),
        ("toggle", json!({"names": ["fan"]}), "A1=0"),
        (
            "pulse",
            json!({"names": ["lamp"], "duration": "1h", "detach": true}),
            "A0=1",
        ),
    ] {
        let result = client.call(method, params);
        let after = client.call("info", json!({}))["monotonic_ns"]
            .as_u64()
            .unwrap();
        let time = result["monotonic_ns"].as_u64().unwrap();
        assert!((rig.time_of(edge)..=after).contains(&time), "{result}");
        assert!(result["time"].as_str().unwrap().ends_with('Z'), "{result}");
    }
    let id = client.send("pulse", json!({"names": ["horn"], "duration": "1h"}));
    rig.await_level("A7", 1);
    rig.ok("sim advance 1h");
    let time = client.reply(id).unwrap()["result"]["monotonic_ns"]
        .as_u64()
        .unwrap();
    assert!((rig.time_of("A7=1")..rig.time_of("A7=1") + MINUTE).contains(&time));
}

#[test]
fn the_rust_client_sends_pulses_and_learns_their_times() {
    use std::time::Duration;

    use dio8255::{Client, Pulse, Value};

    let rig = Rig::served(PLAIN);
    let mut client = Client::connect(rig.path("run/mock")).unwrap();
    let set = client.set_with_time(&[("lamp", true.into())]).unwrap();
    let code = Pulse::new(&[("speed", Value::Number(1))], Duration::from_millis(1));
    let sent = client
        .send_pulse(&code.every(Duration::from_millis(2)).times(2))
        .unwrap();
    assert_eq!(rig.moves(), ["A2=1", "C0=1", "C0=0", "C0=1", "C0=0"]);
    let times = Vec::from_iter(rig.history().iter().map(|change| change.ns));
    assert!((times[0]..times[1]).contains(&set.monotonic_ns));
    assert!((times[1]..times[2]).contains(&sent.monotonic_ns));
}
