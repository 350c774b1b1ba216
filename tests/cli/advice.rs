//! `check`, `status`, `health` and `doctor` say beforehand what a changed config file needs.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal::SIGTERM;
use serde_json::json;

use crate::common::{Client, Rig, assert_mentions, both};
use crate::plants::lines;

const LINES: &str = r#"
    pump = { pin = "A0", direction = "output", persist = true }
    fan = { pin = "A1", direction = "output", initial = "keep" }
    lamp = { pin = "A2", direction = "output" }
"#;
const NEEDS_A_MODE: &str = r#"horn = { pin = "C0", direction = "output", initial = "on" }"#;

/// What each command that gives advice prints.
fn advice(rig: &Rig) -> Vec<String> {
    let commands = ["check", "status", "doctor", "health"];
    let commands = &commands[..if rig.is_served() { 4 } else { 3 }];
    let outcomes = commands
        .iter()
        .map(|args| rig.untouched(args, || rig.run(args)));
    outcomes.map(|said| said.stdout + &said.stderr).collect()
}

#[test]
fn a_change_that_needs_reinit_is_told_with_what_reinit_switches() {
    both(&lines(LINES), |rig| {
        rig.ok("set pump=on fan=on A7=0");
        rig.configure(lines(&format!("{LINES}{NEEDS_A_MODE}")));
        for said in advice(rig) {
            assert_mentions(&said, &["reinit", "turn off pump, A7, and turn on horn"]);
            assert!(!said.contains("dio8255 reload"), "{said}");
        }
        rig.refuses("reload", 3, &["turn off pump, A7,"]);
        rig.ok("reinit");
        let after = "pump=off\nfan=on\nA7=1\nhorn=on";
        assert_eq!(rig.ok("get pump fan A7 horn"), after);
        assert!(advice(rig).iter().all(|said| !said.contains("reinit")));
    });
}

#[test]
fn the_advice_follows_the_state_of_the_lines() {
    let rig = Rig::served(&lines(LINES));
    rig.ok("set lamp=on");
    rig.configure(lines(&LINES.replace("lamp", "# lamp")));
    for said in advice(&rig) {
        assert_mentions(&said, &["turn it off first", "reinit"]);
    }
    rig.ok("set lamp=off");
    for said in advice(&rig) {
        assert!(
            said.contains("dio8255 reload") && !said.contains("reinit"),
            "{said}"
        );
    }
    rig.ok("reload");
}

#[test]
fn a_changed_file_with_a_mistake_gets_no_advice_to_reload() {
    let rig = Rig::served(&lines(LINES));
    rig.configure("[line");
    for said in advice(&rig) {
        assert!(
            said.contains("config.toml:1") && !said.contains("dio8255 reload"),
            "{said}"
        );
    }
}

#[test]
fn check_judges_a_draft_before_it_is_put_in_place() {
    both(&lines(LINES), |rig| {
        rig.ok("set pump=on");
        let warnings = |text: String| {
            fs::write(rig.path("draft.toml"), text).unwrap();
            rig.run("check draft.toml").stderr
        };
        let draft = lines(&format!("{LINES}{NEEDS_A_MODE}"));
        assert_mentions(&warnings(draft.clone()), &["reinit", "turn off pump"]);
        for other in [
            draft.replace("0x210", "0x300"),
            lines(&LINES.replace("pump", "well")),
        ] {
            assert!(!warnings(other).contains("reinit"));
        }
    });
}

#[test]
fn the_read_only_socket_gives_the_advice_so_the_files_can_be_private() {
    let mut rig = Rig::served(&lines(LINES));
    rig.ok("set pump=on");
    rig.configure(lines(&format!("{LINES}{NEEDS_A_MODE}")));
    let mut reader = Client::connect(&rig.read_socket()).unwrap();
    let preview = reader.call("preview", json!({}));
    assert_eq!(preview["needs_reinit"], true);
    assert_eq!(preview["reinit_turns_off"], json!(["pump"]));
    rig.stop(SIGTERM);
    for name in ["record", "totals.json"] {
        let file = fs::metadata(rig.path("run/mock").join(name)).unwrap();
        assert_eq!(file.mode() & 0o777, 0o640, "{name}");
    }
}
