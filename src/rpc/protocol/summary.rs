//! Formats a request like a command line, for the log.

use super::request::{Request, WatchdogAction};
use super::value::Map;

/// The most characters of a request that the log shows.
const MAX_LENGTH: usize = 160;

fn assignments<V: std::fmt::Display>(map: &Map<V>) -> impl Iterator<Item = String> {
    map.0.iter().map(|(name, value)| format!("{name}={value}"))
}

/// A method with its arguments, as in `pulse bed3`. What is too long is cut off.
pub(crate) fn of_names(method: &str, arguments: impl IntoIterator<Item = String>) -> String {
    let mut text = method.to_owned();
    for argument in arguments {
        // Quote unusual arguments, so that none can be mistaken for the rest of the log line.
        let is_plain = |c: char| c.is_alphanumeric() || "_-.:=".contains(c);
        text = match argument.chars().all(is_plain) {
            true => format!("{text} {argument}"),
            false => format!("{text} {argument:?}"),
        };
        if let Some((end, _)) = text.char_indices().nth(MAX_LENGTH) {
            let is_in_quotes = text.len() - end > 1 && text.ends_with('"');
            return format!("{}…{}", &text[..end], if is_in_quotes { "\"" } else { "" });
        }
    }
    text
}

/// A method with the names and values that it was given, as in `set pump=on`.
pub(crate) fn of_values(method: &str, values: &super::Values) -> String {
    of_names(method, assignments(values))
}

impl Request {
    pub(crate) fn summary(&self) -> String {
        use Request as R;
        let arguments: Vec<String> = match self {
            R::Set(p) => return of_values(self.method(), &p.values),
            R::Hold(p) => return of_values(self.method(), &p.values),
            R::SimDrive(p) => return of_values(self.method(), &p.values),
            R::Toggle(p) => p.names.clone(),
            R::Pulse(p) => Vec::from_iter(p.names.iter().cloned().chain(assignments(&p.values))),
            R::Bsr(p) => vec![p.bit.to_string(), p.value.to_string()],
            R::Count(p) if p.reset => [&["--reset".to_owned()], &*p.names].concat(),
            R::Count(p) => assignments(&p.set).collect(),
            R::Mode(p) => {
                let word = p.word.iter().map(ToString::to_string);
                let mode = word.chain(assignments(&p.directions));
                p.chip.iter().cloned().chain(mode).collect()
            }
            R::Watchdog(p) => match p.action {
                WatchdogAction::Feed => vec!["feed".to_owned(), p.name.clone()],
                WatchdogAction::Clear => vec!["clear".to_owned(), p.name.clone()],
            },
            R::Release(p) => p.names.clone().unwrap_or_default(),
            R::Clear(p) => vec![p.name.clone()],
            R::Reinit(p) => p.cards.clone(),
            R::Send(p) => vec![p.stream.clone()],
            R::Recv(p) => vec![p.stream.clone()],
            _ => Vec::new(),
        };
        of_names(self.method(), arguments)
    }
}
