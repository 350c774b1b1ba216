//! The daemon's start, stop and log, and what it does with direct commands that already run.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};
use nix::sys::signal::kill;
use nix::unistd::{Pid, getuid};
use serde_json::json;

use crate::common::{Job, Rig, assert_mentions, eventually, until};
use crate::inputs::{changes, polling, watch};
use crate::interlocks::waiting;
use crate::limits::toggle_often;
use crate::plants::{MINUTE, PLAIN, RULES};
use crate::timers::{hold, raise};

/// A daemon that is not our child.
struct Detached(Pid);

impl Drop for Detached {
    fn drop(&mut self) {
        let _ = kill(self.0, SIGTERM);
    }
}

#[test]
fn detach_prints_the_pid_once_the_socket_answers() {
    let rig = Rig::new(PLAIN);
    // The substitution ends only if the daemon lets go of both streams.
    let script = rig.shell("pid=$(dio8255 serve --detach 2>&1); echo \"$pid\"");
    let pid: i32 = script.finish().ok().parse().unwrap();
    let daemon = Detached(Pid::from_raw(pid));
    assert_eq!(rig.client().call("info", json!({}))["daemon"], pid);
    rig.ok("set lamp=on");
    until("the log file", || {
        let log = fs::read_to_string(rig.path("run/mock/dio8255.log")).unwrap();
        log.contains("lamp=on")
    });
    drop(daemon);
    until("the end of the daemon", || !rig.socket().exists());
}

#[test]
fn detach_reports_why_the_daemon_did_not_start() {
    Rig::new("[line")
        .run("serve --detach")
        .fails(2, &["config.toml:1"]);
    Rig::served(PLAIN).refuses("serve --detach", 4, &["daemon"]);
}

#[test]
fn a_second_daemon_is_refused_and_disturbs_nothing() {
    let rig = Rig::served(RULES);
    rig.ok("set fan=on valve=on");
    rig.refuses("serve", 4, &["daemon", "already"]);
    assert_eq!(rig.json("status")["daemon"], rig.daemon().pid());
}

#[test]
fn of_daemons_that_start_together_one_serves() {
    let rig = Rig::new(PLAIN);
    let mut daemons: Vec<_> = (0..6).map(|_| rig.start("serve")).collect();
    while daemons.len() > 1 {
        let ended = eventually("a refusal", || {
            daemons.iter_mut().position(|job| !job.is_running())
        });
        daemons.remove(ended).finish().fails(4, &["daemon"]);
    }
    until("the survivor", || {
        rig.json("status")["daemon"] == daemons[0].pid()
    });
    assert_eq!(rig.ok("sim log").matches("ctl").count(), 1);
}

#[test]
fn the_socket_is_0660_whatever_the_umask_and_goes_with_a_clean_stop() {
    for umask in ["000", "077"] {
        let mut rig = Rig::new(PLAIN);
        rig.adopt(rig.shell(&format!("umask {umask}; exec dio8255 serve")));
        let mode = fs::metadata(rig.socket()).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o660);
        rig.ok("set lamp=on");
        rig.stop(SIGTERM).ok();
        assert!(!rig.socket().exists());
    }
}

#[test]
fn a_stale_socket_stops_neither_a_command_nor_a_daemon() {
    let mut rig = Rig::served(PLAIN);
    rig.stop(SIGKILL);
    assert!(rig.socket().exists());
    rig.ok("set lamp=on");
    rig.serve();
    assert_eq!(rig.ok("get lamp"), "lamp=on");
}

#[test]
fn a_command_never_goes_round_a_daemon_that_it_cannot_reach() {
    let rig = Rig::served(RULES);
    // A daemon that runs would make its socket again.
    rig.daemon().signal(SIGSTOP);
    fs::remove_file(rig.socket()).unwrap();
    rig.run("set lamp=on").fails(4, &["daemon"]);
    rig.daemon().signal(SIGCONT);
    assert_eq!(rig.level("A0"), 0);
}

