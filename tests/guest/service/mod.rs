//! The Debian package, in a guest with real systemd and udev.
//!
//! The package is built by `packaging/build-deb`, so from a release build unless `BINARY` names
//! another.

mod cards;
mod defaults;
mod endings;
mod monitoring;
mod package;
mod sleep;
mod units;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::rig::{A, Bar, Card, Guest, Model, Setup, host};

const CONFIG_PATH: &str = "/etc/dio8255/config.toml";
const SOURCE: &str = "/home/admin/dio8255";
/// A version later than any release.
const NEXT: &str = "9999";

/// On each card A0 is safe off, with or without saying so, and A1 holds. All are active-low. Polling is slow,
/// to leave the emulated processor to systemd.
const CONFIG: &str = r#"
[card]
isa = { model = "pc-dio24", base = 0x210, poll = "1s" }
pci = { model = "pci-dio24", poll = "1s" }
mapped = { model = "ni-pci-dio-96", poll = "1s" }

[line]
pump = { pin = "isa:A0", direction = "output", active_low = true, safe = "off" }
lamp = { pin = "isa:A1", direction = "output", active_low = true, safe = "hold" }
fan = { pin = "pci:A0", direction = "output", active_low = true }
sign = { pin = "pci:A1", direction = "output", active_low = true, safe = "hold" }
horn = { pin = "mapped:0.A0", direction = "output", active_low = true, safe = "off" }
latch = { pin = "mapped:0.A1", direction = "output", active_low = true, safe = "hold" }
"#;
const ALL_ON: &str = "dio8255 set pump=on lamp=on fan=on sign=on horn=on latch=on";
/// Port A with both lines on, and after the safe states.
const ON: u8 = 0xfc;
const SAFE: u8 = 0xfd;

/// Where the packages are: this version's, and the same program as version [`NEXT`].
static PACKAGES: LazyLock<[PathBuf; 2]> = LazyLock::new(|| {
    let build = || Command::new(host::source("packaging/build-deb"));
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let next = scratch.join("next");
    host::run(&mut build());
    host::run(build().env("VERSION", NEXT).env("OUTPUT", &next));
    [scratch.with_file_name("debian"), next]
});

fn packages(directory: &Path) -> impl Iterator<Item = PathBuf> {
    let entries = directory.read_dir().unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| !path.to_string_lossy().ends_with("_i386.deb"))
}

/// A guest that has the packages at hand, where a build would leave them.
fn debian(cards: &[&Card]) -> Setup {
    let root = host::debian_root(&["dbus", "man-db", "socat", "sudo"]);
    // Indexing manual pages would add many seconds to each run of dpkg.
    let setup = Guest::with(cards).systemd(&root);
    let mut setup = setup.file("/var/lib/dpkg/info/man-db.postinst", "#!/bin/sh\n");
    for (from, to) in PACKAGES.iter().zip(["debian", "next"]) {
        for package in packages(from) {
            let name = package.file_name().unwrap().display();
            setup = setup.copy(&package, &format!("{SOURCE}/target/{to}/{name}"));
        }
    }
    setup
}

/// The guest and its cards. [`CONFIG`] names all but `other`, which is Comedi's.
struct Site {
    guest: Guest,
    isa: Card,
    pci: Card,
    mapped: Card,
    other: Card,
}

