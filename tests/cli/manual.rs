//! The `console` blocks of the pages that run on the mock alone, as written.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use crate::common::Rig;

/// Runs a page's blocks in one shell, and compares all that they print.
fn assert_true_to_life(page: &str) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let text = fs::read_to_string(root.join("docs").join(page)).unwrap();
    let mut script = "trap 'kill ${daemon-} 2>/dev/null || :' EXIT\n".to_owned();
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
    assert!(!expected.is_empty());
    assert_eq!(output, expected.trim_end());
}

#[test]
fn the_bring_up_page_is_true() {
    assert_true_to_life("bring-up.md");
}

#[test]
fn the_jobs_page_is_true() {
    assert_true_to_life("jobs.md");
}

#[test]
fn the_mock_page_is_true() {
    assert_true_to_life("mock.md");
}

#[test]
fn the_streams_page_is_true() {
    assert_true_to_life("streams.md");
}

#[test]
fn the_wiring_page_is_true() {
    assert_true_to_life("wiring.md");
}

#[test]
fn the_monitoring_page_is_true() {
    assert_true_to_life("monitoring.md");
}
