//! The `console` blocks of the pages that run on the mock alone, as written.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use crate::common::Rig;

/// Runs a page's blocks in one shell, and compares all that they print, errors included.
fn assert_true_to_life(page: &str) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let text = fs::read_to_string(root.join("docs").join(page)).unwrap();
    let mut script = "trap 'kill ${daemon-} 2>/dev/null || :' EXIT\nexec 2>&1\n".to_owned();
    let mut expected = String::new();
    for block in text.split("```console\n").skip(1) {
        let mut in_document = false;
        for line in block.split("```").next().unwrap().split_inclusive('\n') {
            match line.strip_prefix("$ ") {
                Some(command) => script += command,
                None if in_document => script += line,
                None => expected += line,
            }
            in_document = line.ends_with("<<'END'\n") || in_document && line != "END\n";
        }
    }
    let rig = Rig::new("");
    symlink(root.join("examples"), rig.path("examples")).unwrap();
    let setting = "export TMPDIR=$PWD DIO8255_CONFIG=/dev/null";
    let output = rig.shell(&format!("{setting}\n{script}")).finish().ok();
    // On a busy machine, `count` warns that scans were missed.
    let lines = output
        .lines()
        .filter(|line| !line.starts_with("dio8255: warning:"));
    let output = lines.collect::<Vec<_>>().join("\n");
    assert!(!expected.is_empty());
    let expected = expected.trim_end();
    assert!(
        matches(&output, expected),
        "{page} shows:\n{expected}\n\nbut its commands print:\n{output}"
    );
}

/// Whether `output` is `expected`, in which each `…` stands for any text.
fn matches(output: &str, expected: &str) -> bool {
    let Some((start, rest)) = expected.split_once('…') else {
        return output == expected;
    };
    let Some(mut output) = output.strip_prefix(start) else {
        return false;
    };
    let (middle, end) = rest.rsplit_once('…').unwrap_or(("", rest));
    for part in middle.split('…') {
        match output.split_once(part) {
            Some((_, after)) => output = after,
            None => return false,
        }
    }
    output.ends_with(end)
}

#[test]
fn the_commissioning_page_is_true() {
    assert_true_to_life("commissioning.md");
}

#[test]
fn the_examples_page_is_true() {
    assert_true_to_life("examples.md");
}

#[test]
fn the_getting_started_page_is_true() {
    assert_true_to_life("getting-started.md");
}

#[test]
fn the_programming_page_is_true() {
    assert_true_to_life("programming.md");
}

#[test]
fn the_wiring_page_is_true() {
    assert_true_to_life("wiring.md");
}

#[test]
fn the_monitoring_page_is_true() {
    assert_true_to_life("monitoring.md");
}

#[test]
fn the_config_file_in_the_readme_passes_check() {
    let (_, config) = include_str!("../../README.md")
        .split_once("```toml\n")
        .unwrap();
    let (config, _) = config.split_once("```").unwrap();
    Rig::new(config).ok("check");
}

#[test]
fn the_script_for_a_first_real_relay_switches_two_relays() {
    let page = include_str!("../../docs/getting-started.md");
    let (_, script) = page.rsplit_once("```sh\n").unwrap();
    let (script, _) = script.split_once("```").unwrap();
    let rig = Rig::new(include_str!("../../examples/config.toml"));
    rig.ok("set relay1=off");
    rig.forget();
    rig.shell(script).finish().ok();
    assert_eq!(rig.moves(), ["A0=0", "A0=1", "A1=0", "A1=1"]);
}
