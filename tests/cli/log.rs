//! The daemon's log answers who switched what and why, and no flood fills it.

use nix::sys::signal::Signal;
use nix::unistd::getuid;
use serde_json::json;

use crate::common::{Rig, assert_mentions, both, until};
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
fn a_command_is_logged_with_its_script_and_its_reason() {
    let config = RULES.replace("dead_time = \"10min\"", "dead_time = \"300ms\"");
    both(&config, |rig| {
        let script = "dio8255 set forward=on --reason 'open \"it\"'
            dio8255 set forward=off reverse=on --reason 'after a dead time'
            dio8255 pulse lamp 1ms --reason blink
            dio8255 get lamp --reason ignored
            dio8255 set fan=on --reason ''
            exit";
        std::fs::write(rig.path("night-shift.sh"), script).unwrap();
        let shell = rig.shell("DIO8255_LOG=info SUDO_USER=ann sh -e night-shift.sh");
        let mut log = shell.exit().stderr;
        if rig.is_served() {
            log = rig.stop(Signal::SIGTERM).stderr;
        }
        for (change, ending) in [
            ("forward=on (", r#" reason "open \"it\"")"#),
            ("forward=off (", r#" reason "after a dead time")"#),
            ("reverse=on (", r#" reason "after a dead time")"#),
            ("lamp=on (", r#" reason "blink")"#),
            ("lamp=off (", r#" reason "blink")"#),
            ("fan=on (", r#" sudo_user "ann")"#),
        ] {
            let lines = Vec::from_iter(log.lines().filter(|line| line.contains(change)));
            assert!(
                lines.len() == 1 && lines[0].ends_with(ending),
                "{change}\n{log}"
            );
            assert_mentions(
                lines[0],
                &[r#" program "dio8255" parent "night-shift.sh" "#],
            );
        }
    });
}

#[test]
fn what_a_client_says_is_quoted_and_cut_and_a_reason_is_for_one_request() {
    let mut rig = Rig::served(RULES);
    let mut client = rig.client();
    let identity = json!({"program": "a\" unit \"b", "parent": "p".repeat(65)});
    client.call("identify", identity);
    client.call("set", json!({"reason": "\")\nx", "values": {"lamp": true}}));
    client.call("toggle", json!({"names": ["lamp"], "reason": null}));
    client.call(
        "toggle",
        json!({"names": ["lamp"], "reason": "é".repeat(9000)}),
    );
    client.error(
        "pulse",
        json!({"names": ["valve"], "duration": "1h", "reason": "r"}),
    );
    client.call(
        "watchdog",
        json!({"action": "feed", "name": "control", "reason": "r"}),
    );
    assert_eq!(client.error("get", json!({"reason": "r"}))["code"], -32602);
    assert_eq!(client.error("safe", json!({"reason": 7}))["code"], -32602);

    let who = format!(
        r#"{} program "a\" unit \"b" parent "{}…""#,
        me(),
        "p".repeat(64)
    );
    let starts = [
        format!(r#"lamp=on (command set, for {who} reason "\")\nx")"#),
        format!("lamp=off (command set, for {who})"),
        format!(
            r#"lamp=on (command set, for {who} reason "{}…")"#,
            "é".repeat(200)
        ),
        format!(r#"refused: pulse valve, for {who} reason "r": "#),
        format!(r#"watchdog feed control, for {who} reason "r""#),
    ];
    let lines = logged(&mut rig, &who);
    assert!(lines.len() >= starts.len(), "{lines:#?}");
    for (line, start) in lines.iter().zip(starts) {
        assert!(line.starts_with(&start), "{line}");
    }
}

#[test]
fn the_rust_client_names_its_program_and_gives_reasons() {
    let mut rig = Rig::served(RULES);
    let mut client = dio8255::Client::connect(rig.socket().parent().unwrap()).unwrap();
    client.with_reason("dusk", |client| {
        client.toggle("lamp").unwrap();
        client.get("lamp").unwrap();
        client.call("toggle", &json!({"names": ["lamp"]})).unwrap();
    });
    client.toggle("lamp").unwrap();
    let lines = logged(&mut rig, &format!("{} program \"cli-", me()));
    let has_reason = lines.iter().map(|line| line.ends_with(" reason \"dusk\")"));
    assert_eq!(
        Vec::from_iter(has_reason),
        [true, true, false],
        "{lines:#?}"
    );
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
    assert_mentions(&lines[1], &["is the active config", "reload"]);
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
