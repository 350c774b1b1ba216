//! Set-up once a boot, and the record that later commands adopt the chip from.

use std::fs::{self, OpenOptions};

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::common::{Job, Rig, assert_mentions, both};
use crate::plants::{CARD, PLAIN, RULES, holding, lines};
use crate::timers::raise;

const READS: [&str; 8] = [
    "get",
    "get A B C",
    "test lamp=off",
    "status",
    "mode",
    "check",
    "wait door=on --timeout 10ms",
    "watch --timeout 10ms",
];

#[test]
fn reads_before_set_up_write_nothing_and_show_the_resting_pins() {
    let rig = Rig::new(PLAIN);
    for args in READS {
        let outcome = rig.untouched(args, || rig.run(args));
        assert!(outcome.code <= 1, "{}", outcome.report());
    }
    assert_eq!(rig.ok("get lamp speed"), "lamp=on\nspeed=15");
    assert_eq!(rig.json("status")["cards"][0]["set_up"], false);
}

#[test]
fn a_refused_first_write_does_not_set_the_card_up() {
    let rig = Rig::new(RULES);
    rig.refuses("set lamp=on nothing=on", 2, &["nothing"]);
    rig.refuses("set door=on", 3, &["input"]);
    rig.refuses("set valve=on", 3, &["daemon"]);
    rig.refuses("pulse valve 1h", 3, &["max_on"]);
    rig.refuses("pulse --detach lamp 1h", 3, &["daemon"]);
    rig.refuses("set forward=on reverse=on", 3, &["motor"]);
    rig.ok("sim drive tank_low=on");
    rig.refuses("pulse pump 1s", 3, &["tank_low"]);
}

#[test]
fn set_up_reads_then_writes_the_mode_and_at_once_the_outputs() {
    let direct = Rig::new(PLAIN);
    direct.ok("set relay1=off");
    let mut served = Rig::new(PLAIN);
    served.serve();
    for rig in [direct, served] {
        let cycles = rig.cycles();
        let mode = cycles.iter().position(|cycle| cycle.starts_with("write"));
        let (before, after) = cycles.split_at(mode.unwrap());
        assert!(before.contains(&"read a 0xff".to_owned()), "{cycles:?}");
        assert_eq!(
            after[..3],
            ["write ctl 0x8a", "write a 0xfb", "write c 0x00"]
        );
    }
}

#[test]
fn the_mock_shows_the_set_up_glitch() {
    let rig = Rig::new(PLAIN);
    rig.ok("set lamp=off");
    assert!(rig.time_of("A0=0") < rig.time_of("A0=1"));
}

#[test]
fn lines_take_initial_and_unnamed_pins_their_resting_level() {
    // A pull-down resistor on each.
    let rig = Rig::new(CARD);
    rig.ok("sim drive A2=0 A7=0");
    rig.configure(lines(
        r#"
        plain = { pin = "A0", direction = "output" }
        lit = { pin = "A1", direction = "output", active_low = true, initial = "on" }
        kept_low = { pin = "A2", direction = "output", initial = "keep" }
        kept_high = { pin = "A3", direction = "output", initial = "keep" }
        speed = { pin = "B", direction = "output", initial = 0x5a }
        "#,
    ));
    rig.ok("set plain=off");
    assert_eq!(rig.ok("sim pins A B"), "A=0x78\nB=0x5a");
}

#[test]
fn the_mode_is_written_once_a_boot() {
    let mut rig = Rig::new(&holding(PLAIN));
    let modes = |rig: &Rig| rig.ok("sim log").matches("write ctl 0x8a").count();
    rig.ok("set relay1=on");
    rig.ok("toggle lamp");
    rig.serve();
    rig.ok("set speed=3");
    rig.stop(SIGKILL);
    rig.ok("set relay2=on");
    assert_eq!((modes(&rig), rig.level("A")), (1, 0xfc));
    rig.ok("sim log --clear");
    rig.ok("sim reboot");
    assert_eq!(rig.ok("sim pins"), "A=0xff\nB=0xff\nC=0xff");
    rig.ok("set speed=1");
    assert_eq!((modes(&rig), rig.level("A")), (1, 0xfb));
}

