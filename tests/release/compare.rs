//! Decides whether today's output keeps all of an older one: it may add, but not change or drop.

use serde_json::Value;

use crate::common::{Outcome, Rig};

/// Members whose values differ from run to run, or are messages. Only their types are compared.
const UNSTEADY: &[&str] = &[
    "cure",
    "daemon",
    "message",
    "missed_scans",
    "monotonic_ns",
    "overruns",
    "recent_overruns",
    "recent_scans",
    "revision",
    "time",
    "version",
];

/// What an output may gain.
#[derive(Clone, Copy, PartialEq)]
pub enum Growth {
    /// Members of JSON objects, and warnings.
    Members,
    /// Those, and lines, words and items of lists.
    Anywhere,
}

pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl From<Outcome> for Output {
    fn from(outcome: Outcome) -> Self {
        Self {
            code: outcome.code,
            stdout: outcome.stdout,
            stderr: outcome.stderr,
        }
    }
}

impl Output {
    /// Takes out what differs from run to run: the directory, pids, times and the version.
    pub fn steady(self, rig: &Rig) -> Self {
        let directory = rig.path("").display().to_string();
        let steady = |text: &str| {
            let text = text.replace(&directory, "");
            let lines = text.split_inclusive('\n');
            let lines = lines.filter(|line| !line.contains(" were missed ("));
            lines.map(steady_line).collect()
        };
        Self {
            code: self.code,
            stdout: steady(&self.stdout),
            stderr: without_wording(&steady(&self.stderr)),
        }
    }

    /// The lines that only one of the two has. Each value in a JSON object counts as a line.
    pub fn difference_from(&self, old: &Self) -> String {
        let (old, new) = (old.flattened(), self.flattened());
        let only = |sign: char, these: &[String], others: &[String]| -> String {
            let lines = these.iter().filter(|line| !others.contains(line));
            lines.map(|line| format!("{sign} {line}\n")).collect()
        };
        match only('-', &old, &new) + &only('+', &new, &old) {
            none if none.is_empty() => format!("- {old:?}\n+ {new:?}\n"),
            difference => difference,
        }
    }

    fn flattened(&self) -> Vec<String> {
        fn flatten(path: &str, value: &Value) -> Vec<String> {
            match value {
                Value::Object(members) => (members.iter())
                    .flat_map(|(key, value)| flatten(&format!("{path}.{key}"), value))
                    .collect(),
                Value::Array(items) => (items.iter().enumerate())
                    .flat_map(|(at, value)| flatten(&format!("{path}[{at}]"), value))
                    .collect(),
                _ => vec![format!("{path} = {value}")],
            }
        }
        let lines = self.stdout.lines().chain(self.stderr.lines());
        let lines = lines.flat_map(|line| match line.parse() {
            Ok(object @ Value::Object(_)) => flatten("", &object),
            _ => vec![line.to_owned()],
        });
        lines.chain([format!("(exit {})", self.code)]).collect()
    }

    pub fn keeps(&self, old: &Self, growth: Growth) -> bool {
        let lines = |text: &str| Vec::from_iter(text.split_inclusive('\n').map(str::to_owned));
        let (old_stderr, mut stderr) = (lines(&old.stderr), lines(&self.stderr));
        stderr.retain(|line| line != WARNING || old_stderr.contains(line));
        let line = |old: &String, new: &String| match (old.parse(), new.parse()) {
            (Ok(old), Ok(new)) => keeps_json(&old, &new, growth),
            _ => keeps_text(old, new, growth),
        };
        self.code == old.code
            && keeps_each(&lines(&old.stdout), &lines(&self.stdout), growth, line)
            && keeps_each(&old_stderr, &stderr, growth, line)
    }
}

const WARNING: &str = "(a warning)\n";
const ERROR: &str = "(an error)\n";

/// Keeps the JSON lines of a standard error, and whether it has a warning and an error.
fn without_wording(stderr: &str) -> String {
    let kinds = stderr.split_inclusive('\n').map(|line| match line {
        _ if line.starts_with('{') => line,
        _ if line.starts_with("dio8255: warning: ") => WARNING,
        _ => ERROR,
    });
    String::from_iter(std::collections::BTreeSet::from_iter(kinds))
}

/// Whether each of `old` has its match in `new`, in the same order.
fn keeps_each<T>(old: &[T], new: &[T], growth: Growth, keeps: impl Fn(&T, &T) -> bool) -> bool {
    let mut rest = new.iter();
    (growth == Growth::Anywhere || old.len() == new.len())
        && old.iter().all(|old| rest.any(|new| keeps(old, new)))
}

fn keeps_text(old: &str, new: &str, growth: Growth) -> bool {
    let words = |text: &str| -> Vec<String> {
        let words = text.split([' ', ',', '.', '\n']);
        words.filter(|w| !w.is_empty()).map(Into::into).collect()
    };
    match growth {
        Growth::Members => old == new,
        Growth::Anywhere => keeps_each(&words(old), &words(new), growth, String::eq),
    }
}

