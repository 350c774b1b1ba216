//! The `bridge mqtt` command.

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, Ipv6Addr};
use std::path::{Path, PathBuf};

use clap::builder::BoolishValueParser;

use crate::bridge::mqtt::topics::{Topics, is_id};
use crate::bridge::mqtt::{self, Broker, tls};
use crate::cli::Options;
use crate::error::{Result, bail, error};

/// The longest user name or password, in bytes. MQTT encodes their length in 16 bits.
const MAX_FIELD: usize = u16::MAX as usize;

/// Publish the lines to an MQTT broker, with Home Assistant discovery
///
/// Each line's state is published as a retained message on dio8255/NODE/LINE/state. With --write,
/// the bridge also accepts commands under dio8255/NODE. Send ON, OFF, TOGGLE or a number to
/// LINE/set to switch an output, a duration to LINE/pulse to pulse it, or ON to NAME/clear to clear
/// a trip or a latch. A command takes effect immediately or not at all.
///
/// The bridge uses MQTT 5, or 3.1.1 if the broker does not support 5. It needs a running daemon,
/// and reconnects to the daemon and the broker automatically. If the broker or the bridge stops,
/// the outputs stay unchanged unless a rule turns them off.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 bridge mqtt --broker localhost:1883 --node shed --write
  mosquitto_pub -t dio8255/shed/relay1/set -m ON
  dio8255 bridge mqtt --broker mqtt.example.org --tls --username shed --password-file password")]
pub(super) struct Args {
    /// The broker to connect to. The default port is 1883, or 8883 with TLS
    #[arg(long, value_name = "HOST:PORT", env = "DIO8255_MQTT_BROKER", value_parser = broker)]
    broker: (String, Option<u16>),

    /// This machine's name in topics, which must be unique on the broker [default: the host name]
    #[arg(long, value_name = "NAME", env = "DIO8255_MQTT_NODE", value_parser = node)]
    node: Option<String>,

    /// Accept commands from the broker. Without this option, the bridge needs only the group
    /// dio8255-read
    #[arg(long, env = "DIO8255_MQTT_WRITE", value_parser = BoolishValueParser::new())]
    write: bool,

    /// Log in as this user
    #[arg(long, value_name = "NAME", env = "DIO8255_MQTT_USERNAME", value_parser = username)]
    username: Option<String>,

    /// Read the password from the first line of this file
    #[arg(
        long,
        value_name = "FILE",
        env = "DIO8255_MQTT_PASSWORD_FILE",
        requires = "username"
    )]
    password_file: Option<PathBuf>,

    /// Allow the password to be sent without TLS to a broker that is not on a loopback address
    #[arg(long, env = "DIO8255_MQTT_PLAINTEXT", value_parser = BoolishValueParser::new())]
    plaintext: bool,

    /// Use TLS, and trust the system's certificate authorities
    #[arg(long, env = "DIO8255_MQTT_TLS", value_parser = BoolishValueParser::new())]
    tls: bool,

    /// Use TLS, and trust only the certificate authorities in this PEM file
    #[arg(long, value_name = "FILE", env = "DIO8255_MQTT_CA_FILE")]
    ca_file: Option<PathBuf>,

    /// Use TLS, and present the client certificate in this PEM file
    #[arg(
        long,
        value_name = "FILE",
        env = "DIO8255_MQTT_CERT_FILE",
        requires = "key_file"
    )]
    cert_file: Option<PathBuf>,

    /// The PEM file with the client certificate's private key
    #[arg(
        long,
        value_name = "FILE",
        env = "DIO8255_MQTT_KEY_FILE",
        requires = "cert_file"
    )]
    key_file: Option<PathBuf>,

    /// The topic prefix under which Home Assistant looks for discovery messages
    #[arg(long, value_name = "PREFIX", default_value = "homeassistant", value_parser = prefix)]
    discovery_prefix: String,

    /// Do not publish discovery messages
    #[arg(long, conflicts_with = "discovery_prefix")]
    no_discovery: bool,
}

fn broker(text: &str) -> Result<(String, Option<u16>), &'static str> {
    const FIX: &str = "write it like broker.lan:1883 or [::1]:1883; for TLS add --tls";
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') && text.parse::<Ipv6Addr>().is_err() => (
            host,
            Some(port.parse().ok().filter(|&port| port != 0).ok_or(FIX)?),
        ),
        _ => (text, None),
    };
    let bare = host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'));
    let host = bare.unwrap_or(host);
    let valid = host.parse::<IpAddr>().is_ok() || host.trim_end_matches('.').split('.').all(is_id);
    valid.then(|| (host.to_owned(), port)).ok_or(FIX)
}

