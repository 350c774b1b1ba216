//! From a limit switch's edge to the pin of the motor that it stops.

use std::thread;
use std::time::Duration;

use fastrand::Rng;
use serde_json::json;

use crate::client::Exchange;
use crate::machine::{Machine, Placement};
use crate::plant::{self, Plant, line};
use crate::reference::POLL_PERIOD;
use crate::stats::{Samples, rounds};
use crate::table::{Row, Target, Unit};

/// An output that is wired to the switch, and plays the cam that moves it.
const CAM: usize = 0;
const MOTOR: usize = 1;
const SWITCH: usize = 8;
const STOPS: usize = 2000;

pub fn rows(machine: &Machine) -> Vec<Row> {
    let plant = Plant::with(&plant::file(8, 8, |pin| match pin {
        MOTOR => format!("only_while = {{ {} = 'on' }}\n", line(SWITCH)),
        _ => String::new(),
    }));
    machine.pin_server();
    let daemon = plant.serve();
    machine.pin_client(Placement::TwoCores);
    // `sim drive` makes the daemon look at once. A wire from another port is found only by the poll.
    plant.run(&format!("sim wire {} {}", line(CAM), line(SWITCH)));
    let (mut driver, mut watcher) = (daemon.connect(), daemon.connect().with_timeout());
    watcher.watch(&[&line(MOTOR)]);
    plant.take_history();

    let period = POLL_PERIOD.as_nanos() as u64;
    let mut phases = Rng::with_seed(8255);
    for _ in rounds(STOPS) {
        driver.exchange(&Exchange::set(&line(CAM), true));
        driver.call("wait", &json!({ "values": { line(SWITCH): true } }));
        driver.exchange(&Exchange::set(&line(MOTOR), true));
        thread::sleep(Duration::from_nanos(phases.u64(..period)));
        driver.exchange(&Exchange::set(&line(CAM), false));
        for on in [true, false] {
            assert_eq!(watcher.message()["params"]["value"], on);
        }
    }

    let history = plant.take_history();
    let falls = |pin| history.iter().filter(move |c| c.pin == pin && !c.high);
    assert_eq!(falls(SWITCH).count(), falls(MOTOR).count());
    let mut delays = Samples::default();
    for (switch, motor) in falls(SWITCH).zip(falls(MOTOR)) {
        delays.push(motor.time - switch.time);
    }

    let row = |(name, percent, target)| Row {
        work: format!("Limit switch's edge to its motor's pin, {name}"),
        unit: Unit::Nanoseconds,
        ours: delays.percentile(percent),
        beside: "poll period",
        theirs: period as f64,
        target,
    };
    [
        ("median", 50, Target::None),
        ("p99", 99, Target::Within(1e6)),
    ]
    .map(row)
    .into()
}
