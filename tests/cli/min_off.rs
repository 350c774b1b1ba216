//! `min_off`: the rest after a turn-off, and after a boot.

use nix::sys::signal::Signal::SIGTERM;
use serde_json::json;

use crate::common::{Rig, assert_mentions, both};
use crate::plants::lines;

fn plant() -> String {
    lines(
        "lamp = { pin = 'A0', direction = 'output' }
         pump = { pin = 'C0', direction = 'output', min_off = '1h' }",
    )
}

/// Runs the pump once, so that its rest starts now.
fn run_once(rig: &Rig) {
    rig.ok("sim advance 1h");
    rig.ok("set pump=on");
    rig.ok("set pump=off");
}

/// The pump is refused now and ten minutes before its hour is over, and then starts.
#[track_caller]
fn assert_rests_for(rig: &Rig, minutes: u32) {
    rig.refuses("set pump=on", 3, &["pump", "min_off 1h", "try again in"]);
    rig.ok(&format!("sim advance {}min", minutes - 10));
    rig.refuses("set pump=on", 3, &["min_off"]);
    rig.untouched("the end of the rest", || rig.ok("sim advance 10min"));
    rig.ok("set pump=on");
    assert_eq!(rig.level("C0"), 1);
}

#[test]
fn an_early_start_is_refused_however_it_is_asked_for() {
    both(&plant(), |rig| {
        run_once(rig);
        for args in [
            "set lamp=on pump=on",
            "toggle pump",
            "pulse pump 1s",
            "hold pump=on -- true",
            "set C0=1",
            "set CL=1",
            "bsr 0 1",
        ] {
            rig.refuses(args, 3, &["pump", "min_off"]);
        }
        rig.refuses("--json set pump=on", 3, &["\"kind\":\"min_off\""]);
        rig.ok("set pump=off");
        assert_rests_for(rig, 60);
        rig.ok("set pump=on");
        rig.ok("set CL=3");
    });
}

#[test]
fn the_first_rest_runs_from_the_first_use_of_the_mock() {
    let rig = Rig::new(&plant());
    rig.refuses("set pump=on", 3, &["boot"]);
    assert_rests_for(&rig, 60);
    assert_rests_for(&Rig::served(&plant()), 60);
}

#[test]
fn a_reboot_starts_the_rest_again() {
    both(&plant(), |rig| {
        rig.ok("sim advance 5h");
        rig.ok("set pump=on");
        rig.ok("sim reboot");
        assert_rests_for(rig, 60);
    });
}

#[test]
fn the_rest_outlasts_a_reload_and_reinit() {
    both(&plant(), |rig| {
        run_once(rig);
        rig.ok("sim advance 20min");
        rig.configure(plant() + "# edited");
        rig.ok("reload");
        rig.ok("reinit");
        assert_rests_for(rig, 40);
        rig.ok("reinit");
        assert_rests_for(rig, 60);
    });
}

#[test]
fn the_rest_outlasts_the_daemon_and_starts_when_it_stops_the_line() {
    let mut rig = Rig::served(&plant());
    run_once(&rig);
    rig.kill_with_helpers();
    rig.serve();
    assert_rests_for(&rig, 60);
    let log = rig.stop(SIGTERM).report();
    assert_mentions(&log, &["pump stays off: it has min_off 1h", "refused"]);
    assert_rests_for(&rig, 60);
}

#[test]
fn status_shows_the_time_left() {
    both(&plant(), |rig| {
        run_once(rig);
        rig.ok("sim advance 40min");
        let timer = &rig.json("status")["timers"][0];
        assert_eq!(timer["kind"], "min_off");
        assert_eq!(timer["names"], json!(["pump"]));
        let left = timer["remaining_ms"].as_u64().unwrap();
        assert!((600_000..=1_200_000).contains(&left), "{timer}");
        assert_mentions(&rig.ok("status"), &["min_off"]);
        rig.ok("sim advance 20min");
        assert_eq!(rig.json("status")["timers"], json!([]));
    });
}
