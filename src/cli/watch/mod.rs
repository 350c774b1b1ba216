//! The `watch` command.

mod command;
mod edges;
mod feed;
#[cfg(feature = "vcd")]
mod waveform;

use std::ffi::OsString;
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde_json::json;

use self::command::Change;
use self::edges::{EdgeFilter, Edges};
use self::feed::{End, Feed};
use super::signals::Signals;
use super::{Options, output};
use crate::error::Result;
use crate::rpc::protocol::reply::Readings;
use crate::rpc::protocol::request::Names;
use crate::rpc::protocol::{Access, Notice, Values, method};
use crate::time::{duration, time_of_day};

/// Print each change as it happens, or run a command for it
///
/// Warnings about lost events and faults go to standard error. With --json they are part of the
/// output instead, and each event has its sequence number and timestamps.
///
/// If a command follows `--`, it is run for each change instead of printing the change. The
/// commands run one at a time, in order, and without a shell. The environment variables
/// DIO8255_NAME, DIO8255_VALUE and DIO8255_TIME describe the change.
///
/// Up to 1024 changes are queued while a slow command runs. Beyond that, only the latest change of
/// each name is kept, and a warning says how many were dropped. If the command fails, `watch`
/// prints a warning and continues.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 watch
  dio8255 watch door --count 1 --timeout 30s
  dio8255 watch bell --edges rising -- aplay chime.wav
  dio8255 watch door leak -- sh -c 'logger \"$DIO8255_NAME is $DIO8255_VALUE\"'
  dio8255 watch | while IFS== read -r name value; do echo \"$name is $value\"; done")]
pub(super) struct Args {
    /// Lines, pins or ports [default: every line]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Which changes to report, judged by the value after active_low is applied
    #[arg(long, value_enum, default_value = "both", ignore_case = true)]
    edges: Edges,
    /// Stop after this many changes
    #[arg(long, value_name = "N", value_parser = crate::rpc::protocol::number::argument)]
    count: Option<u64>,
    /// Stop, with exit status 1, after this long
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    timeout: Option<Duration>,
    /// Print the current values first, or run the command for those that --edges allows. No change
    /// is missed between these values and the first event
    #[arg(long)]
    initial: bool,
    /// Print the time before each change
    #[arg(long, conflicts_with = "command")]
    time: bool,
    /// Also write the changes to a waveform file in VCD format
    #[cfg(feature = "vcd")]
    #[arg(long, value_name = "FILE")]
    vcd: Option<std::path::PathBuf>,
    /// The command to run for each change, and its arguments
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub(super) fn run(args: Args, options: &Options) -> Result<u8> {
    if let Some(program) = args.command.first() {
        super::program::check(Path::new(program))?;
    }
    let mut session = options.connect(Access::Read)?;
    #[cfg(feature = "vcd")]
    let layout = args
        .vcd
        .as_ref()
        .map(|_| waveform::layout(&mut session))
        .transpose()?;
    let names = args.names.clone();
    let Readings { values } = session.call(method::Watch(Names { names }))?;
    let mut watcher = Watcher {
        feed: Feed::new(session, args.timeout),
        filter: EdgeFilter::new(args.edges, &values),
        signals: match args.command.is_empty() {
            true => Signals::while_printing()?,
            false => Signals::while_running_commands()?,
        },
        as_json: options.json && args.command.is_empty(),
        args: &args,
    };
    #[cfg(feature = "vcd")]
    let mut waveform = args
        .vcd
        .as_deref()
        .zip(layout)
        .map(|(path, layout)| waveform::Waveform::create(path, &layout, &args.names, &values))
        .transpose()?;
    let outcome = watcher.watch(&values, |_notice| {
        #[cfg(feature = "vcd")]
        waveform.iter_mut().try_for_each(|file| file.add(_notice))?;
        Ok(())
    });
    #[cfg(feature = "vcd")]
    waveform.map_or(Ok(()), waveform::Waveform::finish)?;
    match outcome {
        Ok(()) => Ok(0),
        Err(End::TimedOut) => Ok(1),
        Err(End::Failed(error)) => {
            watcher.warn_of_queued_changes();
            Err(error)
        }
        Err(End::Woken(wake)) => {
            watcher.warn_of_queued_changes();
            Ok(wake.finish())
        }
    }
}

/// Reports the changes of one `watch` command.
struct Watcher<'a> {
    args: &'a Args,
    as_json: bool,
    feed: Feed,
    filter: EdgeFilter,
    signals: Signals,
}

impl Watcher<'_> {
    /// Handles changes until `--count` is reached. `record` gets every notification, regardless of
    /// `--edges`.
    fn watch(
        &mut self,
        first: &Values,
        mut record: impl FnMut(&Notice) -> Result<()>,
    ) -> Result<(), End> {
        if self.args.initial {
            self.report_first(first)?;
        }
        let mut seen = 0;
        while self.args.count != Some(seen) {
            let notice = self.feed.next(&self.signals)?;
            record(&notice)?;
            if let Notice::Event(event) = &notice {
                if !self.filter.passes(event) {
                    continue;
                }
                seen += 1;
            }
            self.report(&notice)?;
        }
        Ok(())
    }

    fn report_first(&mut self, first: &Values) -> Result<(), End> {
        let Some(command) = self.args.command.split_first() else {
            return self.print(&output::show(first, self.as_json));
        };
        let time = &time_of_day(SystemTime::now());
        for (name, value) in &first.0 {
            if self.args.edges.can_end_at(value) {
                let change = Change { name, value, time };
                command::run(command, change, &mut self.feed, &self.signals)?;
            }
        }
        Ok(())
    }

    fn report(&mut self, notice: &Notice) -> Result<(), End> {
        if let (Notice::Event(event), Some(command)) = (notice, self.args.command.split_first()) {
            let change = Change {
                name: &event.name,
                value: &event.value,
                time: &event.time,
            };
            return command::run(command, change, &mut self.feed, &self.signals);
        }
        let line = describe(notice, self.args, self.as_json);
        line.map_or(Ok(()), |line| self.print(&(line + "\n")))
    }

    fn print(&self, text: &str) -> Result<(), End> {
        let interrupted = self.signals.print(text.as_bytes())?;
        interrupted.map_or(Ok(()), |(wake, _)| Err(End::Woken(wake)))
    }

    fn warn_of_queued_changes(&mut self) {
        let notices = std::iter::from_fn(|| self.feed.next_queued());
        let changes = notices.map(|notice| match notice {
            Notice::Event(event) => self.filter.passes(&event).into(),
            Notice::Lost { count } => count,
            _ => 0,
        });
        let count: u64 = changes.sum();
        if count > 0 && !self.args.command.is_empty() {
            log::warn!("the command was not run for the changes that were still waiting ({count})");
        }
    }
}

/// Returns a notification's line of output, if it has one.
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
