//! What ends a timed output when a process is killed or frozen.
//!
//! The pulses last an hour, so only a recovery can end them. `signals.rs` checks how soon it does.

use std::fs;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal::{SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGSTOP, SIGTERM, SIGTSTP};
use nix::sys::signal::killpg;
use nix::unistd::Pid;
use serde_json::json;

use crate::common::{Job, Process, Rig, assert_mentions, eventually, until};
use crate::inputs::watch;
use crate::plants::{RULES, lines};
use crate::timers::{hold, raise};

/// Longer than a supervisor waits for a sign of life, and than a lease lasts.
const LONG_SILENCE: Duration = Duration::from_millis(4500);

const TIMED: [&str; 2] = ["pulse valve 10min", "hold valve=on -- cat"];

pub fn log(rig: &Rig) -> String {
    fs::read_to_string(rig.path("run/mock/dio8255.log")).unwrap_or_default()
}

/// Waits until the supervisor expects no more heartbeats.
fn await_rest(rig: &Rig) {
    let supervisor = rig.daemon().supervisor();
    until("a resting supervisor", || {
        supervisor.read("fdinfo/1").contains("it_interval: (0, 0)")
    });
}

/// The daemon that runs, of either kind.
fn daemon(rig: &Rig) -> Process {
    match rig.is_served() {
        true => rig.daemon().process(),
        false => eventually("a temporary daemon", || rig.temporary_daemon()),
    }
}

#[test]
fn a_pulse_or_hold_whose_command_is_killed_is_ended_and_nothing_else_moves() {
    for args in TIMED {
        for whole_group in [false, true] {
            let rig = Rig::direct(RULES);
            rig.ok("set fan=on lamp=on");
            rig.forget();
            let command = Job::start(rig.command(args).process_group(0));
            rig.await_level("A2", 1);
            let daemon = daemon(&rig);
            match whole_group {
                true => killpg(Pid::from_raw(command.pid() as i32), SIGKILL).unwrap(),
                false => command.signal(SIGKILL),
            }
            daemon.await_end();
            assert_eq!(rig.moves(), ["A2=1", "A2=0"]);
            assert_mentions(&log(&rig), &[&command.pid().to_string(), "valve=off"]);
        }
    }
}

#[test]
fn a_killed_command_leaves_the_outputs_of_other_commands_on() {
    let rig = Rig::direct(RULES);
    let victim = raise(&rig, "pulse horn valve 10min", "A7");
    let _other = raise(&rig, "pulse lamp valve 10min", "A0");
    victim.stop(SIGKILL);
    rig.await_level("A", 0x05);
}

#[test]
fn a_temporary_daemon_that_dies_ends_only_timed_outputs() {
    for (args, signal) in [
        (TIMED[0], SIGKILL),
        (TIMED[1], SIGKILL),
        (TIMED[0], SIGSTOP),
    ] {
        let rig = Rig::direct(RULES);
        rig.ok("set fan=on");
        rig.forget();
        let command = raise(&rig, args, "A2");
        // So only the supervisor can act.
        command.process().freeze();
        let daemon = daemon(&rig);
        let supervisor = daemon
            .supervisor()
            .expect("a supervisor, before the pin moves");
        daemon.signal(signal);
        supervisor.await_end();
        assert_eq!(rig.moves(), ["A2=1", "A2=0"]);
        command.signal(SIGCONT);
        command.finish().fails(4, &["temporary daemon"]);
    }
}

#[test]
fn a_killed_service_leaves_the_safe_states() {
    let mut rig = Rig::served(RULES);
    rig.ok("set lamp=on fan=on valve=on pump=on heater=on");
    rig.ok("pulse --detach horn 1h");
    let supervisor = rig.daemon().supervisor();
    rig.stop(SIGKILL);
    supervisor.await_end();
    assert_eq!(rig.level("A"), 0x01);
}

