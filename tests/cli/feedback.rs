//! `feedback`, and `clear`.

use nix::sys::signal::Signal::SIGTERM;
use serde_json::json;

use crate::common::{Rig, assert_mentions, both, until};
use crate::interlocks::waiting;
use crate::plants::{RULES, lines};
use crate::timers::{hold, raise};

fn plant() -> String {
    lines(
        "forward = { pin = 'A0', direction = 'output', feedback = { line = 'aux', within = '10min' } }
         reverse = { pin = 'A1', direction = 'output' }
         aux = { pin = 'B0', direction = 'input', active_low = true }
         [interlock.motor]
         lines = ['forward', 'reverse']",
    )
}

fn has_tripped(rig: &Rig) -> bool {
    rig.json("status")["lines"][0]["tripped"].as_bool().unwrap()
}

/// Starts a contactor that does not pull in.
fn trip(rig: &Rig) {
    let pulse = raise(rig, "pulse forward 1h", "A0");
    rig.ok("sim advance 10min");
    pulse.finish().fails(3, &["rule feedback aux tripped"]);
    assert_eq!(rig.level("A0-A1"), 0);
}

#[track_caller]
fn assert_refused(rig: &Rig) {
    rig.refuses(
        "pulse forward 1ms",
        3,
        &["feedback", "dio8255 clear forward"],
    );
}

#[test]
fn a_contactor_that_follows_never_trips_even_on_a_card_that_is_not_set_up() {
    let plant = plant().replace(", active_low = true", "");
    for mut rig in [Rig::new(&plant), Rig::served(&plant)] {
        rig.ok("sim wire forward aux");
        let job = hold(&rig, "forward=on");
        rig.ok("sim advance 1h");
        job.finish().ok();
        rig.ok("sim advance 1h");
        rig.ok("set reverse=on");
        assert!(!has_tripped(&rig));
        if rig.is_served() {
            assert!(!rig.stop(SIGTERM).report().contains("tripped"));
        }
    }
}

#[test]
fn a_trip_binds_every_name_until_it_is_cleared_and_clearing_starts_nothing() {
    both(&plant(), |rig| {
        assert_eq!(rig.json("status")["lines"][0]["feedback"], "aux");
        trip(rig);
        assert!(has_tripped(rig));
        assert_mentions(&rig.ok("status"), &["tripped; run `dio8255 clear forward`"]);
        for args in [
            "set forward=on",
            "toggle A0",
            "set A=1",
            "hold A0=1 -- true",
        ] {
            rig.refuses(args, 3, &["forward", "feedback", "dio8255 clear forward"]);
        }
        rig.refuses("--json pulse forward 1s", 3, &["\"kind\":\"feedback\""]);
        rig.ok("pulse reverse 1ms");
        rig.untouched("clear", || rig.ok("clear forward"));
        assert!(!has_tripped(rig));
        rig.ok("pulse forward 1ms");
    });
}

#[test]
fn a_short_time_passes_on_the_real_clock() {
    both(&plant().replace("10min", "50ms"), |rig| {
        rig.run("pulse forward 1h").fails(3, &["feedback"]);
        assert!(rig.time_of("A0=0") - rig.time_of("A0=1") >= 50_000_000);
    });
}

#[test]
fn a_contact_is_read_when_its_time_is_up_however_slow_the_poll() {
    let plant = plant()
        .replace("10min", "50ms")
        .replace("0x210", "0x210\npoll = '1h'");
    let rig = Rig::new(&plant.replace(", active_low = true", ""));
    rig.ok("sim wire forward aux");
    rig.ok("pulse forward 300ms");
}

#[test]
fn a_contact_that_drops_out_ends_a_hold() {
    both(&plant(), |rig| {
        let job = hold(rig, "forward=on");
        rig.ok("sim drive aux=on");
        rig.ok("sim advance 1h");
        assert_eq!(rig.level("A0-A1"), 1);
        rig.ok("sim drive aux=off");
        rig.await_level("A0-A1", 0);
        job.finish().fails(3, &["feedback aux"]);
    });
}

