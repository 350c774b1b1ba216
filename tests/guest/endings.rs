//! Temporary daemons and supervisors on every backend, and what is left when the kernel itself stops.

use std::path::Path;

use crate::daemon::serve;
use crate::rig::{A, Card, Guest, Model, eventually};

const FILE: &str = "/etc/dio8255/config.toml";

/// All are active-low, so a pin that is an input is off too.
const LINES: &str = "
[line]
pump = { pin = 'A0', direction = 'output', active_low = true, max_on = '1h' }
fan = { pin = 'A1', direction = 'output', active_low = true, safe = 'off' }
lamp = { pin = 'A2', direction = 'output', active_low = true, safe = 'hold' }
";
const ALL_ON: u8 = 0xf8;
const PUMP_OFF: u8 = 0xf9;
const ONLY_LAMP: u8 = 0xfb;
const ALL_OFF: u8 = 0xff;

const TEMPORARY: &str = "$(pidof dio8255-temporary)";
const NO_PROCESS: &str = "[ -z \"$(pidof dio8255 dio8255-temporary dio8255-supervisor)\" ]";

const ISA: &str = "model = 'pc-dio24', base = 0x210";
const PCI: &str = "model = 'pci-dio24'";

fn config(card: &str, backend: &str) -> String {
    format!("card.rack = {{ {card}, backend = '{backend}' }}\n{LINES}")
}

/// Signals a process, and waits until port A has these levels and no process of ours is left.
#[track_caller]
fn assert_ends(guest: &Guest, card: &Card, signal: &str, pid: &str, levels: u8) {
    card.await_port(0, A, ALL_ON);
    card.take_changes();
    guest.ok(&format!("kill -{signal} {pid}"));
    card.await_port(0, A, levels);
    guest.await_ok(NO_PROCESS);
    assert_eq!(card.take_changes(), [[levels, 0xff, 0xff]]);
}

