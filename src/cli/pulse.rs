//! `pulse`, which ends its outputs on any signal that it can catch.

use super::Options;
use super::options::values;
use super::signals::{Signals, Wake};
use crate::control::log_queue::LogWriter;
use crate::error::{ErrorKind, Result, bail};
use crate::rpc::protocol::{Access, Span, method, request};
use crate::time::duration;

/// Switch outputs for a time, once or repeatedly
///
/// NAME turns a line on, and NAME=VALUE gives a line, a port or a run of pins a number. Afterwards
/// a line goes off, and pins go back to their former levels. If a line is in a pulse already, it
/// goes off at the later of the two ends.
///
/// The command returns when the pulse is over, with status 3 if it was cut short or a rule refused
/// a turn-on. A signal ends the pulse. If this command is killed, the service ends the pulse on
/// time, and without the service it ends within 100 ms. Either way it stops repeating. If this
/// command is frozen, the pulse keeps its times.
///
/// NAME=off is a power cycle. The line is kept off for the time, and then comes back on if `set` had
/// it on and its rules allow. It comes back on time even if this command is interrupted or killed.
/// It stays off if it is set off meanwhile, after `safe`, and if the daemon stops or dies.
#[derive(clap::Args)]
#[command(
    override_usage = "dio8255 pulse [OPTIONS] <NAME[=VALUE]>... <DURATION>",
    after_help = "Examples:
  dio8255 pulse pump bed3 10min
  dio8255 pulse trigger=42 5ms
  dio8255 pulse router=off 10s
  dio8255 pulse buzzer 100ms --every 300ms --times 3
  dio8255 pulse --detach amber 500ms --every 1s"
)]
pub(super) struct Pulse {
    /// Outputs, and then a duration such as 500us, 10ms, 1.5s, 20min or 2h. A pin with no line and
    /// no value is inverted
    // One list, because clap cannot find the end of the names if an option follows them.
    #[arg(value_name = "NAME[=VALUE]", required = true)]
    words: Vec<String>,
    /// Repeat with this period, from start to start, until a line is set off. This replaces an
    /// earlier repeating pulse of the same line
    #[arg(long, value_name = "PERIOD")]
    every: Option<String>,
    /// Stop after this many pulses
    #[arg(long, value_name = "N", requires = "every")]
    times: Option<u64>,
    /// Return as soon as the pulse has begun; needs the daemon
    #[arg(long)]
    detach: bool,
}

fn span(text: &str) -> Result<Span> {
    let duration = duration::parse(text).map_err(|cause| cause.with_kind(ErrorKind::Usage));
    duration.map(Span)
}

fn request_of(mut args: Pulse) -> Result<request::Pulse> {
    let Some(last) = args
        .words
        .pop()
        .filter(|last| !args.words.is_empty() && !last.contains('='))
    else {
        bail!(
            Usage,
            "pulse needs a NAME and a DURATION";
            "write it like `dio8255 pulse pump 5s`"
        );
    };
    let Span(duration) = span(&last)?;
    let (assignments, names): (Vec<_>, _) =
        args.words.into_iter().partition(|word| word.contains('='));
    Ok(request::Pulse {
        values: values(&assignments)?,
        every: args.every.as_deref().map(span).transpose()?,
        times: args.times,
        detach: args.detach,
        ..request::Pulse::new(names, duration)
    })
}

pub(super) fn pulse(args: Pulse, options: &Options) -> Result<u8> {
    let request = method::Pulse(request_of(args)?);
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
