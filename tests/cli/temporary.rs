//! The temporary daemon: to users it is no daemon, and what waits on it outlives it.

use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGSTOP, SIGTERM};

use crate::common::{Job, Process, Rig, assert_mentions, until};
use crate::inputs::watch;
use crate::plants::{RULES, lines};
use crate::timers::{hold, raise};

fn daemon(rig: &Rig) -> Process {
    rig.temporary_daemon().expect("no temporary daemon runs")
}

#[test]
fn no_command_leaves_a_process_behind() {
    let rig = Rig::direct(RULES);
    for args in [
        "set lamp=on",
        "pulse horn 1ms",
        "hold valve=on -- true",
        "wait lamp=on",
        "wait lamp=off --timeout 1ms",
        "pulse nothing 1ms",
        "watch --timeout 1ms",
    ] {
        rig.run(args);
        assert_eq!(rig.processes(), [], "{args}");
    }
    raise(&rig, "pulse horn 1h", "A7").stop(SIGINT);
    assert_eq!(rig.processes(), []);
}

#[test]
fn the_totals_are_saved_however_a_pulse_ends() {
    let pump = "pump = { pin = 'A0', direction = 'output', persist = true }";
    for (of_daemon, signal) in [
        (false, SIGINT),
        (false, SIGTERM),
        (false, SIGKILL),
        (true, SIGKILL),
    ] {
        let rig = Rig::direct(&lines(pump));
        let pulse = raise(&rig, "pulse pump 1h", "A0");
        rig.ok("sim advance 30s");
        if of_daemon {
            daemon(&rig).signal(signal);
        } else {
            pulse.signal(signal);
        }
        pulse.exit();
        until("every process to end", || rig.processes().is_empty());
        let saved = std::fs::read_to_string(rig.path("run/mock/totals.json")).unwrap();
        let saved: serde_json::Value = saved.parse().unwrap();
        assert_eq!(saved["lines"]["pump"]["starts"], 1);
        assert!(saved["lines"]["pump"]["on_time_ms"].as_u64() >= Some(30_000));
    }
}

#[test]
fn what_needs_the_service_still_does() {
    let rig = Rig::direct(RULES);
    let _watcher = watch(&rig, "door");
    for args in ["set valve=on", "pulse --detach horn 1s", "count"] {
        rig.refuses(args, 3, &["daemon"]);
    }
    assert_eq!(rig.run("health").code, 2);
    assert!(rig.json("status")["daemon"].is_null());
    assert!(!rig.socket().exists() && !rig.read_socket().exists());
}

