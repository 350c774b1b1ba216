//! Why a session with the broker failed, in words that name the cure.
//!
//! A broker's settings go by mosquitto's names.

use std::fmt::{self, Display};
use std::io;

use rumqttc::v5::mqttbytes::v5::{
    ConnAckProperties, ConnectReturnCode, DisconnectReasonCode, Packet, PubAckReason,
    SubscribeReasonCode,
};
use rumqttc::v5::{self, mqttbytes};

pub(super) const DENIED: &str =
    "the broker denies this node a topic; see its access list (acl_file)";
const NO_QOS: &str = "it does not allow QoS 1; set its max_qos to 1 or 2";
const NO_RETAIN: &str = "it keeps no retained messages; set its retain_available to true";
const NO_WILDCARDS: &str = "it allows no wildcards in subscriptions; turn them on in its settings";
const TOO_LARGE: &str = "it refused a message as too large; raise its message_size_limit and \
                         max_packet_size to 4096 or more";
const OVER_QUOTA: &str = "the broker drops messages of this node for a quota; raise its \
                          max_queued_messages, or its limit on the rate of messages";
const LOGIN: &str = "it refused the login; check --username and --password-file";
const CLIENT_ID: &str = "it refused the client identifier, dio8255-NODE; check its \
                         clientid_prefixes, or give a shorter --node";
const CROWDED: &str = "it takes no more clients now; check its max_connections";
const CLOSED: &str = "it closed the connection (it has stopped, another bridge has the same \
                      --node, or a message was beyond its max_packet_size)";
/// The reason code that mosquitto puts in a PUBACK, where the standard has no place for it.
const PACKET_TOO_LARGE: u8 = 0x95;

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Cause {
    /// The broker may lack this version of MQTT.
    Version,
    /// It is unreachable or frozen, or ignores a version that it lacks.
    Silence,
    /// One of its settings, which trying again does not change.
    Limit,
    Other,
}

pub(super) struct Failure {
    pub cause: Cause,
    why: String,
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.why)
    }
}

fn failure(cause: Cause, why: impl Display) -> Failure {
    let why = why.to_string();
    Failure { cause, why }
}

fn other(why: impl Display) -> Failure {
    failure(Cause::Other, why)
}

fn limit(why: impl Display) -> Failure {
    failure(Cause::Limit, why)
}

pub(super) fn ended() -> Failure {
    other("the session ended")
}

pub(super) fn silent() -> Failure {
    failure(Cause::Silence, "it does not answer")
}

/// The first packet got no answer of this version. Some brokers just hang up.
fn not_understood(why: impl Display) -> Failure {
    let why = format!(
        "{}; check that this port speaks MQTT 5 or 3.1.1, whether it wants --tls or --cert-file, \
         and the broker's max_connections and max_packet_size",
        why.to_string().trim().escape_debug()
    );
    failure(Cause::Version, why)
}

fn of_network(error: &io::Error, connected: bool) -> Failure {
    match error.kind() {
        io::ErrorKind::ConnectionReset if connected => other(CLOSED),
        io::ErrorKind::ConnectionReset => not_understood(error),
        _ => other(error),
    }
}

pub(super) fn of_connecting(error: &io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::TimedOut => silent(),
        _ => other(error),
    }
}

pub(super) fn of_handshake(error: &io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock => silent(),
        _ => other(format!(
            "TLS: {error}; check --ca-file and the broker's name"
        )),
    }
}

/// The connection broke, by a TLS alert for instance. rumqttc sees only that it has ended.
pub(super) fn of_tunnel(error: &io::Error, connected: bool) -> Failure {
    match connected {
        true => unforeseen(error),
        false => not_understood(error),
    }
}

fn unforeseen(error: &impl Display) -> Failure {
    other(error.to_string().escape_debug())
}

/// Fails if the broker says at the start that it lacks something which the bridge needs.
pub(super) fn check_offer(offer: &ConnAckProperties) -> Result<(), Failure> {
    let needs = [
        (offer.max_qos, NO_QOS),
        (offer.retain_available, NO_RETAIN),
        (offer.wildcard_subscription_available, NO_WILDCARDS),
    ];
    let lack = needs.iter().find(|(offered, _)| *offered == Some(0));
    lack.map_or(Ok(()), |(_, why)| Err(limit(why)))
}

