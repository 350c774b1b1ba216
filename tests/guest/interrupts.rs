//! Interrupts by each route: our module, uio_pci_generic and VFIO.
//!
//! The poll is an hour, so a change that the daemon acts on can only have come by interrupt.

use crate::daemon::{kill, serve};
use crate::rig::{A, B, C, Card, Guest, Model, Source, eventually, host};

const PC3: u8 = 0x08;

/// A relay that the daemon turns off as soon as it sees that `stop` is on.
const LINES: &str = "
[line.stop]
pin = 'B0'
direction = 'input'
active_low = true
[line.motor]
pin = 'A0'
direction = 'output'
active_low = true
only_while = { stop = 'off' }
";

/// A card, and the way to work whatever makes it interrupt.
struct Bench<'a> {
    guest: &'a Guest,
    card: &'a Card,
    source: &'a dyn Fn(bool),
}

impl Bench<'_> {
    /// Starts a daemon on the card, with the source at rest, and returns its pid.
    fn start(&self, keys: &str) -> u32 {
        self.guest.start_afresh();
        let config = format!("[card.rack]\n{keys}\npoll = '1h'\n{LINES}");
        self.guest.write("/etc/dio8255/config.toml", &config);
        self.guest.ok("dio8255 prepare");
        let daemon = serve(self.guest, "");
        (self.source)(false);
        daemon
    }

    /// Presses `stop`, which does nothing until the card interrupts.
    fn stop_arrives_by_interrupt(&self) {
        self.card.drive(0, B, 1, 1);
        // The last command gives an interrupt left over from before the time to pass.
        self.guest
            .ok("dio8255 get stop; dio8255 set motor=on; dio8255 test motor=on");
        self.card.drive(0, B, 1, 0);
        self.guest.ok("sleep 0.2");
        assert_eq!(
            self.card.port(0, A),
            0xfe,
            "something other than the interrupt scans"
        );
        (self.source)(true);
        self.card.await_port(0, A, 0xff);
        (self.source)(false);
    }

    fn works_again_and_again(&self) {
        (0..3).for_each(|_| self.stop_arrives_by_interrupt());
    }
}

/// How often the kernel has taken the interrupt whose line in /proc/interrupts matches.
fn taken(guest: &Guest, pattern: &str) -> u64 {
    let count = guest.ok(&format!(
        "awk '/{pattern}/ {{ print $2 }}' /proc/interrupts"
    ));
    count.parse().expect("one such interrupt")
}

fn driver(guest: &Guest, card: &Card) -> String {
    let slot = guest.address(card);
    guest.ok(&format!(
        "basename $(readlink /sys/bus/pci/devices/{slot}/driver)"
    ))
}