impl Site {
    fn boot() -> Self {
        let adlink = [Bar::Absent, Bar::Io(128), Bar::Io(16)];
        let [isa, pci, mapped, other] = [
            Model::isa(0x210),
            Model {
                intx_disable: true,
                ..Model::pci_dio24()
            },
            Model::ni_pci_dio96(),
            Model::pci((0x144a, 0x7224), &adlink, 2),
        ]
        .map(Card::new);
        let module = host::build_module(&host::source("packaging/dkms"), "dio8255_irq");
        let path = format!("/lib/modules/{}/dio8255_irq.ko", host::kernel_release());
        let installer = Path::new(env!("CARGO_TARGET_TMPDIR")).join("installer.tar");
        let mut tar = Command::new("tar");
        tar.current_dir(host::source("")).arg("-cf").arg(&installer);
        tar.args(["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs"]);
        tar.args(["LICENSE-APACHE", "LICENSE-MIT", "examples"]);
        host::run(tar.args(["packaging", "systemd", "udev"]));
        let guest = defaults::with_old_package(debian(&[&isa, &pci, &mapped, &other]))
            .file(&path, module)
            .copy(&installer, &format!("{SOURCE}/installer.tar"))
            .program(&host::build_reference(), "reference")
            .boot();
        // udev may still be loading Comedi's drivers, which write to their cards.
        guest.ok("udevadm settle; useradd admin; useradd outsider; depmod
             echo 'admin ALL=NOPASSWD: ALL' >/etc/sudoers.d/admin
             echo '127.0.0.1 localhost' $(uname -n) >/etc/hosts");
        Self {
            guest,
            isa,
            pci,
            mapped,
            other,
        }
    }

    fn named(&self) -> [&Card; 3] {
        [&self.isa, &self.pci, &self.mapped]
    }

    /// Stops the service, and leaves the cards as after a boot with this file.
    fn reset(&self, config: &str) {
        self.guest
            .ok("systemctl stop dio8255; systemctl reset-failed
             rm -rf /run/dio8255/*");
        self.guest.write(CONFIG_PATH, config);
        self.named().into_iter().for_each(Card::power_cycle);
        self.forget();
    }

    /// Has the service running on [`CONFIG`], with every line on.
    fn running(&self) {
        // Resetting also forgets earlier starts, which count towards the unit's limit.
        let state = format!(
            "systemctl reset-failed dio8255; systemctl is-active dio8255; cat {CONFIG_PATH}"
        );
        if self.guest.sh(&state).stdout != format!("active\n{CONFIG}") {
            self.reset(CONFIG);
            self.guest.ok("systemctl start dio8255");
        }
        self.guest.ok(ALL_ON);
        self.assert_ports(ON);
        self.forget();
    }

    fn forget(&self) {
        for card in self.named() {
            card.take_changes();
            card.take_cycles();
        }
    }

    #[track_caller]
    fn assert_ports(&self, levels: u8) {
        assert_eq!(self.named().map(|card| card.port(0, A)), [levels; 3]);
    }

    /// Port A of each named card has taken these levels in turn, and no other pin has moved.
    #[track_caller]
    fn assert_moves(&self, expected: &[u8]) {
        for card in self.named() {
            let pins = |&a: &u8| [&[a], &vec![0xff; card.pins().len() - 1][..]].concat();
            let expected: Vec<_> = expected.iter().map(pins).collect();
            assert_eq!(card.take_changes(), expected);
        }
    }

    fn property(&self, name: &str) -> String {
        self.guest
            .ok(&format!("systemctl show --value -p {name} dio8255"))
    }

    /// What the service logged at this priority or above, since it was last started.
    fn journal(&self, priority: &str) -> String {
        let run = self.property("InvocationID");
        self.guest.ok(&format!(
            "journalctl --sync; journalctl -o cat -p {priority} _SYSTEMD_INVOCATION_ID={run}"
        ))
    }

    fn sysfs(&self, card: &Card) -> String {
        format!("/sys/bus/pci/devices/{}", self.guest.address(card))
    }

    /// The kernel driver that is bound to a PCI card, or nothing.
    fn driver(&self, card: &Card) -> String {
        let link = format!("readlink {}/driver", self.sysfs(card));
        let target = self.guest.sh(&link).stdout;
        target.trim().rsplit('/').next().unwrap().to_owned()
    }
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

#[test]
fn lintian_finds_no_error() {
    let debs: Vec<_> = packages(&PACKAGES[0]).collect();
    assert_eq!(debs.len(), 2, "{debs:?}");
    let options = ["--allow-root", "--fail-on", "error"];
    host::run(Command::new("lintian").args(options).args(debs));
}

#[test]
fn the_package_serves_a_site_from_installation_to_purge() {
    let site = Site::boot();
    package::install(&site);
    units::check(&site);
    monitoring::check(&site);
    endings::check(&site);
    sleep::check(&site);
    cards::check(&site);
    package::upgrade(&site);
    package::remove(&site);
    defaults::upgrade(&site);
    package::install_without_dpkg(&site);
}

#[test]
fn under_lockdown_the_service_drives_a_card_through_vfio() {
    let card = Card::new(Model::pci_dio24());
    let guest = debian(&[&card]).lockdown().iommu().boot();
    guest.ok(&format!("dpkg -i {SOURCE}/target/debian/dio8255_*.deb"));
    guest.write(
        CONFIG_PATH,
        r#"card.rack = { model = "pci-dio24", poll = "1s" }
           line.lamp = { pin = "A0", direction = "output", active_low = true }"#,
    );
    guest.check("the service binds the card and switches a relay", || {
        guest.ok("systemctl start dio8255; dio8255 set lamp=on");
        assert_eq!(card.port(0, A), 0xfe);
        card.take_changes();
    });
    guest.check("a reload and an upgrade do not reset the card", || {
        guest.ok("systemctl reload dio8255");
        let said = guest.ok(&format!("dpkg -i {SOURCE}/target/next/dio8255_*.deb 2>&1"));
        assert_has(&said, "VFIO");
        assert_eq!(guest.ok("dio8255 get lamp"), "lamp=on");
        assert!(card.take_changes().is_empty());
    });
    guest.check("after a restart the relay works again", || {
        guest.ok("systemctl restart dio8255; dio8255 set lamp=off");
        assert_eq!(card.port(0, A), 0xff);
        guest.ok("dio8255 set lamp=on");
        assert_eq!(card.port(0, A), 0xfe);
    });
}

#[test]
fn prepare_moves_a_running_card_to_vfio_only_by_force() {
    let card = Card::new(Model::pci_dio24());
    let guest = Guest::with(&[&card]).iommu().boot();
    let sysfs = format!("/sys/bus/pci/devices/{}", guest.address(&card));
    guest.ok("dio8255 --card pci-dio24 mode A=out; dio8255 --card pci-dio24 set A0=0");
    guest.write(
        CONFIG_PATH,
        "card.rack = { model = 'pci-dio24', backend = 'vfio' }",
    );
    card.take_cycles();

    let prepare = format!("dio8255 --config {CONFIG_PATH} prepare");
    assert_has(&guest.fails(4, &format!("su user -c '{prepare}'")), "sudo");
    guest.ok(&format!("{prepare} --force --mock"));
    assert_has(&guest.fails(3, &prepare), "--force");
    guest.fails(1, &format!("test -e {sysfs}/driver"));

    assert_has(
        &guest.ok(&format!("{prepare} --force")),
        "bound to vfio-pci",
    );
    guest.ok("dio8255 prepare --undo");
    guest.fails(1, &format!("test -e {sysfs}/driver"));
    assert_eq!(guest.ok(&format!("cat {sysfs}/driver_override")), "(null)");
    assert_eq!(card.take_trace(), "");
}
