//! `wait --any` and `--edge`, and the time in a wait's result.

use std::time::Duration;

use dio8255::{ErrorKind, WaitOptions};
use nix::sys::signal::Signal::SIGTERM;
use serde_json::json;

use crate::common::{Job, Rig, both, until};
use crate::inputs::{polling, watch};
use crate::plants::{PLAIN, lines};

const BUTTONS: &str = "
left = { pin = 'B0', direction = 'input', active_low = true, debounce = '10min' }
right = { pin = 'B1', direction = 'input', active_low = true }";

#[test]
fn any_prints_the_values_that_hold() {
    both(PLAIN, |rig| {
        assert_eq!(rig.ok("wait --any door=on ready=on"), "ready=on");
        assert_eq!(
            rig.ok("wait --any door=off lamp=on B=0xff"),
            "door=off\nB=0xff"
        );
        assert_eq!(
            rig.json("wait --any door=on ready=on"),
            json!({"ready": true})
        );
        let words = ["door is not on", "ready is not off"];
        rig.refuses("wait --any door=on ready=off --timeout 0", 1, &words);
        let waiter = polling(rig, "wait --any ready=off door=on");
        rig.ok("sim drive door=on");
        assert_eq!(waiter.finish().ok(), "door=on");
    });
}

#[test]
fn any_does_not_leave_out_a_line_that_is_slower_to_read() {
    both(&lines(&BUTTONS.replace("10min", "50ms")), |rig| {
        rig.ok("sim drive left=on right=on");
        assert_eq!(rig.ok("wait --any left=on right=on"), "left=on\nright=on");
        assert_eq!(
            rig.ok("wait --any left=on right=off --timeout 0"),
            "left=on"
        );
    });
}

#[test]
fn any_does_not_wait_out_the_debounce_time_of_a_line_with_another_value() {
    both(&lines(BUTTONS), |rig| {
        assert_eq!(rig.ok("wait --any left=on right=off"), "right=off");
    });
}

#[test]
fn a_button_that_is_taped_down_is_no_edge() {
    both(PLAIN, |rig| {
        rig.ok("sim drive door=on");
        rig.refuses(
            "wait --edge door=on --timeout 20ms",
            1,
            &["door has not changed to on"],
        );
        let mut waiter = polling(rig, "wait --edge door=on");
        let watcher = watch(rig, "door");
        rig.ok("sim drive door=off");
        watcher.lines(2);
        assert!(waiter.is_running());
        rig.ok("sim drive door=on");
        assert_eq!(waiter.finish().ok(), "");
    });
}

#[test]
fn with_several_edges_every_line_must_change_unless_any_will_do() {
    let rig = Rig::served(PLAIN);
    let mut client = rig.client();
    let values = json!({"door": "on", "ready": "on"});
    let all = client.send("wait", json!({"values": values, "edge": true, "any": null}));
    let any = client.send("wait", json!({"values": values, "edge": true, "any": true}));
    client.call("sim.drive", json!({"values": {"door": "on"}}));
    assert_eq!(
        client.reply(any).unwrap()["result"]["values"],
        json!({"door": true})
    );
    client.call("sim.drive", json!({"values": {"ready": "off"}}));
    let before = client.call("wait", json!({"values": {"ready": "off"}}))["monotonic_ns"].as_u64();
    client.call("sim.drive", json!({"values": {"ready": "on"}}));
    let result = &client.reply(all).unwrap()["result"];
    assert_eq!(result["values"], json!({"door": true, "ready": true}));
    assert!(result["monotonic_ns"].as_u64() > before);
}

#[test]
fn the_time_of_a_debounced_input_is_that_of_the_press() {
    let rig = Rig::served(&lines(BUTTONS));
    let mut client = rig.client();
    let now = || rig.json("status")["monotonic_ns"].as_u64().unwrap();
    let press = client.send("wait", json!({"values": {"left": "on"}, "edge": true}));
    client.call("sim.advance", json!({"duration": "11min"}));
    let before = now();
    rig.ok("sim drive left=on");
    let after = now();
    rig.ok("sim advance 11min");
    let result = &client.reply(press).unwrap()["result"];
    assert!((before..=after).contains(&result["monotonic_ns"].as_u64().unwrap()));
    assert!(result["time"].as_str().unwrap().ends_with('Z'));
}

#[test]
fn a_reload_that_inverts_a_line_is_no_edge() {
    let rig = Rig::served(PLAIN);
    let mut client = rig.client();
    let id = client.send(
        "wait",
        json!({"values": {"door": "on"}, "edge": true, "timeout": "1h"}),
    );
    client.call("info", json!({}));
    rig.configure(PLAIN.replace("\"input\", active_low = true", "\"input\""));
    rig.ok("reload");
    assert_eq!(rig.ok("get door"), "door=on");
    rig.ok("sim advance 2h");
    assert_eq!(client.reply(id).unwrap()["error"]["code"], 1);
}

#[test]
fn a_press_that_is_under_way_survives_a_handover() {
    let mut rig = Rig::direct(&lines(BUTTONS));
    let mut waiter: Job = polling(&rig, "wait --edge left=on");
    rig.ok("sim advance 11min");
    rig.ok("get left");
    rig.ok("sim drive left=on");
    let old = rig.temporary_daemon().unwrap();
    old.signal(SIGTERM);
    old.await_end();
    rig.serve();
    until("the end of the wait", || {
        rig.ok("sim advance 11min");
        !waiter.is_running()
    });
    waiter.finish().ok();
}

#[test]
fn the_rust_client_waits_for_any_value_or_an_edge() {
    let rig = Rig::served(PLAIN);
    let mut client = dio8255::Client::connect(rig.socket().parent().unwrap()).unwrap();
    let values = [("door", true.into()), ("ready", true.into())];
    let outcome = client.wait_for(&values, WaitOptions::new().any()).unwrap();
    assert_eq!(outcome.values, [("ready".to_owned(), true.into())]);
    assert!(Some(outcome.monotonic_ns) <= rig.json("status")["monotonic_ns"].as_u64());
    let edge = WaitOptions::new().any().edge().timeout(Duration::ZERO);
    assert_eq!(
        client.wait_for(&values, edge).unwrap_err().kind(),
        ErrorKind::Timeout
    );
}
