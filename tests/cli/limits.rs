//! Oversized, malformed, slow and too many clients, against a daemon under a memory cap.

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};
use serde_json::json;

use crate::common::{Client, Rig, assert_mentions, until};
use crate::inputs::watch;
use crate::plants::RULES;

/// A daemon with 96 MiB for its data, and a client and a pulse from before the trouble.
struct Capped {
    rig: Rig,
    honest: Client,
}

impl Capped {
    fn new(descriptors: u32) -> Self {
        let mut rig = Rig::new(RULES);
        let script = format!("ulimit -d 98304; ulimit -n {descriptors}; exec dio8255 serve");
        rig.adopt(rig.shell(&script));
        let mut honest = rig.client();
        honest.call("set", json!({"values": {"fan": true}}));
        let pulse = json!({"names": ["forward"], "duration": "1h", "detach": true});
        honest.call("pulse", pulse);
        Self { rig, honest }
    }

    /// Timers old and new still run, and the daemon still stops cleanly into its safe state.
    fn assert_well(mut self) {
        let pulse = json!({"names": ["valve"], "duration": "10ms"});
        self.honest.call("pulse", pulse);
        assert_eq!(self.rig.level("A1-A2"), 0b01);
        for (step, level) in [("50min", 1), ("10min", 0)] {
            self.honest.call("sim.advance", json!({"duration": step}));
            assert_eq!(self.rig.level("A4"), level);
        }
        self.rig.stop(SIGTERM).ok();
        assert_eq!(self.rig.level("A1"), 0);
    }
}

/// A `get` request, padded with spaces to `length` bytes before its newline.
fn padded(length: usize) -> String {
    let request = r#"{"jsonrpc":"2.0","id":1,"method":"get"}"#;
    format!("{request}{}\n", " ".repeat(length - request.len()))
}

#[test]
fn a_line_may_be_64_kib_and_no_longer() {
    let capped = Capped::new(1024);
    let mut client = capped.rig.client();
    client.write(padded(65536));
    assert!(client.receive().unwrap().get("result").is_some());
    client.write(padded(65537));
    assert_mentions(&client.receive().unwrap()["error"].to_string(), &["64"]);
    capped.assert_well();
}

#[test]
fn an_endless_line_is_refused_before_it_ends() {
    let capped = Capped::new(1024);
    let mut client = capped.rig.client();
    let block = vec![b'x'; 1 << 20];
    let _ = (0..128).all(|_| client.write(&block));
    assert!(client.receive().unwrap().get("error").is_some());
    capped.assert_well();
}

