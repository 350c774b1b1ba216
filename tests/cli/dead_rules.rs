//! Rules that can never be met.

use nix::sys::signal::Signal::SIGTERM;
use serde_json::json;

use crate::common::{Rig, assert_mentions};
use crate::plants::lines;

fn cycle(key: &str) -> String {
    lines(&format!(
        "lamp = {{ pin = 'A0', direction = 'output' }}
         left = {{ pin = 'A1', direction = 'output', only_while = {{ right = 'on' }} }}
         right = {{ pin = 'C0', direction = 'output', {key} = {{ left = 'on' }} }}"
    ))
}

#[test]
fn a_cycle_that_an_earlier_release_took_fails_check_and_nothing_else() {
    let mut rig = Rig::new(&cycle("only_while"));
    let words = ["config.toml:8", "cycle", "left needs right needs left"];
    rig.refuses("check", 2, &words);
    rig.ok("set lamp=on");
    rig.serve();
    let mut client = rig.client();
    assert_eq!(client.error("check", json!({}))["data"]["kind"], "config");
    assert_mentions(&client.call("reload", json!({})).to_string(), &words);
    assert_mentions(&rig.stop(SIGTERM).report(), &words);
}

#[test]
fn a_cycle_through_a_later_key_refuses_the_file() {
    let rig = Rig::new(&cycle("only_while_any"));
    for args in ["check", "set lamp=on", "serve"] {
        rig.run(args).fails(2, &["config.toml:9", "cycle"]);
    }
}

#[test]
fn a_rule_that_is_written_wrong_gets_its_cure() {
    for (keys, words) in [
        ("feedback = 'aux'", "within = \"500ms\""),
        ("feedback = { line = 'aux' }", "within is missing"),
        (
            "feedback = { line = 'auz', within = '1s' }",
            "did you mean \"aux\"",
        ),
        ("feedback = { line = 'pump', within = '1s' }", "itself"),
        (
            "feedback = { line = 'aux', whithin = '1s' }",
            "did you mean \"within\"",
        ),
        ("only_while_any = {}", "names no line"),
        (
            "min_off = '1s', initial = 'on'",
            "min_off must have initial off",
        ),
    ] {
        let rig = Rig::new(&lines(&format!(
            "aux = {{ pin = 'B0', direction = 'input' }}
             pump = {{ pin = 'A0', direction = 'output', {keys} }}"
        )));
        rig.run("check").fails(2, &["config.toml:8", words]);
    }
}
