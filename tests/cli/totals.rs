//! Starts, on-time and counts, and the file that keeps them over a boot.

use std::fs;

use nix::fcntl::{Flock, FlockArg};
use nix::sys::signal::Signal::SIGTERM;
use serde_json::{Value, json};

use crate::common::{Rig, assert_mentions, both, until};
use crate::inputs::miss_scans;
use crate::plants::lines;

pub const FILE: &str = "run/mock/totals.json";

fn plant() -> String {
    lines(
        r#"
        pump = { pin = "A0", direction = "output", persist = true }
        lamp = { pin = "A1", direction = "output" }
        water = { pin = "B0", direction = "input", count = "falling" }
        door = { pin = "B1", direction = "input", count = "falling", persist = false }
        "#,
    )
}

/// A line's starts, and its whole minutes on.
fn usage(rig: &Rig, name: &str) -> (Option<u64>, Option<u64>) {
    let status = rig.json("status");
    let mut lines = status["lines"].as_array().unwrap().iter();
    let line = lines.find(|line| line["name"] == name).unwrap();
    let minutes = line["on_time_ms"].as_u64().map(|millis| millis / 60_000);
    (line["starts"].as_u64(), minutes)
}

pub fn saved(rig: &Rig) -> Value {
    let text = fs::read_to_string(rig.path(FILE)).unwrap_or("{}".into());
    serde_json::from_str::<Value>(&text).unwrap()["lines"].clone()
}

fn edges(rig: &Rig, count: usize) {
    for _ in 0..count {
        rig.ok("sim drive water=off door=off");
        rig.ok("sim drive water=on door=on");
    }
}

/// Nothing gets to save anything.
pub fn cut_the_power(rig: &mut Rig) {
    rig.kill_with_helpers();
    fs::remove_file(rig.path("run/mock/record")).unwrap();
    rig.ok("sim reset");
}

#[test]
fn starts_and_on_time_outlive_a_boot_only_with_persist() {
    both(&plant(), |rig| {
        for args in [
            "set pump=on lamp=on",
            "set A=0x03",
            "sim advance 2h",
            "set A=0",
        ] {
            rig.ok(args);
        }
        rig.ok("pulse pump lamp 1ms");
        rig.ok("set pump=on");
        rig.ok("sim advance 30min");
        assert_eq!(usage(rig, "lamp"), (Some(2), Some(120)));
        assert_eq!(usage(rig, "water"), (None, None));
        assert_mentions(&rig.ok("status"), &["STARTS", "2:30:"]);
        rig.ok("sim reboot");
        rig.ok("sim advance 1h");
        assert_eq!(usage(rig, "pump"), (Some(3), Some(150)));
        assert_eq!(usage(rig, "lamp"), (Some(0), Some(0)));
        rig.ok("pulse pump 1ms");
        rig.ok("reinit");
        assert_eq!(usage(rig, "pump"), (Some(4), Some(150)));
    });
}

#[test]
fn a_direct_command_saves_what_it_changed_as_it_ends() {
    let rig = Rig::direct(&plant());
    rig.ok("pulse pump 1ms");
    assert_eq!(saved(&rig)["pump"]["starts"], 1);
    fs::remove_file(rig.path(FILE)).unwrap();
    rig.ok("set lamp=on");
    assert!(!rig.path(FILE).exists());
}

#[test]
fn a_count_is_added_to_its_saved_total_once_however_the_daemon_restarts() {
    let mut rig = Rig::served(&plant());
    assert_eq!(rig.ok("count --set water=000700"), "water=700");
    edges(&rig, 2);
    rig.stop(SIGTERM);
    assert_eq!(saved(&rig)["water"]["count"], 702);
    rig.serve();
    rig.ok("reload");
    assert_eq!(rig.ok("count"), "water=702\ndoor=2");
    rig.ok("sim reboot");
    edges(&rig, 1);
    assert_eq!(rig.ok("count"), "water=703\ndoor=1");
    rig.configure(plant().replace("water", "meter"));
    rig.ok("reload");
    assert_eq!(rig.ok("count meter"), "meter=703");
}

#[test]
fn a_line_that_is_renamed_across_a_boot_keeps_its_totals() {
    let mut rig = Rig::served(&plant());
    let boot_with = |rig: &mut Rig, config: String| {
        rig.stop(SIGTERM);
        fs::remove_file(rig.path("run/mock/record")).unwrap();
        rig.ok("sim reset");
        rig.configure(config);
        rig.serve();
    };
    let renames = [
        (1, "water", "meter", "well"),
        (2, "meter", "flow", "bore"),
        (3, "flow", "meter", "pump"),
    ];
    for (boots, old, input, output) in renames {
        rig.ok(&format!("count --set {old}=700{boots}"));
        rig.ok("pulse A0 1ms");
        boot_with(
            &mut rig,
            plant().replace("water", input).replace("pump", output),
        );
        assert_eq!(rig.json(&format!("count {input}"))[input], 7000 + boots);
        assert_eq!(usage(&rig, output).0, Some(boots));
    }
    assert_eq!(saved(&rig)["water"], Value::Null);

    // Once the plant has run without a line there, the pin's next line is another thing.
    boot_with(
        &mut rig,
        plant().replace("water", "rain").replace("B0", "B2"),
    );
    boot_with(&mut rig, plant().replace("water", "gas"));
    assert_eq!(rig.ok("count gas"), "gas=0");

    // A name that comes back on a pin that nothing has left finds its own total.
    boot_with(
        &mut rig,
        plant().replace("water", "meter").replace("B0", "B3"),
    );
    assert_eq!(rig.ok("count meter"), "meter=7003");
}

