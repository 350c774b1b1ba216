//! The topics of a node, and its Home Assistant discovery messages.

use serde_json::json;

use super::entities;
use crate::protocol::Value;
use crate::protocol::reply::LineStatus;

pub(super) const ONLINE: &str = "online";
pub(super) const OFFLINE: &str = "offline";

/// Whether a name can be one level of a topic, and an id in Home Assistant's discovery.
pub(crate) fn is_id(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(is_id_byte)
}

fn is_id_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_-".contains(&byte)
}

/// A line's name as an id. Any other byte becomes `-` and its hex code.
fn id(name: &str) -> String {
    let escaped = name.bytes().map(|byte| match is_id_byte(byte) {
        true => char::from(byte).to_string(),
        false => format!("-{byte:02x}"),
    });
    escaped.collect()
}

/// A name as a level of a topic, which may hold the letters of any script.
fn level(name: &str) -> String {
    let escaped = name.chars().map(|c| match c.is_alphanumeric() {
        true => c.to_string(),
        false => id(&c.to_string()),
    });
    escaped.collect()
}

/// A state's payload. Home Assistant shows `None` as unknown.
pub(super) fn payload(value: Option<&Value>) -> String {
    match value {
        Some(Value::Bool(true)) => "ON".into(),
        Some(Value::Bool(false)) => "OFF".into(),
        Some(other) => other.to_string(),
        None => "None".into(),
    }
}

/// Names the topics of one node.
#[derive(Clone)]
pub(crate) struct Topics {
    pub node: String,
    /// Home Assistant's prefix; `None` without discovery.
    pub discovery: Option<String>,
    pub write: bool,
}

impl Topics {
    pub(super) fn of_node(&self, leaf: &str) -> String {
        format!("dio8255/{}/{leaf}", self.node)
    }

    pub(super) fn of_line(&self, line: &str, leaf: &str) -> String {
        self.of_node(&format!("{}/{leaf}", level(line)))
    }

    pub(super) fn availability(&self) -> String {
        self.of_node("availability")
    }

    /// Where Home Assistant says that it has started.
    pub(super) fn birth(&self) -> Option<String> {
        Some(format!("{}/status", self.discovery.as_ref()?))
    }

    /// Filters for everything that this node may have left retained about its lines.
    pub(super) fn retained(&self) -> impl Iterator<Item = String> {
        let states = [self.of_node("+/state"), self.of_node("+/count")];
        states.into_iter().chain(self.config("+", "+"))
    }

    fn config(&self, component: &str, object: &str) -> Option<String> {
        let (prefix, node) = (self.discovery.as_ref()?, &self.node);
        Some(format!(
            "{prefix}/{component}/dio8255_{node}/{object}/config"
        ))
    }

    /// The discovery topics and payloads of a line's entities.
    pub(super) fn announce(&self, line: &LineStatus) -> Vec<(String, String)> {
        let entity = |component, name: &str, leaf, mut config: serde_json::Value| {
            let state = self.of_line(&line.name, leaf);
            let version = env!("CARGO_PKG_VERSION");
            config["name"] = name.into();
            config["unique_id"] = state.as_str().into();
            config["state_topic"] = state.into();
            config["availability_topic"] = self.availability().into();
            config["origin"] = json!({ "name": "dio8255", "sw_version": version });
            config["device"] = json!({
                "identifiers": [format!("dio8255_{}", self.node)],
                "name": self.node,
                "model": "dio8255",
                "sw_version": version,
            });
            Some((self.config(component, &id(&line.name))?, config.to_string()))
        };
        let set = self.of_line(&line.name, "set");
        let title = line.description.as_ref().unwrap_or(&line.name);
        let (component, config) = match (self.write && line.direction == "output", line.width) {
            (false, 1) => ("binary_sensor", entities::binary_sensor(line)),
            (false, _) => ("sensor", entities::sensor(line)),
            (true, 1) => ("switch", entities::switch(line, &set)),
            (true, _) => ("number", entities::number(line, &set)),
        };
        let count = line.count.and_then(|_| {
            entity(
                "sensor",
                &format!("{title} count"),
                "count",
                entities::count(line),
            )
        });
        let state = entity(component, title, "state", config);
        state.into_iter().chain(count).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_add_a_level_or_a_wildcard() {
        assert_eq!(id("tank_low-2"), "tank_low-2");
        assert_eq!(level("tür/#+ _-"), "tür-2f-23-2b-20_-");
        assert_eq!(id("tür"), "t-c3-bcr");
        assert!(is_id("shed-2") && !is_id("") && !is_id("a/b") && !is_id("+"));
    }
}
