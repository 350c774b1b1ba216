//! How the service comes by its cards: rights, Comedi, taken ports, /dev/port and interrupts.

use super::package::{login, readme_steps};
use super::{CONFIG, CONFIG_PATH, ON, SAFE, Site, assert_has, debian};
use crate::rig::{A, B, Card, Model};

pub fn check(site: &Site) {
    rights(site);
    comedi(site);
    routes(site);
}

fn rights(site: &Site) {
    let guest = &site.guest;
    guest.check("only the service's reload opens a new PCI card", || {
        let isa = "card.isa = { model = 'pc-dio24', base = 0x210 }\n";
        site.reset(isa);
        guest.ok("dio8255 prepare --undo; systemctl start dio8255");
        guest.write(
            CONFIG_PATH,
            &format!(
                "{isa}card.pci = {{ model = 'pci-dio24' }}
                 line.fan = {{ pin = 'pci:A0', direction = 'output', active_low = true }}"
            ),
        );
        let said = guest.fails(4, "dio8255 reload");
        assert_has(&said, "systemctl reload dio8255");
        guest.ok("systemctl reload dio8255; dio8255 set fan=on");
        assert_eq!(site.pci.port(0, A), 0xfe);
    });
    guest.check("power management is kept off a card", || {
        site.reset(CONFIG);
        let settings = guest.ok(&format!(
            "cd {}; echo auto >power/control; echo 1 >d3cold_allowed
             systemctl start dio8255; cat power/control d3cold_allowed",
            site.sysfs(&site.pci)
        ));
        assert_eq!(settings, "on\n0");
    });
    guest.check("doctor finds a file that the service cannot read", || {
        site.reset(CONFIG);
        let report = guest.sh(&format!("chmod 600 {CONFIG_PATH}; dio8255 doctor"));
        guest.ok(&format!("chmod 644 {CONFIG_PATH}"));
        assert_eq!(report.status, 1);
        assert_has(&report.stdout, "dio8255 cannot read");
    });
}

fn comedi(site: &Site) {
    let guest = &site.guest;
    guest.check("udev keeps Comedi off the named cards only", || {
        site.reset(CONFIG);
        let cards = [&site.other, &site.pci, &site.mapped];
        for card in cards {
            guest.ok(&format!("echo 1 >{}/remove", site.sysfs(card)));
        }
        // As at boot, the cards are all there before udev sees the first.
        guest.ok("modprobe -r 8255_pci; udevadm control --stop-exec-queue");
        site.forget();
        for card in cards {
            // A rescan of every bus would close the bridge to the ISA card.
            let bus = &guest.address(card)[..7];
            guest.ok(&format!("echo 1 >/sys/class/pci_bus/{bus}/rescan"));
        }
        guest.ok("udevadm control --start-exec-queue; udevadm settle");
        assert_eq!(site.driver(&site.other), "8255_pci");
        assert_eq!(site.named().map(Card::take_trace), ["", "", ""]);
        guest.ok("systemctl start dio8255");
        assert_eq!(site.driver(&site.other), "8255_pci");
    });
    guest.check("a card in use through Comedi is not taken", || {
        site.reset(CONFIG);
        let (sysfs, address) = (site.sysfs(&site.pci), guest.address(&site.pci));
        guest.ok(&format!(
            "dio8255 prepare --undo; echo {address} >/sys/bus/pci/drivers_probe; udevadm settle"
        ));
        assert_eq!(site.driver(&site.pci), "8255_pci");
        site.forget();
        let said = guest.fails(
            4,
            &format!("exec 3</dev/$(ls {sysfs}/comedi); dio8255 prepare 3<&-; exit $?"),
        );
        assert_has(&said, "/dev/comedi");
        assert_eq!(site.driver(&site.pci), "8255_pci");
        guest.ok("dio8255 prepare");
        assert_eq!(site.driver(&site.pci), "");
        assert_eq!(site.named().map(Card::take_trace), ["", "", ""]);
    });
    guest.check("ports that a kernel driver holds fail the start", || {
        site.reset(CONFIG);
        guest.ok(
            "modprobe -ra 8255_pci comedi; modprobe comedi comedi_num_legacy_minors=1
             modprobe 8255; reference attach /dev/comedi0 0x210",
        );
        site.forget();
        let started = guest.sh("systemctl start dio8255").status;
        let journal = site.journal("err");
        guest.ok("systemctl stop dio8255");
        let traces = site.named().map(Card::take_trace);
        guest.ok("modprobe -r 8255");
        assert_eq!(started, 1);
        assert_has(&journal, "8255 owns ports 0x210");
        assert_eq!(traces, ["", "", ""]);
    });
}

