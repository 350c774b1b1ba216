//! `bridge modbus`, byte by byte.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::common::{DEADLINE, Job, Rig, eventually, until};
use crate::{PLANT, await_start};

/// The options of a bridge that writes to the cards of [`PLANT`].
pub const WRITE: &str = "--write --order rack,big";

pub struct Bridge {
    pub job: Job,
    address: String,
}

impl Bridge {
    pub fn start(rig: &Rig, flags: &str) -> Self {
        let job = rig.start(&format!("bridge modbus --listen 127.0.0.1:0 {flags}"));
        let address = eventually("the bridge's address", || {
            let log = job.stderr();
            Some(
                log.split_once("listening on ")?
                    .1
                    .split_once(',')?
                    .0
                    .to_owned(),
            )
        });
        Self { job, address }
    }

    pub fn master(&self) -> Master {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Master(stream)
    }
}

pub struct Master(pub TcpStream);

pub fn frame(transaction: u8, pdu: &[u8]) -> Vec<u8> {
    [&[0, transaction, 0, 0, 0, pdu.len() as u8 + 1, 0xff], pdu].concat()
}

impl Master {
    pub fn send(&mut self, transaction: u8, pdu: &[u8]) {
        self.0.write_all(&frame(transaction, pdu)).unwrap();
    }

    #[track_caller]
    pub fn receive(&mut self, transaction: u8) -> Vec<u8> {
        let mut header = [0; 7];
        self.0.read_exact(&mut header).unwrap();
        assert_eq!(header, [0, transaction, 0, 0, 0, header[5], 0xff]);
        let mut pdu = vec![0; usize::from(header[5]) - 1];
        self.0.read_exact(&mut pdu).unwrap();
        pdu
    }

    #[track_caller]
    pub fn ask(&mut self, pdu: &[u8]) -> Vec<u8> {
        self.send(1, pdu);
        self.receive(1)
    }

    #[track_caller]
    pub fn write(&mut self, pdu: &[u8]) {
        assert_eq!(self.ask(pdu), pdu[..5]);
    }

    #[track_caller]
    pub fn is_refused(&mut self, pdu: &[u8], exception: u8) {
        assert_eq!(self.ask(pdu), [pdu[0] | 0x80, exception], "{pdu:?}");
    }

    pub fn is_closed(&mut self) -> bool {
        matches!(self.0.read(&mut [0]), Ok(0))
    }
}

pub const READ_PUMP: [u8; 5] = [1, 0, 0, 0, 1];

pub fn coil(address: u8, on: bool) -> [u8; 5] {
    [5, 0, address, if on { 0xff } else { 0 }, 0]
}

#[test]
fn the_map_follows_the_pins_and_needs_no_daemon() {
    let rig = Rig::new(PLANT);
    let map = rig.untouched("the map", || rig.ok("bridge modbus --map"));
    let words = |row: &str| row.split_whitespace().collect::<Vec<_>>().join(" ");
    let rows: Vec<_> = map.lines().map(words).collect();
    for row in [
        "coil 0 pump rack:0.A0 value",
        "coil 1037 far big:1.B5 value",
        "discrete_input 10 float rack:0.B2 value",
        "holding_register 16 speed rack:0.C0-C3 value",
        "input_register 20 dial rack:0.C4-C7 value",
        "input_register 20016-20017 door rack:0.B0 count",
    ] {
        assert!(rows.contains(&row.to_owned()), "{row} is not in\n{map}");
    }
    assert_eq!(rig.ok("--json bridge modbus --map").lines().count(), 10);
}

#[test]
fn every_function_reaches_its_pins() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    master.write(&coil(0, true));
    assert_eq!(rig.level("rack:A0"), 0);
    master.write(&[15, 0, 0, 0, 3, 1, 0b110]);
    assert_eq!(rig.level("rack:A") & 0xf, 0b0111);
    assert_eq!(master.ask(&[1, 0, 0, 0, 24]), [1, 3, 0b110, 0, 0]);
    master.write(&[5, 0x04, 0x0d, 0xff, 0]);
    assert_eq!(rig.level("big:1.B5"), 1);
    master.write(&[6, 0, 16, 0, 9]);
    assert_eq!(rig.level("rack:CL"), 9);
    master.write(&[16, 0, 16, 0, 1, 2, 0, 6]);
    assert_eq!(master.ask(&[3, 0, 16, 0, 1]), [3, 2, 0, 6]);
    rig.ok("sim drive door=on dial=5");
    rig.ok("wait door=on dial=5");
    assert_eq!(master.ask(&[2, 0, 8, 0, 3]), [2, 1, 0b101]);
    assert_eq!(master.ask(&[4, 0, 20, 0, 1]), [4, 2, 0, 5]);
    assert_eq!(master.ask(&[4, 0x4e, 0x30, 0, 2]), [4, 4, 0, 0, 0, 1]);
    rig.untouched("stopping", || bridge.job.stop(Signal::SIGTERM).ok());
}

