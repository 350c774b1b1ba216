//! One session with the broker, in MQTT 5 or 3.1.1. rumqttc has a set of types for each.
//!
//! Every session starts clean, so the broker queues nothing for a bridge that is away.

use std::time::{Duration, Instant};

use rumqttc::v5::mqttbytes::v5 as packet5;
use rumqttc::{Outgoing, Transport, v5};

use super::failure::{self, Failure};
use super::topics::{OFFLINE, Topics};
use super::tunnel::{Broker, Tunnel};

/// The broker publishes the last will after one and a half times this.
pub(super) const KEEP_ALIVE: Duration = Duration::from_secs(5);
const MAX_QUEUED: usize = 1024;
const MAX_IN_FLIGHT: u16 = 100;
/// An MQTT 5 broker drops what is larger, so a huge retained message cannot end every session.
const MAX_PACKET: u32 = 16 * 1024;
/// A 3.1.1 broker cannot be told of a limit, so this one is generous.
const MAX_OLD_PACKET: usize = 4 * 1024 * 1024;
/// How much of a payload is kept. It is more than any command has.
const KEPT: usize = 256;
/// The most that a PUBLISH adds to its topic and payload.
const FRAMING: usize = 10;

pub(super) struct Message {
    pub topic: String,
    pub payload: String,
    /// Under 3.1.1, only a message that the subscription found has this flag.
    pub retained: bool,
    /// Whether the broker may have delivered it before.
    pub repeated: bool,
}

impl Message {
    fn new(topic: &[u8], payload: &[u8], retained: bool, repeated: bool) -> Self {
        let cut = if payload.len() > KEPT { "…" } else { "" };
        let kept = &payload[..payload.len().min(KEPT)];
        Self {
            topic: String::from_utf8_lossy(topic).into(),
            payload: format!("{}{cut}", String::from_utf8_lossy(kept)),
            retained,
            repeated,
        }
    }
}

/// What happened in one step of a session.
pub(super) enum Step {
    Nothing,
    Pinged,
    PingAnswered,
    Acknowledged,
    Message(Message),
    /// The broker declined something, and the session goes on.
    Declined(&'static str),
}

#[derive(Clone)]
enum Client {
    Five(v5::Client),
    Three(rumqttc::Client),
}

/// Publishes into one session, from any thread.
#[derive(Clone)]
pub(super) struct Publisher {
    client: Client,
    /// The largest packet that the broker takes, if it has said.
    max_packet: Option<u32>,
}

impl Publisher {
    /// The broker's limit on packets, if this message is beyond it.
    pub(super) fn limit_exceeded_by(&self, topic: &str, payload: &str) -> Option<u32> {
        let size = topic.len() + payload.len() + FRAMING;
        self.max_packet.filter(|&limit| size > limit as usize)
    }