#[test]
fn what_follows_a_killed_service_is_not_undone_by_its_supervisor() {
    for restarts in [false, true] {
        let mut rig = Rig::served(RULES);
        rig.ok("set fan=on");
        let supervisor = rig.daemon().supervisor();
        rig.stop_daemon_only(SIGKILL);
        if restarts {
            rig.serve();
        }
        rig.ok("set fan=on");
        supervisor.await_end();
        assert_eq!(rig.moves(), ["A1=1", "A1=0", "A1=1"]);
    }
}

#[test]
fn a_service_that_is_frozen_while_it_times_an_output_is_killed() {
    let served = ["set valve=on", "set pump=on", "pulse --detach horn 1h"].map(|args| {
        let rig = Rig::served(RULES);
        rig.ok("set fan=on");
        rig.ok(args);
        rig.daemon().signal(SIGSTOP);
        rig
    });
    for rig in served {
        rig.daemon().process().await_end();
        rig.await_level("A", 0);
        until("the log", || log(&rig).contains("not responding"));
    }
}

#[test]
fn a_frozen_service_is_killed_while_an_output_is_away_from_its_safe_state() {
    let fan = |keys| {
        lines(&format!(
            "fan = {{ pin = 'A1', direction = 'output', {keys} }}"
        ))
    };
    let rigs = [
        "safe = 'off'",
        "safe = 'off'",
        "safe = 'on'",
        "safe = 'hold'",
    ];
    let rigs = rigs.map(|keys| Rig::served(&fan(keys)));
    let [line, bare_pin, _never_safe, reloaded] = &rigs;
    line.ok("set fan=on");
    bare_pin.ok("set A0=0");
    reloaded.configure(fan("safe = 'on'"));
    reloaded.daemon().signal(SIGHUP);
    // The heartbeats that a request starts would have ended by now, if nothing kept them going.
    sleep(Duration::from_secs(1));
    until("the reload", || {
        reloaded.daemon().stderr().contains("is the active config")
    });
    rigs.iter().for_each(|rig| rig.daemon().signal(SIGSTOP));
    for (rig, safe) in rigs.iter().zip([0b01, 0b01, 0b11, 0b11]) {
        rig.daemon().process().await_end();
        rig.await_level("A0-A1", safe);
    }
}

#[test]
fn a_frozen_hold_loses_its_lease_and_is_not_killed() {
    let frozen = ["service first", "service later", "no service"].map(|case| {
        let mut rig = Rig::direct(RULES);
        rig.ok("set lamp=on");
        if case == "service first" {
            rig.serve();
        }
        let holder = hold(&rig, "valve=on");
        if case == "service later" {
            rig.serve();
            // By now the hold has moved to the service.
            sleep(LONG_SILENCE);
            assert_eq!(rig.level("A2"), 1);
        }
        holder.signal(SIGSTOP);
        (holder, rig)
    });
    for (holder, rig) in frozen {
        rig.await_level("A2", 0);
        assert_eq!(rig.level("A"), 0x01);
        holder.signal(SIGCONT);
        holder.finish().fails(3, &["valve", "lease"]);
    }
}

#[test]
fn a_lease_on_the_socket_lasts_while_it_is_renewed() {
    let rig = Rig::served(RULES);
    let (mut leased, mut unleased) = (rig.client(), rig.client());
    let error = leased.error("hold", json!({"values": {"valve": true}, "lease": "1ms"}));
    assert_eq!(error["code"], 2);
    unleased.call("hold", json!({"values": {"lamp": true}}));
    leased.call("hold", json!({"values": {"valve": true}, "lease": "2s"}));
    // The mock's clock is not the one by which a lease runs.
    rig.ok("sim advance 1min");
    for _ in 0..12 {
        leased.call("renew", json!({}));
        sleep(Duration::from_millis(250));
    }
    assert_eq!(rig.level("A"), 0x05);
    assert_eq!(leased.notice("ended")["names"], json!(["valve"]));
    assert_eq!(rig.level("A"), 0x01);
}

