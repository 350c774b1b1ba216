//! Active-low relays on a PC-DIO24 at 0x210, with the example configuration, seen from the card.

use crate::daemon::{kill, serve, status};
use crate::rig::{A, B, Card, Guest, Model, describe, host};

const CONFIG: &str = "/etc/dio8255/config.toml";

fn boot(card: &Card) -> Guest {
    Guest::with(&[card])
        .copy(&host::source("examples/config.toml"), CONFIG)
        .copy(&host::source("examples/relay.sh"), "/usr/bin/relay.sh")
        .boot()
}

/// The checks run on from one another, with no reset between: together they are one boot's life.
#[test]
fn relays_switch_with_one_mode_write_in_the_whole_boot() {
    let card = Card::new(Model::isa(0x210));
    let guest = boot(&card);
    // Relay 8 stays on through every stop and kill, to show that nothing else moves its pin.
    guest.ok(&format!(
        "sed -i '/^.line.relay8.$/a safe = \"hold\"' {CONFIG}"
    ));

    guest.check("reads before the set-up write nothing", || {
        card.drive(0, B, 0x01, 0x00);
        assert_eq!(
            guest.ok("dio8255 get relay1 in1 in2"),
            "relay1=off\nin1=on\nin2=off"
        );
        read_everything(&guest);
        let cycles = card.take_cycles();
        assert!(
            cycles.iter().all(|cycle| !cycle.write),
            "{}",
            describe(&cycles)
        );
        card.drive(0, B, 0x01, 0x01);
    });

    guest.check(
        "the first write sets the mode, and the output port straight after",
        || {
            card.take_changes();
            guest.ok("dio8255 set relay8=on");
            let cycles = card.take_cycles();
            let writes = cycles
                .iter()
                .position(|cycle| cycle.write)
                .expect("a write");
            // Port A out, the rest in. A read shows that the card is there. Then every relay off.
            assert_eq!(
                describe(&cycles[writes..writes + 3]),
                "W0+3=8b R0+0=00 W0+0=ff",
                "{}",
                describe(&cycles)
            );
            let port_a: Vec<u8> = card.take_changes().iter().map(|pins| pins[A]).collect();
            assert_eq!(port_a, [0x00, 0xff, 0x7f]);
        },
    );

    for backend in ["ioperm", "devport"] {
        let options = format!("--backend {backend}");
        guest.check(
            &format!("set, get and toggle through {backend}, directly"),
            || {
                let status = status(&guest, &options);
                assert!(
                    status["daemon"].is_null() && status["cards"][0]["backend"] == backend,
                    "{status}"
                );
                switch(&guest, &card, &options);
            },
        );
        guest.check(
            &format!("set, get and toggle through {backend}, by the daemon"),
            || {
                let pid = serve(&guest, &options);
                assert_eq!(status(&guest, "")["daemon"], pid);
                let files = guest.ok(&format!("ls -l /proc/{pid}/fd"));
                assert_eq!(files.contains("/dev/port"), backend == "devport", "{files}");
                switch(&guest, &card, "");
                kill(&guest, pid, "TERM");
            },
        );
    }

    guest.check("ioperm needs no /dev/port, and devport does", || {
        guest.ok("mv /dev/port /dev/port.away");
        let ioperm = guest.sh("dio8255 --backend ioperm get relay8");
        let devport = guest.sh("dio8255 --backend devport get relay8");
        guest.ok("mv /dev/port.away /dev/port");
        assert_eq!(ioperm.stdout, "relay8=on\n", "{ioperm:?}");
        assert!(
            devport.status == 4 && devport.stderr.contains("/dev/port"),
            "{devport:?}"
        );
    });

    guest.check(
        "a restart, kill -9, reload and every read move no pin",
        || {
            card.take_cycles();
            card.take_changes();
            for signal in ["TERM", "KILL", "KILL"] {
                let pid = serve(&guest, "");
                guest.ok(&format!(
                    "echo '# {pid}' >>{CONFIG}; dio8255 reload; kill -HUP {pid}"
                ));
                read_everything(&guest);
                kill(&guest, pid, signal);
                read_everything(&guest);
            }
            assert_eq!(guest.ok("dio8255 get relay8 A"), "relay8=on\nA=0x7f");
            let cycles = card.take_cycles();
            // The safe states are written even to relays that are off already.
            let mut writes = cycles.iter().filter(|cycle| cycle.write);
            assert!(
                writes.all(|cycle| (cycle.offset, cycle.value) == (0, 0x7f)),
                "{}",
                describe(&cycles)
            );
            assert!(card.take_changes().is_empty());
        },
    );

    guest.check(
        "the example script does the same on the card as on the mock",
        || {
            guest.ok("dio8255 set relay8=off");
            card.take_cycles();
            card.take_changes();
            let on_mock = guest.ok("su user -c 'DIO8255_MOCK=1 relay.sh'");
            assert_eq!(guest.ok("DIO8255_MOCK=1 relay.sh"), on_mock);
            assert_eq!(card.take_trace(), "", "the mock reached the card");
            assert!(
                on_mock.contains("relay1 is on and relay2 is off"),
                "{on_mock}"
            );

            assert_eq!(guest.ok("relay.sh"), on_mock);
            let pid = serve(&guest, "");
            assert_eq!(guest.ok("relay.sh"), on_mock);
            kill(&guest, pid, "TERM");
            let port_a: Vec<u8> = card.take_changes().iter().map(|pins| pins[A]).collect();
            assert_eq!(port_a, [0xfc, 0xfa, 0xff, 0xfc, 0xfa, 0xff]);
        },
    );

    guest.check("without the service, each write reaches the system log once", || {
        guest.ok("syslogd -O /tmp/messages; until [ -S /dev/log ]; do sleep 0.1; done");
        guest.ok("dio8255 --mock set relay1=on --reason mock");
        guest.ok("dio8255 --mock pulse relay2 10ms --reason mock");
        guest.ok("dio8255 set relay1=on --reason direct");
        guest.ok("dio8255 pulse relay2 10ms --reason temporary");
        guest.ok("dio8255 set relay1=off --reason last");
        guest.ok("until grep -q '\"last\"' /tmp/messages; do sleep 0.1; done");
        let pattern = r#"s/.*dio8255\[[0-9]*\]: \([^ ]*\) .* program "dio8255".* reason "\(.*\)")$/\1 \2/p"#;
        assert_eq!(
            guest.ok(&format!("sed -n '{pattern}' /tmp/messages")),
            "relay1=on direct\nrelay2=on temporary\nrelay2=off temporary\nrelay1=off last"
        );
    });

    guest.check("all of that took one mode write", || {
        assert_eq!(card.mode_writes(), 1)
    });
}

