//! The world outside the mock's connector.

use std::fs;

use nix::sys::signal::Signal::SIGKILL;

use crate::common::{Job, Rig, assert_mentions, both};
use crate::plants::{MINUTE, PLAIN, RULES, holding, lines};

#[test]
fn sim_implies_the_mock_and_pins_rest_high() {
    let rig = Rig::new(PLAIN);
    let mut command = rig.command("sim pins");
    let outcome = Job::start(command.env_remove("DIO8255_MOCK")).finish();
    assert_eq!(outcome.ok(), "A=0xff\nB=0xff\nC=0xff");
}

#[test]
fn drive_takes_lines_pins_and_ports_and_pins_costs_no_bus_cycle() {
    both(PLAIN, |rig| {
        rig.ok("sim drive B=0x0f");
        rig.ok("sim drive door=on B7=high");
        assert_eq!(rig.ok("sim pins B B7 door"), "B=0x8e\nB7=1\ndoor=on");
        assert_eq!(rig.cycles(), [""; 0]);
        assert_eq!(rig.ok("get B"), "B=0x8e");
        rig.refuses("sim drive ready=off nothing=on", 2, &["nothing"]);
        rig.refuses("sim drive lamp=on", 3, &["output"]);
    });
}

#[test]
fn clear_prints_what_it_clears() {
    both(PLAIN, |rig| {
        rig.ok("set lamp=on");
        assert_eq!(rig.ok("sim log --clear"), "write a 0xff\nread a 0xff");
        assert!(rig.ok("sim history --clear").ends_with(" A2=1"));
        assert_eq!(
            (rig.ok("sim log"), rig.ok("sim history")),
            ("".into(), "".into())
        );
    });
}

#[test]
fn a_wire_can_invert_and_delay_as_a_contactor_does() {
    both(PLAIN, |rig| {
        rig.ok("sim wire lamp door --invert --delay 10min");
        rig.ok("sim wire relay1 ready --invert");
        assert_eq!(rig.ok("get door ready"), "door=off\nready=off");
        rig.ok("set lamp=on relay1=on");
        rig.ok("sim advance 9min");
        assert_eq!(rig.ok("get door ready"), "door=off\nready=on");
        rig.ok("sim advance 1min");
        assert_eq!(rig.ok("get door"), "door=on");
        rig.ok("sim wire lamp door --invert --delay 50ms");
        rig.ok("set lamp=off");
        rig.ok("wait door=off --timeout 30s");
        rig.refuses("sim wire lamp door --delay soon", 2, &["soon"]);
    });
}

#[test]
fn advance_stops_at_a_delayed_edge_so_that_a_rule_acts_then() {
    let rig = Rig::served(RULES);
    rig.ok("sim wire pump tank_low --invert --delay 10min");
    rig.ok("set pump=on");
    rig.ok("sim advance 1h");
    let ran = rig.time_of("A3=0") - rig.time_of("A3=1");
    assert!((10 * MINUTE..11 * MINUTE).contains(&ran), "{ran}");
}

#[test]
fn a_wire_loops_an_output_to_an_input() {
    both(PLAIN, |rig| {
        rig.ok("sim wire relay1 door");
        rig.ok("sim wire A2 B1");
        assert_eq!(rig.ok("get door ready"), "door=off\nready=off");
        rig.ok("set relay1=on lamp=on");
        assert_eq!(rig.ok("get door ready"), "door=on\nready=on");
        rig.refuses("sim wire A B0", 2, &[]);
    });
}

#[test]
fn advance_moves_the_clock_of_the_history() {
    both(PLAIN, |rig| {
        rig.ok("set lamp=on");
        rig.ok("sim advance 2h");
        rig.ok("set lamp=off");
        assert_eq!(
            (rig.time_of("A2=0") - rig.time_of("A2=1")) / (60 * MINUTE),
            2
        );
    });
}

#[test]
fn a_long_advance_is_quick_even_while_inputs_are_polled() {
    let rig = Rig::served(RULES);
    rig.ok("set pump=on");
    rig.ok("sim advance 8760h");
    assert_eq!(rig.ok("get pump"), "pump=on");
}

#[test]
fn the_mock_outlives_any_process() {
    let mut rig = Rig::served(&holding(PLAIN));
    rig.ok("set relay1=on");
    rig.ok("sim drive door=on");
    rig.stop(SIGKILL);
    assert_eq!(rig.ok("sim pins A B"), "A=0xfa\nB=0xfe");
}

#[test]
fn a_reboot_forgets_outputs_timers_and_trips() {
    both(RULES, |rig| {
        rig.ok("set lamp=on forward=on");
        rig.ok("sim reboot");
        rig.ok("set reverse=on");
        assert_eq!(rig.level("A"), 0x20);
    });
}

#[test]
fn a_stuck_pin_stays_at_its_level_and_reads_so() {
    both(PLAIN, |rig| {
        rig.ok("sim fault stuck B1=0");
        rig.ok("sim drive ready=on");
        assert_eq!(
            (rig.level("B1"), rig.ok("get ready")),
            (0, "ready=off".into())
        );
        rig.ok("sim fault none");
        assert_eq!(rig.ok("get ready"), "ready=on");
    });
}

#[test]
fn replay_runs_each_trace_on_a_fresh_chip_and_names_a_mismatch() {
    let rig = Rig::direct(PLAIN);
    let good = "# mode 0\npins a 0xff/0xff\nwrite ctl 0x80\nwrite a 0x5a\nread a 0x5a/0xff\n";
    fs::write(rig.path("good.trace"), good).unwrap();
    fs::write(rig.path("wrong.trace"), good.replace("0x5a/", "0x5b/")).unwrap();
    fs::write(rig.path("bad.trace"), "reset\nwrite d 0x00\n").unwrap();
    rig.untouched("replay", || rig.ok("sim replay good.trace good.trace"));
    let outcome = rig.run("sim replay good.trace wrong.trace");
    assert_eq!(outcome.code, 1);
    assert_mentions(
        &(outcome.stdout + &outcome.stderr),
        &["wrong.trace:5", "0x5a"],
    );
    rig.run("sim replay bad.trace")
        .fails(2, &["bad.trace", "2"]);
    rig.run("sim replay missing.trace")
        .fails(2, &["missing.trace"]);
}

#[test]
fn a_level_driven_for_a_time_lasts_exactly_that_long() {
    let plant = lines(
        r#"
        up = { pin = "A0", direction = "output", only_while = { top = "off" } }
        top = { pin = "B0", direction = "input", debounce = "10ms", count = "rising" }
        "#,
    );
    let mut rig = Rig::direct(&plant);
    rig.ok("sim drive top=off");
    rig.refuses("sim drive top=on --for 1ms", 3, &["dio8255 serve"]);
    rig.serve();
    rig.ok("set up=on");
    rig.refuses("sim drive top=on nothing=on --for 1s", 2, &["nothing"]);
    for _ in 0..20 {
        rig.ok("sim drive top=on --for 9999us");
    }
    assert_eq!(rig.ok("get up top"), "up=on\ntop=off");
    rig.forget();
    rig.ok("sim drive top=on --for 10ms");
    assert_eq!(rig.moves(), ["B0=1", "A0=0", "B0=0"]);
    assert_eq!(rig.time_of("A0=0") - rig.time_of("B0=1"), 10_000_000);
    assert_eq!(rig.ok("count"), "top=1");
    for _ in 0..14 {
        rig.ok("sim advance 87600h");
    }
    let too_late = rig.run("sim drive top=on --for 87600h");
    too_late.fails(3, &["146 years"]);
    assert_eq!(rig.level("B0"), 0);
}
