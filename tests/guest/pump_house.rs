//! Totals on a real file system through real boots, and a contactor that welds.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use crate::daemon::{kill, serve, status};
use crate::rig::{A, B, Card, Guest, Model, host};

/// Each auxiliary contact pulls its pin low while its contactor is in.
const PLANT: &str = r#"
card.rack = { model = "pc-dio24", base = 0x210, poll = "20ms" }
interlock.motor = { lines = ["forward", "reverse"] }

[line]
pump = { pin = "A0", direction = "output", persist = true }
forward = { pin = "A1", direction = "output", feedback = { line = "forward_aux", within = "3s" } }
reverse = { pin = "A2", direction = "output" }
forward_aux = { pin = "B0", direction = "input", active_low = true }
water = { pin = "B1", direction = "input", count = "falling", persist = true }
"#;

fn boot(card: &Card, disk: &Path) -> Guest {
    card.power_cycle();
    let setup = Guest::with(&[card]).disk(disk);
    let guest = setup.file("/etc/dio8255/config.toml", PLANT).boot();
    guest.ok("modprobe -a virtio_pci virtio_blk crc32c_generic ext4
         mkdir -p /var/lib; mount -t ext4 /dev/vda /var/lib");
    guest
}

#[test]
fn totals_outlive_a_reboot_and_a_welded_contact_keeps_the_reverse_off() {
    let (card, folder) = (Card::new(Model::isa(0x210)), host::scratch());
    let disk = folder.path().join("disk");
    File::create(&disk).unwrap().set_len(16 << 20).unwrap();
    host::run(Command::new("mkfs.ext4").arg("-q").arg(&disk));

    let guest = boot(&card, &disk);
    let first_boot = guest.ok("cat /proc/sys/kernel/random/boot_id");
    let pid = serve(&guest, "");
    guest.ok("dio8255 count --set water=7000; dio8255 pulse pump 1s");
    card.drive(0, B, 0x02, 0x00);
    guest.await_ok("test $(dio8255 count) = water=7001");
    kill(&guest, pid, "TERM");
    // QEMU is killed with the disk still mounted, so only what was synced is there.
    drop(guest);

    let guest = boot(&card, &disk);
    serve(&guest, "");
    guest.check("the totals are there after the boot", || {
        assert_ne!(guest.ok("cat /proc/sys/kernel/random/boot_id"), first_boot);
        assert_eq!(guest.ok("dio8255 count"), "water=7001");
        let pump = &status(&guest, "")["lines"][0];
        assert_eq!(pump["starts"], 1);
        assert!(pump["on_time_ms"].as_u64().unwrap() >= 1000, "{pump}");
    });
    guest.check("a welded contact keeps the reverse contactor off", || {
        guest.ok("dio8255 set forward=on");
        card.drive(0, B, 0x01, 0x00);
        guest.ok("dio8255 wait forward_aux=on --timeout 30s; dio8255 set forward=off");
        card.take_changes();
        let refusal = guest.fails(3, "dio8255 set reverse=on");
        assert!(refusal.contains("forward"), "{refusal}");
        assert_eq!((card.port(0, A) & 0x07, card.take_changes().len()), (0, 0));
        card.drive(0, B, 0x01, 0x01);
        guest.ok("dio8255 wait forward_aux=off --timeout 30s; dio8255 set reverse=on");
        assert_eq!(card.port(0, A) & 0x07, 0x04);
    });
}
