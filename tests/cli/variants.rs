//! The ways in which real chips differ, on the mock's `sim chip`.

use nix::sys::signal::Signal::SIGKILL;
use serde_json::json;

use crate::common::{Outcome, Rig, both};

const VARIANTS: [&str; 8] = [
    "reads-mode",
    "reads-latch",
    "keeps-port-b",
    "control-noise",
    "late-intr",
    "false-ibf",
    "bus-hold",
    "reads-latch keeps-port-b control-noise late-intr false-ibf bus-hold",
];
const CARD: &str = "card.rack = { model = 'pc-dio24', base = 0x210 }\n";
const TERMINAL: &str = "stream.keyboard = { port = 'A', direction = 'input' }
stream.printer = { port = 'B', direction = 'output' }\n";
const SWAPPED: &str = "stream.keyboard = { port = 'B', direction = 'input' }
stream.printer = { port = 'A', direction = 'output' }\n";
const LINK: &str = "stream.link = { port = 'A', direction = 'bidirectional' }\n";
const SELFTEST: &str = "selftest --loads-disconnected";

/// A card as after a boot, with these variants.
fn rig_with(variants: &str, lines: &str) -> Rig {
    eprintln!("=== {variants}");
    let rig = Rig::new(&format!("{CARD}{lines}"));
    rig.ok(&format!("sim chip {variants}"));
    rig
}

fn relay(name: &str, pin: &str) -> String {
    format!("line.{name} = {{ pin = '{pin}', direction = 'output', active_low = true }}\n")
}

fn given(rig: &Rig, args: &str, input: &str) -> Outcome {
    let mut job = rig.start(args);
    job.write(input.as_bytes());
    job.finish()
}

fn plug(rig: &Rig) {
    rig.ok("sim wire A B");
    rig.ok("sim wire B A");
}

#[test]
fn variants_are_chosen_for_each_card_and_last_through_a_reboot() {
    let rig = rig_with("reads-latch", "card.spare = { model = 'pci-dio24' }");
    rig.ok("sim chip late-intr bus-hold --only spare");
    rig.ok("sim reboot");
    assert_eq!(
        rig.ok("sim chip"),
        "rack reads-latch\nspare late-intr bus-hold"
    );
    rig.ok("sim chip ideal --only rack");
    assert_eq!(
        rig.json("sim chip --only rack"),
        json!({"card": "rack", "variants": []})
    );
    rig.run("sim chip ideal bus-hold").fails(2, &["ideal"]);
    rig.run("sim chip reads-lach").fails(2, &["reads-latch"]);
    rig.run("sim chip ideal --only spar").fails(2, &["spare"]);
}

#[test]
fn every_variant_is_initialized_switched_and_adopted() {
    for variants in VARIANTS {
        let lines = [relay("lamp", "A0"), relay("fan", "B0"), relay("horn", "C0")].concat();
        let mut rig = rig_with(variants, &lines);
        rig.serve();
        assert_eq!(rig.json("status")["cards"][0]["answered"], true);
        rig.ok("set lamp=on fan=on horn=on");
        assert_eq!(rig.ok("sim pins"), "A=0xfe\nB=0xfe\nC=0xfe");
        rig.ok("set lamp=off fan=off horn=off");
        rig.forget();
        rig.stop(SIGKILL);
        rig.serve();
        rig.ok("health");
        assert_eq!(rig.moves(), [""; 0]);
    }
}

#[test]
fn a_card_whose_port_b_stays_high_is_not_called_missing() {
    let rig = rig_with("keeps-port-b", &relay("fan", "B0"));
    rig.ok("reinit");
    assert_eq!(rig.json("status")["faults"], json!([]));
    rig.ok("set fan=on");
    assert_eq!(rig.json("status")["cards"][0]["answered"], true);
}

#[test]
fn an_empty_slot_is_found_by_any_output_beside_port_b_or_else_by_the_first_turn_on() {
    for other in ["A0", "C0", "C7"] {
        let rig = rig_with(
            "keeps-port-b",
            &(relay("fan", "B0") + &relay("other", other)),
        );
        rig.ok("sim fault absent");
        rig.run("reinit").fails(5, &["no card answers"]);
    }
    let rig = rig_with("keeps-port-b", &relay("fan", "B0"));
    rig.ok("sim fault absent");
    assert!(rig.run("reinit").stderr.contains("not been seen to answer"));
    rig.run("set fan=on").fails(5, &["no card answers"]);
}

