//! The `status NAME…` command, which shows the named lines in detail.

use std::time::Duration;

use nix::unistd::User;

use super::logging::Printable;
use super::options::TIMEOUT;
use super::{Options, output, status};
use crate::error::Result;
use crate::rpc::protocol::explanation::{Change, Explanation};
use crate::rpc::protocol::reply::{LineStatus, Status};
use crate::rpc::protocol::request::{Names, StatusParams};
use crate::rpc::protocol::{Access, method};

/// How long the command waits for debounced inputs to settle. A chattering input never does.
const SETTLING_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn run(names: Vec<String>, options: &Options) -> Result<u8> {
    let mut session = options.connect(Access::Read)?;
    let request = method::Status(StatusParams {
        read: None,
        names: Some(names),
        explain: true,
    });
    let mut status = session.call_within(request.clone(), Some(TIMEOUT))?;
    let explanations = status.lines.iter().flat_map(|line| &line.explanation);
    let mut names = Vec::from_iter(explanations.flat_map(|it| it.unsettled.clone()));
    if !names.is_empty() {
        names.sort_unstable();
        names.dedup();
        // `watch` answers once the inputs have settled, and keeps them sampled. If it fails, the
        // second status says what is wrong with them.
        let _ = session.call_within(method::Watch(Names { names }), Some(SETTLING_TIMEOUT));
        status = session.call_within(request, Some(TIMEOUT))?;
    }
    if options.json {
        return output::json(&status).map(|()| 0);
    }
    let paragraphs = Vec::from_iter(status.lines.iter().map(|line| paragraph(line, &status)));
    output::bytes(paragraphs.join("\n").as_bytes()).map(|()| 0)
}

fn paragraph(line: &LineStatus, status: &Status) -> String {
    let value = line.value.as_ref().map_or("?".into(), ToString::to_string);
    let mut text = format!("{}={value}\n", line.name);
    let mut field = |label: &str, entries: Vec<String>| {
        for (index, entry) in entries.iter().enumerate() {
            let label = if index == 0 { label } else { "" };
            text += &format!("  {label:14}{}\n", Printable(entry));
        }
    };
    let pin = status::qualified(status, &line.card, line.chip, &line.pin);
    let polarity = if line.active_low { ", active-low" } else { "" };
    field("description", Vec::from_iter(line.description.clone()));
    field("pin", vec![format!("{pin}, {}{polarity}", line.direction)]);
    field("count", Vec::from_iter(line.count.map(|n| n.to_string())));
    if line.latched {
        field(
            "latched",
            vec![format!("until `dio8255 clear {}`", line.name)],
        );
    }
    let timers = status
        .timers
        .iter()
        .filter(|t| t.names.contains(&line.name));
    let timers = timers.map(|timer| match timer.remaining_ms {
        Some(_) => format!("{}, {} left", timer.kind, status::left(timer.remaining_ms)),
        None => timer.kind.clone(),
    });
    field("timers", timers.collect());
    if let Some(explanation) = &line.explanation {
        field("rules", explanation.rules.clone());
        if line.direction == "output" {
            let (last, last_on) = (&explanation.last_change, &explanation.last_turn_on);
            let describe = |it: &Change| change(it, status.info.monotonic_ns);
            field("turn-on now", verdict(explanation));
            field(
                "last change",
                last.as_ref()
                    .map_or(vec!["none recorded since the boot".into()], describe),
            );
            field(
                "last turn-on",
                last_on
                    .iter()
                    .filter(|_| last != last_on)
                    .flat_map(describe)
                    .collect(),
            );
        }
    }
    text
}

fn verdict(explanation: &Explanation) -> Vec<String> {
    let Explanation {
        refusals,
        unsettled,
        delay_ms,
        ..
    } = explanation;
    if !refusals.is_empty() {
        let refusals = refusals.iter();
        refusals
            .map(|it| format!("refused: {}", it.message))
            .collect()
    } else if !unsettled.is_empty() {
        vec![format!(
            "not known until these inputs have settled: {}",
            unsettled.join(", ")
        )]
    } else if delay_ms.is_some() {
        vec![format!(
            "allowed, after a wait of {}",
            status::left(*delay_ms)
        )]
    } else {
        vec!["allowed".to_owned()]
    }
}

fn change(change: &Change, now_ns: u64) -> Vec<String> {
    let age = Duration::from_nanos(now_ns.saturating_sub(change.monotonic_ns));
    let age = humantime::format_duration(Duration::from_secs(age.as_secs()));
    let user = change.uid.map(|uid| match User::from_uid(uid.into()) {
        Ok(Some(user)) => format!(", by {}", user.name),
        _ => format!(", by uid {uid}"),
    });
    let (value, time, user) = (&change.value, &change.time, user.unwrap_or_default());
    vec![
        format!("{value} at {time} ({age} ago){user}"),
        change.cause.clone(),
    ]
}
