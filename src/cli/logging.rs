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
    /// A process that runs for long: the daemon, a supervisor or a bridge.
    Service,
}

/// Shows text with its control characters escaped, so that no name can forge a line.
pub(super) struct Printable<T>(pub T);

impl<T: Display> Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(Escaping(f), "{}", self.0)
    }
}

/// Unicode's line separators and changes of direction count too.
fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Passes text on, with its control characters escaped.
struct Escaping<W>(W);

impl<W: fmt::Write> fmt::Write for Escaping<W> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            return self.0.write_str(text);
        }
        text.chars().try_for_each(|c| match is_control(c) {
            true => write!(self.0, "{}", c.escape_debug()),
            false => self.0.write_char(c),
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
        crate::log_queue::copy(record.level(), record.args());
        let message = Printable(record.args());
        match style {
            _ if journal => writeln!(out, "{priority}{message}"),
            Style::Command => writeln!(out, "dio8255: {label}{message}"),
            Style::Service => {
                let time = humantime::format_rfc3339_micros(SystemTime::now());
                writeln!(out, "{time} {label}{message}")
            }
        }
    });
    logger.init();
}
