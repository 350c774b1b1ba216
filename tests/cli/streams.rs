//! `send` and `recv`, against `sim drain` and `sim feed`.

use std::fs::{self, File};
use std::process::Command;
use std::thread::{scope, sleep};
use std::time::Duration;

use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use serde_json::json;

use crate::common::{Job, Outcome, Rig, both, until};
use crate::plants::CARD;

/// The textbook's keyboard and printer, with two relays on the spare pins of port C.
const TERMINAL: &str = r#"
card.rack = { model = "pc-dio24", base = 0x210 }
stream.keyboard = { port = "A", direction = "input" }
stream.printer = { port = "B", direction = "output" }
line.lamp = { pin = "C6", direction = "output" }
line.horn = { pin = "C7", direction = "output" }
"#;

/// Mode 2, with the same relays on port B.
const LINK: &str = r#"
card.rack = { model = "pc-dio24", base = 0x210 }
stream.link = { port = "A", direction = "bidirectional" }
line.lamp = { pin = "B6", direction = "output" }
line.horn = { pin = "B7", direction = "output" }
"#;

fn given(rig: &Rig, args: &str, input: &[u8]) -> Outcome {
    let mut job = rig.start(args);
    job.write(input);
    job.finish()
}

fn from_file(rig: &Rig, args: &str, name: &str) -> Job {
    let file = File::open(rig.path(name)).unwrap();
    Job::start_with(&mut rig.command(args), |command| command.stdin(file))
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// `size` bytes cross each way at once, while the peripheral stalls at random and `lamp` pulses.
fn cross(rig: &Rig, size: usize, [input, output]: [&str; 2], relays: &str) {
    let [inward, outward] = [1, 2].map(|seed| noise(seed, size));
    fs::write(rig.path("outward"), &outward).unwrap();
    rig.ok("set horn=on");
    let send = from_file(rig, &format!("send {output}"), "outward");
    let recv = rig.start(&format!("recv {input} --count {size}"));
    let stall = |random: &mut fastrand::Rng| sleep(Duration::from_millis(random.u64(..10)));
    let drained = scope(|scope| {
        let feeder = scope.spawn(|| {
            let (mut random, mut rest) = (fastrand::Rng::with_seed(3), &inward[..]);
            while !rest.is_empty() {
                let piece = rest.split_off(..random.usize(1..60_000).min(rest.len()));
                given(rig, &format!("sim feed {input}"), piece.unwrap()).ok();
                stall(&mut random);
            }
        });
        let (mut random, mut drained) = (fastrand::Rng::with_seed(4), Vec::new());
        while drained.len() < size {
            let count = random.usize(1..60_000).min(size - drained.len());
            let drain = rig.run(&format!("sim drain {output} --count {count}"));
            drain.ok();
            drained.extend(drain.bytes);
            rig.ok("pulse lamp 1ms");
            assert_eq!(rig.level(relays), 0b10);
            stall(&mut random);
        }
        feeder.join().unwrap();
        drained
    });
    send.finish().ok();
    let received = recv.finish();
    received.ok();
    assert!(drained == outward && received.bytes == inward);
}

#[test]
fn a_megabyte_crosses_each_way_in_mode_1() {
    cross(
        &Rig::served(TERMINAL),
        1_000_000,
        ["keyboard", "printer"],
        "C6-C7",
    );
}

#[test]
fn a_megabyte_crosses_both_ways_at_once_in_mode_2() {
    cross(&Rig::served(LINK), 1_000_000, ["link", "link"], "B6-B7");
}

#[test]
fn direct_commands_share_a_chip_in_both_modes() {
    cross(
        &Rig::direct(TERMINAL),
        200_000,
        ["keyboard", "printer"],
        "C6-C7",
    );
    cross(&Rig::direct(LINK), 200_000, ["link", "link"], "B6-B7");
}

#[test]
fn a_transfer_moves_no_relay_and_a_relay_on_port_c_moves_by_bsr() {
    let swapped = TERMINAL
        .replace(
            "\"A\", direction = \"input\"",
            "\"B\", direction =  \"input\"",
        )
        .replace(
            "\"B\", direction = \"output\"",
            "\"A\", direction = \"output\"",
        )
        .replace("C6", "C4")
        .replace("C7", "C5");
    for (config, pins, bsr) in [
        (TERMINAL, ["C6", "C7"], "0x0d"),
        (&swapped, ["C4", "C5"], "0x09"),
    ] {
        both(config, |rig| {
            rig.ok("set lamp=on");
            assert_eq!(rig.writes(), [format!("write ctl {bsr}")]);
            let drain = rig.start("sim drain printer --count 5");
            given(rig, "send printer", b"paper").ok();
            given(rig, "sim feed keyboard", b"keys").ok();
            assert_eq!(rig.ok("recv keyboard --count 4"), "keys");
            assert_eq!(drain.finish().ok(), "paper");
            let mut moves = rig.moves();
            moves.retain(|change| pins.contains(&&change[..2]));
            assert_eq!(moves, [format!("{}=1", pins[0])]);
        });
    }
}

#[test]
fn recv_sets_the_card_up() {
    let rig = Rig::new(TERMINAL);
    given(&rig, "sim feed keyboard", b"early").ok();
    assert_eq!(rig.ok("recv keyboard --count 5"), "early");
    // Bit 0 is the direction of spare pins in PC3-0, and here there are none.
    assert!(["write ctl 0xb4", "write ctl 0xb5"].contains(&rig.writes()[0].as_str()));
}

#[test]
fn recv_takes_no_more_than_its_count_and_the_rest_waits() {
    both(TERMINAL, |rig| {
        given(rig, "sim feed keyboard", b"abcdef").ok();
        assert_eq!(rig.ok("recv keyboard --count 2"), "ab");
        rig.ok("get");
        rig.ok("status");
        let rest = rig.run("recv keyboard --count 5 --timeout 200ms");
        rest.fails(1, &["4"]);
        assert_eq!(rest.stdout, "cdef");
    });
}

#[test]
fn recv_passes_on_each_byte_as_it_comes() {
    for config in [
        TERMINAL.to_owned(),
        TERMINAL.replace("base", "irq = 7, poll = \"1h\", base"),
    ] {
        let rig = Rig::served(&config);
        let recv = rig.start("recv keyboard");
        for typed in ["a", "ab", "abc"] {
            given(
                &rig,
                "sim feed keyboard",
                &typed.as_bytes()[typed.len() - 1..],
            )
            .ok();
            until("the key", || recv.stdout() == typed);
        }
    }
}

#[test]
fn send_returns_only_once_the_last_byte_is_acknowledged() {
    both(TERMINAL, |rig| {
        fs::write(rig.path("page"), "abc").unwrap();
        let mut send = from_file(rig, "send printer", "page");
        assert_eq!(rig.ok("sim drain printer --count 2"), "ab");
        rig.await_level("B", b'c');
        rig.ok("sim advance 1s");
        assert!(send.is_running());
        assert_eq!(rig.ok("sim drain printer --count 1"), "c");
        send.finish().ok();
        rig.untouched("an empty send", || rig.ok("send printer"));
    });
}

#[test]
fn a_peripheral_that_stops_answering_times_out_with_a_count_and_the_stream_lives() {
    both(TERMINAL, |rig| {
        fs::write(rig.path("page"), "abcdefghij").unwrap();
        let send = from_file(rig, "send printer --timeout 1h", "page");
        assert_eq!(rig.ok("sim drain printer --count 7"), "abcdefg");
        rig.await_level("B", b'h');
        rig.ok("sim advance 1h");
        send.finish().fails(1, &["7"]);

        // The chip still offers the eighth byte, and nothing can take it back.
        let drain = rig.start("sim drain printer --count 4");
        given(rig, "send printer", b"new").ok();
        assert_eq!(drain.finish().ok(), "hnew");
    });
}

#[test]
fn a_client_killed_in_mid_transfer_leaves_the_stream_usable() {
    both(TERMINAL, |rig| {
        fs::write(rig.path("page"), "x".repeat(100_000)).unwrap();
        let send = from_file(rig, "send printer", "page");
        rig.ok("sim drain printer --count 1000");
        until("the next byte", || rig.level("C1") == 0);
        send.stop(SIGKILL);
        let recv = rig.start("recv keyboard");
        given(rig, "sim feed keyboard", b"old\n").ok();
        recv.lines(1);
        recv.stop(SIGKILL);
        // A round trip, so that a daemon has seen both leave.
        rig.ok("status");

        let drain = rig.start("sim drain printer --count 4");
        given(rig, "send printer", b"new").ok();
        assert_eq!(drain.finish().ok(), "xnew");
        given(rig, "sim feed keyboard", b"new").ok();
        assert_eq!(rig.ok("recv keyboard --count 3"), "new");
    });
}

#[test]
fn a_reader_that_stops_pushes_back_and_loses_nothing() {
    both(TERMINAL, |rig| {
        let keys = noise(5, 250_000);
        fs::write(rig.path("keys"), &keys).unwrap();
        let mut feed = from_file(rig, "sim feed keyboard", "keys");
        let reader = rig.shell(
            "exec 3<&0; dio8255 recv keyboard --count 250000 | { read -r _ <&3 || :; cat; }",
        );
        until("a full pipe", || {
            let before = rig.ok("sim log --clear");
            rig.ok("pulse lamp 20ms");
            !rig.ok("sim log").contains("read a")
                && !before.contains("read a")
                && rig.level("C5") == 1
        });
        assert!(feed.is_running());
        assert!(reader.finish().bytes == keys);
        feed.finish().ok();
    });
}

#[test]
fn a_stream_has_one_user_each_way() {
    both(TERMINAL, |rig| {
        let recv = rig.start("recv keyboard");
        given(rig, "sim feed keyboard", b"mine\n").ok();
        recv.lines(1);
        until("a refusal", || {
            rig.run("recv keyboard --timeout 10ms").code == 3
        });

        fs::write(rig.path("page"), "ab").unwrap();
        let _send = from_file(rig, "send printer", "page");
        rig.await_level("B", b'a');
        from_file(rig, "send printer", "page")
            .finish()
            .fails(3, &["printer"]);
    });
}

#[test]
fn a_streams_pins_belong_to_it() {
    both(TERMINAL, |rig| {
        given(rig, "sim feed keyboard", b"k").ok();
        for args in [
            "get A",
            "get A3",
            "test A=0",
            "watch A",
            "wait A0=1",
            "get C5",
        ] {
            rig.refuses(args, 3, &["keyboard"]);
        }
        for args in [
            "set B=0",
            "toggle B0",
            "pulse B0 1ms",
            "bsr C2 1",
            "set C1=0",
        ] {
            rig.refuses(args, 3, &["printer"]);
        }
        rig.refuses("mode 0x80 --force", 3, &[]);
        assert_eq!(rig.ok("get"), "lamp=off\nhorn=off");
        assert_eq!(rig.ok("recv keyboard --count 1"), "k");
    });
    let config = format!("{CARD}[stream.keyboard]\nport = \"A\"\ndirection = \"input\"");
    both(&config, |rig| {
        assert!(!rig.ok("get").contains("A="));
        assert!(!rig.ok("sim log").contains("read a"));
    });
}

#[test]
fn a_stream_goes_one_way_and_has_a_name() {
    both(TERMINAL, |rig| {
        rig.refuses("recv printer", 3, &["printer"]);
        rig.refuses("send keyboard", 3, &["keyboard"]);
        rig.refuses("recv keybaord", 2, &["keyboard"]);
    });
}

#[test]
fn a_stream_that_the_card_or_the_lines_rule_out_is_a_config_error() {
    for (config, words) in [
        (TERMINAL.replace("C6", "C5"), &["lamp", "keyboard"][..]),
        (TERMINAL.replace("C6", "B0"), &["lamp", "printer"]),
        (TERMINAL.replace("pc-dio24", "pcl-724"), &["mode 0"]),
        (TERMINAL.replace("\"B\"", "\"A\""), &["keyboard", "printer"]),
        (TERMINAL.replace("\"B\"", "\"C\""), &["port"]),
        (LINK.replace("\"A\"", "\"B\""), &["port A"]),
    ] {
        Rig::new(&config).run("check").fails(2, words);
    }
}

#[test]
fn an_empty_slot_is_not_a_stream_of_0xff() {
    both(TERMINAL, |rig| {
        rig.ok("sim fault absent");
        let recv = rig.run("recv keyboard --count 4");
        recv.fails(5, &["rack"]);
        assert!(recv.bytes.is_empty());
        fs::write(rig.path("page"), "lost").unwrap();
        from_file(rig, "send printer", "page")
            .finish()
            .fails(5, &["rack"]);
    });
}

#[test]
fn stream_bytes_are_base64_on_the_socket() {
    let rig = Rig::served(LINK);
    let mut client = rig.client();
    let drain = rig.start("sim drain link --count 2");
    let sent = client.call("send", json!({"stream": "link", "data": "aGk="}));
    assert_eq!(
        (sent, drain.finish().ok()),
        (json!({"sent": 2}), "hi".into())
    );
    given(&rig, "sim feed link", b"\xff").ok();
    assert_eq!(
        client.call("recv", json!({"stream": "link"})),
        json!({"data": "/w=="})
    );
}

#[test]
fn an_interrupted_recv_delivers_every_byte_that_it_took() {
    both(TERMINAL, |rig| {
        let keys = noise(6, 60_000);
        given(rig, "sim feed keyboard", &keys).ok();
        let mut received = Vec::new();
        while received.len() < keys.len() / 2 {
            let recv = rig.start("recv keyboard");
            until("the transfer", || !recv.stdout().is_empty());
            received.extend(recv.stop(SIGTERM).bytes);
        }
        given(rig, "sim feed keyboard", b".").ok();
        let rest = keys.len() - received.len() + 1;
        received.extend(rig.run(&format!("recv keyboard --count {rest}")).bytes);
        assert!(received == [&keys[..], b"."].concat());
    });
}

#[test]
fn a_recv_or_a_watch_whose_reader_has_stalled_can_still_be_ended() {
    both(TERMINAL, |rig| {
        let (_stalled, writer) = std::io::pipe().unwrap();
        let into_pipe = |mut command: Command| {
            Job::start_with(&mut command, |command| {
                command.stdout(writer.try_clone().unwrap())
            })
        };
        let mut fill = rig.program("timeout");
        fill.args(["0.3", "cat", "/dev/zero"]);
        into_pipe(fill).finish();
        given(rig, "sim feed keyboard", b"k").ok();
        let recv = into_pipe(rig.command("recv keyboard"));
        rig.await_level("C5", 0);
        assert_eq!(recv.stop(SIGTERM).code, 143);

        rig.forget();
        let watch = into_pipe(rig.command("watch --initial lamp"));
        until("the first value", || !rig.cycles().is_empty());
        assert!([0, 143].contains(&watch.stop(SIGTERM).code));
    });
}

#[test]
fn a_mode_write_ends_a_send_and_acknowledges_nothing() {
    both(TERMINAL, |rig| {
        fs::write(rig.path("page"), "abcdef").unwrap();
        let send = from_file(rig, "send printer", "page");
        rig.await_level("B", b'a');
        rig.ok("reinit");
        send.finish().fails(3, &["printer", "0 bytes"]);
    });
}
