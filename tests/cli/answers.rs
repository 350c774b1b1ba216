//! No wrong answer with exit 0, and no hint that does harm.

use std::process::Stdio;

use dio8255::{Client, Notice};

use crate::common::{Job, Rig, both};
use crate::plants::CARD;

fn plant(keys: &str) -> String {
    format!("{CARD}\n[line.lamp]\npin = \"A0\"\ndirection = \"output\"\n{keys}\n")
}

/// The exit status of a command whose reader has gone.
fn unread(rig: &Rig, args: &str) -> i32 {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let job = Job::start_with(&mut rig.command(args), |c| c.stdout(Stdio::from(writer)));
    let outcome = job.finish();
    assert_eq!(outcome.stderr, "", "{args}");
    outcome.code
}

#[test]
fn a_closed_pipe_changes_no_exit_status() {
    both(&plant("active_low = true"), |rig| {
        std::fs::write(rig.path("trace"), "reset\nread a 0x00/0xff\n").unwrap();
        for (args, code) in [
            ("--json test lamp=on", 1),
            ("--json test lamp=off", 0),
            ("get", 0),
            ("status", 0),
            ("doctor", 0),
            ("sim replay trace", 1),
            ("--json sim replay trace", 1),
        ] {
            assert_eq!(unread(rig, args), code, "{args}");
        }
        rig.ok("sim fault stuck A0=1");
        assert_eq!(rig.run("set lamp=on").code, 5);
        assert_eq!(unread(rig, "doctor"), 1);
        assert_eq!(unread(rig, "--json doctor"), 1);
    });
}

#[test]
fn the_command_of_a_hold_dies_of_a_closed_pipe_and_the_line_goes_off() {
    both(&plant(""), |rig| {
        assert_eq!(unread(rig, "hold lamp=on -- yes"), 128 + 13);
        assert_eq!(rig.moves(), ["A0=1", "A0=0"]);
    });
}

#[test]
fn an_unknown_key_is_never_answered_with_its_opposite() {
    for key in ["min_on", "max_off", "active_high", "only_unless", "unsafe"] {
        let outcome = Rig::new(&plant(&format!("{key} = \"1s\""))).run("check");
        outcome.fails(2, &[key, "the keys here are"]);
    }
    let outcome = Rig::new(&format!("{CARD}\nno_verify = true")).run("check");
    outcome.fails(2, &["no_verify", "the keys here are"]);
}

#[test]
fn a_client_that_takes_no_notices_keeps_few_and_learns_of_the_rest() {
    let rig = Rig::served(&plant(""));
    let mut client = Client::connect(rig.socket().parent().unwrap()).unwrap();
    client.watch(&["lamp"]).unwrap();
    for _ in 0..1501 {
        client.toggle("lamp").unwrap();
    }
    client.get("lamp").unwrap();

    let (mut events, mut lost, mut last) = (0, 0, None);
    while events + lost < 1501 {
        match client.notice(Some(crate::common::DEADLINE)).unwrap() {
            Some(Notice::Event(event)) => (events, last) = (events + 1, Some(event.value)),
            Some(Notice::Lost { count, .. }) => lost += count,
            other => panic!("{other:?}"),
        }
    }
    assert_eq!((events, lost, last), (1025, 476, Some(true.into())));
}

#[test]
fn a_large_file_of_any_shape_is_refused_in_a_line_and_in_little_memory() {
    let fill = |start: &str, item: &dyn Fn(usize) -> String| {
        let mut text = start.to_owned();
        for n in 0.. {
            if text.len() > 1_040_000 {
                break;
            }
            text += &item(n);
        }
        text
    };
    let rig = Rig::new("");
    for text in [
        fill("x=[", &|_| "{a=1},".into()),
        fill("x=[", &|_| "1,".into()),
        fill("x=", &|_| "[".into()),
        fill("", &|n| format!("a{n}={{b=1}}\n")),
        fill("", &|n| format!("a{n}{}=1\n", ".a".repeat(70))),
        fill("", &|_| "[[a]]\nb=1\n".into()),
        fill("", &|_| "a".into()) + "=1",
    ] {
        rig.configure(&text);
        let outcome = rig.shell("ulimit -d 100000; dio8255 check").finish();
        outcome.fails(2, &["config.toml:"]);
        assert!(outcome.stderr.len() < 2000, "{}", &text[..20]);
    }
}

#[test]
fn bits_without_their_prefix_are_refused_wherever_a_value_is_typed() {
    let speed = "[line.speed]\npin = \"C\"\ndirection = \"output\"";
    both(&plant(speed), |rig| {
        for args in [
            "set A=00000101",
            "set speed=00000101",
            "hold speed=00000101 -- true",
            "test B=00000101",
            "wait B=00000101",
            "sim drive B=00000101",
            "sim fault stuck B=00000101",
        ] {
            rig.refuses(args, 2, &["0b00000101"]);
        }
        if rig.is_served() {
            let params = serde_json::json!({ "values": { "speed": "00000101" } });
            assert_eq!(rig.client().error("set", params)["data"]["kind"], "value");
        }
        rig.ok("set A=010 speed=08");
        assert_eq!([rig.level("A"), rig.level("C")], [10, 8]);
    });
}

#[test]
fn a_config_file_with_such_bits_is_refused() {
    let speed = "[line.speed]\npin = \"C\"\ndirection = \"output\"\ninitial = \"00000101\"";
    let rig = Rig::new(&plant(speed));
    rig.run("check").fails(2, &["0b00000101"]);
}

#[test]
fn a_whole_number_is_taken_however_it_is_printed() {
    let lines = "[line.speed]\npin = 'C'\ndirection = 'output'
                 [line.meter]\npin = 'B7'\ndirection = 'input'\ncount = 'rising'";
    let rig = Rig::served(&format!(
        "card.rack = {{ model = 'pc-dio24', base = 0x210 }}\n{lines}"
    ));
    for (typed, number) in [("7.0", 7), ("-0.0", 0), ("1.200000e+01", 12)] {
        rig.ok(&format!("set speed={typed}"));
        assert_eq!(rig.level("C"), number);
    }
    rig.refuses("set speed=0.5", 2, &["0.5"]);
    rig.ok("count --set meter=40.0");
    assert_eq!(rig.ok("count"), "meter=40");
    let mut client = rig.client();
    client.call("set", serde_json::json!({ "values": { "speed": -0.0 } }));
    assert_eq!(rig.level("C"), 0);
    client.call("count", serde_json::json!({ "set": { "meter": 41.0 } }));
    client.error("count", serde_json::json!({ "set": { "meter": 41.5 } }));
    assert_eq!(rig.ok("count"), "meter=41");
}

#[test]
fn the_cure_for_a_relay_that_is_stuck_on_is_never_to_stop_looking() {
    let other = "active_low = true\n[line.fan]\npin = \"A1\"\ndirection = \"output\"";
    both(&plant(other), |rig| {
        rig.ok("sim fault stuck A0=0");
        rig.run("set fan=on").fails(5, &["A0"]);
        let report = rig.run("doctor").stdout;
        let is_cure = |line: &str| line.contains("fix:") && line.contains("a short");
        assert!(
            report.lines().any(is_cure) && !report.contains("verify"),
            "{report}"
        );
    });
}
