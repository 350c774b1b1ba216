//! The packets that the bridge uses, in MQTT 5 and 3.1.1. rumqttc encodes and decodes them, with a
//! set of types for each version. This module does no I/O.

use bytes::BytesMut;
use rumqttc::mqttbytes::{self as codec3, v4 as mqtt3};
use rumqttc::v5::mqttbytes::{self as codec5, v5 as mqtt5};

use super::failure::{self, Failure};
use super::topics::{OFFLINE, Topics};

/// In seconds. The broker publishes the last will after one and a half times this.
pub(super) const KEEP_ALIVE: u16 = 5;
/// An MQTT 5 broker drops packets larger than this, so a huge retained message cannot end every
/// session.
const MAX_PACKET_5: u32 = 16 * 1024;
/// A 3.1.1 broker cannot be told of a limit, so this one is generous.
const MAX_PACKET_3: usize = 4 * 1024 * 1024;
/// How much of a payload is kept. It is more than any command has.
const MAX_KEPT_PAYLOAD: usize = 256;
/// The packet identifier of the one subscription. Messages have the others.
pub(super) const SUBSCRIBE_ID: u16 = 1;

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Version {
    Five,
    Three,
}

/// A message from the broker.
pub(super) struct Message {
    pub topic: String,
    pub payload: String,
    pub retained: bool,
    /// Whether a retained command may have been published before this session began.
    pub may_be_old: bool,
    /// Whether the broker may have delivered it before.
    pub repeated: bool,
}

impl Message {
    fn new(version: Version, topic: &[u8], payload: &[u8], retained: bool, repeated: bool) -> Self {
        let cut = if payload.len() > MAX_KEPT_PAYLOAD {
            "…"
        } else {
            ""
        };
        let kept = &payload[..payload.len().min(MAX_KEPT_PAYLOAD)];
        Self {
            topic: String::from_utf8_lossy(topic).into(),
            payload: format!("{}{cut}", String::from_utf8_lossy(kept)),
            retained,
            // With MQTT 5, the subscription asks for no old commands. With 3.1.1, only old commands
            // have the retain flag.
            may_be_old: version == Version::Three,
            repeated,
        }
    }
}

/// A message for the broker, at QoS 1.
pub(super) struct Publication {
    pub topic: String,
    pub payload: String,
    pub retain: bool,
}

/// A packet for the broker, in either version of MQTT.
pub(super) enum Outgoing<'a> {
    /// Carries the user's name and password, if any. Every session starts clean, so the broker
    /// queues nothing for a disconnected bridge.
    Connect(&'a Topics, Option<&'a (String, String)>),
    Subscribe(&'a Topics),
    Publish(u16, Publication),
    Acknowledge(u16),
    Ping,
}

/// The limits that a broker states as it accepts a session.
#[derive(Default)]
pub(super) struct Limits {
    pub max_packet: Option<u32>,
    pub max_in_flight: Option<u16>,
    pub keep_alive: Option<u16>,
}

/// A packet from the broker, in either version of MQTT.
pub(super) enum Incoming {
    Accepted(Limits),
    /// A message, with its packet identifier if it must be acknowledged.
    Message(Message, Option<u16>),
    /// The packet with this identifier has arrived. If the broker declined it, this says why.
    Acknowledged(u16, Option<&'static str>),
    PingAnswered,
    Other,
}

impl Version {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Five => "5",
            Self::Three => "3.1.1",
        }
    }

    /// Fails if the packet is larger than the broker's `limit`.
    pub(super) fn encode(
        self,
        packet: Outgoing<'_>,
        limit: Option<u32>,
    ) -> Result<BytesMut, Failure> {
        let mut bytes = BytesMut::new();
        match self {
            Self::Five => {
                (packet_5(packet).write(&mut bytes, limit)).map_err(|e| failure::of_5(&e, true))?
            }
            Self::Three => (packet_3(packet).write(&mut bytes, MAX_PACKET_3))
                .map_err(|e| failure::of_3(&e, true))?,
        };
        Ok(bytes)
    }

    /// Takes the next packet off `input`, if that holds a whole one. A refusal or a disconnect is a
    /// failure. `connected` says whether the broker has accepted the session.
    pub(super) fn decode(
        self,
        input: &mut BytesMut,
        connected: bool,
    ) -> Result<Option<Incoming>, Failure> {
        match self {
            Self::Five => match mqtt5::Packet::read(input, Some(MAX_PACKET_5)) {
                Ok(packet) => incoming_5(packet).map(Some),
                Err(codec5::Error::InsufficientBytes(_)) => Ok(None),
                Err(error) => Err(failure::of_5(&error, connected)),
            },
            Self::Three => match mqtt3::Packet::read(input, MAX_PACKET_3) {
                Ok(packet) => incoming_3(packet).map(Some),
                Err(codec3::Error::InsufficientBytes(_)) => Ok(None),
                Err(error) => Err(failure::of_3(&error, connected)),
            },
        }
    }
}

