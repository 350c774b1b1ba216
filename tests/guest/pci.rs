//! PCI cards: finding them, sharing a daemon, staying out of Comedi's way, and VFIO.

use serde_json::Value;

use crate::daemon::{kill, serve, status};
use crate::rig::{A, B, Card, Guest, Model, host};

const FILE: &str = "/etc/dio8255/config.toml";

fn card_table(name: &str, keys: &str) -> String {
    format!("[card.{name}]\n{keys}\n")
}

fn relay(name: &str, pin: &str) -> String {
    format!("[line.{name}]\npin = '{pin}'\ndirection = 'output'\nactive_low = true\n")
}

#[track_caller]
fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no {word:?} in: {text}");
    }
}

/// What `doctor` prints. It must exit with `status`, and make no bus cycle.
#[track_caller]
fn doctor(guest: &Guest, command: &str, status: u8, cards: &[&Card]) -> String {
    cards.iter().for_each(|card| drop(card.take_cycles()));
    let output = guest.sh(command);
    assert_eq!(output.status, status, "{output:?}");
    cards
        .iter()
        .for_each(|card| assert_eq!(card.take_trace(), ""));
    output.stdout
}

#[test]
fn pci_cards_are_found_shared_and_guarded() {
    let mcc = Card::new(Model::pci_dio24());
    let ni = Card::new(Model::ni_pci_dio96());
    let isa = Card::new(Model::isa(0x210));
    let spare = Card::new(Model {
        id: (0x10b5, 0x9050),
        chips: vec![0, 8],
        ..Model::pci_dio24()
    });
    let all = [&mcc, &ni, &isa, &spare];
    let guest = Guest::with(&all)
        .program(&host::build_reference(), "reference")
        .boot();
    let three_cards = [
        card_table("mcc", "model = 'pci-dio24'"),
        card_table("ni", "model = 'ni-pci-dio-96'"),
        card_table("old", "model = 'pc-dio24'\nbase = 0x210"),
        relay("on_mcc", "mcc:A1"),
        relay("on_old", "old:A2"),
        (0..4)
            .map(|n| relay(&format!("ni{n}"), &format!("ni:{n}.B{n}")))
            .collect(),
    ]
    .concat();

    guest.check(
        "list, init and doctor find the cards and touch none",
        || {
            let listed = guest.ok("su user -c 'dio8255 list --json'");
            let listed: Vec<_> = (listed.lines().map(|row| row.parse::<Value>().unwrap()))
                .map(|row| format!("{} {}", row["pci"], row["model"]).replace('"', ""))
                .collect();
            let expected = [(&mcc, "pci-dio24"), (&ni, "ni-pci-dio-96")];
            assert_eq!(
                listed,
                expected.map(|(card, key)| format!("{} {key}", guest.address(card)))
            );

            assert_mentions(
                &guest.sh("dio8255 doctor").stdout,
                &["dio8255 init", "ni-pci-dio-96"],
            );
            guest.ok(
                "umask 077; dio8255 init --relays 2 --active-low; su user -c 'dio8255 check'; dio8255 doctor",
            );
            assert_mentions(&guest.fails(2, "dio8255 init"), &["never overwrites"]);
            assert_mentions(&guest.ok("dio8255 list"), &["rack2"]);
            all.iter()
                .for_each(|card| assert_eq!(card.take_trace(), ""));

            guest.ok("dio8255 set relay2=on");
            assert_eq!(mcc.pins(), [0xfd, 0xff, 0xff]);
        },
    );

    guest.check(
        "one daemon switches an I/O BAR, a memory BAR and an ISA card",
        || {
            guest.start_afresh();
            let holding =
                three_cards.replace("active_low = true", "active_low = true\nsafe = 'hold'");
            guest.write(FILE, &holding);
            let daemon = serve(&guest, "");
            guest.ok("dio8255 set on_mcc=on on_old=on ni0=on ni1=on ni2=on ni3=on");
            assert_eq!(
                (mcc.pins(), isa.pins()),
                (vec![0xfd, 0xff, 0xff], vec![0xfb, 0xff, 0xff])
            );
            assert_eq!(
                [0, 1, 2, 3].map(|chip| ni.port(chip, B)),
                [0xfe, 0xfd, 0xfb, 0xf7]
            );
            assert_eq!(ni.take_unflushed_writes(), 0);
            assert_eq!(
                mcc.intcsr() & 0x41,
                0,
                "the bridge's interrupt is still enabled"
            );
            assert_mentions(&guest.ok("dio8255 doctor"), &["the daemon answers"]);

            all.iter().for_each(|card| drop(card.take_changes()));
            kill(&guest, daemon, "KILL");
            assert_mentions(
                &doctor(&guest, "dio8255 doctor", 1, &all),
                &["is dead", "restart"],
            );
            serve(&guest, "");
            all.iter()
                .for_each(|card| assert!(card.take_changes().is_empty()));
        },
    );

    guest.check(
        "a first read opens the MITE window and writes no chip",
        || {
            guest.start_afresh();
            ni.drive(3, A, 0xff, 0x5a);
            assert_eq!(guest.ok("dio8255 get --numeric ni:3.A"), "90");
            let writes = ni.take_cycles().into_iter().filter(|cycle| cycle.write);
            assert_eq!(
                Vec::from_iter(writes.map(|w| (w.bar, w.offset))),
                [(0, 0xc0)]
            );
        },
    );

    guest.check("every route reaches an I/O BAR", || {
        for backend in ["sysfs", "ioperm", "devport"] {
            guest.start_afresh();
            guest.write(
                FILE,
                &(card_table("mcc", "model = 'pci-dio24'") + &relay("r", "A7")),
            );
            guest.ok(&format!("dio8255 --backend {backend} set r=on"));
            assert_eq!(mcc.port(0, A), 0x7f, "{backend}");
        }
    });

    guest.check("an unlisted card works as the file describes it", || {
        guest.start_afresh();
        let slot = guest.address(&spare);
        let keys = format!("model = 'generic'\npci = '{slot}'\nbar = 2\noffsets = [0, 8]");
        guest.write(FILE, &(card_table("odd", &keys) + &relay("r", "1.B0")));
        guest.ok("dio8255 set r=on");
        assert_eq!(spare.pins(), [0xff, 0xff, 0xff, 0xff, 0xfe, 0xff]);
    });

    guest.check("a user without rights is told the cure", || {
        guest.start_afresh();
        guest.write(FILE, &three_cards);
        let report = doctor(&guest, "su user -c 'dio8255 doctor'", 1, &all);
        assert_mentions(
            &report,
            &["resource2", "CAP_SYS_RAWIO", "usermod", "hides its ranges"],
        );
        assert_mentions(
            &guest.fails(4, "su user -c 'dio8255 get on_mcc'"),
            &["root"],
        );
    });

    guest.check(
        "with Comedi bound, we name the driver and write nothing",
        || {
            guest.start_afresh();
            guest.ok(
                "modprobe comedi comedi_num_legacy_minors=1; modprobe 8255_pci; modprobe 8255
                  reference attach /dev/comedi0 0x210",
            );
            let report = doctor(&guest, "dio8255 doctor", 1, &all);
            assert_mentions(
                &report,
                &["8255_pci", "dio8255 prepare", "modprobe -r 8255"],
            );
            for (card, driver) in [
                ("pci-dio24", "driver 8255_pci "),
                ("ni-pci-dio-96", "driver 8255_pci "),
                ("pc-dio24@0x210", "driver 8255 "),
            ] {
                for command in ["get A", "mode A=out", "serve"] {
                    let error = guest.fails(
                        4,
                        &format!("dio8255 --config /dev/null --card {card} {command}"),
                    );
                    assert_mentions(&error, &[driver]);
                }
            }
            all.iter()
                .for_each(|card| assert_eq!(card.take_trace(), ""));

            guest.ok("rmmod 8255; dio8255 prepare; dio8255 doctor; dio8255 set on_mcc=on");
            assert_eq!(mcc.port(0, A), 0xfd);
        },
    );

    guest.check(
        "twins keep their names by slot, and a missing one is an error",
        || {
            guest.sh("rmmod 8255_pci");
            guest.swap(&spare, Model::pci_dio24());
            guest.start_afresh();
            let [first, second] = [&mcc, &spare].map(|card| guest.address(card));
            assert_mentions(
                &guest.fails(2, "dio8255 --config /dev/null --card pci-dio24 get A"),
                &[&first, &second],
            );

            let twin =
                |name, slot| card_table(name, &format!("model = 'pci-dio24'\npci = '{slot}'"));
            let lines = relay("l", "left:A0") + &relay("r", "right:A1");
            guest.write(
                FILE,
                &[twin("left", &second), twin("right", &first), lines].concat(),
            );
            guest.ok("dio8255 set l=on r=on");
            assert_eq!((spare.port(0, A), mcc.port(0, A)), (0xfe, 0xfd));

            guest.start_afresh();
            guest.ok(&format!("echo 1 >/sys/bus/pci/devices/{second}/remove"));
            for command in ["set l=on", "get l", "serve"] {
                assert_mentions(
                    &guest.fails(5, &format!("dio8255 {command}")),
                    &["left", &second],
                );
            }
            assert_eq!(mcc.take_trace(), "");
        },
    );

    guest.check("without an IOMMU, doctor says what VFIO needs", || {
        guest.write(
            FILE,
            &card_table("ni", "model = 'ni-pci-dio-96'\nbackend = 'vfio'"),
        );
        assert_mentions(
            &doctor(&guest, "dio8255 doctor", 1, &all),
            &["intel_iommu=on"],
        );
    });
}

