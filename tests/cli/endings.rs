//! What ends a timed output when a process is killed or frozen.
//!
//! The pulses last an hour, so only a guard can end them. `signals.rs` checks how soon it does.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::thread::sleep;
use std::time::Duration;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal::{SIGCONT, SIGINT, SIGKILL, SIGSTOP, SIGTERM, SIGTSTP};
use nix::sys::signal::killpg;
use nix::unistd::Pid;
use serde_json::json;

use crate::common::{Job, Process, Rig, assert_mentions, eventually, until};
use crate::inputs::watch;
use crate::plants::{RULES, lines};
use crate::timers::{hold, raise};

/// Longer than a guard waits for a sign of life.
const LONG_SILENCE: Duration = Duration::from_millis(4500);

const TIMED: [&str; 2] = ["pulse valve 10min", "hold valve=on -- cat"];

fn log(rig: &Rig) -> String {
    fs::read_to_string(rig.path("run/mock/dio8255.log")).unwrap_or_default()
}

#[track_caller]
fn await_end(process: Process) {
    until("the end of a process", || process.is_gone());
}

#[test]
fn a_direct_pulse_or_hold_that_is_killed_is_ended_and_nothing_else_moves() {
    for args in TIMED {
        for whole_group in [false, true] {
            let rig = Rig::direct(RULES);
            rig.ok("set fan=on lamp=on");
            rig.forget();
            let owner = Job::start(rig.command(args).process_group(0));
            rig.await_level("A2", 1);
            let guard = owner
                .process()
                .guard()
                .expect("a guard, before the pin moves");
            match whole_group {
                true => killpg(Pid::from_raw(owner.pid() as i32), SIGKILL).unwrap(),
                false => owner.signal(SIGKILL),
            }
            await_end(guard);
            assert_eq!(rig.moves(), ["A2=1", "A2=0"]);
            assert_mentions(&log(&rig), &[&owner.pid().to_string(), "gone", "valve=off"]);
        }
    }
}

#[test]
fn a_guard_spares_the_outputs_of_other_commands() {
    let rig = Rig::direct(RULES);
    let _other = raise(&rig, "pulse lamp valve 10min", "A0");
    let victim = raise(&rig, "pulse horn valve 10min", "A7");
    let guard = victim.guard();
    victim.stop(SIGKILL);
    await_end(guard);
    assert_eq!(rig.level("A"), 0x05);
}

#[test]
fn a_killed_daemon_leaves_the_safe_states() {
    let mut rig = Rig::served(RULES);
    rig.ok("set lamp=on fan=on valve=on pump=on heater=on");
    rig.ok("pulse --detach horn 1h");
    let guard = rig.daemon().guard();
    rig.stop(SIGKILL);
    await_end(guard);
    assert_eq!(rig.level("A"), 0x01);
}

#[test]
fn what_follows_a_killed_daemon_is_not_undone_by_its_guard() {
    for restarts in [false, true] {
        let mut rig = Rig::served(RULES);
        rig.ok("set fan=on");
        let guard = rig.daemon().guard();
        rig.stop(SIGKILL);
        if restarts {
            rig.serve();
        }
        rig.ok("set fan=on");
        await_end(guard);
        assert_eq!(rig.moves(), ["A1=1", "A1=0", "A1=1"]);
    }
}

#[test]
fn a_process_that_is_frozen_while_it_times_an_output_is_killed() {
    let direct = TIMED.map(|args| {
        let rig = Rig::direct(RULES);
        let owner = raise(&rig, args, "A2");
        owner.signal(SIGSTOP);
        (owner, rig)
    });
    let served = ["set valve=on", "set pump=on", "pulse --detach horn 1h"].map(|args| {
        let rig = Rig::served(RULES);
        rig.ok("set fan=on");
        rig.ok(args);
        rig.daemon().signal(SIGSTOP);
        rig
    });
    for (owner, rig) in direct {
        assert_eq!(owner.exit().code, 137);
        rig.await_level("A", 0);
        until("the guard's word", || log(&rig).contains("frozen"));
    }
    for rig in served {
        await_end(rig.daemon().process());
        rig.await_level("A", 0);
    }
}

