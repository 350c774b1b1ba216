//! How true a short pulse's width is, and whether a repeating pulse keeps to its schedule.

use std::thread;
use std::time::Duration;

use nix::sys::timerfd::{Expiration, TimerSetTimeFlags};
use serde_json::json;

use crate::machine::{Machine, Placement};
use crate::plant::{Plant, line};
use crate::reference::timer;
use crate::stats::{Samples, now, rounds};
use crate::table::{Row, Target, Unit};

const WIDTH: Duration = Duration::from_millis(5);
/// The daemon and the bare timer take turns, so that a drift of the machine reaches both.
const ROUNDS: usize = 50;
const PULSES_A_ROUND: usize = 25;

const PERIOD: Duration = Duration::from_millis(2);
const FLASHES: usize = 10_000;
/// How many flashes at each end are compared.
const COMPARED: usize = 100;

pub fn rows(machine: &Machine) -> Vec<Row> {
    let mut rows = Vec::from(width(machine));
    rows.extend(drift(machine));
    rows
}

fn width(machine: &Machine) -> [Row; 2] {
    let plant = Plant::small();
    machine.pin_server();
    let daemon = plant.serve();
    let (mut client, timer) = (daemon.connect(), timer());
    let pulse = json!({ "names": [line(0)], "duration": format!("{}us", WIDTH.as_micros()) });
    let error = |start: f64, end: f64| (end - start - WIDTH.as_nanos() as f64).abs();
    plant.take_history();

    let (mut ours, mut theirs) = (Samples::default(), Samples::default());
    for _ in rounds(ROUNDS) {
        machine.pin_client(Placement::TwoCores);
        (0..PULSES_A_ROUND).for_each(|_| client.call("pulse", &pulse));
        machine.pin_server();
        for _ in 0..PULSES_A_ROUND {
            let start = now();
            let due = Expiration::OneShot((Duration::from_nanos(start as u64) + WIDTH).into());
            timer
                .set(due, TimerSetTimeFlags::TFD_TIMER_ABSTIME)
                .unwrap();
            timer.wait().unwrap();
            theirs.push(error(start, now()));
        }
    }
    let history = plant.take_history();
    assert_eq!(history.len(), 2 * theirs.count(), "a pulse is missing");
    for edges in history.chunks(2) {
        ours.push(error(edges[0].time, edges[1].time));
    }
    daemon.stop(history.len());
    let rows = [
        ("median", 50, Target::None),
        ("p99", 99, Target::Within(100e3)),
    ];
    rows.map(|(name, percent, target)| Row {
        work: format!("Error in the width of a {WIDTH:?} pulse, {name}"),
        unit: Unit::Nanoseconds,
        ours: ours.percentile(percent),
        beside: "bare timerfd",
        theirs: theirs.percentile(percent),
        target,
    })
}

/// The schedule is that of the first rising edge on the pin.
fn drift(machine: &Machine) -> [Row; 2] {
    let plant = Plant::small();
    machine.pin_server();
    let daemon = plant.serve();
    machine.pin_client(Placement::TwoCores);
    let mut client = daemon.connect();
    let [duration, every] = [PERIOD / 4, PERIOD].map(|time| format!("{}us", time.as_micros()));
    plant.take_history();
    client.ask(
        "pulse",
        &json!({ "names": [line(0)], "duration": duration, "every": every, "times": FLASHES }),
    );
    // The mock cannot keep all the changes, so they are taken in parts.
    let mut starts = Vec::new();
    while starts.len() < FLASHES {
        thread::sleep(PERIOD * FLASHES as u32 / 3);
        let history = plant.take_history();
        assert!(!history.is_empty(), "the flashes have stopped");
        starts.extend(history.iter().filter(|c| c.high).map(|c| c.time));
    }
    client.result();
    daemon.stop(0);

    assert_eq!(starts.len(), FLASHES, "a flash is missing");
    let lateness =
        |flash: usize| starts[flash] - starts[0] - (flash as f64) * PERIOD.as_nanos() as f64;
    let [mut first, mut last] = [1, FLASHES - COMPARED].map(|from| {
        let mut samples = Samples::default();
        (from..from + COMPARED).for_each(|flash| samples.push(lateness(flash)));
        samples
    });
    [
        Row {
            work: format!("Lateness of flash {FLASHES}, one every {PERIOD:?}"),
            unit: Unit::Nanoseconds,
            ours: lateness(FLASHES - 1),
            beside: "the latest of the first 100",
            theirs: first.percentile(100),
            target: Target::AtMost(1.0),
        },
        Row {
            work: format!("Lateness of the last {COMPARED} of them, median"),
            unit: Unit::Nanoseconds,
            ours: last.median(),
            beside: "the first 100",
            theirs: first.median(),
            target: Target::None,
        },
    ]
}