#[test]
fn a_command_that_loses_the_daemon_exits_4() {
    for signal in [SIGKILL, SIGTERM] {
        let mut rig = Rig::served(PLAIN);
        let jobs = [polling(&rig, "wait door=on"), watch(&rig, "door")];
        rig.stop(signal);
        for job in jobs {
            job.finish().fails(4, &["daemon"]);
        }
    }
}

#[test]
fn a_timer_that_fell_due_while_the_daemon_was_held_up_fires_at_once() {
    let rig = Rig::served(RULES);
    rig.ok("pulse --detach lamp 100ms");
    rig.daemon().signal(SIGSTOP);
    sleep(Duration::from_millis(150));
    rig.daemon().signal(SIGCONT);
    rig.await_level("A0", 0);
}

#[test]
fn reload_works_without_a_daemon() {
    let rig = Rig::direct(PLAIN);
    rig.configure(PLAIN.replace("lamp", "light"));
    rig.untouched("reload", || rig.ok("reload"));
    assert_eq!(rig.ok("get light"), "light=off");
}

#[test]
fn a_new_daemon_takes_over_a_direct_pulse() {
    let mut rig = Rig::direct(RULES);
    let pulse = raise(&rig, "pulse lamp 1h", "A0");
    rig.ok("sim advance 30min");
    rig.serve();
    rig.ok("sim advance 1h");
    pulse.finish().ok();
    assert_eq!(rig.moves(), ["A0=1", "A0=0"]);
    assert_eq!((rig.time_of("A0=0") - rig.time_of("A0=1")) / MINUTE, 60);
}

#[test]
fn a_direct_pulse_that_dies_as_a_daemon_starts_still_ends_on_time() {
    let mut rig = Rig::direct(RULES);
    let pulse = raise(&rig, "pulse lamp 1h", "A0");
    rig.serve();
    pulse.stop(SIGKILL);
    rig.ok("sim advance 2h");
    assert_eq!(rig.moves(), ["A0=1", "A0=0"]);
    assert_eq!((rig.time_of("A0=0") - rig.time_of("A0=1")) / MINUTE, 60);
}

#[test]
fn a_new_daemon_takes_over_a_direct_hold() {
    type End = fn(&Rig, Job);
    let ends: [End; 3] = [
        |_, hold| drop(hold.finish().ok()),
        |_, hold| drop(hold.stop(SIGKILL)),
        |rig, hold| {
            rig.ok("sim drive tank_low=on");
            rig.await_level("A3", 0);
            hold.finish().fails(3, &["tank_low"]);
        },
    ];
    for end in ends {
        let mut rig = Rig::direct(RULES);
        let hold = hold(&rig, "pump=on");
        rig.serve();
        rig.ok("set lamp=on");
        assert_eq!(rig.moves(), ["A3=1", "A0=1"]);
        end(&rig, hold);
        rig.await_level("A", 0x01);
    }
}

#[test]
fn a_new_daemon_takes_over_a_start_that_waits() {
    let mut rig = Rig::direct(RULES);
    rig.ok("set forward=on");
    let start = waiting(&rig, "set forward=off reverse=on");
    rig.serve();
    rig.ok("sim advance 10min");
    start.finish().ok();
    assert!(rig.time_of("A5=1") - rig.time_of("A4=0") >= 10 * MINUTE);
}

#[test]
fn a_direct_wait_and_watch_carry_on_through_a_new_daemon() {
    let mut rig = Rig::direct(PLAIN);
    let wait = polling(&rig, "wait door=on");
    let watch = watch(&rig, "door");
    rig.serve();
    rig.ok("sim drive door=on");
    wait.finish().ok();
    watch.lines(2);
    rig.ok("sim drive door=off");
    assert_eq!(changes(&watch, 3), ["door=off", "door=on", "door=off"]);
}

/// The first log line that holds `change`.
fn logged(rig: &Rig, change: &str) -> String {
    eventually(&format!("{change} in the log"), || {
        let log = rig.daemon().stderr();
        let mut whole = log
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n'));
        whole.find(|line| line.contains(change)).map(str::to_owned)
    })
}

