//! The `comedi` backend, under lockdown and with no IOMMU, where nothing else reaches a card.

use crate::daemon::{kill, serve, status};
use crate::rig::{A, B, Bar, Card, Guest, Model, host};

const FILE: &str = "/etc/dio8255/config.toml";

const LINES: &str = "
[line]
pump = { pin = 'A0', direction = 'output', active_low = true, safe = 'off' }
lamp = { pin = 'A1', direction = 'output', active_low = true, safe = 'hold' }
fan = { pin = 'C7', direction = 'output', only_while = { door = 'on' } }
door = { pin = 'B0', direction = 'input' }
";

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

#[test]
fn comedi_drives_cards_that_lockdown_shuts_off() {
    let pci = Card::new(Model::pci_dio24());
    let isa = Card::new(Model {
        chips: vec![0, 4],
        ..Model::isa(0x300)
    });
    // A PCI-DDA02/12, whose two 8255s follow its analogue outputs as subdevices 1 and 2.
    let bars = [Bar::Absent, Bar::Io(128), Bar::Io(16), Bar::Io(32)];
    let daq = Card::new(Model {
        chips: vec![0, 4],
        ..Model::pci((0x1307, 0x0020), &bars, 2)
    });
    let guest = Guest::with(&[&pci, &isa, &daq])
        .lockdown()
        .program(&host::build_reference(), "reference")
        .boot();
    isa_card(&guest, &isa);
    pci_card(&guest, &pci);
    multifunction_card(&guest, &daq);
}

fn isa_card(guest: &Guest, card: &Card) {
    guest.check("the error and doctor name Comedi", || {
        for name in ["pci-dio24", "cio-dio48@0x300"] {
            let cure = "backend = \"comedi\"";
            let get = format!("dio8255 --card {name} get A");
            assert_has(&guest.fails(4, &get), cure);
            let report = guest.sh(&format!("dio8255 --card {name} doctor"));
            assert_has(&report.stdout, cure);
        }
    });
    guest.check("init writes it, and prepare attaches an ISA card", || {
        guest.ok("dio8255 init CIO-DIO48@0x300 --relays 48 --active-low");
        assert_has(&guest.fails(4, "dio8255 get relay1"), "dio8255 prepare");
        assert_has(&guest.ok("dio8255 prepare"), "/dev/comedi0");
        guest.ok("dio8255 doctor; dio8255 set relay1=on relay48=on");
        assert_eq!(card.pins(), [0xfe, 0xff, 0xff, 0xff, 0xff, 0x7f]);
        card.take_cycles();
        guest.ok("dio8255 prepare");
        assert_eq!(card.take_trace(), "");
    });
    guest.check("an ISA card is not taken for one at another base", || {
        guest.start_afresh();
        let get = "dio8255 --config /dev/null --backend comedi get A --card";
        guest.ok(&format!("{get} cio-dio48@0x300"));
        for other in ["cio-dio48@0x310", "cio-dio48@0x304", "pc-dio24@0x304"] {
            assert_has(&guest.fails(4, &format!("{get} {other}")), "Comedi has no");
        }
    });
    guest.check("a wrong base fails through Comedi too", || {
        guest.start_afresh();
        guest.ok(&format!(
            "rm {FILE}; modprobe -r 8255; dio8255 init pc-dio24@0x340 --relays 8 --active-low; dio8255 prepare"
        ));
        assert_has(&guest.fails(5, "dio8255 serve"), "no card answers");
    });
    guest.check("the base is corrected without a reboot", || {
        guest.ok(&format!("sed -i s/0x340/0x300/ {FILE}"));
        assert_has(&guest.fails(4, "dio8255 prepare"), "prepare --force");
        let in_use = "exec 3</dev/comedi0; dio8255 prepare --force 3<&-; exit $?";
        assert_has(&guest.fails(4, in_use), "is using");
        guest.ok("dio8255 prepare --force; dio8255 reinit; dio8255 set relay1=on");
        assert_eq!(card.port(0, A), 0xfe);
    });
    guest.check("--force keeps a node that another card of the file has", || {
        card.take_cycles();
        guest.ok(&format!(
            "printf '[card.second]\nmodel = \"pc-dio24\"\nbase = 0x340\nbackend = \"comedi\"' >>{FILE}
             sed -i 's/^pin = \"/&rack:/' {FILE}"
        ));
        assert_has(&guest.fails(4, "dio8255 prepare --force"), "`device`");
        assert_eq!(card.take_trace(), "");
    });
}

