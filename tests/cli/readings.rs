//! A read gives a true value at a true time, or it fails.

use std::time::Duration;

use serde_json::{Value, json};

use crate::common::{Rig, both};
use crate::plants::lines;

/// Only `pump` is low while it is off, so only port A can show that the card is missing.
fn plant() -> String {
    lines(
        r#"
        pump = { pin = "A0", direction = "output" }
        relay = { pin = "C0", direction = "output", active_low = true }
        level_ok = { pin = "B0", direction = "input" }
        key = { pin = "B1", direction = "input", debounce = "1ms" }
        "#,
    )
}

#[test]
fn the_first_read_of_a_card_that_was_pulled_fails_whatever_it_reads() {
    both(&plant(), |rig| {
        for args in [
            "get",
            "get level_ok",
            "get key",
            "get B",
            "get relay",
            "get C0",
            "test level_ok=on",
            "test relay=off",
            "wait relay=off --timeout 1s",
        ] {
            rig.ok("sim fault absent");
            rig.refuses(args, 5, &["no card answers"]);
            // Now the fault is known.
            rig.refuses(args, 5, &["no card answers"]);
            rig.ok("sim fault none");
            rig.ok(args);
        }
    });
}

#[test]
fn status_and_watch_give_no_value_for_a_card_that_was_pulled() {
    for method in ["status", "watch"] {
        let rig = Rig::served(&plant());
        rig.ok("sim fault absent");
        let reply = rig
            .client()
            .call(method, json!({"names": ["relay", "level_ok"]}));
        match method {
            "watch" => assert_eq!(reply["values"], json!({})),
            _ => assert_eq!(
                [0, 1].map(|at| &reply["lines"][at]["value"]),
                [&Value::Null; 2]
            ),
        }
    }
}

#[test]
fn a_debounced_event_has_the_time_of_the_edge_that_began_its_stable_level() {
    let rig = Rig::served(&plant().replace("1ms", "1h"));
    let mut client = rig.client();
    client.call("watch", json!({"names": ["key", "level_ok"]}));
    for args in [
        "sim advance 2h",
        "sim drive key=off --for 10min",
        "sim advance 10min",
        "sim drive key=off level_ok=off",
        "sim advance 2h",
    ] {
        rig.ok(args);
    }
    // The line without debounce changed in the same scan.
    let [plain, debounced] = [(); 2].map(|()| client.notice("event"));
    assert_eq!(debounced["name"], "key");
    let nanos = |event: &Value| event["monotonic_ns"].as_u64().unwrap();
    assert!(nanos(&debounced) >= rig.time_of("B1=0"));
    assert!(nanos(&debounced) <= nanos(&plain));
    let time = |event: &Value| humantime::parse_rfc3339(event["time"].as_str().unwrap()).unwrap();
    assert!(time(&debounced) < time(&plain) + Duration::from_secs(60));
    assert!(time(&plain) < time(&debounced) + Duration::from_secs(60));
}
