//! Keeps the broker's retained topics equal to the plant.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use rumqttc::v5::Client;
use rumqttc::v5::mqttbytes::QoS;
use serde_json::json;

use super::outbox::{Outbox, Pace};
use super::topics::{OFFLINE, ONLINE, Topics, payload};
use crate::error::Error;
use crate::protocol::reply::{LineStatus, Status};
use crate::protocol::{Map, Value};

/// The least time between two reports of lost changes.
const LOSS_REPORT: Duration = Duration::from_secs(1);
/// The most leftover topics that are remembered while the daemon is away.
const MAX_FOUND: usize = 4096;

pub(super) struct Mirror {
    topics: Topics,
    broker: Option<Client>,
    outbox: Outbox,
    /// The lines, without values or totals and with any count at 0. `None` before the first status.
    lines: Option<Vec<LineStatus>>,
    /// Retained topics of an earlier run, which may name lines that are gone.
    found: HashSet<String>,
    /// Paces each line's log entries during an outage.
    logged: HashMap<String, Pace>,
    refusals: Pace,
    lost: u64,
    loss_report_due: Instant,
}

impl Mirror {
    pub(super) fn new(topics: Topics) -> Self {
        let mut mirror = Self {
            topics,
            broker: None,
            outbox: Outbox::default(),
            lines: None,
            found: HashSet::new(),
            logged: HashMap::new(),
            refusals: Pace::default(),
            lost: 0,
            loss_report_due: Instant::now(),
        };
        mirror.go_offline();
        mirror
    }

    /// Begins or ends a session. The broker may have forgotten everything.
    pub(super) fn connect(&mut self, broker: Option<Client>) {
        self.broker = broker;
        if self.broker.is_some() {
            self.resend();
        }
    }

    /// Publishes everything again. `online` comes last, so no stale state shows as current.
    pub(super) fn resend(&mut self) {
        self.outbox.resend(&self.topics.availability());
    }

    pub(super) fn go_offline(&mut self) {
        self.outbox.put(&self.topics.availability(), OFFLINE);
    }

    pub(super) fn is_online(&self) -> bool {
        self.outbox.get(&self.topics.availability()) == Some(ONLINE)
    }

    pub(super) fn line(&self, name: &str) -> Option<&LineStatus> {
        self.lines.iter().flatten().find(|line| line.name == name)
    }

    /// Takes the whole plant from the daemon's status.
    pub(super) fn show(&mut self, status: Status) {
        let mut lines = status.lines;
        for line in &mut lines {
            let state = payload(line.value.take().as_ref());
            self.outbox
                .put(&self.topics.of_line(&line.name, "state"), &state);
            if let Some(count) = line.count.as_mut().map(std::mem::take) {
                self.put_count(&line.name, count);
            }
            (line.starts, line.on_time_ms) = (None, None);
        }
        if self.lines.as_ref() != Some(&lines) {
            self.announce(&lines);
            self.lines = Some(lines);
        }
        if !self.is_online() {
            let count = self.lines.iter().flatten().count();
            log::info!("the daemon answers, with {count} lines");
            self.outbox.put(&self.topics.availability(), ONLINE);
        }
    }

    /// Announces the lines, and deletes the topics of any others.
    fn announce(&mut self, lines: &[LineStatus]) {
        let mut gone: HashSet<_> = self.outbox.topics().cloned().collect();
        gone.extend(self.found.drain());
        gone.remove(&self.topics.availability());
        for line in lines {
            gone.remove(&self.topics.of_line(&line.name, "state"));
            if line.count.is_some() {
                gone.remove(&self.topics.of_line(&line.name, "count"));
            }
            for (topic, config) in self.topics.announce(line) {
                gone.remove(&topic);
                self.outbox.put(&topic, &config);
            }
        }
        for topic in gone {
            self.outbox.put(&topic, "");
        }
        self.logged.clear();
    }

    /// Notes a topic that the broker has retained for this node.
    pub(super) fn found(&mut self, topic: String) {
        if self.lines.is_none() && self.found.len() < MAX_FOUND {
            self.found.insert(topic);
        } else if self.lines.is_some() && self.outbox.get(&topic).is_none() {
            self.outbox.put(&topic, "");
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
            let pace = self.logged.entry(name.to_owned()).or_default();
            if pace.allows(Instant::now()) {
                log::info!("{name}={value} while the broker is away");
            }
        }
    }

    pub(super) fn count(&mut self, counts: &Map<u64>) {
        for (name, count) in &counts.0 {
            if self.line(name).is_some() {
                self.put_count(name, *count);
            }
        }
    }

    fn put_count(&mut self, name: &str, count: u64) {
        let topic = self.topics.of_line(name, "count");
        self.outbox.put(&topic, &count.to_string());
    }

    /// Counts changes that the daemon dropped.
    pub(super) fn lose(&mut self, count: u64) {
        self.lost = self.lost.saturating_add(count);
    }

    pub(super) fn tell_refusal(&mut self, line: &str, error: &Error) {
        if self.refusals.allows(Instant::now()) {
            let report = json!({ "kind": error.kind().name(), "message": error.to_string() });
            let topic = self.topics.of_line(line, "error");
            publish(self.broker.as_ref(), &topic, &report.to_string(), false);
        }
    }

    /// Whether something waits for its pace, or for room.
    pub(super) fn is_behind(&self) -> bool {
        self.broker.is_some() && !self.outbox.is_sent()
    }

    pub(super) fn flush(&mut self) {
        let (broker @ Some(_), now) = (self.broker.as_ref(), Instant::now()) else {
            return;
        };
        self.outbox
            .flush(now, |topic, payload| publish(broker, topic, payload, true));
        if self.lost > 0
            && now >= self.loss_report_due
            && publish(
                broker,
                &self.topics.of_node("lost"),
                &self.lost.to_string(),
                false,
            )
        {
            log::warn!(
                "changes left unpublished: {}",
                std::mem::take(&mut self.lost)
            );
            self.loss_report_due = now + LOSS_REPORT;
        }
    }
}

/// Queues a message without waiting. False if there is no room, or no broker.
fn publish(broker: Option<&Client>, topic: &str, payload: &str, retain: bool) -> bool {
    let send = |broker: &Client| {
        (broker.try_publish(topic, QoS::AtLeastOnce, retain, payload.to_owned())).is_ok()
    };
    broker.is_some_and(send)
}