fn pci_card(guest: &Guest, card: &Card) {
    let slot = guest.address(card);
    let node = format!("/dev/$(ls /sys/bus/pci/devices/{slot}/comedi)");
    guest.check("direct commands set a card up once, and read back", || {
        guest.start_afresh();
        let table = "[card.rack]\nmodel = 'pci-dio24'\nbackend = 'comedi'\n";
        guest.write(FILE, &format!("{table}{LINES}"));
        guest.ok("dio8255 prepare; dio8255 set lamp=on");
        assert_eq!(card.pins(), [0xfd, 0xff, 0x7f]);
        card.take_changes();
        guest.ok("dio8255 pulse pump 10ms; dio8255 test lamp=on door=on");
        let moves = [[0xfc, 0xff, 0x7f], [0xfd, 0xff, 0x7f]];
        assert_eq!(card.take_changes(), moves);
        assert_eq!(status(guest, "")["cards"][0]["backend"], "comedi");

        card.power_cycle();
        guest.fails(5, "dio8255 set pump=on");
        guest.ok("dio8255 reinit; dio8255 set lamp=on");
        assert_eq!(card.pins(), [0xfd, 0xff, 0x7f]);
    });
    guest.check(
        "a daemon adopts it, keeps rules and shuts others out",
        || {
            card.take_changes();
            let daemon = serve(guest, "");
            guest.fails(1, &format!("reference set {node} 0 1 1"));
            assert!(card.take_changes().is_empty());
            guest.ok("dio8255 set fan=on");
            card.drive(0, B, 1, 0);
            guest.await_ok("dio8255 test fan=off");
            assert_eq!(card.pins(), [0xfd, 0xfe, 0x7f]);
            card.take_changes();
            kill(guest, daemon, "KILL");
            guest.ok("dio8255 safe");
            kill(guest, serve(guest, ""), "TERM");
            assert!(card.take_changes().is_empty());
        },
    );
    guest.check("a running card goes to Comedi only by force", || {
        guest.ok(&format!(
            "echo {slot} >/sys/bus/pci/drivers/8255_pci/unbind"
        ));
        assert_has(&guest.fails(3, "dio8255 prepare"), "--force");
        assert_eq!(card.port(0, A), 0xfd);
        guest.ok("dio8255 prepare --force");
        assert_eq!(card.port(0, A), 0xff);
        // Comedi has made every pin an input, and the daemon learns that from it.
        serve(guest, "");
        guest.ok("dio8255 test lamp=off; dio8255 set lamp=on");
        assert_eq!(card.port(0, A), 0xfd);
    });
    guest.check("a daemon finds a card again that Comedi let go of", || {
        let driver = "/sys/bus/pci/drivers/8255_pci";
        guest.ok(&format!("echo {slot} >{driver}/unbind"));
        guest.fails(5, "dio8255 get door");
        guest.ok(&format!("echo {slot} >{driver}/bind"));
        guest.await_ok("dio8255 reinit");
        guest.ok("dio8255 set lamp=on");
        assert_eq!(card.port(0, A), 0xfd);
    });
}

fn multifunction_card(guest: &Guest, card: &Card) {
    guest.check("model comedi has the 8255s of any device", || {
        guest.start_afresh();
        let node = guest.ok(&format!(
            "modprobe cb_pcidda; echo /dev/$(ls /sys/bus/pci/devices/{}/comedi)",
            guest.address(card)
        ));
        guest.ok(&format!(
            "rm {FILE}; dio8255 init comedi@{node} --relays 25 --active-low; dio8255 prepare; dio8255 doctor
             dio8255 set relay2=on relay25=on"
        ));
        assert_eq!(card.pins(), [0xfd, 0xff, 0xff, 0xfe, 0xff, 0xff]);

        guest.start_afresh();
        let table = format!("card.daq = {{ model = 'comedi', device = '{node}', chips = 3 }}");
        guest.write(FILE, &table);
        assert_has(&guest.fails(5, "dio8255 get A"), "2 8255 subdevices");
    });
}

/// Checks for a guest without lockdown, which alone can load the unsigned module `per_pin_dio`.
/// `isa` is a card at 0x300.
pub fn device_that_is_no_8255(guest: &Guest, isa: &Card) {
    let mask = |name: &str| -> u32 {
        let text = guest.ok(&format!("cat /sys/module/per_pin_dio/parameters/{name}"));
        text.parse().unwrap()
    };
    guest.check("a device with a direction for each pin is driven", || {
        guest.start_afresh();
        let node = guest.ok("insmod /per_pin_dio.ko; ls /sys/devices/per_pin_dio/comedi");
        guest.write(
            FILE,
            &format!(
                "card.usb = {{ model = 'comedi', device = '/dev/{node}' }}
                 line.pump = {{ pin = 'A5', direction = 'output', active_low = true }}
                 line.fan = {{ pin = 'C6', direction = 'output', active_low = true }}"
            ),
        );
        guest.ok("dio8255 set pump=on fan=on");
        // Port A and the upper half of port C. No other relay clicked on the way.
        assert_eq!(mask("outputs"), 0xf0_00ff);
        assert_eq!((mask("levels"), mask("were_low")), (0xbf_ffdf, 0x40_0020));
        guest.ok("dio8255 mode B=out --force; dio8255 set B3=0; dio8255 test pump=on");
        assert_eq!((mask("outputs"), mask("levels")), (0xf0_ffff, 0xbf_f7df));
        guest.ok("dio8255 reinit");
        assert_eq!((mask("outputs"), mask("levels")), (0xf0_00ff, 0xff_ffff));
    });
    guest.check("one that cannot split port C is refused", || {
        guest.ok("echo 8 >/sys/module/per_pin_dio/parameters/group");
        assert_has(&guest.fails(3, "dio8255 reinit"), "not an 8255");
        assert_eq!(mask("outputs"), 0);
    });
    guest.check("a reload that adds a stuck device delays no timer", || {
        guest.start_afresh();
        let node = guest.ok("echo /dev/$(ls /sys/devices/per_pin_dio/comedi)");
        let config = "card.isa = { model = 'pc-dio24', base = 0x300 }
            line.pump = { pin = 'isa:A0', direction = 'output', active_low = true }\n";
        guest.write(FILE, config);
        serve(guest, "");
        let usb = format!("card.usb = {{ model = 'comedi', device = '{node}' }}");
        guest.write(FILE, &format!("{config}{usb}"));
        let stuck = "/sys/module/per_pin_dio/parameters/stuck";
        guest.ok(&format!(
            "echo 1 >{stuck}; reference get {node} 0 0 >/dev/null &
             until grep -q msleep /proc/$!/stack; do sleep 0.1; done
             dio8255 pulse --detach pump 2s"
        ));
        assert_has(&guest.fails(4, "dio8255 reload"), "takes too long");
        assert_eq!(isa.port(0, A), 0xff);
        guest.ok(&format!(
            "echo 0 >{stuck}; dio8255 reload; dio8255 get usb:A"
        ));
    });
}
