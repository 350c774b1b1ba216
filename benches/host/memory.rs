//! The daemon's memory: its private part when idle, and its peak with a full house of watchers that never read, and at the
//! reload of a costly file.

use std::thread::sleep;

use serde_json::json;

use crate::machine::Machine;
use crate::plant::{self, MOST_BYTES, PINS, Plant};
use crate::reference::POLL_PERIOD;
use crate::table::{Row, Target, Unit};

const WATCHERS: usize = 256;
/// Each changes every input. Together they are over a megabyte of events for each watcher.
const DRIVES: usize = 100;

pub fn rows(_: &Machine) -> Vec<Row> {
    let plant = Plant::new(0, PINS);
    let daemon = plant.serve();
    plant.run("get");
    let idle = daemon.process.private_memory();

    let mut watchers = Vec::from_iter((0..WATCHERS).map(|_| daemon.connect().with_timeout()));
    watchers.iter_mut().for_each(|watcher| watcher.watch(&[]));
    for level in [0, 0xff].iter().cycle().take(DRIVES) {
        let chips = (0..PINS / 24).map(|n| format!(" {n}.A={level} {n}.B={level} {n}.C={level}"));
        plant.run(&format!("sim drive{}", String::from_iter(chips)));
        sleep(5 * POLL_PERIOD);
    }
    let stalled = daemon.process.peak_memory();

    // The notice of a loss shows that the queue was full.
    for watcher in &mut watchers {
        while !watcher.line().contains("\"lost\"") {}
    }

    let row = |(state, ours, theirs)| Row {
        work: format!("Daemon's memory, {state}"),
        unit: Unit::Bytes,
        ours,
        beside: "budget",
        theirs,
        target: Target::AtMost(1.0),
    };
    let full_house = format!("{WATCHERS} stalled watchers");
    let tables = format!("x=[{}]", "{a=1},".repeat(MOST_BYTES / 6 - 1));
    [
        ("private, idle", idle, 1.5e6),
        (&full_house, stalled, 40e6),
        (
            "reload of the largest config",
            reload(&plant::largest_file(), true),
            40e6,
        ),
        (
            "reload of 1 MiB of tiny tables",
            reload(&tables, false),
            40e6,
        ),
    ]
    .map(row)
    .into()
}

/// The peak of a daemon that has the largest plant's cards and lines, and is given `file`.
fn reload(file: &str, is_valid: bool) -> f64 {
    let plant = Plant::new(plant::MOST_PINS / 2, plant::MOST_PINS / 2);
    let daemon = plant.serve();
    plant.configure(file);
    let mut client = daemon.connect();
    client.ask("reload", &json!({}));
    assert_eq!(client.message()["result"].is_object(), is_valid);
    daemon.process.peak_memory()
}