    /// Queues a message without waiting. False if there is no room.
    pub(super) fn publish(&self, topic: &str, payload: &str, retain: bool) -> bool {
        let payload = payload.to_owned();
        match &self.client {
            Client::Five(client) => {
                let qos = v5::mqttbytes::QoS::AtLeastOnce;
                client.try_publish(topic, qos, retain, payload).is_ok()
            }
            Client::Three(client) => {
                let qos = rumqttc::QoS::AtLeastOnce;
                client.try_publish(topic, qos, retain, payload).is_ok()
            }
        }
    }
}

enum Connection {
    Five(Box<v5::Connection>),
    Three(Box<rumqttc::Connection>),
}

pub(super) struct Session {
    connection: Connection,
    tunnel: Tunnel,
    pub publisher: Publisher,
    /// Nothing that it delivers was sent before this.
    pub began: Instant,
}

/// What the tunnel knows of a failure, or else what rumqttc `says`.
fn explain(tunnel: &Tunnel, connected: bool, says: Failure) -> Failure {
    (tunnel.fault()).map_or(says, |fault| failure::of_tunnel(fault, connected))
}

impl Session {
    /// Connects and subscribes with MQTT 5.
    pub(super) fn open_5(broker: &Broker, topics: &Topics) -> Result<Self, Failure> {
        use packet5::{Filter, LastWill, Packet};
        use v5::mqttbytes::QoS;
        let tunnel = Tunnel::open(broker)?;
        let began = Instant::now();
        let will = LastWill::new(topics.availability(), OFFLINE, QoS::AtLeastOnce, true, None);
        let mut options = v5::MqttOptions::new(topics.client_id(), &tunnel.address, 0);
        options
            .set_clean_start(true)
            .set_keep_alive(KEEP_ALIVE)
            .set_last_will(will)
            .set_max_packet_size(Some(MAX_PACKET))
            .set_outgoing_inflight_upper_limit(MAX_IN_FLIGHT)
            .set_transport(Transport::Unix);
        if let Some((user, password)) = &broker.login {
            options.set_credentials(user, password);
        }
        let (client, mut connection) = v5::Client::new(options, MAX_QUEUED);
        let offer = match connection.recv().map_err(|_| failure::ended())? {
            Ok(v5::Event::Incoming(Packet::ConnAck(answer))) => answer.properties,
            Ok(_) => None,
            Err(error) => return Err(explain(&tunnel, false, failure::of_5(&error, false))),
        };
        offer.iter().try_for_each(failure::check_offer)?;
        let commands = topics.commands().map(|path| Filter {
            preserve_retain: true,
            ..Filter::new(path, QoS::AtLeastOnce)
        });
        let others = topics.retained().chain(topics.births()).map(|path| Filter {
            nolocal: true,
            ..Filter::new(path, QoS::AtMostOnce)
        });
        // The queue is empty, so this finds room.
        let _ = client.try_subscribe_many(commands.chain(others));
        Ok(Self {
            began,
            tunnel,
            connection: Connection::Five(connection.into()),
            publisher: Publisher {
                client: Client::Five(client),
                max_packet: offer.and_then(|offer| offer.max_packet_size),
            },
        })
    }

    /// Connects and subscribes with MQTT 3.1.1.
    pub(super) fn open_3(broker: &Broker, topics: &Topics) -> Result<Self, Failure> {
        use rumqttc::{LastWill, MqttOptions, QoS, SubscribeFilter};
        let tunnel = Tunnel::open(broker)?;
        let began = Instant::now();
        let will = LastWill::new(topics.availability(), OFFLINE, QoS::AtLeastOnce, true);
        let mut options = MqttOptions::new(topics.client_id(), &tunnel.address, 0);
        options
            .set_clean_session(true)
            .set_keep_alive(KEEP_ALIVE)
            .set_last_will(will)
            .set_max_packet_size(MAX_OLD_PACKET, MAX_OLD_PACKET)
            .set_inflight(MAX_IN_FLIGHT)
            .set_transport(Transport::Unix);
        if let Some((user, password)) = &broker.login {
            options.set_credentials(user, password);
        }
        let (client, mut connection) = rumqttc::Client::new(options, MAX_QUEUED);
        let answer = connection.recv().map_err(|_| failure::ended())?;
        answer.map_err(|error| explain(&tunnel, false, failure::of_3(&error, false)))?;
        let commands = topics.commands().map(|path| (path, QoS::AtLeastOnce));
        let others = topics.retained().chain(topics.births());
        let filters = commands.chain(others.map(|path| (path, QoS::AtMostOnce)));
        let _ = client.try_subscribe_many(filters.map(|(p, qos)| SubscribeFilter::new(p, qos)));
        Ok(Self {
            began,
            tunnel,
            connection: Connection::Three(connection.into()),
            publisher: Publisher {
                client: Client::Three(client),
                max_packet: None,
            },
        })
    }

    pub(super) fn version(&self) -> &'static str {
        match self.connection {
            Connection::Five(_) => "5",
            Connection::Three(_) => "3.1.1",
        }
    }