#[test]
fn a_refused_write_with_no_off_or_a_bad_address_changes_nothing() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    let read_only = Bridge::start(&rig, "");
    let mut master = bridge.master();
    rig.untouched("a refusal", || {
        master.is_refused(&[15, 0, 0, 0, 4, 1, 0b1111], 4);
        master.is_refused(&[15, 0, 0, 0, 5, 1, 0b00011], 2);
        master.is_refused(&coil(8, true), 2);
        master.is_refused(&coil(16, true), 2);
        master.is_refused(&[6, 0, 16, 0, 16], 4);
        master.is_refused(&[16, 0, 16, 0, 2, 4, 0, 1, 0, 1], 2);
        master.is_refused(&[5, 0, 0, 0, 1], 3);
        read_only.master().is_refused(&coil(0, true), 1);
    });
    for outside in [
        [1, 0, 0, 0, 25],
        [1, 0, 8, 0, 8],
        [2, 0, 24, 0, 1],
        [1, 0, 0, 4, 0x10],
    ] {
        master.is_refused(&outside, 2);
    }
}

#[test]
fn split_pipelined_and_foreign_frames_keep_the_stream_in_step() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    for byte in frame(9, &coil(0, true)) {
        master.0.write_all(&[byte]).unwrap();
        std::thread::sleep(Duration::from_millis(5));
    }
    assert_eq!(master.receive(9), coil(0, true));
    let foreign = vec![0, 0, 0, 7, 0, 6, 0xff, 5, 0, 1, 0xff, 0];
    let (off, odd, read) = (
        frame(1, &coil(0, false)),
        frame(2, &[7]),
        frame(3, &[1, 0, 0, 0, 2]),
    );
    master
        .0
        .write_all(&[off, odd, foreign, read].concat())
        .unwrap();
    master.0.shutdown(Shutdown::Write).unwrap();
    assert_eq!(master.receive(1), coil(0, false));
    assert_eq!(master.receive(2), [0x87, 1]);
    assert_eq!(master.receive(3), [1, 1, 0]);
    assert!(master.is_closed());
    let mut stranger = bridge.master();
    stranger.0.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    assert!(stranger.is_closed());
}

#[test]
fn a_waiting_start_blocks_nothing_and_dies_with_its_master() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    master.write(&[15, 0, 1, 0, 2, 1, 0b11]);
    master.send(1, &[15, 0, 2, 0, 2, 1, 0b10]);
    await_start(&rig, "reverse", true);
    bridge.master().write(&coil(0, true));
    master.send(2, &coil(1, false));
    rig.await_level("rack:A1", 0);
    master.send(3, &coil(3, false));
    assert_eq!(master.receive(1), [0x8f, 4]);
    assert_eq!(master.receive(2), coil(1, false));
    assert_eq!(master.receive(3), coil(3, false));

    master.send(4, &coil(3, true));
    await_start(&rig, "reverse", true);
    drop(master);
    await_start(&rig, "reverse", false);
    rig.ok("sim advance 2h");
    assert_eq!(rig.level("rack:A3"), 0);
}

#[test]
fn a_write_that_met_a_dead_or_frozen_daemon_never_fires() {
    let mut rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    assert_eq!(master.ask(&READ_PUMP), [1, 1, 0]);
    rig.daemon().signal(Signal::SIGSTOP);
    master.is_refused(&coil(0, true), 0x0b);
    rig.daemon().signal(Signal::SIGCONT);
    assert_eq!(master.ask(&READ_PUMP), [1, 1, 0]);
    rig.stop(Signal::SIGKILL);
    master.is_refused(&coil(0, true), 0x0b);
    master.is_refused(&READ_PUMP, 0x0b);
    rig.serve();
    assert_eq!(master.ask(&READ_PUMP), [1, 1, 0]);
    assert_eq!(rig.moves(), [""; 0]);
}

#[test]
fn a_bridge_that_was_frozen_passes_on_only_the_offs() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    let (mut old, mut other) = (bridge.master(), bridge.master());
    old.write(&coil(1, true));
    bridge.job.signal(Signal::SIGSTOP);
    crate::await_frozen(&bridge.job);
    let mut new = bridge.master();
    old.send(1, &coil(0, true));
    new.send(1, &coil(0, true));
    other.send(1, &coil(1, false));
    std::thread::sleep(Duration::from_millis(3200));
    bridge.job.signal(Signal::SIGCONT);
    assert_eq!([old.receive(1), new.receive(1)], [[0x85, 6]; 2]);
    assert_eq!(other.receive(1), coil(1, false));
    assert_eq!(rig.ok("get pump lamp"), "pump=off\nlamp=off");
}

