//! SIGKILL at random instants under load: the record always opens, no acknowledged write is
//! lost, and no other pin moves.
//!
//! `DIO8255_TEST_KILLS` sets the kills a test and `DIO8255_TEST_SEED` the seed. Each test prints
//! its counts, which `--nocapture` shows.

use std::fs;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::SIGKILL;
use serde_json::json;

use crate::common::{Client, Rig};
use crate::plants::lines;

/// Three counters, each with a bystander on its port.
const PLANT: &str = r#"
x = { pin = "A0-A5", direction = "output", safe = "hold" }
y = { pin = "B0-B5", direction = "output", safe = "hold", active_low = true }
z = { pin = "C0-C5", direction = "output", safe = "hold" }
x_still = { pin = "A6-A7", direction = "output", initial = 1 }
y_still = { pin = "B6-B7", direction = "output", initial = 2 }
z_still = { pin = "C6-C7", direction = "output", initial = 1 }
"#;
const COUNTERS: [&str; 3] = ["x", "y", "z"];
const BYSTANDERS: &str = "x_still=1 y_still=2 z_still=1";

pub fn setting(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().expect(variable))
}

fn random() -> fastrand::Rng {
    fastrand::Rng::with_seed(setting("DIO8255_TEST_SEED", 8255))
}

fn kills() -> u64 {
    setting("DIO8255_TEST_KILLS", 40)
}

fn nap(random: &mut fastrand::Rng, longest: Duration) {
    sleep(longest.mul_f64(random.f64()));
}

/// Swaps in a file that differs in a way that moves no pin, so that the record is rewritten.
fn edit(rig: &Rig, version: u64) {
    let text = format!(
        "{}# {}\n",
        lines(PLANT),
        "x".repeat(version as usize % 50 * 100)
    );
    fs::write(
        rig.path("next.toml"),
        text.replace("base", &format!("poll = \"{}ms\"\nbase", version % 50 + 1)),
    )
    .unwrap();
    fs::rename(rig.path("next.toml"), rig.path("config.toml")).unwrap();
}

/// What a writer knows of its counter. Each write is the last plus 1, modulo 64.
#[derive(Clone, Copy, Debug, Default)]
struct Counter {
    acknowledged: u64,
    sent: u64,
}

/// Checks the pins after a kill, and returns how many unacknowledged writes had landed.
fn check(rig: &Rig, counters: &mut [Counter; 3]) -> u64 {
    let pins = rig.ok("sim pins x y z");
    assert_eq!(rig.ok("get x y z"), pins);
    let mut landed = 0;
    for (line, counter) in pins.lines().zip(counters) {
        let value: u64 = line[2..].parse().unwrap();
        let write = (counter.acknowledged..=counter.sent).find(|n| n % 64 == value);
        let write = write.unwrap_or_else(|| panic!("{line} after {counter:?}"));
        landed += write - counter.acknowledged;
        (counter.acknowledged, counter.sent) = (write, write);
    }
    // A write to each port would carry any wrong bit of the record to the pins.
    rig.ok(&format!("set {BYSTANDERS}"));
    assert_eq!(rig.ok("sim pins x y z"), pins);
    let log = rig.ok("sim log --clear");
    assert!(!log.contains("write ctl"), "{log}");
    let history = rig.ok("sim history --clear");
    assert!(
        !history.contains("6=") && !history.contains("7="),
        "{history}"
    );
    landed
}

/// Keeps four writes in flight until the daemon dies.
fn count_up(mut client: Client, name: &str, counter: &mut Counter) {
    loop {
        while counter.sent < counter.acknowledged + 4 {
            counter.sent += 1;
            client.send("set", json!({"values": {name: counter.sent % 64}}));
        }
        let Some(reply) = client.receive() else {
            return;
        };
        counter.acknowledged += 1;
        assert_eq!(
            reply["result"]["values"][name],
            counter.acknowledged % 64,
            "{reply}"
        );
    }
}

