//! `pulse`, `hold`, `max_on` and `safe`.

use std::fs;

use nix::sys::signal::Signal::{
    SIGALRM, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGTSTP, SIGUSR1, SIGWINCH,
};
use serde_json::json;

use crate::common::{Job, Rig, assert_mentions, both};
use crate::plants::{MINUTE, RULES, lines};

/// Starts a command, and waits until it has raised `pin`.
pub fn raise(rig: &Rig, args: &str, pin: &str) -> Job {
    let job = rig.start(args);
    rig.await_level(pin, 1);
    job
}

/// Starts a hold whose command runs until [`Job::finish`], and waits until that command runs.
pub fn hold(rig: &Rig, values: &str) -> Job {
    let mut job = rig.start(&format!("hold {values} -- cat"));
    job.write(b"running\n");
    job.lines(1);
    job
}

/// The whole minutes for which `pin` was last high.
fn minutes_on(rig: &Rig, pin: &str) -> u64 {
    let [on, off] = [1, 0].map(|level| rig.time_of(&format!("{pin}={level}")));
    // The timer starts just before the write that turns the pin on.
    (off - on + MINUTE / 2) / MINUTE
}

#[test]
fn a_pulse_returns_when_it_is_over_and_is_never_short() {
    both(RULES, |rig| {
        for (duration, micros) in [("30ms", 30_000), ("0.02s", 20_000), ("500us", 500)] {
            rig.forget();
            assert_eq!(rig.ok(&format!("pulse lamp horn {duration}")), "");
            assert_eq!(rig.writes(), ["write a 0x81", "write a 0x00"]);
            assert!(rig.time_of("A0=0") - rig.time_of("A0=1") >= micros * 1000);
        }
    });
}

#[test]
fn a_pulse_on_an_active_low_line_goes_low() {
    both(crate::plants::PLAIN, |rig| {
        rig.ok("pulse relay1 1ms");
        assert_eq!(rig.moves(), ["A0=0", "A0=1"]);
    });
}

#[test]
fn sim_advance_ends_a_long_pulse_at_its_deadline() {
    both(RULES, |rig| {
        let mut pulse = raise(rig, "pulse lamp 2h", "A0");
        assert_mentions(&rig.ok("status"), &["pulse"]);
        rig.ok("sim advance 110min");
        assert!(pulse.is_running() && rig.level("A0") == 1);
        rig.ok("sim advance 1h");
        assert_eq!(rig.level("A0"), 0);
        pulse.finish().ok();
        assert_eq!(minutes_on(rig, "A0"), 120);
    });
}

#[test]
fn a_bad_pulse_moves_nothing() {
    both(RULES, |rig| {
        rig.refuses("pulse lamp", 2, &[]);
        rig.refuses("pulse 10ms", 2, &[]);
        rig.refuses("pulse lamp soon", 2, &["soon"]);
        rig.refuses("pulse lamp 0", 2, &[]);
        rig.refuses("pulse lamp 600", 2, &["600s or 600ms"]);
        rig.refuses("pulse lamp nothing 1s", 2, &["nothing"]);
        rig.refuses("pulse lamp door 1s", 3, &["input"]);
        rig.refuses("pulse lamp valve 21min", 3, &["valve", "max_on"]);
    });
}

#[test]
fn off_cuts_a_pulse_short() {
    both(RULES, |rig| {
        for off in [
            "set lamp=off",
            "set A0=0",
            "set A=0",
            "toggle lamp",
            "safe",
            "reinit",
        ] {
            let pulse = raise(rig, "pulse lamp 1h", "A0");
            rig.ok(off);
            assert_eq!(rig.level("A"), 0, "{off}");
            pulse.finish().fails(3, &["lamp"]);
        }
    });
}

#[test]
fn a_pulse_that_was_cut_short_does_not_end_a_later_set() {
    both(RULES, |rig| {
        let pulse = raise(rig, "pulse lamp 1h", "A0");
        rig.ok("set lamp=off");
        rig.ok("set lamp=on");
        pulse.finish().fails(3, &[]);
        rig.ok("sim advance 2h");
        assert_eq!(rig.moves(), ["A0=1", "A0=0", "A0=1"]);
    });
}

#[test]
fn on_during_a_pulse_is_refused() {
    both(RULES, |rig| {
        let _pulse = raise(rig, "pulse lamp 1h", "A0");
        rig.refuses("set lamp=on", 3, &["lamp", "pulse"]);
        rig.refuses("set A0=1", 3, &["pulse"]);
        rig.ok("set horn=on");
        assert_eq!(rig.level("A"), 0x81);
    });
}

