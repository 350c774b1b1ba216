//! Brokers that lack MQTT 5, or some part of it.

use std::net::TcpListener;

use super::{AVAILABILITY, await_refusal, await_state, command};
use crate::PLANT;
use crate::broker::{Session, refuse};
use crate::common::{Job, Rig, eventually, until};

fn start(rig: &Rig) -> (Job, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let job = rig.start(&format!("bridge mqtt --broker {address} --node n --write"));
    (job, listener)
}

#[test]
fn each_way_to_refuse_mqtt_5_leads_to_3_1_1_for_that_session_only() {
    let rig = Rig::served(PLANT);
    let (_job, listener) = start(&rig);
    // A CONNACK of 3.1.1 with code 1, one of 5 with code 0x84, and none.
    let answers: [&[u8]; 3] = [&[0x20, 2, 0, 1], &[0x20, 3, 0, 0x84, 0], &[]];
    for (answer, speed) in answers.into_iter().zip(["1", "2", "3"]) {
        assert_eq!(refuse(&listener, answer), 5);
        let broker = Session::accept(&listener);
        broker.await_retained(AVAILABILITY, "online");
        assert_eq!(broker.heard().level, 4);
        broker.publish("dio8255/n/pump/set", "ON", true);
        await_refusal(&broker, "pump", &["retained"]);
        // Under 3.1.1, only a message from before the session has the retain flag.
        broker.publish("dio8255/n/speed/set", "0", true);
        await_refusal(&broker, "speed", &["retained"]);
        command(&broker, "speed", speed);
        await_state(&broker, "speed", speed);
    }
    assert_eq!(rig.level("rack:A0"), 1);
}

#[test]
fn a_broker_that_ignores_mqtt_5_gets_3_1_1_and_one_that_was_frozen_does_not() {
    let rig = Rig::served(PLANT);
    let (_job, listener) = start(&rig);
    listener.set_nonblocking(true).unwrap();
    let ignore = || eventually("the bridge to connect", || listener.accept().ok());
    for level in [5, 4] {
        let _first = ignore();
        assert_eq!(refuse(&listener, &[0x20, 2, 0, 0]), 4);
        let _second = (level == 4).then(ignore);
        let broker = Session::accept(&listener);
        broker.await_retained(AVAILABILITY, "online");
        assert_eq!(broker.heard().level, level);
        command(&broker, "speed", &level.to_string());
        await_state(&broker, "speed", &level.to_string());
    }
}

#[test]
fn a_refused_login_is_no_reason_to_fall_back() {
    let rig = Rig::new(PLANT);
    let (job, listener) = start(&rig);
    for _ in 0..2 {
        assert_eq!(refuse(&listener, &[0x20, 3, 0, 0x86, 0]), 5);
    }
    assert!(job.stderr().contains("refused the login"));
}

#[test]
fn what_a_broker_lacks_is_named() {
    let rig = Rig::new(PLANT);
    // Reason codes, and then properties of a CONNACK that accepts.
    let answers: [(&[u8], _); 7] = [
        (&[0x20, 3, 0, 0x85, 0], "clientid_prefixes"),
        (&[0x20, 3, 0, 0x89, 0], "max_connections"),
        (&[0x20, 3, 0, 0x9a, 0], "retain_available"),
        (&[0x20, 3, 0, 0x9b, 0], "max_qos"),
        (&[0x20, 5, 0, 0, 2, 0x24, 0], "max_qos"),
        (&[0x20, 5, 0, 0, 2, 0x25, 0], "retain_available"),
        (&[0x20, 5, 0, 0, 2, 0x28, 0], "wildcards"),
    ];
    for (answer, setting) in answers {
        let (job, listener) = start(&rig);
        refuse(&listener, answer);
        until(setting, || job.stderr().contains(setting));
    }
}
