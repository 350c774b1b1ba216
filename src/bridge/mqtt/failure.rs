//! Explains why a session with the broker failed, and how to fix it.
//!
//! The messages use mosquitto's names for the broker's settings.

use std::fmt::{self, Display};
use std::io;

use rumqttc::v5::mqttbytes::v5::{
    ConnAckProperties, ConnectReturnCode, DisconnectReasonCode, Packet, PubAckReason,
    SubscribeReasonCode,
};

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
const TOO_MANY_CLIENTS: &str = "it takes no more clients now; check its max_connections";
const CLOSED: &str = "it closed the connection (it has stopped, another bridge has the same \
                      --node, or a message was beyond its max_packet_size)";
/// The reason code that mosquitto puts in a PUBACK, where the standard has no place for it.
const PACKET_TOO_LARGE: u8 = 0x95;

/// The kind of failure, which decides how the bridge tries again.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Cause {
    /// The broker may lack this version of MQTT.
    Version,
    /// The broker is unreachable or not responding, or it ignores a version of MQTT that it lacks.
    Silence,
    /// One of the broker's settings is the obstacle, so trying again does not help.
    Limit,
    Other,
}

/// Why a session ended or could not begin, with the text for the log.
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

pub(super) fn silent() -> Failure {
    failure(Cause::Silence, "it does not answer")
}

/// The broker did not answer the first packet in this version of MQTT. Some brokers just close the
/// connection.
pub(super) fn not_understood(why: impl Display) -> Failure {
    let why = format!(
        "{}; check that this port speaks MQTT 5 or 3.1.1, whether it wants --tls or --cert-file, \
         and the broker's max_connections and max_packet_size",
        why.to_string().trim().escape_debug()
    );
    failure(Cause::Version, why)
}

/// The connection was closed or broken, for example by a TLS alert.
pub(super) fn of_network(error: &io::Error, connected: bool) -> Failure {
    match error.kind() {
        _ if !connected => not_understood(error),
        io::ErrorKind::ConnectionReset => other(CLOSED),
        _ => unexpected(error),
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

fn unexpected(error: &impl Display) -> Failure {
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

/// The problem that an acknowledgement reports, if any.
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

pub(super) fn of_refusal(code: ConnectReturnCode) -> Failure {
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
        Code::ServerBusy | Code::QuotaExceeded | Code::ConnectionRateExceeded => {
            other(TOO_MANY_CLIENTS)
        }
        code => other(format!("it refused the connection ({code:?}); see its log")),
    }
}

pub(super) fn of_disconnect(code: DisconnectReasonCode) -> Failure {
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

pub(super) fn of_refusal_3(code: rumqttc::ConnectReturnCode) -> Failure {
    use rumqttc::ConnectReturnCode as Code;
    of_refusal(match code {
        Code::RefusedProtocolVersion => ConnectReturnCode::RefusedProtocolVersion,
        Code::BadClientId => ConnectReturnCode::BadClientId,
        Code::BadUserNamePassword | Code::NotAuthorized => ConnectReturnCode::NotAuthorized,
        Code::ServiceUnavailable | Code::Success => ConnectReturnCode::ServiceUnavailable,
    })
}

/// A packet of MQTT 5 could not be decoded or encoded.
pub(super) fn of_5(error: &rumqttc::v5::mqttbytes::Error, connected: bool) -> Failure {
    use rumqttc::v5::mqttbytes::Error::{InvalidConnectReturnCode, OutgoingPacketTooLarge};
    match error {
        _ if !connected => not_understood(error),
        InvalidConnectReturnCode(PACKET_TOO_LARGE) | OutgoingPacketTooLarge { .. } => {
            limit(TOO_LARGE)
        }
        _ => unexpected(error),
    }
}

/// A packet of MQTT 3.1.1 could not be decoded or encoded.
pub(super) fn of_3(error: &rumqttc::mqttbytes::Error, connected: bool) -> Failure {
    match error {
        _ if !connected => not_understood(error),
        rumqttc::mqttbytes::Error::PayloadSizeLimitExceeded(size) => other(format!(
            "it sent a message of {size} bytes; if that is retained on a topic of this node, \
             delete it"
        )),
        _ => unexpected(error),
    }
}