#[test]
fn an_edit_by_hand_is_taken_up_at_the_start_of_a_boot() {
    let mut rig = Rig::served(&plant());
    rig.ok("pulse pump 1ms");
    rig.stop(SIGTERM);
    rig.ok("sim reboot");
    let mut lines = saved(&rig);
    lines["pump"]["starts"] = json!(999);
    let edited = json!({"format": 1, "lines": lines});
    fs::write(rig.path(FILE), edited.to_string()).unwrap();
    rig.serve();
    assert_eq!(usage(&rig, "pump").0, Some(999));
}

#[test]
fn the_daemon_saves_at_most_once_a_minute_and_a_power_cut_loses_no_more() {
    let mut rig = Rig::served(&plant());
    until("the first save", || rig.path(FILE).exists());
    rig.ok("count --set water=10");
    rig.ok("sim advance 1min");
    until("the second save", || saved(&rig)["water"]["count"] == 10);
    rig.ok("count --set water=11");
    rig.ok("sim advance 1s");
    cut_the_power(&mut rig);
    rig.serve();
    assert_eq!(rig.ok("count water"), "water=10");
}

#[test]
fn kills_at_random_instants_of_a_save_never_damage_the_file_or_lose_an_earlier_minute() {
    let (mut rig, mut rng) = (Rig::new(&plant()), fastrand::Rng::with_seed(14));
    let rounds = std::env::var("DIO8255_SEEDS").map_or(20, |rounds| rounds.parse().unwrap());
    let mut at_least = 0;
    for round in 1..=rounds {
        rig.serve();
        let mut client = rig.client();
        let count = client.call("count", json!({}))["counts"]["water"]
            .as_u64()
            .unwrap();
        assert!(
            (at_least..=at_least + 1).contains(&count),
            "{count} in round {round}"
        );
        for count in [2 * round, 2 * round + 1] {
            until("the save of a minute ago", || {
                client.call("sim.advance", json!({"duration": "1min"}));
                count % 2 == 0 || saved(&rig)["water"]["count"] == count - 1
            });
            client.call("count", json!({"set": {"water": count}}));
        }
        at_least = 2 * round;
        client.send("sim.advance", json!({"duration": "1min"}));
        std::thread::sleep(std::time::Duration::from_micros(rng.u64(..4000)));
        cut_the_power(&mut rig);
    }
}

#[test]
fn a_damaged_file_is_reported_stops_no_relay_and_never_reads_as_zero() {
    let mut rig = Rig::served(&plant());
    rig.ok("count --set water=500");
    rig.stop(SIGTERM);
    rig.ok("sim reboot");
    let good = fs::read_to_string(rig.path(FILE)).unwrap();
    let damaged = good.replace("500", "100");
    fs::write(rig.path(FILE), &damaged).unwrap();
    rig.serve();
    edges(&rig, 3);
    rig.ok("pulse pump 1ms");
    rig.ok("sim advance 5min");
    rig.run("count water")
        .fails(5, &["water", "totals.json", "damaged"]);
    assert_eq!(usage(&rig, "pump"), (None, None));
    assert_mentions(&rig.ok("status"), &["totals.json", "damaged"]);
    assert_eq!(fs::read_to_string(rig.path(FILE)).unwrap(), damaged);
    fs::write(rig.path(FILE), good).unwrap();
    rig.ok("reload");
    assert_eq!(rig.ok("count water"), "water=503");
    assert_eq!(usage(&rig, "pump").0, Some(1));
}

#[test]
fn what_is_counted_while_the_file_is_damaged_survives_a_removal_and_a_rename() {
    let mut rig = Rig::served(&plant());
    rig.ok("count --set water=500");
    rig.ok("pulse pump 1ms");
    rig.stop(SIGTERM);
    rig.ok("sim reboot");
    let good = fs::read(rig.path(FILE)).unwrap();
    fs::write(rig.path(FILE), "").unwrap();
    rig.serve();
    assert_mentions(
        &rig.run("health").stdout,
        &["CRITICAL", "the file is empty"],
    );
    edges(&rig, 3);
    rig.ok("pulse pump 1ms");
    let renamed = plant().replace("pump", "well");
    rig.configure(renamed.replace("water =", "# water ="));
    rig.ok("reload");
    fs::write(rig.path(FILE), good).unwrap();
    rig.ok("reload");
    rig.configure(renamed);
    rig.ok("reload");
    assert_eq!(rig.ok("count water"), "water=503");
    assert_eq!(usage(&rig, "well").0, Some(2));
}