#[test]
fn killing_the_daemon_loses_no_write_and_moves_no_other_pin() {
    let mut rig = Rig::direct(&lines(PLANT));
    let (mut random, mut counters, mut landed) = (random(), [Counter::default(); 3], 0);
    for round in 0..kills() {
        edit(&rig, round);
        if round % 4 == 3 {
            let starting = rig.start("serve");
            nap(&mut random, Duration::from_millis(8));
            assert_eq!(starting.stop(SIGKILL).code, 137);
        } else {
            rig.serve();
            let mut watcher = rig.client();
            watcher.call("watch", json!({"names": COUNTERS}));
            scope(|scope| {
                for (name, counter) in COUNTERS.iter().zip(&mut counters) {
                    let client = rig.client();
                    scope.spawn(move || count_up(client, name, counter));
                }
                let (mut client, rig) = (rig.client(), &rig);
                scope.spawn(move || {
                    for version in (0..).take_while(|_| round % 4 == 2) {
                        edit(rig, version);
                        let id = client.send("reload", json!({}));
                        match client.reply(id) {
                            Some(reply) => assert!(reply.get("result").is_some(), "{reply}"),
                            None => break,
                        }
                    }
                });
                // However slow the machine, the load has begun before the kill.
                for _ in 0..random.u8(1..20) {
                    watcher.notice("event");
                }
                nap(&mut random, Duration::from_millis(5));
                rig.daemon().signal(SIGKILL);
            });
            assert_eq!(rig.stop(SIGKILL).code, 137);
        }
        landed += check(&rig, &mut counters);
    }
    let writes: u64 = counters.iter().map(|counter| counter.sent).sum();
    println!(
        "daemon: {} kills, {writes} writes, {landed} landed unacknowledged",
        kills()
    );
}

#[test]
fn killing_direct_commands_loses_no_write_and_moves_no_other_pin() {
    let rig = Rig::direct(&lines(PLANT));
    let (mut random, mut counters) = (random(), [Counter::default(); 3]);
    let (mut round, mut killed, mut landed) = (0, 0, 0);
    // It settles where about half of the commands die, so the kills fall around their writes.
    let mut window = Duration::from_millis(5);
    while killed < kills() {
        round += 1;
        if round % 2 == 0 {
            edit(&rig, round);
        }
        let commands = COUNTERS.iter().zip(&mut counters).map(|(name, counter)| {
            counter.sent += 1;
            (
                rig.start(&format!("set {name}={}", counter.sent % 64)),
                counter,
            )
        });
        let commands: Vec<_> = commands.collect();
        for (command, _) in &commands {
            nap(&mut random, window);
            command.signal(SIGKILL);
        }
        for (command, counter) in commands {
            let outcome = command.finish();
            if outcome.code == 137 {
                killed += 1;
                window = window.mul_f64(1.1);
            } else {
                outcome.ok();
                counter.acknowledged += 1;
                window = window.div_f64(1.1);
            }
        }
        landed += check(&rig, &mut counters);
    }
    println!(
        "direct: {killed} kills in {} commands, {landed} landed unacknowledged",
        round * 3
    );
}

#[test]
fn a_card_whose_set_up_was_killed_is_set_up_by_the_next_write() {
    let mut random = random();
    let start = Instant::now();
    Rig::new(&lines(PLANT)).ok("set x=1");
    let (mut window, mut killed, mut begun) = (start.elapsed(), 0, 0);
    while killed < kills() {
        let rig = Rig::new(&lines(PLANT));
        let command = rig.start("set x=1");
        nap(&mut random, window);
        if command.stop(SIGKILL).code == 137 {
            killed += 1;
            begun += u64::from(!rig.writes().is_empty());
            window = window.mul_f64(1.1);
        } else {
            window = window.div_f64(1.3);
        }
        rig.ok("set x=2");
        assert_eq!(rig.ok("sim pins"), "A=0x42\nB=0xbf\nC=0x40");
    }
    println!("set-up: {killed} kills, {begun} after the mode write");
}

#[test]
fn safe_ends_every_timed_output_whenever_the_daemon_and_its_guard_were_killed() {
    let mut rig = Rig::direct(crate::plants::RULES);
    rig.ok("set lamp=on");
    let (mut random, mut left_on) = (random(), 0);
    for _ in 0..kills() {
        rig.serve();
        let mut client = rig.client();
        scope(|scope| {
            scope.spawn(move || {
                loop {
                    client.send("toggle", json!({"names": ["valve", "pump"]}));
                    client.send("pulse", json!({"names": ["horn"], "duration": "100us"}));
                    if client.receive().and(client.receive()).is_none() {
                        break;
                    }
                }
            });
            nap(&mut random, Duration::from_millis(5));
            rig.kill_with_helpers();
        });
        left_on += u64::from(rig.level("A") != 0x01);
        rig.ok("safe");
        assert_eq!(rig.level("A"), 0x01);
    }
    println!(
        "timed outputs: {} kills, {left_on} left one on for safe",
        kills()
    );
}
