//! The topics of a node.

use crate::rpc::protocol::Value;

pub(super) const ONLINE: &str = "online";
pub(super) const OFFLINE: &str = "offline";

/// The last levels of the topics that take commands.
const COMMANDS: [&str; 3] = ["set", "pulse", "clear"];
/// The last levels of the retained topics of a line, watchdog or card.
const RETAINED: [&str; 6] = ["state", "count", "starts", "hours", "trip", "fault"];
/// Where Home Assistant announces itself unless told otherwise, whatever its discovery prefix.
const BIRTH: &str = "homeassistant/status";

/// Whether a name can be one level of a topic, and an id in Home Assistant's discovery.
pub(crate) fn is_id(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(is_id_byte)
}

fn is_id_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_-".contains(&byte)
}

/// A line's name as an id. Any other byte becomes `-` and its hex code.
pub(super) fn id(name: &str) -> String {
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
    pub(super) fn client_id(&self) -> String {
        format!("dio8255-{}", self.node)
    }

    pub(super) fn of_node(&self, leaf: &str) -> String {
        format!("dio8255/{}/{leaf}", self.node)
    }

    /// A topic of a line, or of a watchdog or card.
    pub(super) fn of_line(&self, line: &str, leaf: &str) -> String {
        self.of_node(&format!("{}/{leaf}", level(line)))
    }

    pub(super) fn availability(&self) -> String {
        self.of_node("availability")
    }

    /// The topic on which a running bridge announces itself. It is not retained.
    pub(super) fn alive(&self) -> String {
        self.of_node("alive")
    }

    /// The topics of Home Assistant's birth message, which it sends when it connects.
    pub(super) fn births(&self) -> impl Iterator<Item = String> {
        let beside = self.discovery.as_ref().map(|p| format!("{p}/status"));
        let usual = beside.as_ref().filter(|&topic| topic != BIRTH);
        let usual = usual.map(|_| BIRTH.to_owned());
        beside.into_iter().chain(usual)
    }

    /// The filters for the command topics. A read-only node has none.
    pub(super) fn commands(&self) -> impl Iterator<Item = String> {
        let leaves = COMMANDS.iter().filter(|_| self.write);
        leaves.map(|leaf| self.of_node(&format!("+/{leaf}")))
    }

    /// The name and the last level of a command's topic.
    pub(super) fn as_command<'a>(&self, topic: &'a str) -> Option<(&'a str, &'a str)> {
        let levels = topic.strip_prefix(&self.of_node(""))?.split_once('/');
        levels.filter(|(_, leaf)| COMMANDS.contains(leaf))
    }

    /// The filters for every state and discovery topic that this node may have left retained.
    pub(super) fn retained(&self) -> impl Iterator<Item = String> {
        let states = RETAINED.map(|leaf| self.of_node(&format!("+/{leaf}")));
        states.into_iter().chain(self.config("+", "+"))
    }

    /// The topic of an entity's discovery message; `None` without discovery.
    pub(super) fn config(&self, component: &str, object: &str) -> Option<String> {
        let (prefix, node) = (self.discovery.as_ref()?, &self.node);
        Some(format!(
            "{prefix}/{component}/dio8255_{node}/{object}/config"
        ))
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
