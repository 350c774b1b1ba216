//! SIGKILL and SIGSTOP at random instants, to commands, services, temporary daemons and supervisors,
//! one victim at a time. No timed output may outlast the times in docs/fail-safe.md, and no other pin may move.
//!
//! `DIO8255_TEST_SIGNALS` sets how many to send, and `DIO8255_TEST_SEED` the seed. A run that sets
//! the number is judged by the manual's times exactly. The short default shares the machine with
//! other tests, so it adds [`SLACK`], and does NOT check the bound of 100 ms. `--nocapture` shows the
//! counts and times.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Condvar, Mutex};
use std::thread::{scope, sleep};
use std::time::Duration;

use nix::sys::signal::Signal::{self, SIGKILL, SIGSTOP};
use nix::time::{ClockId, clock_gettime};
use serde_json::json;

use crate::common::{Client, Job, Process, Rig, eventually, until};
use crate::kills::setting;
use crate::plants::lines;

const AFTER_KILL: Duration = Duration::from_millis(100);
const AFTER_STOP: Duration = Duration::from_secs(5);
const SLACK: Duration = Duration::from_secs(3);
const SHORT_RUN: u64 = 40;
/// Frozen victims mostly sleep, so many mocks run at once. Few are busy at a time, or the test
/// would measure its own load.
const MAX_MOCKS: u64 = 96;
const MAX_BUSY: usize = 4;
const SHORT_PULSE: Duration = Duration::from_millis(20);

/// `lamp`, `unlit` and `speed` are the bystanders, and only a command moves `free`.
const PLANT: &str = r#"
lamp = { pin = "A0", direction = "output", safe = "hold" }
fan = { pin = "A1", direction = "output", safe = "off" }
valve = { pin = "A2", direction = "output", max_on = "2h" }
pump = { pin = "A3", direction = "output", only_while = { door = "on" } }
horn = { pin = "A4", direction = "output" }
unlit = { pin = "A5", direction = "output" }
free = { pin = "A6", direction = "output", safe = "hold" }
door = { pin = "B0", direction = "input" }
speed = { pin = "C0-C3", direction = "output", safe = "hold" }
bell = { pin = "C4", direction = "output" }
"#;
const TIMED: [&str; 4] = ["A2", "A3", "A4", "C4"];
const FAN: &str = "A1";
const FREE: &str = "A6";

/// The clock of the mock's pin history.
fn now() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).unwrap().into()
}

/// What all the mocks of a run share.
struct Run {
    wanted: u64,
    sent: AtomicU64,
    slack: Duration,
    busy: Mutex<usize>,
    freed: Condvar,
    /// By victim and signal: how long each round's last output stayed on, if any was on.
    results: Mutex<BTreeMap<String, Vec<Option<Duration>>>>,
    failures: Mutex<Vec<String>>,
}

/// The right to be busy, until it is dropped.
struct Turn<'a>(&'a Run);

impl Run {
    fn turn(&self) -> Turn<'_> {
        let busy = self.busy.lock().unwrap();
        *self.freed.wait_while(busy, |n| *n == MAX_BUSY).unwrap() += 1;
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.0.busy.lock().unwrap() -= 1;
        self.0.freed.notify_one();
    }
}

/// What a round expects of the pins.
struct Verdict {
    title: String,
    /// From when outputs must go off, and within what time.
    from: Duration,
    limit: Duration,
    /// Whether that goes for `fan` too, which is not timed.
    safe_states: bool,
    /// Whether nothing may go off earlier.
    not_before: bool,
}

/// One mock, and the rounds that are played on it.
struct Player<'a> {
    run: &'a Run,
    turn: Option<Turn<'a>>,
    rig: Rig,
    random: fastrand::Rng,
    /// It settles where two in three direct commands have their outputs on by the signal.
    window: Duration,
}

