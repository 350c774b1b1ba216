//! `bridge modbus`: what a master turns off goes off.

use std::io::Write;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::common::{Client, Job, Rig, eventually, until};
use crate::modbus::{Bridge, Master, READ_PUMP, WRITE, coil, frame};
use crate::{PLANT, await_frozen, await_start, freeze_with_full_queue};

const GUARDED: &str = r#"
card.rack = { model = "cio-dio48", base = 0x300 }

[line]
pump = { pin = "A0", direction = "output" }
siren = { pin = "A1", direction = "output", only_while = { armed = "on" } }
alive = { pin = "A2", direction = "output", heartbeat = "1s" }
bed1 = { pin = "A4", direction = "output" }
bed2 = { pin = "A5", direction = "output" }
well = { pin = "A6", direction = "output", only_while_any = { bed1 = "on", bed2 = "on" } }
armed = { pin = "B0", direction = "input" }
"#;

/// A write of up to 8 coils, with the lowest in the lowest bit.
fn coils(start: u8, count: u8, bits: u8) -> [u8; 7] {
    [15, 0, start, 0, count, 1, bits]
}

fn disarmed(config: &str) -> (Rig, Bridge) {
    let rig = Rig::served(config);
    rig.ok("sim drive armed=off");
    rig.ok("set pump=on");
    let bridge = Bridge::start(&rig, WRITE);
    (rig, bridge)
}

fn count(job: &Job, directory: &str) -> usize {
    let entries = std::fs::read_dir(format!("/proc/{}/{directory}", job.pid()));
    entries.unwrap().count()
}

/// Takes every place in the daemon.
fn fill(rig: &Rig) -> Vec<Client> {
    let mut clients = Vec::new();
    loop {
        let mut client = rig.client();
        let id = client.send("get", json!({}));
        match client.reply(id) {
            Some(reply) if reply.get("result").is_some() => clients.push(client),
            _ => return clients,
        }
    }
}

#[test]
fn a_refused_block_makes_its_offs_and_none_of_its_starts() {
    let (rig, bridge) = disarmed(GUARDED);
    let mut master = bridge.master();
    master.is_refused(&coils(0, 2, 0b10), 4);
    assert_eq!(rig.ok("get pump siren"), "pump=off\nsiren=off");
    rig.ok("set bed1=on");
    master.is_refused(&coils(4, 3, 0b100), 4);
    assert_eq!(rig.ok("get bed1 well"), "bed1=off\nwell=off");
    master.is_refused(&coils(0, 2, 0b11), 4);
    assert_eq!(rig.level("A0"), 0);
}

#[test]
fn a_coil_that_nobody_may_write_keeps_no_other_on() {
    let (rig, bridge) = disarmed(GUARDED);
    bridge.master().is_refused(&coils(0, 3, 0), 4);
    assert_eq!(rig.level("A0"), 0);
}

#[test]
fn a_block_with_a_number_that_does_not_fit_moves_nothing_and_the_log_says_what_stays_on() {
    let rig = Rig::served(
        "card.rack = { model = 'pc-dio24', base = 0x210 }
         line.low = { pin = ['A0', 'B0'], direction = 'output' }
         line.high = { pin = 'A1-A2', direction = 'output' }",
    );
    rig.ok("set low=3 high=2");
    let bridge = Bridge::start(&rig, WRITE);
    (bridge.master()).is_refused(&[16, 0, 0, 0, 2, 4, 0, 0, 0, 4], 4);
    assert_eq!(rig.ok("get low high"), "low=3\nhigh=2");
    until("the log to name the line", || {
        bridge.job.stderr().contains("low")
    });
}

#[test]
fn a_block_that_is_accepted_is_one_command() {
    let (rig, bridge) = disarmed(GUARDED);
    let mut master = bridge.master();
    master.write(&coils(4, 3, 0b101));
    rig.forget();
    master.write(&coils(4, 3, 0b110));
    assert!(!rig.moves().iter().any(|moved| moved.contains("A6")));
}

#[test]
fn the_offs_of_a_refused_block_come_before_the_next_write() {
    let (rig, bridge) = disarmed(GUARDED);
    let mut master = bridge.master();
    let both = [frame(1, &coils(0, 2, 0b10)), frame(2, &coil(0, true))];
    rig.forget();
    master.0.write_all(&both.concat()).unwrap();
    assert_eq!(master.receive(1), [0x8f, 4]);
    assert_eq!(master.receive(2), coil(0, true));
    let mut moves = rig.moves();
    moves.retain(|moved| moved.contains("A0"));
    assert_eq!(moves, ["0.A0=0", "0.A0=1"]);
}

#[test]
fn a_block_that_is_refused_after_a_wait_undoes_no_later_write() {
    let rig = Rig::served(PLANT);
    rig.ok("set pump=on lamp=on forward=on");
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    master.send(1, &coils(0, 4, 0b1000));
    await_start(&rig, "reverse", true);
    assert_eq!(rig.ok("get pump lamp"), "pump=off\nlamp=off");
    master.send(2, &coil(1, true));
    rig.await_level("rack:A1", 1);
    rig.ok("set pump=on reverse=off");
    assert_eq!(master.receive(1), [0x8f, 4]);
    assert_eq!(master.receive(2), coil(1, true));
    assert_eq!(rig.ok("get pump lamp"), "pump=on\nlamp=on");
}

