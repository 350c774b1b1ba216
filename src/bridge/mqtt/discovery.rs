//! Home Assistant's discovery messages: which entities the active config has, and the fields that
//! all of them share.

use serde_json::{Value, json};

use super::entities;
use super::inventory::Inventory;
use super::topics::{ONLINE, Topics, id};
use crate::rpc::protocol::reply::LineStatus;

/// The topics and payloads that announce every entity. There are none if discovery is off.
pub(super) fn announce(topics: &Topics, inventory: &Inventory) -> Vec<(String, String)> {
    let mut all = Announcements {
        topics,
        messages: Vec::new(),
    };
    inventory.lines.iter().for_each(|line| all.add_line(line));
    for name in &inventory.clearable_names {
        let title = inventory.line(name).map_or(name.as_str(), title);
        all.add_part("binary_sensor", name, title, "trip", entities::trip());
        if topics.write {
            all.add_part("button", name, title, "clear", entities::clear());
        }
    }
    for card in &inventory.cards {
        let config = entities::fault(&topics.of_line(card, "fault"));
        all.add_part(
            "binary_sensor",
            card,
            &format!("Card {card}"),
            "fault",
            config,
        );
    }
    let topic = topics.of_node("fault");
    let config = entities::fault(&topic);
    all.add("binary_sensor", "-fault", "Fault", topic, config);
    if topics.write {
        let topic = topics.of_node("refusal");
        let config = entities::refusal(&topic);
        all.add("sensor", "-refusal", "Last refusal", topic, config);
    }
    all.messages
}

fn title(line: &LineStatus) -> &str {
    line.description.as_ref().unwrap_or(&line.name)
}

/// Collects the discovery messages.
struct Announcements<'a> {
    topics: &'a Topics,
    messages: Vec<(String, String)>,
}

impl Announcements<'_> {
    fn add_line(&mut self, line: &LineStatus) {
        let (topics, title, object) = (self.topics, title(line), id(&line.name));
        let topic = |leaf| topics.of_line(&line.name, leaf);
        let (component, config) = match (topics.write && line.direction == "output", line.width) {
            (false, 1) => ("binary_sensor", entities::binary_sensor(line)),
            (false, _) => ("sensor", entities::sensor(line)),
            (true, 1) => ("switch", entities::switch(line, &topic("set"))),
            (true, _) => ("number", entities::number(line, &topic("set"))),
        };
        self.add(component, &object, title, topic("state"), config);
        if line.count.is_some() {
            let (title, config) = (format!("{title} count"), entities::count(line));
            self.add("sensor", &object, &title, topic("count"), config);
        }
        if line.starts.is_some() {
            self.add_part("sensor", &line.name, title, "starts", entities::starts());
        }
        if line.on_time_ms.is_some() {
            self.add_part("sensor", &line.name, title, "hours", entities::hours());
        }
    }

    /// Adds the entity for the topic `NAME/LEAF`. Its object id cannot collide with a line's,
    /// because no name starts with `-` and no escaped byte looks like one of the leaf words.
    fn add_part(&mut self, component: &str, name: &str, title: &str, leaf: &str, config: Value) {
        let (object, title) = (format!("-{leaf}-{}", id(name)), format!("{title} {leaf}"));
        let topic = self.topics.of_line(name, leaf);
        self.add(component, &object, &title, topic, config);
    }

    /// `topic` is the entity's state topic, or a button's command topic. It also serves as the
    /// unique id.
    fn add(
        &mut self,
        component: &str,
        object: &str,
        title: &str,
        topic: String,
        mut config: Value,
    ) {
        let Some(place) = self.topics.config(component, object) else {
            return;
        };
        let (node, version) = (&self.topics.node, env!("CARGO_PKG_VERSION"));
        let role = match component {
            "button" => "command_topic",
            _ => "state_topic",
        };
        config["name"] = title.into();
        config["unique_id"] = topic.as_str().into();
        config[role] = topic.into();
        config["availability"] = availability(self.topics);
        config["availability_mode"] = "latest".into();
        config["origin"] = json!({ "name": "dio8255", "sw_version": version });
        config["device"] = json!({
            "identifiers": [format!("dio8255_{node}")],
            "name": node,
            "model": "dio8255",
            "sw_version": version,
        });
        self.messages.push((place, config.to_string()));
    }
}

/// The availability topics of an entity. A broker that loses power publishes no last will, and
/// comes back with a stale `online` or with nothing. So the birth message that Home Assistant sends
/// each time it connects marks the entity unavailable, until a running bridge answers it.
/// `expire_after` is no alternative: it would need every state to be repeated, and switches do not
/// support it.
fn availability(topics: &Topics) -> Value {
    let births = topics.births().map(|topic| {
        json!({ "topic": topic, "payload_available": "-", "payload_not_available": ONLINE })
    });
    let ours = [topics.availability(), topics.alive()].map(|topic| json!({ "topic": topic }));
    ours.into_iter().chain(births).collect()
}
