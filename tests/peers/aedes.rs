//! `bridge mqtt` with Aedes, which speaks only MQTT 3.1.1.

use nix::sys::signal::Signal;

use crate::PLANT;
use crate::common::{Job, Rig, until};
use crate::mosquitto::{Mosquitto, free_port};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/aedes.mjs");
const AVAILABILITY: &str = "dio8255/n/availability";

/// mosquitto's clients, aimed at a new Aedes.
fn aedes(password: &str) -> Mosquitto {
    let mut broker = Mosquitto {
        home: Rig::new(""),
        port: free_port(),
        login: String::new(),
        job: None,
    };
    restart(&mut broker, password);
    broker
}

fn restart(broker: &mut Mosquitto, password: &str) {
    broker.job = None;
    let modules = std::env::var("NODE_PATH").expect("tests/peers/run sets NODE_PATH");
    let mut node = broker.home.program("node");
    let job = Job::start(node.args([SCRIPT, &modules, &broker.port.to_string(), password]));
    job.lines(1);
    broker.job = Some(job);
}

#[test]
fn states_and_commands_flow_and_a_replayed_command_moves_nothing() {
    let (rig, broker) = (Rig::served(PLANT), aedes(""));
    std::fs::write(broker.home.path("huge"), "ON".repeat(100_000)).unwrap();
    for retained in [
        "pump/set -m ON",
        "forward/set -m TOGGLE",
        "far/pulse -m 1h",
        "speed/set -f huge",
        "gone/state -m ON",
    ] {
        broker.publish(&format!("-r -t dio8255/n/{retained}"));
    }
    let all = broker.subscribe("#");
    all.await_latest("dio8255/n/gone/state", "ON");
    let bridge = broker.bridge(&rig, "--node n --write");
    all.await_latest(AVAILABILITY, "online");
    all.await_latest("dio8255/n/gone/state", "(null)");
    until("four refusals", || {
        bridge.stderr().matches("retained command").count() == 4
    });
    let switch = "homeassistant/switch/dio8255_n/pump/config";
    until("discovery", || all.topics().contains(switch));
    assert_eq!(rig.moves(), [""; 0]);

    broker.publish("-t dio8255/n/lamp/set -m TOGGLE");
    all.await_latest("dio8255/n/lamp/state", "ON");
    rig.ok("sim drive door=on");
    all.await_latest("dio8255/n/door/count", "1");
    let log = bridge.stderr();
    assert!(log.contains("with MQTT 3.1.1") && !log.contains("lost broker"));
    bridge.stop(Signal::SIGKILL);
    all.await_latest(AVAILABILITY, "offline");
}

#[test]
fn a_command_retained_during_a_session_acts_once_and_never_again() {
    let (rig, mut broker) = (Rig::served(PLANT), aedes(""));
    let bridge = broker.bridge(&rig, "--node n --write");
    broker.await_payload(AVAILABILITY, "online");
    broker.publish("-r -t dio8255/n/lamp/set -m ON");
    broker.await_payload("dio8255/n/lamp/state", "ON");
    rig.ok("set lamp=off");
    drop(bridge);
    let bridge = broker.bridge(&rig, "--node n --write");
    until("the refusal", || {
        bridge.stderr().contains("retained command")
    });
    assert_eq!(rig.level("rack:A1"), 0);

    restart(&mut broker, "");
    broker.await_payload(AVAILABILITY, "online");
    broker.await_payload("dio8255/n/lamp/state", "OFF");
    broker.publish("-t dio8255/n/pump/set -m ON");
    rig.await_level("rack:A0", 0);
}

#[test]
fn a_password_works_and_a_wrong_one_is_named() {
    let (rig, mut broker) = (Rig::served(PLANT), aedes("sesame"));
    broker.login = "-u shed -P sesame".into();
    let bridge = broker.bridge(&rig, "--node n --username shed");
    until("the refusal", || {
        bridge.stderr().contains("refused the login")
    });
    std::fs::write(rig.path("password"), "sesame\n").unwrap();
    let _bridge = broker.bridge(&rig, "--node n --username shed --password-file password");
    broker.await_payload(AVAILABILITY, "online");
}
