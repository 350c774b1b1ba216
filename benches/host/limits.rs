//! How long a timer is kept waiting at each of the daemon's limits, beside a bare timer on its core.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use nix::sys::timerfd::{Expiration, TimerSetTimeFlags};
use serde_json::json;

use crate::client::{Client, Exchange};
use crate::machine::{Machine, Placement};
use crate::plant::{self, Daemon, MOST_PINS, Plant, line};
use crate::reference::timer;
use crate::stats::{Samples, now, rounds};
use crate::table::{Row, Target, Unit};

const MAX_CLIENTS: usize = 256;
const MAX_JOBS: usize = 1024;
/// The pulses that are timed in one round. They have the first lines.
const PROBES: usize = 60;
/// Their deadlines fall at random in this span, in microseconds, so a stall cannot hide from them.
const WIDTHS: std::ops::Range<u64> = 20_000..200_000;
const ROUNDS: usize = 40;

pub fn rows(machine: &Machine) -> Vec<Row> {
    let loads = [busy_clients, flood, jobs, largest_plant, reloads];
    loads.iter().flat_map(|load| load(machine)).collect()
}

fn busy_clients(machine: &Machine) -> [Row; 2] {
    let plant = Plant::new(PROBES + MAX_CLIENTS, 0);
    let mut bench = Bench::start(machine, &plant, 1);
    let busy = |pin| (bench.daemon.connect(), batch(PROBES + pin));
    let mut clients = Vec::from_iter((1..MAX_CLIENTS).map(busy));
    clients.iter_mut().for_each(|(c, batch)| c.send(batch));
    bench.measure("256 busy clients", |_| {
        for (client, batch) in &mut clients {
            client.expect(batch);
            client.send(batch);
        }
    })
}

fn flood(machine: &Machine) -> [Row; 2] {
    let plant = Plant::new(PROBES, 0);
    let mut open = VecDeque::new();
    Bench::start(machine, &plant, 1).measure("a flood of connections", |daemon| {
        open.push_back(daemon.connect());
        if open.len() > 2 * MAX_CLIENTS {
            open.pop_front();
        }
    })
}

fn jobs(machine: &Machine) -> [Row; 2] {
    let plant = Plant::new(MAX_JOBS + 1, 0);
    // Half of the jobs are kept for clients that have none.
    let mut bench = Bench::start(machine, &plant, PROBES);
    for pin in PROBES..MAX_JOBS {
        let params = json!({ "names": [line(pin)], "duration": "1h", "detach": true });
        bench.daemon.connect().call("pulse", &params);
    }
    let (mut client, batch) = (bench.daemon.connect(), batch(MAX_JOBS));
    bench.measure("1,024 jobs", |_| client.exchange(&batch))
}

fn largest_plant(machine: &Machine) -> [Row; 2] {
    let plant = Plant::with(&plant::largest_file());
    let mut bench = Bench::start(machine, &plant, 1);
    let mut client = bench.daemon.connect();
    for pin in PROBES..MOST_PINS / 2 {
        client.exchange(&Exchange::set(&line(pin), true));
    }
    bench.measure("the largest config", |_| {
        client.ask("status", &json!({}));
        assert!(client.line().contains("\"result\""));
    })
}

fn reloads(machine: &Machine) -> [Row; 2] {
    let file = plant::largest_file();
    let plant = Plant::with(&file);
    let mut bench = Bench::start(machine, &plant, 1);
    let mut files = [file.replacen("# x", "# y", 1), file].into_iter().cycle();
    let mut client = bench.daemon.connect();
    bench.measure("reloads of the largest file", |_| {
        plant.configure(&files.next().unwrap());
        client.call("reload", &json!({}));
    })
}

/// Sixteen writes, of which two move the pin: more would overflow the mock's history.
fn batch(pin: usize) -> Exchange {
    let eight = |on| Exchange::set(&line(pin), on).repeated(8);
    eight(true).then(&eight(false))
}

struct Bench<'a> {
    machine: &'a Machine,
    plant: &'a Plant,
    daemon: Daemon<'a>,
    pulsers: Vec<Client>,
}

impl<'a> Bench<'a> {
    fn start(machine: &'a Machine, plant: &'a Plant, pulsers: usize) -> Self {
        machine.pin_server();
        let daemon = plant.serve();
        machine.pin_client(Placement::TwoCores);
        Self {
            pulsers: (0..pulsers).map(|_| daemon.connect()).collect(),
            machine,
            plant,
            daemon,
        }
    }

    /// Calls `load` over and over, while the pulses and the bare timer run.
    fn measure(&mut self, limit: &str, mut load: impl FnMut(&Daemon) + Send) -> [Row; 2] {
        let (mut ours, mut theirs) = (Samples::default(), Samples::default());
        let mut random = Rng::with_seed(8255);
        for _ in rounds(ROUNDS) {
            let mut draw = || Vec::from_iter((0..PROBES).map(|_| random.u64(WIDTHS)));
            let (widths, bare_widths) = (draw(), draw());
            self.plant.take_history();
            let over = AtomicBool::new(false);
            thread::scope(|scope| {
                start_pulses(&mut self.pulsers, &widths);
                scope.spawn(|| {
                    while !over.load(Ordering::Relaxed) {
                        load(&self.daemon);
                    }
                });
                let bare = scope.spawn(|| time_bare_timer(self.machine, bare_widths, &mut theirs));
                let count = self.pulsers.len();
                (0..PROBES).for_each(|pin| self.pulsers[pin % count].result());
                bare.join().unwrap();
                over.store(true, Ordering::Relaxed);
            });
            let history = self.plant.take_history();
            for (pin, width) in widths.into_iter().enumerate() {
                let edge = |high| history.iter().find(|c| (c.pin, c.high) == (pin, high));
                let [on, off] = [true, false].map(|high| edge(high).expect("the pulse's edges"));
                ours.push(off.time - on.time - width as f64 * 1e3);
            }
        }
        let row = |(name, percent, target)| Row {
            work: format!("A timer's wait, {name}, {limit}"),
            unit: Unit::Nanoseconds,
            ours: ours.percentile(percent),
            beside: "bare timerfd, same load",
            theirs: theirs.percentile(percent),
            target,
        };
        [
            ("p99", 99, Target::Within(2e6)),
            ("longest", 100, Target::None),
        ]
        .map(row)
    }
}

/// Returns once all have begun. Had the load begun first, its stalls would shift their deadlines.
fn start_pulses(pulsers: &mut [Client], widths: &[u64]) {
    let count = pulsers.len();
    for (pin, width) in widths.iter().enumerate() {
        let params = json!({ "names": [line(pin)], "duration": format!("{width}us") });
        pulsers[pin % count].ask("pulse", &params);
    }
    // A client's requests start in order. If a pulse's reply comes first, this one takes its place.
    for pulser in pulsers {
        pulser.call("get", &json!({ "names": [line(0)] }));
    }
}

fn time_bare_timer(machine: &Machine, mut widths: Vec<u64>, lateness: &mut Samples) {
    machine.pin_server();
    widths.sort_unstable();
    let (timer, start) = (timer(), Duration::from_nanos(now() as u64));
    for width in widths {
        let due = start + Duration::from_micros(width);
        let absolute = TimerSetTimeFlags::TFD_TIMER_ABSTIME;
        timer
            .set(Expiration::OneShot(due.into()), absolute)
            .unwrap();
        timer.wait().unwrap();
        lateness.push(now() - due.as_nanos() as f64);
    }
}
