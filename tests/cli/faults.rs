//! Empty slots, stuck pins, chips reset from outside, and a record that cannot be written.

use nix::sys::signal::Signal::SIGTERM;
use serde_json::json;

use crate::common::{Rig, assert_mentions, both};
use crate::plants::{PLAIN, RULES, lines};

fn faults(rig: &Rig) -> usize {
    rig.json("status")["faults"].as_array().unwrap().len()
}

#[test]
fn an_empty_slot_exits_5_as_soon_as_an_output_should_read_low() {
    let mut rig = Rig::new(PLAIN);
    rig.ok("sim fault absent");
    rig.run("set relay1=on").fails(5, &["rack", "0x210"]);
    rig.serve();
    assert_ne!(faults(&rig), 0);
    rig.run("set relay2=on").fails(5, &["rack"]);
}

#[test]
fn a_slot_emptied_after_set_up_passes_while_every_output_is_high() {
    let rig = Rig::new("");
    let run = |args: &str| rig.run(&format!("--config /dev/null {args}"));
    run("reinit").ok();
    run("sim fault absent").ok();
    run("set relay1=off").ok();
    run("set relay1=on").fails(5, &["rack"]);
}

#[test]
fn a_pulled_card_fails_reads_and_writes_and_shows_in_status() {
    both(PLAIN, |rig| {
        rig.ok("set relay1=on");
        rig.ok("sim fault absent");
        rig.refuses("get relay1", 5, &["rack"]);
        rig.refuses("test ready=on", 5, &["rack"]);
        rig.run("set relay2=on").fails(5, &["rack"]);
        assert_ne!(faults(rig), 0);
        assert_mentions(&rig.ok("status"), &["fault"]);
    });
}

#[test]
fn a_pulled_card_does_not_pass_a_wait_for_a_high_input() {
    both(PLAIN, |rig| {
        rig.ok("sim drive ready=off");
        let wait = rig.start("wait ready=on");
        rig.ok("sim fault absent");
        wait.finish().fails(5, &["rack"]);
    });
}

#[test]
fn a_write_that_reads_back_wrong_turns_its_lines_off() {
    both(RULES, |rig| {
        rig.ok("set horn=on");
        rig.ok("sim fault stuck A1=0");
        rig.run("set lamp=on fan=on").fails(5, &["A1"]);
        assert_eq!(rig.level("A"), 0x80);
        assert_ne!(faults(rig), 0);
        rig.ok("sim fault none");
        assert_eq!(rig.level("A"), 0x80);
        rig.ok("set fan=on");
        assert_eq!(faults(rig), 0);
    });
}

#[test]
fn a_bad_read_back_on_one_port_turns_off_the_lines_on_another() {
    both(PLAIN, |rig| {
        rig.ok("sim fault stuck C0=0");
        rig.run("set lamp=on speed=3").fails(5, &[]);
        assert_eq!(rig.ok("sim pins A C"), "A=0xfb\nC=0xf0");
    });
}

#[test]
fn a_stuck_pin_does_not_keep_its_neighbours_on() {
    both(RULES, |rig| {
        rig.ok("set lamp=on fan=on");
        rig.ok("sim fault stuck A7=1");
        rig.run("set lamp=off");
        rig.run("safe");
        assert_eq!(rig.level("A"), 0x80);
    });
}

#[test]
fn a_line_that_is_stuck_on_keeps_its_partner_off() {
    both(RULES, |rig| {
        rig.ok("set forward=on");
        rig.ok("sim fault stuck A4=1");
        rig.run("set forward=off reverse=on").fails(5, &[]);
        rig.ok("sim advance 1h");
        assert_ne!(rig.run("set reverse=on").code, 0);
        assert!(!rig.moves().contains(&"A5=1".to_owned()));
    });
}

