//! `wait`, `watch`, `count`, debounce, polling and interrupts.

use std::fs;

use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGTERM};
use serde_json::{Value, json};

use crate::common::{Job, Rig, assert_mentions, both, until};
use crate::plants::{PLAIN, lines};

/// Starts a command, and waits until it has read port B more than once.
pub fn polling(rig: &Rig, args: &str) -> Job {
    rig.ok("sim log --clear");
    let job = rig.start(args);
    until("polling", || {
        rig.ok("sim log").matches("read b").count() > 3
    });
    job
}

/// Holds the daemon up. Scans count as missed only after its first.
pub fn miss_scans(rig: &Rig, millis: u64) {
    use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
    until("a scan", || {
        rig.json("status")["cards"][0]["recent_scans"] != 0
    });
    rig.daemon().signal(SIGSTOP);
    std::thread::sleep(std::time::Duration::from_millis(millis));
    rig.daemon().signal(SIGCONT);
}

/// Runs a command that samples a line with a debounce time of ten minutes.
pub fn settled(rig: &Rig, args: &str) {
    let job = polling(rig, args);
    rig.ok("sim advance 11min");
    job.finish().ok();
}

/// Starts a watch, and waits until it has printed the first values of `names`.
pub fn watch(rig: &Rig, names: &str) -> Job {
    let job = rig.start(&format!("watch --initial {names}"));
    job.lines(names.split(' ').count());
    job
}

/// The `NAME=VALUE` that ends each of a watch's first `count` lines.
pub fn changes(watch: &Job, count: usize) -> Vec<String> {
    let change = |line: &String| line.rsplit(' ').next().unwrap().to_owned();
    watch.lines(count).iter().map(change).collect()
}

#[test]
fn wait_returns_at_once_if_all_hold() {
    both(PLAIN, |rig| {
        assert_eq!(rig.ok("wait door=off ready=on B=0xff lamp=off"), "");
        rig.ok("wait door=off --timeout 0");
    });
}

#[test]
fn wait_returns_only_once_all_hold_together() {
    both(PLAIN, |rig| {
        let mut wait = polling(rig, "wait door=on ready=off");
        for step in ["door=on", "door=off", "ready=off"] {
            rig.ok(&format!("sim drive {step}"));
            rig.ok("sim advance 1s");
        }
        assert!(wait.is_running());
        rig.ok("sim drive door=on");
        wait.finish().ok();
    });
}

#[test]
fn wait_and_watch_exit_1_on_a_timeout() {
    both(PLAIN, |rig| {
        rig.refuses("wait door=on --timeout 20ms", 1, &[]);
        rig.refuses("watch door --timeout 20ms", 1, &[]);
        rig.refuses("wait nothing=on", 2, &["nothing"]);
        rig.refuses("watch door nothing", 2, &["nothing"]);
    });
}

#[test]
fn sim_advance_runs_out_the_timeout_of_a_wait() {
    both(PLAIN, |rig| {
        let wait = polling(rig, "wait door=on --timeout 1h");
        rig.ok("sim advance 1h");
        wait.finish().fails(1, &[]);
    });
}

#[test]
fn watch_prints_each_change_of_an_input_an_output_or_a_port_at_once() {
    both(PLAIN, |rig| {
        let watch = watch(rig, "door lamp C");
        let mut expected = vec!["door=off", "lamp=off", "C=0xf0"];
        for (args, change) in [
            ("sim drive door=on ready=off", "door=on"),
            ("set lamp=on relay1=on", "lamp=on"),
            ("set speed=3", "C=0xf3"),
            ("sim drive door=off", "door=off"),
        ] {
            rig.ok(args);
            expected.push(change);
            assert_eq!(changes(&watch, expected.len()), expected);
        }
    });
}