/// Starts and ends with only relay 8 on.
fn switch(guest: &Guest, card: &Card, options: &str) {
    let served = !status(guest, options)["daemon"].is_null();
    let step = |command: &str, printed: &str, trace: &str, port_a: u8| {
        let started = std::time::Instant::now();
        card.take_cycles();
        assert_eq!(
            guest.ok(&format!("dio8255 {options} {command}")),
            printed,
            "{command}"
        );
        let (made, seconds) = (card.take_trace(), started.elapsed().as_secs_f32());
        // With a relay on, a daemon also reads port A back about once a second.
        let rest = made.replacen(trace, "", 1);
        let unasked: Vec<&str> = rest.split_whitespace().collect();
        let allowed = if served {
            1 + (seconds / 0.9) as usize
        } else {
            0
        };
        let only_read_backs = unasked.iter().all(|cycle| cycle.starts_with("R0+0="));
        assert!(
            made.contains(trace) && only_read_backs && unasked.len() <= allowed,
            "{command}: {made}"
        );
        assert_eq!(card.port(0, A), port_a, "{command}");
    };
    step("set relay1=on", "", "W0+0=7e R0+0=7e", 0x7e);
    step("get relay1", "relay1=on", "R0+0=7e", 0x7e);
    step(
        "toggle relay1 relay3",
        "relay1=off\nrelay3=on",
        "W0+0=7b R0+0=7b",
        0x7b,
    );
    card.drive(0, B, 0x04, 0x00);
    step("get in3", "in3=on", "R0+1=fb", 0x7b);
    card.drive(0, B, 0x04, 0x04);
    step("set relay3=off", "", "W0+0=7f R0+0=7f", 0x7f);
}

fn read_everything(guest: &Guest) {
    guest.ok("for command in get status mode check 'test in8=off'; do dio8255 $command; done");
}

#[test]
fn faults_are_named_and_move_no_pin() {
    let card = Card::new(Model::isa(0x210));
    let guest = boot(&card);

    guest.check(
        "a user without permission gets exit 4, the cause and the cure",
        || {
            for command in ["set relay1=on", "get", "--run-dir /tmp/mine set relay1=on"] {
                let message = guest.fails(4, &format!("su user -c 'dio8255 {command}'"));
                assert!(
                    message.contains("root") || message.contains("sudo"),
                    "{command}: {message}"
                );
            }
            let message = guest.fails(4, "su user -c 'dio8255 --run-dir /tmp/mine get'");
            assert!(
                message.contains("ioperm") && message.contains("/dev/port"),
                "{message}"
            );
            assert_eq!(card.take_trace(), "");
        },
    );

    guest.check("a user who is denied the daemon gets exit 4", || {
        serve(&guest, "");
        card.take_cycles();
        let message = guest.fails(4, "su user -c 'dio8255 set relay1=on'");
        assert!(message.contains("group"), "{message}");
        assert_eq!(card.take_trace(), "");
    });

    guest.check(
        "an empty slot exits 5 at set-up, and whenever an output should read low",
        || {
            guest.start_afresh();
            guest.ok(&format!("sed s/0x210/0x280/ {CONFIG} >/tmp/empty.toml"));
            guest.fails(5, "dio8255 --config /tmp/empty.toml set relay1=off");
            let message = guest.fails(5, "dio8255 --config /tmp/empty.toml set relay1=on");
            assert!(
                message.contains("no card answers") && message.contains("0x280"),
                "{message}"
            );
            assert_eq!(card.take_trace(), "");
        },
    );

    guest.check("a base on the serial port is refused", || {
        guest.start_afresh();
        let message = guest.fails(2, "dio8255 --card pc-dio24@0x2f8 get A");
        assert!(message.contains("serial"), "{message}");
    });

    guest.check(
        "a chip that lost power is a fault, and only reinit rewrites its mode",
        || {
            guest.start_afresh();
            guest.ok("dio8255 set relay1=on");
            card.power_cycle();
            let mode_writes = card.mode_writes();
            let message = guest.fails(5, "dio8255 get relay1");
            assert!(message.contains("reinit"), "{message}");
            guest.fails(5, "dio8255 set relay2=on");
            assert_eq!((card.mode_writes(), card.port(0, A)), (mode_writes, 0xff));
            guest.ok("dio8255 reinit; dio8255 set relay2=on");
            assert_eq!(
                (card.mode_writes(), card.port(0, A)),
                (mode_writes + 1, 0xfd)
            );
        },
    );
}
