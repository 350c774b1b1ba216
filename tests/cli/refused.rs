//! A request whose turn-on is refused still makes its turn-offs.

use serde_json::json;

use crate::common::{Rig, assert_mentions, both, until};

const DOOR: &str = r#"
card.rack = { model = "pc-dio24", base = 0x210 }
interlock.motor = { lines = ["up", "down"] }
[line]
up = { pin = "A0", direction = "output" }
down = { pin = "A1", direction = "output", only_while = { blocked = "off" } }
lamp = { pin = "A2", direction = "output" }
fan = { pin = "A3", direction = "output", only_while = { lid = "off" } }
alive = { pin = "C0", direction = "output", heartbeat = "1h" }
blocked = { pin = "B0", direction = "input" }
lid = { pin = "B1", direction = "input", debounce = "1h" }
"#;

#[test]
fn the_turn_offs_are_made_and_named_however_the_request_is_spelled() {
    both(DOOR, |rig| {
        for args in [
            "set up=off down=on",
            "set down=on lamp=on up=off",
            "set A0-A1=2",
            "toggle up down",
            "hold up=off down=on -- true",
            "set up=off blocked=on",
            "set up=off alive=on",
        ] {
            rig.ok("set up=on");
            rig.forget();
            rig.run(args).fails(3, &["(turned off as asked: up)"]);
            assert_eq!(rig.moves(), ["A0=0"], "{args}");
        }
    });
}

#[test]
fn a_bad_name_or_value_moves_nothing_and_names_what_stays_on() {
    both(DOOR, |rig| {
        rig.ok("set up=on lamp=on");
        rig.refuses("set up=off lamp=0 dwn=on", 2, &["(still on: up, lamp)"]);
        rig.refuses("set A0=low down=yes", 2, &["(still on: up)"]);
        rig.refuses("set up=of", 2, &["(still on: up)"]);
    });
}

#[test]
fn a_turn_on_that_is_refused_after_a_debounce_time_still_makes_its_turn_offs() {
    let rig = Rig::served(DOOR);
    rig.ok("set lamp=on");
    let request = rig.start("set lamp=off fan=on");
    until("the turn-on to wait", || {
        rig.json("status")["timers"] != json!([])
    });
    rig.ok("sim advance 61min");
    let words = ["lid", "(turned off as asked: lamp)"];
    request.finish().fails(3, &words);
    assert_eq!((rig.level("A2"), rig.level("A3")), (0, 0));
}

#[test]
fn an_expired_request_on_the_socket_makes_its_turn_offs_alone() {
    let rig = Rig::served(DOOR);
    rig.ok("set up=on");
    let params = json!({"values": {"up": false, "lamp": true}, "expires_ns": 1});
    let error = rig.client().error("set", params).to_string();
    assert_mentions(&error, &["expired", "(turned off as asked: up)"]);
    assert_eq!((rig.level("A0"), rig.level("A2")), (0, 0));
}

#[test]
fn a_turn_off_that_fails_matters_more_than_the_refusal() {
    both(DOOR, |rig| {
        rig.ok("set up=on");
        rig.ok("sim fault stuck A0=1");
        rig.run("set up=off down=on")
            .fails(5, &["(may still be on: up)"]);
        rig.ok("sim fault none");
    });
}

#[test]
fn a_turn_off_does_not_wait_for_the_debounce_time_of_a_turn_on_beside_it() {
    let config = crate::plants::RULES.replace("\"B0\"", "\"B0\", debounce = \"10min\"");
    let rig = crate::common::Rig::served(&config);
    rig.ok("set lamp=on");
    let mut waiting = rig.start("set lamp=off pump=on");
    rig.await_level("A", 0);
    assert!(waiting.is_running());
    rig.ok("sim advance 11min");
    waiting.finish().ok();
    assert_eq!(rig.level("A"), 0x08);
}