#[test]
fn watch_prints_changes_only_and_stops_at_its_count() {
    both(PLAIN, |rig| {
        let watch = polling(rig, "--json watch door --count 2");
        rig.ok("sim drive door=on");
        watch.lines(1);
        rig.ok("sim drive door=off");
        let output = watch.finish().ok();
        let parse = |line| serde_json::from_str::<Value>(line).unwrap();
        let events: Vec<_> = output.lines().map(parse).collect();
        assert_eq!(events.len(), 2);
        for (event, (seq, value, pin)) in events.iter().zip([(1, true, "B0=0"), (2, false, "B0=1")])
        {
            assert_eq!(event["seq"], seq);
            assert_eq!(event["name"], "door");
            assert_eq!(event["value"], value);
            assert!(event["monotonic_ns"].as_u64().unwrap() >= rig.time_of(pin));
            let time = event["time"].as_str().unwrap();
            assert_eq!(time.len(), "2026-12-25T09:30:00.123456Z".len());
            humantime::parse_rfc3339(time).unwrap();
        }
    });
}

#[test]
fn a_shell_loop_gets_each_line_and_a_closed_pipe_ends_the_watch_quietly() {
    both(PLAIN, |rig| {
        let script = rig.shell(
            "dio8255 watch --initial door | { read -r a; echo \"$a\"; read -r b; echo \"$b\"; }",
        );
        script.lines(1);
        rig.ok("sim drive door=on");
        assert_eq!(changes(&script, 2), ["door=off", "door=on"]);
        // No further change comes, so the watch must notice the closed pipe by itself.
        let outcome = script.finish();
        assert_eq!((outcome.code, outcome.stderr), (0, String::new()));
    });
}

#[cfg(feature = "vcd")]
#[test]
fn an_interrupted_watch_leaves_a_whole_vcd_file() {
    both(PLAIN, |rig| {
        let watch = rig.start("watch --initial door --vcd door.vcd");
        watch.lines(1);
        rig.ok("sim drive door=on");
        watch.lines(2);
        watch.stop(SIGINT);
        let file = fs::read_to_string(rig.path("door.vcd")).unwrap();
        assert_mentions(&file, &["door", "$enddefinitions"]);
        let values = file.lines().filter(|line| line.starts_with(['0', '1']));
        assert_eq!(values.map(|line| &line[..1]).collect::<String>(), "01");
    });
}

#[cfg(feature = "vcd")]
#[test]
fn a_waveform_shows_no_value_while_its_card_is_missing() {
    let rig = Rig::served(&crate::plants::lines(
        "lamp = { pin = 'A0', direction = 'output' }
         door = { pin = 'B0', direction = 'input' }
         lid = { pin = 'B1', direction = 'input' }",
    ));
    rig.ok("sim drive door=off lid=off");
    let watch = rig.start("watch --initial --count 2 door lid B2 --vcd w.vcd");
    watch.lines(3);
    rig.ok("sim fault absent");
    until("the fault", || watch.stderr().contains("has a fault"));
    rig.ok("sim drive lid=on");
    rig.ok("sim fault none");
    watch.lines(4);
    rig.ok("sim advance 1h");
    rig.ok("sim drive lid=off");
    watch.finish().ok();
    let file = fs::read_to_string(rig.path("w.vcd")).unwrap();
    let (_, body) = file.split_once("$dumpvars").unwrap();
    let levels = ['!', '"', '#']
        .map(|wire| String::from_iter(body.lines().filter_map(|line| line.strip_suffix(wire))));
    assert_eq!(levels, ["0x0", "0x10", "1x1"]);
}

#[test]
fn the_first_values_and_the_events_join_without_a_gap() {
    let rig = Rig::served(PLAIN);
    let mut writer = rig.client();
    let watchers: Vec<_> = (0..15)
        .map(|speed| {
            let mut watcher = rig.client();
            writer.send("set", json!({"values": {"speed": speed}}));
            let first = watcher.call("watch", json!({"names": ["speed"]}));
            (watcher, first["values"]["speed"].as_u64().unwrap())
        })
        .collect();
    writer.call("set", json!({"values": {"speed": 15}}));
    for (mut watcher, first) in watchers {
        for speed in first + 1..=15 {
            let event = watcher.notice("event");
            assert_eq!(
                (&event["seq"], &event["value"]),
                (&json!(speed - first), &json!(speed))
            );
        }
    }
}

