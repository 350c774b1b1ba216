use super::*;
use crate::{
    backend::Verdict,
    card::{Backend, IrqKey},
};

/// Each finding that is not ok, as `Verdict check: message -> fix`.
fn troubles(machine: &Machine, spec: &Spec, served: bool) -> Vec<String> {
    let address = machine.host.locate(&[("rack", spec)]).remove(0).unwrap();
    let findings = machine.host.diagnose(spec, &address, served).into_iter();
    findings
        .filter(|finding| finding.verdict != Verdict::Ok)
        .map(|f| {
            format!(
                "{:?} {}: {} -> {}",
                f.verdict,
                f.check,
                f.message,
                f.fix.unwrap()
            )
        })
        .collect()
}

#[track_caller]
fn assert_troubles(machine: &Machine, spec: &Spec, expected: &[&[&str]]) {
    let found = troubles(machine, spec, false);
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for (trouble, words) in found.iter().zip(expected) {
        assert!(words.iter().all(|word| trouble.contains(word)), "{trouble}");
    }
}

fn healthy() -> Machine {
    let machine = Machine::new();
    machine.grant_raw_io();
    machine.write("proc/ioports", "0000-0cf7 : PCI Bus 0000:00\n");
    machine.plug(SLOT, PCI_DIO24);
    machine
}

#[test]
fn a_healthy_machine_has_no_troubles() {
    for card in ["pc-dio24@0x210", "pci-dio24"] {
        assert_troubles(&healthy(), &spec(card), &[]);
    }
}

#[test]
fn missing_rights_matter_only_without_a_daemon() {
    let isa = spec("pc-dio24@0x210");
    for (file, text) in [
        ("proc/self/status", "CapEff:\t000001fffffdffff\n"),
        ("proc/self/uid_map", "0 100000 65536\n"),
    ] {
        let machine = healthy();
        machine.write(file, text);
        assert_troubles(
            &machine,
            &isa,
            &[&["Problem rights", "CAP_SYS_RAWIO", "usermod"]],
        );
        assert!(troubles(&machine, &isa, true).is_empty());
    }
    let devport = isa.with_backend(Backend::Devport).unwrap();
    assert_troubles(&healthy(), &devport, &[&["Problem rights", "dev/port"]]);
}

#[test]
fn ports_are_in_conflict_or_unknown() {
    let (machine, isa) = (healthy(), spec("pc-dio24@0x210"));
    machine.write("proc/ioports", "0210-0213 : 8255\n");
    assert_troubles(
        &machine,
        &isa,
        &[&["Problem ports", "-> stop", "modprobe -r 8255"]],
    );
    machine.write("proc/ioports", "0000-0000 : 8255\n");
    assert_troubles(&machine, &isa, &[&["Warning ports", "sudo dio8255 doctor"]]);
}

#[test]
fn a_bound_driver_comes_with_the_command_that_frees_the_card() {
    let machine = healthy();
    machine.bind(SLOT, "8255_pci");
    let words: &[&str] = &["Problem driver", "8255_pci", "sudo dio8255 prepare"];
    assert_troubles(&machine, &spec("pci-dio24"), &[words]);
}

#[test]
fn under_lockdown_each_step_to_vfio_is_named_in_turn() {
    let (machine, pci) = (healthy(), spec("pci-dio24"));
    machine.lock_down();
    let isa = spec("pc-dio24@0x210");
    assert_troubles(&machine, &isa, &[&["Problem lockdown", "Secure Boot"]]);
    assert_troubles(&machine, &pci, &[&["Problem iommu", "intel_iommu=on"]]);

    machine.join_iommu_group(SLOT);
    assert_troubles(
        &machine,
        &pci,
        &[&["Problem module", "not loaded", "prepare"]],
    );

    machine.bind(SLOT, "vfio-pci");
    assert_troubles(&machine, &pci, &[&["modprobe vfio_iommu_type1"]]);

    machine.write("sys/module/vfio_iommu_type1/refcnt", "");
    machine.write("dev/vfio/7", "");
    assert_troubles(&machine, &pci, &[&["Problem route", "systemctl start"]]);
    assert!(troubles(&machine, &pci, true).is_empty());

    machine.plug("0000:03:05.0", ("8086:100e", &[]));
    machine.bind("0000:03:05.0", "e1000");
    machine.join_iommu_group("0000:03:05.0");
    assert_troubles(
        &machine,
        &pci,
        &[&["iommu", "0000:03:05.0", "e1000"], &["route"]],
    );
}

#[test]
fn an_interrupt_needs_its_module() {
    let machine = healthy();
    let isa = described("pc-dio24", |keys| {
        (keys.base, keys.irq) = (Some("0x210".into()), Some(IrqKey::Line(7)));
    });
    let pci = described("pci-dio24", |keys| keys.irq = Some(IrqKey::Enabled(true)));
    assert_troubles(
        &machine,
        &isa,
        &[&["interrupt", "modprobe dio8255_irq irq=7"]],
    );
    assert_troubles(&machine, &pci, &[&["interrupt", "dio8255_irq", "prepare"]]);

    machine.write("sys/devices/platform/dio8255_irq.7/uio/uio3/name", "");
    machine.write("dev/uio3", "");
    assert_troubles(&machine, &isa, &[]);
}
