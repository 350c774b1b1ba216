//! `bridge modbus`: who feeds a watchdog, and how a master sees and clears a trip.

use nix::sys::signal::Signal;

use crate::common::{Rig, until};
use crate::modbus::{Bridge, READ_PUMP, coil};

const PLANT: &str = r#"
card.rack = { model = "pc-dio24", base = 0x210 }

[line]
pump = { pin = "A0", direction = "output" }
fan = { pin = "A1", direction = "output" }
motor = { pin = "A2", direction = "output", feedback = { line = "aux", within = "1h" } }
aux = { pin = "B0", direction = "input" }

[watchdog]
vent = { lines = ["fan"], timeout = "1h" }
plc = { lines = ["pump"], timeout = "1h" }
"#;

const WRITE: &str = "--write --order rack/vent,plc";

/// The addresses of the trips of `plc` and `motor`.
const PLC: u16 = 60_001;
const MOTOR: u16 = 30_002;

pub fn request(function: u8, address: u16, value: u16) -> Vec<u8> {
    [
        &[function][..],
        &address.to_be_bytes(),
        &value.to_be_bytes(),
    ]
    .concat()
}

fn clear(address: u16, on: bool) -> Vec<u8> {
    request(5, address, if on { 0xff00 } else { 0 })
}

fn plant() -> Rig {
    let rig = Rig::served(PLANT);
    rig.ok("sim drive aux=off");
    rig
}

#[test]
fn the_map_has_each_trip_and_its_coil() {
    let map = Rig::new(PLANT).ok("bridge modbus --map");
    let words = |row: &str| row.split_whitespace().collect::<Vec<_>>().join(" ");
    let rows: Vec<_> = map.lines().map(words).collect();
    for row in [
        "coil 30002 motor rack:0.A2 clear",
        "coil 60000 vent - clear",
        "coil 60001 plc - clear",
        "discrete_input 30002 motor rack:0.A2 trip",
        "discrete_input 60000 vent - trip",
        "discrete_input 60001 plc - trip",
    ] {
        assert!(rows.contains(&row.to_owned()), "{row} is not in\n{map}");
    }
    assert_eq!(rows.len(), 1 + 4 + 6);
}

#[test]
fn a_master_sees_a_trip_and_clears_only_that_one_and_nothing_starts() {
    let rig = plant();
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    let (watchdogs, feedbacks) = (request(2, 60_000, 8), request(2, 30_000, 8));
    master.write(&[15, 0, 0, 0, 3, 1, 0b111]);
    assert_eq!(master.ask(&watchdogs), [2, 1, 0]);
    rig.ok("sim advance 2h");
    assert_eq!(master.ask(&watchdogs), [2, 1, 0b11]);
    assert_eq!(master.ask(&feedbacks), [2, 1, 0b100]);
    rig.untouched("a clear", || {
        master.write(&clear(PLC, false));
        assert_eq!(master.ask(&watchdogs), [2, 1, 0b11]);
        master.write(&clear(PLC, true));
        assert_eq!(master.ask(&watchdogs), [2, 1, 0b01]);
        assert_eq!(master.ask(&feedbacks), [2, 1, 0b100]);
        master.write(&clear(MOTOR, true));
        assert_eq!(master.ask(&feedbacks), [2, 1, 0]);
        master.is_refused(&clear(60_002, true), 2);
        master.is_refused(&clear(30_000, true), 2);
        master.is_refused(&request(2, 59_999, 2), 2);
        master.is_refused(&request(1, 65_535, 1), 2);
    });
    master.write(&coil(0, true));
    master.is_refused(&coil(1, true), 4);
}

#[test]
fn a_coil_that_stays_at_1_clears_nothing_even_on_a_new_connection() {
    let rig = plant();
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    master.write(&clear(PLC, true));
    master.write(&coil(0, true));
    master.write(&clear(PLC, true));
    rig.ok("sim advance 2h");
    for master in [&mut master, &mut bridge.master()] {
        master.is_refused(&clear(PLC, true), 4);
        master.is_refused(&coil(0, true), 4);
        assert_eq!(master.ask(&request(1, 60_000, 2)), [1, 1, 0b10]);
    }
    master.write(&clear(PLC, false));
    master.write(&clear(PLC, true));
    master.write(&coil(0, true));
}

/// Writes two coils: that of `plc`, and the next, where no trip is.
fn clear_and_miss(bits: u8) -> Vec<u8> {
    [request(15, PLC, 2), vec![1, bits]].concat()
}

#[test]
fn a_write_with_a_bad_address_changes_no_coil() {
    let rig = plant();
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    master.is_refused(&clear_and_miss(0b11), 2);
    assert_eq!(master.ask(&request(1, PLC, 2)), [1, 1, 0]);
    master.write(&clear(PLC, true));
    master.write(&coil(0, true));
    rig.ok("sim advance 2h");
    master.is_refused(&clear_and_miss(0), 2);
    master.is_refused(&clear(PLC, true), 4);
    assert_eq!(master.ask(&request(2, PLC, 1)), [2, 1, 1]);
}

#[test]
fn a_write_during_an_outage_counts_unless_it_misses_the_last_map() {
    let mut rig = plant();
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    rig.stop(Signal::SIGTERM);
    master.is_refused(&clear(PLC, true), 0x0b);
    master.is_refused(&clear_and_miss(0b10), 0x0b);
    rig.serve();
    assert_eq!(master.ask(&request(1, PLC, 2)), [1, 1, 0b01]);
}