#[test]
fn a_read_moves_no_pin() {
    both(PLAIN, |rig| {
        rig.ok("set relay1=on speed=9");
        for args in READS {
            let outcome = rig.untouched(args, || rig.run(args));
            assert!(outcome.code <= 1, "{}", outcome.report());
        }
    });
}

#[test]
fn a_restart_a_kill_and_a_reload_move_no_pin() {
    let mut rig = Rig::direct(&holding(PLAIN));
    rig.ok("mode CU=out --force");
    rig.ok("set relay1=on speed=9");
    rig.forget();
    for signal in [SIGTERM, SIGKILL, SIGKILL, SIGTERM] {
        rig.serve();
        rig.ok("reload");
        assert_eq!(rig.ok("get relay1 speed"), "relay1=on\nspeed=9");
        rig.stop(signal);
    }
    assert_eq!((rig.writes(), rig.moves()), (vec![], vec![]));
    rig.ok("set lamp=on C6=0");
    assert_eq!(rig.moves(), ["A2=1", "C6=0"]);
}

#[test]
fn reinit_sets_the_card_up_as_after_boot() {
    both(PLAIN, |rig| {
        rig.ok("set relay1=on lamp=on speed=9");
        rig.forget();
        rig.ok("reinit");
        assert_eq!(rig.writes()[0], "write ctl 0x8a");
        assert_eq!(rig.ok("sim pins"), "A=0xfb\nB=0xff\nC=0xf0");
    });
}

#[test]
fn a_damaged_record_exits_5_until_reinit() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        |record| record.truncate(record.len() / 2),
        |record| record.truncate(10),
        |record| record.fill(0xa5),
        |record| record.iter_mut().skip(64).for_each(|byte| *byte ^= 1),
    ];
    for damage in damages {
        let rig = Rig::direct(RULES);
        rig.ok("set lamp=on");
        let path = rig.path("run/mock/record");
        let mut record = fs::read(&path).unwrap();
        damage(&mut record);
        fs::write(&path, record).unwrap();
        for args in ["set fan=on", "get lamp", "serve"] {
            rig.refuses(args, 5, &["record", "reinit"]);
        }
        rig.ok("reinit");
        rig.ok("set fan=on");
        assert_eq!(rig.level("A"), 0b10);
    }
}

#[test]
fn an_emptied_record_is_not_taken_for_a_fresh_boot() {
    let rig = Rig::direct(RULES);
    rig.ok("set lamp=on");
    fs::write(rig.path("run/mock/record"), "").unwrap();
    rig.refuses("set fan=on", 5, &["record", "reinit"]);
}

#[test]
fn with_a_damaged_record_safe_works_from_the_file() {
    let mut rig = Rig::served(RULES);
    rig.ok("set lamp=on fan=on valve=on forward=on");
    rig.kill_with_helpers();
    fs::write(rig.path("run/mock/record"), "damaged").unwrap();
    rig.forget();
    rig.ok("safe");
    assert_eq!(rig.moves(), ["A1=0", "A2=0", "A4=0"]);
    assert!(!rig.ok("sim log").contains("ctl"));
    rig.refuses("set fan=on", 5, &["reinit"]);
}

#[test]
fn a_daemon_outlives_the_truncation_of_its_record() {
    let rig = Rig::served(RULES);
    rig.ok("set lamp=on valve=on");
    let record = OpenOptions::new()
        .write(true)
        .open(rig.path("run/mock/record"));
    record.unwrap().set_len(0).unwrap();
    rig.ok("set lamp=off");
    rig.ok("sim advance 20min");
    assert_eq!(rig.level("A"), 0);
}

