//! `selftest` on the mock. The circuits that the mock cannot be are in `src/cli/selftest/tests.rs`.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::{Rig, until};

const CARD: &str = "card.rack = { model = 'pc-dio24', base = 0x210 }\n";
const RUN: &str = "selftest --loads-disconnected";

/// The report of a test that must exit with `code`.
#[track_caller]
fn report(rig: &Rig, arguments: &str, code: i32) -> Value {
    let outcome = rig.run(&format!("--json {RUN} {arguments}"));
    assert_eq!(outcome.code, code, "{}", outcome.report());
    serde_json::from_str(&outcome.stdout).unwrap()
}

fn texts(report: &Value) -> Vec<&str> {
    let checks = report["checks"].as_array().unwrap().iter();
    let faults = checks.flat_map(|check| check["faults"].as_array().unwrap());
    faults
        .map(|fault| fault["text"].as_str().unwrap())
        .collect()
}

fn results(report: &Value) -> Vec<&str> {
    let checks = report["checks"].as_array().unwrap().iter();
    checks
        .map(|check| check["result"].as_str().unwrap())
        .collect()
}

/// The mock's wires go one way, so a plug is two of them.
fn plug(rig: &Rig, one: &str, other: &str) {
    rig.ok(&format!("sim wire {one} {other}"));
    rig.ok(&format!("sim wire {other} {one}"));
}

#[test]
fn it_moves_nothing_until_told_that_the_loads_are_off() {
    Rig::direct(CARD).refuses("selftest", 2, &["every pin", "--loads-disconnected"]);
}

#[test]
fn a_good_card_passes_and_the_report_has_nothing_personal() {
    let rig = Rig::new(&format!(
        "{}line.aunt_mays_pump = {{ pin = 'A0', direction = 'output' }}",
        CARD.replace("rack", "elm_street")
    ));
    rig.ok("sim drive B=0x5a");
    let json = report(&rig, "elm_street", 0);
    assert_eq!(results(&json), ["pass", "pass", "pass", "pass", "skipped"]);
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let text = rig.ok(RUN);
    for (key, value) in [
        ("version", env!("CARGO_PKG_VERSION")),
        ("kernel", kernel.trim()),
        ("model", "pc-dio24"),
        ("address", "0x210"),
        ("route", "mock"),
    ] {
        assert_eq!(json[key], value);
        assert!(text.contains(value), "{text}");
    }
    let resting = json!({"A": 0xff, "B": 0x5a, "C": 0xff});
    assert_eq!(
        json["chips"],
        json!([{"kind": "8255A", "resting": resting}])
    );
    assert!(json["bus_cycle_ns"].as_u64().unwrap() > 0);
    assert!(text.contains("B=0x5a") && text.ends_with("PASS"), "{text}");
    for personal in ["elm_street", "aunt_may", "config.toml", "/"] {
        assert!(!format!("{text}{json}").contains(personal), "{text}{json}");
    }
}

#[test]
fn a_stuck_pin_is_named_on_any_chip() {
    let rig = Rig::new("card.rack = { model = 'cio-dio48', base = 0x300 }");
    rig.ok("sim fault stuck 0.A3=low 1.C7=high");
    let report = report(&rig, "", 5);
    assert_eq!(texts(&report), ["0.A3 is stuck low", "1.C7 is stuck high"]);
    assert_eq!(
        results(&report),
        ["pass", "fail", "pass", "pass", "skipped"]
    );
}

#[test]
fn an_empty_slot_fails() {
    let rig = Rig::new(CARD);
    rig.ok("sim fault absent");
    let report = report(&rig, "--loopback A:B", 5);
    assert!(matches!(texts(&report)[..], [only] if only.starts_with("no card answers")));
    assert_eq!(report["chips"][0]["kind"], "unknown");
}

#[test]
fn a_plug_passes_only_once_every_wire_conducts_both_ways() {
    let rig = Rig::new(CARD);
    assert_eq!(texts(&report(&rig, "--loopback A:C", 5)).len(), 8);
    plug(&rig, "A0-A6", "C0-C6");
    let faults = || texts(&report(&rig, "--loopback A:C", 5)).join("\n");
    assert_eq!(faults(), "A7 to C7 is open, or held high");
    rig.ok("sim wire C7 A7");
    assert_eq!(faults(), "C7 drives A7, but A7 does not drive C7");
    rig.ok("sim wire A7 C7");
    assert_eq!(results(&report(&rig, "--loopback pc:a", 0)), ["pass"; 5]);
}

#[test]
fn a_plug_that_cannot_be_is_refused_before_any_write() {
    let rig = Rig::new(CARD);
    for (plugs, words) in [
        ("A", "A:B"),
        ("A0:B0", "whole ports"),
        ("CL:CU", "whole ports"),
        ("A:rack:B", "A:B"),
        ("A:A", "twice"),
        ("A:B --loopback B:C", "twice"),
        ("A:1.A", "no chip 1"),
    ] {
        rig.refuses(&format!("{RUN} --loopback {plugs}"), 2, &[words]);
    }
}

