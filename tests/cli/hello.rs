//! What the socket offers to bridges: notices without a watch, requests that expire, a `status`
//! that reads nothing, and `release` by name.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::common::Rig;
use crate::plants::RULES;

#[test]
fn a_listener_hears_of_trips_and_reloads_and_costs_no_bus_cycle() {
    let rig = Rig::served(RULES);
    let (mut listener, mut watcher) = (rig.client(), rig.client());
    assert_eq!(
        listener.call("hello", json!({"notices": true}))["mock"],
        true
    );
    let status = listener.call("status", json!({"read": false}));
    assert_eq!(
        (&status["lines"][0]["name"], &status["lines"][0]["value"]),
        (&json!("lamp"), &json!(null))
    );
    rig.ok("sim advance 10s");
    assert_eq!(rig.cycles(), [""; 0]);

    watcher.call("watch", json!({"names": ["door"]}));
    rig.ok("set heater=on");
    rig.ok("sim advance 11min");
    rig.ok("clear control");
    for active in [true, false] {
        let expected = json!({"name": "control", "kind": "watchdog", "active": active});
        assert_eq!(listener.notice("trip"), expected);
    }
    rig.configure(format!("{RULES}# changed"));
    rig.ok("reload");
    listener.notice("reloaded");
    assert_eq!(watcher.receive().unwrap()["method"], "reloaded");
}

#[test]
fn a_request_that_expires_in_a_frozen_daemon_turns_only_off() {
    let rig = Rig::served(RULES);
    rig.ok("set fan=on horn=on");
    rig.forget();
    let mut client = rig.client();
    let now = client.call("info", json!({}))["monotonic_ns"]
        .as_u64()
        .unwrap();
    rig.daemon().signal(Signal::SIGSTOP);
    let starts = [
        (
            "set",
            json!({"values": {"lamp": true, "fan": false}, "expires_ns": now}),
        ),
        ("toggle", json!({"names": ["lamp"], "expires_ns": now})),
        (
            "pulse",
            json!({"names": ["lamp"], "duration": 5, "expires_ns": now}),
        ),
    ];
    let starts = starts.map(|(method, params)| client.send(method, params));
    let off = client.send("set", json!({"values": {"horn": false}, "expires_ns": now}));
    rig.daemon().signal(Signal::SIGCONT);
    for id in starts {
        assert_eq!(
            client.reply(id).unwrap()["error"]["data"]["kind"],
            "timeout"
        );
    }
    assert!(client.reply(off).unwrap()["result"].is_object());
    assert_eq!(rig.moves(), ["A1=0", "A7=0"]);

    client.call(
        "set",
        json!({"values": {"lamp": true}, "expires_ns": now + 600_000_000_000}),
    );
    assert_eq!(rig.level("A0"), 1);
}

#[test]
fn release_with_names_ends_only_those_holds_of_that_client() {
    let rig = Rig::served(RULES);
    let (mut client, mut other) = (rig.client(), rig.client());
    client.call("hold", json!({"values": {"lamp": true, "fan": true}}));
    client.send("pulse", json!({"names": ["valve"], "duration": "10min"}));
    client.call("hold", json!({"values": {"horn": true}}));
    other.call("release", json!({"names": ["lamp"]}));
    client.call("release", json!({"names": []}));
    assert_eq!(rig.level("A"), 0b1000_0111);
    assert_eq!(
        client.error("release", json!({"names": ["horn", "hron"]}))["code"],
        2
    );
    client.call("release", json!({"names": ["A1", "horn", "valve"]}));
    assert_eq!(rig.level("A"), 0b0000_0101);
    client.call("release", json!({}));
    assert_eq!(rig.level("A"), 0);
}

#[test]
fn holds_that_are_released_by_name_do_not_add_up_to_the_limit() {
    let rig = Rig::served(RULES);
    let mut client = rig.client();
    for _ in 0..70 {
        client.call("hold", json!({"values": {"lamp": true}}));
        client.call("release", json!({"names": ["lamp"]}));
    }
    assert_eq!(rig.moves().len(), 140);
}
