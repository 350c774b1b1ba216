//! Today's binary takes over the record and the mock that 0.2.0 left.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::{Job, Outcome, Rig, until};
use crate::released::Release::{self, Old, Today};
use crate::script::PLANT_FILE;

const HOUR_MS: u64 = 3_600_000;

fn run(release: Release, rig: &Rig, args: &str) -> Outcome {
    Job::start(&mut release.command(rig, args)).finish()
}

fn serve(release: Release, rig: &mut Rig) {
    rig.adopt(Job::start(&mut release.command(rig, "serve")));
}

/// A plant under the old daemon, with a tripped watchdog, a count of 2, a wire, a stuck input, the
/// lamp on, a mode set by hand, and 4 of a dead time's 5 hours to go.
fn lived_in() -> Rig {
    let mut rig = Rig::new(PLANT_FILE);
    serve(Old, &mut rig);
    for args in [
        "mode --chip bench:0 B=out --force",
        "set lamp=on speed=9 heater=on fill=on bench:0.B=0x5a",
        "sim advance 2h",
        "set fill=off",
        "sim advance 1h",
        "sim drive flow=on",
        "sim drive flow=off",
        "sim drive flow=on lid=on",
        "sim wire rack:A0 bench:0.C0",
        "sim fault stuck bench:0.C7=0",
    ] {
        run(Old, &rig, args).ok();
    }
    rig
}

fn forget(rig: &Rig) {
    run(Old, rig, "sim history --clear").ok();
    run(Old, rig, "sim log --clear").ok();
}

/// Each timer's kind, its lines, and its time left to the nearest hour.
fn timers(status: &Value) -> Vec<Value> {
    let timers = status["timers"].as_array().unwrap().iter();
    let hours = |ms: u64| (ms + HOUR_MS / 2) / HOUR_MS;
    let brief = |t: &Value| json!([t["kind"], t["names"], t["remaining_ms"].as_u64().map(hours)]);
    timers.map(brief).collect()
}

fn assert_all_is_kept(rig: &Rig) {
    let status = rig.json("status");
    assert_eq!(status["faults"], json!([]));
    assert_eq!(status["watchdogs"][0]["tripped"], true);
    assert!(timers(&status).contains(&json!(["dead_time", ["fill"], 4])));
    let lines = status["lines"].as_array().unwrap();
    let flow = lines.iter().find(|line| line["name"] == "flow").unwrap();
    assert_eq!(flow["count"], 2);
    assert_eq!(
        rig.ok("get lamp lid bench:0.B bench:0.C"),
        "lamp=on\nlid=on\nbench:0.B=0x5a\nbench:0.C=0x7e"
    );
    rig.run("pulse heater 1ms").fails(3, &["tripped"]);
}

#[test]
fn an_upgrade_keeps_outputs_trips_counts_and_dead_times() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut rig = lived_in();
        rig.stop(signal);
        forget(&rig);
        assert_all_is_kept(&rig);
        serve(Today, &mut rig);
        assert_all_is_kept(&rig);
        assert_eq!(rig.moves(), [""; 0]);
        // The daemon proves the mode of the chip with the streams by its INTE bit, which is no pin.
        let mut writes = rig.writes();
        writes.retain(|w| {
            !["write bench:1.ctl 0x08", "write bench:1.ctl 0x09"].contains(&w.as_str())
        });
        assert_eq!(writes, [""; 0]);

        rig.ok("sim drive flow=off");
        rig.ok("sim drive flow=on");
        assert_eq!(rig.ok("count flow"), "flow=3");
        let drain = rig.start("set drain=on");
        let waiting = json!("start");
        until("the start to wait", || {
            timers(&rig.json("status")).iter().any(|t| t[0] == waiting)
        });
        rig.ok("sim advance 3h");
        assert_eq!(rig.ok("get drain"), "drain=off");
        rig.ok("sim advance 1h");
        drain.finish().ok();
        assert_eq!(rig.ok("get drain"), "drain=on");
    }
}

#[test]
fn a_direct_write_moves_only_its_own_pin() {
    let mut rig = lived_in();
    rig.stop(Signal::SIGKILL);
    forget(&rig);
    rig.ok("set forward=on");
    assert_eq!(rig.moves(), ["rack:A4=0"]);
    assert_all_is_kept(&rig);
}

#[test]
fn what_a_dead_old_daemon_timed_is_shown_and_then_ended() {
    let mut rig = lived_in();
    run(Old, &rig, "set pump=on mixer=on").ok();
    run(Old, &rig, "pulse --detach forward 2h").ok();
    // The old daemon's guard must die with it, or it would end the timed outputs.
    let daemon = rig.daemon().process();
    daemon.freeze();
    let guard = daemon.child("dio8255-guard").expect("the guard");
    guard.signal(Signal::SIGKILL);
    guard.await_end();
    rig.stop(Signal::SIGKILL);
    forget(&rig);

    let shown = timers(&rig.json("status"));
    assert!(
        shown.contains(&json!(["pulse", ["forward"], 2])),
        "{shown:?}"
    );
    assert!(shown.contains(&json!(["max_on", ["pump"], 3])), "{shown:?}");
    assert_eq!(rig.moves(), [""; 0]);

    serve(Today, &mut rig);
    let mut moves = rig.moves();
    moves.sort();
    assert_eq!(moves, ["rack:A1=1", "rack:A2=1", "rack:A4=1"]);
    assert_all_is_kept(&rig);
}
