//! Sets the logger up for a terminal, a file or the journal.

use std::fmt::{self, Display, Write as _};
use std::io::Write;
use std::time::SystemTime;

use log::Level;

use crate::log_queue::LogQueue;

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Style {
    /// Warnings only, and no time.
    Command,
    /// A process that runs for long: the daemon, a guard or a bridge.
    Service,
}

/// Shows text with its control characters escaped, so that no name can forge a line.
pub(super) struct Printable<T>(pub T);

impl<T: Display> Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .to_string()
            .chars()
            .try_for_each(|c| match c.is_control() {
                true => c.escape_debug().fmt(f),
                false => f.write_char(c),
            })
    }
}

/// Whether standard error is the journal, which reads a priority from the start of each line.
pub(super) fn in_journal() -> bool {
    std::env::var("JOURNAL_STREAM").is_ok_and(|stream| {
        let stderr = nix::sys::stat::fstat(std::io::stderr());
        stderr.is_ok_and(|stderr| stream == format!("{}:{}", stderr.st_dev, stderr.st_ino))
    })
}

pub(super) fn start(style: Style) {
    let journal = in_journal();
    let level = match style {
        Style::Command if !journal => "warn",
        _ => "warn,dio8255=info",
    };
    let mut logger = env_logger::Builder::new();
    logger.parse_filters(std::env::var("DIO8255_LOG").as_deref().unwrap_or(level));
    logger.target(env_logger::Target::Pipe(Box::new(LogQueue)));
    logger.format(move |out, record| {
        let (priority, label) = match record.level() {
            Level::Error => ("<3>", "error: "),
            Level::Warn => ("<4>", "warning: "),
            Level::Info => ("<6>", ""),
            Level::Debug | Level::Trace => ("<7>", "debug: "),
        };
        let start = match style {
            _ if journal => priority.to_owned(),
            Style::Command => format!("dio8255: {label}"),
            Style::Service => format!(
                "{} {label}",
                humantime::format_rfc3339_micros(SystemTime::now())
            ),
        };
        writeln!(out, "{start}{}", Printable(record.args()))
    });
    logger.init();
}
