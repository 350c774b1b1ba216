//! What Home Assistant is told of trips, faults, refusals, running time and a dead bridge.

use serde_json::{Value, json};

use super::{AVAILABILITY, await_refusal, await_state, command, entity, start};
use crate::broker::Session;
use crate::common::{Rig, assert_mentions, eventually};

/// The times are so long that only `sim advance` ends them.
pub const PLANT: &str = r#"
card.rack = { model = "pc-dio24", base = 0x210 }
watchdog.control = { lines = ["heater"], timeout = "1h" }

[line]
heater = { pin = "A0", direction = "output" }
pump = { pin = "A1", direction = "output", feedback = { line = "aux", within = "1h" }, description = "Well pump" }
fan = { pin = "A2", direction = "output" }
beat = { pin = "C0", direction = "output", heartbeat = "1h" }
aux = { pin = "B0", direction = "input", active_low = true }
"#;

fn json_of(message: &str) -> Value {
    serde_json::from_str(message.split_once(' ').unwrap().1).unwrap()
}

#[track_caller]
fn await_fault(broker: &Session, topic: &str, active: bool) -> Value {
    eventually(topic, || {
        let report: Value = serde_json::from_str(broker.heard().retained.get(topic)?).unwrap();
        (report["active"] == active).then_some(report)
    })
}

#[test]
fn a_trip_shows_and_only_a_fresh_command_clears_it() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    let (_other, _its_listener, read_only) = start(&rig, "");
    for (name, line, kind) in [
        ("control", "heater", "watchdog"),
        ("pump", "pump", "feedback"),
    ] {
        let [trip, clear] = ["trip", "clear"].map(|leaf| format!("dio8255/n/{name}/{leaf}"));
        let sensor = entity(&read_only, "binary_sensor", &format!("-trip-{name}"));
        assert_eq!(sensor["state_topic"], trip);
        assert_eq!(sensor["device_class"], "problem");
        let button = format!("-clear-{name}");
        assert_eq!(entity(&broker, "button", &button)["command_topic"], clear);
        assert_eq!(entity(&broker, "button", &button)["qos"], 0);
        assert_eq!(entity(&read_only, "button", &button), Value::Null);

        broker.await_retained(&trip, "OFF");
        command(&broker, line, "ON");
        await_state(&broker, line, "ON");
        rig.ok("sim advance 61min");
        read_only.await_retained(&trip, "ON");
        broker.publish(&clear, "PRESS", true);
        await_refusal(&broker, name, &["retained"]);
        read_only.publish(&clear, "PRESS", false);
        await_refusal(&read_only, name, &["--write"]);
        for off in ["OFF", "0", "false"] {
            broker.publish(&clear, off, false);
            await_refusal(&broker, name, &["clears nothing"]);
        }
        command(&broker, line, "ON");
        await_refusal(&broker, line, &[&format!(r#""kind":"{kind}""#)]);
        rig.untouched("clearing", || {
            broker.publish(&clear, "PRESS", false);
            read_only.await_retained(&trip, "OFF");
        });
    }
}

#[test]
fn a_fault_shows_for_its_card_and_for_the_node() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "");
    let topics = ["dio8255/n/rack/fault", "dio8255/n/fault"];
    for (topic, object) in topics.into_iter().zip(["-fault-rack", "-fault"]) {
        let sensor = entity(&broker, "binary_sensor", object);
        assert_eq!(sensor["state_topic"], topic);
        assert_eq!(await_fault(&broker, topic, false)["message"], Value::Null);
    }
    rig.ok("sim fault absent");
    for topic in topics {
        let report = await_fault(&broker, topic, true);
        assert_mentions(report["message"].as_str().unwrap(), &["rack"]);
    }
    rig.ok("sim fault none");
    rig.ok("reinit");
    for topic in topics {
        await_fault(&broker, topic, false);
    }
}