#[test]
fn the_log_says_what_switched_when_why_and_for_whom() {
    let rig = Rig::served(RULES);
    let set = rig.start("set valve=on pump=on heater=on");
    let who = [format!("uid {}", getuid()), format!("pid {}", set.pid())];
    set.finish().ok();
    let line = logged(&rig, "valve=on");
    assert_mentions(&line, &["set", &who[0], &who[1]]);
    humantime::parse_rfc3339(line.split(' ').next().unwrap()).unwrap();

    rig.ok("pulse --detach horn 1min");
    rig.ok("sim drive tank_low=on");
    rig.ok("sim advance 20min");
    for (change, why) in [
        ("horn=on", "pulse"),
        ("horn=off", "pulse"),
        ("pump=off", "tank_low"),
        ("heater=off", "control"),
        ("valve=off", "max_on"),
    ] {
        assert_mentions(&logged(&rig, change), &[why]);
    }
    rig.ok("set A0=1");
    logged(&rig, "lamp=on");
}

#[test]
fn a_client_cannot_forge_a_log_line() {
    let mut rig = Rig::served(RULES);
    let forged = "x\nforged";
    let mut client = rig.client();
    client.error("set", json!({"values": {forged: true}}));
    client.error("set", json!({"values": {"lamp": forged}}));
    client.error("watchdog", json!({"action": "feed", "name": forged}));
    client.error(forged, json!({}));
    assert!(!rig.stop(SIGTERM).stderr.contains("\nforged"));
}

#[test]
fn a_log_reader_that_stalls_or_leaves_delays_no_timer_and_no_stop() {
    for leaves in [false, true] {
        let mut rig = Rig::new(RULES);
        let (reader, writer) = std::io::pipe().unwrap();
        rig.adopt(Job::start_with(&mut rig.command("serve"), |command| {
            command.stderr(writer)
        }));
        let _stalled = (!leaves).then_some(reader);
        toggle_often(&mut rig.client(), 5000);
        rig.ok("pulse valve 10ms");
        rig.ok("set fan=on");
        rig.stop(SIGTERM).ok();
        assert_eq!(rig.level("A"), 0);
    }
}

/// How often the daemon's threads have gone to sleep or been made to.
fn switches(pid: u32) -> u64 {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let statuses = tasks.map(|task| fs::read_to_string(task.unwrap().path().join("status")));
    let text: String = statuses.map(Result::unwrap).collect();
    let counts = text
        .lines()
        .filter_map(|line| line.split_once("ctxt_switches:"));
    counts
        .map(|(_, count)| count.trim().parse::<u64>().unwrap())
        .sum()
}

#[test]
fn a_client_that_hangs_up_while_the_file_is_read_loses_its_hold_and_costs_nothing() {
    let rig = Rig::served(RULES);
    let mut client = rig.client();
    client.call("hold", json!({"values": {"lamp": true}}));
    rig.shell("rm config.toml; mkfifo config.toml")
        .finish()
        .ok();
    client.send("reload", json!({}));
    client.send("set", json!({"values": {"horn": true}}));
    drop(client);
    rig.await_level("A0", 0);
    until("a sleeping daemon", || {
        let before = rig.daemon().process().read("schedstat");
        sleep(Duration::from_millis(100));
        rig.daemon().process().read("schedstat") == before
    });
    fs::write(rig.path("config.toml"), RULES).unwrap();
    rig.await_level("A7", 1);
}

#[test]
fn with_nothing_watched_counted_or_timed_the_daemon_does_not_wake() {
    let rig = Rig::served(RULES);
    drop(watch(&rig, "door"));
    rig.ok("pulse pump heater 5ms");
    rig.ok("set lamp=on");
    rig.ok("set lamp=off");
    let _idle = rig.client();
    until("a silent daemon", || {
        rig.forget();
        sleep(Duration::from_millis(100));
        let before = switches(rig.daemon().pid());
        sleep(Duration::from_millis(1200));
        switches(rig.daemon().pid()) == before && rig.cycles().is_empty()
    });
}
