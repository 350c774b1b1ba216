//! Tests of finding Comedi's nodes. I/O through them is tested in the QEMU guest.

use super::*;
use crate::{
    card::{Address, Backend},
    error::ErrorKind::{Config, Hardware, Io, Lockdown, Unsupported},
};

/// Gives Comedi a node, for the hardware that has this name in sysfs, if any.
fn add_node(machine: &Machine, name: &str, hardware: Option<&str>) {
    machine.write(format!("dev/{name}"), "");
    let link = machine.path(format!("sys/class/comedi/{name}/device"));
    if let Some(hardware) = hardware {
        symlink(format!("../../{hardware}"), link).unwrap();
    }
}

fn locate(machine: &Machine, cards: &[&str]) -> Result<Address> {
    let specs = Vec::from_iter(cards.iter().map(|card| spec(card)));
    let named = Vec::from_iter(["one", "two"].into_iter().zip(&specs));
    machine.host.locate(&named).pop().unwrap()
}

#[test]
fn a_device_has_the_address_of_its_hardware_by_any_name() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    machine.plug("0000:03:05.0", PCI_DIO24);
    add_node(&machine, "comedi0", Some(SLOT));
    add_node(&machine, "comedi1", Some("0.0"));
    symlink("comedi1", machine.path("dev/daq")).unwrap();
    for (card, address) in [
        ("comedi@/dev/comedi0", SLOT),
        ("pci-dio24@/dev/comedi0", SLOT),
        ("comedi@/dev/daq", "/dev/comedi1"),
    ] {
        assert_eq!(locate(&machine, &[card]), address.parse(), "{card}");
    }
    let twice = locate(&machine, &["pci-dio24@03:04.0", "comedi@/dev/comedi0"]);
    assert_fails(twice, Config, &["card two", "also card one"]);
    assert_fails(
        locate(&machine, &["pci-7224@/dev/comedi0"]),
        Hardware,
        &["holds a pci-dio24"],
    );
}

#[test]
fn only_a_node_of_comedis_is_taken_for_a_device() {
    let machine = Machine::new();
    machine.write("dev/other", "");
    add_node(&machine, "comedi0_subd0", None);
    for device in ["other", "comedi0_subd0"] {
        let found = locate(&machine, &[&format!("comedi@/dev/{device}")]);
        assert_fails(found, Config, &["not a Comedi device"]);
    }
    let missing = locate(&machine, &["comedi@/dev/comedi4"]);
    assert_fails(missing, Hardware, &["no /dev/comedi4"]);
}

#[test]
fn a_card_that_comedi_lacks_or_has_elsewhere_is_not_opened() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    let survey = |spec: &Spec, at: &str| machine.host.survey_comedi(spec, &at.parse().unwrap());
    let [pci, isa] = ["pci-dio24", "pc-dio24@0x210"].map(spec);
    let [pci, isa] = [pci, isa].map(|card| card.with_backend(Backend::Comedi).unwrap());
    assert_fails(survey(&pci, SLOT), Io, &["dio8255 prepare"]);
    assert_fails(survey(&isa, "0x210"), Io, &["0x210", "dio8255 prepare"]);
    assert_fails(
        machine.open_as(&pci, CardUser::Direct),
        Unsupported,
        &["registers"],
    );

    add_node(&machine, "comedi0", None);
    add_node(&machine, "comedi1", Some(SLOT));
    let elsewhere = survey(&pci.with_device("/dev/comedi0".into()), SLOT);
    assert_fails(elsewhere, Hardware, &["as /dev/comedi1"]);
}

#[test]
fn where_only_comedi_would_work_auto_fails_and_names_it() {
    const FIX: &str = "backend = \"comedi\"";
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    machine.plug("0000:03:05.0", ("1307:00db", PCI_DIO24.1));
    machine.bind(SLOT, "8255_pci");
    machine.lock_down();
    for (card, named) in [
        ("pci-dio24", true),
        ("pc-dio24@0x210", true),
        ("pcie-dio24", false),
        ("104-idi-48@0x300", false),
    ] {
        let error = machine.open(card).unwrap_err();
        assert_eq!(error.kind(), Lockdown, "{error}");
        assert_eq!(error.to_string().contains(FIX), named, "{error}");
        let address = locate(&machine, &[card]).unwrap();
        let findings = machine.host.diagnose(&spec(card), &address, true);
        let mut fixes = findings.iter().filter_map(|finding| finding.fix.as_ref());
        assert_eq!(fixes.any(|fix| fix.contains(FIX)), named, "{findings:?}");
    }
}