#[test]
fn deep_nesting_and_bad_utf_8_are_refused() {
    let capped = Capped::new(1024);
    let mut client = capped.rig.client();
    let nest = format!("{}{}", "[".repeat(30_000), "]".repeat(30_000));
    let within = |part: &str| format!(r#"{{"jsonrpc":"2.0","method":"get",{part}}}"#).into_bytes();
    for line in [
        "[".repeat(60_000).into_bytes(),
        "{\"a\":".repeat(12_000).into_bytes(),
        within(&format!(r#""id":1,"params":{{"names":{nest}}}"#)),
        within(&format!(r#""id":{nest}"#)),
        within(r#""id":1,"params":{"names":["\ud800"]}"#),
        b"{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"g\xffet\"}".to_vec(),
        vec![0; 100],
    ] {
        client.write([&line[..], b"\n"].concat());
        let code = client.receive().unwrap()["error"]["code"].as_i64();
        assert!(code.unwrap() <= -32600);
    }
    capped.assert_well();
}

#[test]
fn a_message_may_be_split_anywhere_and_delays_nobody_meanwhile() {
    let mut capped = Capped::new(1024);
    let mut client = capped.rig.client();
    for byte in "{\"jsonrpc\":\"2.0\",\"id\":\"é€\",\"method\":\"get\"}\n".bytes() {
        client.write([byte]);
        capped.honest.call("info", json!({}));
    }
    let reply = client.receive().unwrap();
    assert!(reply["id"] == "é€" && reply["result"]["values"]["fan"] == true);
    capped.assert_well();
}

/// Writes `request` over and over without reading, until the daemon pushes back or hangs up.
fn flood(client: &Client, request: &str) {
    let block = format!("{request}\n").repeat(32_768 / request.len() + 1);
    let patience = Some(Duration::from_millis(100));
    client.stream().set_write_timeout(patience).unwrap();
    for _ in 0..4096 {
        if let Err(cause) = client.stream().write_all(block.as_bytes()) {
            use ErrorKind::{BrokenPipe, ConnectionReset, WouldBlock};
            assert!(matches!(
                cause.kind(),
                WouldBlock | BrokenPipe | ConnectionReset
            ));
            return;
        }
    }
    panic!("the daemon took 128 MiB of requests from a client that never reads");
}

#[test]
fn clients_that_never_read_are_pushed_back() {
    let capped = Capped::new(1024);
    let many = vec!["lamp"; 8000];
    // Near the longest allowed. Each reply repeats it, so the buffers fill after fewer requests.
    let id = "x".repeat(250);
    let requests = [
        ("status", json!({})),
        ("get", json!({"names": many})),
        ("wait", json!({"values": {"door": true}})),
        ("pulse", json!({"names": ["horn"], "duration": "1h"})),
        ("hold", json!({"values": {"lamp": true}})),
        ("watch", json!({"names": many})),
        ("nothing", json!({})),
    ];
    let _deaf = requests.map(|(method, params)| {
        let client = capped.rig.client();
        let request = json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params});
        flood(&client, &request.to_string());
        client
    });
    capped.assert_well();
}

/// Toggles `lamp` and `horn`, with 50 requests in flight.
pub fn toggle_often(client: &mut Client, times: usize) {
    for batch in vec![json!({"names": ["lamp", "horn"]}); times].chunks(50) {
        let ids: Vec<_> = batch
            .iter()
            .map(|names| client.send("toggle", names.clone()))
            .collect();
        for id in ids {
            assert!(client.reply(id).unwrap().get("result").is_some());
        }
    }
}

#[test]
fn a_slow_watcher_gets_a_loss_notice_and_then_the_present_values() {
    let mut capped = Capped::new(1024);
    let mut slow = capped.rig.client();
    slow.call(
        "watch",
        json!({"names": ["lamp", "horn", "A0", "A7", "A", "door"]}),
    );
    let command = watch(&capped.rig, "lamp horn A0 A7 A door");
    command.signal(SIGSTOP);
    toggle_often(&mut capped.honest, 4001);
    capped.rig.ok("sim drive door=on");
    capped
        .honest
        .call("wait", json!({"values": {"door": true}}));

    let (mut seq, mut lost) = (0, 0);
    let mut seen = json!({});
    let present = json!({"lamp": true, "horn": true, "A0": 1, "A7": 1, "A": 0x93, "door": true});
    while seen != present {
        let message = slow.receive().unwrap();
        let params = &message["params"];
        if message["method"] == "lost" {
            lost += 1;
            seq += params["count"].as_u64().unwrap();
            seen = json!({});
        } else {
            seq += 1;
            assert_eq!(params["seq"], seq);
            seen[params["name"].as_str().unwrap()] = params["value"].clone();
        }
    }
    assert!(lost > 0 && seq > 5 * 4001, "{lost} notices in {seq} events");

    command.signal(SIGCONT);
    until("the present values", || {
        command.stdout().contains("door=on")
    });
    assert_mentions(&(command.stdout() + &command.stderr()), &["lost"]);
    capped.assert_well();
}

#[test]
fn a_watcher_that_does_not_read_can_still_turn_off() {
    let mut capped = Capped::new(1024);
    let mut deaf = capped.rig.client();
    deaf.call("set", json!({"values": {"A1": 1}}));
    deaf.call("watch", json!({"names": ["lamp", "horn", "A0", "A7", "A"]}));
    toggle_often(&mut capped.honest, 4001);
    deaf.send("set", json!({"values": {"A1": 0}}));
    until("the off", || capped.rig.level("A1") == 0);
}

/// A client that has turned `lamp` on, and has asked for more replies than any buffer holds.
fn behind_on_replies(rig: &Rig) -> Client {
    let mut client = rig.client();
    client.call("set", json!({"values": {"lamp": true}}));
    let status = json!({"jsonrpc": "2.0", "id": "status", "method": "status"});
    client.write(format!("{status}\n").repeat(300));
    client
}

#[test]
fn a_client_that_only_writes_loses_its_replies_and_none_of_its_turn_offs() {
    let rig = Rig::served(RULES);
    rig.ok("set horn=on");
    let mut client = behind_on_replies(&rig);
    let off = client.send("set", json!({"values": {"lamp": false}}));
    rig.await_level("A0", 0);
    until("the log", || {
        rig.daemon().stderr().contains("does not read its replies")
    });
    assert_eq!(client.reply(off), None);
    client.send("set", json!({"values": {"horn": false}}));
    rig.await_level("A7", 0);
}

#[test]
fn a_client_that_reads_slowly_loses_nothing() {
    let rig = Rig::served(RULES);
    let client = behind_on_replies(&rig);
    let (mut stream, mut piece, mut replies) = (client.stream(), [0; 1024], 0);
    // In these five seconds it reads too little for epoll to report room.
    let mut pauses = std::iter::repeat_n(Duration::from_millis(50), 100);
    while replies < 300 {
        let count = stream.read(&mut piece).unwrap();
        assert_ne!(count, 0, "the replies ended after {replies}");
        replies += piece[..count].iter().filter(|&&byte| byte == b'\n').count();
        std::thread::sleep(pauses.next().unwrap_or_default());
    }
}

#[test]
fn a_full_house_makes_the_off_in_a_batch_behind_a_refused_notification() {
    let mut capped = Capped::new(1024);
    let _clients = crowd(&capped.rig);
    capped.honest.call("set", json!({"values": {"horn": true}}));
    let batch = json!([
        {"jsonrpc": "2.0", "method": "toggle", "params": {"names": ["lamp"]}},
        {"jsonrpc": "2.0", "id": 1, "method": "set", "params": {"values": {"horn": false}}},
    ]);
    capped.rig.client().write(format!("{batch}\n"));
    until("the off", || capped.rig.level("A7") == 0);
    assert_eq!(capped.rig.level("A0"), 0);
}

/// Connects until the daemon refuses, and returns those that it took and the refusal.
fn crowd(rig: &Rig) -> (Vec<Client>, String) {
    let mut clients = Vec::new();
    loop {
        assert!(clients.len() < 300, "the daemon has no limit");
        let mut client = rig.client();
        client.send("watch", json!({"names": ["lamp"]}));
        match client.receive().unwrap().get("error") {
            Some(error) => return (clients, error.to_string()),
            None => clients.push(client),
        }
    }
}

#[test]
fn the_257th_client_can_only_turn_off_until_one_leaves() {
    let mut capped = Capped::new(1024);
    let (mut clients, refusal) = crowd(&capped.rig);
    assert_eq!(clients.len() + 1, 256);
    assert_mentions(&refusal, &["256"]);
    capped.rig.run("get lamp").fails(3, &["256"]);
    capped.honest.call("set", json!({"values": {"horn": true}}));
    capped.rig.ok("set horn=off");
    assert_eq!(capped.rig.level("A7"), 0);
    clients.pop();
    until("a free place", || capped.rig.run("set lamp=on").code == 0);
    for client in &mut clients {
        assert_eq!(client.notice("event")["value"], true);
    }
    capped.assert_well();
}

#[test]
fn a_daemon_with_no_free_descriptor_refuses_at_once_and_recovers() {
    let capped = Capped::new(40);
    let (clients, refusal) = crowd(&capped.rig);
    assert!(clients.len() < 40);
    assert_mentions(&refusal, &["descriptors"]);
    assert_mentions(&crowd(&capped.rig).1, &["descriptors"]);
    drop(clients);
    until("a free descriptor", || capped.rig.run("get lamp").code == 0);
    let _clients = crowd(&capped.rig);
    capped.assert_well();
}

#[test]
fn a_direct_command_with_too_few_descriptors_moves_nothing_or_finishes() {
    let rig = Rig::direct(RULES);
    let mut codes = Vec::new();
    for descriptors in 4..24 {
        let script = format!("ulimit -n {descriptors}; exec dio8255 pulse valve 1ms");
        let outcome = rig.shell(&script).finish();
        assert!([0, 4].contains(&outcome.code), "{}", outcome.report());
        assert_eq!(rig.level("A"), 0, "{}", outcome.report());
        codes.push(outcome.code);
    }
    assert!(codes.contains(&0) && codes.contains(&4));
}