impl Player<'_> {
    fn nap(&mut self, longest: Duration) {
        sleep(longest.mul_f64(self.random.f64()));
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *self.random.choice(choices).unwrap()
    }

    fn strike(&mut self, who: &str, victim: Process, signal: Signal) -> Verdict {
        let from = now();
        let hit = victim.signal(signal);
        let sent = self.run.sent.fetch_add(hit.into(), Relaxed) + 1;
        if hit && sent.is_multiple_of(1000) {
            let failures = self.run.failures.lock().unwrap().len();
            println!("{sent} signals so far, {failures} failures");
        }
        Verdict {
            title: match hit {
                true => format!("{signal} to {who}"),
                false => "no signal: the victim had ended".to_owned(),
            },
            from,
            limit: if signal == SIGKILL {
                AFTER_KILL
            } else {
                AFTER_STOP
            },
            safe_states: false,
            not_before: false,
        }
    }

    /// Waits until `done`, or until the verdict's time is over, so that tidying up hides nothing.
    fn sit_out(&mut self, verdict: &Verdict, done: impl Fn() -> bool) {
        while !done() && now() < verdict.from + verdict.limit + self.run.slack {
            let waited = now().saturating_sub(verdict.from);
            if verdict.limit == AFTER_STOP && waited > Duration::from_millis(5) {
                self.turn = None;
            }
            sleep((waited / 4).clamp(Duration::from_millis(1), Duration::from_millis(200)));
        }
        self.turn.get_or_insert_with(|| self.run.turn());
    }

    /// Signals a daemon, and returns once it and its supervisor are gone.
    fn strike_daemon(&mut self, who: &str, daemon: Process, signal: Signal) -> Verdict {
        let supervisor = daemon.supervisor();
        let verdict = self.strike(who, daemon, signal);
        let supervisor = daemon.supervisor().or(supervisor);
        self.sit_out(&verdict, || daemon.is_gone());
        // One that was frozen with nothing timed is still there.
        daemon.signal(SIGKILL);
        daemon.await_end();
        supervisor.into_iter().for_each(Process::await_end);
        verdict
    }

    /// Signals a daemon's supervisor, and kills the daemon once there is another.
    fn strike_supervisor(&mut self, who: &str, daemon: Process, signal: Signal) -> Verdict {
        let supervisor = daemon.await_supervisor();
        self.nap(self.window / 2);
        let first = self.strike(&format!("the supervisor of {who}"), supervisor, signal);
        self.sit_out(&first, || supervisor.is_gone());
        // The manual sets no time for this, and a busy machine may take long to end a process.
        until(&format!("a new supervisor after {}", first.title), || {
            daemon.supervisor().is_some_and(|new| new != supervisor)
        });
        self.record(first.title, None);
        self.nap(self.window / 2);
        let verdict = self.strike_daemon(&format!("{who} with a new supervisor"), daemon, SIGKILL);
        Verdict {
            not_before: true,
            ..verdict
        }
    }

    /// Signals a command that has started a temporary daemon, or is about to.
    fn strike_client(&mut self, args: &str, signal: Signal) -> Verdict {
        let victim = self.rig.start(args);
        self.nap(self.window);
        let mut verdict = self.strike("a temporary daemon's client", victim.process(), signal);
        if signal == SIGSTOP && args.starts_with("hold") {
            // Its lease runs out. Nothing kills it, and its daemon stays.
            self.sit_out(&verdict, || false);
        } else if signal == SIGSTOP {
            // A pulse ends on time, which is for the last of these to show.
            verdict.from = now();
            verdict.limit = AFTER_KILL;
            if args.ends_with("5ms") {
                self.sit_out(&verdict, || now() > verdict.from + 2 * AFTER_KILL);
            }
        }
        victim.stop(SIGKILL);
        verdict
    }

    /// Signals a temporary daemon at any time from its start on.
    fn strike_temporary_daemon(&mut self, args: &str, signal: Signal) -> Verdict {
        let client = self.rig.start(args);
        let daemon = eventually("a temporary daemon", || client.process().temporary_daemon());
        self.nap(self.window);
        let mut verdict = self.strike_daemon("a temporary daemon", daemon, signal);
        // If the daemon had not taken the request yet, the command has started another.
        let is_served_anew = self.rig.temporary_daemon().is_some();
        if is_served_anew || client.process().temporary_daemon().is_some() {
            (verdict.from, verdict.limit) = (now(), AFTER_KILL);
            verdict.title += ", before it served";
        }
        client.stop(SIGKILL);
        verdict
    }

    /// Signals one command while another's short pulse runs, or is about to.
    fn strike_beside_pulse(&mut self, who: &str, victim: Job, signal: Signal) -> Verdict {
        let pulse = self.rig.start("pulse horn bell 20ms");
        self.nap(self.window);
        let mut verdict = self.strike(who, victim.process(), signal);
        self.sit_out(&verdict, || pulse.process().is_gone());
        // A command that is frozen with the lock blocks a turn-on, and no output is on meanwhile.
        victim.stop(SIGKILL);
        pulse.finish().ok();
        let history = self.rig.history();
        let start = history.iter().rfind(|change| change.what.ends_with("4=1"));
        let due = Duration::from_nanos(start.unwrap().ns) + SHORT_PULSE;
        verdict.from = verdict.from.max(due);
        verdict
    }

    fn direct_round(&mut self, signal: Signal) -> Verdict {
        let long = self.pick(&["pulse valve bell 1h", "hold pump=on horn=on -- cat"]);
        match self.random.u8(..7) {
            0 => {
                let client = self.rig.start(long);
                let daemon = eventually("its daemon", || client.process().temporary_daemon());
                until("an output", || self.rig.level("A") & 0x0c != 0);
                self.strike_supervisor("a temporary daemon", daemon, signal)
            }
            1 => {
                let args = self.pick(&["watch door", "watch door", "toggle free"]);
                self.strike_beside_pulse("a command beside it", self.rig.start(args), signal)
            }
            2 | 3 => self.strike_temporary_daemon(long, signal),
            _ => {
                let args = self.pick(&[long, long, long, "pulse valve bell 5ms"]);
                self.strike_client(args, signal)
            }
        }
    }

    fn daemon_round(&mut self, signal: Signal) -> Verdict {
        let (daemon, kind) = (self.rig.start("serve"), self.random.u8(..8));
        if kind == 0 {
            self.nap(self.window);
            return self.strike_daemon("a service that starts", daemon.process(), signal);
        }
        let mut client = eventually("the daemon", || {
            let mut client = Client::connect(&self.rig.socket()).ok()?;
            let id = client.send("set", json!({"values": {"fan": true}}));
            client.reply(id).map(|_| client)
        });
        let mut verdict = match kind {
            1 | 2 => {
                client.call("set", json!({"values": {"valve": true, "pump": true}}));
                self.strike_supervisor("a service", daemon.process(), signal)
            }
            3 => {
                let args = self.pick(&["pulse valve 20ms", "hold pump=on -- cat"]);
                let victim = self.rig.start(args);
                self.nap(self.window);
                let mut verdict = self.strike("a service's client", victim.process(), signal);
                verdict.from += SHORT_PULSE * u32::from(args.starts_with("pulse"));
                // A frozen client's hold lasts until its lease runs out.
                let has_lease = args.starts_with("hold") && signal == SIGSTOP;
                self.sit_out(&verdict, || {
                    !has_lease && now() > verdict.from + AFTER_KILL / 2
                });
                if has_lease {
                    victim.signal(SIGKILL);
                }
                let off = json!({"values": {"valve": false, "pump": false}});
                client.call("wait", off);
                drop(victim);
                daemon.stop(Signal::SIGTERM).ok();
                return verdict;
            }
            _ => {
                // Outputs come on and go off, with moments between in which nothing is timed.
                for _ in 0..self.random.u8(1..40) {
                    match self.random.u8(..4) {
                        0 => client.send("pulse", json!({"names": ["bell"], "duration": "300us"})),
                        1 => client.send("toggle", json!({"names": ["pump"]})),
                        _ => client.send("toggle", json!({"names": ["valve"]})),
                    };
                }
                self.nap(Duration::from_millis(3));
                self.strike_daemon("a service", daemon.process(), signal)
            }
        };
        verdict.safe_states = verdict.limit == AFTER_KILL;
        verdict
    }

    /// Checks the pins' history since the last round, and says whether an output was on.
    fn judge(&mut self, verdict: Verdict) -> bool {
        let mut last = BTreeMap::new();
        until("the round's processes to end", || {
            self.rig.processes().is_empty()
        });
        until("every output to be off", || {
            for line in self.rig.ok("sim history --clear").lines() {
                let (ns, change) = line.split_once(' ').unwrap();
                let (pin, level) = change.split_once('=').unwrap();
                let at = Duration::from_nanos(ns.parse().unwrap());
                let may_move = TIMED.contains(&pin) || pin == FAN || pin == FREE;
                assert!(may_move, "{}: {change}", verdict.title);
                let early = verdict.not_before && level == "0" && at < verdict.from;
                assert!(!early, "{}: {change} before the kill", verdict.title);
                last.insert(pin.to_owned(), (level == "1", at));
            }
            last.iter().all(|(pin, (on, _))| !on || pin == FREE)
        });
        last.retain(|pin, _| TIMED.contains(&&**pin) || (verdict.safe_states && pin == FAN));
        let ends = last
            .values()
            .filter_map(|(_, at)| at.checked_sub(verdict.from));
        let delay = ends.max();
        if let Some(delay) = delay.filter(|&delay| delay > verdict.limit + self.run.slack) {
            let failure = format!("{}: on for {delay:?} more", verdict.title);
            self.run.failures.lock().unwrap().push(failure);
        }
        self.record(verdict.title, delay);
        !last.is_empty()
    }

    fn record(&self, title: String, delay: Option<Duration>) {
        let mut results = self.run.results.lock().unwrap();
        results.entry(title).or_default().push(delay);
    }

    fn play(&mut self) {
        while self.run.sent.load(Relaxed) < self.run.wanted {
            let (signal, direct) = (self.pick(&[SIGKILL, SIGSTOP]), self.random.u8(..5) < 3);
            let verdict = match direct {
                true => self.direct_round(signal),
                false => self.daemon_round(signal),
            };
            let aimed = verdict.title.ends_with("to a temporary daemon's client");
            match (self.judge(verdict), aimed) {
                (true, true) => self.window = self.window.div_f64(1.1),
                (false, true) => self.window = self.window.mul_f64(1.21),
                _ => {}
            }
            self.turn = None;
            self.turn = Some(self.run.turn());
        }
        assert_eq!(self.rig.ok("get lamp speed"), "lamp=on\nspeed=5");
    }
}

