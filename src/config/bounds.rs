//! Refuses a config file whose structure would make the TOML parser use far more memory than the
//! file's size.
//!
//! The parser uses a kilobyte for each table, and two bytes of text can create a table. So the
//! tokens are counted first, in a pass that stores almost nothing. No usable file comes near these
//! limits. Every other mistake is left for the parser to report.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use toml_parser::lexer::TokenKind;

use crate::error::{Error, Result, bail};

/// The deepest key, `line.NAME.only_while.NAME`, has four levels.
const MAX_DEPTH: usize = 8;
/// The limit on tables and lists together. Each of up to 3,072 lines needs six, and each interlock
/// or watchdog needs two.
const MAX_TABLES: usize = 24_000;
/// The limit on the items of one list. It is more than the largest possible number of lines.
const MAX_ITEMS: usize = 4096;

/// A path of keys.
#[derive(Clone, Copy, Default)]
struct Path {
    hash: u64,
    depth: usize,
}

impl Path {
    fn join(self, key: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        (self.hash, key).hash(&mut hasher);
        Self {
            hash: hasher.finish(),
            depth: self.depth + 1,
        }
    }
}

/// An inline table or a list whose end is still to come.
struct Open {
    path: Path,
    end: TokenKind,
    items: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Reading {
    #[default]
    Key,
    Header,
    Value,
}

/// Counts the tables and lists of a text, and tracks how deeply they are nested.
#[derive(Default)]
struct Census {
    reading: Reading,
    /// The path of the latest `[header]`, and of the key being read.
    header: Path,
    path: Path,
    open: Vec<Open>,
    /// The tables that headers and dotted keys have named. These may be named again.
    named: HashSet<u64>,
    /// The other tables, and the lists.
    others: usize,
}

/// Fails with the offset at which `text` passes a limit.
pub(super) fn check(text: &str) -> Result<(), (usize, Error)> {
    let mut census = Census::default();
    for token in toml_parser::Source::new(text).lex() {
        let (start, end) = (token.span().start(), token.span().end());
        census.take(token.kind(), &text[start..end], start);
        census.judge().map_err(|error| (start, error))?;
    }
    Ok(())
}

impl Census {
    fn take(&mut self, token: TokenKind, text: &str, offset: usize) {
        use TokenKind::*;
        match (token, self.reading) {
            (Newline, _) if self.open.is_empty() => {
                (self.reading, self.path) = (Reading::Key, self.header);
            }
            (LeftSquareBracket, Reading::Key) if self.open.is_empty() => {
                (self.reading, self.path) = (Reading::Header, Path::default());
            }
            // Each `[[header]]` makes a new table of the same name.
            (LeftSquareBracket, Reading::Header) => self.path = self.path.join(offset),
            (RightSquareBracket, Reading::Header) => {
                self.named.insert(self.path.hash);
                (self.reading, self.header) = (Reading::Value, self.path);
            }
            (Atom | BasicString | LiteralString, Reading::Key | Reading::Header) => {
                self.path = self.path.join(text.trim_matches(['"', '\'']));
            }
            // The parser continues after a mistake, and may then treat this dot as part of a key.
            (Dot, Reading::Value) => self.others += 1,
            (Dot, _) => _ = self.named.insert(self.path.hash),
            (Equals, _) => self.reading = Reading::Value,
            (LeftCurlyBracket, _) => self.start(RightCurlyBracket, offset),
            (LeftSquareBracket, _) => self.start(RightSquareBracket, offset),
            (Comma, _) => {
                self.open.last_mut().into_iter().for_each(|o| o.items += 1);
                self.start_item(offset);
            }
            _ if self.open.last().is_some_and(|open| open.end == token) => {
                self.open.pop();
                self.reading = Reading::Value;
            }
            _ => {}
        }
    }

    fn start(&mut self, end: TokenKind, offset: usize) {
        let (path, items) = (self.path, 1);
        self.others += 1;
        self.open.push(Open { path, end, items });
        self.start_item(offset);
    }

    fn start_item(&mut self, offset: usize) {
        (self.reading, self.path) = match self.open.last() {
            Some(table) if table.end == TokenKind::RightCurlyBracket => (Reading::Key, table.path),
            Some(list) => (Reading::Value, list.path.join(offset)),
            None => (self.reading, self.path),
        };
    }

    fn judge(&self) -> Result<()> {
        const FIX: &str = "is it the right file?";
        // Words with no `=` or dot between them are not a path, and the parser has a better message
        // for them.
        let depth = match self.reading {
            Reading::Value => self.path.depth.max(self.open.len()),
            Reading::Key | Reading::Header => self.open.len(),
        };
        if depth > MAX_DEPTH {
            bail!(Config, "tables and lists are nested more than {MAX_DEPTH} deep"; "{FIX}");
        }
        if self.named.len() + self.others > MAX_TABLES {
            bail!(Config, "the file has more than {MAX_TABLES} tables and lists"; "{FIX}");
        }
        let list = (self.open.last()).filter(|open| open.end == TokenKind::RightSquareBracket);
        if list.is_some_and(|list| list.items > MAX_ITEMS) {
            bail!(Config, "a list has more than {MAX_ITEMS} items"; "{FIX}");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn many(count: usize, item: impl Fn(usize) -> String) -> String {
        (0..count).map(item).collect()
    }

    #[test]
    fn costly_shapes_are_refused() {
        let shapes = [
            ("nested", format!("x={}", "[".repeat(100_000))),
            ("nested", format!("x={}", "{a=".repeat(100_000))),
            ("nested", format!("{}b=1", "a.".repeat(70))),
            ("nested", format!("[{}b]", "a.".repeat(70))),
            ("items", format!("x=[{}]", "1,".repeat(100_000))),
            ("items", format!("x=[{}]", "{a=1},".repeat(100_000))),
            ("tables", many(30_000, |n| format!("a{n}={{b=1}}\n"))),
            ("tables", many(30_000, |n| format!("a{n}.b=1\n"))),
            ("tables", many(30_000, |n| format!("[a{n}]\nb=1\n"))),
            ("tables", many(30_000, |n| format!("a{n}=[1]\n"))),
            ("tables", "[[a]]\nb=1\n".repeat(30_000)),
            (
                "tables",
                format!("x={{{}}}", many(30_000, |n| format!("a{n}.b=1 "))),
            ),
        ];
        for (word, text) in shapes {
            let (_, error) = check(&text).expect_err(&text[..20]);
            assert!(error.reason().contains(word), "{}: {error}", &text[..20]);
        }
    }

    #[test]
    fn the_largest_config_passes_in_every_toml_style() {
        let keys = [
            "pin=['A0']",
            "scale=0.5",
            "only_while.a=1",
            "b.c=1",
            "d={e=1}",
        ];
        let dotted = |n| keys.map(|key| format!("line.l{n}.{key}\n")).concat();
        let headed = |n| format!("[line.l{n}]\n{}\n", keys.join("\n"));
        let inline = |n| format!("l{n}={{{}}}", keys.join(","));
        let groups = |n| format!("i{n}={{lines=['a','b']}}\n");
        for text in [
            many(3072, dotted),
            many(3072, headed),
            format!("line={{{}}}", many(3072, |n| inline(n) + ",")),
        ] {
            let text = format!("{text}\n[interlock]\n{}", many(2048, groups));
            assert_eq!(check(&text), Ok(()), "{}", &text[..40]);
        }
    }

    #[test]
    fn text_and_comments_hold_no_tables() {
        let brackets = "[{.".repeat(30_000);
        assert_eq!(check(&format!("a='{brackets}' # {brackets}")), Ok(()));
    }
}
