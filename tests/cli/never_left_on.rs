//! Loose cards, stuck pins, chains of conditions, slow files and heartbeats, as a user meets them.

use std::fs;

use nix::sys::signal::Signal::SIGTERM;
use nix::sys::stat::Mode;
use serde_json::json;

use crate::common::{Rig, assert_mentions, both, until};
use crate::plants::{PLAIN, RULES, lines};

#[test]
fn a_line_that_is_asked_for_while_its_card_is_out_still_ends() {
    for active_low in [false, true] {
        for request in ["set pump=on", "set pump=off", "sim advance 2h"] {
            let pump = format!(
                "pump = {{ pin = 'A0', direction = 'output', active_low = {active_low}, max_on = '1h' }}"
            );
            let rig = Rig::served(&lines(&pump));
            rig.ok("set pump=on");
            rig.ok("sim fault absent");
            rig.run(request);
            rig.ok("sim fault none");
            rig.ok("sim advance 1h");
            rig.await_level("A0", active_low.into());
        }
    }
}

#[test]
fn a_partner_that_stuck_on_unread_keeps_the_other_line_off() {
    both(RULES, |rig| {
        rig.ok("sim fault stuck A4=1");
        rig.run("set reverse=on").fails(5, &["forward may be on"]);
        assert_eq!(rig.level("A5"), 0);
    });
}

#[test]
fn a_daemon_with_a_line_on_notices_a_reset_unasked() {
    let rig = Rig::served(PLAIN);
    rig.ok("set relay1=on");
    rig.ok("sim reset");
    until("the fault in the log", || {
        rig.daemon().stderr().contains("chip was reset")
    });
}

#[test]
fn a_request_gets_its_own_outcome_and_not_that_of_an_earlier_off() {
    both(RULES, |rig| {
        rig.ok("set lamp=on");
        rig.ok("sim fault stuck A0=1");
        rig.run("set lamp=off").fails(5, &["A0"]);
        rig.ok("set lamp=on horn=on");
    });
}

#[test]
fn a_chain_across_ports_comes_on_from_its_head_and_goes_off_from_its_tail() {
    let rig = Rig::served(&lines(
        r#"
        lamp = { pin = "C4", direction = "output", only_while = { heater = "on" } }
        heater = { pin = "A0", direction = "output", only_while = { fan = "on" } }
        fan = { pin = "C5", direction = "output" }
        "#,
    ));
    for ending in ["set fan=off", "set fan=off heater=off lamp=off", "set CU=0"] {
        rig.forget();
        rig.ok("set lamp=on heater=on fan=on");
        rig.ok(ending);
        let mut moves = rig.moves();
        moves.retain(|pin| !pin.starts_with("C6") && !pin.starts_with("C7"));
        assert_eq!(
            moves,
            ["C5=1", "A0=1", "C4=1", "C4=0", "A0=0", "C5=0"],
            "{ending}"
        );
    }
}

#[test]
fn a_file_that_blocks_holds_up_neither_a_timer_nor_an_off() {
    both(RULES, |rig| {
        rig.ok("set lamp=on fan=on");
        let mut client = rig.is_served().then(|| rig.client());
        fs::remove_file(rig.path("config.toml")).unwrap();
        nix::unistd::mkfifo(&rig.path("config.toml"), Mode::S_IRWXU).unwrap();
        let asked = client.as_mut().map(|client| {
            client.call(
                "pulse",
                json!({"names": ["horn"], "duration": 50, "detach": true}),
            );
            [
                client.send("get", json!({"names": ["typo"]})),
                client.send("reload", json!({})),
            ]
        });
        rig.ok("set lamp=off");
        rig.ok("safe");
        rig.await_level("A", 0);
        for id in asked.into_iter().flatten() {
            assert_eq!(
                client.as_mut().unwrap().reply(id).unwrap()["error"]["code"],
                2
            );
        }
    });
}

#[test]
fn requests_behind_a_reload_go_by_the_new_file() {
    let rig = Rig::served(PLAIN);
    rig.configure(PLAIN.replace("lamp", "light"));
    let mut client = rig.client();
    let reload = json!({"jsonrpc": "2.0", "id": 101, "method": "reload"});
    let set = json!({"jsonrpc": "2.0", "id": 102, "method": "set", "params": {"values": {"light": true}}});
    client.write(format!("{reload}\n{set}\n"));
    assert_eq!(
        client.reply(102).unwrap()["result"]["values"]["light"],
        true
    );
}

#[test]
fn a_get_of_every_line_goes_on_through_a_reload_that_renames_one() {
    let config = PLAIN.replace("active_low = true }\nready", "debounce = \"1h\" }\nready");
    let rig = Rig::served(&config);
    let mut client = rig.client();
    let id = client.send("get", json!({}));
    client.call("info", json!({}));
    rig.configure(config.replace("lamp", "light"));
    rig.ok("reload");
    rig.ok("sim advance 1h");
    assert_eq!(
        client.reply(id).unwrap()["result"]["values"]["light"],
        false
    );
}

#[test]
fn the_log_has_each_line_that_reinit_turns_off() {
    let mut rig = Rig::served(RULES);
    rig.ok("set lamp=on valve=on");
    rig.ok("reinit");
    let log = rig.stop(SIGTERM).stderr;
    assert_mentions(
        &log,
        &["lamp=off (initial state)", "valve=off (command reinit"],
    );
}

#[test]
fn a_heartbeat_beats_unseen_under_the_daemon_alone_and_stops_at_off() {
    let mut rig = Rig::served(&lines(
        r#"
        alive = { pin = "C7", direction = "output", heartbeat = "5ms" }
        lamp = { pin = "A0", direction = "output" }
        "#,
    ));
    let mut watcher = rig.client();
    watcher.call("watch", json!({"names": ["alive", "C", "lamp"]}));
    for args in [
        "set alive=on",
        "set alive=off",
        "toggle C7",
        "pulse alive 1s",
        "set CU=15",
    ] {
        rig.run(args).fails(3, &["heartbeat"]);
    }
    rig.ok("safe");
    rig.forget();
    until("ten beats", || rig.moves().len() >= 10);
    rig.ok("set lamp=on");
    assert_eq!(watcher.notice("event")["name"], "lamp");
    let log = rig.stop(SIGTERM).stderr;
    let mut but_refusals = log.lines().filter(|line| !line.contains("refused: "));
    assert!(!but_refusals.any(|line| line.contains("alive")), "{log}");
    assert_eq!(rig.level("C7"), 0);
    rig.refuses("set alive=on", 3, &["heartbeat"]);
}
