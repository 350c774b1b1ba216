//! `bridge modbus`: no edit of the config file gives an address to another card or watchdog.

use crate::common::{Rig, until};
use crate::modbus::{Bridge, READ_PUMP, coil};
use crate::modbus_trips::request;

/// A config with these cards, each with an output and a watchdog that are named after it.
fn plant(cards: &[&str]) -> String {
    let card = |name: &&str| {
        let base = if *name == "south" { 0x220 } else { 0x210 };
        format!(
            "card.{name} = {{ model = 'pc-dio24', base = {base:#x} }}
             line.{name}_pump = {{ pin = '{name}:A0', direction = 'output' }}
             watchdog.{name}_plc = {{ lines = ['{name}_pump'], timeout = '1h' }}\n"
        )
    };
    cards.iter().map(card).collect()
}

const ORDER: &str = "--order north,south/north_plc,south_plc";
const WRITING: &str = "bridge modbus --listen 127.0.0.1:0 --write";

#[test]
fn a_bridge_that_writes_needs_the_order_of_several_cards_or_watchdogs() {
    let mut rig = Rig::new(&plant(&["north", "south"]));
    let before_the_daemon = Bridge::start(&rig, "--write");
    rig.serve();
    before_the_daemon.job.finish().fails(2, &[ORDER]);
    rig.refuses(WRITING, 2, &[ORDER]);
    for order in ["north,north", "north,,south", "north/a/b", "north/a,a"] {
        rig.refuses(&format!("{WRITING} --order {order}"), 2, &["--order"]);
    }
    let second = "line.fan = { pin = 'A1', direction = 'output' }
                  watchdog.vent = { lines = ['fan'], timeout = '1h' }";
    let rig = Rig::served(&(plant(&["north"]) + second));
    rig.refuses(WRITING, 2, &["--order north/north_plc,vent"]);
}

#[test]
fn reordering_the_config_moves_no_address_across_a_reload_or_a_restart() {
    let rig = Rig::served(&plant(&["north", "south"]));
    let start = || Bridge::start(&rig, &format!("--write {ORDER}"));
    let (running, read_only) = (start(), Bridge::start(&rig, ""));
    let map = rig.ok("bridge modbus --map");
    rig.configure(plant(&["south", "north"]));
    rig.ok("reload");
    assert_eq!(rig.ok(&format!("bridge modbus --map {ORDER}")), map);
    for bridge in [running, start()] {
        let mut master = bridge.master();
        master.write(&coil(0, true));
        let pumps = rig.ok("get north_pump south_pump");
        assert_eq!(pumps, "north_pump=on\nsouth_pump=off");
        assert_eq!(read_only.master().ask(&READ_PUMP), [1, 1, 1]);
        rig.ok("sim advance 2h");
        for mut master in [master, read_only.master()] {
            assert_eq!(master.ask(&request(2, 60_000, 2)), [2, 1, 0b01]);
        }
        rig.ok("clear north_plc");
    }
}

#[test]
fn a_removed_card_or_watchdog_leaves_its_addresses_empty() {
    let rig = Rig::served(&plant(&["south"]));
    let bridge = Bridge::start(&rig, &format!("--write {ORDER}"));
    let mut master = bridge.master();
    rig.untouched("the removed card", || master.is_refused(&coil(0, true), 2));
    master.is_refused(&request(2, 60_000, 1), 2);
    master.write(&request(5, 1000, 0xff00));
    rig.ok("sim advance 2h");
    assert_eq!(master.ask(&request(2, 60_001, 1)), [2, 1, 1]);
}

#[test]
fn a_card_that_is_added_in_front_takes_no_address_and_the_log_gives_the_fix() {
    let rig = Rig::served(&plant(&["north"]));
    let bridge = Bridge::start(&rig, "--write");
    rig.configure(plant(&["south", "north"]));
    rig.ok("reload");
    let mut master = bridge.master();
    master.write(&coil(0, true));
    master.is_refused(&request(5, 1000, 0xff00), 2);
    let pumps = rig.ok("get north_pump south_pump");
    assert_eq!(pumps, "north_pump=on\nsouth_pump=off");
    until("the warning", || bridge.job.stderr().contains(ORDER));
}
