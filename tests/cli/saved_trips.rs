//! Trips and latched inputs, which the totals file keeps over a reboot.

use std::fs;

use nix::sys::signal::Signal::SIGTERM;
use serde_json::Value;

use crate::common::{Rig, assert_mentions, until};
use crate::plants::lines;
use crate::totals::FILE;

const LATCH: &str = ", latch = 'on'";

fn plant() -> String {
    lines(&format!(
        "belt = {{ pin = 'A0', direction = 'output', only_while = {{ stop = 'off' }} }}
         motor = {{ pin = 'A1', direction = 'output', feedback = {{ line = 'aux', within = '1min' }} }}
         vent = {{ pin = 'A2', direction = 'output' }}
         stop = {{ pin = 'B0', direction = 'input', active_low = true{LATCH} }}
         aux = {{ pin = 'B1', direction = 'input', active_low = true }}
         [watchdog.script]
         lines = ['vent']
         timeout = '1min'"
    ))
}

fn await_saved(rig: &Rig, names: &[&str]) {
    until("the saved trips", || {
        let text = fs::read_to_string(rig.path(FILE)).unwrap_or("{}".into());
        let file: Value = serde_json::from_str(&text).unwrap();
        let trips = file["trips"].as_array().into_iter().flatten();
        trips.map(|trip| &trip["name"]).eq(names)
    });
}

/// A served plant with a trip of each kind. The last comes less than a minute after a save.
fn tripped() -> Rig {
    let rig = Rig::served(&plant());
    rig.ok("set motor=on vent=on");
    rig.ok("sim advance 2min");
    await_saved(&rig, &["motor", "script"]);
    rig.ok("sim drive stop=on");
    rig.ok("sim drive stop=off");
    await_saved(&rig, &["motor", "script", "stop"]);
    rig
}

/// Unlike `sim reboot` alone, this gives nothing a last chance to save.
fn cut_power(rig: &mut Rig) {
    rig.kill_with_helpers();
    fs::remove_file(rig.path("run/mock/record")).unwrap();
    rig.ok("sim reboot");
}

#[test]
fn each_trip_and_each_clear_survives_a_power_cut() {
    let mut rig = tripped();
    cut_power(&mut rig);
    rig.serve();
    rig.refuses("set belt=on", 3, &["stop is latched"]);
    rig.refuses("set motor=on", 3, &["feedback has tripped"]);
    rig.refuses("set vent=on", 3, &["script has tripped"]);
    for args in ["clear stop", "clear motor", "watchdog clear script"] {
        rig.ok(args);
    }
    await_saved(&rig, &[]);
    cut_power(&mut rig);
    rig.serve();
    rig.ok("set belt=on motor=on vent=on");
}

#[test]
fn a_clear_is_saved_when_it_is_the_first_command_of_a_boot() {
    let mut rig = tripped();
    cut_power(&mut rig);
    assert_eq!(rig.ok("get stop"), "stop=on");
    rig.untouched("a clear", || rig.ok("clear stop"));
    await_saved(&rig, &["motor", "script"]);
    assert_eq!(rig.ok("get stop"), "stop=off");
    rig.run("pulse motor 1ms")
        .fails(3, &["feedback has tripped"]);
}

#[test]
fn a_temporary_daemon_that_only_watches_saves_a_latched_input_at_once() {
    let rig = Rig::direct(&plant());
    let watch = rig.start("watch --initial stop");
    watch.lines(1);
    rig.ok("sim drive stop=on");
    await_saved(&rig, &["stop"]);
    watch.stop(SIGTERM);
}

#[test]
fn a_saved_trip_whose_rule_is_gone_is_dropped() {
    let mut rig = tripped();
    cut_power(&mut rig);
    rig.configure(plant().replace(LATCH, ""));
    rig.serve();
    rig.ok("set belt=on");
    await_saved(&rig, &["motor", "script"]);
}

#[test]
fn a_damaged_file_blocks_nothing_and_its_trips_act_once_it_is_restored() {
    let mut rig = tripped();
    cut_power(&mut rig);
    let good = fs::read(rig.path(FILE)).unwrap();
    fs::write(rig.path(FILE), "{").unwrap();
    rig.serve();
    assert_mentions(&rig.json("status")["faults"].to_string(), &["damaged"]);
    rig.ok("set belt=on motor=on vent=on");
    fs::write(rig.path(FILE), good).unwrap();
    rig.ok("reload");
    assert_eq!(
        rig.ok("get belt motor vent"),
        "belt=off\nmotor=off\nvent=off"
    );
}

#[test]
fn a_config_with_nothing_to_save_neither_reads_nor_writes_the_file() {
    let mut rig = Rig::new(&lines(
        "fan = { pin = 'A0', direction = 'output', max_on = '1s' }",
    ));
    rig.ok("status");
    fs::write(rig.path(FILE), "{").unwrap();
    rig.serve();
    rig.ok("clear fan");
    assert_eq!(rig.json("status")["faults"].to_string(), "[]");
    rig.stop(SIGTERM);
    assert_eq!(fs::read(rig.path(FILE)).unwrap(), b"{");
}
