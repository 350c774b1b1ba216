//! Taking up a changed file.

use std::fs;

use nix::sys::signal::Signal::{SIGHUP, SIGTERM};
use serde_json::json;

use crate::common::{Client, Outcome, Rig, assert_mentions, both, until};
use crate::inputs::{changes, watch};
use crate::plants::{PLAIN, RULES, holding, lines};

/// Changes the file, and runs a command that takes it up and asks for no pin to move.
fn change(rig: &Rig, config: &str) -> Outcome {
    rig.configure(config);
    rig.forget();
    let outcome = rig.run(if rig.is_served() {
        "reload"
    } else {
        "mode A=out"
    });
    assert_eq!((rig.writes(), rig.moves()), (vec![], vec![]));
    outcome
}

#[test]
fn a_renamed_or_added_line_moves_no_pin() {
    both(PLAIN, |rig| {
        rig.ok("set relay1=on lamp=on");
        let added = r#"
            extra = { pin = "A7", direction = "output", active_low = true }
            window = { pin = "B7", direction = "input" }
        "#;
        change(rig, &(PLAIN.replace("lamp", "light") + added)).ok();
        assert_eq!(
            rig.ok("get relay1 light extra window"),
            "relay1=on\nlight=on\nextra=off\nwindow=on"
        );
        rig.refuses("get lamp", 2, &["lamp"]);
    });
}

#[test]
fn a_change_that_would_move_a_pin_points_to_reinit() {
    both(PLAIN, |rig| {
        rig.ok("set relay1=on");
        let added = r#"horn = { pin = "C7", direction = "output" }"#;
        change(rig, &format!("{PLAIN}{added}")).fails(3, &["reinit"]);
        assert_eq!(rig.ok("get relay1"), "relay1=on");
        rig.ok("reinit");
        rig.ok("set horn=on");
        assert_eq!(rig.ok("sim pins"), "A=0xfb\nB=0xff\nC=0xf0");
    });
}

