//! The read-only socket. The guest's tests have its group.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use nix::unistd::geteuid;
use serde_json::json;

use crate::common::{BINARY, Client, Job, Outcome, Rig, assert_mentions, eventually, until};
use crate::plants::RULES;

fn reader(rig: &Rig) -> Client {
    Client::connect(&rig.read_socket()).unwrap()
}

/// Runs a command that is bound by the sockets' modes, as root is not.
fn run_unprivileged(rig: &Rig, args: &str) -> Outcome {
    if !geteuid().is_root() {
        return rig.run(args);
    }
    let mut command = rig.program("setpriv");
    command.args(["--bounding-set=-all", "--inh-caps=-all", BINARY]);
    Job::start(command.args(args.split(' '))).finish()
}

#[test]
fn every_method_either_only_reads_or_is_refused_with_code_4() {
    let rig = Rig::served(RULES);
    rig.ok("set fan=on");
    let (mut client, lamp) = (reader(&rig), json!({"values": {"lamp": true}}));
    let reads = [
        ("get", json!({})),
        ("test", lamp.clone()),
        ("wait", json!({"values": {"fan": true}})),
        ("watch", json!({})),
        ("status", json!({})),
        ("info", json!({})),
        ("hello", json!({"notices": true})),
        ("identify", json!({"program": "monitor"})),
        ("check", json!({})),
        ("preview", json!({})),
        ("count", json!({})),
        ("mode", json!({})),
        ("sim.pins", json!({})),
    ];
    let changes = [
        ("set", lamp.clone()),
        ("set", json!({"values": {"fan": false}})),
        ("hold", lamp.clone()),
        ("toggle", json!({"names": ["lamp"]})),
        ("bsr", json!({"bit": 0, "value": 1})),
        ("pulse", json!({"names": ["lamp"], "duration": 1})),
        ("release", json!({})),
        ("renew", json!({})),
        ("internal.step_down", json!({"for_service": true})),
        ("internal.open", json!({"take_over": false, "hurry": false})),
        ("safe", json!({})),
        ("reload", json!({})),
        ("reinit", json!({})),
        ("suspend", json!({})),
        ("resume", json!({})),
        ("mode", json!({"directions": {"CU": "out"}})),
        ("mode", json!({"word": 128, "force": true})),
        ("count", json!({"reset": true})),
        ("count", json!({"set": {"door": 1}})),
        ("watchdog", json!({"action": "feed", "name": "control"})),
        ("clear", json!({"name": "control"})),
        ("send", json!({"stream": "s", "data": ""})),
        ("recv", json!({"stream": "s"})),
        ("sim.drive", json!({"values": {"door": true}})),
        ("sim.advance", json!({"duration": "1h"})),
        ("sim.reboot", json!({})),
    ];
    rig.untouched("a reader", || {
        for (method, params) in &reads {
            client.call(method, params.clone());
        }
        for (method, params) in &changes {
            let error = client.error(method, params.clone());
            assert_eq!(
                (&error["code"], &error["data"]["kind"]),
                (&json!(4), &json!("permission")),
                "{method}"
            );
        }
    });

    let hint = client.error("zzzzzzzzzzzz", json!({}))["message"].take();
    for method in hint
        .as_str()
        .unwrap()
        .split_once("the methods are ")
        .unwrap()
        .1
        .split(", ")
    {
        assert!(
            reads
                .iter()
                .chain(&changes)
                .any(|(tried, _)| *tried == method),
            "{method}"
        );
    }
}

#[test]
fn a_command_that_only_reads_falls_back_to_it_and_no_other_does() {
    let rig = Rig::served(RULES);
    rig.ok("set fan=on");
    rig.forget();
    fs::set_permissions(rig.socket(), Permissions::from_mode(0o000)).unwrap();
    for args in [
        "get",
        "status",
        "health",
        "metrics",
        "count",
        "mode",
        "test fan=on",
        "wait fan=on",
    ] {
        run_unprivileged(&rig, args).ok();
    }
    for args in [
        "set fan=off",
        "toggle fan",
        "pulse lamp 1ms",
        "safe",
        "reload",
        "reinit",
        "count --reset",
        "mode CU=out",
        "clear control",
    ] {
        run_unprivileged(&rig, args).fails(4, &["no permission", "dio8255.sock"]);
    }
    assert_eq!(rig.writes(), [""; 0]);

    fs::set_permissions(rig.read_socket(), Permissions::from_mode(0o000)).unwrap();
    run_unprivileged(&rig, "status").fails(4, &["no permission", "dio8255-read.sock"]);
    let health = run_unprivileged(&rig, "health");
    assert_eq!(
        (health.code, &health.stdout[..22]),
        (3, "UNKNOWN: no permission")
    );
    let metrics = run_unprivileged(&rig, "metrics");
    assert_eq!(metrics.code, 4);
    assert_mentions(
        &metrics.stdout,
        &["\ndio8255_up 0\n", "\ndio8255_health 3\n"],
    );
}

#[test]
fn its_clients_take_no_place_of_the_main_sockets() {
    let rig = Rig::served(RULES);
    let mut readers: Vec<Client> = (0..300).map(|_| reader(&rig)).collect();
    assert_eq!(
        readers[299].receive().unwrap()["error"]["data"]["kind"],
        "limit"
    );
    readers[99].call("status", json!({}));
    let mut members: Vec<Client> = (0..256).map(|_| rig.client()).collect();
    members[255].call("set", json!({"values": {"lamp": true}}));

    readers.clear();
    eventually("a reader's place", || {
        let mut client = reader(&rig);
        let id = client.send("status", json!({}));
        client.reply(id)
    });
}

#[test]
fn it_comes_back_if_it_is_removed_and_goes_with_the_daemon() {
    let mut rig = Rig::served(RULES);
    let mode = rig.read_socket().metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o660);
    fs::remove_file(rig.read_socket()).unwrap();
    until("the socket", || Client::connect(&rig.read_socket()).is_ok());
    rig.stop(Signal::SIGTERM);
    assert!(!rig.read_socket().exists());
}

#[test]
fn a_run_directory_with_room_only_for_the_main_sockets_name_still_serves() {
    let rig = Rig::new(RULES);
    let room = 107 - rig.path("").as_os_str().len() - "/mock/dio8255.sock".len();
    let option = format!("--run-dir {}", "d".repeat(room));
    let daemon = rig.start(&format!("{option} serve"));
    until("the daemon", || daemon.stderr().contains("serving"));
    assert_mentions(&daemon.stderr(), &["no read-only socket", "107 bytes"]);
    assert_mentions(&rig.ok(&format!("{option} health")), &["OK"]);
}
