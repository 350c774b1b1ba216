//! The sleep hook, and a daemon that adopts a chip which has lost power.

use nix::sys::signal::Signal::SIGTERM;

use crate::common::{Rig, assert_mentions};

/// All lines are active-low, so port A of a chip that was reset reads as if they were off.
const CONFIG: &str = r#"
card.rack = { model = "pc-dio24", base = 0x210 }
line.pump = { pin = "A0", direction = "output", active_low = true, safe = "off" }
line.lamp = { pin = "A1", direction = "output", active_low = true, initial = "on" }
line.heater = { pin = "A2", direction = "output", active_low = true, initial = "on", safe = "off" }
"#;
const ALL_OFF: u8 = 0xff;
const INITIAL: u8 = 0xf9;

/// A daemon that has no line on after the safe states, so that no pin can show a reset.
fn served() -> Rig {
    let rig = Rig::served(CONFIG);
    rig.ok("set lamp=off");
    rig
}

#[track_caller]
fn assert_critical(rig: &Rig, words: &[&str]) {
    let health = rig.run("health");
    assert_eq!(health.code, 2, "{}", health.report());
    assert_mentions(&health.stdout, words);
}

#[test]
fn nothing_turns_on_between_the_hook_and_the_wake_up() {
    let rig = served();
    rig.ok("set pump=on lamp=on");
    rig.ok("sleep-hook pre");
    assert_eq!(rig.level("A"), 0xfd);
    rig.ok("reload");
    for request in ["set pump=on", "toggle pump", "pulse pump 1s", "set A0=0"] {
        rig.refuses(request, 3, &["sleep"]);
    }
    assert_critical(&rig, &["sleep"]);
    rig.ok("set lamp=off");
    assert_eq!(rig.level("A"), ALL_OFF);

    rig.ok("sim reset");
    rig.ok("sleep-hook post");
    assert_eq!(rig.level("A"), INITIAL);
    rig.ok("health");
    rig.ok("set pump=on");
}

#[test]
fn waking_does_not_depend_on_the_config_file() {
    let rig = served();
    rig.ok("sleep-hook pre");
    rig.ok("sim reset");
    rig.configure("half an edit");
    rig.ok("sleep-hook post");
    assert_eq!(rig.level("A"), INITIAL);
}

#[test]
fn the_hook_waits_for_a_daemon_that_is_restarted() {
    let mut rig = served();
    rig.ok("sleep-hook pre");
    rig.kill_with_helpers();
    rig.ok("sim reset");
    let waking = rig.start("sleep-hook post");
    rig.serve();
    waking.finish().ok();
    assert_eq!(rig.level("A"), INITIAL);
    rig.ok("health");
}

#[test]
fn a_new_daemon_refuses_turn_ons_until_the_wake_up_is_overdue() {
    let mut rig = served();
    rig.ok("sleep-hook pre");
    rig.kill_with_helpers();
    rig.ok("sim reset");
    rig.serve();
    rig.ok("sim advance 1min");
    rig.refuses("set pump=on", 3, &["sleep"]);
    assert_critical(&rig, &["sleep"]);
    rig.ok("sim advance 1min");
    assert_eq!(rig.level("A"), INITIAL);
    rig.ok("health");
    rig.ok("set pump=on");
}

#[test]
fn with_no_daemon_the_first_turn_on_after_the_deadline_initializes_the_cards() {
    let mut rig = served();
    rig.ok("sleep-hook pre");
    rig.stop(SIGTERM).ok();
    rig.ok("sim reset");
    rig.refuses("set pump=on", 3, &["sleep"]);
    rig.ok("sim advance 2min");
    rig.ok("set pump=off");
    rig.ok("safe");
    assert_eq!(rig.level("A"), ALL_OFF);
    rig.ok("set pump=on");
    assert_eq!(rig.level("A"), INITIAL & !1);
}

#[test]
fn reinit_ends_a_suspend() {
    let rig = served();
    rig.ok("sleep-hook pre");
    rig.ok("reinit");
    rig.ok("set pump=on");
}

#[test]
fn a_handshake_shows_a_new_daemon_that_the_chip_was_reset() {
    let mut rig = Rig::served(
        r#"card.rack = { model = "pc-dio24", base = 0x210 }
           stream.keyboard = { port = "A", direction = "input" }"#,
    );
    rig.kill_with_helpers();
    rig.serve();
    rig.ok("health");
    assert_eq!(rig.moves(), [""; 0]);

    rig.kill_with_helpers();
    rig.ok("sim reset");
    rig.serve();
    assert_critical(&rig, &["rack"]);
    rig.ok("reinit");
    rig.ok("health");
}

#[test]
fn the_safe_states_of_a_dead_daemon_do_not_hide_a_reset() {
    let mut rig = Rig::new(
        r#"card.rack = { model = "pc-dio24", base = 0x210 }
           line.pump = { pin = "A0", direction = "output", safe = "off" }"#,
    );
    // The pull-down resistor of an active-high relay.
    rig.ok("sim drive A0=0");
    rig.serve();
    rig.ok("set pump=on");
    rig.kill_with_helpers();
    rig.ok("sim reset");
    rig.run("safe");
    rig.serve();
    assert_critical(&rig, &["pump", "reinit"]);
}
