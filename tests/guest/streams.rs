//! A keyboard on port A and a printer on port B of a PC-DIO24: mode word 0xb4. Then both
//! on port A, in mode 2.

use std::thread;
use std::time::{Duration, Instant};

use crate::daemon::{serve, status};
use crate::rig::{A, B, C, Card, Cycle, Guest, Model, Variants, describe, eventually, host};

const CONFIG: &str = "/etc/dio8255/config.toml";
const CARD: &str = "[card.rack]\nmodel = 'pc-dio24'\nbase = 0x210\n";
const STREAMS: &str = "[stream.keyboard]\nport = 'A'\ndirection = 'input'\n\
                       [stream.printer]\nport = 'B'\ndirection = 'output'\n";
const BOTH_WAYS: &str = "[stream.link]\nport = 'A'\ndirection = 'bidirectional'\n";

#[test]
fn bytes_cross_the_handshakes_intact() {
    let card = Card::new(Model::isa(0x210));
    let mut random = fastrand::Rng::with_seed(8255);
    let file: Vec<u8> = (0..=255).chain((0..500).map(|_| random.u8(..))).collect();
    let module = host::build_module(&host::source("packaging/dkms"), "dio8255_irq");
    let guest = Guest::with(&[&card])
        .file("/file", &file)
        .file("/dio8255_irq.ko", module)
        .boot();
    guest.ok("modprobe uio; insmod /dio8255_irq.ko irq=7");
    let configure = |keys: &str, streams: &str, daemon: bool| {
        guest.start_afresh();
        guest.write(CONFIG, &[CARD, keys, streams].concat());
        guest.ok("dio8255 reinit");
        if daemon {
            serve(&guest, "");
        }
    };

    guest.check(
        "keys arrive by interrupt, with no status polling between them",
        || {
            configure("irq = 7\n", STREAMS, true);
            guest.ok("dio8255 recv keyboard >/tmp/typed &");
            let mut typed = String::new();
            let mut press = |key: char| {
                typed.push(key);
                card.feed(0, A, &[key as u8]);
                guest.await_ok(&format!("test $(cat /tmp/typed) = {typed}"));
            };
            // Once this one is through, the reader is known to wait.
            press('_');
            let interrupts = || {
                status(&guest, "")["cards"][0]["interrupts"]
                    .as_u64()
                    .unwrap()
            };
            let before = interrupts();
            card.take_cycles();
            let started = Instant::now();
            for key in "keyboard".chars() {
                // Polling at the default 1 ms would fill this pause with status reads.
                thread::sleep(Duration::from_millis(100));
                press(key);
            }
            let cycles = card.take_cycles();
            let data = cycles.iter().filter(|cycle| cycle.offset == A as u32);
            assert_eq!(
                data.map(|cycle| cycle.value as u8).collect::<Vec<_>>(),
                b"keyboard"
            );
            // A status read before each key, one after it and one for the reader's next request.
            // Beyond those, only the check for a lost edge, once a second.
            let allowed = 3 * 8 + 1 + started.elapsed().as_secs() as usize;
            let reads = cycles
                .iter()
                .filter(|cycle| cycle.offset == C as u32)
                .count();
            assert!(
                reads <= allowed,
                "{reads} status reads: {}",
                describe(&cycles)
            );
            assert!(interrupts() - before >= 8);
        },
    );

    for (way, keys, daemon) in [
        ("directly", "", false),
        ("by the daemon", "", true),
        ("by the daemon with interrupts", "irq = 7\n", true),
    ] {
        guest.check(
            &format!("a printer that starts late gets a file intact, {way}"),
            || {
                configure(keys, STREAMS, daemon);
                guest.ok(
                    "rm -f /tmp/sent; (set +e; dio8255 send printer </file; echo $? >/tmp/sent) &",
                );
                // OBF# falls at the first byte.
                assert!(
                    eventually(|| card.port(0, C) & 0x02 == 0),
                    "nothing was sent"
                );
                card.connect_printer(0, B);
                guest.await_ok("test -s /tmp/sent");
                assert_eq!(guest.ok("cat /tmp/sent"), "0");
                assert!(
                    card.disconnect_printer(0, B) == file,
                    "the printer got other bytes"
                );
            },
        );

        guest.check(
            &format!("a file from the keyboard arrives intact, {way}"),
            || {
                configure(keys, STREAMS, daemon);
                card.feed(0, A, &file);
                card.take_cycles();
                guest.ok(&format!(
                    "dio8255 recv keyboard --count {} >/tmp/received; cmp /file /tmp/received",
                    file.len()
                ));
                let cycles = card.take_cycles();
                let taken = cycles.iter().filter(|cycle| cycle.offset == A as u32);
                assert_eq!(taken.count(), file.len());
            },
        );

        guest.check(
            &format!("mode 2 carries a file each way at once, {way}"),
            || {
                configure(keys, BOTH_WAYS, daemon);
                let is_mode_2 = |c: &Cycle| c.write && c.offset == 3 && c.value & 0xc0 == 0xc0;
                assert!(card.take_cycles().iter().any(is_mode_2));
                let reversed: Vec<u8> = file.iter().rev().copied().collect();
                guest.ok(&format!(
                    "rm -f /tmp/sent /tmp/got
                 (set +e; dio8255 send link </file; echo $? >/tmp/sent) &
                 (set +e; dio8255 recv link --count {} >/tmp/received; echo $? >/tmp/got) &",
                    file.len()
                ));
                // OBF# falls at the first byte, but the chip leaves the port to the peripheral until ACK#.
                assert!(
                    eventually(|| card.port(0, C) & 0x80 == 0),
                    "nothing was sent"
                );
                assert_eq!((file[0], card.port(0, A)), (0x00, 0xff));
                // Half arrives while that byte waits, and the rest while the file leaves.
                let (early, late) = reversed.split_at(file.len() / 2);
                card.feed(0, A, early);
                guest.await_ok(&format!("test $(wc -c </tmp/received) = {}", early.len()));
                card.feed(0, A, late);
                card.connect_printer(0, A);
                guest.await_ok("test -s /tmp/sent -a -s /tmp/got");
                assert_eq!(guest.ok("cat /tmp/sent /tmp/got"), "0\n0");
                assert!(
                    card.disconnect_printer(0, A) == file,
                    "the peripheral got other bytes"
                );
                let received = guest.ok("od -An -v -tu1 /tmp/received");
                let received = received
                    .split_whitespace()
                    .map(|byte| byte.parse::<u8>().unwrap());
                assert!(received.eq(reversed), "other bytes were received");
            },
        );
    }

    for keys in ["", "irq = 7\n"] {
        guest.check(
            &format!("a chip with every variant neither stalls nor invents a byte: {keys:?}"),
            || {
                card.set_variants(Variants::ALL);
                configure(keys, STREAMS, true);
                card.feed(0, A, b"keys");
                assert_eq!(guest.ok("dio8255 recv keyboard --count 4"), "keys");
                card.connect_printer(0, B);
                guest.ok("printf paper | dio8255 send printer");
                assert_eq!(card.disconnect_printer(0, B), b"paper");
            },
        );
    }
    for backend in ["ioperm", "comedi"] {
        guest.check(
            &format!("a port B that keeps its latch starts no motor, through {backend}"),
            || {
                guest.start_afresh();
                card.set_variants(Variants::ALL);
                card.drive(0, B, 0x01, 0x00);
                let motor = "[line.motor]\npin = 'B0'\ndirection = 'output'\n";
                guest.write(CONFIG, &format!("{CARD}backend = '{backend}'\n{motor}"));
                guest.ok("dio8255 prepare --force");
                card.take_changes();
                guest.ok("dio8255 reinit");
                assert!(card.take_changes().iter().all(|pins| pins[B] & 0x01 == 0));
                guest.ok("dio8255 set motor=on");
                assert_eq!(card.port(0, B), 0xff);
            },
        );
    }
}