/// What an acknowledgement complains of.
pub(super) fn declined(packet: &Packet) -> Option<&'static str> {
    match packet {
        Packet::PubAck(answer) => match answer.reason {
            PubAckReason::Success | PubAckReason::NoMatchingSubscribers => None,
            PubAckReason::NotAuthorized | PubAckReason::TopicNameInvalid => Some(DENIED),
            PubAckReason::QuotaExceeded => Some(OVER_QUOTA),
            _ => Some("the broker refused a message of this node; see its log"),
        },
        Packet::SubAck(answer) => answer.return_codes.iter().find_map(|code| match code {
            SubscribeReasonCode::Success(_) => None,
            SubscribeReasonCode::QuotaExceeded => {
                Some("the broker refused a subscription; raise its limit on their number")
            }
            _ => Some(DENIED),
        }),
        _ => None,
    }
}

fn of_refusal(code: ConnectReturnCode) -> Failure {
    use ConnectReturnCode as Code;
    match code {
        Code::RefusedProtocolVersion | Code::UnsupportedProtocolVersion => {
            not_understood("it refused the version of MQTT")
        }
        Code::BadUserNamePassword | Code::NotAuthorized => other(LOGIN),
        Code::BadClientId | Code::ClientIdentifierNotValid => limit(CLIENT_ID),
        Code::QoSNotSupported => limit(NO_QOS),
        Code::RetainNotSupported => limit(NO_RETAIN),
        Code::PacketTooLarge => limit(TOO_LARGE),
        Code::ServerBusy | Code::QuotaExceeded | Code::ConnectionRateExceeded => other(CROWDED),
        code => other(format!("it refused the connection ({code:?}); see its log")),
    }
}

fn of_disconnect(code: DisconnectReasonCode) -> Failure {
    use DisconnectReasonCode as Code;
    match code {
        Code::SessionTakenOver => other("another bridge has the same --node"),
        Code::NotAuthorized => other(DENIED),
        Code::QoSNotSupported => limit(NO_QOS),
        Code::RetainNotSupported => limit(NO_RETAIN),
        Code::WildcardSubscriptionsNotSupported => limit(NO_WILDCARDS),
        Code::PacketTooLarge => limit(TOO_LARGE),
        Code::QuotaExceeded | Code::MessageRateTooHigh => limit(OVER_QUOTA),
        code => other(format!("it ended the session ({code:?})")),
    }
}

pub(super) fn of_5(error: &v5::ConnectionError, connected: bool) -> Failure {
    use mqttbytes::Error::{InvalidConnectReturnCode, Io};
    use v5::{ConnectionError, StateError};
    match error {
        ConnectionError::ConnectionRefused(code) => of_refusal(*code),
        ConnectionError::Io(why) => of_network(why, connected),
        ConnectionError::Timeout(_) => silent(),
        ConnectionError::MqttState(why) => match why {
            StateError::ServerDisconnect { reason_code, .. } => of_disconnect(*reason_code),
            why if !connected => not_understood(why),
            StateError::ConnectionAborted => other(CLOSED),
            StateError::Deserialization(Io(why)) => of_network(why, connected),
            StateError::Deserialization(InvalidConnectReturnCode(PACKET_TOO_LARGE))
            | StateError::Deserialization(mqttbytes::Error::OutgoingPacketTooLarge { .. })
            | StateError::OutgoingPacketTooLarge { .. } => limit(TOO_LARGE),
            why => unforeseen(why),
        },
        error => unforeseen(error),
    }
}

pub(super) fn of_3(error: &rumqttc::ConnectionError, connected: bool) -> Failure {
    use rumqttc::mqttbytes::Error::{Io, PayloadSizeLimitExceeded};
    use rumqttc::{ConnectReturnCode as Code, ConnectionError, StateError};
    match error {
        ConnectionError::ConnectionRefused(code) => of_refusal(match code {
            Code::RefusedProtocolVersion => ConnectReturnCode::RefusedProtocolVersion,
            Code::BadClientId => ConnectReturnCode::BadClientId,
            Code::BadUserNamePassword | Code::NotAuthorized => ConnectReturnCode::NotAuthorized,
            Code::ServiceUnavailable | Code::Success => ConnectReturnCode::ServiceUnavailable,
        }),
        ConnectionError::Io(why) => of_network(why, connected),
        ConnectionError::NetworkTimeout | ConnectionError::FlushTimeout => silent(),
        ConnectionError::MqttState(why) => match why {
            why if !connected => not_understood(why),
            StateError::ConnectionAborted => other(CLOSED),
            StateError::Deserialization(Io(why)) => of_network(why, connected),
            StateError::Deserialization(PayloadSizeLimitExceeded(size)) => other(format!(
                "it sent a message of {size} bytes; if that is retained on a topic of this node, \
                 delete it"
            )),
            why => unforeseen(why),
        },
        error => unforeseen(error),
    }
}
