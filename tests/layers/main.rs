//! The shape of the source: imports run one way, the core does no I/O, and unsafe stays in `sys`.

use std::fs;
use std::path::{Path, PathBuf};

/// A module may name only those before it.
const ORDER: &str = "error duration time chip hal sys log_queue card driver backend mock protocol config plant \
                     store site client client_pin selftest engine daemon direct bridge panel cli fuzzing";

fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|e| files(&e.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Each file's module, path, and code without comments or tests.
fn sources() -> Vec<(String, PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let source = |path: PathBuf| {
        let relative = path.strip_prefix(&root).unwrap().with_extension("");
        let module = relative.iter().next()?.to_str()?.to_owned();
        let is_test = relative.iter().any(|part| part == "tests");
        let text = fs::read_to_string(&path).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next()?.lines();
        let code: Vec<_> = code.filter(|l| !l.trim_start().starts_with("//")).collect();
        (!is_test && module != "lib" && module != "main").then(|| (module, path, code.join("\n")))
    };
    let sources: Vec<_> = files(&root).into_iter().filter_map(source).collect();
    assert!(sources.len() > 50, "the source was not found");
    sources
}

/// The modules that code names after `crate::`, alone or in a group.
fn imports(code: &str) -> Vec<&str> {
    let mut names = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let (mut starts, mut depth) = (vec![0], 0);
        for (at, c) in rest.char_indices().filter(|_| rest.starts_with('{')) {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => starts.push(at + 1),
                _ => {}
            }
        }
        let word = |at: usize| {
            rest[at..]
                .trim_start()
                .split(|c: char| !c.is_alphanumeric() && c != '_')
                .next()
        };
        names.extend(
            starts
                .into_iter()
                .filter_map(word)
                .filter(|name| !name.is_empty()),
        );
    }
    names
}

#[test]
fn imports_run_one_way() {
    let rank = |module: &str| ORDER.split_whitespace().position(|known| known == module);
    for (module, path, code) in sources() {
        assert!(
            rank(&module).is_some(),
            "{module} has no place in the order"
        );
        for import in imports(&code) {
            let fits = rank(import).is_some() && rank(import) <= rank(&module);
            assert!(fits, "{} names crate::{import}", path.display());
        }
    }
}

#[test]
fn bridges_and_the_panel_are_plain_clients() {
    for (module, path, code) in sources() {
        for import in imports(&code)
            .into_iter()
            .filter(|_| module == "bridge" || module == "panel")
        {
            let allowed = ["error", "duration", "time", "protocol", "client", &module];
            assert!(
                allowed.contains(&import),
                "{} names crate::{import}",
                path.display()
            );
        }
    }
}

#[test]
fn the_core_does_no_io_and_unsafe_stays_in_sys() {
    let core = ["chip", "card", "config", "plant", "protocol"];
    for (module, path, code) in sources() {
        for word in [
            "std::fs",
            "std::net",
            "std::env",
            "nix::",
            "Instant",
            "monotonic(",
            "SystemTime",
            "log::",
        ] {
            let found = core.contains(&module.as_str()) && code.contains(word);
            assert!(!found, "{} uses {word}", path.display());
        }
        let found = code.contains("unsafe ") || code.contains("unsafe_code");
        assert!(
            !found || module == "sys",
            "{} has unsafe code",
            path.display()
        );
    }
}