#[test]
fn only_whoever_may_take_the_lock_can_reach_it() {
    let rig = Rig::direct(RULES);
    let _watcher = watch(&rig, "door");
    for name in ["run/mock/lock", "run/mock/temporary.sock"] {
        assert_eq!(rig.path(name).metadata().unwrap().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_run_directory_too_long_for_a_socket_address_still_serves_commands() {
    let rig = Rig::new(RULES);
    let dir = rig.path(&"d".repeat(120));
    let start = |args| Job::start(rig.command(args).env("DIO8255_RUN_DIR", &dir));
    start("reinit").finish().ok();
    let watcher = start("watch --initial --count 2 lamp");
    watcher.lines(1);
    start("pulse lamp 1ms").finish().ok();
    assert_eq!(watcher.finish().ok(), "lamp=off\nlamp=on\nlamp=off");
}

#[test]
fn reads_through_it_initialize_no_card() {
    let rig = Rig::new(RULES);
    let _watcher = watch(&rig, "door");
    rig.untouched("reads", || ["get", "status"].map(|args| rig.ok(args)));
    assert_eq!(rig.json("status")["cards"][0]["set_up"], false);
}

#[test]
fn each_command_applies_a_changed_file_or_hears_why_not() {
    let lamp = "lamp = { pin = 'A0', direction = 'output' }";
    let rig = Rig::direct(&lines(lamp));
    let watcher = watch(&rig, "lamp");
    rig.configure(lines(&format!(
        "{lamp}\ndoor = {{ pin = 'B0', direction = 'input' }}"
    )));
    assert_eq!(rig.ok("get door"), "door=on");
    rig.ok("set lamp=on");
    rig.configure("[line");
    rig.refuses("pulse lamp 1ms", 2, &["config.toml"]);
    let turn_off = rig.run("set lamp=off");
    turn_off.ok();
    assert_mentions(&turn_off.stderr, &["warning", "config.toml"]);
    rig.refuses("--config other.toml get", 4, &["other.toml"]);
    assert_eq!(watcher.lines(3), ["lamp=off", "lamp=on", "lamp=off"]);
    assert_eq!(watcher.stderr(), "");
}

#[test]
fn the_log_of_a_pulse_reaches_its_own_standard_error() {
    let rig = Rig::direct(RULES);
    let mut pulse = rig.command("pulse horn 1ms");
    let outcome = Job::start(pulse.env("DIO8255_LOG", "info")).finish();
    assert_mentions(&outcome.stderr, &["horn=on", "horn=off"]);
    assert_eq!(rig.run("pulse horn 1ms").stderr, "");
}

/// A pulse, a hold, a wait and a watch, all through one temporary daemon.
struct Waiting([Job; 4]);

impl Waiting {
    fn start(rig: &Rig) -> Self {
        let (pulse, holder) = (raise(rig, "pulse horn 1h", "A7"), hold(rig, "valve=on"));
        Self([pulse, holder, rig.start("wait door=on"), watch(rig, "door")])
    }

    /// Checks that each goes on to its proper end.
    fn finish(self, rig: &Rig) {
        let Self([pulse, holder, wait, watcher]) = self;
        rig.ok("sim drive door=on");
        wait.finish().ok();
        assert_eq!(watcher.lines(2), ["door=off", "door=on"]);
        // Longer than a job waits for its command, and than a lease.
        sleep(Duration::from_secs(4));
        assert_eq!(rig.moves(), ["A7=1", "A2=1", "B1=0"]);
        holder.finish().ok();
        rig.ok("sim advance 1h");
        pulse.finish().ok();
        assert_eq!(rig.level("A"), 0);
    }
}

#[test]
fn what_waits_carries_on_after_a_stop_signal() {
    let rig = Rig::direct(RULES);
    let waiting = Waiting::start(&rig);
    for _ in 0..3 {
        until("a daemon that answers", || rig.run("get lamp").code == 0);
        let old = daemon(&rig);
        old.signal(SIGTERM);
        old.await_end();
    }
    waiting.finish(&rig);
}

#[test]
fn what_waits_carries_on_under_a_service_that_starts() {
    let mut rig = Rig::direct(RULES);
    let waiting = Waiting::start(&rig);
    let old = daemon(&rig);
    rig.serve();
    old.await_end();
    waiting.finish(&rig);
}

#[test]
fn what_waits_carries_on_after_a_service_that_is_turned_away() {
    let rig = Rig::direct(RULES);
    let waiting = Waiting::start(&rig);
    rig.configure("[line");
    rig.run("serve").fails(2, &["config.toml"]);
    rig.configure(RULES);
    waiting.finish(&rig);
}

#[test]
fn a_stop_signal_ends_the_outputs_of_a_command_that_cannot_follow() {
    let rig = Rig::direct(RULES);
    rig.ok("set fan=on");
    let pulse = raise(&rig, "pulse horn 1h", "A7");
    pulse.process().freeze();
    daemon(&rig).signal(SIGTERM);
    rig.await_level("A", 0x02);
}

#[test]
fn reads_carry_on_after_it_is_killed() {
    let rig = Rig::direct(RULES);
    let (watcher, wait) = (watch(&rig, "door"), rig.start("wait door=on"));
    daemon(&rig).kill_with_supervisor();
    rig.ok("sim drive door=on");
    wait.finish().ok();
    assert_eq!(watcher.lines(2), ["door=off", "door=on"]);
}

/// The first script has started the daemon, so the daemon and its supervisor are in its control
/// group. A signal to each of the three stands for one to that group.
fn two_scripts(rig: &Rig) -> ([Process; 3], Job, Job) {
    let first = raise(rig, "pulse horn 1h", "A7");
    let second = raise(rig, "pulse valve 10min", "A2");
    let group = [first.process(), daemon(rig), daemon(rig).await_supervisor()];
    (group, first, second)
}

#[test]
fn a_pulse_runs_to_its_time_after_the_other_scripts_control_group_is_stopped() {
    let rig = Rig::direct(RULES);
    let (group, first, second) = two_scripts(&rig);
    group
        .into_iter()
        .for_each(|process| _ = process.signal(SIGTERM));
    group.into_iter().for_each(Process::await_end);
    assert_eq!(first.exit().code, 143);
    assert_eq!(daemon(&rig), second.process().temporary_daemon().unwrap());
    rig.ok("sim advance 9min");
    assert_eq!(rig.moves(), ["A7=1", "A2=1", "A7=0"]);
    rig.ok("sim advance 1min");
    second.finish().ok();
    assert_eq!((rig.level("A"), rig.processes()), (0, vec![]));
}

#[test]
fn nothing_stays_on_after_the_other_scripts_control_group_is_killed_or_frozen() {
    for signal in [SIGKILL, SIGSTOP] {
        let rig = Rig::direct(RULES);
        let (group, _first, second) = two_scripts(&rig);
        group.into_iter().for_each(Process::freeze);
        group
            .into_iter()
            .rev()
            .for_each(|process| _ = process.signal(signal));
        second.finish().fails(4, &["temporary daemon"]);
        assert_eq!(rig.level("A"), 0);
        group[2].signal(SIGKILL);
    }
}

#[test]
fn a_thousand_pulses_from_eight_scripts_all_succeed_and_leave_no_process() {
    let outputs = (0..8).map(|n| format!("r{n} = {{ pin = 'A{n}', direction = 'output' }}\n"));
    let rig = Rig::direct(&lines(&outputs.collect::<String>()));
    std::thread::scope(|scope| {
        for script in 0..8 {
            let (rig, mut random) = (&rig, fastrand::Rng::with_seed(script));
            scope.spawn(move || {
                for _ in 0..125 {
                    rig.ok(&format!("pulse r{script} 1ms"));
                    // The pauses let the daemon exit now and then, just as another pulse starts.
                    sleep(Duration::from_millis(random.u64(..120)));
                }
            });
        }
    });
    let status = rig.json("status");
    for line in status["lines"].as_array().unwrap() {
        assert_eq!(
            (&line["starts"], &line["value"]),
            (&125.into(), &false.into())
        );
    }
    until("every process to end", || rig.processes().is_empty());
}