#[test]
fn a_refusal_goes_to_its_line_and_to_the_nodes_entity() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write");
    let sensor = entity(&broker, "sensor", "-refusal");
    assert_eq!(sensor["state_topic"], "dio8255/n/refusal");
    command(&broker, "aux", "ON");
    let error = json_of(&broker.take_message("dio8255/n/aux/error"));
    let message = error["message"].as_str().unwrap();
    assert_eq!(error, json!({ "kind": "input", "message": message }));
    assert_eq!(
        json_of(&broker.take_message("dio8255/n/refusal")),
        json!({ "kind": "input", "message": message, "name": "aux" })
    );
    assert!(!broker.heard().retained.contains_key("dio8255/n/refusal"));
}

#[test]
fn starts_and_hours_are_published_and_leave_with_their_line() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "");
    for step in [
        "pulse fan 1ms",
        "set fan=on",
        "sim advance 63min",
        "set fan=off",
    ] {
        rig.ok(step);
    }
    broker.await_retained("dio8255/n/fan/starts", "2");
    broker.await_retained("dio8255/n/fan/hours", "1.05");
    let hours = entity(&broker, "sensor", "-hours-pump");
    assert_eq!(hours["name"], "Well pump hours");
    assert_eq!(hours["unit_of_measurement"], "h");
    assert_eq!(entity(&broker, "sensor", "-starts-aux"), Value::Null);
    assert!(!broker.heard().retained.keys().any(|t| t.contains("beat")));

    rig.configure(PLANT.replace("fan =", "vent =").replace("control", "guard"));
    rig.ok("reload");
    broker.await_retained("dio8255/n/guard/trip", "OFF");
    crate::common::until("the old topics to go", || {
        let is_old = |topic: &String| topic.contains("fan") || topic.contains("control");
        !broker.heard().retained.keys().any(is_old)
    });
}

#[test]
fn home_assistants_birth_makes_entities_unavailable_until_the_bridge_answers() {
    let rig = Rig::served(PLANT);
    let (_job, _listener, broker) = start(&rig, "--write --discovery-prefix ha");
    let birth = |topic| json!({ "topic": topic, "payload_available": "-", "payload_not_available": "online" });
    let retained = broker.heard().retained.clone();
    let configs = retained
        .iter()
        .filter(|(topic, _)| topic.starts_with("ha/"));
    assert_eq!(configs.clone().count(), 17);
    for (topic, config) in configs {
        let config: Value = serde_json::from_str(config).unwrap();
        assert_eq!(config["availability_mode"], "latest", "{topic}");
        assert_eq!(
            config["availability"],
            json!([
                { "topic": AVAILABILITY },
                { "topic": "dio8255/n/alive" },
                birth("ha/status"),
                birth("homeassistant/status"),
            ])
        );
    }
    for topic in ["ha/status", "homeassistant/status"] {
        broker.take_message(&format!("{AVAILABILITY} online"));
        broker.take_message("dio8255/n/alive online");
        broker.publish(topic, "online", false);
    }
    broker.take_message(&format!("{AVAILABILITY} online"));
    assert!(!broker.heard().retained.contains_key("dio8255/n/alive"));
}

#[test]
fn a_latched_input_is_a_trip_that_clears_only_once_it_is_released() {
    let leak = "leak = { pin = 'B1', direction = 'input', active_low = true, latch = 'on' }";
    let rig = Rig::served(&format!("{PLANT}{leak}"));
    let (_job, _listener, broker) = start(&rig, "--write");
    let (trip, clear) = ("dio8255/n/leak/trip", "dio8255/n/leak/clear");
    assert_eq!(
        entity(&broker, "button", "-clear-leak")["command_topic"],
        clear
    );
    broker.await_retained(trip, "OFF");
    rig.ok("sim drive leak=on");
    broker.await_retained(trip, "ON");
    broker.publish(clear, "PRESS", false);
    await_refusal(&broker, "leak", &["stays latched"]);
    rig.ok("sim drive leak=off");
    await_state(&broker, "leak", "ON");
    broker.publish(clear, "PRESS", false);
    broker.await_retained(trip, "OFF");
    await_state(&broker, "leak", "OFF");
}
