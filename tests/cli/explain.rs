//! `status NAME`: a line's rules, what would refuse a turn-on, and who changed it last.

use std::time::SystemTime;

use nix::sys::signal::Signal;
use nix::unistd::getuid;
use serde_json::{Value, json};

use crate::common::{Rig, assert_mentions, both};
use crate::plants::{RULES, lines};

fn explanation(rig: &Rig, name: &str) -> Value {
    rig.json(&format!("status {name}"))["lines"][0]["explanation"].take()
}

fn refusals(rig: &Rig, name: &str) -> Vec<String> {
    let refusals = explanation(rig, name)["refusals"].take();
    let kinds = refusals.as_array().unwrap().iter();
    kinds
        .map(|it| it["kind"].as_str().unwrap().into())
        .collect()
}

#[test]
fn every_refusal_is_listed_and_nothing_is_written() {
    let config = lines(
        r#"ram = { pin = "A0", direction = "output", min_off = "1h", only_while = { lid = "on" } }
           belt = { pin = "A1", direction = "output" }
           lid = { pin = "B0", direction = "input", active_low = true, debounce = "20ms" }
           [interlock.table]
           lines = ["ram", "belt"]
           dead_time = "10min""#,
    );
    both(&config, |rig| {
        rig.ok("sim advance 2h");
        rig.ok("set belt=on");
        rig.forget();
        let kinds = ["needs_daemon", "only_while", "interlock"];
        assert_eq!(refusals(rig, "ram"), kinds[usize::from(rig.is_served())..]);
        let text = rig.ok("status ram lid");
        assert_mentions(
            &text,
            &[
                "ram=off\n",
                "min_off 1h",
                "only_while lid=on",
                "interlock table with belt, dead_time 10min",
                "refused: ram stays off",
                "lid is off",
                "debounce 20ms",
            ],
        );
        assert_eq!(rig.writes(), [""; 0]);
        rig.refuses("status rma", 2, &["ram"]);
    });
}

#[test]
fn a_dead_time_is_a_delay_and_a_hold_is_a_refusal() {
    let rig = Rig::served(RULES);
    rig.ok("sim advance 1h");
    assert_mentions(
        &rig.ok("status reverse"),
        &["turn-on now   allowed\n", "none recorded"],
    );
    rig.ok("set forward=on");
    rig.ok("set forward=off");
    assert_mentions(&rig.ok("status reverse"), &["allowed, after a wait of"]);
    let mut holder = rig.client();
    holder.call("hold", json!({"values": {"lamp": false}}));
    assert_eq!(refusals(&rig, "lamp"), ["busy"]);
    assert!(holder.call("status", json!({}))["lines"][0]["explanation"].is_null());
}

#[test]
fn a_card_that_is_not_initialized_is_judged_by_its_initial_values() {
    let rig = Rig::new(&lines(
        r#"pump = { pin = "A0", direction = "output", only_while = { valve = "on" } }
           valve = { pin = "A1", direction = "output", active_low = true }"#,
    ));
    assert!(refusals(&rig, "pump").contains(&"only_while".to_owned()));
    assert_eq!(rig.writes(), [""; 0]);
}

#[test]
fn the_last_change_outlasts_its_process_and_a_reload_but_not_a_reboot() {
    both(RULES, |rig| {
        rig.ok("pulse fan 1ms --reason airing");
        if rig.is_served() {
            rig.stop(Signal::SIGTERM);
        }
        // The new line comes first, so every other line gets a new number.
        rig.configure(RULES.replace(
            "[line]",
            "[line]\nbell = { pin = 'B7', direction = 'input' }",
        ));
        rig.ok("reload");
        let fan = explanation(rig, "fan");
        for (change, value, cause) in [
            ("last_change", false, "the pulse is over"),
            ("last_turn_on", true, "command pulse"),
        ] {
            assert_eq!(fan[change]["value"], value, "{fan}");
            assert_eq!(fan[change]["uid"], getuid().as_raw());
            assert_mentions(
                fan[change]["cause"].as_str().unwrap(),
                &[cause, "program \"dio8255\"", "reason \"airing\""],
            );
            let time = humantime::parse_rfc3339(fan[change]["time"].as_str().unwrap());
            assert!(time.unwrap().elapsed().unwrap().as_secs() < 3600);
        }
        assert_mentions(
            &rig.ok("status fan"),
            &[
                "last change   off at 2",
                "last turn-on  on at 2",
                "ago), by ",
            ],
        );
        assert!(explanation(rig, "horn")["last_turn_on"].is_null());
        rig.ok("sim reboot");
        assert!(explanation(rig, "fan")["last_turn_on"].is_null());
    });
}

/// The longest reason.
fn long_reason() -> String {
    "x".repeat(200)
}

#[test]
fn a_long_reason_is_kept_whole_and_loses_no_other_change() {
    both(RULES, |rig| {
        rig.ok("set horn=on --reason short");
        rig.ok(&format!("set lamp=on --reason {}", long_reason()));
        let check = |rig: &Rig| {
            for (line, reason) in [("horn", "short"), ("lamp", &long_reason())] {
                let change = explanation(rig, line)["last_change"].take();
                assert_mentions(change["cause"].as_str().unwrap(), &[&format!("{reason:?}")]);
            }
        };
        check(rig);
        rig.configure(RULES.replace("20min", "30min"));
        rig.ok("reload");
        check(rig);
        if rig.is_served() {
            rig.stop(Signal::SIGKILL);
            check(rig);
        }
    });
}

#[test]
fn the_time_of_the_last_change_follows_the_mocks_clock() {
    let rig = Rig::served(RULES);
    rig.ok("set lamp=off");
    rig.ok("sim advance 48h");
    let reply = rig.client().call("set", json!({"values": {"lamp": true}}));
    let change = explanation(&rig, "lamp")["last_change"].take();
    assert_eq!(change["monotonic_ns"], reply["monotonic_ns"]);
    let time = humantime::parse_rfc3339(change["time"].as_str().unwrap()).unwrap();
    let ahead = time.duration_since(SystemTime::now()).unwrap();
    assert_eq!(ahead.as_secs() / 3600, 47);
}

#[test]
fn after_a_rule_has_ended_a_line_its_turn_on_still_names_the_user() {
    let rig = Rig::served(RULES);
    rig.ok("set valve=on --reason watering");
    rig.ok("sim advance 21min");
    let valve = explanation(&rig, "valve");
    assert_eq!(valve["last_change"]["cause"], "rule max_on");
    assert!(valve["last_change"]["uid"].is_null());
    assert_eq!(valve["last_turn_on"]["uid"], getuid().as_raw());
}
