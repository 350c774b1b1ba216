//! Installing by the README, upgrading, removing and purging.

use std::fs;

use super::{CONFIG, CONFIG_PATH, NEXT, SAFE, SOURCE, Site, assert_has};
use crate::rig::{A, Card, host};

/// The README's install steps, for the card that a step's comment names, ISA or PCI.
pub fn readme_steps(bus: &str) -> Vec<String> {
    let readme = fs::read_to_string(host::source("README.md")).unwrap();
    let (_, section) = readme.split_once("\n## Install\n").expect("the section");
    let (section, _) = section.split_once("\n## ").expect("the next section");
    let for_bus = |step: &&str| match step.split_once('#') {
        Some((_, comment)) if step.contains(" init") => comment.contains(bus),
        _ => true,
    };
    let blocks = section.split("```sh\n").skip(1);
    let steps = blocks.flat_map(|block| block.lines().take_while(|line| *line != "```"));
    steps.filter(for_bus).map(str::to_owned).collect()
}

/// Runs a command in a new login of `user`.
pub fn login(user: &str, command: &str) -> String {
    let command = command.replace('\'', r"'\''");
    format!("su -l {user} -c 'cd {SOURCE}; {command}'")
}

/// Follows the steps, each as `adapt` changes it.
pub fn follow_readme(site: &Site, bus: &str, card: &Card, adapt: fn(&str) -> String) {
    let steps = readme_steps(bus);
    // The host has run the first.
    assert!(steps[0].starts_with("packaging/build-deb"), "{steps:?}");
    for step in &steps[1..] {
        site.guest.ok(&login("admin", &adapt(step)));
    }
    assert!(!steps.last().unwrap().contains("sudo"));
    assert_eq!(card.port(0, A), 0xfe);
}

pub fn install(site: &Site) {
    let guest = &site.guest;
    guest.check("the guest has the Debian that was asked for", || {
        let release = guest.ok(". /etc/os-release; echo $VERSION_CODENAME $(uname -r)");
        assert_eq!(release, host::suite() + " " + &host::kernel_release());
    });
    guest.check("installing touches no card and starts nothing", || {
        site.forget();
        guest.ok(&format!("dpkg -i {SOURCE}/target/debian/dio8255_*.deb"));
        assert_eq!(site.named().map(Card::take_trace), ["", "", ""]);
        assert_eq!(site.driver(&site.pci), "8255_pci");
        let units = "dio8255 dio8255-modbus dio8255-mqtt dio8255-metrics.timer";
        let states = format!("systemctl is-enabled {units}; systemctl is-active {units}");
        let expected = "disabled\n".repeat(4) + &"inactive\n".repeat(4);
        assert_eq!(guest.sh(&states).stdout, expected);
        guest.fails(1, &format!("test -e {CONFIG_PATH}"));
    });
    guest.check("the README's steps switch a relay on an ISA card", || {
        follow_readme(site, "ISA", &site.isa, str::to_owned);
    });
    guest.check("a user outside the group is told its name", || {
        let said = guest.fails(4, &login("outsider", "dio8255 set relay1=off"));
        assert_has(&said, "group dio8255");
        assert_eq!(site.isa.port(0, A), 0xfe);
    });
    super::defaults::stop_and_kill(site);
    guest.check("the README's steps switch a relay on a PCI card", || {
        guest.ok("dpkg --purge dio8255");
        follow_readme(site, "PCI", &site.pci, str::to_owned);
    });
    guest.check("manual pages and the Python client are found", || {
        guest.ok("grep -q 'class Client' /usr/lib/python3/dist-packages/dio8255/__init__.py");
        guest.ok("man -w dio8255 dio8255-set dio8255-bridge-mqtt");
        guest.ok("man -w dio8255-config dio8255-files dio8255-limits");
    });
}

pub fn upgrade(site: &Site) {
    let guest = &site.guest;
    let upgrade = format!("dpkg -i {SOURCE}/target/next/dio8255_*.deb 2>&1");
    guest.check("an upgrade moves only lines with a safe state", || {
        site.running();
        let pid = site.property("MainPID");
        guest.ok(&upgrade);
        assert_eq!(guest.ok("dpkg-query -Wf '${Version}' dio8255"), NEXT);
        assert_ne!(site.property("MainPID"), pid);
        assert_eq!(site.property("ActiveState"), "active");
        site.assert_moves(&[SAFE]);
        assert_eq!(guest.ok(&format!("cat {CONFIG_PATH}")), CONFIG.trim());
    });
    guest.check("an upgrade with a bad file keeps the old daemon", || {
        site.running();
        let pid = site.property("MainPID");
        guest.ok(&format!("echo nonsense >>{CONFIG_PATH}"));
        assert_has(&guest.ok(&upgrade), "systemctl restart dio8255");
        assert_eq!(site.property("MainPID"), pid);
        site.assert_moves(&[]);
    });
    guest.check("so does one with a file that would move a pin", || {
        site.running();
        let pid = site.property("MainPID");
        guest.ok(&format!("sed -i /^lamp/s/true/false/ {CONFIG_PATH}"));
        guest.ok("dio8255 check");
        assert_has(&guest.ok(&upgrade), "cannot take up");
        assert_eq!(site.property("MainPID"), pid);
        assert_eq!(site.property("ActiveState"), "active");
        site.assert_moves(&[]);
    });
}

pub fn remove(site: &Site) {
    let guest = &site.guest;
    guest.check("removal takes the safe states and keeps the file", || {
        site.running();
        guest.ok("dpkg --remove dio8255");
        site.assert_moves(&[SAFE]);
        assert_eq!(guest.ok(&format!("cat {CONFIG_PATH}")), CONFIG.trim());
        guest.fails(1, "pidof dio8255");
    });
    guest.check("a purge ends direct outputs and leaves nothing", || {
        guest.ok(&format!(
            "dpkg -i {SOURCE}/target/debian/dio8255_*.deb
             systemctl enable dio8255 dio8255-modbus dio8255-metrics.timer
             {}",
            super::ALL_ON
        ));
        site.forget();
        let ids = guest.ok("echo -uid $(id -u dio8255) -o -gid $(id -g dio8255)");
        guest.ok("dpkg --purge dio8255");
        site.assert_moves(&[SAFE]);
        // man-db keeps copies of the pages that were read, and clears them by itself.
        let left = guest.ok(&format!(
            "find /dev /etc /run /sys/devices /tmp /usr /var -path /var/cache/man -prune -o \
                 -name '*dio8255*' -print -o \\( {ids} \\) -print
             grep -l dio8255 /etc/passwd /etc/group /etc/shadow /etc/gshadow \
                 /sys/bus/pci/devices/*/driver_override || true
             systemctl list-units --all --no-legend 'dio8255*'"
        ));
        assert_eq!(left, "");
    });
}

pub fn install_without_dpkg(site: &Site) {
    let guest = &site.guest;
    guest.check("the installer gives a service under /usr/local", || {
        guest.ok(&format!(
            "cd {SOURCE}; tar -xf installer.tar
             dpkg-deb -x target/debian/dio8255_*.deb unpacked
             mkdir target/release; mv unpacked/usr/bin/dio8255 target/release
             packaging/install"
        ));
        site.running();
        assert_has(&site.property("ExecStart"), "/usr/local/bin/dio8255");
        guest.ok(&format!("{SOURCE}/packaging/install --uninstall"));
        site.assert_moves(&[SAFE]);
        assert_eq!(guest.ok("find /usr/local -name '*dio8255*'"), "");
    });
}
