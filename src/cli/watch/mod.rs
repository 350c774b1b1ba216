//! `watch`.

use std::time::{Duration, Instant};

use serde_json::json;

use super::signals::Signals;
use super::{Options, output};
use crate::duration;
use crate::error::Result;
use crate::protocol::reply::Readings;
use crate::protocol::request::Names;
use crate::protocol::{Access, Incoming, Notice, method};

/// Print a line for each change, as it happens
///
/// Lost events and faults go to standard error; with --json they are lines of the output, and each
/// event has its sequence number and times.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 watch
  dio8255 watch door --count 1 --timeout 30s
  dio8255 watch | while IFS== read -r name value; do echo \"$name is $value\"; done")]
pub(super) struct Args {
    /// Lines, pins or ports [default: every line]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Stop after this many changes
    #[arg(long, value_name = "N", value_parser = crate::protocol::number::argument)]
    count: Option<u64>,
    /// Stop, with exit status 1, after this long
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    timeout: Option<Duration>,
    /// Print the present values first; no change falls between them and the events
    #[arg(long)]
    initial: bool,
    /// Put the time before each change
    #[arg(long)]
    time: bool,
    /// Also write a waveform file
    #[cfg(feature = "vcd")]
    #[arg(long, value_name = "FILE")]
    vcd: Option<std::path::PathBuf>,
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    let mut session = options.connect(Access::Read)?;
    #[cfg(feature = "vcd")]
    let layout = args
        .vcd
        .as_ref()
        .map(|_| waveform::layout(&mut session))
        .transpose()?;
    let names = args.names.clone();
    let Readings { values } = session.call(method::Watch(Names { names }))?;
    let deadline = args.timeout.map(|timeout| Instant::now() + timeout);
    let signals = Signals::while_printing()?;
    #[cfg(feature = "vcd")]
    let mut waveform = args
        .vcd
        .as_deref()
        .zip(layout)
        .map(|(path, layout)| waveform::Waveform::create(path, &layout, &args.names, &values))
        .transpose()?;
    if args.initial
        && let Some((wake, _)) = signals.print(output::show(&values, options.json).as_bytes())?
    {
        return Ok(wake.finish());
    }
    let (mut seen, mut wake) = (0, None);
    let status = loop {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        if args.count == Some(seen) {
            break Ok(0);
        } else if left == Some(Duration::ZERO) {
            break Ok(1);
        }
        match session.receive(left, signals.fd()) {
            Ok(Some(Incoming::Notice(notice))) => {
                #[cfg(feature = "vcd")]
                waveform
                    .iter_mut()
                    .try_for_each(|waveform| waveform.add(&notice))?;
                seen += u64::from(matches!(notice, Notice::Event(_)));
                let line = describe(&notice, &args, options.json).map(|line| line + "\n");
                if let Some((reason, _)) = signals.print(line.unwrap_or_default().as_bytes())? {
                    wake = Some(reason);
                    break Ok(0);
                }
            }
            Ok(Some(Incoming::Reply { .. })) => {}
            Ok(None) => {
                wake = signals.take();
                if wake.is_some() {
                    break Ok(0);
                }
            }
            Err(error) => break Err(error),
        }
    };
    #[cfg(feature = "vcd")]
    waveform.map_or(Ok(()), waveform::Waveform::finish)?;
    wake.map_or(status, |wake| Ok(wake.finish()))
}

/// A notice's line of output, if it has one.
fn describe(notice: &Notice, args: &Args, as_json: bool) -> Option<String> {
    match (notice, as_json) {
        (Notice::Event(event), true) => return serde_json::to_string(event).ok(),
        (Notice::Event(event), false) => {
            let change = output::assignment(&event.name, &event.value);
            return Some(if args.time {
                format!("{} {change}", event.time)
            } else {
                change
            });
        }
        (Notice::Lost { count }, true) => return Some(json!({ "lost": count }).to_string()),
        (
            Notice::Fault {
                card,
                active,
                message,
            },
            true,
        ) => {
            return Some(json!({ "fault": message, "card": card, "active": active }).to_string());
        }
        (Notice::Lost { count }, false) => log::warn!(
            "lost {count} events, since they were not read in time; the present values follow"
        ),
        (Notice::Fault { message, .. }, false) => log::warn!("{message}"),
        _ => {}
    }
    None
}

/// Feeds the waveform file from a subscription.
#[cfg(feature = "vcd")]
mod waveform {
    use std::path::Path;
    use std::time::{Duration, Instant};

    use crate::cli::vcd::Vcd;
    use crate::client::Session;
    use crate::config::PinName;
    use crate::error::Result;
    use crate::protocol::reply::Status;
    use crate::protocol::request::Look;
    use crate::protocol::{Notice, Value, Values, method};

    /// How late the scan that ends a debounce time may be.
    const LATE_SCAN: Duration = Duration::from_millis(100);

    pub(super) struct Waveform {
        vcd: Vcd,
        /// The engine's clock, which on the mock is not the machine's, and ours at that time.
        start: (u64, Instant),
    }

    pub(super) fn layout(session: &mut Session) -> Result<Status> {
        session.call(method::Status(Look::AT_PINS))
    }

    fn number(value: &Value) -> u32 {
        value.number().unwrap_or(0) as u32
    }

    impl Waveform {
        /// `names` are those that were asked for, and `first` has the ones that could be read.
        pub(super) fn create(
            path: &Path,
            status: &Status,
            names: &[String],
            first: &Values,
        ) -> Result<Self> {
            let signal = |(name, value): &(String, Value)| {
                let line = status.lines.iter().find(|line| line.name == *name);
                let pins = || PinName::parse(name).map_or(1, |pin| pin.mask.count_ones() as u8);
                (
                    name.clone(),
                    line.map_or_else(pins, |line| line.width),
                    Some(number(value)),
                )
            };
            // A name that comes again is left out, so these add the lines that cannot be read yet.
            let asked = status
                .lines
                .iter()
                .filter(|line| names.is_empty() || names.contains(&line.name));
            let debounce = asked.clone().filter_map(|line| line.debounce);
            let debounce = debounce.map(|span| span.0).max();
            let unknown = asked.map(|line| (line.name.clone(), line.width, None));
            let signals: Vec<_> = first.0.iter().map(signal).chain(unknown).collect();
            let start = (status.info.monotonic_ns, Instant::now());
            let mut vcd = Vcd::create(path, &signals, start.0)?;
            if let Some(debounce) = debounce {
                vcd.expect_delay(debounce + LATE_SCAN);
            }
            Ok(Self { vcd, start })
        }

        pub(super) fn add(&mut self, notice: &Notice) -> Result<()> {
            match notice {
                Notice::Event(event) => {
                    self.vcd
                        .change(&event.name, number(&event.value), event.monotonic_ns)
                }
                Notice::Lost { count } => self.vcd.lost(*count),
                _ => Ok(()),
            }
        }

        pub(super) fn finish(self) -> Result<()> {
            self.vcd
                .finish(self.start.0 + crate::duration::nanos(self.start.1.elapsed()))
        }
    }
}
