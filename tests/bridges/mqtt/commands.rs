//! A command acts at once or never, and a turn-off gets through.

use std::io::Write;
use std::sync::{Arc, Mutex};

use nix::sys::signal::Signal;
use serde_json::json;

use super::{AVAILABILITY, await_refusal, await_state, command, entity, proxy, start};
use crate::PLANT;
use crate::broker::packet;
use crate::common::{Rig, assert_mentions, until};

#[test]
fn toggle_and_pulse_act_and_the_log_names_the_bridge() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    for (payload, state) in [("TOGGLE", "ON"), ("toggle\n", "OFF")] {
        command(&broker, "lamp", payload);
        await_state(&broker, "lamp", state);
    }
    broker.publish("dio8255/n/pump/pulse", "20min", false);
    await_state(&broker, "pump", "ON");
    rig.ok("sim advance 19min");
    assert_eq!(rig.level("rack:A0"), 0);
    rig.ok("sim advance 1min");
    await_state(&broker, "pump", "OFF");
    broker.publish("dio8255/n/lamp/pulse", "1h", false);
    await_state(&broker, "lamp", "ON");
    command(&broker, "lamp", "OFF");
    await_state(&broker, "lamp", "OFF");
    until("the bridge's name in the log", || {
        let log = rig.daemon().stderr();
        log.lines()
            .any(|line| line.contains("pump") && line.contains("MQTT bridge n"))
    });
}

#[test]
fn a_bad_retained_or_repeated_toggle_or_pulse_moves_nothing() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    rig.untouched("a bad command", || {
        for (line, leaf, payload, retain, word) in [
            ("pump", "pulse", "1s", true, "retained"),
            ("pump", "set", "TOGGLE", true, "retained"),
            ("pump", "pulse", "ON", false, "not a duration"),
            ("pump", "pulse", "-1s", false, "not a duration"),
            ("pump", "pulse", "0", false, "duration of zero"),
            ("door", "pulse", "1s", false, "input"),
            ("door", "set", "TOGGLE", false, "input"),
            ("A4", "pulse", "1s", false, "no such line"),
            ("pump", "clear", "PRESS", false, "no such watchdog"),
        ] {
            broker.publish(&format!("dio8255/n/{line}/{leaf}"), payload, retain);
            await_refusal(&broker, line, &[word]);
        }
        // A PUBLISH at QoS 0 with the flag DUP.
        let mut repeated = packet("dio8255/n/pump/set", "TOGGLE", false);
        repeated[0] |= 0x08;
        broker.stream.lock().unwrap().write_all(&repeated).unwrap();
        await_refusal(&broker, "pump", &["held up"]);
    });
}

#[test]
fn home_assistant_is_told_never_to_send_a_command_twice() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    assert_eq!(entity(&broker, "switch", "pump")["qos"], 0);
    assert_eq!(entity(&broker, "number", "speed")["qos"], 0);
}

#[test]
fn a_frozen_daemon_wakes_to_run_only_the_offs() {
    let rig = Rig::served(PLANT);
    rig.ok("set lamp=on far=on");
    let (_job, _listener, broker) = start(&rig, "--write");
    rig.forget();
    rig.daemon().signal(Signal::SIGSTOP);
    crate::await_frozen(rig.daemon());
    command(&broker, "forward", "TOGGLE");
    broker.publish("dio8255/n/pump/pulse", "1h", false);
    command(&broker, "speed", "3");
    command(&broker, "lamp", "OFF");
    broker.await_retained(AVAILABILITY, "offline");
    command(&broker, "far", "0");
    command(&broker, "reverse", "ON");
    for line in ["forward", "pump", "speed", "reverse"] {
        await_refusal(&broker, line, &["daemon_lost"]);
    }
    rig.daemon().signal(Signal::SIGCONT);
    await_state(&broker, "lamp", "OFF");
    await_state(&broker, "far", "OFF");
    assert_eq!(rig.moves().len(), 2, "{:?}", rig.moves());
}