#[test]
fn under_lockdown_the_daemon_uses_vfio() {
    let mcc = Card::new(Model::pci_dio24());
    let ni = Card::new(Model::ni_pci_dio96());
    let isa = Card::new(Model::isa(0x210));
    let all = [&mcc, &ni, &isa];
    let config = [
        card_table("mcc", "model = 'pci-dio24'"),
        card_table("ni", "model = 'ni-pci-dio-96'"),
        relay("on_mcc", "mcc:A1"),
        relay("on_ni", "ni:3.B0"),
    ];
    let guest = Guest::with(&all)
        .lockdown()
        .iommu()
        .file(FILE, config.concat())
        .boot();

    guest.check(
        "doctor and every error name lockdown, even for a read",
        || {
            let report = doctor(&guest, "dio8255 doctor", 1, &all);
            assert_mentions(
                &report,
                &["lockdown (integrity)", "vfio-pci", "dio8255 prepare"],
            );
            let report = doctor(&guest, "dio8255 doctor --card pc-dio24@0x210", 1, &all);
            assert_mentions(&report, &["lockdown (integrity)", "Secure Boot"]);
            for command in [
                "get on_mcc",
                "set on_ni=on",
                "serve",
                "--backend sysfs get on_mcc",
                "--card pc-dio24@0x210 get A",
            ] {
                let error = guest.fails(4, &format!("dio8255 {command}"));
                assert_mentions(&error, &["lockdown (integrity)"]);
            }
            all.iter()
                .for_each(|card| assert_eq!(card.take_trace(), ""));
        },
    );

    guest.check(
        "the daemon switches relays through VFIO, and a reload moves none",
        || {
            guest.start_afresh();
            // BusyBox's modprobe ignores the soft dependency that would load this.
            guest.ok("dio8255 prepare; modprobe vfio_iommu_type1");
            assert_mentions(
                &guest.fails(4, "dio8255 set on_mcc=on"),
                &["lockdown", "daemon"],
            );
            serve(&guest, "");
            guest.ok("dio8255 set on_mcc=on on_ni=on; dio8255 doctor");
            assert_eq!((mcc.port(0, A), ni.port(3, B)), (0xfd, 0xfe));
            assert_eq!(ni.take_unflushed_writes(), 0);
            assert_mentions(&guest.ok("dio8255 status"), &["vfio"]);

            all.iter().for_each(|card| drop(card.take_changes()));
            guest.write(
                FILE,
                &(config.concat() + "[line.door]\npin = 'mcc:B0'\ndirection = 'input'"),
            );
            guest.ok("dio8255 reload; dio8255 test door=on on_mcc=on on_ni=on");
            all.iter()
                .for_each(|card| assert!(card.take_changes().is_empty()));
        },
    );

    guest.check(
        "the kernel resets a card when the daemon ends, and the next sets it up",
        || {
            let daemon = status(&guest, "")["daemon"].as_u64().unwrap();
            kill(&guest, daemon as u32, "KILL");
            mcc.await_port(0, A, 0xff);
            // The dead daemon keeps its lock until the kernel has finished the resets.
            guest.await_ok("dio8255 serve --detach");
            guest.ok("dio8255 test on_mcc=off on_ni=off; dio8255 set on_mcc=on on_ni=on");
            assert_eq!((mcc.port(0, A), ni.port(3, B)), (0xfd, 0xfe));
        },
    );

    guest.check("it does so too where the pins are pulled down", || {
        guest.start_afresh();
        mcc.drive(0, A, 0xff, 0x00);
        let line = "[line.horn]\npin = 'A0'\ndirection = 'output'";
        guest.write(FILE, &(card_table("mcc", "model = 'pci-dio24'") + line));
        guest.await_ok("dio8255 serve --detach >/tmp/pid");
        kill(&guest, guest.ok("cat /tmp/pid").parse().unwrap(), "TERM");
        guest.await_ok("dio8255 serve --detach");
        guest.ok("dio8255 set horn=on");
        assert_eq!(mcc.port(0, A), 0x01);
    });
}
