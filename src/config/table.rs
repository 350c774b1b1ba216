//! Typed access to TOML tables, with errors that carry file and line.

use fmt::Display;
use std::cell::OnceCell;
use std::fmt;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::parse::Source;
use crate::error::{Error, ErrorKind, Result, error, nearest};
use crate::rpc::protocol::{Value, number};
use crate::time::duration;

const MAX_NAME: usize = 64;
const MAX_MESSAGE: usize = 1000;

/// A parsed TOML text, with the source and text that error messages need.
pub(super) struct Document<'a> {
    source: &'a Source,
    text: &'a str,
    root: DeTable<'a>,
    /// The first error that was given to [`Table::refuse`].
    pub refusal: OnceCell<Error>,
}

impl<'a> Document<'a> {
    pub(super) fn parse(source: &'a Source, text: &'a str) -> Result<Self> {
        let mut document = Self {
            source,
            text,
            root: DeTable::new(),
            refusal: OnceCell::new(),
        };
        if let Err((offset, error)) = super::bounds::check(text) {
            return Err(error.reworded(|cause| document.error(offset, cause).to_string()));
        }
        match DeTable::parse(text) {
            Ok(root) => document.root = root.into_inner(),
            Err(cause) => return Err(document.syntax_error(&cause)),
        }
        Ok(document)
    }

    pub(super) fn root(&self) -> Table<'_> {
        Table {
            document: self,
            kind: "",
            name: "",
            start: 0,
            entries: &self.root,
        }
    }

    fn line_number(&self, offset: usize) -> usize {
        let before = self.text.bytes().take(offset);
        1 + before.filter(|&byte| byte == b'\n').count()
    }

    fn error(&self, offset: usize, message: impl Display) -> Error {
        let line = self.line_number(offset);
        error!(
            Config,
            "{}:{line}: {}",
            self.source,
            shortened(message.to_string())
        )
    }

    fn syntax_error(&self, cause: &toml::de::Error) -> Error {
        let offset = cause.span().map_or(0, |span| span.start);
        let line = self.text.lines().nth(self.line_number(offset) - 1);
        let line: String = line.unwrap_or("").trim_ascii().chars().take(80).collect();
        let fix = syntax_fix(&line, cause.message());
        let shown = |c: char| match c.is_ascii_graphic() || c == ' ' || c.is_alphanumeric() {
            true => c.to_string(),
            false => c.escape_debug().to_string(),
        };
        let line: String = line.chars().map(shown).collect();
        self.error(offset, format!("{} in `{line}`", cause.message()))
            .with_fix(fix)
    }
}

/// A table such as `[line.pump]`.
pub(super) struct Table<'a> {
    document: &'a Document<'a>,
    kind: &'a str,
    pub name: &'a str,
    start: usize,
    entries: &'a DeTable<'a>,
}

impl<'a> Table<'a> {
    /// An error at a key's line, or at the table's if the key is absent.
    pub(super) fn error(&self, key: &str, message: impl Display) -> Error {
        let entry = self.entries.get_key_value(key);
        let offset = entry.map_or(self.start, |(key, _)| key.span().start);
        let title = match (self.kind, self.name) {
            ("", "") => String::new(),
            ("", name) => format!("[{name}]: "),
            (kind, name) => format!("[{kind}.{name}]: "),
        };
        self.document.error(offset, format!("{title}{message}"))
    }

    /// Converts `error` to a config error at a key's line. It keeps its suggested fix.
    pub(super) fn locate(&self, key: &str, error: Error) -> Error {
        let located = error.reworded(|cause| self.error(key, cause).to_string());
        located.with_kind(ErrorKind::Config)
    }

    /// Like `Config::refuse`, for a reader that has only the table.
    pub(super) fn refuse(&self, key: &str, error: Error) {
        let refusal = &self.document.refusal;
        refusal.get_or_init(|| self.locate(key, error));
    }

    /// The table's keys, in the order in which they were written.
    pub(super) fn keys(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let mut keys: Vec<_> = self.entries.keys().collect();
        keys.sort_unstable_by_key(|key| key.span().start);
        keys.into_iter().map(|key| key.get_ref().as_ref())
    }