#[test]
fn no_timed_output_outlasts_a_kill_or_a_freeze_and_no_other_pin_moves() {
    let wanted = setting("DIO8255_TEST_SIGNALS", SHORT_RUN);
    let run = Run {
        wanted,
        sent: AtomicU64::new(0),
        slack: SLACK * u32::from(wanted == SHORT_RUN),
        busy: Mutex::new(0),
        freed: Condvar::new(),
        results: Mutex::default(),
        failures: Mutex::default(),
    };
    scope(|scope| {
        let run = &run;
        let start = |mock: u64| {
            scope.spawn(move || {
                let turn = Some(run.turn());
                let rig = Rig::new(&lines(PLANT));
                let start = now();
                rig.ok("set lamp=on speed=5");
                let window = 4 * (now() - start);
                rig.forget();
                let seed = setting("DIO8255_TEST_SEED", 8255) * MAX_MOCKS + mock;
                let random = fastrand::Rng::with_seed(seed);
                let mut player = Player {
                    run,
                    turn,
                    rig,
                    random,
                    window,
                };
                player.play();
            })
        };
        let players: Vec<_> = (0..(wanted / 3).clamp(1, MAX_MOCKS)).map(start).collect();
        // One mock's panic must not hide the results of the others.
        for _ in players.into_iter().filter_map(|player| player.join().err()) {
            let failure = "a mock stopped at the panic above".to_owned();
            run.failures.lock().unwrap().push(failure);
        }
    });
    println!("{} signals", run.sent.into_inner());
    for (title, rounds) in run.results.into_inner().unwrap() {
        let mut delays: Vec<_> = rounds.iter().flatten().collect();
        delays.sort();
        print!("{title}: {}", rounds.len());
        if let (count, Some(worst)) = (delays.len(), delays.last()) {
            let (median, p99) = (delays[count / 2], delays[count * 99 / 100]);
            print!("; {count} with an output on, which went off after");
            print!(" {median:.1?} (median), {p99:.1?} (p99), {worst:.1?} (worst)");
        }
        println!();
    }
    let failures = run.failures.into_inner().unwrap();
    assert!(
        failures.is_empty(),
        "{} failures: {failures:#?}",
        failures.len()
    );
}
