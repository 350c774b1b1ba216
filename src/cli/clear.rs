//! The `clear` command.

use super::Options;
use crate::error::Result;
use crate::rpc::protocol::reply::Done;
use crate::rpc::protocol::request::{self, StatusParams};
use crate::rpc::protocol::{Access, method};

/// Clear a latched input, a feedback or watchdog trip, or a max_on lockout
///
/// Clearing turns nothing on. An input that still has the value that latches it stays latched, and
/// the exit status is 3. If an output is off but its feedback contact is still closed, it trips
/// again, and the command prints a warning.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 clear stop
  dio8255 clear pump")]
pub(super) struct Args {
    /// An input with `latch`, an output with `feedback` or `max_on`, or a [watchdog.NAME] table
    name: String,
}

pub(super) fn run(Args { name }: Args, options: &Options) -> Result<u8> {
    let mut session = options.connect(Access::Write)?;
    let Done {} = session.call(method::Clear(request::Clear { name: name.clone() }))?;
    let lines = session
        .call(method::Status(StatusParams::WITHOUT_READING))?
        .lines;
    let tripped = lines
        .into_iter()
        .find(|line| line.name == name && line.tripped);
    if let Some(input) = tripped.and_then(|line| line.feedback) {
        log::warn!("{name} has tripped again, since {input} is still on; free its contact first");
    }
    Ok(0)
}
