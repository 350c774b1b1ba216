//! The `status` command.

use super::options::TIMEOUT;
use super::{Options, output};
use crate::error::Result;
use crate::rpc::protocol::reply::{CardStatus, LineStatus, Status};
use crate::rpc::protocol::request::StatusParams;
use crate::rpc::protocol::{Access, method};
use crate::time::duration::Show;

/// Show the cards, lines, timers and faults, or the details of the named lines
///
/// The command reads every port and writes nothing. Faults are shown, but do not change the exit
/// status.
///
/// With names, it shows those lines in detail: their rules, and everything that would refuse `set
/// NAME=on` at the moment. For an output, it also shows the last change and the last turn-on, each
/// with its time, cause and user. Changes are remembered until the machine reboots.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 status
  dio8255 status pump        why is it off, and who ran it last?
  dio8255 status --json")]
pub(super) struct Args {
    /// The lines to explain
    #[arg(value_name = "NAME")]
    names: Vec<String>,
}

pub(super) fn run(Args { names }: Args, options: &Options) -> Result<u8> {
    if !names.is_empty() {
        return super::explain::run(names, options);
    }
    let status = options
        .connect(Access::Read)?
        .call_within(method::Status(StatusParams::WITH_READINGS), Some(TIMEOUT))?;
    // Without a daemon, no preview is needed: this command has either applied the config file, or
    // lists the refusal among the faults.
    let preview = status
        .info
        .daemon
        .and_then(|_| super::health_check::preview(options).ok());
    if let Some(advice) = preview.and_then(|preview| preview.advice) {
        log::warn!("{advice}");
    }
    if options.json {
        return output::json(&status).map(|()| 0);
    }
    let info = &status.info;
    let daemon = info
        .daemon
        .map_or("no daemon".to_owned(), |pid| format!("daemon pid {pid}"));
    let mock = if info.mock { "mock, " } else { "" };
    let file = super::logging::Printable(info.config.as_deref().unwrap_or("no file"));
    output::line(format_args!("{mock}{daemon}, {file}"))?;
    let header = "CARD MODEL ADDRESS BACKEND MODE POLL IRQ OVERRUNS ANSWERED";
    section(header, status.cards.iter().map(card))?;
    section(
        "LINE PIN DIRECTION VALUE COUNT",
        status.lines.iter().map(|l| line(l, &status)),
    )?;
    let used = status.lines.iter().filter_map(|line| {
        let starts = line.starts.filter(|&starts| starts > 0)?;
        Some(vec![
            line.name.clone(),
            starts.to_string(),
            hours(line.on_time_ms?),
        ])
    });
    section("OUTPUT STARTS ON-TIME", used)?;
    let labelled = status.lines.iter().filter(|line| line.has_labels());
    section("LINE AMOUNT SCALE CLASS DESCRIPTION", labelled.map(labels))?;
    let timers = status.timers.iter().map(|timer| {
        let note = if timer.orphaned {
            "orphaned: its process died; run `dio8255 safe`"
        } else {
            ""
        };
        vec![
            timer.kind.clone(),
            timer.names.join(","),
            left(timer.remaining_ms),
            note.into(),
        ]
    });
    section("TIMER LINES LEFT", timers)?;
    let watchdogs = status.watchdogs.iter().map(|dog| {
        let state = match (dog.tripped, dog.remaining_ms) {
            (true, _) => "tripped",
            (false, Some(_)) => "running",
            (false, None) => "idle",
        };
        vec![
            dog.name.clone(),
            dog.lines.join(","),
            state.into(),
            left(dog.remaining_ms),
        ]
    });
    section("WATCHDOG LINES STATE LEFT", watchdogs)?;
    let feedbacks = status.lines.iter().filter_map(|line| {
        let state = match line.tripped {
            true => format!("tripped; run `dio8255 clear {}`", line.name),
            false => "ok".to_owned(),
        };
        Some(vec![line.name.clone(), line.feedback.clone()?, state])
    });
    section("FEEDBACK INPUT STATE", feedbacks)?;
    let latches = status.lines.iter().filter_map(|line| {
        let state = match line.latched {
            true => format!("latched; run `dio8255 clear {}`", line.name),
            false => "ok".to_owned(),
        };
        Some(vec![
            line.name.clone(),
            line.latch.as_ref()?.to_string(),
            state,
        ])
    });
    section("LATCH VALUE STATE", latches)?;
    let streams = status.streams.iter().map(|stream| {
        let port = qualified(&status, &stream.card, stream.chip, &stream.port);
        let (sent, received) = (stream.sent.to_string(), stream.received.to_string());
        vec![
            stream.name.clone(),
            port,
            stream.direction.clone(),
            sent,
            received,
        ]
    });
    section("STREAM PORT DIRECTION SENT RECEIVED", streams)?;
    let faults = status
        .info
        .faults
        .iter()
        .map(|f| vec![super::logging::Printable(&f.message).to_string()]);
    section("FAULT", faults).map(|()| 0)
}

