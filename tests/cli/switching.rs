//! `get`, `set`, `toggle`, `test` and `status`, and the spelling of pins and values.

use serde_json::json;

use crate::common::{Job, Rig, assert_mentions, both, until};
use crate::plants::{CARD, PLAIN, lines};

#[test]
fn set_is_silent_and_the_pins_hold_after_it() {
    both(PLAIN, |rig| {
        let outcome = rig.run("set relay1=on lamp=on speed=7");
        assert_eq!((outcome.ok(), outcome.stderr), ("".into(), "".into()));
        assert_eq!(rig.ok("sim pins"), "A=0xfe\nB=0xff\nC=0xf7");
    });
}

#[test]
fn pins_of_one_port_change_in_one_write() {
    both(PLAIN, |rig| {
        rig.ok("set relay1=on relay2=on lamp=on A7=0");
        assert_eq!(rig.writes(), ["write a 0x7c"]);
    });
}

#[test]
fn a_set_costs_a_write_and_a_read_back_and_a_get_one_read() {
    both(PLAIN, |rig| {
        // With a relay on, a daemon also reads back once a second. A try that meets that is repeated.
        until("a set and a get with no other cycles", || {
            rig.ok("set relay1=off");
            rig.forget();
            rig.ok("set relay1=on");
            let set = rig.cycles();
            rig.forget();
            rig.ok("get relay1 relay2 lamp");
            set == ["write a 0xfa", "read a 0xfa"] && rig.cycles() == ["read a 0xfa"]
        });
    });
}

#[test]
fn without_verify_a_set_is_one_write() {
    both(&PLAIN.replace("base", "verify = false\nbase"), |rig| {
        rig.ok("set relay1=on");
        assert_eq!(rig.cycles(), ["write a 0xfa"]);
    });
}

#[test]
fn get_prints_each_kind_of_name_in_its_own_form() {
    both(PLAIN, |rig| {
        rig.ok("set relay1=on lamp=on speed=7");
        let names = "relay1 relay2 A1 A speed";
        assert_eq!(
            rig.ok(&format!("get {names}")),
            "relay1=on\nrelay2=off\nA1=1\nA=0xfe\nspeed=7"
        );
        assert_eq!(rig.ok(&format!("get --numeric {names}")), "1\n0\n1\n254\n7");
        assert_eq!(
            rig.json(&format!("get {names}")),
            json!({"relay1": true, "relay2": false, "A1": 1, "A": 254, "speed": 7})
        );
    });
}

#[test]
fn a_bare_get_lists_the_lines_in_the_order_of_the_file() {
    both(PLAIN, |rig| {
        assert_eq!(
            rig.ok("get"),
            "relay1=off\nrelay2=off\nlamp=off\ndoor=off\nready=on\nspeed=0"
        );
    });
    both(CARD, |rig| {
        assert_eq!(rig.ok("get"), "A=0xff\nB=0xff\nC=0xff");
    });
}

#[test]
fn a_line_is_logical_and_a_pin_electrical() {
    both(PLAIN, |rig| {
        rig.ok("sim drive B0=0");
        assert_eq!(rig.ok("get door B0"), "door=on\nB0=0");
        rig.ok("set relay1=1 A1=1");
        assert_eq!(rig.moves(), ["B0=0", "A0=0"]);
    });
}

#[test]
fn every_spelling_of_a_value_works_in_any_case() {
    both(PLAIN, |rig| {
        for (name, high, low) in [
            ("lamp", "on", "off"),
            ("lamp", "1", "0"),
            ("lamp", "true", "FALSE"),
            ("lamp", "Active", "inactive"),
            ("A2", "1", "0"),
            ("A2", "HIGH", "low"),
        ] {
            rig.ok(&format!("set {name}={high}"));
            rig.ok(&format!("set {name}={low}"));
        }
        assert_eq!(rig.moves(), ["A2=1", "A2=0"].repeat(6));
        for (value, pins) in [("10", 0xfa), ("0xB", 0xfb), ("0B101", 0xf5), ("0X1", 0xf1)] {
            rig.ok(&format!("set speed={value}"));
            assert_eq!(rig.level("C"), pins, "{value}");
        }
    });
}

#[test]
fn every_spelling_of_a_pin_reaches_it() {
    both(PLAIN, |rig| {
        for pin in ["A5", "a5", "PA5", "pa5", "0.A5", "rack:A5", "rack:0.a5"] {
            rig.ok(&format!("set {pin}=0"));
            rig.ok("set A5=1");
        }
        assert_eq!(rig.moves(), ["A5=0", "A5=1"].repeat(7));
        rig.ok("set CL=0x9 A=0x55");
        rig.ok("sim drive CU=0x3");
        assert_eq!(rig.ok("sim pins"), "A=0x55\nB=0xff\nC=0x39");
        assert_eq!(rig.ok("get --numeric CL CU C2-C5"), "9\n3\n14");
    });
}

