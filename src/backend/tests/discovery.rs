use super::*;
use crate::error::ErrorKind::{Config, Hardware};

const OTHER_SLOT: &str = "0000:03:05.0";

fn locate(machine: &Machine, cards: &[&str]) -> Vec<Result<String>> {
    let specs: Vec<_> = cards.iter().map(|card| spec(card)).collect();
    let named: Vec<_> = ["left", "right"].into_iter().zip(&specs).collect();
    let found = machine.host.locate(&named).into_iter();
    found.map(|address| Ok(address?.to_string())).collect()
}

#[test]
fn the_one_card_of_a_model_is_found_without_an_address() {
    let machine = Machine::new();
    machine.plug("0000:00:1f.0", ("8086:2918", &[]));
    machine.plug(SLOT, PCI_DIO24);
    assert_eq!(
        locate(&machine, &["pci-dio24", "pc-dio24@0x210"]),
        [Ok(SLOT.into()), Ok("0x210".into())]
    );
}

#[test]
fn twins_need_a_slot_and_then_keep_it() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    machine.plug(OTHER_SLOT, PCI_DIO24);
    let unnamed = locate(&machine, &["pci-dio24"]).remove(0);
    assert_fails(unnamed, Config, &["card left", SLOT, OTHER_SLOT, "pci = "]);
    let expected = [Ok(OTHER_SLOT.into()), Ok(SLOT.into())];
    for right in ["pci-dio24@03:04.0", "pci-dio24"] {
        assert_eq!(locate(&machine, &["pci-dio24@03:05.0", right]), expected);
    }
}

#[test]
fn a_missing_twin_is_an_error_and_never_takes_the_other_card() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    for missing in ["pci-dio24@03:05.0", "pci-dio24"] {
        let mut found = locate(&machine, &[missing, "pci-dio24@03:04.0"]);
        assert_eq!(found.pop(), Some(Ok(SLOT.into())));
        assert_fails(found.remove(0), Hardware, &["card left", "dio8255 list"]);
    }
}

#[test]
fn another_device_in_the_named_slot_is_refused() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    let opened = machine.open("pci-dio24h@03:04.0");
    assert_fails(opened, Hardware, &["holds a pci-dio24, not a pci-dio24h"]);
}

#[test]
fn the_pci_dio48h_takes_its_bar_from_the_subsystem_id() {
    let both: &[FakeBar] = &[(1, 0xe000, 128, IO), (2, 0xe080, 8, IO)];
    for (subsystem, bars, file) in [
        ("0000:0000", both, "resource1"),
        ("1307:000B", both, "resource2"),
        ("10B5:9050", both, "resource2"),
        ("10B5:9050", &both[..1], "resource1"),
    ] {
        let machine = Machine::new();
        machine.plug(SLOT, ("1307:000b", bars));
        machine.set(SLOT, &format!("PCI_SUBSYS_ID={subsystem}"));
        machine.open("pci-dio48h").unwrap().write(5, 0xa5).unwrap();
        assert_eq!(machine.read(sysfs(SLOT, file))[5], 0xa5, "{subsystem}");
    }
}

#[test]
fn a_described_card_must_not_be_a_listed_card_or_part_of_the_pc() {
    let open = |machine: &Machine, bar, chips, force| {
        let spec = described("generic", |keys| {
            (keys.pci, keys.bar) = (Some(SLOT.into()), Some(bar));
            (keys.chips, keys.force) = (Some(chips), force);
        });
        machine.open_as(&spec, CardUser::Direct)
    };
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    assert_fails(open(&machine, 2, 1, false), Config, &["\"pci-dio24\""]);

    machine.plug(SLOT, ("10b5:9050", &[(2, 0xe080, 8, IO)]));
    machine.set(SLOT, "PCI_CLASS=68000");
    assert_eq!(open(&machine, 2, 2, false).unwrap().route(), "sysfs");
    assert_fails(open(&machine, 2, 3, false), Hardware, &["8 bytes", "12"]);
    assert_fails(open(&machine, 3, 1, false), Hardware, &["no BAR 3"]);

    machine.set(SLOT, "PCI_CLASS=10601");
    assert_fails(open(&machine, 2, 1, false), Config, &["storage", "force"]);
    assert!(open(&machine, 2, 1, true).is_ok());
}