    /// A line of TOML that gives a key the value that it has here, if it has one.
    pub(super) fn assignment(&self, key: &str) -> Option<String> {
        let value = self.document.text.get(self.entries.get(key)?.span())?;
        Some(format!("{key} = {value}\n"))
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    /// Refuses any key that is not known.
    pub(super) fn allow(&self, known: &[&str]) -> Result<()> {
        let Some(key) = self.keys().find(|key| !known.contains(key)) else {
            return Ok(());
        };
        let fix = match nearest(key, known.iter().copied()) {
            Some(near) => format!("did you mean {near:?}?"),
            None => format!("the keys here are {}", known.join(", ")),
        };
        Err(self
            .error(key, format!("unknown key {key:?}"))
            .with_fix(fix))
    }

    fn typed<T>(
        &self,
        key: &str,
        expected: impl fmt::Display,
        pick: impl FnOnce(&'a Spanned<DeValue<'a>>) -> Option<T>,
    ) -> Result<Option<T>> {
        let wrong = || self.error(key, format!("{} must be {expected}", key.escape_debug()));
        let value = self.entries.get(key);
        value.map(|value| pick(value).ok_or_else(wrong)).transpose()
    }

    /// Turns an absent key into an error that shows an `example` value.
    pub(super) fn require<T>(&self, key: &str, example: &str, value: Option<T>) -> Result<T> {
        let missing = || error!(Config, "{key} is missing"; "add {key} = {example}");
        value.ok_or_else(|| self.locate(key, missing()))
    }

    pub(super) fn table(&self, key: &'a str, expected: &str) -> Result<Option<Self>> {
        self.typed(key, expected, |value| {
            let nested = !self.kind.is_empty();
            Some(Self {
                document: self.document,
                kind: if nested { self.kind } else { self.name },
                name: if nested { self.name } else { key },
                start: value.span().start,
                entries: value.get_ref().as_table()?,
            })
        })
    }

    /// The `[kind.NAME]` tables, in the file's order.
    pub(super) fn named(&self, kind: &'a str) -> Result<Vec<Self>> {
        let expected = format!("in a table with a name, as in [{kind}.NAME]");
        let Some(group) = self.table(kind, &expected)? else {
            return Ok(Vec::new());
        };
        let mut tables = Vec::new();
        for name in group.keys() {
            let plain = |c: char| c.is_alphanumeric() || c == '_' || c == '-';
            let fits = (1..=MAX_NAME).contains(&name.len()) && !name.starts_with('-');
            if !fits || !name.chars().all(plain) {
                let fix = format!("use up to {MAX_NAME} letters, digits, _ and -, with no - first");
                return Err(group
                    .error(name, format!("{name:?} cannot be a name"))
                    .with_fix(fix));
            }
            tables.extend(group.table(name, &expected)?);
        }
        tables.sort_by_key(|table| table.start);
        Ok(tables)
    }

    pub(super) fn text(&self, key: &str) -> Result<Option<&'a str>> {
        self.typed(key, "text in quotes", |value| value.get_ref().as_str())
    }

    pub(super) fn flag(&self, key: &str) -> Result<Option<bool>> {
        let expected = "true or false, without quotes";
        self.typed(key, expected, |value| value.get_ref().as_bool())
    }

    pub(super) fn integer(&self, key: &str) -> Result<Option<i64>> {
        self.typed(key, "a whole number", integer)
    }

    pub(super) fn integers(&self, key: &str) -> Result<Option<Vec<i64>>> {
        self.typed(key, "a list of numbers, as in [0, 4]", |value| {
            value.get_ref().as_array()?.iter().map(integer).collect()
        })
    }