#[test]
fn another_file_cannot_take_the_card() {
    both(RULES, |rig| {
        let lawless = lines(r#"anything = { pin = "A2", direction = "output" }"#);
        fs::write(rig.path("other.toml"), lawless).unwrap();
        for args in ["set anything=on", "set A2=1", "reinit"] {
            rig.refuses(&format!("--config other.toml {args}"), 4, &["config.toml"]);
        }
    });
}

#[test]
fn the_same_file_by_another_path_is_the_same_file() {
    both(PLAIN, |rig| {
        std::os::unix::fs::symlink("config.toml", rig.path("link.toml")).unwrap();
        rig.ok("--config link.toml set lamp=on");
        rig.ok("--config run/../config.toml set relay1=on");
        assert_eq!(rig.moves(), ["A2=1", "A0=0"]);
    });
}

#[test]
fn reinit_with_force_hands_the_card_to_another_file() {
    let rig = Rig::direct(RULES);
    fs::write(rig.path("other.toml"), PLAIN).unwrap();
    rig.ok("--config other.toml reinit --force");
    assert_mentions(&rig.ok("--config other.toml get"), &["relay1=off"]);
    rig.refuses("set lamp=on", 4, &["other.toml"]);
}

/// Changes a byte of the header that every version shares, and mends its checksum.
fn rewrite_header(rig: &Rig, offset: usize) {
    let path = rig.path("run/mock/record");
    let mut record = fs::read(&path).unwrap();
    record[offset] += 1;
    let checksum = crc32fast::hash(&record[..48]);
    record[48..52].copy_from_slice(&checksum.to_le_bytes());
    fs::write(path, record).unwrap();
}

#[test]
fn a_newer_record_exits_5_until_reinit_but_safe_works() {
    const VERSION: usize = 8;
    let rig = Rig::direct(RULES);
    rig.ok("set lamp=on fan=on");
    rewrite_header(&rig, VERSION);
    rig.refuses("set horn=on", 5, &["newer", "reinit"]);
    rig.ok("safe");
    assert_eq!(rig.level("A"), 0x01);
    rig.ok("reinit");
    rig.ok("set horn=on");
}

#[test]
fn a_record_from_another_boot_is_void() {
    const BOOT_ID: usize = 12;
    let rig = Rig::direct(RULES);
    rig.ok("set lamp=on");
    rewrite_header(&rig, BOOT_ID);
    rig.ok("sim reset");
    rig.ok("set horn=on");
    assert_eq!(rig.level("A"), 0x80);
}

#[test]
fn a_direct_pulse_whose_record_is_removed_still_ends() {
    let rig = Rig::direct(RULES);
    let pulse = raise(&rig, "pulse valve 10min", "A2");
    fs::remove_file(rig.path("run/mock/record")).unwrap();
    rig.ok("sim advance 11min");
    pulse.finish();
    assert_eq!(rig.moves(), ["A2=1", "A2=0"]);
}

#[test]
fn a_daemon_replaces_a_removed_record_before_it_starts_a_timer() {
    let mut rig = Rig::served(RULES);
    fs::remove_file(rig.path("run/mock/record")).unwrap();
    rig.ok("pulse --detach lamp 1h");
    rig.kill_with_helpers();
    rig.ok("safe");
    assert_eq!(rig.moves(), ["A0=1", "A0=0"]);
}

#[test]
fn a_first_write_that_a_debounced_input_refuses_does_not_set_the_card_up() {
    let rig = Rig::new(&RULES.replace("\"B0\"", "\"B0\", debounce = \"20ms\""));
    rig.ok("sim drive tank_low=on");
    rig.refuses("pulse pump 1s", 3, &["tank_low"]);
}

#[test]
fn the_card_in_force_does_not_answer_for_another() {
    let rig = Rig::new("");
    let run = |base: &str, args: &str| {
        let mut command = rig.command(&format!("--card pc-dio24@{base} {args}"));
        Job::start(command.env_remove("DIO8255_CONFIG")).finish()
    };
    run("0x210", "mode A=out").ok();
    run("0x210", "set A=0x55").ok();
    for args in ["get A", "set A=0x55", "reinit"] {
        rig.untouched(args, || run("0x300", args))
            .fails(4, &["0x210"]);
    }
    run("0x300", "reinit --force").ok();
    assert_eq!(run("0x300", "get A").ok(), "A=0xff");
}

#[test]
fn an_acknowledged_write_outlives_the_daemon_on_a_card_that_cannot_read_back() {
    let mut rig = Rig::served(&holding(PLAIN).replace("base", "verify = false\nbase"));
    let mut client = rig.client();
    client.call("set", serde_json::json!({"values": {"lamp": true}}));
    rig.stop(SIGKILL);
    rig.ok("set relay1=on");
    assert_eq!(rig.moves(), ["A2=1", "A0=0"]);
}
