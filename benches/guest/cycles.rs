//! Bus cycles, counted at the card.

use crate::Row;
use crate::rig::{A, B, Card, Guest};

const CONFIG: &str = "/etc/dio8255/config.toml";
const CARD: &str = "[card.rack]\nmodel = 'pc-dio24'\nbase = 0x210\n";
const RELAY: &str = "[line.relay]\npin = 'A0'\ndirection = 'output'\n";
const STREAMS: &str = "[stream.keyboard]\nport = 'A'\ndirection = 'input'\n\
                       [stream.printer]\nport = 'B'\ndirection = 'output'\n";
const STREAMED: usize = 2000;
const WAYS: [(&str, &str); 2] = [
    ("direct", "dio8255 reinit"),
    ("daemon", "dio8255 serve --detach"),
];

pub fn pins(guest: &Guest, card: &Card) -> Vec<Row> {
    guest.ok(
        "modprobe 8255; reference attach /dev/comedi0 0x210; reference output /dev/comedi0 0 0",
    );
    let write = count(guest, card, "reference set /dev/comedi0 0 0 1");
    let read = count(guest, card, "reference get /dev/comedi0 0 0");
    guest.ok("rmmod 8255");

    let mut rows = Vec::new();
    for (work, key, command, beside, theirs, target) in [
        (
            "write a pin",
            "",
            "set relay=on",
            "comedi_dio_write",
            write,
            2.0,
        ),
        (
            "write a pin, verify = false",
            "verify = false\n",
            "set relay=on",
            "comedi_dio_write",
            write,
            1.0,
        ),
        ("read a pin", "", "get relay", "comedi_dio_read", read, 1.0),
    ] {
        for (way, start) in WAYS {
            // With a relay on, a daemon also reads back once a second, which a slow try may meet.
            let tries = (0..3).map(|_| {
                guest.start_afresh();
                guest.write(CONFIG, &[CARD, key, RELAY].concat());
                guest.ok(start);
                count(guest, card, &format!("dio8255 {command}"))
            });
            let ours = tries.fold(f64::INFINITY, f64::min);
            rows.push(row(
                format!("Bus cycles to {work} ({way})"),
                ours,
                beside,
                theirs,
                target,
            ));
        }
    }
    rows
}

pub fn streams(guest: &Guest, card: &Card) -> Vec<Row> {
    let mut rows = Vec::new();
    guest.write(CONFIG, &[CARD, STREAMS].concat());
    for (way, start) in WAYS {
        guest.start_afresh();
        guest.ok(start);
        let send = |bytes: usize| {
            card.connect_printer(0, B);
            let cycles = count(
                guest,
                card,
                &format!("head -c {bytes} /dev/zero | dio8255 send printer"),
            );
            assert_eq!(card.disconnect_printer(0, B), vec![0; bytes]);
            cycles
        };
        let receive = |bytes: usize| {
            card.feed(0, A, &vec![0; bytes]);
            count(
                guest,
                card,
                &format!("dio8255 recv keyboard --count {bytes} >/dev/null"),
            )
        };
        for (verb, cycles) in [("sent", a_byte(send)), ("received", a_byte(receive))] {
            let work = format!("Bus cycles a byte {verb} ({way})");
            rows.push(row(work, cycles, "status read and data", 2.0, 2.0));
        }
    }
    rows
}

/// What each further byte costs, without a transfer's start and end.
fn a_byte(transfer: impl Fn(usize) -> f64) -> f64 {
    // The first transfer also sets INTE.
    transfer(1);
    (transfer(1 + STREAMED) - transfer(1)) / STREAMED as f64
}

fn count(guest: &Guest, card: &Card, script: &str) -> f64 {
    card.take_cycles();
    guest.ok(script);
    card.take_cycles().len() as f64
}

fn row(work: String, ours: f64, beside: &'static str, theirs: f64, target: f64) -> Row {
    Row {
        work,
        ours,
        beside,
        theirs,
        ratio: ours / theirs,
        limit: Some(target / theirs),
    }
}
