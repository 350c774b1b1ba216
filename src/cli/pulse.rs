//! The `pulse` command, which ends its pulse on any signal that it can catch.

use super::Options;
use super::options::values;
use super::signals::{Signals, Wake};
use crate::control::log_queue::LogWriter;
use crate::error::{ErrorKind, Result, bail};
use crate::rpc::protocol::{Access, Span, method, request};
use crate::time::duration;

/// Switch outputs for a time, once or repeatedly
///
/// NAME turns a line on. NAME=VALUE sets a line, a port or a range of pins to a number. When the
/// time is up, a line turns off, and pins return to their previous levels. If a line is already
/// being pulsed, it turns off when the later of the two pulses ends.
///
/// The command returns when the pulse is over. The exit status is 3 if the pulse was cut short, or
/// if a rule refused a turn-on. A signal ends the pulse. If this command is killed, the service
/// ends the pulse on time; without the service, the pulse ends within 100 ms. In both cases it
/// stops repeating. If this command only stops responding, the pulse keeps its timing.
///
/// NAME=off power-cycles a line. The line is kept off for DURATION, and then turns on again if
/// `set` had turned it on and its rules allow that. It turns on again on time even if this command
/// is interrupted or killed. It stays off if it is set off in the meantime, if `safe` is run, or if
/// the daemon stops or dies.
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
    /// The outputs, followed by a duration such as 500us, 10ms, 1.5s, 20min or 2h. A pin that
    /// belongs to no line is inverted unless it is given a value
    // The names and the duration share one list, because clap cannot find the end of the names if
    // an option follows them.
    #[arg(value_name = "NAME[=VALUE]", required = true)]
    words: Vec<String>,
    /// Repeat the pulse with this period, measured from start to start, until one of its lines is
    /// set off. This replaces an earlier repeating pulse on the same line
    #[arg(long, value_name = "PERIOD")]
    every: Option<String>,
    /// Stop after this many pulses
    #[arg(long, value_name = "N", requires = "every")]
    times: Option<u64>,
    /// Return as soon as the pulse has begun. This needs the service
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
    // Disconnect first, because a temporary daemon saves the totals when its last client leaves.
    drop(session);
    match interrupted {
        Some(wake) => Ok(Wake::finish(wake)),
        None => outcome.map(|_| 0),
    }
}