fn routes(site: &Site) {
    let guest = &site.guest;
    // With so slow a poll, only an interrupt can tell the daemon that the door has opened.
    let pci = "card.pci = { model = 'pci-dio24', irq = true, poll = '1h' }
        line.door = { pin = 'pci:B0', direction = 'input' }
        line.fan = { pin = 'pci:A0', direction = 'output', only_while = { door = 'on' } }\n";
    let door_stops_fan = || {
        guest.ok("dio8255 set fan=on");
        assert_eq!(site.pci.port(0, A), 0xff);
        site.pci.drive_interrupt_pin(Some(false));
        site.pci.drive(0, B, 1, 0);
        site.pci.drive_interrupt_pin(Some(true));
        site.pci.await_port(0, A, 0xfe);
        site.pci.drive_interrupt_pin(None);
        site.pci.drive(0, B, 1, 1);
    };
    guest.check("/dev/port and our module work in the sandbox", || {
        site.reset(&format!(
            "{pci}card.isa = {{ model = 'pc-dio24', base = 0x210, backend = 'devport', irq = 7 }}
             line.pump = {{ pin = 'isa:A0', direction = 'output', active_low = true }}"
        ));
        guest.ok("systemctl start dio8255; dio8255 set pump=on");
        assert_eq!(site.isa.port(0, A), 0xfe);
        assert_eq!(site.driver(&site.pci), "dio8255_irq");
        let pid = site.property("MainPID");
        let nodes = format!("find /proc/{pid}/fd -lname '/dev/uio*' | wc -l");
        assert_eq!(guest.ok(&nodes), "2");
        door_stops_fan();
    });
    guest.check("without our module, uio_pci_generic serves", || {
        site.reset(pci);
        guest.ok(
            "dio8255 prepare --undo; rm /lib/modules/*/dio8255_irq.ko; depmod
             systemctl start dio8255",
        );
        assert_eq!(site.driver(&site.pci), "uio_pci_generic");
        door_stops_fan();
    });
}

#[test]
fn under_lockdown_with_no_iommu_the_readme_leads_through_comedi() {
    let card = Card::new(Model::pci_dio24());
    let guest = debian(&[&card]).lockdown().boot();
    guest.ok(
        "useradd admin; echo 'admin ALL=NOPASSWD: ALL' >/etc/sudoers.d/admin
         echo '127.0.0.1 localhost' $(uname -n) >/etc/hosts",
    );
    let sysfs = format!("/sys/bus/pci/devices/{}", guest.address(&card));
    guest.check("a member of the group switches a relay", || {
        // The host has run the first step.
        for step in &readme_steps("PCI")[1..] {
            guest.ok(&login("admin", step));
        }
        assert_eq!(card.port(0, A), 0xfe);
        assert_has(&guest.ok(&login("admin", "dio8255 status")), "comedi");
        guest.ok(&login("admin", "dio8255 doctor; test ! -w /dev/comedi0"));
    });
    guest.check("a restart or a kill moves no line that holds", || {
        guest.ok(&format!(
            "sed -i '/^.line.relay2.$/a safe = \"hold\"' {CONFIG_PATH}; systemctl reload dio8255"
        ));
        for ending in ["systemctl restart dio8255", "kill -9 $pid"] {
            guest.ok("dio8255 set relay1=on relay2=on");
            assert_eq!(card.port(0, A), ON);
            card.take_changes();
            let pid = guest.ok(&format!(
                "pid=$(systemctl show --value -p MainPID dio8255); {ending}; echo $pid"
            ));
            guest.await_ok(&format!(
                "[ ! -e /proc/{pid} ]; systemctl -q is-active dio8255"
            ));
            assert_eq!(card.take_changes(), [[SAFE, 0xff, 0xff]], "{ending}");
        }
    });
    guest.check("as at boot, udev leaves the card to Comedi", || {
        guest.ok(&format!(
            "systemctl stop dio8255; rm -rf /run/dio8255/*; echo 1 >{sysfs}/remove
             modprobe -r 8255_pci; echo 1 >/sys/class/pci_bus/{}/rescan; udevadm settle
             test -d {sysfs}/comedi; systemctl start dio8255; dio8255 set relay3=on",
            &guest.address(&card)[..7]
        ));
        assert_eq!(card.port(0, A), 0xfb);
    });
}
