//! The `get`, `test`, `wait` and `count` commands.

use std::time::Duration;

use super::options::{TIMEOUT, values};
use super::{Options, output};
use crate::error::{Result, bail};
use crate::rpc::protocol::reply::{Counts, Readings, Timed};
use crate::rpc::protocol::request::{self, Assign, Names};
use crate::rpc::protocol::{Access, Span, method};
use crate::time::duration;

/// Read lines, pins or ports
///
/// Reading never changes a pin. A line reads as on or off, with active_low applied. A pin reads as
/// 1 or 0.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 get                  every line
  dio8255 get pump A0 B        pump=on, A0=1, B=0xfe
  dio8255 get --numeric pump   1")]
pub(super) struct Get {
    /// Lines, pins or ports [default: every line, or every port if there are no lines]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Print only the values, as numbers
    #[arg(long)]
    numeric: bool,
}

pub(super) fn get(args: Get, options: &Options) -> Result<u8> {
    let Readings { values } = options.call(method::Get(Names { names: args.names }))?;
    if args.numeric {
        output::lines(values.0.iter().filter_map(|(_, value)| value.number()))?;
    } else {
        output::values(&values, options.json)?;
    }
    Ok(0)
}

/// Exit 0 if the lines have all the given values, and 1 if not
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 test tank_low=off && echo full
  dio8255 test door=on B3=low")]
pub(super) struct Test {
    /// The values to test
    #[arg(value_name = "NAME=VALUE", required = true)]
    values: Vec<String>,
}

pub(super) fn test(args: Test, options: &Options) -> Result<u8> {
    let values = values(&args.values)?;
    let verdict = options.call(method::Test(Assign { values }))?;
    if options.json {
        output::json(&verdict)?;
    }
    Ok((!verdict.holds).into())
}

/// Wait until lines have the given values
///
/// The command returns once all the lines have their given values, or immediately if they already
/// do. With --json, it prints the values.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 wait ready=on --timeout 2s
  dio8255 wait door=off lid=off
  dio8255 wait --edge start=on         a press, and not a button that is taped down
  dio8255 wait --any part=on stop=on   prints part=on, stop=on or both")]
pub(super) struct Wait {
    /// The values to wait for
    #[arg(value_name = "NAME=VALUE", required = true)]
    values: Vec<String>,
    /// Return once any of the lines has its given value, and print those that do
    #[arg(long)]
    any: bool,
    /// Accept a value only if the line changes to it while this command waits. Without --any, every
    /// line must change
    #[arg(long)]
    edge: bool,
    /// Give up, with exit status 1, after this long
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    timeout: Option<Duration>,
}

pub(super) fn wait(args: Wait, options: &Options) -> Result<u8> {
    let request = method::Wait(request::Wait {
        values: values(&args.values)?,
        timeout: args.timeout.map(Span),
        any: args.any,
        edge: args.edge,
    });
    let timeout = args.timeout.map(|timeout| timeout + TIMEOUT);
    let Timed { values, .. } = options
        .connect(Access::Read)?
        .call_within(request, timeout)?;
    if options.json || args.any {
        output::values(&values, options.json)?;
    }
    Ok(0)
}

/// Print the edge counts that the daemon keeps
///
/// The command warns if the daemon has missed polls, since it may then have missed edges too.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 count
  dio8255 count flow --reset
  dio8255 count --set water=73205")]
pub(super) struct Count {
    /// Lines that have `count` in the config file [default: all of them]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Reset the counts to 0, without losing an edge
    #[arg(long)]
    reset: bool,
    /// Preset a count, for example to match a meter's dial
    #[arg(long, value_name = "NAME=N", value_parser = preset, conflicts_with = "reset")]
    set: Vec<(String, u64)>,
}

/// Parses `NAME=N`. The number is always decimal, because a meter's dial shows leading zeros.
fn preset(text: &str) -> Result<(String, u64)> {
    match text
        .split_once('=')
        .map(|(name, count)| (name, crate::rpc::protocol::number::decimal(count)))
    {
        Some((name, Some(count))) => Ok((name.to_owned(), count)),
        _ => {
            bail!(Usage, "this is not a name and a whole number of edges"; "write it like water=73205")
        }
    }
}

pub(super) fn count(Count { names, reset, set }: Count, options: &Options) -> Result<u8> {
    let set = set.into_iter().collect();
    let Counts {
        counts,
        missed_scans,
    } = options.call(method::Count(request::Count { names, reset, set }))?;
    if missed_scans > 0 {
        log::warn!(
            "polls were missed ({missed_scans}), so edges may have been too; a longer poll, or \
             priority under [daemon], makes that rarer"
        );
    }
    match options.json {
        true => output::json(&counts)?,
        false => output::lines(
            counts
                .0
                .iter()
                .map(|(name, count)| format!("{name}={count}")),
        )?,
    }
    Ok(0)
}