#[test]
fn an_active_low_run_inverts_its_number() {
    let config = lines(r#"code = { pin = "A2-A5", direction = "output", active_low = true }"#);
    both(&config, |rig| {
        rig.ok("set code=3");
        assert_eq!(rig.level("A"), 0b1111_0011);
        assert_eq!(rig.ok("get code"), "code=3");
    });
}

#[test]
fn cards_and_chips_are_told_apart() {
    let config = r#"
        card.rack = { model = "cio-dio48", base = 0x300 }
        card.shed = { model = "PC-DIO24", base = "210h" }
        line.far = { pin = "rack:1.C7", direction = "output" }
        line.near = { pin = "shed:C7", direction = "output" }
    "#;
    both(config, |rig| {
        let pins = || ["rack:0.C", "rack:1.C", "shed:C"].map(|port| rig.level(port));
        assert_eq!(pins(), [0xff, 0x7f, 0x7f]);
        rig.ok("set far=on");
        assert_eq!(pins(), [0xff, 0xff, 0x7f]);
        rig.refuses("set C7=1", 2, &["rack"]);
        rig.refuses("get rack:2.A0", 2, &["chip"]);
        rig.refuses("get barn:A0", 2, &["barn"]);
    });
}

#[test]
fn toggle_prints_the_new_values() {
    both(PLAIN, |rig| {
        assert_eq!(rig.ok("toggle relay1 A7"), "relay1=on\nA7=0");
        assert_eq!(rig.writes(), ["write a 0x7a"]);
        assert_eq!(rig.json("toggle relay1"), json!({"relay1": false}));
        assert_eq!(rig.level("A"), 0x7b);
    });
}

#[test]
fn test_exits_0_only_if_all_hold() {
    both(PLAIN, |rig| {
        assert_eq!(rig.ok("test relay1=off ready=on speed=0 A=0xfb"), "");
        rig.refuses("test relay1=off ready=off", 1, &[]);
        rig.refuses("test ready=off nothing=on", 2, &["nothing"]);
    });
}

#[test]
fn a_request_with_one_bad_part_does_nothing() {
    both(PLAIN, |rig| {
        for (bad, code, words) in [
            ("lmap=on", 2, &["lmap", "lamp"][..]),
            ("door=on", 3, &["door", "input"]),
            ("B3=1", 3, &["B3", "input"]),
            ("C=0", 3, &["input"]),
            ("relay1=off", 2, &["relay1", "twice"]),
            ("A0=0", 2, &["A0", "twice"]),
            ("A=0", 2, &["twice"]),
            ("lamp=maybe", 2, &["maybe", "on"]),
            ("lamp=high", 2, &["high", "on"]),
            ("lamp=2", 2, &["lamp"]),
            ("A2=on", 2, &["A2", "high"]),
            ("A8=1", 2, &["A8"]),
            ("speed=16", 2, &["speed", "15"]),
            ("speed=-1", 2, &["speed"]),
            ("speed=99999999999999999999999", 2, &["speed"]),
            ("lamp=", 2, &["lamp"]),
            ("lamp", 2, &["lamp", "="]),
            ("Lamp=on", 2, &["lamp"]),
        ] {
            rig.refuses(&format!("set relay1=on {bad}"), code, words);
        }
        rig.refuses("set", 2, &[]);
        rig.refuses("toggle", 2, &[]);
        rig.refuses("toggle relay1 door", 3, &["input"]);
        rig.refuses("toggle relay1 relay1", 2, &["twice"]);
        assert_eq!(rig.run("get relay1 nothing").stdout, "");
    });
}

#[test]
fn an_error_shows_control_characters_as_text() {
    both(PLAIN, |rig| {
        for argument in ["a\x1b[2J\nb=on", "lamp=\x1b[2J\nb"] {
            let outcome = Job::start(rig.command("set").arg(argument)).finish();
            outcome.fails(2, &[]);
            assert!(!outcome.stderr.contains(['\x1b']), "{:?}", outcome.stderr);
        }
    });
}

#[test]
fn status_shows_cards_and_lines() {
    both(PLAIN, |rig| {
        rig.ok("set relay1=on");
        let words = ["rack", "pc-dio24", "0x210", "relay1", "A0", "speed"];
        assert_mentions(&rig.ok("status"), &words);
        let status = rig.json("status");
        assert_eq!(status["mock"], true);
        assert_eq!(status["daemon"].is_u64(), rig.is_served());
        assert_eq!(status["cards"][0]["chips"][0]["word"], 0x8a);
        assert_eq!(status["lines"][0]["name"], "relay1");
        assert_eq!(status["lines"][0]["value"], true);
        assert_eq!(status["faults"], json!([]));
    });
}

/// The history holds all 4,000 changes, so a bit that another script disturbed would show.
fn eight_scripts_flip_their_own_bits(rig: &Rig) {
    let script = |bit| {
        rig.shell(&format!(
            "for _ in $(seq 250); do dio8255 set A{bit}=0; dio8255 toggle A{bit}; done"
        ))
    };
    let scripts: Vec<_> = (0..8).map(script).collect();
    for (bit, script) in scripts.into_iter().enumerate() {
        // Each step has a deadline of its own, since a loaded machine may need minutes for all.
        for count in 1..=250 {
            script.lines(count);
        }
        script.finish().ok();
        let mut moves = rig.moves();
        moves.retain(|change| change.starts_with(&format!("A{bit}=")));
        let flips = [format!("A{bit}=0"), format!("A{bit}=1")];
        assert!(moves.len() == 500 && moves.chunks(2).all(|pair| pair == flips));
    }
    assert_eq!(rig.moves().len(), 4000);
}

const PORT: &str = r#"all = { pin = "A", direction = "output", initial = 255 }"#;

#[test]
fn eight_direct_scripts_never_disturb_another_bit() {
    eight_scripts_flip_their_own_bits(&Rig::direct(&lines(PORT)));
}

#[test]
fn eight_scripts_on_the_daemon_never_disturb_another_bit() {
    eight_scripts_flip_their_own_bits(&Rig::served(&lines(PORT)));
}
