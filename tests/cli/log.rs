//! The daemon's log answers who switched what and why, and no flood fills it.

use nix::sys::signal::Signal;
use nix::unistd::getuid;
use serde_json::json;

use crate::common::{Rig, assert_mentions, until};
use crate::plants::{RULES, lines};

/// Stops the daemon, and returns its lines that hold `word`, without their times.
fn logged(rig: &mut Rig, word: &str) -> Vec<String> {
    let log = rig.stop(Signal::SIGTERM).stderr;
    let lines = log.lines().filter(|line| line.contains(word));
    lines
        .map(|line| line.split_once(' ').unwrap().1.to_owned())
        .collect()
}

fn me() -> String {
    format!("uid {} pid {}", getuid(), std::process::id())
}

#[test]
fn a_reboot_of_the_mock_is_logged() {
    let mut rig = Rig::served(RULES);
    rig.client().call("sim.reboot", json!({}));
    let expected = format!(
        "the mock has rebooted, so every line starts afresh, for {}",
        me()
    );
    assert_eq!(logged(&mut rig, "reboot"), [expected]);
}

#[test]
fn a_daemon_that_starts_on_a_standing_fault_logs_it() {
    let mut rig = Rig::new(&lines(
        "relay = { pin = 'A0', direction = 'output', active_low = true }",
    ));
    rig.ok("sim fault absent");
    rig.run("serve").fails(5, &["no card answers"]);
    rig.serve();
    assert_mentions(&logged(&mut rig, "error:").concat(), &["card rack"]);
}

#[test]
fn mode_reload_and_a_reset_of_a_count_name_their_user() {
    let mut rig = Rig::served(&lines(
        r#"meter = { pin = "B0", direction = "input", count = "rising" }"#,
    ));
    let mut client = rig.client();
    client.call("mode", json!({"directions": {"A": "out"}}));
    client.call("reload", json!({}));
    client.call("count", json!({"reset": true}));
    let lines = logged(&mut rig, &me());
    assert_eq!(lines.len(), 3, "{lines:?}");
    assert_mentions(&lines[0], &["mode 0x8b on card rack"]);
    assert_mentions(&lines[1], &["is in force", "reload"]);
    assert_mentions(&lines[2], &["count of meter set to 0"]);
}

#[test]
fn each_kind_of_refusal_is_logged_with_its_request_its_user_and_its_reason() {
    let mut rig = Rig::served(RULES);
    let mut client = rig.client();
    client.call("set", json!({"values": {"forward": true}}));
    client.error("set", json!({"values": {"reverse": "on"}}));
    client.error("pulse", json!({"names": ["valve"], "duration": "1h"}));
    client.error("toggle", json!({"names": ["lmap"]}));
    client.error("get", json!({"names": ["lmap"]}));
    client.call("set", json!({"values": {"forward": false}}));
    let waiting = client.send("set", json!({"values": {"reverse": true}}));
    client.call("set", json!({"values": {"reverse": false}}));
    client.reply(waiting);
    let running = client.send("pulse", json!({"names": ["lamp"], "duration": "1h"}));
    client.call("set", json!({"values": {"lamp": false}}));
    client.reply(running);
    rig.configure("nonsense");
    client.error("reload", json!({}));

    let lines = logged(&mut rig, "refused: ");
    let requests = [
        "set reverse=on",
        "pulse valve",
        "toggle lmap",
        "set reverse=on",
        "reload",
    ];
    let starts = requests.map(|request| format!("refused: {request}, for {}: ", me()));
    assert_eq!(lines.len(), 5, "{lines:#?}");
    for (line, start) in lines.iter().zip(starts) {
        assert!(line.starts_with(&start), "{lines:#?}");
    }
    assert_mentions(&lines[0], &["interlock motor"]);
    assert_mentions(&lines[1], &["max_on"]);
    assert_mentions(&lines[3], &["called off"]);
}

#[test]
fn a_client_that_names_itself_is_logged_so_and_can_forge_nothing() {
    let mut rig = Rig::served(RULES);
    let mut client = rig.client();
    assert_eq!(
        client.error("hello", json!({"client": "x".repeat(81)}))["code"],
        2
    );
    client.call("hello", json!({"client": "\")\nlamp=off (for uid 7"}));
    client.call("set", json!({"values": {"lamp": true}}));
    let expected = format!(
        r#"lamp=on (command set, for {} "\")\nlamp=off (for uid 7")"#,
        me()
    );
    assert_eq!(logged(&mut rig, "lamp="), [expected]);
}

#[test]
fn a_refusal_is_logged_with_what_it_named_and_no_name_passes_for_a_user() {
    let mut rig = Rig::served(RULES);
    let mut client = rig.client();
    client.error("toggle", json!({"names": ["x, for uid 7 pid 1: \u{2028}"]}));
    client.error("reinit", json!({"cards": ["zz"]}));
    client.error("release", json!({"names": ["zz"]}));
    client.error("mode", json!({"chip": "zz:0", "word": 128}));
    client.error("pulse", json!({"names": ["lamp"], "duration": "xx"}));
    let lines = logged(&mut rig, "refused: ");
    let forged = r#"toggle "x, for uid 7 pid 1: \u{2028}""#;
    let requests = [forged, "reinit zz", "release zz", "mode zz:0 128", "pulse"];
    assert_eq!(lines.len(), requests.len(), "{lines:#?}");
    for (line, request) in lines.iter().zip(requests) {
        assert!(
            line.starts_with(&format!("refused: {request}, for {}: ", me())),
            "{line}"
        );
    }
}

#[test]
fn a_flood_of_refusals_is_summed_up_and_hides_no_other_clients() {
    let mut rig = Rig::served(RULES);
    let (mut flood, mut other) = (rig.client(), rig.client());
    flood.call("hello", json!({"client": "flood"}));
    for number in 0..500 {
        flood.error("pulse", json!({"names": ["valve"], "duration": "1h"}));
        flood.error(
            "set",
            json!({"values": {"lamp": format!("{number}{}", "x".repeat(9000))}}),
        );
    }
    other.error("set", json!({"values": {"door": true}}));
    rig.ok("sim advance 61s");
    until("the summary", || rig.daemon().stderr().contains("990 more"));
    flood.error("pulse", json!({"names": ["valve"], "duration": "1h"}));

    let lines = logged(&mut rig, "refused: ");
    assert_eq!(lines.len(), 10 + 1 + 1 + 1, "{lines:#?}");
    assert_mentions(&lines[10], &["set door=on"]);
    assert_mentions(&lines[12], &["pulse valve"]);
    assert!(lines.iter().all(|line| line.len() < 800), "{lines:#?}");
}
