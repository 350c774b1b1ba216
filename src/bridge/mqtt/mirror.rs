//! Keeps the broker's retained topics in step with the daemon's lines, trips and faults.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use serde_json::json;

use super::discovery;
use super::inventory::Inventory;
use super::outbox::Outbox;
use super::session::Publisher;
use super::topics::{OFFLINE, ONLINE, Topics, payload};
use crate::bridge::rate_limiter::RateLimiter;
use crate::error::Error;
use crate::rpc::protocol::reply::{Fault, LineStatus, Status};
use crate::rpc::protocol::{Map, Value};

/// The least time between two reports of lost changes.
const LOSS_REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How many retained topics of an earlier run are remembered before the daemon has answered.
const MAX_FOUND: usize = 4096;
/// How often `alive` is repeated, for a Home Assistant whose birth message the bridge missed.
const ALIVE_INTERVAL: Duration = Duration::from_secs(10);

/// A session with the broker.
struct BrokerSession {
    publisher: Publisher,
    /// Whether a message that is too large for the broker has been logged.
    has_warned: bool,
}

impl BrokerSession {
    /// Returns false if the queue has no room. A message that is too large for the broker is
    /// dropped, so that it does not block the others.
    fn publish(&mut self, topic: &str, payload: &str, retain: bool) -> bool {
        let Some(limit) = self.publisher.limit_exceeded_by(topic, payload) else {
            return self.publisher.publish(topic, payload, retain);
        };
        if !std::mem::replace(&mut self.has_warned, true) {
            log::warn!(
                "the broker takes packets of {limit} bytes at most, so {topic} and any other \
                 larger message is left out; raise its max_packet_size to 4096 or more"
            );
        }
        true
    }
}

/// The bridge's copy of the daemon's state, which it publishes to the broker.
pub(super) struct Mirror {
    topics: Topics,
    broker: Option<BrokerSession>,
    outbox: Outbox,
    /// `None` before the first status.
    inventory: Option<Inventory>,
    /// Retained topics of an earlier run, which may name lines that are gone.
    found: HashSet<String>,
    /// Rate-limits each line's log entries while the broker is disconnected.
    logged: HashMap<String, RateLimiter>,
    refusals: RateLimiter,
    lost: u64,
    loss_report_due: Instant,
    alive_due: Instant,
}

impl Mirror {
    pub(super) fn new(topics: Topics) -> Self {
        let mut mirror = Self {
            topics,
            broker: None,
            outbox: Outbox::default(),
            inventory: None,
            found: HashSet::new(),
            logged: HashMap::new(),
            refusals: RateLimiter::default(),
            lost: 0,
            loss_report_due: Instant::now(),
            alive_due: Instant::now(),
        };
        mirror.go_offline();
        mirror
    }

    /// Begins or ends a session. The broker may have forgotten everything.
    pub(super) fn connect(&mut self, publisher: Option<Publisher>) {
        self.broker = publisher.map(|publisher| BrokerSession {
            publisher,
            has_warned: false,
        });
        if self.broker.is_some() {
            self.resend();
        }
    }

    /// Answers Home Assistant's birth message. It has just connected, and treats the node as
    /// unavailable until it hears from it.
    pub(super) fn answer_birth(&mut self) {
        self.alive_due = Instant::now();
        self.flush();
        self.resend();
    }

    /// Publishes everything again. `online` comes last, so no stale state shows as current.
    fn resend(&mut self) {
        self.outbox.resend(&self.topics.availability());
    }

    pub(super) fn go_offline(&mut self) {
        self.outbox.put(&self.topics.availability(), OFFLINE);
    }

    pub(super) fn is_online(&self) -> bool {
        self.outbox.get(&self.topics.availability()) == Some(ONLINE)
    }

    pub(super) fn inventory(&self) -> Option<&Inventory> {
        self.inventory.as_ref()
    }

    pub(super) fn line(&self, name: &str) -> Option<&LineStatus> {
        self.inventory()?.line(name)
    }

    /// Updates every topic from the daemon's status.
    pub(super) fn show(&mut self, mut status: Status) {
        // A heartbeat line produces no events, so its published state would be arbitrary.
        status.lines.retain(|line| !line.heartbeat);
        let states = states(&self.topics, &status);
        for (topic, payload) in &states {
            self.outbox.put(topic, payload);
        }
        let (count, inventory) = (status.lines.len(), Inventory::of(status));
        if self.inventory.as_ref() != Some(&inventory) {
            self.announce(&inventory, &states);
            self.inventory = Some(inventory);
        }
        if !self.is_online() {
            log::info!("the daemon answers, with {count} lines");
            self.outbox.put(&self.topics.availability(), ONLINE);
        }
    }

    /// Publishes the discovery messages, and deletes every topic that is neither one of them nor in
    /// `states`.
    fn announce(&mut self, inventory: &Inventory, states: &[(String, String)]) {
        let mut gone: HashSet<_> = self.outbox.topics().cloned().collect();
        gone.extend(self.found.drain());
        gone.remove(&self.topics.availability());
        for (topic, _) in states {
            gone.remove(topic);
        }
        for (topic, config) in discovery::announce(&self.topics, inventory) {
            gone.remove(&topic);
            self.outbox.put(&topic, &config);
        }
        // Delete the entities first, or their templates would be given an empty state.
        let mut gone = Vec::from_iter(gone);
        gone.sort_by_key(|topic| !topic.ends_with("/config"));
        for topic in gone {
            self.outbox.put(&topic, "");
        }
        self.logged.clear();
    }

