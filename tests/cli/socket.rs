//! The JSON-RPC wire, through a client of the tests' own.

use std::io::Read;
use std::net::Shutdown;

use serde_json::{Value, json};

use crate::common::Rig;
use crate::plants::{PLAIN, RULES};

/// Sends `requests`, half-closes as socat does, and returns all that comes back.
pub fn exchange(rig: &Rig, requests: impl AsRef<[u8]>) -> String {
    let mut client = rig.client();
    client.write(requests);
    client.stream().shutdown(Shutdown::Write).unwrap();
    let mut replies = String::new();
    client.stream().read_to_string(&mut replies).unwrap();
    replies
}

#[test]
fn pipelined_requests_before_a_half_close_are_answered_byte_for_byte() {
    let requests = r#"{"jsonrpc":"2.0","id":1,"method":"set","params":{"values":{"relay1":true,"speed":7}}}
{"jsonrpc":"2.0","id":2,"method":"get","params":{"names":["door"]}}
"#;
    let replies = r#"{"jsonrpc":"2.0","id":1,"result":{"values":{"relay1":true,"speed":7},"time":"","monotonic_ns":}}
{"jsonrpc":"2.0","id":2,"result":{"values":{"door":false}}}
"#;
    let rig = Rig::served(PLAIN);
    // The times differ from one reply to the next, so they are cut out.
    let exchange = |rig: &Rig, requests: &str| {
        let text = exchange(rig, requests);
        let first: serde_json::Value = serde_json::from_str(text.lines().next().unwrap()).unwrap();
        let text = text.replace(first["result"]["time"].as_str().unwrap(), "");
        text.replace(&first["result"]["monotonic_ns"].to_string(), "")
    };
    assert_eq!(exchange(&rig, requests), replies);
    assert_eq!(rig.ok("sim pins A C"), "A=0xfa\nC=0xf7");
    assert_eq!(exchange(&rig, &requests.replace('\n', "\r\n")), replies);
    assert_eq!(exchange(&rig, requests.trim_end()), replies);
}

#[test]
fn a_request_that_takes_time_is_answered_after_a_half_close() {
    let rig = Rig::served(RULES);
    let pulse = json!({"jsonrpc": "2.0", "id": 1, "method": "pulse",
        "params": {"names": ["lamp"], "duration": "30ms"}});
    assert!(exchange(&rig, format!("{pulse}\n")).contains("result"));
    assert!(rig.time_of("A0=0") - rig.time_of("A0=1") >= 30_000_000);
}

#[test]
fn requests_of_a_client_that_leaves_at_once_still_run() {
    let rig = Rig::served(RULES);
    rig.ok("set lamp=on");
    let mut client = rig.client();
    client.send("get", json!({}));
    client.send("set", json!({"values": {"lamp": false}}));
    drop(client);
    rig.await_level("A0", 0);
}

#[test]
fn a_long_pipeline_runs_in_order() {
    let rig = Rig::served(PLAIN);
    let mut client = rig.client();
    let mut writer = client.stream().try_clone().unwrap();
    let requests = (0..3000).map(|id| {
        let params = json!({"values": {"speed": id % 16}});
        json!({"jsonrpc": "2.0", "id": id, "method": "set", "params": params}).to_string() + "\n"
    });
    let requests: String = requests.collect();
    std::thread::scope(|scope| {
        scope.spawn(|| std::io::Write::write_all(&mut writer, requests.as_bytes()).unwrap());
        for id in 0..3000 {
            let reply = client.receive().unwrap();
            assert_eq!(reply["id"], id);
            assert_eq!(reply["result"]["values"]["speed"], id % 16);
        }
    });
    let expected = (0..3000).map(|id| format!("write c {:#04x}", id % 16));
    assert!(rig.writes().into_iter().eq(expected));
}

#[test]
fn a_request_that_waits_holds_back_no_later_one() {
    let rig = Rig::served(RULES);
    let mut client = rig.client();
    let pulse = client.send("pulse", json!({"names": ["lamp"], "duration": "1h"}));
    let wait = client.send("wait", json!({"values": {"lamp": false}}));
    client.call("set", json!({"values": {"lamp": false}}));
    assert_eq!(client.reply(pulse).unwrap()["error"]["code"], 3);
    assert_eq!(
        client.reply(wait).unwrap()["result"]["values"]["lamp"],
        false
    );
}

