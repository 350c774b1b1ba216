//! Prints results to standard output, and errors to standard error.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

use super::logging;
use crate::config::PinName;
use crate::error::{Error, Result};
use crate::rpc::protocol::wire::Failure;
use crate::rpc::protocol::{Value, Values};

/// Writes to standard output and flushes it. A closed pipe is ignored, so the command runs to its
/// end and returns its own exit status. For `test` and `doctor`, that status is the answer.
pub(super) fn bytes(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.map_err(|cause| Error::io("write the output", cause)),
    }
}

pub(super) fn line(text: impl Display) -> Result<()> {
    bytes(format!("{text}\n").as_bytes())
}

pub(super) fn lines(lines: impl Iterator<Item = impl Display>) -> Result<()> {
    let text: String = lines.map(|line| format!("{line}\n")).collect();
    bytes(text.as_bytes())
}

pub(super) fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string(value).map_err(|cause| Error::io("write JSON", cause))?)
}

/// Prints rows with their columns aligned.
pub(super) fn table(rows: &[Vec<String>]) -> Result<()> {
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    let width = |column| rows.iter().filter_map(move |row| row.get(column));
    let widths: Vec<usize> = (0..columns)
        .map(|column| {
            width(column)
                .map(|cell: &String| cell.chars().count())
                .max()
                .unwrap_or(0)
        })
        .collect();
    lines(rows.iter().map(|row| {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, &width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    }))
}

/// Formats a name and its value, such as `pump=on`, `A0=1`, `A=0xfe` or `speed=7`.
pub(super) fn assignment(name: &str, value: &Value) -> String {
    format!("{name}={}", self::value(name, value))
}

/// Formats the part of an [`assignment`] that follows the `=`.
pub(super) fn value(name: &str, value: &Value) -> String {
    match (PinName::parse(name).filter(|pin| pin.whole), value) {
        (Some(pin), Value::Number(byte)) if pin.mask == 0xff => format!("{byte:#04x}"),
        (Some(_), Value::Number(half)) => format!("{half:#x}"),
        _ => value.to_string(),
    }
}

/// Formats values, either one per line or as a single line of JSON.
pub(super) fn show(values: &Values, as_json: bool) -> String {
    match as_json {
        true => serde_json::to_string(values).unwrap_or_default() + "\n",
        false => values
            .0
            .iter()
            .map(|(name, value)| assignment(name, value) + "\n")
            .collect(),
    }
}

pub(super) fn values(values: &Values, as_json: bool) -> Result<()> {
    bytes(show(values, as_json).as_bytes())
}

pub(super) fn error(error: &Error, as_json: bool) {
    let text = match as_json {
        true => serde_json::json!({ "error": Failure::from(error) }).to_string(),
        false => format!("dio8255: {}", logging::Printable(error)),
    };
    let priority = if logging::in_journal() { "<3>" } else { "" };
    // If standard error is closed, only the exit status can report the error.
    let _ = writeln!(io::stderr(), "{priority}{text}");
}