#[test]
fn an_old_latch_of_port_b_starts_no_motor() {
    let rig = rig_with(
        "keeps-port-b",
        "line.motor = { pin = 'B0', direction = 'output' }",
    );
    rig.ok("sim drive B=0");
    rig.forget();
    rig.ok("reinit");
    assert_eq!(rig.moves(), [""; 0]);
}

#[test]
fn where_the_latch_reads_back_only_feedback_shows_a_stuck_pin() {
    let lines = "line.running = { pin = 'B0', direction = 'input' }
        line.motor = { pin = 'A0', direction = 'output', feedback = { line = 'running', within = '1min' } }";
    let mut rig = rig_with("reads-latch", lines);
    rig.ok("sim fault stuck A0=low");
    rig.ok("sim wire A0 B0");
    rig.serve();
    rig.ok("set motor=on");
    assert_eq!(
        (rig.ok("get motor"), rig.level("A0")),
        ("motor=on".into(), 0)
    );
    rig.ok("sim advance 2min");
    rig.run("set motor=on").fails(3, &["clear"]);
}

#[test]
fn a_reset_shows_even_where_the_latch_reads_back() {
    let rig = rig_with("reads-latch", &relay("lamp", "A0"));
    rig.ok("set lamp=on");
    rig.ok("sim reset");
    rig.run("get lamp").fails(5, &["reset"]);
}

#[test]
fn with_too_weak_a_pull_up_a_released_pin_of_port_a_stays_low() {
    let rig = rig_with("bus-hold", "");
    rig.ok("sim drive A0=0 B0=0");
    rig.ok("sim drive A0=1 B0=1");
    assert_eq!([rig.level("A0"), rig.level("B0")], [0, 1]);
}

#[test]
fn selftest_passes_every_variant_and_leaves_its_pins_as_they_rested() {
    for variants in VARIANTS {
        let rig = rig_with(variants, "");
        let report = rig.ok(SELFTEST);
        assert!(report.contains("a stuck pin may be missed"), "{report}");
        assert_eq!(report.contains("82C55A"), variants == "reads-mode");
        assert_eq!(rig.ok("sim pins"), "A=0xff\nB=0xff\nC=0xff");
        plug(&rig);
        rig.ok(&format!("{SELFTEST} --loopback A:B"));
    }
}

#[test]
fn selftest_with_a_plug_finds_a_shorted_pin_on_every_variant() {
    for variants in VARIANTS {
        for (fault, wire) in [("A3=low", "A3 to B3"), ("B6=high", "A6 to B6")] {
            let rig = rig_with(variants, "");
            plug(&rig);
            rig.ok(&format!("sim fault stuck {fault}"));
            let outcome = rig.run(&format!("{SELFTEST} --loopback A:B"));
            assert_eq!(outcome.code, 5);
            let wires = outcome.stdout.lines().filter(|line| line.contains(" to B"));
            let wires = Vec::from_iter(wires);
            assert!(
                matches!(wires[..], [only] if only.contains(wire)),
                "{}",
                outcome.stdout
            );
        }
    }
}

#[test]
fn every_variant_sends_and_receives_exactly_the_bytes_given() {
    for variants in VARIANTS {
        for (streams, input, output) in [
            (TERMINAL, "keyboard", "printer"),
            (SWAPPED, "keyboard", "printer"),
            (LINK, "link", "link"),
        ] {
            let mut rig = rig_with(variants, streams);
            given(&rig, &format!("sim feed {input}"), "keys").ok();
            rig.serve();
            let empty = json!({"stream": output, "data": ""});
            assert_eq!(rig.client().call("send", empty), json!({"sent": 0}));
            let drain = rig.start(&format!("sim drain {output} --count 5"));
            given(&rig, &format!("send {output}"), "paper").ok();
            assert_eq!(drain.finish().ok(), "paper");
            assert_eq!(rig.ok(&format!("recv {input} --count 4")), "keys");
        }
    }
}

#[test]
fn a_strobe_that_was_low_during_the_mode_write_brings_no_byte() {
    for (streams, strobe) in [(TERMINAL, "C4"), (SWAPPED, "C2")] {
        both(&format!("{CARD}{streams}"), |rig| {
            rig.ok(&format!("sim drive {strobe}=0"));
            rig.ok("reinit");
            rig.ok(&format!("sim drive {strobe}=1"));
            given(rig, "sim feed keyboard", "ab").ok();
            assert_eq!(rig.ok("recv keyboard --count 1"), "a");
            assert_eq!(rig.ok("recv keyboard --count 1"), "b");
        });
    }
}
