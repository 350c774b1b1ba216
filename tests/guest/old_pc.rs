//! The i386 package, on a PC of the kind that has ISA slots.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::rig::{A, Card, Guest, Model, host};

/// Always a release build: which instructions the program has is up to the optimiser.
fn build_package() -> PathBuf {
    let output = Path::new(env!("CARGO_TARGET_TMPDIR")).join("i386");
    host::run(
        Command::new(host::source("packaging/build-deb"))
            .args(["--arch", "i386"])
            .env_remove("BINARY")
            .env("OUTPUT", &output),
    );
    output.join(concat!("dio8255_", env!("CARGO_PKG_VERSION"), "_i386.deb"))
}

/// The instructions of the package's program that use a register of SSE or its successors.
fn sse_instructions(package: &Path) -> Vec<String> {
    let tree = tempfile::tempdir().unwrap();
    host::run(
        Command::new("dpkg-deb")
            .arg("-x")
            .arg(package)
            .arg(tree.path()),
    );
    let program = tree.path().join("usr/bin/dio8255");
    let listing = host::run(Command::new("objdump").arg("-d").arg(program));
    assert!(listing.contains("elf32-i386") && listing.contains("%eax"));
    let is_sse = |line: &&str| {
        ["%xmm", "%ymm", "%zmm"]
            .iter()
            .any(|name| line.contains(name))
    };
    listing.lines().filter(is_sse).map(str::to_owned).collect()
}

#[test]
fn a_pentium_2_installs_the_package_and_switches_a_relay() {
    let package = build_package();
    let card = Card::new(Model::isa(0x210));
    let guest = Guest::with(&[&card])
        .old_pc()
        .copy(&package, "/var/tmp/dio8255.deb")
        .boot();

    guest.check("the PC has a 686 kernel, no SSE and 256 MB", || {
        assert!(guest.ok("uname -r").ends_with("-686"));
        let flags = guest.ok("grep ^flags /proc/cpuinfo");
        assert!(flags.contains("mmx") && !flags.contains("sse"), "{flags}");
        let memory = guest.ok("awk '/^MemTotal/ { print $2 }' /proc/meminfo");
        assert!(memory.parse::<u32>().unwrap() <= 256 * 1024, "{memory} kB");
    });
    guest.check("no part of the program uses SSE, run here or not", || {
        assert_eq!(sse_instructions(&package), [""; 0]);
    });
    guest.check("the package installs, and touches no card", || {
        guest.ok("apt-get install -y /var/tmp/dio8255.deb");
        assert_eq!(guest.ok("dpkg-query -Wf '${Architecture}' dio8255"), "i386");
        assert_eq!(card.take_trace(), "");
    });
    guest.check(
        "a group member switches a relay through the service",
        || {
            guest.ok("dio8255 init pc-dio24@0x210 --relays 8 --active-low
             systemctl enable --now dio8255
             useradd -G dio8255 owner
             su owner -c 'dio8255 set relay1=on'");
            assert_eq!(card.port(0, A), 0xfe);
            card.take_changes();
            guest.ok("su owner -c 'dio8255 pulse relay2 50ms'");
            assert_eq!(
                card.take_changes(),
                [[0xfc, 0xff, 0xff], [0xfe, 0xff, 0xff]]
            );
            assert_eq!(guest.ok("systemctl is-active dio8255"), "active");
        },
    );
    guest.check("the service also goes through Comedi", || {
        guest.ok(
            "systemctl stop dio8255; rm -r /run/dio8255/* /etc/dio8255/config.toml
             dio8255 init pc-dio24@0x210 --relays 8 --active-low --backend comedi
             systemctl start dio8255; dio8255 set relay3=on; dio8255 status | grep comedi",
        );
        assert_eq!(card.port(0, A), 0xfb);
    });
    guest.check("selftest passes the card", || {
        guest.ok("systemctl stop dio8255; dio8255 selftest --loads-disconnected");
        assert_eq!(card.pins(), [0xff; 3]);
    });
    guest.check("every feature is there but TLS, which says why", || {
        guest.ok("dio8255 panel --help; dio8255 bridge modbus --map
             dio8255 watch --help | grep -q -- --vcd");
        let said = guest.fails(3, "dio8255 bridge mqtt --broker 127.0.0.1 --tls");
        assert!(said.contains("SSE2") && said.contains("no TLS"), "{said}");
    });
}