#[test]
fn a_frozen_hold_is_ended_under_a_daemon_too() {
    let frozen = [true, false].map(|daemon_first| {
        let mut rig = Rig::direct(RULES);
        rig.ok("set lamp=on");
        if daemon_first {
            rig.serve();
        }
        let holder = hold(&rig, "valve=on");
        if !daemon_first {
            let direct_guard = holder.guard();
            rig.serve();
            await_end(direct_guard);
        }
        holder.signal(SIGSTOP);
        (holder, rig)
    });
    for (holder, rig) in frozen {
        await_end(holder.process());
        rig.await_level("A2", 0);
        assert_eq!(rig.level("A"), 0x01);
        assert_eq!(rig.json("status")["daemon"], rig.daemon().pid());
    }
}

#[test]
fn a_process_that_runs_or_times_nothing_is_left_alone() {
    let (direct, timing) = (Rig::direct(RULES), Rig::served(RULES));
    let holder = hold(&direct, "valve=on");
    let served = Rig::served(RULES);
    let (client, suspended) = (hold(&served, "lamp=on"), hold(&served, "horn=on"));
    suspended.signal(SIGTSTP);
    timing.ok("pulse --detach horn 1h");
    // The mock's clock is not the one by which a guard waits.
    timing.ok("sim advance 30min");
    let idle = Rig::served(RULES);
    idle.ok("pulse valve 1ms");
    idle.ok("set fan=on");
    idle.daemon().signal(SIGSTOP);
    sleep(LONG_SILENCE);
    idle.daemon().signal(SIGCONT);
    assert_eq!(idle.json("status")["daemon"], idle.daemon().pid());
    let levels = [&direct, &timing, &idle].map(|rig| rig.level("A"));
    assert_eq!(levels, [0x04, 0x80, 0x02]);
    assert_eq!(served.level("A"), 0x01);
    assert!(!suspended.process().is_gone());
    client.finish().ok();
    holder.finish().ok();
}

#[test]
fn a_guard_that_is_killed_or_frozen_is_replaced() {
    let (direct, served) = (Rig::direct(RULES), Rig::served(RULES));
    let pulse = raise(&direct, TIMED[0], "A2");
    served.ok("set valve=on");
    for (rig, owner) in [(&direct, &pulse), (&served, served.daemon())] {
        for signal in [SIGKILL, SIGSTOP, SIGKILL] {
            let old = owner.guard();
            old.signal(signal);
            await_end(old);
        }
        owner.guard();
        assert_eq!(rig.moves(), ["A2=1"]);
        owner.signal(SIGKILL);
        rig.await_level("A2", 0);
    }
}

#[test]
fn a_guard_has_its_own_session_and_none_of_the_callers_files() {
    let rig = Rig::direct(RULES);
    let script = "exec dio8255 pulse valve 10min 7>&1 8>spare";
    let (mut reader, writer) = std::io::pipe().unwrap();
    let owner = Job::start_with(rig.program("sh").args(["-c", script]), |command| {
        command.stdout(writer)
    });
    rig.await_level("A2", 1);
    let guard = owner.guard();
    assert_eq!(guard.stat(6), Some(guard.0.to_string()));
    let files = fs::read_dir(format!("/proc/{}/fd", guard.0)).unwrap();
    for file in files.map(|entry| fs::read_link(entry.unwrap().path()).unwrap()) {
        let name = file.to_str().unwrap();
        assert!(
            !name.starts_with("pipe:") && !name.ends_with("spare"),
            "{name}"
        );
    }
    let directory = fs::read_link(format!("/proc/{}/cwd", guard.0)).unwrap();
    assert_eq!(directory.to_str(), Some("/"));
    owner.kill_with_guard();
    assert_eq!(reader.read(&mut [0]).unwrap(), 0);
}

