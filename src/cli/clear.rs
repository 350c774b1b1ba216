//! `clear`.

use super::Options;
use crate::error::Result;
use crate::protocol::reply::Done;
use crate::protocol::{method, request};

/// Clear the trip of a line's feedback, or of a watchdog
///
/// It turns nothing on. A line whose contact is still closed while it is off trips again.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 clear pump")]
pub(super) struct Args {
    /// A line with feedback, or a watchdog
    name: String,
}

pub(super) fn run(Args { name }: Args, options: &Options) -> Result<u8> {
    options
        .call(method::Clear(request::Clear { name }))
        .map(|Done {}| 0)
}