    /// Queues a ping. By itself, rumqttc pings no faster than the keep-alive.
    pub(super) fn ping(&mut self) {
        match &mut self.connection {
            Connection::Five(c) => c.eventloop.pending.push_back(v5::Request::PingReq),
            Connection::Three(c) => {
                let ping = rumqttc::Request::PingReq(rumqttc::PingReq);
                c.eventloop.pending.push_back(ping);
            }
        }
    }

    /// Sends or receives one packet, or waits out `timeout`. The caller judges silence: rumqttc
    /// would give up at the second ping without an answer.
    pub(super) fn step(&mut self, timeout: Duration) -> Result<Step, Failure> {
        let step = match &mut self.connection {
            Connection::Five(connection) => {
                let state = &mut connection.eventloop.state;
                (state.await_pingresp, state.collision_ping_count) = (false, 0);
                match connection.recv_timeout(timeout) {
                    Ok(event) => event.map(step_5).map_err(|why| failure::of_5(&why, true)),
                    Err(v5::RecvTimeoutError::Timeout) => Ok(Step::Nothing),
                    Err(v5::RecvTimeoutError::Disconnected) => Err(failure::ended()),
                }
            }
            Connection::Three(connection) => {
                let state = &mut connection.eventloop.state;
                (state.await_pingresp, state.collision_ping_count) = (false, 0);
                match connection.recv_timeout(timeout) {
                    Ok(event) => event.map(step_3).map_err(|why| failure::of_3(&why, true)),
                    Err(rumqttc::RecvTimeoutError::Timeout) => Ok(Step::Nothing),
                    Err(rumqttc::RecvTimeoutError::Disconnected) => Err(failure::ended()),
                }
            }
        };
        step.map_err(|why| explain(&self.tunnel, true, why))
    }

    /// Closes the connection. [`Self::step`] still gives what has come by now, and then fails.
    pub(super) fn hang_up(&self) {
        self.tunnel.hang_up();
    }

    /// The messages that rumqttc read together with the failure of a step, and has kept.
    pub(super) fn last_messages(&mut self) -> Vec<Message> {
        let steps: Vec<Step> = match &mut self.connection {
            Connection::Five(c) => c.eventloop.state.events.drain(..).map(step_5).collect(),
            Connection::Three(c) => c.eventloop.state.events.drain(..).map(step_3).collect(),
        };
        let messages = steps.into_iter().filter_map(|step| match step {
            Step::Message(message) => Some(message),
            _ => None,
        });
        messages.collect()
    }
}

fn step_5(event: v5::Event) -> Step {
    use packet5::Packet;
    match event {
        v5::Event::Outgoing(Outgoing::PingReq) => Step::Pinged,
        v5::Event::Outgoing(_) => Step::Nothing,
        v5::Event::Incoming(Packet::PingResp(_)) => Step::PingAnswered,
        v5::Event::Incoming(Packet::Publish(p)) => {
            Step::Message(Message::new(&p.topic, &p.payload, p.retain, p.dup))
        }
        v5::Event::Incoming(packet) => {
            failure::declined(&packet).map_or(Step::Acknowledged, Step::Declined)
        }
    }
}

fn step_3(event: rumqttc::Event) -> Step {
    use rumqttc::{Event, Packet, SubscribeReasonCode};
    match event {
        Event::Outgoing(Outgoing::PingReq) => Step::Pinged,
        Event::Outgoing(_) => Step::Nothing,
        Event::Incoming(Packet::PingResp) => Step::PingAnswered,
        Event::Incoming(Packet::Publish(p)) => {
            let topic = p.topic.as_bytes();
            Step::Message(Message::new(topic, &p.payload, p.retain, p.dup))
        }
        Event::Incoming(Packet::SubAck(answer))
            if answer.return_codes.contains(&SubscribeReasonCode::Failure) =>
        {
            Step::Declined(failure::DENIED)
        }
        Event::Incoming(_) => Step::Acknowledged,
    }
}
