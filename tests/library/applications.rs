//! The datasheet's applications, each run through the command line on the mock.

use crate::common::{Rig, both};

macro_rules! config {
    ($name:literal) => {
        include_str!(concat!("../../examples/applications/", $name, ".toml"))
    };
}

/// Asserts that a fresh initialization writes this mode word.
fn assert_mode(config: &str, word: &str) {
    let rig = Rig::new(config);
    rig.ok("reinit");
    let first = rig.writes().into_iter().find(|write| write.contains("ctl"));
    assert_eq!(first, Some(format!("write ctl {word}")));
}

/// Sends `bytes` on `stream`, and asserts that its peripheral got them.
fn send(rig: &Rig, stream: &str, bytes: &[u8]) {
    let peripheral = rig.start(&format!("sim drain {stream} --count {}", bytes.len()));
    let mut sender = rig.start(&format!("send {stream}"));
    sender.write(bytes);
    sender.finish().ok();
    assert_eq!(peripheral.exit().bytes, bytes);
}

fn feed(rig: &Rig, stream: &str, bytes: &[u8]) {
    let mut peripheral = rig.start(&format!("sim feed {stream}"));
    peripheral.write(bytes);
    peripheral.finish().ok();
}

/// Has the peripheral of `stream` strobe `bytes` in, and asserts that `recv` prints them.
fn receive(rig: &Rig, stream: &str, bytes: &[u8]) {
    feed(rig, stream, bytes);
    assert_eq!(
        rig.run(&format!("recv {stream} --count {}", bytes.len()))
            .bytes,
        bytes
    );
}

#[test]
fn two_printers_get_their_own_text() {
    assert_mode(config!("printer"), "0xa5");
    both(config!("printer"), |rig| {
        send(rig, "printer", b"Quarterly report\r\n");
        send(rig, "labels", b"FRAGILE\r\n");
        rig.forget();
        rig.ok("pulse paper_feed 50ms");
        assert_eq!(rig.moves(), ["C5=1", "C5=0"]);
    });
}

#[test]
fn the_display_shows_what_is_typed() {
    assert_mode(config!("keyboard-display"), "0xb5");
    both(config!("keyboard-display"), |rig| {
        feed(rig, "keyboard", b"hello");
        let display = rig.start("sim drain display --count 5");
        rig.shell("dio8255 recv keyboard --count 5 | dio8255 send display")
            .exit()
            .ok();
        assert_eq!(display.exit().bytes, b"hello");
        rig.ok("set blank=on");
        assert_eq!(rig.level("C7"), 1);
    });
}

#[test]
fn a_terminal_gives_its_address_and_its_keys() {
    assert_mode(config!("keyboard-address"), "0xbb");
    both(config!("keyboard-address"), |rig| {
        rig.ok("sim drive B=0x2a");
        assert_eq!(rig.ok("get --numeric address"), "42");
        receive(rig, "keyboard", b"login");
    });
}

#[test]
fn the_converters_get_twelve_bits_before_the_load_pulse_and_give_a_sample() {
    assert_mode(config!("converters"), "0x82");
    both(config!("converters"), |rig| {
        rig.ok("set dac=0xabc");
        assert_eq!(
            [rig.level("CU"), rig.level("A"), rig.level("C0")],
            [0xa, 0xbc, 0]
        );
        rig.ok("sim drive B=200");
        rig.forget();
        rig.ok("pulse load 1ms");
        rig.ok("pulse convert 1ms");
        assert_eq!(rig.moves(), ["C0=1", "C0=0", "C1=1", "C1=0"]);
        assert_eq!(rig.ok("get --numeric sample"), "200");
    });
}

#[test]
fn a_sector_goes_to_the_floppy_and_comes_back() {
    assert_mode(config!("floppy"), "0xc9");
    both(config!("floppy"), |rig| {
        let sector: Vec<u8> = (0..128).map(|index| index * 2 + 1).collect();
        rig.ok("set drive=1 head_load=on write=on");
        send(rig, "disk", &sector);
        assert_eq!(rig.level("B") & 0x3f, 0b1101);
        rig.ok("set write=off");
        receive(rig, "disk", &sector);
        assert_eq!(rig.level("B") & 0x3f, 0b0101);
    });
}

#[test]
fn the_crt_gets_its_cursor_and_its_characters() {
    assert_mode(config!("crt"), "0xa9");
    both(config!("crt"), |rig| {
        rig.ok("set column=12 row=2");
        send(rig, "screen", b"HELLO");
        assert_eq!(rig.level("B"), 2 << 5 | 12);
    });
}

#[test]
fn the_machine_tool_reads_its_tape_and_stops_at_a_limit() {
    assert_mode(config!("machine-tool"), "0xb9");
    let rig = Rig::served(config!("machine-tool"));
    rig.ok("sim drive left_limit=off right_limit=off");
    receive(&rig, "tape", b"G01\n");
    rig.ok("set tool=3 left=on");
    assert_eq!(rig.level("B") & 0xf7, 0x31);
    rig.run("set right=on").fails(3, &["left"]);
    rig.ok("sim drive left_limit=on");
    rig.await_level("B0", 0);
    rig.ok("set right=on");
    assert_eq!(rig.level("B") & 0xf7, 0x32);
}
