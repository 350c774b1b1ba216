//! `bridge mqtt`, against a broker that the test can stall and drop.

mod commands;
mod endings;
mod proxy;
mod troubles;
mod versions;

use std::fs::{Permissions, set_permissions};
use std::io::Write;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::broker::{Session, packet};
use crate::common::{BINARY, Job, Rig, assert_mentions, until};
use crate::{PLANT, await_start};

const AVAILABILITY: &str = "dio8255/n/availability";

fn start(rig: &Rig, flags: &str) -> (Job, TcpListener, Session) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let job = rig.start(&format!("bridge mqtt --broker {address} --node n {flags}"));
    let session = Session::accept(&listener);
    session.await_retained(
        AVAILABILITY,
        if rig.is_served() { "online" } else { "offline" },
    );
    (job, listener, session)
}

fn command(broker: &Session, line: &str, payload: &str) {
    broker.publish(&format!("dio8255/n/{line}/set"), payload, false);
}

#[track_caller]
fn await_state(broker: &Session, line: &str, state: &str) {
    broker.await_retained(&format!("dio8255/n/{line}/state"), state);
}

#[track_caller]
fn await_refusal(broker: &Session, line: &str, words: &[&str]) {
    assert_mentions(
        &broker.take_message(&format!("dio8255/n/{line}/error ")),
        words,
    );
}

fn entity(broker: &Session, component: &str, line: &str) -> Value {
    let topic = format!("homeassistant/{component}/dio8255_n/{line}/config");
    let config = broker.heard().retained.get(&topic).cloned();
    config.map_or(Value::Null, |config| serde_json::from_str(&config).unwrap())
}

#[test]
fn commands_reach_pins_and_pins_reach_states() {
    let rig = Rig::served(PLANT);
    let (job, _listener, broker) = start(&rig, "--write");
    command(&broker, "pump", "ON");
    command(&broker, "speed", "0x9\n");
    await_state(&broker, "speed", "9");
    await_state(&broker, "pump", "ON");
    assert_eq!([rig.level("rack:A0"), rig.level("rack:CL")], [0, 9]);
    rig.ok("sim drive door=on");
    await_state(&broker, "door", "ON");
    broker.await_retained("dio8255/n/door/count", "1");
    rig.ok("pulse lamp 1ms");
    broker.take_message("dio8255/n/lamp/state ON");
    await_state(&broker, "lamp", "OFF");
    rig.untouched("stopping", || job.stop(Signal::SIGTERM).ok());
}

#[test]
fn a_bad_or_retained_command_is_reported_and_moves_nothing() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    let (_other, _its_listener, read_only) = start(&rig, "");
    rig.ok("set forward=on");
    rig.untouched("a bad command", || {
        broker.publish("dio8255/n/pump/set", "ON", true);
        await_refusal(&broker, "pump", &["retained"]);
        for (line, payload, kind) in [
            ("reverse", "ON", "interlock"),
            ("door", "ON", "input"),
            ("speed", "16", "value"),
            ("pump", "maybe", "value"),
            ("pump", &"1".repeat(90), "value"),
            ("nothing", "ON", "name"),
        ] {
            command(&broker, line, payload);
            await_refusal(&broker, line, &[&format!(r#""kind":"{kind}""#)]);
        }
        command(&broker, "rack:A4", "0");
        await_refusal(&broker, "rack-3aA4", &["no such line"]);
        command(&read_only, "pump", "ON");
        await_refusal(&read_only, "pump", &["--write"]);
    });
    assert_eq!(entity(&read_only, "switch", "pump"), Value::Null);
    assert_eq!(entity(&read_only, "binary_sensor", "pump")["name"], "pump");
}

#[test]
fn discovery_gives_each_line_the_entity_that_suits_it() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    let switch = entity(&broker, "switch", "pump");
    assert_eq!(switch["command_topic"], "dio8255/n/pump/set");
    assert_eq!(switch["state_topic"], "dio8255/n/pump/state");
    assert_eq!(switch["availability"][0]["topic"], AVAILABILITY);
    assert_eq!(switch["device"]["identifiers"], json!(["dio8255_n"]));
    assert_eq!(switch["retain"], Value::Null);
    let number = entity(&broker, "number", "speed");
    assert_eq!([&number["min"], &number["max"]], [0, 15]);
    assert_eq!(
        entity(&broker, "sensor", "dial")["state_topic"],
        "dio8255/n/dial/state"
    );
    let (door, count) = (
        entity(&broker, "binary_sensor", "door"),
        entity(&broker, "sensor", "door"),
    );
    assert_eq!(count["state_class"], "total_increasing");
    assert_eq!(count["state_topic"], "dio8255/n/door/count");
    assert_ne!(door["unique_id"], count["unique_id"]);

    broker.heard().retained.clear();
    broker.publish("homeassistant/status", "online", false);
    broker.await_retained(AVAILABILITY, "online");
    assert_eq!(entity(&broker, "switch", "pump"), switch);
}

#[test]
fn a_line_that_is_gone_takes_its_topics_along() {
    let mut rig = Rig::new(PLANT);
    let (_job, _listener, broker) = start(&rig, "");
    let leftover = "homeassistant/switch/dio8255_n/old/config";
    broker.publish(leftover, "{}", true);
    rig.serve();
    assert_eq!(broker.take_message(leftover), format!("{leftover} "));
    await_state(&broker, "float", "ON");
    rig.configure(PLANT.replace("line.float", "line.level"));
    rig.ok("reload");
    await_state(&broker, "float", "");
    broker.await_retained("homeassistant/binary_sensor/dio8255_n/float/config", "");
    rig.ok("sim drive level=off");
    await_state(&broker, "level", "OFF");
}

#[test]
fn a_waiting_start_holds_back_no_other_command() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    for (line, payload) in [
        ("lamp", "ON"),
        ("forward", "ON"),
        ("forward", "OFF"),
        ("reverse", "ON"),
    ] {
        command(&broker, line, payload);
    }
    await_start(&rig, "reverse", true);
    command(&broker, "lamp", "OFF");
    rig.await_level("rack:A1", 0);
    command(&broker, "reverse", "OFF");
    await_refusal(&broker, "reverse", &["cut_short"]);
    rig.ok("sim advance 2h");
    assert_eq!(rig.level("rack:A3"), 0);
}

