use super::*;
use crate::{
    card::Backend,
    chip::Port,
    error::ErrorKind::{Hardware, Io, Lockdown, NeedsDaemon, Owned, Permission, Usage},
};

/// The second BAR starts partway into its page.
const NI: (&str, &[FakeBar]) = (
    "1093:0160",
    &[(0, 0xfe00_0000, 4096, MEMORY), (1, 0xfe00_1100, 16, MEMORY)],
);

fn with_dev_port() -> Machine {
    let machine = Machine::new();
    machine.write("dev/port", vec![0; 0x10000]);
    machine
}

fn by(card: &str, backend: Backend) -> Spec {
    spec(card).with_backend(backend).unwrap()
}

/// The positions and values of a file's bytes that are not zero.
fn written(machine: &Machine, file: &str) -> Vec<(usize, u8)> {
    let bytes = machine.read(file).into_iter().enumerate();
    bytes.filter(|&(_, byte)| byte != 0).collect()
}

#[test]
fn each_route_moves_one_byte_at_its_place_and_none_outside_the_window() {
    let io_bar = sysfs(SLOT, "resource2");
    let memory_bar = sysfs("0000:04:00.0", "resource1");
    for (card, backend, route, file, start, len) in [
        (
            "pc-dio24@0x210",
            Backend::Auto,
            "devport",
            "dev/port",
            0x210,
            4,
        ),
        (
            "pci-dio24",
            Backend::Devport,
            "devport",
            "dev/port",
            0xe080,
            4,
        ),
        ("pci-dio24", Backend::Auto, "sysfs", &io_bar, 0, 4),
        (
            "ni-pci-dio-96",
            Backend::Auto,
            "sysfs",
            &memory_bar,
            0x100,
            16,
        ),
    ] {
        let machine = with_dev_port();
        machine.plug(SLOT, PCI_DIO24);
        machine.plug("0000:04:00.0", NI);
        let mut device = machine
            .open_as(&by(card, backend), CardUser::Direct)
            .unwrap();
        assert_eq!(device.route(), route);
        assert_eq!(written(&machine, file), [], "{card}: opening wrote");

        device.write(3, 0x8b).unwrap();
        assert_eq!((device.read(3), device.read(len - 2)), (Ok(0x8b), Ok(0)));
        assert_fails(device.write(len, 1), Hardware, &["outside the window"]);
        assert_fails(device.read(u16::MAX), Hardware, &["outside the window"]);
        assert_eq!(written(&machine, file), [(start + 3, 0x8b)], "{card}");
    }
}

#[test]
fn the_mite_window_opens_onto_the_physical_address_before_any_read() {
    let machine = Machine::new();
    machine.plug(SLOT, NI);
    machine.open("ni-pci-dio-96").unwrap();
    let mite = machine.read(sysfs(SLOT, "resource0"));
    assert_eq!(mite[0xc0..0xc4], 0xfe00_1180_u32.to_le_bytes());
}

#[test]
fn when_no_route_works_the_error_says_why_each_failed() {
    let machine = Machine::new();
    let words = ["ioperm: Operation not", "/dev/port: No such", "as root"];
    assert_fails(machine.open("pc-dio24@0x210"), Permission, &words);
}

#[test]
fn a_chosen_backend_does_not_fall_back() {
    let opened = with_dev_port().open_as(&by("pc-dio24@0x210", Backend::Ioperm), CardUser::Direct);
    assert_fails(opened, Permission, &["ioperm"]);
}

#[test]
fn port_routes_refuse_a_memory_bar() {
    let machine = with_dev_port();
    machine.plug(SLOT, NI);
    let opened = machine.open_as(&by("ni-pci-dio-96", Backend::Devport), CardUser::Direct);
    assert_fails(opened, Usage, &["memory", "sysfs"]);
}

#[test]
fn lockdown_is_named_even_where_a_read_would_work() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    machine.lock_down();
    let level = "lockdown (integrity)";
    assert_fails(
        machine.open("pc-dio24@0x210"),
        Lockdown,
        &[level, "Secure Boot"],
    );
    assert_fails(machine.open("pci-dio24"), Lockdown, &[level, "IOMMU"]);
    let chosen = machine.open_as(&by("pci-dio24", Backend::Sysfs), CardUser::Service);
    assert_fails(chosen, Lockdown, &[level, "VFIO"]);
}

#[test]
fn the_command_line_shows_lockdown_only_when_securityfs_does_not() {
    let machine = Machine::new();
    assert_eq!(machine.host.lockdown(), None);
    machine.write("proc/cmdline", "quiet lockdown=confidentiality\n");
    assert_eq!(machine.host.lockdown(), Some("confidentiality"));
    machine.write("sys/kernel/security/lockdown", "[none] integrity\n");
    assert_eq!(machine.host.lockdown(), None);
}

