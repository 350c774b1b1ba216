//! `pulse`, which ends its outputs on any signal that it can catch.

use super::Options;
use super::signals::{Signals, Wake};
use crate::duration;
use crate::error::{ErrorKind, Result, bail};
use crate::log_queue::LogWriter;
use crate::protocol::{Access, Span, method, request};

/// Turn lines on for a time, then off
///
/// It returns when the pulse is over, with status 3 if it was cut short. A signal ends the pulse.
/// If this command is killed, the service ends the pulse on time; without the service, the pulse
/// ends within 100 ms. If this command is frozen, the pulse ends on time.
#[derive(clap::Args)]
#[command(
    override_usage = "dio8255 pulse [OPTIONS] <NAME>... <DURATION>",
    after_help = "Examples:
  dio8255 pulse reset 50ms
  dio8255 pulse pump bed3 10min
  dio8255 pulse --detach siren 30s"
)]
pub(super) struct Pulse {
    /// Lines, and then a duration such as 500us, 10ms, 1.5s, 20min or 2h. A pin without a line is
    /// inverted, then restored
    // One list, because clap cannot find the end of the names if an option follows them.
    #[arg(value_name = "NAME", required = true)]
    words: Vec<String>,
    /// Return as soon as the lines are on; needs the daemon
    #[arg(long)]
    detach: bool,
}

/// Separates the names of a pulse from the duration that follows them.
fn names_and_duration(mut words: Vec<String>) -> Result<(Vec<String>, Span)> {
    let Some(last) = words.pop().filter(|_| !words.is_empty()) else {
        bail!(
            Usage,
            "pulse needs a NAME and a DURATION";
            "write it like `dio8255 pulse pump 5s`"
        );
    };
    let duration = duration::parse(&last).map_err(|cause| cause.with_kind(ErrorKind::Usage))?;
    Ok((words, Span(duration)))
}

pub(super) fn pulse(Pulse { words, detach }: Pulse, options: &Options) -> Result<u8> {
    let (names, duration) = names_and_duration(words)?;
    let request = method::Pulse(request::Pulse {
        detach,
        ..request::Pulse::new(names, duration.0)
    });
    let _log = LogWriter::to_stderr()?;
    let mut session = options.connect(Access::Write)?;
    let signals = Signals::all()?;
    let (outcome, interrupted) = signals.call(&mut session, request)?;
    // A temporary daemon saves the totals as its last client leaves.
    drop(session);
    match interrupted {
        Some(wake) => Ok(Wake::finish(wake)),
        None => outcome.map(|_| 0),
    }
}
