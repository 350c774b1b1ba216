//! The `bridge` command, which has a subcommand for each protocol.

mod exit;
#[cfg(feature = "modbus")]
mod modbus;
#[cfg(feature = "mqtt")]
mod mqtt;

use super::Options;
use crate::error::Result;

/// Make the lines available over Modbus TCP or MQTT
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 bridge modbus --listen 127.0.0.1:1502
  dio8255 bridge mqtt --broker localhost:1883 --node shed")]
pub(super) struct Args {
    #[command(subcommand)]
    protocol: Protocol,
}

#[derive(clap::Subcommand)]
enum Protocol {
    #[cfg(feature = "modbus")]
    Modbus(modbus::Args),
    #[cfg(feature = "mqtt")]
    Mqtt(mqtt::Args),
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    match args.protocol {
        #[cfg(feature = "modbus")]
        Protocol::Modbus(args) => modbus::run(args, options),
        #[cfg(feature = "mqtt")]
        Protocol::Mqtt(args) => mqtt::run(args, options),
    }
}