#[test]
fn overlapping_pulses_end_at_the_latest_deadline() {
    both(RULES, |rig| {
        let long = raise(rig, "pulse lamp 2h", "A0");
        let short = raise(rig, "pulse lamp horn 1h", "A7");
        rig.ok("sim advance 90min");
        short.finish().ok();
        assert_eq!(rig.level("A"), 0x01);
        let later = raise(rig, "pulse lamp fan 1h", "A1");
        rig.ok("sim advance 2h");
        long.finish().ok();
        later.finish().ok();
        assert_eq!(minutes_on(rig, "A0"), 150);
    });
}

#[test]
fn a_detached_pulse_returns_at_once_and_needs_the_daemon() {
    Rig::direct(RULES).refuses("pulse --detach lamp 1h", 3, &["daemon"]);
    let rig = Rig::served(RULES);
    rig.ok("pulse --detach lamp 1h");
    assert_eq!(rig.level("A0"), 1);
    rig.ok("sim advance 2h");
    assert_eq!(minutes_on(&rig, "A0"), 60);
}

#[test]
fn a_pulse_ends_on_time_after_its_client_is_killed() {
    let rig = Rig::served(RULES);
    raise(&rig, "pulse lamp 1h", "A0").stop(SIGKILL);
    rig.ok("sim advance 2h");
    assert_eq!(minutes_on(&rig, "A0"), 60);
}

#[test]
fn any_signal_that_can_be_caught_ends_a_pulse_or_a_hold() {
    both(RULES, |rig| {
        for signal in [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGUSR1, SIGALRM] {
            for args in ["pulse valve 10min", "hold valve=on -- cat"] {
                // Under nohup, or in a shell's background, the test run itself ignores some.
                let job = rig.shell(&format!("exec env --default-signal dio8255 {args}"));
                rig.await_level("A2", 1);
                assert_ne!(job.stop(signal).code, 0);
                assert_eq!(rig.level("A"), 0, "{args}, {signal}");
            }
        }
    });
}

#[test]
fn ctrl_z_does_not_freeze_a_direct_pulse_with_its_output_on() {
    let rig = Rig::direct(RULES);
    let pulse = raise(&rig, "pulse valve 10min", "A2");
    pulse.signal(SIGTSTP);
    rig.await_level("A", 0);
}

#[test]
fn a_pulse_killed_with_its_guard_ends_at_the_next_write_and_a_read_only_reports_it() {
    for (write, pins) in [("safe", 0), ("set horn=on", 0x80), ("pulse horn 1ms", 0)] {
        let rig = Rig::direct(RULES);
        raise(&rig, "pulse lamp 1h", "A0").kill_with_helpers();
        rig.untouched("a read", || {
            assert_eq!(rig.ok("get lamp"), "lamp=on");
            assert_eq!(rig.json("status")["timers"][0]["orphaned"], true);
        });
        rig.ok(write);
        assert_eq!(rig.level("A"), pins, "{write}");
    }
}

#[test]
fn after_the_daemon_is_killed_with_its_guard_safe_serve_or_a_write_ends_every_timed_output() {
    for next in ["safe", "serve", "set lamp=on"] {
        let mut rig = Rig::served(RULES);
        rig.ok("set lamp=on valve=on pump=on heater=on");
        let pulse = raise(&rig, "pulse horn 1h", "A7");
        let hold = hold(&rig, "forward=on");
        rig.kill_with_helpers();
        pulse.finish().fails(4, &["daemon"]);
        hold.finish().fails(4, &["daemon"]);
        assert_eq!(rig.level("A"), 0b1101_1101);
        match next {
            "serve" => rig.serve(),
            _ => drop(rig.ok(next)),
        }
        assert_eq!(rig.level("A"), 0x01, "{next}");
    }
}

#[test]
fn a_hold_is_on_while_its_command_runs_and_returns_its_status() {
    both(RULES, |rig| {
        assert_eq!(rig.ok("hold valve=on -- dio8255 sim pins A2"), "A2=1");
        assert_eq!(rig.ok("hold valve=on -- dio8255 get valve"), "valve=on");
        let script = "dio8255 hold valve=on -- sh -c 'exit 42'";
        assert_eq!(rig.shell(script).finish().code, 42);
        let script = "dio8255 hold valve=on -- sh -c 'kill -9 $$'";
        assert_eq!(rig.shell(script).finish().code, 137);
        assert_eq!(rig.moves(), ["A2=1", "A2=0"].repeat(4));
    });
}

