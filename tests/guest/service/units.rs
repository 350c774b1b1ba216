//! The units themselves: their form, the daemon's privileges, and the bridges.

use super::{CONFIG, CONFIG_PATH, Site, assert_has};
use crate::rig::A;

const UNITS: [&str; 5] = [
    "dio8255.service",
    "dio8255-sleep.service",
    "dio8255-modbus.service",
    "dio8255-mqtt.service",
    "dio8255-metrics.service",
];
/// Masks from linux/capability.h, as /proc prints them.
const NO_CAPABILITY: &str = "0000000000000000";
const CAP_SYS_RAWIO: &str = "0000000000020000";

pub fn check(site: &Site) {
    form(site);
    privileges(site);
    bridges(site);
}

fn form(site: &Site) {
    let guest = &site.guest;
    let units = UNITS.join(" ");
    guest.check("systemd-analyze verify is silent", || {
        let said = guest.ok(&format!(
            "systemd-analyze verify {units} dio8255-metrics.timer 2>&1"
        ));
        assert_eq!(said, "");
    });
    guest.check("every unit's exposure is 1.5 or lower", || {
        let report = guest.ok(&format!(
            "for unit in {units}; do systemd-analyze security $unit | tail -n 1; done"
        ));
        eprintln!("{report}");
        let rate = |line: &str| line.split(' ').find_map(|word| word.parse::<f32>().ok());
        let ratings: Vec<_> = report.lines().filter_map(rate).collect();
        assert_eq!(ratings.len(), UNITS.len());
        assert!(ratings.iter().all(|&rating| rating <= 1.5));
    });
}

fn privileges(site: &Site) {
    let guest = &site.guest;
    // The distinct values of a field among the daemon's threads.
    let status = |field: &str| {
        let pid = site.property("MainPID");
        guest.ok(&format!(
            "awk '/^{field}:/ {{ print $2 }}' /proc/{pid}/task/*/status | sort -u"
        ))
    };
    guest.check("the daemon has its own user and one capability", || {
        site.running();
        assert_eq!(status("Uid"), guest.ok("id -u dio8255"));
        // The log's thread has none.
        assert_eq!(status("CapPrm"), [NO_CAPABILITY, CAP_SYS_RAWIO].join("\n"));
        assert_eq!(site.journal("warning"), "");
    });
    guest.check("a member of the group cannot reach a card itself", || {
        let writable = format!(
            "su admin -c 'find /run/dio8255 /dev/port {}/ {}/ -writable ! -type l'",
            site.sysfs(&site.pci),
            site.sysfs(&site.mapped)
        );
        assert_eq!(guest.sh(&writable).stdout, "/run/dio8255/dio8255.sock\n");
    });
    guest.check("PCI needs no capability; real time is allowed", || {
        site.reset(
            "daemon = { priority = 40, lock_memory = true }
             card.pci = { model = 'pci-dio24' }
             line.fan = { pin = 'A0', direction = 'output', active_low = true }",
        );
        guest.ok("systemctl start dio8255; dio8255 set fan=on");
        assert_eq!(site.pci.port(0, A), 0xfe);
        assert_eq!(status("CapPrm"), NO_CAPABILITY);
        assert_ne!(status("VmLck"), "0");
        let policy = guest.ok(&format!("chrt -p {}", site.property("MainPID")));
        assert_has(&policy, "SCHED_FIFO");
        assert_has(&policy, "priority: 40");
    });
}

fn bridges(site: &Site) {
    let guest = &site.guest;
    guest.check("the Modbus unit switches a relay on port 502", || {
        site.running();
        guest.ok(
            "echo 'OPTIONS=\"--write --order isa,pci,mapped\"' >>/etc/default/dio8255-modbus
             systemctl start dio8255-modbus",
        );
        // Function 5, which writes coil 0 off.
        guest.await_ok(
            r"printf '\0\1\0\0\0\6\1\5\0\0\0\0' | socat -t 5 - TCP:127.0.0.1:502 >/dev/null
              dio8255 test pump=off",
        );
        assert_eq!(site.isa.port(0, A), 0xfd);
        guest.ok("systemctl stop dio8255-modbus");
    });
    guest.check("the MQTT unit signs in with root's password file", || {
        guest.write(CONFIG_PATH, CONFIG);
        guest.write(
            "/etc/default/dio8255-mqtt",
            "OPTIONS='--broker localhost:1883 --node site --username plant \
             --password-file /run/credentials/dio8255-mqtt.service/password'\n",
        );
        guest.ok("umask 077; echo opensesame >/etc/dio8255/mqtt-password
             socat -u TCP-LISTEN:1883,bind=127.0.0.1 CREATE:/tmp/connect &
             systemctl start dio8255-mqtt");
        guest.await_ok("grep -q opensesame /tmp/connect");
        guest.ok("systemctl stop dio8255-mqtt");
    });
}