#[test]
fn the_daemons_log_names_the_master() {
    let rig = plant();
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    master.write(&coil(0, true));
    rig.ok("sim advance 2h");
    master.is_refused(&coil(0, true), 4);
    master.write(&clear(PLC, true));
    let address = format!("\"modbus {}\"", master.0.local_addr().unwrap());
    for what in ["pump=on (command", "refused: set pump=on", "plc cleared"] {
        until(what, || {
            let log = rig.daemon().stderr();
            (log.lines()).any(|line| line.contains(what) && line.contains(&address))
        });
    }
}

/// Whether the pump is still on after 80 minutes in which a master read every 40.
fn reads_feed(flags: &str) -> bool {
    let rig = plant();
    let bridge = Bridge::start(
        &rig,
        &format!("--order rack/vent,plc --watchdog plc {flags}"),
    );
    let mut master = bridge.master();
    rig.ok("set pump=on");
    for _ in 0..2 {
        // The second is answered only after the daemon has had the feed of the first.
        for _ in 0..2 {
            assert_eq!(master.ask(&READ_PUMP), [1, 1, 1]);
        }
        rig.ok("sim advance 40min");
    }
    rig.level("A0") == 1
}

#[test]
fn reads_feed_only_with_the_flag_and_from_an_allowed_address() {
    assert!(reads_feed("--feed-on-read"));
    assert!(reads_feed(
        "--write --feed-on-read --allow 127.0.0.2 --allow 127.0.0.0/31"
    ));
    assert!(!reads_feed("--write --feed-on-read --allow 127.0.0.2"));
    assert!(!reads_feed("--write"));
}

#[test]
fn a_bridge_that_anyone_on_the_network_could_write_to_does_not_start() {
    // The port is taken, so the bridge could not listen on the network even without its refusal.
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let open = format!("bridge modbus {WRITE} --listen 0.0.0.0:{port}");
    let rig = plant();
    rig.refuses(&open, 2, &["--allow ADDRESS", "--allow 0.0.0.0/0"]);
    let bridge = Bridge::start(&rig, &format!("{WRITE} --allow 0.0.0.0/0"));
    bridge.master().write(&coil(0, true));
}

#[test]
fn a_master_that_is_not_allowed_only_reads() {
    let rig = plant();
    rig.refuses("bridge modbus --write --allow plc", 2, &["IP address"]);
    rig.refuses("bridge modbus --feed-on-read", 2, &["--watchdog"]);
    let bridge = Bridge::start(&rig, &format!("{WRITE} --allow 127.0.0.2,::1"));
    let mut master = bridge.master();
    rig.untouched("a stranger", || {
        master.is_refused(&coil(0, true), 1);
        master.is_refused(&clear(PLC, true), 1);
        assert_eq!(master.ask(&READ_PUMP), [1, 1, 0]);
    });
}

#[test]
fn a_latched_input_is_a_trip_that_clears_only_once_it_is_released() {
    const STOP: u16 = 30_009;
    let stop = "stop = { pin = 'B1', direction = 'input', active_low = true, latch = 'on' }";
    let rig = Rig::served(&PLANT.replace("[watchdog]", &format!("{stop}\n[watchdog]")));
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    let (value, trip) = (request(2, 9, 1), request(2, STOP, 1));
    assert_eq!([master.ask(&value), master.ask(&trip)], [[2, 1, 0]; 2]);
    rig.ok("sim drive stop=on");
    rig.ok("wait stop=on");
    master.is_refused(&clear(STOP, true), 4);
    rig.ok("sim drive stop=off");
    assert_eq!([master.ask(&value), master.ask(&trip)], [[2, 1, 1]; 2]);
    master.write(&clear(STOP, false));
    master.write(&clear(STOP, true));
    assert_eq!([master.ask(&value), master.ask(&trip)], [[2, 1, 0]; 2]);
}

#[test]
fn a_trip_that_is_older_than_the_bridge_clears_only_after_a_0() {
    const VENT: u16 = 60_000;
    const STOP: u16 = 30_009;
    let stop = "stop = { pin = 'B1', direction = 'input', active_low = true, latch = 'on' }";
    let rig = Rig::served(&PLANT.replace("[watchdog]", &format!("{stop}\n[watchdog]")));
    rig.ok("set pump=on fan=on");
    rig.ok("sim advance 2h");
    rig.ok("sim drive stop=on");
    rig.ok("wait stop=on");
    rig.ok("sim drive stop=off");
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    for address in [STOP, PLC] {
        for _ in 0..2 {
            master.is_refused(&clear(address, true), 4);
        }
        assert_eq!(master.ask(&request(2, address, 1)), [2, 1, 1]);
        master.write(&clear(address, false));
        master.write(&clear(address, true));
        assert_eq!(master.ask(&request(2, address, 1)), [2, 1, 0]);
    }

    // The next trip of the same watchdog is younger than the bridge.
    rig.ok("clear vent");
    assert_eq!(master.ask(&request(2, VENT, 1)), [2, 1, 0]);
    rig.ok("set fan=on");
    rig.ok("sim advance 2h");
    assert_eq!(master.ask(&request(2, VENT, 1)), [2, 1, 1]);
    master.write(&clear(VENT, true));
    assert_eq!(master.ask(&request(2, VENT, 1)), [2, 1, 0]);
}