#[test]
fn a_hold_of_a_command_that_does_not_exist_moves_nothing() {
    both(RULES, |rig| {
        rig.refuses("hold valve=on", 2, &[]);
        rig.refuses("hold valve=on -- no-such-program", 2, &["no-such-program"]);
    });
}

#[test]
fn a_refused_hold_does_not_run_its_command() {
    both(RULES, |rig| {
        rig.refuses("hold lamp=on door=on -- touch ran", 3, &["input"]);
        assert!(!rig.path("ran").exists());
    });
}

#[test]
fn a_hold_exits_3_if_a_line_was_ended_early() {
    both(RULES, |rig| {
        for (end, why) in [("set valve=off", "valve"), ("sim advance 21min", "max_on")] {
            let hold = hold(rig, "valve=on");
            rig.ok(end);
            assert_eq!(rig.level("A"), 0);
            hold.finish().fails(3, &[why]);
        }
    });
}

#[test]
fn a_hold_ends_when_its_client_is_killed_though_its_command_lives() {
    let rig = Rig::served(RULES);
    let hold = hold(&rig, "lamp=on");
    hold.signal(SIGKILL);
    rig.await_level("A0", 0);
}

#[test]
fn a_killed_direct_hold_is_an_orphan_though_its_command_lives() {
    let rig = Rig::direct(RULES);
    let mut hold = hold(&rig, "lamp=on");
    hold.signal(SIGKILL);
    crate::common::until("the end of the hold", || !hold.is_running());
    rig.ok("set horn=on");
    assert_eq!(rig.level("A"), 0x80);
}

#[test]
fn a_hold_on_the_socket_lasts_until_disconnection() {
    let rig = Rig::served(RULES);
    let mut client = rig.client();
    client.call("hold", json!({"values": {"lamp": true}}));
    rig.ok("sim advance 2h");
    assert_eq!(rig.level("A0"), 1);
    drop(client);
    rig.await_level("A0", 0);
}

#[test]
fn max_on_is_not_extended_by_another_on_a_pulse_or_a_hold() {
    let rig = Rig::served(RULES);
    rig.ok("set valve=on");
    rig.ok("sim advance 15min");
    rig.ok("set valve=on");
    rig.ok("set A2=1");
    rig.run("pulse --detach valve 15min");
    rig.client()
        .send("hold", json!({"values": {"valve": true}}));
    rig.ok("sim advance 1h");
    assert_eq!(rig.moves(), ["A2=1", "A2=0"]);
    assert!(minutes_on(&rig, "A2") <= 20);

    rig.ok("set valve=on");
    rig.ok("sim advance 1h");
    assert_eq!(minutes_on(&rig, "A2"), 20);
}

#[test]
fn a_pulse_as_long_as_max_on_is_whole() {
    both(RULES, |rig| {
        let pulse = raise(rig, "pulse valve 20min", "A2");
        rig.ok("sim advance 20min");
        pulse.finish().ok();
    });
}

#[test]
fn timers_fire_in_order() {
    let rig = Rig::served(RULES);
    rig.ok("pulse --detach horn 30min");
    rig.ok("set valve=on");
    rig.ok("pulse --detach lamp 10min");
    rig.ok("sim history --clear");
    rig.ok("sim advance 1h");
    assert_eq!(rig.moves(), ["A0=0", "A2=0", "A7=0"]);
}

#[test]
fn a_stop_takes_the_safe_states_and_other_lines_hold() {
    let config = lines(
        r#"
        holds = { pin = "A0", direction = "output", safe = "hold" }
        drops = { pin = "A1", direction = "output" }
        rises = { pin = "A2", direction = "output", safe = "on" }
        timed = { pin = "A3", direction = "output" }
        speed = { pin = "A4-A7", direction = "output", safe = 5 }
        "#,
    );
    for signal in [SIGTERM, SIGINT] {
        let mut rig = Rig::served(&config);
        rig.ok("set holds=on drops=on speed=10");
        rig.ok("pulse --detach timed 1h");
        rig.stop(signal).ok();
        assert_eq!(rig.level("A"), 0x55);
    }
    both(&config, |rig| {
        rig.ok("set holds=on drops=on speed=10");
        assert_eq!(rig.ok("safe"), "");
        assert_eq!(rig.level("A"), 0x55);
    });
}

