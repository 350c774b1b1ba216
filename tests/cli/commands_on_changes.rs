//! `watch --edges`, `watch -- COMMAND` and `hold --terminate`.

use std::fs;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use serde_json::json;

use crate::common::{Job, Rig, assert_mentions, both, until};
use crate::plants::{PLAIN, RULES};

const ECHO: &str = r#"echo "$DIO8255_NAME=$DIO8255_VALUE""#;

/// Starts a watch whose command is a shell script, and waits for its run for the first value.
fn on_change(rig: &Rig, args: &str, script: &str) -> Job {
    let mut command = rig.command(&format!("watch --initial {args} -- sh -c"));
    let job = Job::start(command.arg(script));
    job.lines(1);
    job
}

/// Like [`on_change`], with a command that does not end until the file `go` exists.
fn slow(rig: &Rig, args: &str) -> Job {
    on_change(
        rig,
        args,
        &format!("{ECHO}; until [ -e go ]; do sleep 0.01; done"),
    )
}

#[test]
fn edges_go_by_the_logical_value() {
    both(PLAIN, |rig| {
        let start = |edges| {
            let job = rig.start(&format!(
                "watch --initial --count 2 --edges {edges} relay1 speed"
            ));
            job.lines(2);
            job
        };
        let [rising, falling] = ["rising", "falling"].map(start);
        for value in ["speed=3", "speed=5", "speed=0", "relay1=on", "relay1=off"] {
            rig.ok(&format!("set {value}"));
        }
        assert_eq!(
            rising.finish().ok(),
            "relay1=off\nspeed=0\nspeed=3\nrelay1=on"
        );
        assert_eq!(
            falling.finish().ok(),
            "relay1=off\nspeed=0\nspeed=0\nrelay1=off"
        );
    });
}

#[test]
fn the_command_gets_the_change_and_its_arguments_pass_through_no_shell() {
    both(PLAIN, |rig| {
        let watch = "watch --initial --count 0";
        let env = rig.ok(&format!("{watch} B -- env"));
        assert_mentions(
            &env,
            &["DIO8255_NAME=B\n", "DIO8255_VALUE=0xff", "DIO8255_TIME=2"],
        );
        let echoed = rig.ok(&format!(
            "{watch} --edges rising door ready -- echo $DIO8255_NAME;*"
        ));
        assert_eq!(echoed, "$DIO8255_NAME;*");
        rig.refuses("watch door -- no-such-program", 2, &["no-such-program"]);
    });
}

#[test]
fn a_failed_command_is_reported_and_the_watch_goes_on() {
    let rig = Rig::served(PLAIN);
    let watcher = on_change(&rig, "lamp --count 1", &format!("{ECHO}; exit 7"));
    rig.ok("set lamp=on");
    let outcome = watcher.finish();
    assert_eq!(outcome.ok(), "lamp=off\nlamp=on");
    assert_mentions(&outcome.stderr, &["failed for lamp=on", "7"]);
}

#[test]
fn a_slow_command_delays_no_pulse_and_gets_every_change_in_order_across_a_handover() {
    let mut rig = Rig::direct(PLAIN);
    let watcher = slow(&rig, "lamp --count 3");
    rig.ok("pulse lamp 1ms");
    rig.serve();
    rig.ok("set lamp=on");
    assert_eq!(watcher.stdout(), "lamp=off\n");
    fs::write(rig.path("go"), "").unwrap();
    assert_eq!(
        watcher.finish().ok(),
        "lamp=off\nlamp=on\nlamp=off\nlamp=on"
    );
}

#[test]
fn changes_that_do_not_fit_the_queue_are_counted_and_the_last_value_arrives() {
    let rig = Rig::served(PLAIN);
    let watcher = slow(&rig, "speed --edges falling --count 2");
    let mut client = rig.client();
    // Most of these are no falling edge, so they fill the queue and start no process.
    let values = [1, 0].into_iter().chain((0..1100).map(|n| 1 + n % 2));
    for values in Vec::from_iter(values.chain([0])).chunks(50) {
        let set = |value| client.send("set", json!({"values": {"speed": value}}));
        for id in Vec::from_iter(values.iter().map(set)) {
            assert!(client.reply(id).unwrap()["error"].is_null());
        }
    }
    fs::write(rig.path("go"), "").unwrap();
    let outcome = watcher.finish();
    assert_eq!(outcome.ok(), "speed=0\nspeed=0\nspeed=0");
    assert_mentions(&outcome.stderr, &["lost "]);
}

#[test]
fn changes_from_before_the_daemon_was_lost_still_run() {
    let mut rig = Rig::served(PLAIN);
    let watcher = slow(&rig, "lamp");
    rig.ok("pulse lamp 1ms");
    rig.stop(SIGTERM);
    fs::write(rig.path("go"), "").unwrap();
    let outcome = watcher.finish();
    assert_eq!(outcome.stdout, "lamp=off\nlamp=on\nlamp=off\n");
    assert_eq!(outcome.code, 4, "{}", outcome.report());
}

#[test]
fn a_signal_reaches_the_command_and_the_changes_left_over_are_counted() {
    let rig = Rig::served(PLAIN);
    let watcher = slow(&rig, "lamp");
    rig.ok("pulse lamp 1ms");
    rig.ok("get lamp");
    until("an idle watch", || {
        watcher.process().stat(3).is_some_and(|state| state == "S")
    });
    let outcome = watcher.stop(SIGTERM);
    assert_eq!(outcome.stdout, "lamp=off\n");
    assert_mentions(&outcome.stderr, &["still waiting (2)"]);
}

const FILL: &str = "hold --terminate pump=on -- dio8255 wait door=on";

#[test]
fn terminate_ends_the_command_when_a_rule_ends_the_line() {
    both(RULES, |rig| {
        rig.ok("sim drive tank_low=off");
        let holder = rig.start(FILL);
        rig.await_level("A3", 1);
        rig.ok("sim drive tank_low=on");
        holder.finish().fails(3, &["pump", "tank_low", "SIGTERM"]);
    });
}

#[test]
fn terminate_leaves_a_command_alone_that_ends_by_itself() {
    both(RULES, |rig| {
        let outcome = Job::start(
            rig.command("hold --terminate valve=on -- sh -c")
                .arg("exit 9"),
        );
        assert_eq!(outcome.finish().code, 9);
    });
}

#[test]
fn terminate_ends_the_command_when_the_daemon_is_lost() {
    let mut rig = Rig::served(RULES);
    let holder = rig.start("hold --terminate valve=on -- sleep 3600");
    rig.await_level("A2", 1);
    rig.ok("get valve");
    rig.stop(SIGKILL);
    assert_eq!(holder.finish().code, 4);
}
