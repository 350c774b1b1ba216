//! Lines of several ports, BCD, and the labels of a line.

use serde_json::json;

use crate::common::{Rig, assert_mentions, both};
use crate::plants::lines;

/// `level` shares port 0.C with `lamp`, and goes on to the next chip.
const WIDE: &str = r#"
[card.rack]
model = "cio-dio48"
base = 0x300

[line]
dac = { pin = ["B", "A4-A7"], direction = "output" }
display = { pin = ["A0-A3", "1.CU"], direction = "output", encoding = "bcd" }
lamp = { pin = "C0", direction = "output" }
pump = { pin = "C1", direction = "output", only_while = { dial = 120 } }
level = { pin = ["CU", "1.CL"], direction = "input" }
dial = { pin = ["1.A", "1.B0-B3"], direction = "input", encoding = "bcd", active_low = true }
"#;

#[test]
fn a_wide_output_is_written_in_the_order_of_its_list() {
    both(WIDE, |rig| {
        rig.ok("set dac=0xabc");
        assert_eq!(rig.writes(), ["write 0.b 0xbc", "write 0.a 0xa0"]);
        assert_eq!(rig.ok("get dac"), "dac=2748");
        assert_eq!(rig.ok("toggle dac"), "dac=1347");
        rig.ok("set A7=1");
        assert_eq!(rig.ok("sim pins dac"), "dac=3395");
        rig.refuses("set dac=4096", 2, &["4095"]);
        rig.refuses("set dac=1 B0=1", 2, &["twice"]);
        rig.refuses("pulse dac 1ms", 2, &["dac=1"]);
        rig.ok("hold dac=0x101 -- true");
        assert_eq!([rig.level("A"), rig.level("B")], [0, 0]);
    });
}

#[test]
fn a_wide_output_that_fails_in_one_port_is_left_off_in_all() {
    both(WIDE, |rig| {
        rig.ok("sim fault stuck A4=low");
        rig.run("set dac=0x3ff").fails(5, &["A4"]);
        assert_eq!([rig.level("A"), rig.level("B")], [0, 0]);
    });
}