#[test]
fn a_missing_card_is_a_failure_and_not_a_value() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    rig.ok("sim fault absent");
    bridge.master().is_refused(&coil(0, true), 4);
    bridge.master().is_refused(&[2, 0, 8, 0, 1], 4);
}

#[test]
fn silent_connections_lock_no_master_out() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, "");
    let mut first = bridge.master();
    assert_eq!(first.ask(&READ_PUMP), [1, 1, 0]);
    let mut silent: Vec<_> = (0..80).map(|_| bridge.master()).collect();
    assert_eq!(bridge.master().ask(&READ_PUMP), [1, 1, 0]);
    assert_eq!(first.ask(&READ_PUMP), [1, 1, 0]);
    assert!(silent[0].is_closed());
}

#[test]
fn writes_feed_the_watchdog_and_reads_do_not() {
    let watchdog = "[watchdog.plc]\nlines = [\"pump\"]\ntimeout = \"1h\"";
    let rig = Rig::served(&format!("{PLANT}{watchdog}"));
    rig.refuses(
        "bridge modbus --listen 0 --write --watchdog plx",
        2,
        &["plx"],
    );
    let bridge = Bridge::start(&rig, "--write --order rack,big/plc --watchdog plc");
    let mut master = bridge.master();
    for _ in 0..3 {
        master.write(&coil(0, true));
        assert_eq!(master.ask(&READ_PUMP), [1, 1, 1]);
        rig.ok("sim advance 40min");
    }
    assert_eq!(master.ask(&READ_PUMP), [1, 1, 1]);
    rig.ok("sim advance 40min");
    assert_eq!(master.ask(&READ_PUMP), [1, 1, 0]);
    master.is_refused(&coil(0, true), 4);
}

#[test]
fn a_discrete_input_is_debounced() {
    let rig = Rig::served(&PLANT.replace("[line.float]", "[line.float]\ndebounce = \"1h\""));
    let bridge = Bridge::start(&rig, "");
    let read_float = || bridge.master().ask(&[2, 0, 10, 0, 1]);
    rig.ok("sim advance 2h");
    rig.ok("sim drive float=off");
    assert_eq!(read_float(), [2, 1, 1]);
    rig.ok("sim advance 2h");
    assert_eq!(read_float(), [2, 1, 0]);
}

#[test]
fn an_off_is_carried_out_though_its_master_has_closed() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    // More than one read of the socket takes, so responses fail with the off still unread.
    for reads in [3, 500] {
        rig.ok("set lamp=on");
        let mut frames = frame(1, &READ_PUMP).repeat(reads);
        frames.extend(frame(2, &coil(1, false)));
        bridge.master().0.write_all(&frames).unwrap();
        rig.await_level("rack:A1", 0);
    }
}

#[test]
fn a_wide_line_takes_one_register_or_a_pair_that_is_written_whole() {
    let rig = Rig::served(crate::WIDE);
    let bridge = Bridge::start(&rig, WRITE);
    let mut master = bridge.master();
    master.write(&[6, 0, 1, 0x01, 0x23]);
    master.write(&[16, 0x4e, 0x20, 0, 2, 4, 0, 1, 0x80, 0x03]);
    assert_eq!(rig.ok("get dac total"), "dac=291\ntotal=98307");
    assert_eq!(master.ask(&[3, 0, 0, 0, 2]), [3, 4, 0, 0, 0x01, 0x23]);
    assert_eq!(master.ask(&[3, 0x4e, 0x20, 0, 2]), [3, 4, 0, 1, 0x80, 0x03]);
    rig.untouched("half a value, or too much", || {
        master.is_refused(&[6, 0x4e, 0x20, 0, 1], 2);
        master.is_refused(&[6, 0x4e, 0x21, 0, 1], 2);
        master.is_refused(&[16, 0x4e, 0x20, 0, 2, 4, 0, 2, 0, 0], 4);
    });
    master.is_refused(&[4, 0, 24, 0, 1], 4);
    rig.ok("sim drive dial=300");
    assert_eq!(master.ask(&[4, 0, 24, 0, 1]), [4, 2, 0x01, 0x2c]);
}

#[test]
fn a_flood_of_refusals_and_broken_connections_is_counted_and_does_not_fill_the_log() {
    let rig = Rig::served(PLANT);
    let bridge = Bridge::start(&rig, WRITE);
    let mut steady = bridge.master();
    for address in 100..250 {
        steady.is_refused(&coil(address, true), 2);
        let mut passing = bridge.master();
        passing.is_refused(&coil(address, true), 2);
        passing.0.write_all(&[0; 8]).unwrap();
        until("the connection to close", || passing.is_closed());
    }
    until("a count of the rest", || {
        bridge.job.stderr().contains("further refusals")
    });
    let log = bridge.job.stderr();
    assert!(log.contains("no line is at coil 100") && log.contains("closed: "));
    assert!(log.lines().count() < 100, "{log}");
}