#[test]
fn a_hold_survives_a_pause_of_all_its_processes() {
    let paused = [Rig::direct(RULES), Rig::served(RULES)].map(|rig| {
        let holder = hold(&rig, "valve=on");
        let daemon = daemon(&rig);
        // A daemon replaces a supervisor that it sees stopped, so it is stopped first.
        let processes = [daemon, daemon.await_supervisor(), holder.process()];
        processes.into_iter().for_each(Process::freeze);
        (processes, holder, rig)
    });
    sleep(LONG_SILENCE);
    for ([daemon, supervisor, client], ..) in &paused {
        for process in [supervisor, daemon, client] {
            process.signal(SIGCONT);
            sleep(Duration::from_millis(400));
        }
    }
    for (_, holder, rig) in paused {
        assert_eq!(rig.moves(), ["A2=1"]);
        holder.finish().ok();
    }
}

#[test]
fn a_process_that_runs_or_has_nothing_to_turn_off_is_left_alone() {
    let (direct, timing) = (Rig::direct(RULES), Rig::served(RULES));
    let holder = hold(&direct, "valve=on");
    let served = Rig::served(RULES);
    let (client, suspended) = (hold(&served, "lamp=on"), hold(&served, "horn=on"));
    suspended.signal(SIGTSTP);
    timing.ok("pulse --detach horn 1h");
    // The mock's clock is not the one by which a supervisor waits.
    timing.ok("sim advance 30min");
    let idle = Rig::served(RULES);
    idle.ok("pulse valve 1ms");
    idle.ok("set lamp=on");
    await_rest(&idle);
    idle.daemon().signal(SIGSTOP);
    sleep(LONG_SILENCE);
    idle.daemon().signal(SIGCONT);
    assert_eq!(idle.json("status")["daemon"], idle.daemon().pid());
    let levels = [&direct, &timing, &idle].map(|rig| rig.level("A"));
    assert_eq!(levels, [0x04, 0x80, 0x01]);
    assert_eq!(served.level("A"), 0x01);
    assert!(!suspended.process().is_gone());
    client.finish().ok();
    holder.finish().ok();
}

#[test]
fn a_supervisor_that_is_killed_or_frozen_is_replaced() {
    for rig in [Rig::direct(RULES), Rig::served(RULES)] {
        let pulse = raise(&rig, TIMED[0], "A2");
        let daemon = daemon(&rig);
        for signal in [SIGKILL, SIGSTOP, SIGKILL] {
            let old = daemon.await_supervisor();
            old.signal(signal);
            old.await_end();
        }
        daemon.await_supervisor();
        assert_eq!(rig.moves(), ["A2=1"]);
        pulse.process().freeze();
        daemon.signal(SIGKILL);
        rig.await_level("A2", 0);
    }
}

#[test]
fn a_service_that_cannot_keep_a_supervisor_refuses_timed_turn_ons() {
    let rig = Rig::served(RULES);
    // A supervisor refuses a run directory that anyone can write to.
    let mut client = rig.client();
    rig.shell("chmod o+w run/mock").finish().ok();
    rig.daemon().supervisor().signal(SIGKILL);
    let mut has_fault = || client.call("info", json!({}))["faults"] != json!([]);
    until("the fault", &mut has_fault);
    for (method, params) in [
        ("set", json!({"values": {"valve": true}})),
        ("hold", json!({"values": {"lamp": true}})),
        ("pulse", json!({"names": ["horn"], "duration": "1s"})),
    ] {
        let error = client.error(method, params);
        assert_mentions(error["message"].as_str().unwrap(), &["supervisor"]);
    }
    client.call("set", json!({"values": {"lamp": true, "valve": false}}));
    rig.shell("chmod o-w run/mock").finish().ok();
    assert_eq!(rig.moves(), ["A0=1"]);
    until("a new supervisor", || rig.run("health").code == 0);
    rig.ok("set valve=on");
}

