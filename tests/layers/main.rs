//! The shape of the source: imports run one way, the core does no I/O, and unsafe stays in `sys`.

use std::fs;
use std::path::{Path, PathBuf};

/// A module may import only from those before it.
const ORDER: &str = "error time chip hal sys card driver backend mock rpc::protocol rpc::client \
                     rpc::client_pin config control::log_queue control::plant control::store \
                     control::platform control::engine daemon bridge cli fuzzing";

/// The place in `ORDER` of the module that holds `path`, such as `control::plant::jobs`.
fn rank(path: &str) -> Option<usize> {
    ORDER
        .split_whitespace()
        .position(|module| is_in(path, &[module]))
}

fn is_in(path: &str, modules: &[&str]) -> bool {
    let holds = |module| format!("{path}::").starts_with(&format!("{module}::"));
    modules.iter().any(holds)
}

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
        let module = relative.to_str()?.replace('/', "::");
        let is_test = relative.iter().any(|part| part == "tests");
        let text = fs::read_to_string(&path).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next()?.lines();
        let code: Vec<_> = code.filter(|l| !l.trim_start().starts_with("//")).collect();
        let only_lists_modules = ["lib", "main", "rpc::mod", "control::mod"].contains(&&*module);
        (!is_test && !only_lists_modules).then(|| (module, path, code.join("\n")))
    };
    let sources: Vec<_> = files(&root).into_iter().filter_map(source).collect();
    assert!(sources.len() > 50, "the source was not found");
    sources
}

/// The paths that code names after `crate::`, alone or in a group.
fn imports(code: &str) -> Vec<&str> {
    let ends_path = |c: char| !c.is_alphanumeric() && c != '_' && c != ':';
    let mut paths = Vec::new();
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
        let path_at = |at: usize| rest[at..].trim_start().split(ends_path).next();
        paths.extend(
            starts
                .into_iter()
                .filter_map(path_at)
                .filter(|path| !path.is_empty()),
        );
    }
    paths
}

#[test]
fn imports_run_one_way() {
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
    for client in ["bridge", "cli::panel"] {
        for (module, path, code) in sources() {
            // The panel's command opens the session, as every other command does.
            if !is_in(&module, &[client]) || module == "cli::panel::command" {
                continue;
            }
            for import in imports(&code) {
                let allowed = is_in(import, &["error", "time", "rpc", client]);
                assert!(allowed, "{} names crate::{import}", path.display());
            }
        }
    }
}

#[test]
fn the_core_does_no_io_and_unsafe_stays_in_sys() {
    let core = ["chip", "card", "config", "control::plant", "rpc::protocol"];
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
            let found = is_in(&module, &core) && code.contains(word);
            assert!(!found, "{} uses {word}", path.display());
        }
        let found = code.contains("unsafe ") || code.contains("unsafe_code");
        assert!(
            !found || is_in(&module, &["sys"]),
            "{} has unsafe code",
            path.display()
        );
    }
}
