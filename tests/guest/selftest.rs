//! `selftest` on sound and faulty cards and plugs, seen from the cards.

use serde_json::{Value, json};

use crate::daemon::{kill, serve};
use crate::rig::{A, B, C, Card, Guest, Model, Pin, Variants};

const ISA: &str = "--card pc-dio24@0x210";

/// The wires of a plug from port A to port B of one chip.
fn plug(chip: usize) -> Vec<Vec<Pin>> {
    (0..8)
        .map(|bit| vec![(chip, A, bit), (chip, B, bit)])
        .collect()
}

/// Runs the test, which must exit with `status`, and never leave a pin driven or drive two ports.
#[track_caller]
fn selftest(guest: &Guest, card: &Card, arguments: &str, status: u8) -> Value {
    card.take_most_ports_driving();
    let output = guest.sh(&format!(
        "dio8255 selftest --loads-disconnected --json {arguments}"
    ));
    assert_eq!(output.status, status, "{output:?}");
    assert_eq!(
        card.take_most_ports_driving(),
        1,
        "ports that drove at once"
    );
    assert_eq!(card.take_most_ports_driving(), 0, "ports that still drive");
    serde_json::from_str(&output.stdout).unwrap()
}

/// The kind and the pins of each fault that one check found.
fn faults(report: &Value, check: &str) -> Value {
    let checks = report["checks"].as_array().unwrap();
    let check = checks.iter().find(|c| c["name"] == check).unwrap();
    let faults = check["faults"].as_array().unwrap().iter();
    faults.map(|f| json!([f["kind"], f["pins"]])).collect()
}

/// A good card with a good plug passes by this route, and one wire less does not.
#[track_caller]
fn assert_proves(guest: &Guest, card: &Card, options: &str, route: &str) {
    let arguments = format!("{options} --loopback A:B");
    card.join(plug(0));
    let report = selftest(guest, card, &arguments, 0);
    assert_eq!(
        (&report["route"], &report["passed"]),
        (&json!(route), &json!(true))
    );
    assert_eq!(report["checks"][4]["result"], "pass");
    assert_eq!(report["kernel"], guest.ok("uname -r"));

    card.join(plug(0)[..7].to_vec());
    let report = selftest(guest, card, &arguments, 5);
    assert_eq!(faults(&report, "loopback")[0][0], "open");
    card.join(Vec::new());
}

#[test]
fn selftest_passes_what_is_sound_and_names_what_is_not() {
    let [isa, pci, mapped] =
        [Model::isa(0x210), Model::pci_dio24(), Model::ni_pci_dio96()].map(Card::new);
    let guest = Guest::with(&[&isa, &pci, &mapped]).iommu().boot();

    for (card, options, route) in [
        (&isa, ISA, "ioperm"),
        (&isa, ISA, "devport"),
        (&pci, "pci-dio24", "ioperm"),
        (&pci, "pci-dio24", "devport"),
        (&pci, "pci-dio24", "sysfs"),
        (&mapped, "ni-pci-dio-96", "sysfs"),
    ] {
        guest.check(&format!("{options} passes through {route}"), || {
            assert_proves(&guest, card, &format!("{options} --backend {route}"), route);
        });
    }

    let with_plug = |nets, status| {
        isa.join(nets);
        selftest(&guest, &isa, &format!("{ISA} --loopback A:B"), status)
    };
    guest.check("a stuck pin is named, with no plug", || {
        guest.start_afresh();
        isa.stick(0, C, 0x24, 0x20);
        let report = selftest(&guest, &isa, ISA, 5);
        assert_eq!(
            faults(&report, "read-back"),
            json!([["stuck", ["C2"]], ["stuck", ["C5"]]])
        );
        assert_eq!(
            report["chips"],
            json!([{"kind": "8255A", "resting": {"A": 255, "B": 255, "C": 0xfb}}])
        );
    });
    guest.check("an open wire is named", || {
        guest.start_afresh();
        let mut nets = plug(0);
        nets.remove(3);
        assert_eq!(
            faults(&with_plug(nets, 5), "loopback"),
            json!([["open", ["A3", "B3"]]])
        );
    });
    guest.check("a short is named", || {
        let mut nets = plug(0);
        let other = nets.remove(6);
        nets[5].extend(other);
        let expected = json!([["short", ["A5", "A6", "B5", "B6"]]]);
        assert_eq!(faults(&with_plug(nets, 5), "shorts"), expected);
    });
    guest.check("a crossed pair is named", || {
        let mut nets = plug(0);
        (nets[1][1], nets[2][1]) = ((0, B, 2), (0, B, 1));
        let expected = json!([["crossed", ["A1", "B2"]], ["crossed", ["A2", "B1"]]]);
        assert_eq!(faults(&with_plug(nets, 5), "loopback"), expected);
    });
    guest.check(
        "a chip with every variant passes, and a plug finds its shorted pin",
        || {
            guest.start_afresh();
            isa.set_variants(Variants::ALL);
            let report = selftest(&guest, &isa, ISA, 0);
            assert_eq!(report["chips"][0]["kind"], "8255A");
            assert_eq!(isa.pins(), [0xff; 3]);
            assert_proves(&guest, &isa, ISA, "ioperm");

            isa.join(plug(0));
            isa.stick(0, A, 0x08, 0x00);
            let report = selftest(&guest, &isa, &format!("{ISA} --loopback A:B"), 5);
            assert_eq!(faults(&report, "read-back"), json!([]));
            assert_eq!(
                faults(&report, "loopback"),
                json!([["stuck", ["A3", "B3"]]])
            );
            isa.set_variants(Variants::default());
        },
    );
    guest.check("an empty slot fails", || {
        guest.start_afresh();
        let output = guest.sh("dio8255 selftest pc-dio24@0x300 --loads-disconnected");
        assert_eq!(output.status, 5, "{output:?}");
        assert!(output.stdout.contains("no card answers"), "{output:?}");
        assert_eq!(isa.take_trace(), "");
    });
    guest.check(
        "a daemon's card is left alone; once tested, it is set up afresh",
        || {
            guest.start_afresh();
            let daemon = serve(&guest, ISA);
            guest.ok("dio8255 mode A=out; dio8255 set A=0xff");
            isa.take_changes();
            guest.fails(3, "dio8255 selftest --loads-disconnected");
            assert!(isa.take_changes().is_empty());
            kill(&guest, daemon, "TERM");
            guest.ok("dio8255 selftest --loads-disconnected");
            assert_eq!(isa.pins(), [0xff; 3]);
            guest.ok(&format!("dio8255 {ISA} mode B=out; dio8255 set B0=0"));
            assert_eq!(isa.pins(), [0xff, 0xfe, 0xff]);
        },
    );

    guest.check("pci-dio24 passes through vfio", || {
        guest.start_afresh();
        guest.write(
            "/vfio.toml",
            "card.rack = { model = 'pci-dio24', backend = 'vfio' }",
        );
        guest.ok("modprobe vfio_iommu_type1; dio8255 --config /vfio.toml prepare --force");
        assert_proves(&guest, &pci, "--config /vfio.toml", "vfio");
    });
    for (card, keys) in [
        (&isa, "model = 'pc-dio24', base = 0x210"),
        (&mapped, "model = 'ni-pci-dio-96'"),
    ] {
        guest.check(&format!("{keys} passes through comedi"), || {
            let table = format!("card.rack = {{ {keys}, backend = 'comedi' }}");
            guest.write("/comedi.toml", &table);
            guest.ok("dio8255 --config /comedi.toml prepare --force");
            assert_proves(&guest, card, "--config /comedi.toml", "comedi");
        });
    }
}
