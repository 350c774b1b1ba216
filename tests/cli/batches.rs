//! JSON-RPC batches, and the corners of section 7 of its specification.

use serde_json::{Value, json};

use crate::common::Rig;
use crate::plants::{PLAIN, RULES};
use crate::socket::exchange;

fn request(id: u64, method: &str, params: Value) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
}

/// Each answer's id, and its error code or `"ok"`.
fn brief(answer: &Value) -> Value {
    match answer.as_array() {
        Some(answers) => answers.iter().map(brief).collect(),
        None if answer.get("result").is_some() => json!([answer["id"], "ok"]),
        None => json!([answer["id"], answer["error"]["code"]]),
    }
}

#[test]
fn the_examples_of_the_specification_get_its_answers() {
    let rig = Rig::served(PLAIN);
    let bad = json!([null, -32600]);
    for (text, expected) in [
        (
            r#"{V,"method":"subtract","params":[42,23],"id":1}"#,
            json!([[1, -32601]]),
        ),
        (r#"{V,"method":"update","params":[1,2,3,4,5]}"#, json!([])),
        (r#"{V,"method":1,"params":"bar"}"#, json!([bad])),
        (r#"{V,"method":1,"id":4}"#, json!([[4, -32600]])),
        (
            r#"{V,"method":"get","params":[["lamp"]],"id":1}"#,
            json!([[1, -32602]]),
        ),
        (
            r#"{V,"method":"info","params":[ ],"id":1}"#,
            json!([[1, "ok"]]),
        ),
        (
            r#"{V,"method":"get","params":{"names":null},"id":1}"#,
            json!([[1, "ok"]]),
        ),
        (
            r#"{V,"method":"count","params":{"reset":null,"set":null},"id":1}"#,
            json!([[1, "ok"]]),
        ),
        (
            r#"[{V,"method":"sum","params":[1,2,4],"id":"1"},{V,"method"]"#,
            json!([[null, -32700]]),
        ),
        ("[]", json!([bad])),
        ("[1]", json!([[bad]])),
        (" [1,[],3]", json!([[bad, bad, bad]])),
        (r#"[{V,"method":"info"},{V,"method":"nothing"}]"#, json!([])),
        (
            r#"[{V,"method":"info","id":"1"},{V,"method":"info"},{"foo":"boo"},{V,"method":"x","id":5}]"#,
            json!([[["1", "ok"], bad, [5, -32601]]]),
        ),
    ] {
        let answers = exchange(&rig, text.replace('V', r#""jsonrpc":"2.0""#));
        let answers = answers
            .lines()
            .map(|line| brief(&serde_json::from_str(line).unwrap()));
        assert_eq!(Value::from_iter(answers), expected, "{text}");
    }
}

#[test]
fn a_batch_runs_in_order_and_is_answered_once_its_pulse_is_over() {
    let rig = Rig::served(RULES);
    let batch = json!([
        request(1, "set", json!({"values": {"fan": true}})),
        request(2, "pulse", json!({"names": ["lamp"], "duration": "30ms"})),
        request(3, "get", json!({"names": ["no_such_line"]})),
        request(4, "set", json!({"values": {"fan": false}})),
    ]);
    let answer: Value = serde_json::from_str(&exchange(&rig, batch.to_string())).unwrap();
    let mut answers = brief(&answer).as_array().unwrap().clone();
    answers.sort_by_key(|answer| answer[0].as_u64());
    assert_eq!(
        json!(answers),
        json!([[1, "ok"], [2, "ok"], [3, 2], [4, "ok"]])
    );
    let moves = rig.moves();
    assert_eq!(moves[..2], ["A1=1", "A0=1"]);
    assert_eq!((moves.len(), rig.level("A")), (4, 0));
}

#[test]
fn a_batch_that_waits_holds_up_no_later_off() {
    let rig = Rig::served(RULES);
    let pulse = request(1, "pulse", json!({"names": ["lamp"], "duration": "1h"}));
    let off = request(2, "set", json!({"values": {"lamp": false}}));
    let answers = exchange(&rig, format!("[{pulse}]\n{off}\n"));
    let answers = answers
        .lines()
        .map(|line| brief(&serde_json::from_str(line).unwrap()));
    let answers: Vec<Value> = answers.collect();
    assert!(
        answers.contains(&json!([[1, 3]])) && answers.contains(&json!([2, "ok"])),
        "{answers:?}"
    );
    assert_eq!(rig.moves(), ["A0=1", "A0=0"]);
}

#[test]
fn a_batch_with_too_much_to_say_is_bounded_and_its_off_still_runs() {
    let rig = Rig::served(RULES);
    rig.ok("set lamp=on");
    let mut batch: Vec<Value> = (0..1000)
        .map(|id| request(id, "status", json!({})))
        .collect();
    batch.push(request(1000, "set", json!({"values": {"lamp": false}})));
    let text = exchange(&rig, json!(batch).to_string());
    let answers: Vec<Value> = serde_json::from_str(&text).unwrap();
    assert!(text.len() < 512 * 1024, "{}", text.len());
    assert_eq!(brief(&answers[0]), json!([0, "ok"]));
    assert_eq!(answers[999]["error"]["data"]["kind"], "limit");
    assert_eq!(brief(&answers[1000]), json!([1000, "ok"]));
    assert_eq!(rig.level("A0"), 0);

    let too_many = exchange(&rig, json!(vec![1; 1025]).to_string());
    assert_eq!(
        brief(&serde_json::from_str(&too_many).unwrap()),
        json!([null, -32600])
    );
}