#[test]
fn an_off_passes_starts_that_are_stuck_and_they_do_not_undo_it() {
    let rig = Rig::served(PLANT);
    rig.ok("set lamp=on");
    let gate = Arc::new(Mutex::new(()));
    let (_job, _home, broker) = proxy::start(&rig, {
        let gate = gate.clone();
        move |connection| drop((connection == 0).then(|| gate.lock()))
    });
    let closed = gate.lock().unwrap();
    // Events keep the bridge from giving the daemon up.
    let _noise = rig.shell("while dio8255 toggle far; do sleep 0.2; done");
    let flood = packet("dio8255/n/lamp/set", "ON", false).repeat(3000);
    broker.stream.lock().unwrap().write_all(&flood).unwrap();
    command(&broker, "lamp", "OFF");
    rig.await_level("rack:A1", 0);
    drop(closed);
    until("a later command", || {
        command(&broker, "speed", "5");
        rig.level("rack:CL") == 5
    });
    assert_eq!(rig.level("rack:A1"), 0);
}

#[test]
fn an_off_gets_into_a_full_house_and_never_names_a_pin() {
    let rig = Rig::served(PLANT);
    let mut inside = rig.client();
    inside.call("set", json!({ "values": { "lamp": true, "rack:A4": 1 } }));
    let _crowd = Vec::from_iter((0..256).map(|_| rig.client()));
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let _job = rig.start(&format!("bridge mqtt --broker {address} --node n --write"));
    let broker = crate::broker::Session::accept(&listener);
    broker.await_retained(AVAILABILITY, "offline");
    command(&broker, "rack:A4", "0");
    command(&broker, "lamp", "OFF");
    await_refusal(&broker, "rack-3aA4", &[]);
    let names = json!({ "names": ["lamp", "rack:A4"] });
    until("the off", || {
        inside.call("get", names.clone())["values"] == json!({ "lamp": false, "rack:A4": 1 })
    });
}

#[test]
fn a_burst_of_commands_runs_whole_and_in_order() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    // More than the bridge sends to the daemon at once.
    let mut burst = packet("dio8255/n/speed/set", "1", false).repeat(120);
    burst.extend(packet("dio8255/n/speed/set", "6", false));
    burst.extend(packet("dio8255/n/lamp/set", "ON", false));
    broker.stream.lock().unwrap().write_all(&burst).unwrap();
    until("the last command", || {
        let messages = std::mem::take(&mut broker.heard().messages);
        // On a very slow machine they expire, and are sent again.
        for error in messages.iter().filter(|text| text.contains("/error")) {
            assert_mentions(error, &["timeout"]);
            if error.contains("/lamp/") {
                broker.stream.lock().unwrap().write_all(&burst).unwrap();
            }
        }
        rig.level("rack:A1") == 1
    });
    assert_eq!(rig.level("rack:CL"), 6);
}

#[test]
fn floods_of_events_and_refusals_stop_no_command_and_do_not_fill_the_log() {
    let rig = Rig::served(PLANT);
    let (job, _listener, broker) = start(&rig, "--write");
    let mut noise = rig.client();
    let toggle = r#"{"jsonrpc":"2.0","method":"toggle","params":{"names":["far","speed"]}}"#;
    for round in 0..100 {
        noise.write(format!("{toggle}\n").repeat(20));
        let ons = packet("dio8255/n/lamp/set", "ON", false).repeat(10);
        broker.stream.lock().unwrap().write_all(&ons).unwrap();
        command(&broker, &format!("wrong{round}"), "ON");
    }
    rig.await_level("rack:A1", 1);
    command(&broker, "lamp", "OFF");
    rig.await_level("rack:A1", 0);
    until("a count of the refusals", || {
        job.stderr().contains("further commands refused")
    });
    let log = job.stderr();
    assert!(log.matches("refused").count() < 60 && !log.contains("does not answer"));
}