#[test]
fn a_card_of_inputs_gets_no_write_and_needs_a_low_pin_to_pass() {
    let rig = Rig::new("card.rack = { model = '104-idi-48', base = 0x300 }");
    rig.refuses(&format!("{RUN} --loopback A:B"), 3, &["no output"]);
    rig.untouched(RUN, || report(&rig, "", 5));
    rig.ok("sim drive 1.B2=0");
    rig.untouched(RUN, || report(&rig, "", 0));
}

#[test]
fn among_several_cards_only_the_named_one_is_touched() {
    let rig = Rig::new(&format!("{CARD}card.spare = {{ model = 'pci-dio24h' }}"));
    rig.refuses(RUN, 2, &["rack, spare"]);
    rig.refuses(&format!("{RUN} spar"), 2, &["did you mean \"spare\""]);
    rig.refuses(&format!("{RUN} pc-dio24@0x3f8"), 2, &["serial"]);
    for naming in ["spare", "pci-dio24h", "--card pci-dio24h"] {
        let report = report(&rig, naming, 0);
        assert_eq!(
            results(&report),
            ["pass", "pass", "skipped", "pass", "skipped"]
        );
    }
    assert!(rig.cycles().iter().all(|cycle| cycle.contains("spare:")));
}

#[test]
fn the_name_on_an_isa_card_finds_it_in_the_file_or_asks_for_its_base() {
    let rig = Rig::new(CARD);
    rig.refuses(&format!("{RUN} CIO-DIO48"), 2, &["cio-dio48@0x"]);
    rig.refuses(&format!("{RUN} pcidio96"), 2, &["ni-pci-dio-96"]);
    assert_eq!(report(&rig, "PC-DIO-24", 0)["address"], "0x210");
}

#[test]
fn it_is_refused_while_a_daemon_has_the_card() {
    Rig::served(CARD).refuses(RUN, 3, &["daemon", "systemctl stop"]);
}

const PUMP: &str = "line.pump = { pin = 'rack:A0', direction = 'output', active_low = true }\n";

#[test]
fn afterwards_the_card_is_not_set_up_and_other_cards_run_on() {
    let other = "card.other = { model = 'pci-dio24' }
                 line.lamp = { pin = 'other:A0', direction = 'output', active_low = true }";
    let rig = Rig::direct(&format!("{CARD}{PUMP}{other}"));
    rig.ok("mode rack:B=out --force");
    rig.ok("set pump=on lamp=on");
    rig.forget();
    rig.ok(&format!("{RUN} rack"));
    assert!(rig.cycles().iter().all(|cycle| cycle.contains("rack:")));
    assert_eq!(rig.ok("get pump lamp"), "pump=off\nlamp=on");
    let modes = rig.ok("mode");
    assert!(
        modes.starts_with("rack:0 0x8b A=out B=in CU=in CL=in (not set up yet)\n"),
        "{modes}"
    );
    assert_eq!(modes.matches("not set up").count(), 1);
    rig.ok("set pump=on");
    assert_eq!(
        rig.ok("sim pins rack:A other:A"),
        "rack:A=0xfe\nother:A=0xfe"
    );
}

#[test]
fn an_off_that_keeps_failing_does_not_stop_the_test_that_explains_it() {
    let rig = Rig::direct(&format!("{CARD}{PUMP}"));
    rig.ok("set pump=on");
    rig.ok("sim fault stuck A0=low");
    rig.run("set pump=off").fails(5, &[]);
    assert_eq!(texts(&report(&rig, "", 5)), ["A0 is stuck low"]);
    rig.ok("sim fault none");
    rig.ok(RUN);
    assert_eq!(rig.json("status")["faults"], json!([]));
    rig.untouched("safe", || rig.ok("safe"));
}

#[test]
fn it_is_refused_while_a_pulse_runs() {
    let rig = Rig::direct(&format!("{CARD}{PUMP}"));
    let pulse = rig.start("pulse pump 1h");
    rig.await_level("A0", 0);
    rig.refuses(RUN, 3, &["pulse"]);
    pulse.stop(Signal::SIGTERM);
    rig.ok(RUN);
}

#[test]
fn an_interrupted_test_leaves_every_pin_an_input() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let rig = Rig::direct("card.rack = { model = 'cio-dio192', base = 0x300 }");
        let test = rig.start(RUN);
        until("the first write", || !rig.writes().is_empty());
        test.stop(signal);
        assert_eq!(rig.ok("mode").matches("not set up").count(), 8);
        // Every port rests high, and follows the outside: none is an output.
        assert!(
            rig.ok("sim pins")
                .lines()
                .all(|line| line.ends_with("=0xff"))
        );
        let ports = (0..8).flat_map(|chip| ["A", "B", "C"].map(|port| format!("{chip}.{port}=0")));
        rig.ok(&format!(
            "sim drive {}",
            ports.collect::<Vec<_>>().join(" ")
        ));
        assert!(
            rig.ok("sim pins")
                .lines()
                .all(|line| line.ends_with("=0x00"))
        );
    }
}
