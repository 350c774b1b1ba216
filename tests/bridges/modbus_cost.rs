//! `bridge modbus`: a request costs only its own bus cycles, and the map that makes this so is
//! never out of date.

use nix::sys::signal::Signal;

use crate::await_frozen;
use crate::common::{Rig, until};
use crate::modbus::{Bridge, READ_PUMP, coil};

/// Cards of 24 pins, each with outputs on A and inputs on the rest.
fn plant(lines: usize) -> String {
    let line = |n: usize| {
        let (card, port, bit) = (n / 24, ["A", "B", "C"][n % 24 / 8], n % 8);
        let direction = if port == "A" { "output" } else { "input" };
        format!("line.l{n} = {{ pin = 'c{card}:{port}{bit}', direction = '{direction}' }}\n")
    };
    let card = |n: usize| {
        format!(
            "card.c{n} = {{ model = 'pc-dio24', base = {:#x} }}\n",
            0x300 + 4 * n
        )
    };
    let cards = (0..lines.div_ceil(24)).map(card);
    cards.chain((0..lines).map(line)).collect()
}

/// The fewest bus cycles of several tries. While an output is on, the daemon also reads the outputs
/// back each second.
fn cycles(rig: &Rig, mut request: impl FnMut(bool)) -> usize {
    let once = |round| {
        rig.forget();
        request(round % 2 == 0);
        rig.cycles().len()
    };
    (0..4).map(once).min().unwrap()
}

#[test]
fn a_coil_write_is_two_bus_cycles_and_a_read_one_for_each_port() {
    for lines in [16, 192] {
        let rig = Rig::served(&plant(lines));
        rig.ok("sim drive l8=off");
        let bridge = Bridge::start(&rig, "--write --order c0,c1,c2,c3,c4,c5,c6,c7");
        assert_eq!(cycles(&rig, |on| bridge.master().write(&coil(0, on))), 2);
        let mut master = bridge.master();
        assert_eq!(cycles(&rig, |on| master.write(&coil(0, on))), 2);
        let mut read = |pdu: [u8; 5]| cycles(&rig, |_| assert_eq!(master.ask(&pdu)[0], pdu[0]));
        assert_eq!(read([1, 0, 0, 0, 24]), 1);
        assert_eq!(read([2, 0, 8, 0, 8]), 1);
        assert_eq!(read([2, 0, 0, 0, 24]), if lines == 16 { 1 } else { 2 });
    }
}

#[test]
fn a_read_of_inputs_alone_notices_that_the_card_has_gone() {
    let rig = Rig::served(&plant(16));
    rig.ok("sim drive l8=off");
    let bridge = Bridge::start(&rig, "");
    let mut master = bridge.master();
    assert_eq!(master.ask(&[2, 0, 8, 0, 2]), [2, 1, 0b10]);
    rig.ok("sim fault absent");
    master.is_refused(&[2, 0, 8, 0, 2], 4);
}

const NORTH: &str = "card.north = { model = 'pc-dio24', base = 0x210 }\n";
const SOUTH: &str = "card.south = { model = 'pc-dio24', base = 0x220 }\n";
const PUMPS: &str = "line.pump = { pin = 'north:A0', direction = 'output' }
                     line.spare = { pin = 'south:A0', direction = 'output' }\n";
const SWAPPED: &str = "line.pump = { pin = 'south:A0', direction = 'output' }
                       line.spare = { pin = 'north:A0', direction = 'output' }\n";

#[test]
fn a_request_goes_by_the_file_in_force() {
    let rig = Rig::served(&[NORTH, SOUTH, PUMPS].concat());
    let bridge = Bridge::start(&rig, "--write --order north,south");
    let mut master = bridge.master();
    master.is_refused(&coil(1, true), 2);
    let lamp = "line.lamp = { pin = 'north:A1', direction = 'output', active_low = true }";
    rig.configure([NORTH, SOUTH, SWAPPED, lamp].concat());
    rig.ok("reload");
    master.write(&coil(1, true));
    master.write(&coil(0, true));
    assert_eq!(rig.ok("get pump spare lamp"), "pump=off\nspare=on\nlamp=on");
}

/// The bridge then finds the request before it finds the notice of the reload.
#[test]
fn a_request_that_overtakes_the_news_of_a_reload_goes_by_the_new_file() {
    let rig = Rig::served(&[NORTH, SOUTH, PUMPS].concat());
    let bridge = Bridge::start(&rig, "--write --order north,south");
    let (mut stops, mut reads) = (bridge.master(), bridge.master());
    assert_eq!(
        [stops.ask(&READ_PUMP), reads.ask(&READ_PUMP)],
        [[1, 1, 0]; 2]
    );
    bridge.job.signal(Signal::SIGSTOP);
    await_frozen(&bridge.job);
    rig.configure([NORTH, SOUTH, SWAPPED].concat());
    rig.ok("reload");
    rig.ok("set pump=on");
    stops.send(1, &coil(0, false));
    reads.send(1, &READ_PUMP);
    bridge.job.signal(Signal::SIGCONT);
    assert_eq!(stops.receive(1), coil(0, false));
    assert_eq!(reads.receive(1), [1, 1, 0]);
    assert_eq!(rig.ok("get pump"), "pump=on");
}

#[test]
fn only_a_debounced_input_makes_the_daemon_scan() {
    let rig = Rig::served(&plant(16));
    let _bridge = Bridge::start(&rig, "");
    let scans = || {
        rig.forget();
        std::thread::sleep(std::time::Duration::from_millis(100));
        !rig.cycles().is_empty()
    };
    assert!(!scans());
    rig.configure(plant(16).replace("'input'", "'input', debounce = '5ms'"));
    rig.ok("reload");
    until("the scan", scans);
    rig.configure(plant(16));
    rig.ok("reload");
    until("the scan's end", || !scans());
}
