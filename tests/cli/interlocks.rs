//! Interlocks and their dead time.

use std::time::Duration;

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};
use serde_json::json;

use crate::common::{Job, Rig, both, until};
use crate::plants::{MINUTE, RULES};
use crate::timers::raise;

/// Starts a command, and waits until its start waits out the dead time.
pub fn waiting(rig: &Rig, args: &str) -> Job {
    let mut job = rig.start(args);
    until("a waiting start", || {
        assert!(job.is_running(), "{args} did not wait: {}", job.stderr());
        let status = rig.json("status");
        let mut timers = status["timers"].as_array().unwrap().iter();
        timers.any(|timer| timer["kind"] == "start")
    });
    job
}

/// `args` turns `reverse` on, no sooner than ten minutes after `forward` went off.
fn assert_dead_time(rig: &Rig, args: &str) {
    let start = waiting(rig, args);
    assert_eq!(rig.level("A"), 0);
    rig.ok("sim advance 10min");
    start.finish().ok();
    assert!(rig.time_of("A5=1") - rig.time_of("A4=0") >= 10 * MINUTE);
}

#[test]
fn on_is_refused_while_the_partner_is_on() {
    both(RULES, |rig| {
        rig.refuses("set forward=on reverse=on", 3, &["motor"]);
        rig.refuses("pulse forward reverse 1s", 3, &["motor"]);
        rig.ok("set forward=on");
        for args in [
            "set lamp=on reverse=on",
            "toggle reverse",
            "pulse reverse 1s",
            "hold reverse=on -- true",
            "set A5=1",
            "set A=0x30",
            "set A4-A5=3",
        ] {
            rig.refuses(args, 3, &["motor", "forward"]);
        }
    });
}

#[test]
fn a_reversal_breaks_waits_makes_and_then_returns() {
    both(RULES, |rig| {
        for args in [
            "set reverse=on forward=off",
            "toggle forward reverse",
            "set A=0x20",
        ] {
            rig.ok("set forward=on");
            assert_dead_time(rig, args);
            rig.ok("set reverse=off");
            rig.ok("sim advance 10min");
        }
        assert_eq!(rig.moves(), ["A4=1", "A4=0", "A5=1", "A5=0"].repeat(3));
    });
}

#[test]
fn a_short_dead_time_passes_on_the_real_clock() {
    both(&RULES.replacen("\"10min\"", "\"50ms\"", 1), |rig| {
        rig.ok("set forward=on");
        rig.ok("set forward=off reverse=on");
        assert!(rig.time_of("A5=1") - rig.time_of("A4=0") >= 50_000_000);
    });
}

#[test]
fn with_no_dead_time_it_still_breaks_before_it_makes() {
    both(&RULES.replace("dead_time = \"10min\"", ""), |rig| {
        rig.ok("set forward=on");
        rig.ok("set reverse=on forward=off");
        assert_eq!(rig.writes()[1..], ["write a 0x00", "write a 0x20"]);
    });
}

#[test]
fn the_same_direction_restarts_at_once() {
    both(RULES, |rig| {
        for value in ["on", "off", "on"] {
            rig.ok(&format!("set forward={value}"));
        }
        assert_eq!(rig.moves(), ["A4=1", "A4=0", "A4=1"]);
    });
}

#[test]
fn the_dead_time_holds_however_the_partner_went_off() {
    for off in ["set forward=off", "set A=0", "safe", "reinit"] {
        both(RULES, |rig| {
            rig.ok("set forward=on");
            rig.ok(off);
            assert_dead_time(rig, "set reverse=on");
        });
    }
    both(RULES, |rig| {
        rig.ok("pulse forward 1ms");
        assert_dead_time(rig, "hold reverse=on -- true");
    });
}

#[test]
fn the_dead_time_holds_across_restarts() {
    for signal in [SIGTERM, SIGKILL] {
        for restart in [true, false] {
            let mut rig = Rig::served(RULES);
            rig.ok("set forward=on");
            rig.ok("set forward=off");
            rig.stop(signal);
            if restart {
                rig.serve();
            }
            assert_dead_time(&rig, "set reverse=on");
        }
    }
}

#[test]
fn the_dead_time_holds_across_a_reload_that_renames_everything() {
    let rig = Rig::served(RULES);
    rig.ok("set forward=on");
    rig.ok("set forward=off");
    rig.configure(RULES.replace("forward", "up").replace("motor", "vent"));
    rig.ok("reload");
    assert_dead_time(&rig, "set reverse=on");
}