#[test]
fn a_reset_chip_is_reported_and_only_reinit_rewrites_the_mode() {
    both(PLAIN, |rig| {
        rig.ok("set relay1=on");
        rig.ok("sim reset");
        rig.refuses("get relay1", 5, &["reinit"]);
        assert_ne!(faults(rig), 0);
        rig.run("set relay2=on").fails(5, &["reinit"]);
        rig.run("safe");
        assert!(!rig.ok("sim log").contains("ctl"));
        rig.ok("reinit");
        rig.ok("set relay2=on");
        assert_eq!((rig.level("A"), faults(rig)), (0xf9, 0));
    });
}

#[test]
fn a_daemon_that_starts_on_a_reset_chip_writes_no_mode() {
    let mut rig = Rig::direct(PLAIN);
    rig.ok("sim reset");
    rig.forget();
    rig.serve();
    assert_ne!(faults(&rig), 0);
    assert_eq!(rig.writes(), [""; 0]);
}

#[test]
fn a_watcher_hears_of_a_fault_and_of_its_end() {
    for (cause, cure) in [
        ("sim reset", "reinit"),
        ("sim fault absent", "sim fault none"),
    ] {
        let rig = Rig::served(PLAIN);
        let mut client = rig.client();
        client.call("watch", json!({"names": ["door"]}));
        rig.ok(cause);
        let fault = client.notice("fault");
        assert_eq!(
            (&fault["card"], &fault["active"]),
            (&json!("rack"), &json!(true))
        );
        rig.ok(cure);
        while client.notice("fault")["active"] == true {}
        assert_eq!(faults(&rig), 0);
    }
}

#[test]
fn a_timer_that_ends_while_the_card_is_away_still_ends_its_output() {
    let rig = Rig::served(RULES);
    rig.ok("set valve=on");
    rig.ok("sim fault absent");
    rig.ok("sim advance 21min");
    rig.ok("sim fault none");
    rig.await_level("A", 0);
}

/// A limit of 0 on file size fails every write to a file, as a full disk does. The pipes keep
/// the messages clear of that limit.
fn with_a_full_disk(rig: &Rig, args: &str) -> (i32, String) {
    let script = format!("(ulimit -f 0; dio8255 {args} 2>&1 && echo ' 0' || echo \" $?\") | cat");
    let output = rig.shell(&script).finish().ok();
    (output.rsplit(' ').next().unwrap().parse().unwrap(), output)
}

#[test]
fn a_record_that_cannot_be_made_is_a_clear_error_and_no_pin_moves() {
    let rig = Rig::new(RULES);
    rig.ok("sim pins");
    for args in ["set lamp=on", "serve"] {
        let (code, message) = rig.untouched(args, || with_a_full_disk(&rig, args));
        assert_eq!(code, 4, "{message}");
        assert_mentions(&message, &["free some space"]);
    }
    rig.ok("set lamp=on");
}

#[test]
fn outputs_can_be_turned_off_on_a_full_disk() {
    let mut rig = Rig::served(RULES);
    rig.ok("set lamp=on horn=on fan=on valve=on");
    rig.kill_with_helpers();
    assert_eq!(with_a_full_disk(&rig, "set lamp=off").0, 0);
    assert_eq!(with_a_full_disk(&rig, "safe").0, 0);
    assert_eq!(rig.level("A"), 0x80);
    assert_eq!(rig.ok("get lamp horn"), "lamp=off\nhorn=on");
}

#[test]
fn a_changed_file_that_cannot_be_recorded_does_not_block_an_off() {
    let rig = Rig::direct(RULES);
    rig.ok("set lamp=on fan=on");
    let longer = RULES.replace("horn", "siren") + &"# padding\n".repeat(20_000);
    rig.configure(longer);
    for args in ["set lamp=off", "safe"] {
        assert_eq!(with_a_full_disk(&rig, args).0, 0);
    }
    assert_eq!(rig.level("A"), 0);
    assert_eq!(rig.ok("get lamp"), "lamp=off");
}

