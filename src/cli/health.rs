//! The `health` command.

use serde_json::json;

use super::health_check::{HealthCheck, Verdict};
use super::logging::Printable;
use super::{Options, output};
use crate::error::Result;

/// The most problems that the one-line summary names. With `--json`, all of them are listed.
const MAX_NAMED: usize = 5;

/// Report the daemon's health in one line, as a monitoring plug-in
///
/// The command queries the daemon, and needs only the group dio8255-read.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  dio8255 health
  dio8255 health --json

Exit status:
  0  OK
  1  warning: over 1% of scans missed in five minutes, or a config change that is not applied
  2  critical: a fault, a trip, a latched input, or a daemon that is missing or not responding
  3  unknown: no permission, or a mistake in the options")]
pub(super) struct Args {}

pub(super) fn run(_: Args, options: &Options) -> Result<u8> {
    let (verdict, problems) = match HealthCheck::make(options) {
        Ok(health_check) => (health_check.verdict(), health_check.problems()),
        Err(error) => (
            Verdict::Unknown,
            vec![(Verdict::Unknown, error.to_string())],
        ),
    };
    let problems: Vec<String> = problems.into_iter().map(|(_, text)| text).collect();
    Ok(report(verdict, &problems, options.json))
}

/// Prints the verdict, and returns the exit status.
pub(super) fn report(verdict: Verdict, problems: &[String], json: bool) -> u8 {
    let word = match verdict {
        Verdict::Well => "OK",
        Verdict::Warning => "WARNING",
        Verdict::Critical => "CRITICAL",
        Verdict::Unknown => "UNKNOWN",
    };
    let printed = match json {
        true => output::json(&json!({ "health": word.to_lowercase(), "problems": problems })),
        false => output::line(format_args!("{word}: {}", sentence(problems))),
    };
    printed.map_or(Verdict::Unknown, |()| verdict) as u8
}

fn sentence(problems: &[String]) -> String {
    if problems.is_empty() {
        return "the daemon answers, with no fault and no trip".to_owned();
    }
    let (named, rest) = problems.split_at(problems.len().min(MAX_NAMED));
    let mut text = named.join(". ");
    if !rest.is_empty() {
        text += &format!(". And {} more", rest.len());
    }
    // A monitoring system treats the text after a `|` as performance data.
    Printable(text.replace('|', "¦")).to_string()
}