fn keeps_json(old: &Value, new: &Value, growth: Growth) -> bool {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => old
            .iter()
            .all(|(key, old)| new.get(key).is_some_and(|new| keeps_json(old, new, growth))),
        (Value::Array(old), Value::Array(new)) => {
            keeps_each(old, new, growth, |old, new| keeps_json(old, new, growth))
        }
        (Value::String(old), Value::String(new)) => keeps_text(old, new, growth),
        _ => old == new,
    }
}

fn steady_line(line: &str) -> String {
    match line.parse() {
        Ok(mut value @ Value::Object(_)) => {
            steady_json(&mut value);
            format!("{value}\n")
        }
        _ => label_of_message(line).unwrap_or_else(|| steady_text(line)),
    }
}

/// The columns before the message, if this is a finding of `doctor` or a note.
fn label_of_message(line: &str) -> Option<String> {
    let words = Vec::from_iter(line.split_whitespace().take(2));
    match words[..] {
        ["ok" | "warning" | "PROBLEM", _] => Some(words.join(" ") + "\n"),
        [label @ ("fix:" | "note:"), _] => Some(format!("{label}\n")),
        _ => None,
    }
}

fn steady_json(value: &mut Value) {
    match value {
        Value::Object(members) => {
            for (key, member) in members {
                match (key.as_str(), &*member) {
                    (
                        "remaining_ms" | "on_time_ms" | "on_time_since_boot_ms",
                        Value::Number(ms),
                    ) => {
                        *member = half_hours(ms.as_u64().unwrap() / 1000).into();
                    }
                    (key, Value::Number(_)) if UNSTEADY.contains(&key) => *member = 0.into(),
                    (key, Value::String(_)) if UNSTEADY.contains(&key) => *member = "".into(),
                    ("warnings" | "problems", Value::Array(texts)) => {
                        *member = texts.len().into();
                    }
                    _ => steady_json(member),
                }
            }
        }
        Value::Array(items) => items.iter_mut().for_each(steady_json),
        Value::String(text) => *text = steady_text(text),
        _ => {}
    }
}

fn steady_text(text: &str) -> String {
    let mut words: Vec<String> = text.split(' ').map(Into::into).collect();
    let is_card_row = text.contains("  mock  ");
    let mut last = 0;
    for at in 1..words.len() {
        if words[at].is_empty() {
            continue;
        }
        let rest = words[at].trim_start_matches(|c: char| c.is_ascii_digit());
        let number: Option<u64> = words[at].strip_suffix(rest).and_then(|n| n.parse().ok());
        let minutes = words[last].strip_suffix("min").map(str::parse::<u64>);
        let rest = rest.to_owned();
        match (words[last].as_str(), number, minutes) {
            ("pid", Some(_), _) => words[at] = format!("N{rest}"),
            // An on-time, as hours, minutes and seconds.
            (_, Some(hours), _) if rest.trim_end().len() == 6 && rest.matches(':').count() == 2 => {
                words[at] = format!("{hours}{}:SS{}", &rest[..3], &rest[6..]);
            }
            // The overruns follow the interrupt's state.
            ("off", Some(_), _) if is_card_row => words[at] = format!("N{rest}"),
            (_, Some(seconds), Some(Ok(minutes))) if rest.starts_with('s') => {
                (words[last], words[at]) = (half_hours(minutes * 60 + seconds), rest);
            }
            _ => {}
        }
        last = at;
    }
    // The width of the count of overruns moves the columns after it.
    words.retain(|word| !is_card_row || !word.is_empty());
    words.join(" ")
}

/// A time left, to the nearest half hour, which no run lasts long enough to change.
fn half_hours(seconds: u64) -> String {
    format!("{}/2h", (seconds + 900) / 1800)
}

#[test]
fn an_output_may_add_but_not_change_or_drop() {
    let keeps = |old: &str, new: &str, growth| {
        let output = |stdout: &str| Output {
            code: 0,
            stdout: stdout.into(),
            stderr: String::new(),
        };
        output(new).keeps(&output(old), growth)
    };
    for growth in [Growth::Members, Growth::Anywhere] {
        assert!(keeps(r#"{"a":[{}]}"#, r#"{"a":[{"b":1}],"c":2}"#, growth));
        assert!(!keeps(r#"{"a":1}"#, r#"{"a":2}"#, growth));
        assert!(!keeps(r#"{"a":null}"#, "{}", growth));
        assert!(!keeps("a=on\nb=on\n", "b=on\na=on\n", growth));
        assert!(!keeps("a on\n", "a off\n", growth));
        assert!(!keeps("a\nb\n", "a\n", growth));
    }
    for (old, new) in [("a b\n", "new\na  b  c\n"), ("[1]", "[1,2]")] {
        assert!(keeps(old, new, Growth::Anywhere) && !keeps(old, new, Growth::Members));
    }
}
