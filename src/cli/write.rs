//! The `set`, `toggle`, `bsr` and `watchdog` commands.

use super::options::values;
use super::{Options, output};
use crate::error::Result;
use crate::rpc::protocol::reply::{Done, Timed};
use crate::rpc::protocol::request::{self, WatchdogAction};
use crate::rpc::protocol::{Value, method};

/// Set outputs
///
/// The outputs keep their values after the command exits. Pins of the same port change in a single
/// write, which is read back. If an interlock has a dead time, the command waits until it has
/// passed.
///
/// If any turn-on is refused, none of the turn-ons is made, but the turn-offs are still made. If a
/// name or value is invalid, nothing changes.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 set pump=on valve=off
  dio8255 set speed=7
  dio8255 set A0=low CL=0b1010")]
pub(super) struct Set {
    /// A line takes on or off, a pin takes high or low, and a port or a range of pins takes a
    /// number
    #[arg(value_name = "NAME=VALUE", required = true)]
    values: Vec<String>,
}

pub(super) fn set(args: Set, options: &Options) -> Result<u8> {
    let request = method::Set(values(&args.values)?.into());
    options.call(request).map(|_| 0)
}

/// Invert outputs, and print their new values
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 toggle lamp
  dio8255 toggle A0 A1")]
pub(super) struct Toggle {
    /// Lines, pins or ports
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
}

pub(super) fn toggle(Toggle { names }: Toggle, options: &Options) -> Result<u8> {
    let Timed { values, .. } = options.call(method::Toggle(names.into()))?;
    output::values(&values, options.json).map(|()| 0)
}

/// Set or reset one pin of port C with the chip's bit set/reset command
///
/// On a card that lacks that command, the pin is changed with a port write. The rules on a line
/// apply in both cases.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 bsr C7 1
  dio8255 bsr rack:1.C3 low")]
pub(super) struct Bsr {
    /// C0 to C7, or a line on one of them
    bit: String,
    /// 1 or 0
    value: String,
}

pub(super) fn bsr(args: Bsr, options: &Options) -> Result<u8> {
    let (bit, value) = (Value::Text(args.bit), Value::Text(args.value));
    options
        .call(method::Bsr(request::Bsr { bit, value }))
        .map(|_| 0)
}

/// Feed a watchdog from the config file, or clear its trip
///
/// A watchdog runs while any of its lines is on, and counts from the turn-on or from the last feed.
/// When it trips, its lines turn off, and stay off until it is cleared. Clearing turns nothing on.
///
/// This command does not affect the hardware watchdog or systemd's watchdog.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 watchdog feed control
  dio8255 watchdog clear control")]
pub(super) struct Watchdog {
    /// Whether to feed the watchdog or to clear its trip
    #[arg(value_parser = ["feed", "clear"])]
    action: String,
    /// The NAME of a [watchdog.NAME] table
    name: String,
}

pub(super) fn watchdog(Watchdog { action, name }: Watchdog, options: &Options) -> Result<u8> {
    let action = match action.as_str() {
        "feed" => WatchdogAction::Feed,
        _ => WatchdogAction::Clear,
    };
    options
        .call(method::Watchdog(request::Watchdog { action, name }))
        .map(|Done {}| 0)
}