#[test]
fn there_is_a_guard_only_while_there_is_something_to_guard() {
    let mut rig = Rig::direct(RULES);
    assert_eq!(watch(&rig, "door").process().guard(), None);

    let pulse = raise(&rig, TIMED[0], "A2");
    let guard = pulse.guard();
    pulse.stop(SIGINT);
    assert!(guard.is_gone());

    let holder = hold(&rig, "valve=on");
    let guard = holder.guard();
    holder.signal(SIGTSTP);
    await_end(guard);
    assert_eq!(rig.level("A2"), 0);
    drop(holder);

    let pulse = raise(&rig, TIMED[0], "A2");
    let guard = pulse.guard();
    rig.serve();
    await_end(guard);
    let served = raise(&rig, "pulse horn 1h", "A7");
    assert_eq!(served.process().guard(), None);
    for ends_by_itself in [true, false] {
        let holder = hold(&rig, "lamp=on");
        let guard = holder.guard();
        match ends_by_itself {
            true => drop(holder.finish().ok()),
            false => drop(holder.stop(SIGKILL)),
        }
        await_end(guard);
    }
    let guard = rig.daemon().guard();
    rig.stop(SIGTERM).ok();
    assert!(guard.is_gone());
    assert_eq!(log(&rig), "");
}

#[test]
fn a_start_that_is_turned_away_takes_no_safe_state() {
    let rig = Rig::direct(RULES);
    rig.ok("set fan=on");
    rig.configure("[line");
    rig.run("serve").fails(2, &["config.toml"]);
    // It would wait for a guard.
    assert_eq!(rig.ok("get fan"), "fan=on");
}

#[test]
fn a_guard_tries_on_until_an_output_reads_back_off() {
    for signal in [SIGKILL, SIGINT] {
        let rig = Rig::direct(RULES);
        let pulse = raise(&rig, TIMED[0], "A2");
        let guard = pulse.guard();
        rig.ok("sim fault absent");
        pulse.stop(signal);
        until("the guard's complaint", || log(&rig).contains("error"));
        assert!(!guard.is_gone());
        rig.ok("sim fault none");
        await_end(guard);
        assert_eq!(rig.level("A2"), 0);
    }
}

/// Off is all ones here, which is also what the empty slot reads.
#[test]
fn a_guard_takes_no_empty_slot_for_the_off_of_an_active_low_line() {
    let plant = lines("relay = { pin = 'A0', direction = 'output', active_low = true }");
    for (served, signal) in [
        (false, SIGKILL),
        (false, SIGINT),
        (true, SIGKILL),
        (true, SIGTERM),
    ] {
        let mut rig = Rig::direct(&plant);
        if served {
            rig.serve();
        }
        let pulse = rig.start("pulse relay 10min");
        rig.await_level("A0", 0);
        let guard = if served { rig.daemon() } else { &pulse }.guard();
        rig.ok("sim fault absent");
        match served {
            true => rig.stop(signal),
            false => pulse.stop(signal),
        };
        until("the guard's complaint", || log(&rig).contains("error"));
        rig.run("safe").fails(5, &["no card answers"]);
        assert!(!guard.is_gone());
        rig.ok("sim fault none");
        await_end(guard);
        assert_eq!(rig.level("A0"), 1);
    }
}

#[test]
fn a_guard_needs_neither_the_file_nor_the_program_on_disk() {
    let rig = Rig::direct(RULES);
    let script = "cp \"$(command -v dio8255)\" copy; exec ./copy pulse valve 10min";
    let pulse = rig.shell(script);
    rig.await_level("A2", 1);
    for name in ["copy", "config.toml"] {
        fs::remove_file(rig.path(name)).unwrap();
    }
    let first = pulse.guard();
    first.signal(SIGKILL);
    await_end(first);
    pulse.guard();
    pulse.stop(SIGKILL);
    rig.await_level("A2", 0);
}

#[test]
fn under_systemds_watchdog_there_is_no_guard_and_a_full_socket_delays_no_timer() {
    let mut rig = Rig::new(RULES);
    let systemd = std::os::unix::net::UnixDatagram::bind(rig.path("notify")).unwrap();
    // Nobody reads it, so it is full after a few of these feeds.
    let mut serve = rig.command("serve");
    serve.env("NOTIFY_SOCKET", rig.path("notify"));
    rig.adopt(Job::start(serve.env("WATCHDOG_USEC", "200")));
    assert_eq!(rig.daemon().process().guard(), None);
    rig.ok("pulse valve 300ms");
    let mut message = [0; 64];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1\n");
    rig.stop(SIGTERM).ok();
}

/// The byte of the lock file that is held for an access.
fn access_byte() -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 1,
        l_len: 1,
        l_pid: 0,
    }
}