#[test]
fn a_new_interlock_between_two_lines_that_are_on_is_refused() {
    both(RULES, |rig| {
        rig.ok("set lamp=on horn=on");
        let added = "[interlock.new]\nlines = [\"lamp\", \"horn\"]\n";
        let config = RULES.replace(r#", safe = "hold""#, "") + added;
        change(rig, &config).fails(3, &["lamp"]);
    });
}

#[test]
fn a_bad_file_leaves_the_old_one_in_force() {
    both(RULES, |rig| {
        rig.ok("set lamp=on forward=on");
        change(rig, "[line").fails(2, &["config.toml:1"]);
        assert_eq!(rig.ok("get lamp"), "lamp=on");
        assert_ne!(rig.run("set reverse=on").code, 0);
        rig.ok("set lamp=off forward=off");
        assert_eq!(rig.moves(), ["A0=0", "A4=0"]);
    });
}

#[test]
fn a_command_through_the_daemon_needs_no_file() {
    let rig = Rig::served(PLAIN);
    fs::remove_file(rig.path("config.toml")).unwrap();
    rig.ok("set lamp=on");
    rig.run("reload").fails(2, &["config.toml"]);
    assert_eq!(rig.ok("get lamp"), "lamp=on");
}

#[test]
fn watchers_of_the_same_lines_each_get_their_own_events_across_a_reload() {
    let rig = Rig::served(RULES);
    let watch = |names: &[&str]| {
        let mut client = rig.client();
        client.call("watch", json!({ "names": names }));
        client
    };
    let (mut early, mut of_lamp) = (watch(&[]), watch(&["lamp"]));
    rig.ok("set lamp=on");
    let mut late = watch(&[]);
    rig.configure(RULES.replace(
        "[line]",
        "[line]\nbell = { pin = 'C1', direction = 'output', initial = 'keep' }",
    ));
    rig.ok("reload");
    rig.ok("set lamp=off");
    let events = |client: &mut Client, count| {
        let events = (0..count).map(|_| client.notice("event"));
        Vec::from_iter(events.map(|e| format!("{} {} {}", e["seq"], e["name"], e["value"])))
    };
    assert_eq!(
        events(&mut of_lamp, 2),
        [r#"1 "lamp" true"#, r#"2 "lamp" false"#]
    );
    assert_eq!(
        events(&mut early, 3),
        [r#"1 "lamp" true"#, r#"2 "bell" true"#, r#"3 "lamp" false"#]
    );
    assert_eq!(
        events(&mut late, 2),
        [r#"1 "bell" true"#, r#"2 "lamp" false"#]
    );
}

#[test]
fn sighup_reloads_and_watchers_hear_of_it() {
    let rig = Rig::served(PLAIN);
    let mut client = rig.client();
    client.call("watch", json!({"names": ["door"]}));
    rig.configure(PLAIN.replace("lamp", "light"));
    rig.daemon().signal(SIGHUP);
    client.notice("reloaded");
    assert_eq!(rig.ok("get light"), "light=off");
    rig.ok("sim drive door=on");
    assert_eq!(client.notice("event")["name"], "door");

    rig.configure("[line");
    rig.daemon().signal(SIGHUP);
    until("the log line", || {
        rig.daemon().stderr().contains("config.toml:1")
    });
    assert_eq!(rig.ok("get light"), "light=off");
}

#[test]
fn serve_takes_up_a_changed_file_or_refuses_it_with_no_pin_moved() {
    let mut rig = Rig::direct(PLAIN);
    rig.ok("set lamp=on");
    rig.configure(PLAIN.replace("\"input\"", "\"output\""));
    rig.refuses("serve", 3, &["reinit"]);
    rig.configure("[line");
    rig.refuses("serve", 2, &["config.toml"]);
    rig.configure(holding(PLAIN).replace("lamp", "light"));
    rig.serve();
    assert_eq!(rig.ok("get light"), "light=on");
    rig.stop(SIGTERM).ok();
    assert_eq!(rig.moves(), [""; 0]);
}

#[test]
fn serve_ends_orphaned_outputs_even_if_it_then_refuses_the_file() {
    let mut rig = Rig::served(RULES);
    rig.ok("set valve=on");
    rig.kill_with_helpers();
    rig.configure("[line");
    rig.run("serve").fails(2, &["config.toml"]);
    assert_eq!(rig.level("A"), 0);
}

#[test]
fn timers_run_on_through_a_reload_that_renames_their_lines() {
    let rig = Rig::served(RULES);
    rig.ok("set valve=on");
    rig.ok("pulse --detach horn 20min");
    rig.ok("sim advance 15min");
    let renamed = RULES.replace("valve", "tap").replace("horn", "siren");
    change(&rig, &renamed).ok();
    rig.ok("sim advance 5min");
    assert_eq!(rig.level("A"), 0);
}

#[test]
fn a_reload_cannot_strand_a_timed_output_by_dropping_its_line() {
    let rig = Rig::served(RULES);
    rig.ok("pulse --detach horn 20min");
    let dropped = RULES.replace("horn =", "# horn =");
    let outcome = change(&rig, &dropped);
    assert!([0, 3].contains(&outcome.code), "{}", outcome.report());
    rig.ok("sim advance 20min");
    assert_eq!(rig.level("A"), 0);
}

#[test]
fn a_rule_added_to_a_line_that_is_on_is_refused_or_kept() {
    both(RULES, |rig| {
        rig.ok("set lamp=on");
        let outcome = change(
            rig,
            &RULES.replacen("safe = \"hold\"", "max_on = \"5min\"", 1),
        );
        rig.ok("sim advance 6min");
        match outcome.code {
            0 => assert_eq!(rig.level("A0"), 0),
            _ => outcome.fails(3, &["lamp"]),
        }
    });
}

#[test]
fn a_flipped_polarity_cannot_turn_a_line_with_a_rule_on() {
    both(RULES, |rig| {
        let flipped = RULES.replace("\"A2\"", "\"A2\", active_low = true");
        let outcome = change(rig, &flipped);
        outcome.fails(3, &["valve"]);
        assert_mentions(&outcome.stderr, &["reinit"]);
    });
}

#[test]
fn moving_the_condition_of_a_line_that_is_on_is_refused() {
    let rig = Rig::served(RULES);
    rig.ok("sim drive B7=0");
    rig.ok("set pump=on");
    change(&rig, &RULES.replace("\"B0\"", "\"B7\"")).fails(3, &["pump"]);

    let on_c4 = RULES
        .replace("\"B1\"", "\"B4\"")
        .replace("{ tank_low", "{ door");
    let rig = Rig::served(&on_c4);
    rig.ok("sim drive C4=0");
    rig.ok("set pump=on");
    change(&rig, &on_c4.replace("\"B4\"", "\"C4\"")).fails(3, &["pump"]);
}

#[test]
fn a_watch_outlives_the_removal_of_its_card() {
    let shed = "bell = { pin = \"shed:B0\", direction = \"input\" }\n\
                [card.shed]\nmodel = \"pc-dio24\"\nbase = 0x300\n";
    let one_card = lines(r#"door = { pin = "rack:B0", direction = "input" }"#);
    both(&format!("{one_card}{shed}"), |rig| {
        let watch = watch(rig, "door bell");
        rig.configure(&one_card);
        rig.ok("reinit");
        rig.ok("sim drive door=off");
        assert_eq!(changes(&watch, 3), ["door=on", "bell=on", "door=off"]);
    });
}

#[test]
fn renaming_a_watchdog_does_not_clear_its_trip() {
    let rig = Rig::served(RULES);
    rig.ok("set heater=on");
    rig.ok("sim advance 10min");
    change(&rig, &RULES.replace("control", "boiler")).ok();
    rig.refuses("set heater=on", 3, &["boiler", "clear"]);
}

#[test]
fn a_line_cannot_be_removed_while_it_is_on() {
    both(PLAIN, |rig| {
        rig.ok("set lamp=on");
        let without = PLAIN.replace("lamp =", "# lamp =");
        change(rig, &without).fails(3, &["lamp", "turn it off"]);
        rig.ok("set lamp=off");
        change(rig, &without).ok();
        change(rig, PLAIN).ok();
        assert_eq!(rig.ok("get lamp"), "lamp=off");
    });
}