#[test]
fn a_command_that_met_a_dead_or_frozen_daemon_never_fires() {
    let mut rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    rig.daemon().signal(Signal::SIGSTOP);
    crate::await_frozen(rig.daemon());
    command(&broker, "pump", "ON");
    await_refusal(&broker, "pump", &["daemon_lost"]);
    broker.await_retained(AVAILABILITY, "offline");
    rig.daemon().signal(Signal::SIGCONT);
    broker.await_retained(AVAILABILITY, "online");
    rig.stop(Signal::SIGKILL);
    broker.await_retained(AVAILABILITY, "offline");
    command(&broker, "pump", "ON");
    await_refusal(&broker, "pump", &["daemon_lost"]);
    rig.serve();
    broker.await_retained(AVAILABILITY, "online");
    assert_eq!(rig.moves(), [""; 0]);
}

#[test]
fn a_stalled_network_delivers_only_the_offs() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    rig.ok("set lamp=on");
    let mut stalled = broker.stream.lock().unwrap();
    std::thread::sleep(Duration::from_millis(3200));
    let backlog = [
        packet("dio8255/n/pump/set", "ON", false),
        packet("dio8255/n/lamp/set", "OFF", false),
    ];
    stalled.write_all(&backlog.concat()).unwrap();
    drop(stalled);
    await_refusal(&broker, "pump", &["held up"]);
    rig.await_level("rack:A1", 0);
    assert_eq!(rig.level("rack:A0"), 1);
    let pings = broker.heard().pings;
    until("the link to prove itself", || {
        broker.heard().pings > pings + 5
    });
    command(&broker, "pump", "ON");
    rig.await_level("rack:A0", 0);
}

#[test]
fn an_alarm_during_an_outage_leaves_a_count_a_log_line_and_a_mark() {
    let rig = Rig::served(PLANT);
    let (job, listener, broker) = start(&rig, "");
    drop(broker);
    until("the loss of the broker", || {
        job.stderr().contains("lost broker")
    });
    for state in ["on", "off"] {
        rig.ok(&format!("sim drive door={state}"));
        until("a log line", || {
            job.stderr().contains(&format!("door={state}"))
        });
    }
    let broker = loop {
        // An attempt that timed out meanwhile may be first in the listener's queue.
        let broker = Session::accept(&listener);
        until("the session to start or end", || {
            broker.is_over() || !broker.heard().messages.is_empty()
        });
        if !broker.is_over() {
            break broker;
        }
    };
    broker.await_retained("dio8255/n/door/count", "1");
    assert_eq!(broker.take_message("dio8255/n/lost"), "dio8255/n/lost 1");
    await_state(&broker, "door", "OFF");
}

#[test]
fn a_line_that_cannot_be_read_is_unknown() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "");
    rig.ok("sim fault absent");
    await_state(&broker, "door", "None");
    rig.ok("sim fault none");
    rig.ok("reinit");
    await_state(&broker, "door", "OFF");
}

