//! The fields of a discovery message that are specific to each kind of Home Assistant entity.
//!
//! State topics carry the same unscaled values as commands, and templates apply the scale. A
//! template contains only numbers that the bridge formats, and never a user's text.

use serde_json::{Value, json};

use crate::rpc::protocol::Entity;
use crate::rpc::protocol::reply::LineStatus;

/// The smallest step that Home Assistant allows a number.
const MIN_STEP: f64 = 0.001;
/// At any higher QoS, Home Assistant sends a command again after an outage, however long.
const COMMAND_QOS: u8 = 0;

fn class(line: &LineStatus, entity: Entity) -> Option<&str> {
    let class = line.device_class.as_deref();
    class.filter(|class| entity.takes(class, line.unit.as_deref()))
}

/// Adds a field, if there is a value for it.
fn with(mut config: Value, key: &str, value: Option<&str>) -> Value {
    if let Some(value) = value {
        config[key] = value.into();
    }
    config
}

/// Adds the class, unit and scale of a number or a count.
fn with_amount(config: Value, line: &LineStatus, entity: Entity) -> Value {
    let template = line.scale.map(|scale| {
        let product = format!("((value | int) * {scale}) | round({})", line.decimals());
        format!("{{{{ value if value == 'None' else {product} }}}}")
    });
    let config = with(config, "device_class", class(line, entity));
    let config = with(config, "unit_of_measurement", line.unit.as_deref());
    with(config, "value_template", template.as_deref())
}

pub(super) fn binary_sensor(line: &LineStatus) -> Value {
    // `gas` with a unit is a meter, and without one an alarm.
    let is_for_count = line.count.is_some() && class(line, Entity::Count).is_some();
    let class = class(line, Entity::OnOrOff).filter(|_| !is_for_count);
    with(json!({}), "device_class", class)
}

pub(super) fn switch(line: &LineStatus, topic: &str) -> Value {
    let config = json!({ "command_topic": topic, "qos": COMMAND_QOS });
    with(config, "device_class", class(line, Entity::Switch))
}

pub(super) fn sensor(line: &LineStatus) -> Value {
    with_amount(json!({}), line, Entity::Number)
}

pub(super) fn count(line: &LineStatus) -> Value {
    let config = json!({ "state_class": "total_increasing" });
    with_amount(config, line, Entity::Count)
}

pub(super) fn number(line: &LineStatus, topic: &str) -> Value {
    // Use an input box, because a slider would send every value that it passes.
    let mut config = json!({
        "command_topic": topic, "qos": COMMAND_QOS, "min": 0, "max": line.most(), "mode": "box",
    });
    if let Some(scale) = line.scale {
        // Rounded as the template rounds, or the largest value could be out of range.
        config["max"] = json!(line.scaled(line.most()).parse::<f64>().ok());
        config["step"] = scale.max(MIN_STEP).into();
        config["command_template"] = format!("{{{{ (value / {scale}) | round(0) | int }}}}").into();
    }
    with_amount(config, line, Entity::Number)
}

pub(super) fn starts() -> Value {
    json!({ "state_class": "total_increasing", "entity_category": "diagnostic" })
}

pub(super) fn hours() -> Value {
    json!({
        "state_class": "total_increasing",
        "entity_category": "diagnostic",
        "device_class": "duration",
        "unit_of_measurement": "h",
    })
}

pub(super) fn trip() -> Value {
    json!({ "device_class": "problem" })
}

pub(super) fn clear() -> Value {
    json!({ "qos": COMMAND_QOS })
}

pub(super) fn fault(topic: &str) -> Value {
    json!({
        "device_class": "problem",
        "value_template": "{{ 'ON' if value_json.active else 'OFF' }}",
        "json_attributes_topic": topic,
    })
}

/// The sensor for the last refusal. A Home Assistant state holds at most 255 characters.
/// `force_update` makes a repeated refusal count as a new update.
pub(super) fn refusal(topic: &str) -> Value {
    json!({
        "value_template": "{{ (value_json.name ~ ': ' ~ value_json.message)[:255] }}",
        "json_attributes_topic": topic,
        "force_update": true,
    })
}
