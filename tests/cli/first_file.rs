//! Going from `--card` to a first config file.

use crate::common::{Rig, assert_mentions};
use crate::plants::lines;

const CARD: &str = "--config /dev/null --card pc-dio24@0x210";
const RELAYS: &str = r#"
    relay1 = { pin = "A0", direction = "output", active_low = true }
    relay2 = { pin = "A1", direction = "output", active_low = true }
    "tür" = { pin = ["B0"], direction = "input", active_low = true }
"#;

/// Two relays were turned on with `--card`, and then a file with these lines was written.
fn after_card(more_lines: &str) -> Rig {
    let rig = Rig::new(&lines(&format!("{RELAYS}{more_lines}")));
    rig.ok(&format!("{CARD} mode A=out"));
    rig.ok(&format!("{CARD} set A0=0 A1=0"));
    rig.forget();
    rig
}

#[test]
fn a_first_file_takes_the_relays_as_they_are() {
    let rig = after_card("");
    let first = rig.run("get");
    assert_mentions(&first.stderr, &["relay1=on relay2=on"]);
    assert_eq!(first.ok(), "relay1=on\nrelay2=on\ntür=off");
    rig.ok("set relay1=off");
    rig.ok("set relay1=on");
    assert_eq!(rig.moves(), ["A0=1", "A0=0"]);
}

#[test]
fn the_daemon_starts_on_a_first_file_and_moves_no_pin() {
    let mut rig = after_card("");
    rig.serve();
    assert_eq!(rig.ok("get relay2"), "relay2=on");
    assert_eq!(rig.writes(), [""; 0]);
}

#[test]
fn a_first_file_that_needs_reinit_still_serves_reads_and_turn_offs_by_its_names() {
    let rig = after_card(r#"lamp = { pin = "C0", direction = "output", active_low = true }"#);
    assert_mentions(
        &rig.run("check").stderr,
        &["reinit", "turn off relay1, relay2"],
    );
    assert_eq!(rig.ok("get"), "relay1=on\nrelay2=on\ntür=off\nlamp=off");
    rig.ok("test relay1=on");
    rig.ok("set relay1=off");
    assert_eq!(rig.moves(), ["A0=1"]);
    rig.refuses("set relay1=on", 3, &["lamp", "reinit", "turn off relay2"]);
    rig.refuses("serve", 3, &["reinit"]);
    rig.ok("safe");
    assert_eq!(rig.level("A"), 0xff);
    rig.ok("reinit");
    rig.ok("set lamp=on");
}

#[test]
fn a_first_file_with_a_rule_for_relays_that_are_on_applies_once_one_is_off() {
    let rig = after_card("[interlock.pair]\nlines = [\"relay1\", \"relay2\"]");
    rig.ok("set relay1=off");
    rig.refuses("set relay1=on", 3, &["relay2"]);
    assert_eq!(rig.run("set relay2=off").stderr, "");
}

#[test]
fn a_first_file_with_a_mistake_leaves_the_pins_readable_and_safe_working() {
    let rig = after_card("[line");
    let read = rig.run("get A0");
    assert_mentions(&read.stderr, &["config.toml:"]);
    assert_eq!(read.ok(), "A0=0");
    rig.ok("safe");
    assert_eq!(rig.level("A"), 0xff);
}