#[test]
fn timed_outputs_end_on_every_backend() {
    let (isa, pci) = (Card::new(Model::isa(0x210)), Card::new(Model::pci_dio24()));
    let guest = Guest::with(&[&isa, &pci])
        .iommu()
        .program(Path::new("/usr/bin/setpriv"), "util-setpriv")
        .boot();
    let start = |model, backend| {
        guest.start_afresh();
        guest.write(FILE, &config(model, backend));
        guest.ok("dio8255 prepare");
    };
    let pulse = || guest.ok("dio8255 set fan=on lamp=on; dio8255 pulse pump 30min & echo $!");
    let daemon = || {
        let pid = serve(&guest, "");
        guest.ok("dio8255 set pump=on fan=on lamp=on");
        pid.to_string()
    };

    for (card, model, backend, signal) in [
        (&isa, ISA, "ioperm", "STOP"),
        (&isa, ISA, "devport", "KILL"),
        (&pci, PCI, "sysfs", "KILL"),
    ] {
        guest.check(&format!("SIGKILL to a pulse on {backend}"), || {
            start(model, backend);
            assert_ends(&guest, card, "KILL", &pulse(), PUMP_OFF);
        });
        guest.check(&format!("SIG{signal} to its daemon on {backend}"), || {
            pulse();
            assert_ends(&guest, card, signal, TEMPORARY, PUMP_OFF);
        });
    }
    guest.check("one of two scripts has its control group ended", || {
        start(ISA, "ioperm");
        guest.ok("mkdir -p /groups; mount -t cgroup2 none /groups; mkdir /groups/first");
        let two_scripts = || {
            guest.ok("dio8255 set lamp=on
                 sh -c 'echo $$ >/groups/first/cgroup.procs; exec dio8255 pulse pump 30min' &");
            isa.await_port(0, A, ONLY_LAMP & !0x01);
            let second = guest.ok("dio8255 pulse fan 30min & echo $!");
            isa.await_port(0, A, ALL_ON);
            second
        };
        let second = two_scripts();
        isa.take_changes();
        guest.ok("kill $(cat /groups/first/cgroup.procs)");
        guest.await_ok("[ -z \"$(cat /groups/first/cgroup.procs)\" ]");
        guest.ok("sleep 3");
        assert_eq!(isa.take_changes(), [[PUMP_OFF, 0xff, 0xff]]);
        guest.ok(&format!("kill {second}"));
        for ending in ["kill", "freeze"] {
            guest.await_ok(NO_PROCESS);
            two_scripts();
            guest.ok(&format!("echo 1 >/groups/first/cgroup.{ending}"));
            isa.await_port(0, A, ONLY_LAMP);
        }
        guest.ok("echo 1 >/groups/first/cgroup.kill");
        guest.await_ok(NO_PROCESS);
    });
    guest.check(
        "a user with only CAP_SYS_RAWIO has a supervisor too",
        || {
            start(ISA, "ioperm");
            let pid = guest.ok("mkdir -p /run/dio8255; chown -R user /run/dio8255
             util-setpriv --reuid 1000 --regid 1000 --clear-groups --inh-caps +sys_rawio \
                 --ambient-caps +sys_rawio sh -ec 'dio8255 serve --detach
                     dio8255 set pump=on fan=on lamp=on'");
            assert_ends(&guest, &isa, "KILL", &pid, ONLY_LAMP);
            guest.ok(
                "util-setpriv --reuid 1000 --regid 1000 --clear-groups --inh-caps +sys_rawio \
                 --ambient-caps +sys_rawio sh -ec 'dio8255 set fan=on; dio8255 pulse pump 30min &'",
            );
            assert_ends(&guest, &isa, "KILL", TEMPORARY, PUMP_OFF);
        },
    );
    guest.check("a daemon in a container is supervised", || {
        start(ISA, "ioperm");
        let child = |pid: &str| {
            let children = guest.ok(&format!("cat /proc/{pid}/task/{pid}/children"));
            children.trim().to_owned()
        };
        let process_1 = || {
            let outer = guest.ok("unshare -pf dio8255 serve >/dev/null 2>&1 & echo $!");
            guest.await_ok("dio8255 health");
            guest.ok("dio8255 set pump=on fan=on lamp=on");
            child(&outer)
        };
        assert_ends(&guest, &isa, "TERM", &process_1(), ONLY_LAMP);
        // Process 1 only passes signals on. Its child is the daemon.
        assert_ends(&guest, &isa, "STOP", &child(&process_1()), ONLY_LAMP);
    });
    guest.check("a frozen daemon that has locked a Comedi node", || {
        start(PCI, "comedi");
        assert_ends(&guest, &pci, "STOP", &daemon(), ONLY_LAMP);
        pulse();
        assert_ends(&guest, &pci, "KILL", TEMPORARY, PUMP_OFF);
    });
    guest.check("a frozen daemon that has a VFIO device", || {
        guest.start_afresh();
        // BusyBox's modprobe ignores the soft dependency that would load this.
        guest.ok("dio8255 prepare --undo; modprobe vfio_iommu_type1");
        start(PCI, "vfio");
        // The kernel resets the card as the daemon dies.
        assert_ends(&guest, &pci, "STOP", &daemon(), ALL_OFF);
        daemon();
        assert_eq!(pci.port(0, A), ALL_ON);
    });
}

#[test]
fn a_kernel_panic_stops_the_heartbeat_and_a_watchdog_releases_the_relay() {
    let card = Card::new(Model::isa(0x210));
    let heartbeat = "alive = { pin = 'C7', direction = 'output', heartbeat = '50ms' }";
    let guest = Guest::with(&[&card])
        .watchdog()
        .file(FILE, config(ISA, "ioperm") + heartbeat)
        .boot();
    serve(&guest, "");
    guest.ok("dio8255 set pump=on fan=on lamp=on");
    // A write to this port arms QEMU's iB700, or feeds it. The value 10 means 10 s.
    guest.ok("echo 0 >/proc/sys/kernel/panic
         feed() { printf '\\012' | dd of=/dev/port bs=1 seek=$((0x443)) 2>/dev/null; }
         feed; while sleep 1; do feed; done &");

    card.take_changes();
    let mut beats = Vec::new();
    assert!(eventually(|| {
        beats.extend(card.take_changes());
        beats.len() >= 10
    }));
    for pair in beats.windows(2) {
        assert_eq!((pair[1][A], pair[0][2] ^ pair[1][2]), (ALL_ON, 0x80));
    }

    guest.ok("(sleep 1; echo c >/proc/sysrq-trigger) &");
    assert!(eventually(|| guest.console().contains("Kernel panic")));
    card.take_cycles();
    assert_eq!(card.port(0, A), ALL_ON, "nothing but a reset ends this");

    card.await_port(0, A, ALL_OFF);
    // No bus cycle came after the panic: no beat, and no write that turned the relay off.
    assert_eq!(card.take_trace(), "");
    // Only an input follows a pull from outside.
    card.drive(0, A, 0x01, 0x00);
    assert_eq!(card.port(0, A), 0xfe);
}