#[test]
fn the_dead_time_holds_after_reinit_replaces_a_damaged_record() {
    let rig = Rig::direct(RULES);
    rig.ok("set forward=on");
    std::fs::write(rig.path("run/mock/record"), "damaged").unwrap();
    rig.ok("reinit");
    assert_dead_time(&rig, "set reverse=on");
}

#[test]
fn off_cancels_a_start_that_waits() {
    both(RULES, |rig| {
        for off in ["set reverse=off", "set A5=0", "safe"] {
            rig.ok("set forward=on");
            let start = waiting(rig, "set forward=off reverse=on");
            rig.ok(off);
            start.finish().fails(3, &["reverse"]);
            rig.ok("sim advance 1h");
        }
        assert_eq!(rig.moves(), ["A4=1", "A4=0"].repeat(3));
    });
}

#[test]
fn a_start_whose_client_died_never_happens() {
    both(RULES, |rig| {
        rig.ok("set forward=on");
        waiting(rig, "set forward=off reverse=on").stop(SIGKILL);
        rig.ok("set lamp=on");
        rig.ok("sim advance 1h");
        rig.ok("set lamp=off");
        assert_eq!(rig.moves(), ["A4=1", "A4=0", "A0=1", "A0=0"]);
    });
}

#[test]
fn a_frozen_daemon_hears_what_cancels_a_start_before_it_makes_it() {
    for hangs_up in [false, true] {
        let rig = Rig::served(RULES);
        let (mut starter, mut other) = (rig.client(), rig.client());
        other.call("set", json!({"values": {"forward": true}}));
        starter.send(
            "set",
            json!({"values": {"forward": false, "reverse": true}}),
        );
        starter.call("sim.advance", json!({"duration": "598s"}));
        rig.daemon().signal(SIGSTOP);
        until("the freeze", || rig.daemon().process().is_stopped());
        // The timer is then the first thing that the daemon hears of.
        std::thread::sleep(Duration::from_millis(2100));
        match hangs_up {
            true => drop(starter),
            false => _ = other.send("set", json!({"values": {"reverse": false}})),
        }

        rig.daemon().signal(SIGCONT);
        other.call("info", json!({}));
        rig.ok("sim advance 1h");
        assert_eq!(rig.moves(), ["A4=1", "A4=0"], "hangs up: {hangs_up}");
    }
}

#[test]
fn the_partner_cannot_slip_in_beside_a_start_that_waits() {
    both(RULES, |rig| {
        rig.ok("set forward=on");
        let start = waiting(rig, "set forward=off reverse=on");
        let slipped = rig.run("set forward=on").code == 0;
        rig.ok("sim advance 1h");
        assert_eq!(start.finish().code == 0, !slipped);
        assert_eq!(rig.level("A"), if slipped { 0x10 } else { 0x20 });
    });
}

#[test]
fn a_start_that_waits_delays_no_other_command() {
    both(RULES, |rig| {
        rig.ok("set forward=on");
        let _start = waiting(rig, "set forward=off reverse=on");
        rig.ok("pulse horn 1ms");
        assert_eq!(rig.moves(), ["A4=1", "A4=0", "A7=1", "A7=0"]);
    });
}

#[test]
fn a_pulse_keeps_its_whole_width_after_the_dead_time() {
    both(RULES, |rig| {
        raise(rig, "pulse forward 1h", "A4").stop(SIGTERM);
        let pulse = waiting(rig, "pulse reverse 30min");
        rig.ok("sim advance 1h");
        pulse.finish().ok();
        assert!(rig.time_of("A5=0") - rig.time_of("A5=1") >= 30 * MINUTE);
    });
}

#[test]
fn a_condition_that_ends_during_the_dead_time_stops_the_start() {
    let guarded = "\"A5\", only_while = { door = \"off\" }";
    let rig = Rig::served(&RULES.replace("\"A5\"", guarded));
    rig.ok("set forward=on");
    let start = waiting(&rig, "set forward=off reverse=on");
    rig.ok("sim drive door=on");
    rig.ok("sim advance 1h");
    start.finish().fails(3, &["door"]);
    assert_eq!(rig.moves(), ["A4=1", "A4=0", "B1=0"]);
}

#[test]
fn a_start_that_waits_does_not_undo_a_later_write() {
    let speed = "speed = { pin = \"C1-C3\", direction = \"output\", initial = 0 }\nspare =";
    both(&RULES.replace("spare =", speed), |rig| {
        rig.ok("set forward=on");
        let start = waiting(rig, "set forward=off reverse=on C1=1");
        let later = rig.run("set C2=1");
        assert!([0, 3].contains(&later.code), "{}", later.report());
        rig.ok("sim advance 10min");
        start.finish().ok();
        assert_eq!(rig.level("C1-C3"), if later.code == 0 { 3 } else { 1 });
    });
}