#[test]
fn an_event_has_its_five_fields_and_each_subscription_counts_from_1() {
    let rig = Rig::served(PLAIN);
    for value in [true, false] {
        let mut client = rig.client();
        let first = client.call("watch", json!({"names": ["door"]}));
        assert_eq!(first, json!({"values": {"door": !value}}));
        rig.ok(&format!("sim drive door={value}"));
        let mut event = client.notice("event");
        assert!(event["time"].take().is_string() && event["monotonic_ns"].take().is_u64());
        let rest =
            json!({"seq": 1, "name": "door", "value": value, "time": null, "monotonic_ns": null});
        assert_eq!(event, rest);
    }
}

#[test]
fn an_errors_code_is_the_exit_status_and_it_has_a_kind() {
    let rig = Rig::served(RULES);
    let mut client = rig.client();
    rig.ok("set forward=on heater=on");
    rig.ok("sim advance 10min");
    rig.ok("sim drive tank_low=on");
    rig.ok("sim fault stuck C0=0");
    for (name, value, code, kind) in [
        ("nothing", json!(true), 2, "name"),
        ("lamp", json!(2), 2, "value"),
        ("lamp", json!(-1), 2, "value"),
        ("lamp", json!(0.5), 2, "value"),
        ("A0", json!(true), 2, "value"),
        ("door", json!(true), 3, "input"),
        ("reverse", json!(true), 3, "interlock"),
        ("pump", json!(true), 3, "only_while"),
        ("heater", json!(true), 3, "watchdog"),
        ("spare", json!(true), 5, "read_back"),
    ] {
        let error = client.error("set", json!({"values": {name: value}}));
        assert_eq!(
            (&error["code"], &error["data"]["kind"]),
            (&json!(code), &json!(kind))
        );
        assert!(error["message"].is_string());
    }
    let error = client.error("wait", json!({"values": {"door": true}, "timeout": 1}));
    assert_eq!(error["code"], 1);
}

#[test]
fn a_malformed_message_gets_json_rpcs_code_and_the_connection_lives() {
    let rig = Rig::served(PLAIN);
    let mut client = rig.client();
    let call = |rest: &str| format!(r#"{{"jsonrpc":"2.0","id":7,{rest}}}"#);
    for (line, code, id) in [
        ("set lamp=on".to_owned(), -32700, Value::Null),
        ("42".to_owned(), -32600, Value::Null),
        ("[]".to_owned(), -32600, Value::Null),
        (r#"{"id":7,"method":"get"}"#.to_owned(), -32600, json!(7)),
        (call(r#""method":"sett""#), -32601, json!(7)),
        (call(r#""method":"set""#), -32602, json!(7)),
        (
            call(r#""method":"get","params":{"name":["lamp"]}"#),
            -32602,
            json!(7),
        ),
        (
            call(r#""method":"set","params":{"values":{"lamp":null}}"#),
            -32602,
            json!(7),
        ),
        (
            call(r#""method":"set","params":{"values":{"lamp":1,"lamp":0}}"#),
            2,
            json!(7),
        ),
    ] {
        client.write(format!("{line}\n"));
        let reply = client.receive().unwrap();
        assert_eq!(
            (&reply["error"]["code"], &reply["id"]),
            (&json!(code), &id),
            "{line}"
        );
    }
    assert_eq!(rig.writes(), [""; 0]);
}

#[test]
fn an_id_comes_back_as_it_was_sent_and_a_notification_gets_no_reply() {
    let rig = Rig::served(PLAIN);
    for id in ["\"a b\"", "-1", "1.50", "18446744073709551616", "null"] {
        let reply = exchange(
            &rig,
            format!("{{\"jsonrpc\":\"2.0\",\"id\":{id},\"method\":\"get\"}}\n"),
        );
        assert!(
            reply.starts_with(&format!("{{\"jsonrpc\":\"2.0\",\"id\":{id},\"result\"")),
            "{reply}"
        );
    }
    let set = json!({"jsonrpc": "2.0", "method": "set", "params": {"values": {"lamp": true}}});
    assert_eq!(exchange(&rig, format!("{set}\n")), "");
    assert_eq!(rig.moves(), ["A2=1"]);
}

#[test]
fn a_request_cut_off_by_a_disconnection_does_nothing() {
    let rig = Rig::served(PLAIN);
    let cut = r#"{"jsonrpc":"2.0","id":1,"method":"set","params":{"values":{"speed":1"#;
    rig.untouched("half a request", || exchange(&rig, cut));
}