#[test]
fn a_scan_reads_each_port_once_however_many_watch_it() {
    let rig = Rig::served(&PLAIN.replace("base", "poll = \"1h\"\nbase"));
    let watchers = ["door", "ready", "door ready B"].map(|names| watch(&rig, names));
    let mut client = rig.client();
    client.call("watch", json!({"names": ["door"]}));
    rig.ok("sim drive B0=0");
    rig.ok("sim advance 1h");
    assert_eq!(client.notice("event")["value"], true);
    let reads = |rig: &Rig| rig.ok("sim log").matches("read b").count();
    rig.forget();
    rig.ok("sim advance 1h");
    let many = reads(&rig);
    drop(watchers);
    rig.forget();
    rig.ok("sim advance 1h");
    assert!(many > 0 && many == reads(&rig), "{many}");
}

#[test]
fn an_interrupt_brings_a_change_without_waiting_for_the_poll() {
    let rig = Rig::served(&PLAIN.replace("base", "poll = \"1h\"\nirq = 7\nbase"));
    let watch = watch(&rig, "door");
    rig.ok("sim drive B0=0");
    watch.lines(2);
    rig.ok("sim drive B0=1");
    assert_eq!(changes(&watch, 3), ["door=off", "door=on", "door=off"]);
    let card = &rig.json("status")["cards"][0];
    assert_eq!(card["irq"], "on");
    assert!(card["interrupts"].as_u64().unwrap() >= 2, "{card}");
}

#[test]
fn status_shows_overruns_after_the_daemon_was_held_up() {
    let rig = Rig::served(PLAIN);
    let _watch = watch(&rig, "door");
    miss_scans(&rig, 50);
    until("overruns", || {
        rig.json("status")["cards"][0]["overruns"] != 0
    });
    assert_mentions(&rig.ok("status"), &["overruns"]);
}

const CONTACTS: &str = r#"
door = { pin = "B0", direction = "input", active_low = true, debounce = "10min" }
bell = { pin = "B1", direction = "input", active_low = true }
"#;

#[test]
fn after_any_bounce_events_alternate_and_the_last_matches_the_pin() {
    let rig = Rig::served(&lines(CONTACTS));
    rig.ok("sim advance 11min");
    let mut client = rig.client();
    client.call("watch", json!({"names": ["door", "bell"]}));
    let mut random = fastrand::Rng::with_seed(8255);
    let (mut pin, mut reported, mut expected) = (false, false, Vec::new());
    for step in 0..200 {
        pin = !pin;
        let settles = step == 199 || random.u8(..4) == 0;
        client.call("sim.drive", json!({"values": {"door": pin}}));
        let minutes = if settles { 11 } else { random.u8(..8) };
        client.call("sim.advance", json!({"duration": format!("{minutes}min")}));
        if settles && pin != reported {
            reported = pin;
            expected.push(("door", pin));
        }
    }
    rig.ok("sim drive bell=on");
    expected.push(("bell", true));
    for (name, value) in expected {
        let event = client.notice("event");
        assert_eq!(
            (&event["name"], &event["value"]),
            (&json!(name), &json!(value))
        );
    }
}

#[test]
fn a_chattering_input_delays_no_other() {
    let rig = Rig::served(&lines(
        &CONTACTS.replace("true }", "true, debounce = \"10min\" }"),
    ));
    rig.ok("sim advance 11min");
    let watch = watch(&rig, "door bell");
    rig.ok("sim drive bell=on");
    for value in ["on", "off"].repeat(3) {
        rig.ok(&format!("sim drive door={value}"));
        rig.ok("sim advance 2min");
    }
    assert_eq!(changes(&watch, 3), ["door=off", "bell=off", "bell=on"]);
}

