//! While `DIO8255_MOCK` selects the mock, the Rust client refuses a daemon that drives real cards.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use dio8255::{Client, ErrorKind};
use serde_json::{Value, json};

use crate::common::{Job, Rig, assert_mentions};
use crate::plants::PLAIN;

/// Runs in a process of its own, which has the environment under test.
#[test]
#[ignore = "the test below runs it"]
fn connect() {
    let Some(run_dir) = std::env::var_os("CONNECT_TO") else {
        return;
    };
    match Client::connect(run_dir) {
        Ok(_) => println!("connected"),
        Err(error) if error.kind() == ErrorKind::Usage => println!("{error}"),
        Err(error) => panic!("{error}"),
    }
}

#[test]
fn only_a_mock_is_accepted_and_nothing_is_asked_otherwise() {
    let rig = Rig::served(PLAIN);
    let start = |run_dir, mock| {
        let mut command = rig.program(std::env::current_exe().unwrap());
        command.args(["--exact", "mock_only::connect", "--ignored", "--nocapture"]);
        command.env("CONNECT_TO", rig.path(run_dir));
        Job::start(command.env("DIO8255_MOCK", mock))
    };
    assert_mentions(&start("run/mock", "1").finish().ok(), &["connected"]);

    let mut info = rig.client().call("info", json!({}));
    info["mock"] = false.into();
    let pretender = UnixListener::bind(rig.path("dio8255.sock")).unwrap();
    for (mock, methods, words) in [
        ("yes", &["info"][..], "drives real cards"),
        ("Off", &[], "connected"),
    ] {
        let (client, mut asked) = (start("", mock), Vec::new());
        let (stream, _) = pretender.accept().unwrap();
        for line in BufReader::new(&stream).lines() {
            let request: Value = serde_json::from_str(&line.unwrap()).unwrap();
            let reply = json!({"jsonrpc": "2.0", "id": request["id"], "result": info});
            writeln!(&stream, "{reply}").unwrap();
            asked.push(request["method"].clone());
        }
        assert_eq!(asked, methods);
        assert_mentions(&client.finish().ok(), &[words]);
    }
}