#[test]
fn vfio_needs_an_iommu_its_driver_and_the_daemon() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    let vfio = by("pci-dio24", Backend::Vfio);
    assert_fails(
        machine.open_as(&vfio, CardUser::Service),
        Io,
        &["intel_iommu=on"],
    );
    machine.join_iommu_group(SLOT);
    assert_fails(
        machine.open_as(&vfio, CardUser::Service),
        Io,
        &["vfio-pci", "prepare"],
    );
    machine.bind(SLOT, "vfio-pci");
    assert_fails(machine.open("pci-dio24"), NeedsDaemon, &["resets", "serve"]);
    let sysfs = by("pci-dio24", Backend::Sysfs);
    assert_fails(
        machine.open_as(&sysfs, CardUser::Service),
        Owned,
        &["vfio-pci owns"],
    );
}

#[test]
fn a_bound_driver_is_named_and_nothing_is_written() {
    let machine = Machine::new();
    machine.plug(SLOT, NI);
    machine.bind(SLOT, "8255_pci");
    assert_fails(
        machine.open("ni-pci-dio-96"),
        Owned,
        &["8255_pci", "unbind"],
    );
    assert_eq!(written(&machine, &sysfs(SLOT, "resource0")), []);
}

#[test]
fn a_card_that_the_firmware_left_off_is_enabled_once() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    machine.open("pci-dio24").unwrap();
    assert_eq!(machine.read(sysfs(SLOT, "enable")), b"0\n");

    // These files do not react, so the card stays off, and that is not passed over.
    machine.write(sysfs(SLOT, "config"), [0; 6]);
    assert_fails(machine.open("pci-dio24"), Hardware, &["does not decode"]);
    assert_eq!(machine.read(sysfs(SLOT, "enable")), b"1");
}

#[test]
fn ports_that_the_kernel_has_given_out_are_refused() {
    let machine = with_dev_port();
    machine.write(
        "proc/ioports",
        "0000-0cf7 : PCI Bus 0000:00\n  0210-0213 : 8255\n  0220-022f : SoundBlaster\n  \
         0240-0243 : pcl724\n  0280-028f : 104-dio-48e.0\n",
    );
    let open = |base: &str, force| {
        let spec = described("cio-dio48", |k| {
            (k.base, k.force) = (Some(base.into()), force)
        });
        machine.open_as(&spec, CardUser::Direct)
    };
    assert!(open("0x214", false).is_ok());
    assert_fails(open("0x21c", false), Owned, &["SoundBlaster", "force"]);
    assert!(open("0x21c", true).is_ok());
    for (base, module) in [
        ("0x210", "8255"),
        ("0x240", "pcl724"),
        ("0x288", "gpio-104-dio-48e"),
    ] {
        assert_fails(
            open(base, true),
            Owned,
            &[&format!("modprobe -r {module}`")],
        );
    }
}

#[test]
fn a_program_has_its_card_silenced_and_to_itself_until_it_lets_go() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    let mut bridge = [0; 128];
    bridge[0x4c] = 0x43;
    machine.write(sysfs(SLOT, "resource1"), bridge);
    machine.write(sysfs(SLOT, "resource2"), [1, 2, 3, 4]);
    let open = || machine.host.clone().open_for_program(&spec("pci-dio24"));

    let mut driver = open().unwrap();
    assert_eq!(driver.read_port(0, Port::B), Ok(2));
    assert_eq!(written(&machine, &sysfs(SLOT, "resource1")), [(0x4c, 0x02)]);
    assert_eq!(machine.read(sysfs(SLOT, "resource2")), [1, 2, 3, 4]);
    assert_fails(open(), Owned, &["library"]);
    drop(driver);
    assert!(open().is_ok());
}

#[test]
fn opening_a_card_keeps_power_management_off_it() {
    let machine = Machine::new();
    machine.plug(SLOT, PCI_DIO24);
    machine.write(sysfs(SLOT, "power/control"), "auto\n");
    machine.write(sysfs(SLOT, "d3cold_allowed"), "1\n");
    let is_warned_of = || {
        let address = SLOT.parse().unwrap();
        let findings = machine.host.diagnose(&spec("pci-dio24"), &address, true);
        findings.iter().any(|finding| finding.check == "power")
    };
    assert!(is_warned_of());

    machine.open("pci-dio24").unwrap();
    assert_eq!(machine.read(sysfs(SLOT, "power/control")), b"on");
    assert_eq!(machine.read(sysfs(SLOT, "d3cold_allowed")), b"0");
    // As powertop does.
    machine.write(sysfs(SLOT, "power/control"), "auto\n");
    assert!(!is_warned_of());
}