fn node(text: &str) -> Result<String, &'static str> {
    let valid = is_id(text) && text.len() <= 64;
    valid
        .then(|| text.to_owned())
        .ok_or("use 1 to 64 letters, digits, _ and -")
}

fn username(text: &str) -> Result<String, &'static str> {
    let valid = (1..=MAX_FIELD).contains(&text.len()) && !text.contains(char::is_control);
    valid
        .then(|| text.to_owned())
        .ok_or("use 1 to 65535 bytes of plain text")
}

fn prefix(text: &str) -> Result<String, &'static str> {
    let valid = text.split('/').all(is_id) && text.len() <= 128;
    let ours = text.split('/').next() == Some("dio8255");
    (valid && !ours)
        .then(|| text.to_owned())
        .ok_or("use up to 128 letters, digits, _, - and /, outside dio8255/")
}

fn host_name() -> Result<String> {
    let system = nix::sys::utsname::uname().ok();
    let name = system
        .as_ref()
        .and_then(|system| system.nodename().to_str());
    let name = name.and_then(|name| node(name.split('.').next()?).ok());
    name.ok_or_else(|| error!(Usage, "the host name is not valid in a topic"; "give --node"))
}

fn password(path: &Path) -> Result<String> {
    let mut text = String::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FIELD as u64 + 1).read_to_string(&mut text))
        .map_err(|cause| {
            error!(Config, "cannot read {path:?}: {cause}"; "check --password-file")
                .with_source(cause)
        })?;
    match text.lines().next() {
        Some(line) if (1..=MAX_FIELD).contains(&line.len()) => Ok(line.to_owned()),
        _ => bail!(Config, "{path:?} holds no password"; "put it on the first line"),
    }
}

/// Whether a host is a loopback address, or a name that is reserved for one (RFC 6761).
fn is_loopback_host(host: &str) -> bool {
    let domain = host.trim_end_matches('.').rsplit('.').next();
    domain.is_some_and(|domain| domain.eq_ignore_ascii_case("localhost"))
        || (host.parse()).is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    let (host, port) = args.broker;
    let identity = args.cert_file.as_deref().zip(args.key_file.as_deref());
    let secure = args.tls || args.ca_file.is_some() || identity.is_some();
    let tls = secure.then(|| tls::configure(args.ca_file.as_deref(), identity));
    let password = args.password_file.as_deref().map(password).transpose()?;
    let loopback_only = password.is_some() && !secure && !args.plaintext;
    if loopback_only && !is_loopback_host(&host) {
        bail!(
            Usage,
            "the password would cross the network to {host} unencrypted";
            "add --tls or --ca-file, or accept that with --plaintext"
        );
    }
    let broker = Broker {
        host,
        port: port.unwrap_or(if secure { 8883 } else { 1883 }),
        login: args
            .username
            .map(|user| (user, password.unwrap_or_default())),
        loopback_only,
        tls: tls.transpose()?,
    };
    let topics = Topics {
        node: args.node.map_or_else(host_name, Ok)?,
        discovery: (!args.no_discovery).then_some(args.discovery_prefix),
        write: args.write,
    };
    let socket = options.socket()?;
    super::exit::on_signal()?;
    match mqtt::run(&socket, broker, topics)? {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_broker_is_a_name_or_address_with_an_optional_port() {
        for (text, host, port) in [
            ("broker.lan", "broker.lan", None),
            ("127.0.0.1:1884", "127.0.0.1", Some(1884)),
            ("::1", "::1", None),
            ("[::1]", "::1", None),
            ("[::1]:8883", "::1", Some(8883)),
        ] {
            assert_eq!(broker(text), Ok((host.to_owned(), port)));
        }
        for text in [
            "",
            ":1883",
            "a:0",
            "a:70000",
            "a b",
            "mqtt://a",
            "mqtts://a:8883",
        ] {
            assert!(broker(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_password_is_the_first_line_with_its_spaces() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(password(file.path()).is_err());
        std::fs::write(&file, " two words \r\nrest\n").unwrap();
        assert_eq!(password(file.path()).unwrap(), " two words ");
    }
}