#[test]
fn a_clear_that_is_held_up_on_its_way_to_the_daemon_never_acts() {
    let rig = Rig::served(super::troubles::PLANT);
    let gate = Arc::new(Mutex::new(()));
    let (job, _home, broker) = proxy::start(&rig, {
        let gate = gate.clone();
        move |_| drop(gate.lock())
    });
    rig.ok("set heater=on");
    rig.ok("sim advance 2h");
    broker.await_retained("dio8255/n/control/trip", "ON");
    let frozen = gate.lock().unwrap();
    broker.publish("dio8255/n/control/clear", "PRESS", false);
    await_refusal(&broker, "control", &[]);
    broker.await_retained(AVAILABILITY, "offline");
    drop(frozen);
    broker.await_retained(AVAILABILITY, "online");
    rig.refuses("set heater=on", 3, &["control"]);
    assert_mentions(&job.stderr(), &["does not answer"]);
}

#[test]
fn a_turn_off_acts_in_any_spelling_and_with_the_retain_flag() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    for (payload, retain) in [("OFF", true), ("0.0", false), ("-0.0", true)] {
        rig.ok("set lamp=on");
        broker.publish("dio8255/n/lamp/set", payload, retain);
        rig.await_level("rack:A1", 0);
    }
    command(&broker, "speed", "7.0");
    rig.await_level("rack:CL", 7);
    broker.publish("dio8255/n/speed/pulse", "600", false);
    await_refusal(&broker, "speed", &["600s or 600ms"]);
}

#[test]
fn a_frozen_daemon_that_takes_no_connection_hangs_nothing_and_wakes_to_the_offs() {
    let rig = Rig::served(PLANT);
    rig.ok("set lamp=on");
    let (job, _listener, broker) = start(&rig, "--write");
    crate::freeze_with_full_queue(&rig);
    rig.forget();
    until("a connection to be given up", || {
        job.stderr().contains("takes no connection")
    });
    command(&broker, "lamp", "OFF");
    // The second refusal comes after the bridge has tried to send the off.
    for _ in 0..2 {
        command(&broker, "pump", "ON");
        await_refusal(&broker, "pump", &["not connected to the daemon"]);
    }
    rig.daemon().signal(Signal::SIGCONT);
    rig.await_level("rack:A1", 0);
    broker.await_retained(AVAILABILITY, "online");
    assert_eq!(rig.moves().len(), 1, "the pump moved");
}

#[test]
fn a_pulse_in_json_has_a_value_and_repeats() {
    let rig = Rig::served(PLANT);
    let (job, _listener, broker) = start(&rig, "--write");
    rig.untouched("a bad pulse", || {
        for (payload, word) in [
            (r#"{"duration": 500}"#, "500s or 500ms"),
            (r#"{"duration": "1s", "evry": "2s"}"#, "evry"),
            (r#"{"duration": "1s""#, "not a pulse"),
        ] {
            broker.publish("dio8255/n/lamp/pulse", payload, false);
            until(word, || job.stderr().contains(word));
        }
    });
    let pulse = r#"{"duration":"10min","every":"1h","times":2,"value":2}"#;
    broker.publish("dio8255/n/speed/pulse", pulse, false);
    rig.await_level("rack:C0-C3", 2);
    rig.ok("sim advance 5h");
    let moves = rig.moves();
    let levels = moves.iter().map(|change| &change[change.len() - 4..]);
    assert_eq!(Vec::from_iter(levels), ["C1=1", "C1=0", "C1=1", "C1=0"]);
}

#[test]
fn renewing_one_pulse_leaves_room_for_other_lines() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    for _ in 0..70 {
        broker.publish("dio8255/n/lamp/pulse", "30min", false);
    }
    broker.publish("dio8255/n/pump/pulse", "30min", false);
    await_state(&broker, "pump", "ON");
}