    /// Notes a topic that the broker has retained for this node.
    pub(super) fn found(&mut self, topic: String) {
        if self.inventory.is_none() && self.found.len() < MAX_FOUND {
            self.found.insert(topic);
        } else if self.inventory.is_some() && self.outbox.get(&topic).is_none() {
            self.outbox.put(&topic, "");
        }
    }

    /// Shows a trip at once, since it may be cleared before the next status.
    pub(super) fn trip(&mut self, name: &str) {
        if self
            .inventory()
            .is_some_and(|inventory| inventory.can_trip(name))
        {
            self.outbox.put(&self.topics.of_line(name, "trip"), "ON");
            self.flush();
        }
    }

    pub(super) fn change(&mut self, name: &str, value: &Value) {
        let (topic, state) = (self.topics.of_line(name, "state"), payload(Some(value)));
        if self.line(name).is_none() || self.outbox.get(&topic) == Some(&state) {
            return;
        }
        self.flush();
        self.lost += u64::from(self.outbox.put(&topic, &state));
        if self.broker.is_none() {
            let limiter = self.logged.entry(name.to_owned()).or_default();
            if limiter.allows(Instant::now()) {
                log::info!("{name}={value} while the broker is away");
            }
        }
    }

    pub(super) fn count(&mut self, counts: &Map<u64>) {
        for (name, count) in &counts.0 {
            if self.line(name).is_some() {
                let topic = self.topics.of_line(name, "count");
                self.outbox.put(&topic, &count.to_string());
            }
        }
    }

    /// Counts changes that the daemon dropped.
    pub(super) fn lose(&mut self, count: u64) {
        self.lost = self.lost.saturating_add(count);
    }

    pub(super) fn publish_refusal(&mut self, name: &str, error: &Error) {
        if let Some(broker) = &mut self.broker
            && self.refusals.allows(Instant::now())
        {
            let mut report = json!({ "kind": error.kind().name(), "message": error.to_string() });
            let topic = self.topics.of_line(name, "error");
            broker.publish(&topic, &report.to_string(), false);
            report["name"] = name.into();
            broker.publish(&self.topics.of_node("refusal"), &report.to_string(), false);
        }
    }

    /// Whether a message is waiting for its rate limit, or for room in the queue.
    pub(super) fn is_behind(&self) -> bool {
        self.broker.is_some() && !self.outbox.is_sent()
    }

    pub(super) fn flush(&mut self) {
        let (Some(broker), now) = (&mut self.broker, Instant::now()) else {
            return;
        };
        self.outbox
            .flush(now, |topic, payload| broker.publish(topic, payload, true));
        if self.lost > 0
            && now >= self.loss_report_due
            && broker.publish(&self.topics.of_node("lost"), &self.lost.to_string(), false)
        {
            let lost = std::mem::take(&mut self.lost);
            let changes = if lost == 1 { "change" } else { "changes" };
            log::warn!(
                "{lost} {changes} came too fast or while the broker was away, so only the latest \
                 values are published"
            );
            self.loss_report_due = now + LOSS_REPORT_INTERVAL;
        }
        if now >= self.alive_due && self.topics.discovery.is_some() {
            let availability = self.topics.availability();
            if self.outbox.get(&availability) == Some(ONLINE)
                && self.outbox.has_sent(&availability)
                && broker.publish(&self.topics.alive(), ONLINE, false)
            {
                self.alive_due = now + ALIVE_INTERVAL;
            }
        }
    }
}

/// Every retained topic that a status gives, with its payload.
fn states(topics: &Topics, status: &Status) -> Vec<(String, String)> {
    let (mut states, mut trips) = (Vec::new(), BTreeMap::new());
    for line in &status.lines {
        let payloads = [
            ("state", Some(payload(line.value.as_ref()))),
            ("count", line.count.map(|count| count.to_string())),
            ("starts", line.starts.map(|starts| starts.to_string())),
            ("hours", line.on_time_ms.map(hours)),
        ];
        for (leaf, payload) in payloads {
            states.extend(payload.map(|payload| (topics.of_line(&line.name, leaf), payload)));
        }
        if let Some(tripped) = line.trip() {
            trips.insert(&line.name, tripped);
        }
    }
    for watchdog in &status.watchdogs {
        *trips.entry(&watchdog.name).or_default() |= watchdog.tripped;
    }
    for (name, tripped) in trips {
        states.push((topics.of_line(name, "trip"), payload(Some(&tripped.into()))));
    }
    let faults = || status.info.faults.iter();
    for card in &status.cards {
        let its_own = faults().filter(|fault| fault.card.as_ref() == Some(&card.name));
        states.push((topics.of_line(&card.name, "fault"), fault_report(its_own)));
    }
    states.push((topics.of_node("fault"), fault_report(faults())));
    states
}

/// Formats a time as hours in whole hundredths, so that a running motor causes a message only every
/// 36 s.
fn hours(milliseconds: u64) -> String {
    let hundredths = milliseconds / 36_000;
    format!("{}.{:02}", hundredths / 100, hundredths % 100)
}

/// The payload of a fault topic. It has only the first fault, so that it stays small when every
/// line has one.
fn fault_report<'a>(mut faults: impl Iterator<Item = &'a Fault>) -> String {
    let message = faults.next().map(|fault| &fault.message);
    json!({ "active": message.is_some(), "message": message }).to_string()
}