#[test]
fn without_write_the_read_only_socket_is_enough() {
    let rig = Rig::served(PLANT);
    set_permissions(rig.socket(), Permissions::from_mode(0o000)).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    // Root is bound by a socket's mode only without its capabilities.
    let prefix = match nix::unistd::geteuid().is_root() {
        true => "setpriv --bounding-set=-all --inh-caps=-all",
        false => "",
    };
    let bridge = format!("exec {prefix} '{BINARY}' bridge mqtt --broker {address} --node n");
    let writer = rig.shell(&format!("{bridge} --write"));
    writer.finish().fails(4, &["no permission"]);
    let _job = rig.shell(&bridge);
    let broker = Session::accept(&listener);
    broker.await_retained(AVAILABILITY, "online");
    set_permissions(rig.socket(), Permissions::from_mode(0o660)).unwrap();
    rig.ok("sim drive door=on");
    broker.await_retained("dio8255/n/door/count", "1");
}

#[test]
fn bad_settings_fail_before_any_connection() {
    let rig = Rig::new(PLANT);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    for (flags, word) in [
        ("--node a/b", "letters"),
        ("--node n --discovery-prefix #", "letters"),
        ("--node n --password-file config.toml", "--username"),
        ("--node n --username u --password-file missing", "missing"),
        ("--node n --ca-file config.toml", "no certificate"),
    ] {
        rig.run(&format!("bridge mqtt --broker {address} {flags}"))
            .fails(2, &[word]);
    }
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[test]
fn a_password_goes_in_clear_only_to_loopback() {
    let rig = Rig::new(PLANT);
    std::fs::write(rig.path("password"), "secret").unwrap();
    let bridge = "bridge mqtt --node n --username u --password-file password";
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    // Linux leads 0.0.0.0 to this machine, though it is no loopback address.
    let elsewhere = format!("{bridge} --broker 0.0.0.0:{port}");
    rig.run(&elsewhere).fails(2, &["--tls", "--plaintext"]);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
    for allowed in [
        format!("{elsewhere} --plaintext"),
        format!("{bridge} --broker 127.0.0.1:{port}"),
    ] {
        let job = rig.start(&allowed);
        let broker = Session::accept(&listener);
        broker.await_retained(AVAILABILITY, "offline");
        drop(job);
    }
}

#[test]
fn a_noisy_line_silences_no_other_and_ends_on_its_true_state() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "");
    let mut client = rig.client();
    until("changes to be merged", || {
        for n in 0..200 {
            client.send("set", json!({ "values": { "lamp": n % 2 == 1 } }));
        }
        client.call("info", json!({}));
        let messages = &broker.heard().messages;
        messages
            .iter()
            .any(|text| text.starts_with("dio8255/n/lost"))
    });
    rig.ok("pulse pump 1ms");
    broker.take_message("dio8255/n/pump/state ON");
    await_state(&broker, "lamp", "ON");
}

#[test]
fn wide_lines_and_labels_reach_home_assistant_and_topics_stay_unscaled() {
    let rig = Rig::served(crate::WIDE);
    let (_job, _listener, broker) = start(&rig, "--write");
    await_state(&broker, "dial", "None");
    rig.ok("sim drive dial=120");
    await_state(&broker, "dial", "120");
    command(&broker, "dac", "511");
    await_state(&broker, "dac", "511");

    let members = |component, line, keys: &str| -> Value {
        let entity = entity(&broker, component, line);
        keys.split(' ').map(|key| entity[key].clone()).collect()
    };
    assert_eq!(members("number", "total", "max"), json!([131_071]));
    assert_eq!(
        members("number", "dac", "max step device_class command_template"),
        json!([
            5.11,
            0.01,
            "voltage",
            "{{ (value / 0.01) | round(0) | int }}"
        ])
    );
    assert_eq!(
        members("switch", "pump", "name device_class"),
        json!(["Well {{ pump }}", "outlet"])
    );
    let template = "{{ value if value == 'None' else ((value | int) * 10) | round(0) }}";
    assert_eq!(
        members("sensor", "meter", "unit_of_measurement value_template"),
        json!(["m³", template])
    );
    for (component, line, class) in [
        ("sensor", "meter", Some("gas")),
        ("binary_sensor", "meter", None),
        ("sensor", "hatch", None),
        ("binary_sensor", "hatch", Some("door")),
        ("sensor", "dial", None),
    ] {
        let found = members(component, line, "device_class qos");
        assert_eq!(found, json!([class, null]), "{line}");
        let availability = &entity(&broker, component, line)["availability"];
        assert_eq!(availability[0]["topic"], AVAILABILITY);
    }
}