#[test]
fn a_count_without_persist_follows_a_rename_and_persist_can_be_switched_without_doubling() {
    let rig = Rig::served(&plant());
    let reload = |config: String| {
        rig.configure(config);
        rig.ok("reload");
        rig.ok("count")
    };
    rig.ok("count --set water=700 --set door=5");
    let renamed = plant().replace("door", "gate");
    let forgetful = renamed.replace(r#""falling" }"#, r#""falling", persist = false }"#);
    assert_eq!(reload(forgetful.clone()), "water=700\ngate=5");
    assert_eq!(reload(renamed.clone()), "water=700\ngate=5");
    reload(forgetful);
    rig.ok("sim reboot");
    assert_eq!(rig.ok("count"), "water=0\ngate=0");
    assert_eq!(reload(renamed), "water=700\ngate=0");
}

#[test]
fn a_lock_that_a_stopped_process_holds_keeps_nobody_from_saving() {
    both(&plant(), |rig| {
        let folder = fs::File::open(rig.path("run/mock")).unwrap();
        let _parked = Flock::lock(folder, FlockArg::LockExclusive).unwrap();
        fs::write(rig.path(&format!("{FILE}.new-1-1")), "{").unwrap();
        rig.ok("pulse pump 1ms");
        until("the save", || {
            rig.ok("sim advance 1min");
            saved(rig)["pump"]["starts"] == 1
        });
        assert!(!rig.path(&format!("{FILE}.new-1-1")).exists());
    });
}

#[test]
fn prometheus_counters_count_from_the_boot_and_the_gauges_show_lifetime_totals() {
    let rig = Rig::served(&plant());
    let figures = || {
        let page = rig.ok("metrics");
        assert_mentions(&page, &["TYPE dio8255_line_lifetime_edges gauge"]);
        for line in ["lamp", "door"].map(|name| format!("{{line=\"{name}\"}}")) {
            assert_mentions(&page, &[&format!("_total{line}")]);
            let mut lifetime = page.lines().filter(|sample| sample.contains("_lifetime_"));
            assert_eq!(lifetime.find(|sample| sample.contains(&line)), None);
        }
        let series = [
            r#"edges_total{line="water"}"#,
            r#"lifetime_edges{line="water"}"#,
            r#"starts_total{line="pump"}"#,
            r#"lifetime_starts{line="pump"}"#,
            r#"on_seconds_total{line="pump"}"#,
            r#"lifetime_on_seconds{line="pump"}"#,
        ];
        series.map(|series| {
            let (_, rest) = page.split_once(&format!("_line_{series} ")).unwrap();
            let value: f64 = rest.lines().next().unwrap().parse().unwrap();
            value as u64 / if series.contains("seconds") { 3600 } else { 1 }
        })
    };
    edges(&rig, 3);
    rig.ok("count --set water=1");
    for args in ["set pump=on", "sim advance 2h", "set pump=off"] {
        rig.ok(args);
    }
    assert_eq!(figures(), [3, 1, 1, 1, 2, 2]);
    rig.ok("sim reboot");
    edges(&rig, 1);
    assert_eq!(figures(), [1, 2, 0, 1, 0, 2]);
}

#[test]
fn a_full_disk_is_reported_and_the_totals_are_saved_once_there_is_room() {
    let rig = Rig::served(&plant());
    let limit = |size: &str| {
        let script = format!("prlimit --pid {} --fsize={size}:", rig.daemon().pid());
        rig.shell(&script).finish().ok();
        rig.ok("sim advance 2min");
    };
    let reported = || {
        rig.json("status")["faults"]
            .to_string()
            .contains("free some space")
    };
    limit("0");
    rig.ok("count --set water=42");
    rig.ok("pulse pump 1ms");
    until("the report", || {
        rig.ok("sim advance 1min").is_empty() && reported()
    });
    assert_eq!(rig.ok("count water"), "water=42");
    limit("unlimited");
    until("the save", || {
        rig.ok("sim advance 1min").is_empty() && !reported()
    });
    assert_eq!(saved(&rig)["water"]["count"], 42);
}

#[test]
fn count_warns_of_scans_missed_since_it_was_set() {
    let rig = Rig::served(&plant().replace("base", "poll = \"20ms\"\nbase"));
    miss_scans(&rig, 200);
    until("the warning", || {
        rig.run("count").stderr.contains("polls were missed")
    });
    assert_eq!(rig.run("count --set water=1").stderr, "");
}

#[test]
fn bad_presets_and_a_persist_with_no_total_are_refused() {
    let rig = Rig::served(&plant());
    for (args, words) in [
        ("count --set water", &["water=73205"][..]),
        ("count --set water=-1", &["whole number"]),
        ("count --set water=1 --set pump=1", &["pump", "not counted"]),
        ("count --set water=1 --set water=2", &["twice"]),
        ("count --set water=1 --reset", &["--reset"]),
    ] {
        rig.refuses(args, 2, words);
    }
    assert_eq!(rig.ok("count water"), "water=0");
    let uncounted = lines(r#"door = { pin = "B0", direction = "input", persist = true }"#);
    Rig::new(&uncounted)
        .run("check")
        .fails(2, &["no total to keep"]);
}
