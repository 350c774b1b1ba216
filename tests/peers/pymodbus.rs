//! `bridge modbus` under pymodbus. The scenes are in `pymodbus_master.py`.

use crate::PLANT;
use crate::common::{Job, Rig};
use crate::mbpoll::start_bridge;

fn play(rig: &Rig, flags: &str, scene: &str) {
    let (_bridge, port) = start_bridge(rig, flags);
    let arguments = ["-c", include_str!("pymodbus_master.py"), &port, scene];
    let master = Job::start(rig.program(crate::python()).args(arguments));
    assert_eq!(master.finish().ok(), "done");
}

#[test]
fn pymodbus_uses_every_function_and_understands_each_exception() {
    let rig = Rig::served(PLANT);
    play(&rig, "--write --order rack,big", "functions");
    assert_eq!(rig.level("rack:CL"), 12);
}

#[test]
fn pymodbus_as_a_plc_feeds_trips_and_clears_a_watchdog() {
    let watchdog = "[watchdog.plc]\nlines = [\"lamp\"]\ntimeout = \"1h\"";
    let rig = Rig::served(&format!("{PLANT}{watchdog}"));
    let flags = "--write --order rack,big/plc --watchdog plc --feed-on-read --allow 127.0.0.0/30";
    play(&rig, flags, "watchdog");
    assert_eq!(rig.level("rack:A1"), 1);
}
