//! The alarm example, from its own files.

use nix::sys::signal::Signal;

use crate::common::{Job, Rig, until};
use crate::mosquitto::Mosquitto;

const LOG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/alarm/log.sh");

#[test]
fn the_alarm_example_reports_contacts_through_an_outage() {
    let mut rig = Rig::new(include_str!("../../examples/alarm/config.toml"));
    // Everything is shut and healthy but the front door.
    rig.ok("sim drive A=0x01 B=0x0f");
    rig.serve();
    rig.forget();
    let mut broker = Mosquitto::open();
    broker.publish("-r -t dio8255/house/siren/set -m ON");
    let house = broker.subscribe("dio8255/house/#");
    house.await_latest("dio8255/house/siren/set", "ON");
    let bridge = broker.bridge(&rig, "--node house --write");
    let log = Job::start(&mut rig.program(LOG));
    house.await_latest("dio8255/house/availability", "online");
    assert_eq!(house.payloads("dio8255/house/front_door/state"), ["ON"]);
    assert_eq!(house.payloads("dio8255/house/front_door/count"), ["0"]);
    assert_eq!(house.payloads("dio8255/house/back_door/state"), ["OFF"]);
    assert_eq!(
        log.lines(16)
            .iter()
            .filter(|line| line.contains("ALARM"))
            .count(),
        1
    );
    let discovery = broker.subscribe("homeassistant/#");
    // 17 inputs and their counts, the siren with its starts and hours, two faults and a refusal.
    until("every entity", || discovery.topics().len() == 40);

    broker.job = None;
    until("the outage", || bridge.stderr().contains("lost broker"));
    for change in ["back_door=on", "meter=on", "meter=off", "back_door=off"] {
        rig.ok(&format!("sim drive {change}"));
        rig.ok(&format!("wait {change}"));
    }
    let lines = log.lines(18);
    assert!(lines[16].ends_with("ALARM back_door") && lines[17].ends_with("clear back_door"));
    broker.start();
    broker.await_payload("dio8255/house/back_door/count", "1");
    broker.await_payload("dio8255/house/meter/count", "1");
    broker.await_payload("dio8255/house/back_door/state", "OFF");
    assert!(!rig.moves().contains(&"C0=1".to_owned()));

    broker.publish("-t dio8255/house/siren/set -m ON");
    rig.await_level("C0", 1);
    rig.ok("sim advance 3min");
    broker.await_payload("dio8255/house/siren/state", "OFF");
    rig.stop(Signal::SIGTERM);
    broker.await_payload("dio8255/house/availability", "offline");
    log.exit().fails(1, &["ended"]);
}
