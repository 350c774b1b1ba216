//! The backends on a made-up machine: temporary files stand for /sys, /proc and /dev.

mod claims;
mod comedi;
mod diagnose;
mod discovery;
mod routes;
mod sequences;
mod watchdog;

use std::{
    fs, io,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use super::{CardUser, Device, Host};
use crate::{
    card::{Keys, Spec},
    error::{ErrorKind, Result},
    hal::PortIo,
};

const SLOT: &str = "0000:03:04.0";

/// A BAR's number, address, length and flags.
type FakeBar = (usize, u64, usize, u64);

const IO: u64 = 0x40101;
const MEMORY: u64 = 0x40200;
const PCI_DIO24: (&str, &[FakeBar]) = ("1307:0028", &[(1, 0xe000, 128, IO), (2, 0xe080, 4, IO)]);

struct Machine {
    host: Host,
    root: TempDir,
}

impl Machine {
    /// Its `ioperm` always refuses, so no test can reach a port.
    fn new() -> Self {
        let root = TempDir::new().unwrap();
        fs::create_dir(root.path().join("run")).unwrap();
        let host = Host {
            root: root.path().into(),
            ioperm: |_| Err(io::Error::from_raw_os_error(libc::EPERM)),
        };
        Self { host, root }
    }

    /// A path whose directory exists.
    fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = self.root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
        fs::write(self.path(path), contents).unwrap();
    }

    fn read(&self, path: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(path)).unwrap()
    }

    fn lock_down(&self) {
        let levels = "none [integrity] confidentiality\n";
        self.write("sys/kernel/security/lockdown", levels);
    }

    fn grant_raw_io(&self) {
        self.write("proc/self/status", "CapEff:\t0000000000020000\n");
    }

    /// Plugs in an enabled card with no driver, whose registers are zeros.
    fn plug(&self, slot: &str, (id, bars): (&str, &[FakeBar])) {
        let mut table = vec!["0x0 0x0 0x0\n".to_owned(); 7];
        for &(bar, start, len, flags) in bars {
            let end = start + len as u64 - 1;
            table[bar] = format!("{start:#018x} {end:#018x} {flags:#018x}\n");
            let len = if flags == MEMORY { 4096 } else { len };
            self.write(sysfs(slot, &format!("resource{bar}")), vec![0; len]);
        }
        self.write(sysfs(slot, "resource"), table.concat());
        self.write(sysfs(slot, "config"), [0, 0, 0, 0, 0x03, 0x01]);
        self.write(sysfs(slot, "enable"), "0\n");
        let id = id.to_uppercase();
        let uevent = format!("PCI_CLASS=FF0000\nPCI_ID={id}\nPCI_SUBSYS_ID={id}\n");
        self.write(sysfs(slot, "uevent"), uevent);
    }

    /// Overrides a field of a card's uevent file.
    fn set(&self, slot: &str, field: &str) {
        let rest = self.read(sysfs(slot, "uevent"));
        self.write(
            sysfs(slot, "uevent"),
            [field.as_bytes(), b"\n", &rest].concat(),
        );
    }

    fn bind(&self, slot: &str, driver: &str) {
        self.set(slot, &format!("DRIVER={driver}"));
        symlink(format!("../{driver}"), self.path(sysfs(slot, "driver"))).unwrap();
    }

    fn join_iommu_group(&self, slot: &str) {
        let member = self.path(format!("sys/kernel/iommu_groups/7/devices/{slot}"));
        let group = self.path("sys/kernel/iommu_groups/7");
        symlink(self.path(sysfs(slot, "")), member).unwrap();
        symlink(group, self.path(sysfs(slot, "iommu_group"))).unwrap();
    }

    fn open_as(&self, spec: &Spec, user: CardUser) -> Result<Device> {
        let address = self.host.locate(&[("rack", spec)]).remove(0)?;
        let opened = self.host.open(spec, &address, user)?;
        Device::new(self.host.clone(), spec, opened)
    }

    fn open(&self, card: &str) -> Result<Device> {
        self.open_as(&spec(card), CardUser::Direct)
    }
}

fn sysfs(slot: &str, file: &str) -> String {
    format!("sys/bus/pci/devices/{slot}/{file}")
}

fn spec(card: &str) -> Spec {
    Spec::parse(card).unwrap()
}

fn described(model: &str, change: impl FnOnce(&mut Keys)) -> Spec {
    let mut keys = Keys {
        model: model.into(),
        ..Keys::default()
    };
    change(&mut keys);
    Spec::resolve(&keys).unwrap()
}

#[track_caller]
fn assert_fails<T>(result: Result<T>, kind: ErrorKind, words: &[&str]) {
    let error = result.err().expect("a failure");
    assert_eq!(error.kind(), kind, "{error}");
    for word in words {
        assert!(error.to_string().contains(word), "no {word:?} in: {error}");
    }
}
