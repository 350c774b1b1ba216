//! A reversing motor: its rules hold on a card, against every way of naming that card.

use crate::daemon::{kill, serve};
use crate::rig::{A, B, Card, Guest, Model, describe, eventually};

/// The limit switch is normally closed, to ground: B0 rises at the limit, or if a wire breaks.
const MOTOR: &str = r#"
[card.rack]
model = "pc-dio24"
base = 0x210

[line.forward]
pin = "A0"
direction = "output"
only_while = { limit = "off" }

[line.reverse]
pin = "A1"
direction = "output"

[line.limit]
pin = "B0"
direction = "input"
debounce = "5ms"

[interlock.motor]
lines = ["forward", "reverse"]
"#;

/// The same card with no rules.
const LAWLESS: &str = r#"
[card.rack]
model = "pc-dio24"
base = 0x210

[line.free]
pin = "A0"
direction = "output"
"#;

#[test]
fn rules_hold_on_a_card() {
    let card = Card::new(Model::isa(0x210));
    let guest = Guest::with(&[&card])
        .file("/etc/dio8255/config.toml", MOTOR)
        .file("/etc/lawless.toml", LAWLESS)
        .file(
            "/etc/overlap.toml",
            LAWLESS
                .replace("pc-dio24", "cio-dio192")
                .replace("0x210", "0x200"),
        )
        .boot();
    let start = || {
        guest.start_afresh();
        card.drive(0, B, 0x01, 0x00);
    };

    guest.check(
        "a limit switch stops the motor with no client connected",
        || {
            start();
            let pid = serve(&guest, "");
            guest.ok("dio8255 set forward=on");
            let commands = guest.ok("ps -o pid,comm | awk '$2 == \"dio8255\" { print $1 }'");
            assert_eq!(commands, pid.to_string());
            let_it_scan(&card);
            assert_eq!(card.port(0, A), 0xfd);

            card.drive(0, B, 0x01, 0x01);
            card.await_port(0, A, 0xfc);
            let message = guest.fails(3, "dio8255 set forward=on");
            assert!(message.contains("limit"), "{message}");

            // It backs away, and nothing restarts once the switch has closed.
            guest.ok("dio8255 set reverse=on");
            card.drive(0, B, 0x01, 0x00);
            guest.ok("dio8255 wait limit=off --timeout 60s");
            assert_eq!(card.port(0, A), 0xfe);
            guest.await_ok("grep forward /run/dio8255/dio8255.log | grep limit");
        },
    );

    guest.check(
        "after kill -9 of the daemon, its guard stops the motor",
        || {
            start();
            let pid = serve(&guest, "");
            guest.ok("dio8255 set forward=on");
            kill(&guest, pid, "KILL");
            card.await_port(0, A, 0xfc);
        },
    );

    guest.check("a daemon claims its card again if its files vanish", || {
        start();
        serve(&guest, "");
        guest.ok("dio8255 set reverse=on && rm -r /run/dio8255");
        guest.await_ok("test -e /run/dio8255/cards/isa-0210-0213");
        let other = "dio8255 --run-dir /run/other --config /etc/lawless.toml set free=on";
        guest.fails(4, other);
        assert_eq!(card.port(0, A), 0xfe);
    });

    for daemon in [false, true] {
        let how = if daemon {
            "the daemon"
        } else {
            "a direct command"
        };
        guest.check(
            &format!("no other file, run directory or --card gets round {how}"),
            || {
                start();
                if daemon {
                    serve(&guest, "");
                }
                guest.ok("dio8255 set reverse=on");
                card.take_cycles();
                for (status, command) in [
                    (3, "set A0=1"),
                    (3, "set A=0xff"),
                    (3, "--card pc-dio24@0x210 set A0=1"),
                    (4, "--config /etc/lawless.toml set A0=1"),
                    (4, "--run-dir /run/other set reverse=off"),
                    (4, "--run-dir /run/other safe"),
                    (
                        4,
                        "--run-dir /run/other --card pc-dio24@0x210 mode A=out --force",
                    ),
                    (
                        4,
                        "--run-dir /run/other --config /dev/null --card generic@0x210 reinit",
                    ),
                    (
                        4,
                        "--run-dir /run/other --config /etc/lawless.toml set free=on",
                    ),
                    (
                        4,
                        "--run-dir /run/other --config /etc/lawless.toml serve --detach",
                    ),
                    (
                        4,
                        "--run-dir /run/other --config /etc/overlap.toml set free=on",
                    ),
                ] {
                    let message =
                        guest.fails(status, &format!("rm -rf /run/other; dio8255 {command}"));
                    let cycles = card.take_cycles();
                    assert!(
                        cycles.iter().all(|cycle| !cycle.write),
                        "{command}: {}",
                        describe(&cycles)
                    );
                    assert!(
                        !command.contains("other") || message.contains("/dio8255"),
                        "{command}: {message}"
                    );
                }
                assert_eq!(card.port(0, A), 0xfe);
            },
        );
    }
}

/// Waits until the daemon has read the inputs often enough to have acted on them.
fn let_it_scan(card: &Card) {
    card.take_cycles();
    let mut reads = 0;
    let scanned = eventually(|| {
        reads += card.take_cycles().len();
        reads >= 50
    });
    assert!(scanned, "the daemon does not poll the limit switch");
}
