//! The `bridge modbus` command.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use clap::builder::BoolishValueParser;

use crate::bridge::modbus::map::Map;
use crate::bridge::modbus::{self, Order, Prefix, Settings};
use crate::cli::options::TIMEOUT;
use crate::cli::{Options, output};
use crate::error::{Result, bail};
use crate::rpc::protocol::request::StatusParams;
use crate::rpc::protocol::{Access, method};

const DEFAULT_PORT: u16 = 502;

/// Serve the lines to Modbus TCP masters
///
/// Outputs are coils, inputs are discrete inputs, and numbers and counts are registers. A line's
/// address is 1000 x card + 24 x chip + 8 x port + bit, all counted from 0. Each trip or latch is a
/// discrete input. To clear one, change the coil at the same address from 0 to 1.
///
/// The bridge needs a running daemon. If a master disconnects or the bridge stops, the outputs stay
/// unchanged unless a rule turns them off.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 bridge modbus --map
  dio8255 bridge modbus --listen 127.0.0.1:1502 --write
  dio8255 bridge modbus --write --order rack1,rack2/plc,vent
  dio8255 bridge modbus --listen 0.0.0.0 --write --allow 192.168.1.20 --watchdog plc
  mbpoll -0 -1 -p 1502 -t 0 -r 0 127.0.0.1 1      (turns the line on A0 on)")]
pub(super) struct Args {
    /// The address to listen on: IP:PORT, an IP address alone, or a port alone for loopback
    #[arg(long, value_name = "ADDRESS", env = "DIO8255_MODBUS_LISTEN", default_value = "127.0.0.1:502", value_parser = address)]
    listen: SocketAddr,

    /// Allow masters to switch outputs. Note that Modbus has no authentication
    #[arg(long, env = "DIO8255_MODBUS_WRITE", value_parser = BoolishValueParser::new())]
    write: bool,

    /// Allow only this IP address or prefix to write and to feed the --watchdog. Others can still
    /// read. Required with --write, except on loopback. May be repeated
    #[arg(
        long,
        value_name = "ADDRESS",
        env = "DIO8255_MODBUS_ALLOW",
        value_delimiter = ','
    )]
    allow: Vec<Prefix>,

    /// Number the cards in this order, and after a slash the watchdogs, as in rack1,rack2/plc,vent.
    /// Required with --write if there are several of either [default: as in the config file]
    #[arg(long, value_name = "CARDS[/WATCHDOGS]", env = "DIO8255_MODBUS_ORDER")]
    order: Option<Order>,

    /// Feed this watchdog from the config file on each accepted write, so that its lines turn off
    /// if the writes stop
    #[arg(long, value_name = "NAME", env = "DIO8255_MODBUS_WATCHDOG")]
    watchdog: Option<String>,

    /// Feed the --watchdog on reads too, for a master that polls regularly but writes only on a
    /// change
    #[arg(long, env = "DIO8255_MODBUS_FEED_ON_READ", value_parser = BoolishValueParser::new())]
    feed_on_read: bool,

    /// Print the Modbus table and address of each line and trip, and exit
    #[arg(long)]
    map: bool,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.replacen("localhost", "127.0.0.1", 1);
    let on_loopback = |port| (Ipv4Addr::LOCALHOST, port).into();
    (text.parse().ok())
        .or_else(|| {
            text.parse()
                .ok()
                .map(|ip: IpAddr| (ip, DEFAULT_PORT).into())
        })
        .or_else(|| text.parse().ok().map(on_loopback))
        .ok_or("write it like 127.0.0.1:1502, 0.0.0.0:502 or [::1]:502")
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    if args.map {
        return print_map(args.order, options).map(|()| 0);
    }
    check(&args)?;
    let settings = Settings {
        socket: options.socket()?,
        listen: args.listen,
        write: args.write,
        allow: args.allow,
        order: args.order,
        watchdog: args.watchdog,
        feed_on_read: args.feed_on_read,
    };
    super::exit::on_signal()?;
    match modbus::serve(settings)? {}
}

/// Refuses options that do not go together.
fn check(args: &Args) -> Result<()> {
    let ip = args.listen.ip().to_canonical();
    if args.watchdog.is_some() && !args.write && !args.feed_on_read {
        bail!(Usage, "only writes feed --watchdog"; "add --write, or --feed-on-read");
    } else if args.feed_on_read && args.watchdog.is_none() {
        bail!(Usage, "--feed-on-read has no watchdog to feed"; "add --watchdog NAME");
    } else if args.write && args.allow.is_empty() && !ip.is_loopback() {
        let everyone = if ip.is_ipv4() {
            "0.0.0.0/0"
        } else {
            "0.0.0.0/0,::/0"
        };
        bail!(
            Usage,
            "Modbus has no passwords, so anyone who reaches {} could switch the outputs", args.listen;
            "name your master with --allow ADDRESS, or let everyone write with --allow {everyone}"
        );
    }
    Ok(())
}

fn print_map(order: Option<Order>, options: &Options) -> Result<()> {
    let request = method::Status(StatusParams::WITHOUT_READING);
    let mut session = options.connect(Access::Read)?;
    let status = session.call_within(request, Some(TIMEOUT))?;
    let order = order.unwrap_or_else(|| {
        let order = Order::of(&status);
        if order.could_differ() {
            log::warn!("this map is for --order {order}; if your bridge has another, give it here");
        }
        order
    });
    order.warn_of_omissions(&status);
    let map = Map::new(&status, &order);
    let entries = map.entries();
    if options.json {
        return entries.iter().try_for_each(output::json);
    }
    let mut rows = vec![
        ["TABLE", "ADDRESS", "NAME", "PIN", "HOLDS"]
            .map(String::from)
            .to_vec(),
    ];
    for entry in entries {
        let address = match entry.size {
            1 => entry.address.to_string(),
            size => format!("{}-{}", entry.address, entry.address + size - 1),
        };
        let cells = [
            entry.table.name(),
            &address,
            &entry.name,
            entry.pin.as_deref().unwrap_or("-"),
            entry.holds.name(),
        ];
        rows.push(cells.map(String::from).to_vec());
    }
    output::table(&rows)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn writing_needs_allow_except_on_loopback() {
        #[derive(Parser)]
        struct Command {
            #[command(flatten)]
            args: Args,
        }
        for (words, is_accepted) in [
            ("0.0.0.0 --write", false),
            ("192.0.2.1 --write", false),
            (":: --write", false),
            ("0.0.0.0 --write --allow 0.0.0.0/0", true),
            (":: --write --allow 0.0.0.0/0,::/0", true),
            ("0.0.0.0", true),
            ("127.0.0.2 --write", true),
            ("::1 --write", true),
        ] {
            let command = Command::parse_from(format!("modbus --listen {words}").split(' '));
            assert_eq!(check(&command.args).is_ok(), is_accepted, "{words}");
        }
    }

    #[test]
    fn the_listen_address_defaults_to_loopback_and_to_port_502() {
        for (text, meant) in [
            ("1502", "127.0.0.1:1502"),
            ("localhost:1502", "127.0.0.1:1502"),
            ("::1", "[::1]:502"),
        ] {
            assert_eq!(address(text).unwrap().to_string(), meant);
        }
        assert!(
            ["", ":502", "70000", "plc:502"]
                .iter()
                .all(|text| address(text).is_err())
        );
    }
}