#[test]
fn a_line_of_24_pins_takes_every_bit() {
    let plant = lines(r#"all = { pin = ["C", "B", "A"], direction = "output", safe = 0x800001 }"#);
    both(&plant, |rig| {
        rig.ok("set all=0xfedcba");
        assert_eq!(rig.ok("sim pins"), "A=0xfe\nB=0xdc\nC=0xba");
        assert_eq!(rig.json("get all"), json!({ "all": 16_702_650 }));
        rig.ok("safe");
        assert_eq!(rig.ok("sim pins"), "A=0x80\nB=0x00\nC=0x01");
    });
}

#[test]
fn a_bcd_output_takes_decimal_digits_alone() {
    both(WIDE, |rig| {
        rig.ok("set display=47");
        assert_eq!([rig.level("A"), rig.level("1.CU")], [7, 4]);
        assert_eq!(rig.ok("get display"), "display=47");
        rig.refuses("set display=100", 2, &["99"]);
        rig.refuses("toggle display", 2, &["BCD"]);
        rig.ok("set 1.CU=0xf");
        rig.run("get display").fails(5, &["above 9"]);
        rig.ok("set display=off");
        assert_eq!(rig.ok("get display"), "display=0");
    });
}

#[test]
fn a_bcd_input_with_a_digit_above_9_is_unreadable() {
    both(WIDE, |rig| {
        rig.ok("sim drive dial=120");
        assert_eq!([rig.level("1.A"), rig.level("1.B")], [0xdf, 0xfe]);
        rig.ok("test dial=120");
        rig.ok("pulse pump 1ms");
        rig.ok("sim drive 1.A=0xd5");
        for command in [
            "get dial",
            "test dial=130",
            "pulse pump 1ms",
            "sim pins dial",
        ] {
            rig.run(command).fails(5, &["dial", "above 9"]);
        }
        assert_eq!(rig.json("status")["lines"][5]["value"], json!(null));
        rig.refuses("sim drive dial=1000", 2, &["999"]);
    });
}

#[test]
fn a_condition_that_turns_unreadable_ends_its_line_and_makes_no_event() {
    let rig = Rig::served(WIDE);
    rig.ok("sim drive dial=120");
    let mut client = rig.client();
    client.call("watch", json!({ "names": ["dial"] }));
    rig.ok("set pump=on");
    rig.ok("sim drive 1.A=0xd5");
    rig.await_level("C1", 0);
    rig.ok("sim drive dial=999");
    assert_eq!(client.notice("event")["value"], 999);
}

#[test]
fn debounce_takes_a_wide_line_whole_even_while_one_of_its_pins_is_watched() {
    let dial = r#"pin = ["A", "B0-B3"], direction = "input", encoding = "bcd", debounce = "10min""#;
    let rig = Rig::served(&lines(&format!("dial = {{ {dial} }}")));
    rig.ok("sim drive dial=199");
    rig.ok("status");
    let mut client = rig.client();
    client.call("watch", json!({ "names": ["A0"] }));
    rig.ok("sim drive dial=200");
    rig.ok("sim advance 11min");
    assert_eq!(rig.ok("get dial"), "dial=200");
    rig.ok("sim drive A=0xff");
    rig.ok("sim advance 6min");
    rig.ok("sim drive dial=300");
    rig.ok("sim advance 6min");
    assert_eq!(rig.ok("get dial"), "dial=200");
    rig.ok("sim advance 5min");
    assert_eq!(rig.ok("get dial"), "dial=300");
}

#[test]
fn a_wide_input_is_read_until_two_readings_agree() {
    both(WIDE, |rig| {
        rig.ok("sim drive level=0x21");
        rig.forget();
        assert_eq!(rig.ok("get level"), "level=33");
        assert_eq!(rig.cycles(), ["read 0.c 0x1c", "read 1.c 0x02"].repeat(2));
    });
}

#[test]
fn the_read_back_of_a_shared_port_shows_no_half_of_a_watched_input() {
    let rig = Rig::served(&WIDE.replace("0x300", "0x300\npoll = \"1h\""));
    rig.ok("sim drive level=0x0f");
    let mut client = rig.client();
    client.call("watch", json!({ "names": ["level"] }));
    rig.ok("sim drive level=0x10");
    rig.ok("set lamp=on");
    assert_eq!(client.notice("event")["value"], 0x10);
}

#[test]
fn status_gives_the_runs_of_a_line() {
    let rig = Rig::direct(WIDE);
    let lines = &rig.json("status")["lines"];
    let runs = json!([
        { "chip": 0, "port": 0, "bit": 0, "width": 4 },
        { "chip": 1, "port": 2, "bit": 4, "width": 4 },
    ]);
    let members = ["pin", "width", "runs", "encoding", "max"].map(|key| &lines[1][key]);
    assert_eq!(json!(members), json!(["A0-A3,1.C4-C7", 8, runs, "bcd", 99]));
    assert_eq!(lines[2]["runs"], json!(null));
    assert_mentions(&rig.ok("status"), &["rack:0.B,A4-A7", "rack:1.A,B0-B3"]);
}

#[cfg(feature = "vcd")]
#[test]
fn a_dump_has_every_bit_and_a_line_that_is_unreadable_at_first() {
    let rig = Rig::served(WIDE);
    rig.ok("sim drive 1.A=0");
    let watch = rig.start("watch --vcd w.vcd --initial --count 2 dac dial");
    watch.lines(1);
    rig.ok("set dac=0x800");
    rig.ok("sim drive dial=512");
    watch.finish().ok();
    let dump = std::fs::read_to_string(rig.path("w.vcd")).unwrap();
    let levels = |wire: &str| -> String {
        let declared = dump.lines().find(|line| line.contains(wire)).unwrap();
        let code = declared.split_whitespace().nth(3).unwrap();
        let changes = dump.lines().filter_map(|line| line.strip_suffix(code));
        changes
            .filter(|level| ["0", "1", "x"].contains(level))
            .collect()
    };
    let wires = ["dac[11]", "dac[0]", "dial[9]", "dial[0]"];
    assert_eq!(wires.map(levels), ["01", "0", "x1", "x0"]);
}

#[test]
fn a_bad_list_encoding_or_label_is_refused_with_its_cause() {
    let others = r#"
        card.rack = { model = "cio-dio48", base = 0x300 }
        card.shed = { model = "pc-dio24", base = 0x210 }
        stream.keys = { port = "shed:A", direction = "input" }
        line.lamp = { pin = "rack:1.B0", direction = "output" }
    "#;
    let rig = Rig::new("");
    for (keys, cause) in [
        ("pin = []", "empty"),
        ("pin = ['rack:A', 3]", "list"),
        ("pin = ['rack:A', 'rack:D']", "not a pin"),
        ("pin = ['rack:A', 'rack:A3']", "share a pin"),
        ("pin = ['rack:A', 'shed:B']", "one card"),
        ("pin = ['rack:A', 'rack:B', 'rack:C', 'rack:1.A0']", "24"),
        ("pin = ['shed:B', 'shed:C4']", "stream keys"),
        ("pin = ['rack:A', 'rack:1.B']", "lamp"),
        ("pin = ['rack:A', 'rack:1.B7']", "one direction"),
        ("pin = ['rack:A0', 'rack:B0'], count = 'both'", "one pin"),
        ("pin = 'rack:A0-A5', encoding = 'bcd'", "four pins"),
        ("pin = 'rack:A', encoding = 'gray'", "binary"),
        ("pin = 'rack:A0', unit = 'L'", "count"),
        ("pin = 'rack:A', scale = 0", "scale must"),
        ("pin = 'rack:A', scale = nan", "scale must"),
        ("pin = 'rack:A', scale = '10'", "a number"),
        (r#"pin = 'rack:A', description = "a\u001b[2J""#, "control"),
    ] {
        rig.configure(format!(
            "{others}\nline.x = {{ direction = 'input', {keys} }}"
        ));
        rig.run("check").fails(2, &[":7:", cause]);
    }
}

#[test]
fn labels_show_in_status_and_change_no_value() {
    let rig = Rig::served(&lines(
        r#"
        volts = { pin = "A", direction = "output", unit = "V", scale = 0.1, description = 'A "b"' }
        meter = { pin = "B0", direction = "input", count = "falling", unit = "L", scale = 10, device_class = "Water" }
        "#,
    ));
    rig.ok("set volts=3");
    rig.ok("sim drive meter=off");
    assert_eq!(rig.ok("get volts") + &rig.ok("count"), "volts=3meter=1");
    assert_mentions(&rig.ok("status"), &["0.3 V", "A \"b\"", "10 L", "water"]);
    let meter = &rig.json("status")["lines"][1];
    let members = ["description", "device_class", "unit", "scale", "count"].map(|key| &meter[key]);
    assert_eq!(json!(members), json!([null, "water", "L", 10.0, 1]));
}

#[test]
fn check_warns_of_a_class_that_home_assistant_would_refuse() {
    let rig = Rig::new(&lines(
        r#"
        hatch = { pin = "A0", direction = "input", device_class = "dooor" }
        meter = { pin = "A1", direction = "input", count = "rising", device_class = "water", unit = "l" }
        fine = { pin = "A2", direction = "input", count = "rising", device_class = "door" }
        "#,
    ));
    let outcome = rig.run("check");
    let said = outcome.ok() + &outcome.stderr;
    assert_mentions(&said, &["did you mean \"door\"", "one of L, m³"]);
    assert!(!said.contains("fine"), "{said}");
}