#[test]
fn an_interrupt_starts_a_scan_by_every_route() {
    let isa = |base, irq| {
        Card::new(Model {
            irq,
            source: Source::Pc3,
            ..Model::isa(base)
        })
    };
    let (edge, level) = (isa(0x210, 7), isa(0x300, 5));
    let old = Card::new(Model::pci_dio24());
    let new = Card::new(Model {
        id: (0x1307, 0x00db),
        intx_disable: true,
        ..Model::pci_dio24()
    });
    let module = host::build_module(&host::source("packaging/dkms"), "dio8255_irq");
    let guest = &Guest::with(&[&edge, &level, &old, &new])
        .iommu()
        .file("/dio8255_irq.ko", module)
        .boot();
    let by_pc3 = |card: &Card| {
        let card = card.clone();
        move |high: bool| card.drive(0, C, PC3, if high { PC3 } else { 0 })
    };
    let by_pin = |card: &Card| {
        let card = card.clone();
        move |high: bool| card.drive_interrupt_pin(Some(high))
    };
    let (edge_source, level_source) = (by_pc3(&edge), by_pc3(&level));
    let (old_source, new_source) = (by_pin(&old), by_pin(&new));
    let bench = |card, source| Bench {
        guest,
        card,
        source,
    };
    let (on_edge, on_level) = (bench(&edge, &edge_source), bench(&level, &level_source));
    let (on_old, on_new) = (bench(&old, &old_source), bench(&new, &new_source));
    let edge_keys = "model = 'pc-dio24'\nbase = 0x210\nirq = 7";
    let level_keys = "model = 'pc-dio24'\nbase = 0x300\nirq = 5";

    guest.check(
        "without the module the daemon starts, and doctor names the cure",
        || {
            on_edge.start(edge_keys);
            guest.ok("dio8255 set motor=on");
            let report = guest.sh("dio8255 doctor");
            assert_eq!(report.status, 1);
            assert!(
                report.stdout.contains("modprobe dio8255_irq irq=7"),
                "{report:?}"
            );
        },
    );

    guest.check(
        "uio_pci_generic delivers a PCI Express card's interrupt",
        || {
            let daemon = on_new.start("model = 'pcie-dio24'\nirq = true");
            assert_eq!(driver(guest, &new), "uio_pci_generic");
            on_new.works_again_and_again();
            kill(guest, daemon, "TERM");
            assert_eq!(new.intcsr() & 0x41, 0, "the card is not silenced");
            // VFIO needs the older card's line to itself, and these two share one.
            guest.ok("rmmod uio_pci_generic");
        },
    );

    guest.check("the module refuses a bad line whole", || {
        guest.ok("modprobe uio");
        for lines in ["7,0", "7,4", "7,7", "7,99"] {
            assert_ne!(
                guest
                    .sh(&format!("insmod /dio8255_irq.ko irq={lines}"))
                    .status,
                0
            );
            guest.ok("test ! -e /sys/devices/platform/dio8255_irq.7");
        }
    });

    guest.check("a module that only insmod knows is used", || {
        guest.ok("insmod /dio8255_irq.ko");
        on_old.start("model = 'pci-dio24'\nirq = true");
        assert_eq!(driver(guest, &old), "dio8255_irq");
        guest.start_afresh();
        guest.ok("dio8255 prepare --undo");
        guest.ok("test ! -e /sys/module/dio8255_irq || rmmod dio8255_irq");
    });

    guest.check("doctor objects until a reload takes up the module", || {
        on_edge.start(edge_keys);
        guest.ok("cd /lib/modules/*; cp /dio8255_irq.ko kernel/
                  echo kernel/dio8255_irq.ko: kernel/drivers/uio/uio.ko >>modules.dep
                  modprobe dio8255_irq irq=5,7");
        let report = guest.sh("dio8255 doctor");
        assert_eq!(report.status, 1);
        assert!(report.stdout.contains("reload"), "{report:?}");
        guest.ok("dio8255 reload; dio8255 doctor");
        on_edge.stop_arrives_by_interrupt();
    });

    guest.check("the module delivers an edge-triggered ISA line", || {
        on_edge.start(edge_keys);
        guest.ok("grep 'edge.*dio8255_irq' /proc/interrupts; dio8255 doctor");
        on_edge.works_again_and_again();
    });

    guest.check(
        "a level-triggered ISA line that sticks is reported, and polling takes over",
        || {
            let daemon = on_level.start(level_keys);
            let line = "^ *5:.*fasteoi.*dio8255_irq";
            on_level.stop_arrives_by_interrupt();
            level.drive(0, B, 1, 1);
            guest.ok("dio8255 get stop; dio8255 set motor=on");
            level_source(true);
            guest.await_ok("dio8255 status | grep -i storm");
            level.drive(0, B, 1, 0);
            level.await_port(0, A, 0xff);

            kill(guest, daemon, "KILL");
            let before = taken(guest, line);
            guest.ok("sleep 0.3");
            assert_eq!(taken(guest, line), before, "the line is not masked");
            on_level.start(level_keys);
            on_level.stop_arrives_by_interrupt();
        },
    );

    guest.check(
        "the module delivers a PLX bridge's interrupt, also after a reinit",
        || {
            let daemon = on_old.start("model = 'pci-dio24'\nirq = true");
            assert_eq!(driver(guest, &old), "dio8255_irq");
            on_old.works_again_and_again();
            guest.ok("dio8255 reinit");
            on_old.stop_arrives_by_interrupt();

            kill(guest, daemon, "KILL");
            assert!(
                eventually(|| old.intcsr() & 0x40 == 0),
                "a dead daemon left it unmasked"
            );
        },
    );

    guest.check("the module unloads", || {
        guest.start_afresh();
        guest.ok("rmmod dio8255_irq; test ! -e /sys/devices/platform/dio8255_irq.5");
    });

    guest.ok("modprobe vfio_iommu_type1");
    for (bench, model) in [(&on_old, "pci-dio24"), (&on_new, "pcie-dio24")] {
        guest.check(&format!("VFIO delivers a {model}'s interrupt"), || {
            bench.start(&format!("model = '{model}'\nirq = true\nbackend = 'vfio'"));
            assert_eq!(driver(guest, bench.card), "vfio-pci");
            bench.works_again_and_again();
            assert!(taken(guest, "vfio-intx") >= 3);
            // The reset at the daemon's end turns the bridge's interrupt on, with no handler.
            bench.card.drive_interrupt_pin(None);
        });
    }

    guest.check(
        "the module binds an ACCES card, whose C3 is enabled",
        || {
            guest.start_afresh();
            let acces = Model {
                id: (0x494f, 0x0c50),
                source: Source::Pc3,
                ..Model::pci_dio24()
            };
            guest.swap(&new, acces);
            // The emulated bridge takes a low level for a request.
            let source = |asks: bool| new.drive(0, C, PC3, if asks { 0 } else { PC3 });
            let bench = Bench {
                guest,
                card: &new,
                source: &source,
            };
            bench.start("model = 'acces-pci-dio-24h'\nirq = true");
            assert_eq!(driver(guest, &new), "dio8255_irq");
            assert!(new.take_trace().contains("W2+e=00"));
            bench.stop_arrives_by_interrupt();
        },
    );

    guest.check("the kernel has no complaint", || {
        let complaints = guest.sh("dmesg | grep -E 'nobody cared|WARNING|BUG|Unbalanced'");
        assert_eq!(complaints.stdout, "");
    });
}