/// Prints a table, unless it has no rows.
fn section(header: &str, rows: impl Iterator<Item = Vec<String>>) -> Result<()> {
    let header = header.split(' ').map(str::to_owned).collect();
    let rows: Vec<Vec<String>> = std::iter::once(header).chain(rows).collect();
    match rows.len() {
        1 => Ok(()),
        _ => output::line("").and_then(|()| output::table(&rows)),
    }
}

fn or_dash(cell: Option<impl ToString>) -> String {
    cell.map_or_else(|| "-".to_owned(), |cell| cell.to_string())
}

pub(super) fn left(millis: Option<u64>) -> String {
    or_dash(millis.map(|millis| match millis.div_ceil(1000) {
        ..=1 => format!("{millis}ms"),
        seconds @ ..60 => format!("{seconds}s"),
        seconds => format!("{}min {}s", seconds / 60, seconds % 60),
    }))
}

/// Formats a time as an hour meter shows it: `1234:05:09`.
fn hours(millis: u64) -> String {
    let seconds = millis / 1000;
    format!(
        "{}:{:02}:{:02}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    )
}

fn card(card: &CardStatus) -> Vec<String> {
    let words: Vec<_> = card
        .chips
        .iter()
        .map(|chip| format!("{:#04x}", chip.word))
        .collect();
    vec![
        card.name.clone(),
        card.model.clone(),
        or_dash(card.address.as_ref()),
        or_dash(card.backend.as_ref()),
        if card.set_up {
            words.join(",")
        } else {
            "not set up".to_owned()
        },
        Show(card.poll.0).to_string(),
        card.irq.clone(),
        card.overruns.to_string(),
        if card.answered { "yes" } else { "no" }.to_owned(),
    ]
}

fn line(line: &LineStatus, status: &Status) -> Vec<String> {
    let polarity = if line.active_low { ", active-low" } else { "" };
    vec![
        line.name.clone(),
        qualified(status, &line.card, line.chip, &line.pin),
        format!("{}{polarity}", line.direction),
        line.value
            .as_ref()
            .map_or("?".to_owned(), ToString::to_string),
        line.count.map_or(String::new(), |count| count.to_string()),
    ]
}

fn labels(line: &LineStatus) -> Vec<String> {
    let value = line.value.as_ref().and_then(|value| value.number());
    let text = |text: Option<&String>| or_dash(text.map(super::logging::Printable));
    vec![
        line.name.clone(),
        text(line.amount(value).as_ref()),
        or_dash(line.scale),
        text(line.device_class.as_ref()),
        text(line.description.as_ref()),
    ]
}

/// Prefixes pins with their card and chip, unless the config has only one chip.
pub(super) fn qualified(status: &Status, card: &str, chip: usize, pins: &str) -> String {
    match status.cards.as_slice() {
        [only] if only.chips.len() == 1 => pins.to_owned(),
        _ => format!("{card}:{chip}.{pins}"),
    }
}