    pub(super) fn texts(&self, key: &str) -> Result<Option<Vec<&'a str>>> {
        self.typed(key, "a list of names, as in [\"pump\"]", |value| {
            let items = value.get_ref().as_array()?.iter();
            items.map(|item| item.get_ref().as_str()).collect()
        })
    }

    /// A list of strings, or a single string without brackets.
    pub(super) fn text_or_texts(
        &self,
        key: &str,
        expected: impl fmt::Display,
    ) -> Result<Option<Vec<&'a str>>> {
        self.typed(key, expected, |value| match value.get_ref() {
            DeValue::Array(items) => items.iter().map(|item| item.get_ref().as_str()).collect(),
            other => Some(vec![other.as_str()?]),
        })
    }

    /// A number, whole or not.
    pub(super) fn number(&self, key: &str) -> Result<Option<f64>> {
        self.typed(key, "a number, without quotes", |value| {
            match value.get_ref() {
                DeValue::Float(number) => number.as_str().parse().ok(),
                _ => integer(value).map(|whole| whole as f64),
            }
        })
    }

    /// Text, or a number as it was written, so that `300` and `0x12c` differ.
    pub(super) fn literal(&self, key: &str) -> Result<Option<&'a str>> {
        self.literal_for(key, "a number or text")
    }

    fn literal_for(&self, key: &str, expected: &str) -> Result<Option<&'a str>> {
        self.typed(key, expected, |value| match value.get_ref() {
            DeValue::Integer(_) | DeValue::Float(_) => self.document.text.get(value.span()),
            other => other.as_str(),
        })
    }

    pub(super) fn value(&self, key: &str) -> Result<Option<Value>> {
        let expected = "\"on\", \"off\" or a number";
        self.typed(key, expected, |value| match value.get_ref() {
            DeValue::Boolean(on) => Some(Value::Bool(*on)),
            DeValue::String(text) => Some(text.as_ref().into()),
            _ => integer(value)?.try_into().ok().map(Value::Number),
        })
    }

    /// A duration of at least `least`.
    pub(super) fn duration(&self, key: &str, least: Duration) -> Result<Option<Duration>> {
        let Some(text) = self.literal_for(key, "a duration in quotes, such as \"500ms\"")? else {
            return Ok(None);
        };
        match duration::parse(text) {
            Ok(span) if span >= least => Ok(Some(span)),
            Ok(_) => Err(self.error(
                key,
                format!("{key} must be at least {}", duration::Show(least)),
            )),
            Err(cause) => Err(self.locate(key, cause.about(key))),
        }
    }

    /// One of a few words, in any letter case.
    pub(super) fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let words = Words(choices);
        let as_text = |value: &'a Spanned<DeValue<'a>>| value.get_ref().as_str();
        let Some(text) = self.typed(key, format_args!("text in quotes: {words}"), as_text)? else {
            return Ok(None);
        };
        match choices
            .iter()
            .find(|c| c.0.eq_ignore_ascii_case(text.trim()))
        {
            Some((_, choice)) => Ok(Some(*choice)),
            None => {
                let wrong = error!(Config, "{key} cannot be {text:?}"; "write {words}");
                Err(self.locate(key, wrong))
            }
        }
    }
}

/// Shows the words of a choice, as in `"input" or "output"`.
struct Words<'a, T>(&'a [(&'a str, T)]);

impl<T> fmt::Display for Words<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quoted: Vec<_> = self.0.iter().map(|(word, _)| format!("{word:?}")).collect();
        f.write_str(&quoted.join(" or "))
    }
}

/// Truncates a message. It may quote a key or string, which can be as long as the whole config
/// file.
fn shortened(mut message: String) -> String {
    if let Some((end, _)) = message.char_indices().nth(MAX_MESSAGE) {
        message.replace_range(end.., "…");
    }
    message
}

fn integer(value: &Spanned<DeValue<'_>>) -> Option<i64> {
    match value.get_ref() {
        DeValue::Integer(whole) => i64::from_str_radix(whole.as_str(), whole.radix()).ok(),
        DeValue::Float(float) => number::decimal(float.as_str())?.try_into().ok(),
        _ => None,
    }
}

/// The fix for a line that is not TOML.
fn syntax_fix(line: &str, cause: &str) -> String {
    let outside_quotes: Vec<_> = line.split(['"', '\'']).step_by(2).collect();
    let outside_quotes = outside_quotes.join("\"");
    let code = outside_quotes.split('#').next().unwrap_or("").trim_ascii();
    let mut words = code.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '-');
    let value = code.rsplit_once('=').map_or("", |(_, value)| value);
    let value = value.trim_matches([' ', '\t', '}']);
    let has_leading_zero =
        value.len() > 1 && value.starts_with('0') && value.bytes().all(|b| b.is_ascii_digit());
    let fix = if code.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with plain ones"
    } else if code.contains(|c: char| !c.is_ascii() && !c.is_alphanumeric()) {
        "retype the line, which has a character that only looks plain"
    } else if let Some(word) = words.find(|word| !word.is_ascii()) {
        return format!("put a word with letters beyond A to Z in quotes, as in \"{word}\"");
    } else if cause.contains("duplicate") {
        "give each key and each name once"
    } else if code.starts_with('[') && code.contains(' ') {
        "write a table as in [line.bed_6], with no space in its name"
    } else if code.starts_with('[') {
        "write a table as in [line.bed_6], with only letters, digits, _ and - in its name"
    } else if ["True", "TRUE", "False", "FALSE"].contains(&value) {
        "write true and false in small letters, without quotes"
    } else if has_leading_zero {
        "write a decimal number without leading zeros, bits with 0b, and hex with 0x"
    } else {
        "write key = value, with text and durations in quotes, as in max_on = \"20min\""
    };
    fix.to_owned()
}