#[test]
fn a_welded_contact_trips_the_line_and_keeps_its_partner_off() {
    for debounce in ["", "debounce = '5ms', "] {
        let plant = plant().replace("active_low", &format!("{debounce}active_low"));
        both(&plant, |rig| {
            rig.ok("sim drive aux=on");
            rig.ok("sim advance 10min");
            let words = ["reverse", "motor", "forward", "aux", "welded"];
            for args in ["set reverse=on", "pulse A1 1s"] {
                rig.refuses(args, 3, &words);
            }
            // This also turns `forward` off, which may be written although it is off already.
            rig.run("set A=2").fails(3, &words);
            assert_eq!(rig.level("A1"), 0);
            assert!(has_tripped(rig));
            rig.ok("clear forward");
            assert_refused(rig);
            rig.ok("sim drive aux=off");
            rig.ok("sim advance 1s");
            rig.ok("pulse reverse 1ms");
            assert_refused(rig);
        });
    }
}

#[test]
fn a_reversal_waits_for_the_contact_and_fails_if_it_stays_closed() {
    both(&plant(), |rig| {
        for opens in [true, false] {
            let job = hold(rig, "forward=on");
            rig.ok("sim drive aux=on");
            let reversal = waiting(rig, "set forward=off reverse=on");
            assert_eq!(rig.level("A0-A1"), 0);
            if opens {
                rig.ok("sim drive aux=off");
                reversal.finish().ok();
                assert_eq!(rig.level("A0-A1"), 2);
            } else {
                rig.ok("sim advance 10min");
                reversal.finish().fails(3, &["welded"]);
                assert_eq!(rig.level("A0-A1"), 0);
            }
            job.finish().fails(3, &["forward"]);
            rig.ok("set reverse=off");
        }
    });
}

#[test]
fn the_daemon_finds_a_weld_with_no_client_and_logs_it() {
    let rig = Rig::served(&plant());
    rig.ok("sim advance 1h");
    rig.ok("sim drive aux=on");
    let warning = "forward is off, but does not seem so (rule feedback aux tripped)";
    until("the warning", || rig.daemon().stderr().contains(warning));
    let cleared = rig.run("clear forward");
    assert_eq!(cleared.code, 0);
    assert!(
        cleared
            .stderr
            .contains("tripped again, since aux is still on")
    );
    rig.ok("sim drive aux=off");
    assert_eq!(rig.run("clear forward").stderr, "");
}

#[test]
fn a_trip_outlasts_a_restart_a_reload_reinit_and_a_reboot() {
    both(&plant(), |rig| {
        trip(rig);
        if rig.is_served() {
            rig.kill_with_helpers();
        }
        rig.serve();
        assert_refused(rig);
        rig.configure(plant().replace("10min", "20min"));
        rig.ok("reload");
        assert_refused(rig);
        rig.stop(SIGTERM);
        rig.configure(plant().replace("A0", "A7"));
        rig.ok("reinit");
        assert_refused(rig);
        rig.ok("sim reboot");
        assert_refused(rig);
        rig.ok("clear forward");
        rig.ok("pulse forward 1ms");
    });
}

#[test]
fn only_a_daemon_can_keep_a_line_with_feedback_on() {
    Rig::direct(&plant()).refuses("set forward=on", 3, &["feedback", "daemon"]);
}

#[test]
fn clear_also_takes_a_watchdog_and_no_other_name() {
    both(RULES, |rig| {
        let pulse = raise(rig, "pulse heater 1h", "A6");
        rig.ok("sim advance 10min");
        pulse.finish().fails(3, &["watchdog"]);
        rig.refuses("clear heater", 2, &["heater", "control"]);
        rig.untouched("clear", || rig.ok("clear control"));
        rig.ok("pulse heater 1ms");
    });
}

#[test]
fn the_socket_has_the_kind_and_the_method() {
    let rig = Rig::served(&plant());
    trip(&rig);
    let (mut client, on) = (rig.client(), json!({"values": {"forward": true}}));
    assert_eq!(client.error("set", on.clone())["data"]["kind"], "feedback");
    assert_eq!(client.call("clear", json!({"name": "forward"})), json!({}));
    client.call("set", on);
}