#[test]
fn a_direct_read_samples_for_the_debounce_time() {
    let rig = Rig::direct(&lines(CONTACTS));
    rig.ok("sim drive door=on");
    let mut get = polling(&rig, "get door");
    rig.ok("sim advance 5min");
    rig.ok("sim drive door=off");
    rig.ok("sim advance 7min");
    assert!(get.is_running());
    rig.ok("sim advance 4min");
    assert_eq!(get.finish().ok(), "door=off");
}

#[test]
fn a_raw_pin_is_not_debounced() {
    both(&lines(CONTACTS), |rig| {
        rig.ok("sim drive door=on");
        assert_eq!(rig.ok("get B0 bell"), "B0=0\nbell=off");
    });
}

const METERS: &str = r#"
rises = { pin = "B0", direction = "input", active_low = true, count = "rising" }
falls = { pin = "B1", direction = "input", active_low = true, count = "falling" }
either = { pin = "B2", direction = "input", active_low = true, count = "both" }
plain = { pin = "B3", direction = "input" }
"#;

/// Drives all three meters, and lets a scan see it.
fn drive(rig: &Rig, values: &[&str]) {
    for value in values {
        rig.ok(&format!(
            "sim drive rises={value} falls={value} either={value}"
        ));
        rig.ok("sim advance 10ms");
    }
}

#[test]
fn counters_count_logical_edges_with_no_client() {
    let rig = Rig::served(&lines(METERS));
    drive(&rig, &["on", "off", "on"]);
    assert_eq!(rig.ok("count"), "rises=2\nfalls=1\neither=3");
    assert_eq!(rig.ok("count falls --reset"), "falls=1");
    assert_eq!(
        rig.json("count"),
        json!({"rises": 2, "falls": 0, "either": 3})
    );
    rig.refuses("count plain", 2, &["plain", "count"]);
}

#[test]
fn a_contact_that_is_closed_at_the_start_is_no_edge() {
    let mut rig = Rig::new(&lines(METERS));
    drive(&rig, &["on"]);
    rig.serve();
    rig.ok("sim advance 1s");
    assert_eq!(rig.ok("count"), "rises=0\nfalls=0\neither=0");
}

#[test]
fn counts_survive_a_reload_a_restart_and_a_kill() {
    let mut rig = Rig::served(&lines(METERS));
    for signal in [SIGTERM, SIGKILL] {
        drive(&rig, &["on", "off"]);
        rig.ok("reload");
        rig.stop(signal);
        rig.serve();
    }
    assert_eq!(rig.ok("count"), "rises=2\nfalls=2\neither=4");
}

#[test]
fn counting_needs_the_daemon() {
    Rig::direct(&lines(METERS)).refuses("count", 3, &["daemon"]);
}

#[test]
fn reading_and_resetting_loses_no_edge() {
    let rig = Rig::served(&lines(METERS));
    let take = |client: &mut crate::common::Client| {
        let result = client.call("count", json!({"names": ["either"], "reset": true}));
        result["counts"]["either"].as_u64().unwrap()
    };
    let (mut reader, mut total) = (rig.client(), 0);
    std::thread::scope(|scope| {
        let meter = scope.spawn(|| drive(&rig, &["on", "off"].repeat(20)));
        while !meter.is_finished() {
            total += take(&mut reader);
        }
    });
    assert_eq!(total + take(&mut reader), 40);
}

#[test]
fn a_short_wait_gives_a_steady_line_its_debounce_time() {
    both(&lines(CONTACTS), |rig| {
        rig.ok("sim drive door=on");
        settled(rig, "wait door=on --timeout 0");
        let other = rig.run("wait door=off --timeout 1ms");
        other.fails(1, &["timed out", "door"]);
    });
}