#[test]
fn safe_needs_no_valid_file() {
    let rig = Rig::direct(RULES);
    rig.ok("set lamp=on fan=on forward=on");
    rig.configure("[line");
    rig.ok("safe");
    assert_eq!(rig.level("A"), 0x01);
    rig.configure(RULES);
    rig.ok("set fan=on");
    fs::remove_file(rig.path("config.toml")).unwrap();
    rig.ok("safe");
    assert_eq!(rig.level("A"), 0x01);
}

#[test]
fn safe_never_sets_a_card_up() {
    let rig = Rig::new(RULES);
    rig.ok("safe");
    assert!(!rig.ok("sim log").contains("ctl"));
    assert_eq!(rig.moves(), [""; 0]);
}

#[test]
fn a_stalled_standard_error_does_not_stop_the_timers_of_a_direct_hold() {
    let config = RULES
        .replace("\"20min\"", "\"1500ms\"")
        .replace("timeout = \"10min\"", "timeout = \"1s\"");
    let rig = Rig::direct(&config);
    let (_stalled, writer) = std::io::pipe().unwrap();
    // The command fills the pipe, says so, and lasts until its input is closed.
    let fill = "timeout 0.3 cat /dev/zero >&2; echo full; cat";
    let mut command = rig.command("hold heater=on valve=on -- sh -c");
    let hold = Job::start_with(command.arg(fill), |command| command.stderr(writer));
    hold.lines(1);
    rig.await_level("A", 0);
}

#[test]
fn a_resized_window_and_an_ignored_hangup_do_not_end_a_pulse() {
    both(RULES, |rig| {
        let pulse = rig.shell("trap '' HUP; exec dio8255 pulse lamp 1h");
        rig.await_level("A0", 1);
        for signal in [SIGWINCH, SIGHUP] {
            pulse.signal(signal);
        }
        rig.ok("sim advance 1h");
        pulse.finish().ok();
    });
}

#[test]
fn a_hold_ends_though_it_was_started_with_sigchld_ignored() {
    both(RULES, |rig| {
        let script =
            "exec env --ignore-signal=CHLD dio8255 hold lamp=on -- sh -c 'sleep .1; exit 7'";
        assert_eq!(rig.shell(script).exit().code, 7);
        assert_eq!(rig.moves(), ["A0=1", "A0=0"]);
    });
}

#[test]
fn a_script_that_cannot_start_clicks_no_relay() {
    both(RULES, |rig| {
        let save = |text: &str| {
            let script = format!("printf '{text}' >job; chmod +x job");
            rig.shell(&script).finish().ok();
        };
        for (text, cause) in [
            (r"#!/bin/sh\r\ntrue\r\n", "carriage return"),
            (r"#!/usr/bin/env sh\r\ntrue\r\n", "carriage return"),
            (r"#! /no/such/shell -e\n", "/no/such/shell"),
            (r"#!/usr/bin/env no-such-shell\n", "no-such-shell"),
        ] {
            save(text);
            rig.refuses("hold lamp=on -- ./job", 2, &[cause]);
        }
        for text in [
            r"#!/bin/sh -e\n",
            r"#!/usr/bin/env sh\n",
            r"#!/usr/bin/env -S sh -e\n",
        ] {
            save(text);
            rig.forget();
            rig.ok("hold lamp=on -- ./job");
            assert_eq!(rig.moves(), ["A0=1", "A0=0"]);
        }
    });
}

#[test]
fn an_option_of_pulse_may_stand_anywhere() {
    let rig = Rig::served(RULES);
    for words in [
        "--detach lamp horn 1h",
        "lamp --detach horn 1h",
        "lamp horn --detach 1h",
        "lamp horn 1h --detach",
    ] {
        rig.ok(&format!("pulse {words}"));
        rig.ok("test lamp=on horn=on");
        rig.ok("set lamp=off horn=off");
    }
}

#[test]
fn on_the_socket_only_a_json_number_is_milliseconds() {
    let rig = Rig::served(RULES);
    let mut client = rig.client();
    let pulse = |duration| serde_json::json!({ "names": ["lamp"], "duration": duration });
    client.call("pulse", pulse(serde_json::json!(2.5)));
    assert!(rig.time_of("A0=0") - rig.time_of("A0=1") >= 2_500_000);
    let id = client.send("pulse", pulse(serde_json::json!("5")));
    let reply = client.reply(id).unwrap().to_string();
    assert!(reply.contains("5s or 5ms"), "{reply}");
}
