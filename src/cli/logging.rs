//! Configures logging to a terminal, a file or the journal, and to the system log.

use std::fmt::{self, Display, Write as _};
use std::io::Write;
use std::time::SystemTime;

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::control::log_queue::{self, LogQueue};

/// The kind of process that is logging, which decides the default level and the format.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Style {
    /// An ordinary command, which logs only warnings and errors, without timestamps.
    Command,
    /// The service or a bridge, whose log goes wherever its user sends it.
    Service,
    /// A temporary daemon or a supervisor, whose own log is a file that few users know of.
    Helper,
}

/// Displays text with its control characters escaped, so that a name cannot forge a log line.
pub(super) struct Printable<T>(pub T);

impl<T: Display> Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(Escaping(f), "{}", self.0)
    }
}

/// Whether a character must be escaped. This includes Unicode's line separators and text direction
/// controls.
fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A writer that escapes control characters.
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

/// The log target of an engine that runs in this process.
const ENGINE: &str = "dio8255::control::engine";
/// The log target of the lines that a temporary daemon has forwarded to this command.
const FORWARDED: &str = "dio8255::cli::direct::link";

/// The destinations of one log line.
#[derive(Debug, Eq, PartialEq)]
struct Destinations {
    own_log: bool,
    system_log: bool,
}

/// Decides where each log line goes. Without the service, nothing else would log what is switched
/// on a real card. So the process that makes a write sends its log line to the system log, and no
/// other process does.
#[derive(Clone, Copy)]
struct Routing {
    style: Style,
    mock: bool,
    /// Whether standard error also leads to the system log, in which case a line must not go to
    /// both.
    journal: bool,
}

impl Routing {
    fn uses_system_log(self) -> bool {
        !self.mock && self.style != Style::Service
    }

    fn destinations(self, metadata: &Metadata<'_>) -> Destinations {
        let (target, is_kept) = (metadata.target(), metadata.level() <= Level::Info);
        let is_kept = is_kept && self.uses_system_log();
        let system_log = is_kept && (self.style == Style::Helper || target.starts_with(ENGINE));
        let is_in_system_log = system_log || is_kept && target == FORWARDED;
        Destinations {
            own_log: !(self.journal && is_in_system_log),
            system_log,
        }
    }
}

struct Logger {
    own_log: env_logger::Logger,
    routing: Routing,
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.own_log.enabled(metadata) || self.routing.destinations(metadata).system_log
    }

    fn log(&self, record: &Record<'_>) {
        let destinations = self.routing.destinations(record.metadata());
        if destinations.system_log {
            log_queue::send_to_system_log(record.level(), &Printable(record.args()));
        }
        if destinations.own_log {
            self.own_log.log(record);
        }
    }

    fn flush(&self) {}
}

pub(super) fn start(style: Style, mock: bool) {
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
        log_queue::copy(record.level(), record.args());
        let message = Printable(record.args());
        match style {
            _ if journal => writeln!(out, "{priority}{message}"),
            Style::Command => writeln!(out, "dio8255: {label}{message}"),
            Style::Service | Style::Helper => {
                let time = humantime::format_rfc3339_micros(SystemTime::now());
                writeln!(out, "{time} {label}{message}")
            }
        }
    });
    let (own_log, routing) = (
        logger.build(),
        Routing {
            style,
            mock,
            journal,
        },
    );
    log::set_max_level(match routing.uses_system_log() {
        true => own_log.filter().max(LevelFilter::Info),
        false => own_log.filter(),
    });
    // This fails only if the process has a logger already.
    let _ = log::set_logger(Box::leak(Box::new(Logger { own_log, routing })));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many times a log line from one process reaches the system log, directly or through
    /// standard error.
    fn copies(style: Style, target: &str, mock: bool, journal: bool) -> u8 {
        let line = Metadata::builder()
            .level(Level::Info)
            .target(target)
            .build();
        let to = Routing {
            style,
            mock,
            journal,
        }
        .destinations(&line);
        u8::from(to.system_log) + u8::from(to.own_log && journal)
    }

    #[test]
    fn a_write_to_a_real_card_reaches_the_system_log_once_and_one_to_the_mock_never() {
        let switch = "dio8255::control::engine::flush";
        for journal in [false, true] {
            assert_eq!(copies(Style::Command, switch, false, journal), 1);
            assert_eq!(copies(Style::Command, FORWARDED, false, journal), 0);
            assert_eq!(
                copies(Style::Service, switch, false, journal),
                u8::from(journal)
            );
        }
        assert_eq!(copies(Style::Helper, switch, false, false), 1);
        for style in [Style::Command, Style::Service, Style::Helper] {
            assert_eq!(copies(style, switch, true, false), 0);
        }
    }
}