#[test]
fn each_write_of_a_running_daemons_record_may_fail() {
    let renamed = RULES.replace("horn", "siren");
    for (args, changed, removed) in [
        ("reload", true, false),
        ("reinit", true, false),
        ("reinit", false, false),
        ("pulse horn 1h", false, true),
        ("set valve=on", false, true),
    ] {
        let mut rig = Rig::served(RULES);
        rig.ok("set lamp=on fan=on");
        let fill = format!("prlimit --pid {} --fsize=0", rig.daemon().pid());
        rig.shell(&fill).finish().ok();
        if changed {
            rig.configure(&renamed);
        } else if removed {
            std::fs::remove_file(rig.path("run/mock/record")).unwrap();
        }
        rig.refuses(args, 4, &["record", "free some space"]);
        assert_eq!(rig.ok("get horn"), "horn=off", "{args}");
        rig.ok("set lamp=off");
        rig.stop(SIGTERM);
        assert_eq!(rig.moves(), ["A0=0", "A1=0"], "{args}");
    }
}

#[test]
fn a_healthy_port_does_not_clear_the_fault_of_a_stuck_partner() {
    let config = lines(
        r#"
        forward = { pin = "A0", direction = "output" }
        reverse = { pin = "B0", direction = "output" }
        [interlock.motor]
        lines = ["forward", "reverse"]
        "#,
    );
    both(&config, |rig| {
        rig.ok("set forward=on");
        rig.ok("sim fault stuck A0=1");
        rig.run("set forward=off reverse=on").fails(5, &["A0"]);
        assert_ne!(faults(rig), 0);
        assert_ne!(rig.run("set reverse=on").code, 0);
        assert_eq!(rig.moves(), ["A0=1"]);
    });
}

#[test]
fn a_missing_card_does_not_lose_the_off_on_another() {
    let config = lines(r#"pump = { pin = "rack:A0", direction = "output" }"#);
    let rig = Rig::direct(&config);
    rig.ok("set pump=on");
    rig.configure(format!(
        "{config}fan = {{ pin = \"shed:A0\", direction = \"output\" }}\n\
         [card.shed]\nmodel = \"pc-dio24\"\nbase = 0x300\n"
    ));
    rig.ok("get pump");
    rig.ok("sim fault absent shed");
    rig.run("set pump=off fan=off").fails(5, &["shed"]);
    assert_eq!(rig.level("rack:A0"), 0);
}

#[test]
fn turning_verify_off_ends_a_read_back_fault() {
    both(PLAIN, |rig| {
        rig.ok("sim fault stuck A0=1");
        rig.run("set relay1=on").fails(5, &["A0"]);
        rig.configure(PLAIN.replace("base", "verify = false\nbase"));
        rig.ok("reload");
        for args in ["set relay1=on", "get relay1", "test ready=on"] {
            rig.ok(args);
        }
        assert_eq!(faults(rig), 0);
    });
}

#[test]
fn get_test_and_wait_agree_on_whether_an_input_can_be_trusted() {
    let config = lines(
        r#"
        relay = { pin = "A0", direction = "output", active_low = true }
        ready = { pin = "B0", direction = "input" }
        "#,
    );
    both(&config, |rig| {
        let codes = || ["get ready", "test ready=on", "wait ready=on"].map(|a| rig.run(a).code);
        rig.ok("sim fault absent");
        rig.run("set relay=on").fails(5, &[]);
        rig.ok("sim fault none");
        assert_eq!(codes(), [5; 3]);
        rig.ok("set relay=on");
        assert_eq!(codes(), [0; 3]);
    });
}

#[test]
fn a_pulled_card_is_noticed_on_a_chip_that_has_only_inputs() {
    let config = lines(
        r#"
        power = { pin = "0.A0", direction = "output" }
        ready = { pin = "1.A0", direction = "input" }
        "#,
    );
    both(&config.replace("pc-dio24", "cio-dio48"), |rig| {
        rig.ok("sim fault absent");
        for args in ["test ready=on", "wait ready=on"] {
            rig.refuses(args, 5, &["rack"]);
        }
    });
}