fn holds_the_lock(rig: &Rig, job: &Job) -> bool {
    let mut probe = access_byte();
    let file = File::open(rig.path("run/mock/lock")).unwrap();
    fcntl(&file, FcntlArg::F_OFD_GETLK(&mut probe)).unwrap();
    i32::from(probe.l_type) != libc::F_UNLCK && probe.l_pid == job.pid() as i32
}

/// [`RULES`], with a poll that keeps a direct `watch` at the lock.
fn busy_rules() -> String {
    RULES.replace("base", "poll = \"100us\"\nbase")
}

/// Stops and continues `job` until it is stopped with the lock held.
fn freeze_with_the_lock(rig: &Rig, job: &Job) {
    eventually("a stop under the lock", || {
        (0..50).find(|_| {
            job.signal(SIGCONT);
            sleep(Duration::from_micros(300));
            job.signal(SIGSTOP);
            until("the stop", || job.process().is_stopped());
            holds_the_lock(rig, job)
        })
    });
}

#[test]
fn an_ending_safe_or_an_off_gets_past_a_process_that_is_frozen_with_the_lock() {
    std::thread::scope(|scope| {
        for next in ["safe", "set fan=off"] {
            scope.spawn(move || {
                let rig = Rig::direct(&busy_rules());
                rig.ok("set fan=on");
                let frozen = watch(&rig, "door");
                freeze_with_the_lock(&rig, &frozen);
                let outcome = rig.run(next);
                outcome.ok();
                assert_mentions(&outcome.stderr, &["killed", &frozen.pid().to_string()]);
                assert_eq!((rig.level("A"), frozen.exit().code), (0, 137));
            });
        }
        for signal in [SIGTERM, SIGKILL] {
            scope.spawn(move || {
                let rig = Rig::direct(&busy_rules());
                let frozen = watch(&rig, "door");
                let pulse = raise(&rig, TIMED[0], "A2");
                freeze_with_the_lock(&rig, &frozen);
                pulse.signal(signal);
                assert_eq!(frozen.exit().code, 137);
                rig.await_level("A", 0);
            });
        }
    });
}

#[test]
fn a_holder_that_locks_as_release_0_1_0_does_is_found_too() {
    let rig = Rig::direct(RULES);
    rig.ok("set fan=on");
    let mut options = File::options();
    let file = options.write(true).open(rig.path("run/mock/lock")).unwrap();
    fcntl(&file, FcntlArg::F_OFD_SETLK(&access_byte())).unwrap();
    let holder = Job::start_with(rig.program("sleep").arg("600"), |command| {
        command.stdin(file)
    });
    rig.ok("safe");
    assert_eq!((rig.level("A"), holder.exit().code), (0, 137));
}

#[test]
fn ctrl_z_never_stops_a_command_with_the_lock() {
    let rig = Rig::direct(&busy_rules());
    let _rival = watch(&rig, "door");
    // The kernel discards Ctrl-Z for a group that no shell could continue.
    let job = Job::start(rig.command("watch --initial door").process_group(0));
    job.lines(1);
    for round in 0..300 {
        job.signal(SIGTSTP);
        until("the stop", || job.process().is_stopped());
        assert!(!holds_the_lock(&rig, &job), "round {round}");
        job.signal(SIGCONT);
        sleep(Duration::from_micros(100 + round));
    }
}

#[test]
fn a_command_whose_standard_error_is_stalled_does_not_keep_the_lock() {
    let rig = Rig::direct(RULES);
    let (_stalled, writer) = std::io::pipe().unwrap();
    let script = "timeout 0.3 cat /dev/zero >&2; DIO8255_LOG=info exec dio8255 set fan=on";
    let mut blocked = Job::start_with(rig.program("sh").args(["-c", script]), |command| {
        command.stderr(writer)
    });
    rig.await_level("A1", 1);
    rig.ok("safe");
    assert!(blocked.is_running() && rig.level("A1") == 0);
}

#[test]
fn safe_gets_past_a_frozen_daemon_that_times_nothing() {
    let mut rig = Rig::served(RULES);
    rig.client()
        .call("set", json!({"values": {"fan": true, "lamp": true}}));
    rig.daemon().signal(SIGSTOP);
    let outcome = rig.run("safe");
    outcome.ok();
    assert_mentions(&outcome.stderr, &["killed", "frozen"]);
    assert_eq!((rig.level("A"), rig.stop(SIGCONT).code), (0x01, 137));
}