fn packet_5(packet: Outgoing<'_>) -> mqtt5::Packet {
    use codec5::QoS::{AtLeastOnce, AtMostOnce};
    use mqtt5::{Filter, Packet};
    match packet {
        Outgoing::Connect(topics, login) => Packet::Connect(
            mqtt5::Connect {
                keep_alive: KEEP_ALIVE,
                client_id: topics.client_id(),
                clean_start: true,
                properties: Some(mqtt5::ConnectProperties {
                    max_packet_size: Some(MAX_PACKET_5),
                    ..Default::default()
                }),
            },
            Some(mqtt5::LastWill::new(
                topics.availability(),
                OFFLINE,
                AtLeastOnce,
                true,
                None,
            )),
            login.map(|(user, password)| mqtt5::Login::new(user, password)),
        ),
        Outgoing::Subscribe(topics) => {
            let commands = topics.commands().map(|path| Filter {
                preserve_retain: true,
                retain_forward_rule: mqtt5::RetainForwardRule::Never,
                ..Filter::new(path, AtLeastOnce)
            });
            let others = topics.retained().chain(topics.births()).map(|path| Filter {
                nolocal: true,
                ..Filter::new(path, AtMostOnce)
            });
            Packet::Subscribe(mqtt5::Subscribe {
                pkid: SUBSCRIBE_ID,
                filters: commands.chain(others).collect(),
                properties: None,
            })
        }
        Outgoing::Publish(pkid, message) => Packet::Publish(mqtt5::Publish {
            pkid,
            retain: message.retain,
            ..mqtt5::Publish::new(message.topic, AtLeastOnce, message.payload, None)
        }),
        Outgoing::Acknowledge(id) => Packet::PubAck(mqtt5::PubAck::new(id, None)),
        Outgoing::Ping => Packet::PingReq(mqtt5::PingReq),
    }
}

fn packet_3(packet: Outgoing<'_>) -> mqtt3::Packet {
    use codec3::QoS::{AtLeastOnce, AtMostOnce};
    use mqtt3::{Packet, SubscribeFilter};
    match packet {
        Outgoing::Connect(topics, login) => Packet::Connect(mqtt3::Connect {
            keep_alive: KEEP_ALIVE,
            clean_session: true,
            last_will: Some(mqtt3::LastWill::new(
                topics.availability(),
                OFFLINE,
                AtLeastOnce,
                true,
            )),
            login: login.map(|(user, password)| mqtt3::Login::new(user, password)),
            ..mqtt3::Connect::new(topics.client_id())
        }),
        Outgoing::Subscribe(topics) => {
            let commands = (topics.commands()).map(|path| SubscribeFilter::new(path, AtLeastOnce));
            let others = topics.retained().chain(topics.births());
            let others = others.map(|path| SubscribeFilter::new(path, AtMostOnce));
            Packet::Subscribe(mqtt3::Subscribe {
                pkid: SUBSCRIBE_ID,
                filters: commands.chain(others).collect(),
            })
        }
        Outgoing::Publish(pkid, message) => Packet::Publish(mqtt3::Publish {
            pkid,
            retain: message.retain,
            ..mqtt3::Publish::new(message.topic, AtLeastOnce, message.payload)
        }),
        Outgoing::Acknowledge(id) => Packet::PubAck(mqtt3::PubAck::new(id)),
        Outgoing::Ping => Packet::PingReq,
    }
}

fn incoming_5(packet: mqtt5::Packet) -> Result<Incoming, Failure> {
    use mqtt5::Packet;
    let declined = failure::declined(&packet);
    Ok(match packet {
        Packet::ConnAck(answer) if answer.code != mqtt5::ConnectReturnCode::Success => {
            return Err(failure::of_refusal(answer.code));
        }
        Packet::ConnAck(answer) => Incoming::Accepted(match answer.properties {
            Some(offer) => failure::check_offer(&offer).map(|()| Limits {
                max_packet: offer.max_packet_size,
                max_in_flight: offer.receive_max,
                keep_alive: offer.server_keep_alive,
            })?,
            None => Limits::default(),
        }),
        Packet::Publish(p) => Incoming::Message(
            Message::new(Version::Five, &p.topic, &p.payload, p.retain, p.dup),
            (p.qos == codec5::QoS::AtLeastOnce).then_some(p.pkid),
        ),
        Packet::PubAck(answer) => Incoming::Acknowledged(answer.pkid, declined),
        Packet::SubAck(answer) => Incoming::Acknowledged(answer.pkid, declined),
        Packet::PingResp(_) => Incoming::PingAnswered,
        Packet::Disconnect(notice) => return Err(failure::of_disconnect(notice.reason_code)),
        _ => Incoming::Other,
    })
}

fn incoming_3(packet: mqtt3::Packet) -> Result<Incoming, Failure> {
    use mqtt3::Packet;
    Ok(match packet {
        Packet::ConnAck(answer) if answer.code != mqtt3::ConnectReturnCode::Success => {
            return Err(failure::of_refusal_3(answer.code));
        }
        Packet::ConnAck(_) => Incoming::Accepted(Limits::default()),
        Packet::Publish(p) => Incoming::Message(
            Message::new(
                Version::Three,
                p.topic.as_bytes(),
                &p.payload,
                p.retain,
                p.dup,
            ),
            (p.qos == codec3::QoS::AtLeastOnce).then_some(p.pkid),
        ),
        Packet::PubAck(answer) => Incoming::Acknowledged(answer.pkid, None),
        Packet::SubAck(answer) => {
            let denied = (answer.return_codes).contains(&mqtt3::SubscribeReasonCode::Failure);
            Incoming::Acknowledged(answer.pkid, denied.then_some(failure::DENIED))
        }
        Packet::PingResp => Incoming::PingAnswered,
        _ => Incoming::Other,
    })
}