#[test]
fn helpers_have_their_own_sessions_and_none_of_the_callers_files() {
    let rig = Rig::direct(RULES);
    let script = "exec dio8255 pulse valve 10min 7>&1 8>spare";
    let (mut reader, writer) = std::io::pipe().unwrap();
    let command = Job::start_with(rig.program("sh").args(["-c", script]), |command| {
        command.stdout(writer)
    });
    rig.await_level("A2", 1);
    for helper in [daemon(&rig), daemon(&rig).await_supervisor()] {
        assert_eq!(helper.stat(6), Some(helper.0.to_string()));
        let files = fs::read_dir(format!("/proc/{}/fd", helper.0)).unwrap();
        for file in files.flat_map(|entry| fs::read_link(entry.unwrap().path())) {
            let name = file.to_str().unwrap();
            assert!(
                !name.starts_with("pipe:") && !name.ends_with("spare"),
                "{name}"
            );
        }
        let directory = fs::read_link(format!("/proc/{}/cwd", helper.0)).unwrap();
        assert_eq!(directory.to_str(), Some("/"));
    }
    command.kill_with_helpers();
    assert_eq!(reader.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_service_that_stops_takes_its_supervisor_along() {
    let mut rig = Rig::served(RULES);
    let supervisor = rig.daemon().supervisor();
    rig.stop(SIGTERM).ok();
    assert!(supervisor.is_gone());
    assert_eq!(log(&rig), "");
}

#[test]
fn a_start_that_is_turned_away_takes_no_safe_state() {
    let rig = Rig::direct(RULES);
    rig.ok("set fan=on");
    rig.configure("[line");
    rig.run("serve").fails(2, &["config.toml"]);
    // It would wait for a supervisor.
    assert_eq!(rig.ok("get fan"), "fan=on");
}

#[test]
fn a_turn_off_is_retried_until_it_reads_back_whichever_process_ends() {
    for (of_daemon, signal) in [
        (false, SIGKILL),
        (false, SIGINT),
        (true, SIGKILL),
        (true, SIGTERM),
    ] {
        let rig = Rig::direct(RULES);
        let pulse = raise(&rig, TIMED[0], "A2");
        let first = daemon(&rig);
        rig.ok("sim fault absent");
        pulse.stop(if of_daemon { SIGKILL } else { signal });
        if of_daemon {
            first.signal(signal);
            first.await_end();
        }
        sleep(Duration::from_millis(300));
        let retrier = daemon(&rig);
        rig.ok("sim fault none");
        retrier.await_end();
        assert_eq!(rig.level("A2"), 0);
    }
}

/// Off is all ones here, which is also what the empty slot reads.
#[test]
fn an_empty_slot_is_not_taken_for_the_turn_off_of_an_active_low_line() {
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
        rig.ok("sim fault absent");
        match served {
            true => rig.stop(signal),
            false => pulse.stop(signal),
        };
        let retrier = eventually("a temporary daemon", || rig.temporary_daemon());
        rig.run("safe").fails(5, &["no card answers"]);
        assert!(!retrier.is_gone());
        rig.ok("sim fault none");
        retrier.await_end();
        assert_eq!(rig.level("A0"), 1);
    }
}

#[test]
fn a_supervisor_needs_neither_the_file_nor_the_program_on_disk() {
    let rig = Rig::direct(RULES);
    let script = "cp \"$(command -v dio8255)\" copy; exec ./copy pulse valve 10min";
    let pulse = rig.shell(script);
    rig.await_level("A2", 1);
    for name in ["copy", "config.toml"] {
        fs::remove_file(rig.path(name)).unwrap();
    }
    let (daemon, first) = (daemon(&rig), daemon(&rig).await_supervisor());
    first.signal(SIGKILL);
    first.await_end();
    daemon.await_supervisor();
    pulse.process().freeze();
    daemon.signal(SIGKILL);
    rig.await_level("A2", 0);
}

#[test]
fn under_systemds_watchdog_there_is_a_supervisor_and_a_full_socket_delays_no_timer() {
    let mut rig = Rig::new(RULES);
    let systemd = std::os::unix::net::UnixDatagram::bind(rig.path("notify")).unwrap();
    // Nobody reads it, so it is full after a few of these feeds.
    let mut serve = rig.command("serve");
    serve.env("NOTIFY_SOCKET", rig.path("notify"));
    rig.adopt(Job::start(serve.env("WATCHDOG_USEC", "200")));
    assert!(rig.daemon().process().supervisor().is_some());
    rig.ok("pulse valve 300ms");
    let mut message = [0; 64];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1\n");
    rig.stop(SIGTERM).ok();
}

/// The byte of the lock file that a command holds while it runs an engine.
const ACCESS: u8 = 1;

/// Starts reads and stops each at another instant, until one is stopped with the lock held.
fn frozen_with_the_lock(rig: &Rig) -> Job {
    eventually("a stop under the lock", || {
        let mut job = rig.start("status");
        while job.is_running() {
            if rig.lock_holder(ACCESS).is_some() {
                job.process().freeze();
                break;
            }
        }
        (rig.lock_holder(ACCESS) == Some(job.process())).then_some(job)
    })
}

#[test]
fn safe_or_a_turn_off_gets_past_a_process_that_is_frozen_with_the_lock() {
    std::thread::scope(|scope| {
        for next in ["safe", "set fan=off", "set A1=0"] {
            scope.spawn(move || {
                let rig = Rig::direct(RULES);
                rig.ok("set fan=on");
                let frozen = frozen_with_the_lock(&rig);
                let outcome = rig.run(next);
                outcome.ok();
                assert_mentions(&outcome.stderr, &["killed", &frozen.pid().to_string()]);
                assert_eq!((rig.level("A"), frozen.exit().code), (0, 137));
            });
        }
        for next in ["get fan", "set fan=on"] {
            scope.spawn(move || {
                let rig = Rig::direct(RULES);
                let frozen = frozen_with_the_lock(&rig);
                rig.run(next).fails(4, &[&frozen.pid().to_string(), "safe"]);
                frozen.stop(SIGCONT).ok();
            });
        }
    });
}

#[test]
fn a_turn_off_gets_past_a_temporary_daemon_that_is_frozen_with_its_supervisor() {
    std::thread::scope(|scope| {
        for next in ["safe", "set fan=off"] {
            scope.spawn(move || {
                let rig = Rig::direct(RULES);
                rig.ok("set fan=on");
                let watcher = watch(&rig, "door");
                let (daemon, supervisor) = (daemon(&rig), daemon(&rig).await_supervisor());
                [daemon, supervisor].into_iter().for_each(Process::freeze);
                rig.ok(next);
                assert_eq!(rig.level("A"), 0);
                rig.ok("sim drive door=on");
                assert_eq!(watcher.lines(2)[1], "door=on");
                supervisor.signal(SIGKILL);
            });
        }
    });
}

#[test]
fn ctrl_z_never_stops_a_command_with_the_lock() {
    let rig = Rig::direct(RULES);
    for round in 0..100 {
        // The kernel discards Ctrl-Z for a group that no shell could continue.
        let mut job = Job::start(rig.command("toggle lamp").process_group(0));
        while job.is_running() && rig.lock_holder(ACCESS).is_none() {}
        job.process().signal(SIGTSTP);
        until("the stop", || {
            job.process().is_gone() || job.process().is_stopped()
        });
        assert_eq!(rig.lock_holder(ACCESS), None, "round {round}");
        job.process().signal(SIGCONT);
        job.finish().ok();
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
fn safe_gets_past_a_frozen_daemon_that_its_supervisor_leaves_alone() {
    let mut rig = Rig::served(RULES);
    rig.ok("set lamp=on");
    await_rest(&rig);
    rig.daemon().signal(SIGSTOP);
    let outcome = rig.run("safe");
    outcome.ok();
    assert_mentions(&outcome.stderr, &["killed", "not responding"]);
    assert_eq!((rig.level("A"), rig.stop(SIGCONT).code), (0x01, 137));
}

#[test]
fn safe_gets_past_a_frozen_service_whose_queue_of_connections_is_full() {
    use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
    use std::os::fd::AsRawFd;

    let rig = Rig::served(RULES);
    rig.ok("set fan=on");
    rig.daemon().process().freeze();
    let address = UnixAddr::new(&rig.socket()).unwrap();
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let queues = || {
        let client = socket(AddressFamily::Unix, SockType::Stream, flags, None).unwrap();
        connect(client.as_raw_fd(), &address).is_ok()
    };
    while queues() {}
    rig.ok("safe");
    assert_eq!(rig.level("A"), 0);
}