#[test]
fn a_block_that_is_refused_once_an_input_has_settled_makes_the_offs_that_still_stand() {
    let lines =
        "fan = { pin = 'A3', direction = 'output' }\nlamp = { pin = 'A2', direction = 'output' }";
    let config = GUARDED.replace("\"input\"", "\"input\", debounce = \"1h\"");
    let (rig, bridge) = disarmed(&(config.replace("alive", "# alive") + lines));
    rig.ok("set lamp=on");
    let mut master = bridge.master();
    master.send(1, &coils(0, 3, 0b010));
    master.send(2, &coils(2, 2, 0b11));
    rig.await_level("A3", 1);
    rig.ok("sim advance 2h");
    assert_eq!(master.receive(1), [0x8f, 4]);
    assert_eq!(master.receive(2), [15, 0, 2, 0, 2]);
    assert_eq!(
        rig.ok("get pump siren lamp"),
        "pump=off\nsiren=off\nlamp=on"
    );
}

#[test]
fn a_frozen_daemon_wakes_to_a_blocks_offs_and_not_its_starts() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    let (mut known, mut new) = (bridge.master(), bridge.master());
    known.write(&coils(1, 2, 0b11));
    rig.forget();
    rig.daemon().signal(Signal::SIGSTOP);
    await_frozen(rig.daemon());
    known.send(1, &coils(0, 2, 0b01));
    new.send(1, &coil(2, false));
    assert_eq!([known.receive(1), new.receive(1)], [[0x8f, 11], [0x85, 11]]);
    rig.daemon().signal(Signal::SIGCONT);
    rig.await_level("rack:A1-A2", 0);
    assert_eq!(rig.moves().len(), 2, "the pump moved");
}

/// The daemon is frozen, with `lamp` and `forward` on. One master turns the first off and goes.
/// Another turns the second off, and on again as the daemon wakes.
fn offs_wait_and_undo_no_later_write(rig: &Rig, bridge: &Bridge) {
    rig.forget();
    bridge.master().is_refused(&coils(0, 2, 0b01), 0x0b);
    let mut master = bridge.master();
    master.is_refused(&coil(2, false), 0x0b);
    rig.daemon().signal(Signal::SIGCONT);
    until("a start", || master.ask(&coil(2, true)) == coil(2, true));
    let mut moves = rig.moves();
    moves.retain(|moved| !moved.ends_with("A1=0"));
    assert_eq!(moves.len(), 2, "{moves:?}");
    assert_eq!(rig.level("rack:A") & 7, 0b101);
}

#[test]
fn offs_wait_for_a_daemon_that_was_frozen_before_the_bridge_started() {
    let rig = Rig::served(PLANT);
    rig.ok("set lamp=on forward=on");
    rig.daemon().signal(Signal::SIGSTOP);
    await_frozen(rig.daemon());
    offs_wait_and_undo_no_later_write(&rig, &Bridge::start(&rig, WRITE));
}

#[test]
fn offs_wait_for_a_frozen_daemon_that_takes_no_connection() {
    for has_map in [true, false] {
        let rig = Rig::served(PLANT);
        rig.ok("set lamp=on forward=on");
        let early = has_map.then(|| Bridge::start(&rig, WRITE));
        freeze_with_full_queue(&rig);
        let bridge = early.unwrap_or_else(|| Bridge::start(&rig, WRITE));
        bridge.master().is_refused(&READ_PUMP, 0x0b);
        offs_wait_and_undo_no_later_write(&rig, &bridge);
    }
}

#[test]
fn an_off_gets_through_a_full_daemon() {
    let rig = Rig::served(PLANT);
    let early = Bridge::start(&rig, WRITE);
    rig.ok("set pump=on lamp=on forward=on speed=5");
    let clients = fill(&rig);
    early.master().write(&[6, 0, 16, 0, 0]);
    // This one has never had a place.
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    master.write(&coil(0, false));
    master.is_refused(&READ_PUMP, 0x0b);
    master.is_refused(&coils(0, 2, 0b01), 0x0b);
    // By now the daemon has sent the connection away.
    std::thread::sleep(Duration::from_millis(1100));
    master.write(&coil(2, false));
    drop(clients);
    until("a place", || rig.run("get pump").code == 0);
    assert_eq!([rig.level("rack:A") & 7, rig.level("rack:CL")], [0b001, 0]);
}

#[test]
fn an_off_gets_through_a_full_bridge() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    rig.ok("set lamp=on");
    let polling = |_| {
        let mut master = bridge.master();
        assert_eq!(master.ask(&READ_PUMP), [1, 1, 0]);
        master
    };
    let mut before: Vec<Master> = (0..64).map(polling).collect();
    let mut slow = bridge.master();
    let _after: Vec<Master> = (0..70).map(polling).collect();
    slow.write(&coil(1, false));
    assert_eq!(rig.level("rack:A1"), 0);
    assert!(before[0].is_closed());
}

#[test]
fn masters_that_have_closed_keep_no_thread_and_no_place() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    rig.ok("set lamp=on");
    let used = || (count(&bridge.job, "task"), count(rig.daemon(), "fd"));
    let (threads, descriptors) = used();
    let mut frames = frame(1, &READ_PUMP).repeat(2000);
    frames.extend(frame(2, &coil(0, false)).repeat(500));
    for _ in 0..150 {
        bridge.master().0.write_all(&frames).unwrap();
        assert!(used().0 <= threads + 140);
    }
    frames.extend(frame(3, &coil(1, false)));
    bridge.master().0.write_all(&frames).unwrap();
    rig.await_level("rack:A1", 0);
    eventually("the masters' ends", || {
        Some(used()).filter(|now| now.0 <= threads && now.1 <= descriptors)
    });
}
