//! A daemon's start on a card that may have been reset, by its backend or behind its back.

use serde_json::json;

use super::Machine;
use crate::control::engine::faults;

const ACTIVE_HIGH: &str = "[line.relay]\npin = 'A0'\ndirection = 'output'\n";
const ACTIVE_LOW: &str = "[line.relay]\npin = 'A0'\ndirection = 'output'\nactive_low = true\n";

fn switch(machine: &mut Machine, value: &str) {
    let id = machine.request("set", &json!({"values": {"relay": value}}));
    assert_eq!(machine.outcome(id), Some((0, String::new())));
}

/// A daemon that has set the relay and died. Port A's pins are pulled to these levels.
fn after_a_daemon(line: &str, pulled: u8, value: &str) -> Machine {
    let mut machine = Machine::new(line);
    machine.board().resets_on_open = true;
    machine.board().outside[0] = pulled;
    machine.serve().unwrap();
    switch(&mut machine, value);
    machine.engine.take();
    machine
}

#[test]
fn a_chip_that_was_reset_switches_again_however_its_pins_are_pulled() {
    for line in [ACTIVE_HIGH, ACTIVE_LOW] {
        for (pulled, value) in [0x00, 0xfe, 0xff]
            .into_iter()
            .flat_map(|p| [(p, "on"), (p, "off")])
        {
            // A pull that turns the load on, beside others that do not, passes for a running chip.
            if (line, pulled, value) == (ACTIVE_LOW, 0xfe, "on") {
                continue;
            }
            let mut machine = after_a_daemon(line, pulled, value);
            machine.board().write(3, 0x9b);
            machine.serve().unwrap();
            assert_eq!(machine.board().word, 0x8b, "{line}{pulled:#x} {value}");
            switch(&mut machine, "on");
            switch(&mut machine, "off");
        }
    }
}

#[test]
fn a_chip_that_kept_running_keeps_its_levels() {
    for (line, pulled, value, mode_writes) in [
        (ACTIVE_LOW, 0xff, "on", 1),
        (ACTIVE_HIGH, 0x00, "off", 2),
        (ACTIVE_HIGH, 0x00, "on", 2),
    ] {
        let mut machine = after_a_daemon(line, pulled, value);
        let pins = machine.board().pins();
        machine.serve().unwrap();
        let board = machine.board();
        assert_eq!((board.pins(), board.mode_writes), (pins, mode_writes));
    }
}

/// The faults of a daemon that adopts a chip whose relay is off, and which it must not write to.
fn faults_after_adoption(is_82c55a: bool, was_reset: bool, inputs: u8) -> Vec<String> {
    let mut machine = after_a_daemon(ACTIVE_LOW, 0xff, "off");
    machine.board().resets_on_open = false;
    machine.board().is_82c55a = is_82c55a;
    machine.board().outside[2] = inputs;
    machine.board().last_read.set(inputs);
    if was_reset {
        machine.board().write(3, 0x9b);
    }
    let writes = machine.board().trace.len();
    machine.serve().unwrap();
    assert_eq!(machine.board().trace.len(), writes);
    let faults = faults::all(&machine.engine.as_ref().unwrap().controller);
    faults.into_iter().map(|fault| fault.message).collect()
}

#[test]
fn the_control_register_of_an_82c55a_shows_a_reset_that_no_pin_does() {
    assert_eq!(faults_after_adoption(true, false, 0xff), [""; 0]);
    let faults = faults_after_adoption(true, true, 0xff);
    assert!(faults.concat().contains("chip 0 was reset"), "{faults:?}");
}

#[test]
fn a_floating_bus_that_reads_like_a_reset_is_no_fault() {
    assert_eq!(faults_after_adoption(false, false, 0x9b), [""; 0]);
}
