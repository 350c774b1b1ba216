//! The QEMU process, and the control link that stands in for wires which QEMU lacks.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::thread;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::setup::{Setup, System};
use super::{host, proxy};

pub(super) struct Qemu {
    process: Child,
    /// The guest's second serial port.
    pub shell: UnixStream,
    control: Control,
    /// Takes a line, a slot and a level.
    pub irqs: Sender<(u8, usize, bool)>,
}

impl Qemu {
    pub fn start(setup: &Setup) -> Self {
        let mut inherited = Vec::new();
        let mut link = || -> (UnixStream, RawFd) {
            let (ours, theirs) = UnixStream::pair().unwrap();
            let fd = theirs.as_raw_fd();
            inherited.push(theirs);
            (ours, fd)
        };
        let ((shell, shell_fd), (control, control_fd)) = (link(), link());
        let (program, memory) = match setup.system {
            System::BusyBox => ("qemu-system-x86_64", "512M"),
            System::Debian(_) => ("qemu-system-x86_64", "2G"),
            System::OldPc => ("qemu-system-i386", "256M"),
        };
        let mut options = format!(
            // The proxy shares guest memory with the card, so that memory needs a descriptor.
            "-accel tcg -nodefaults -display none
             -M q35,memory-backend=ram,sata=off,smbus=off -object memory-backend-memfd,id=ram,size={memory}
             -chardev socket,id=shell,fd={shell_fd} -serial file:console -serial chardev:shell
             -chardev socket,id=qtest,fd={control_fd} -object qtest,id=control,chardev=qtest,log=none"
        );
        if setup.system == System::OldPc {
            symlink(host::old_pc_disk(), setup.work.path().join("disk")).unwrap();
            // Not pentium3: that model runs SSE2 instructions, which the processor itself lacks.
            options += " -cpu pentium2 -drive id=disk,file=disk,format=raw,if=none,snapshot=on
                -device virtio-blk-pci,drive=disk,bus=pcie.0";
        }
        if let Some(image) = &setup.disk {
            symlink(image, setup.work.path().join("data")).unwrap();
            options += " -drive id=data,file=data,format=raw,if=none
                -device virtio-blk-pci,drive=data,bus=pcie.0";
        }
        options += match setup.watchdog {
            true => " -device ib700 -action watchdog=reset",
            false => " -no-reboot",
        };
        if setup.iommu {
            // Not intel-iommu: beside a proxy device, QEMU 7.2 often crashes as Linux turns it on.
            options += " -device amd-iommu,intremap=on";
        }
        for (slot, card) in setup.cards.iter().cloned().enumerate() {
            let ((link, fd), bus) = (link(), host_bus(slot));
            thread::spawn(move || proxy::serve(&card, &link));
            // On the root bus the proxy routes its interrupt through KVM; behind an expander not.
            options += &format!(
                " -device pxb-pcie,id=host{slot},bus=pcie.0,bus_nr={bus}
                  -device i82801b11-bridge,id=bridge{slot},bus=host{slot},addr=0
                  -device x-pci-proxy-dev,id=card{slot},bus=bridge{slot},addr=1,fd={fd}"
            );
        }

        // setpriv ends QEMU with the test's thread, however that ends.
        let mut command = Command::new("setpriv");
        command
            .args(["--pdeathsig", "KILL", program])
            .args(options.split_whitespace())
            .arg("-kernel")
            .arg(setup.kernel().join("vmlinux"))
            .arg("-initrd")
            .arg(setup.pack())
            .args(["-append", &kernel_options(setup)])
            .current_dir(setup.work.path())
            .stdin(Stdio::null());
        for link in &inherited {
            fcntl(link, FcntlArg::F_SETFD(FdFlag::empty())).unwrap();
        }
        let process = command.spawn().expect("setpriv and QEMU");
        let control = Control(Arc::new(Mutex::new(BufReader::new(control))));
        Self {
            process,
            shell,
            irqs: deliver_irqs(control.clone()),
            control,
        }
    }

    /// Maps a card that Linux does not see at an ISA base, and opens its bridge to ports 0 to 0xfff.
    pub fn map_isa(&self, slot: usize, base: u16) {
        let bridge = host_bus(slot) << 16;
        let card = (host_bus(slot) + 1) << 16 | 1 << 11;
        for (register, size, value) in [
            (card | 0x10, 'l', base | 1),
            (card | 0x04, 'w', 1),
            (bridge | 0x1c, 'w', 0),
            (bridge | 0x04, 'w', 1),
        ] {
            self.control
                .send(&format!("outl 0xcf8 {:#x}", 1 << 31 | register))
                .unwrap();
            self.control
                .send(&format!("out{size} 0xcfc {value:#x}"))
                .unwrap();
        }
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The bus of a slot's bridge. Its card is on the next one.
pub(super) fn host_bus(slot: usize) -> u32 {
    16 * (slot as u32 + 1)
}

fn kernel_options(setup: &Setup) -> String {
    // The timer check fails on a loaded host, and the ciphers' self-tests take seconds.
    // At a random address, QEMU would translate a program afresh each time that it runs.
    let mut options =
        "console=ttyS0 quiet panic=-1 no_timer_check cryptomgr.notests norandmaps".to_owned();
    for (wanted, option) in [
        (setup.lockdown, " lockdown=integrity"),
        (
            matches!(setup.system, System::Debian(_)),
            " rdinit=/lib/systemd/systemd",
        ),
        (
            setup.system != System::BusyBox,
            " systemd.unit=multi-user.target systemd.mask=getty.target",
        ),
    ] {
        options += if wanted { option } else { "" };
    }
    options
}

/// QEMU's qtest protocol.
#[derive(Clone)]
struct Control(Arc<Mutex<BufReader<UnixStream>>>);

impl Control {
    fn send(&self, command: &str) -> io::Result<()> {
        let mut link = self.0.lock().unwrap();
        link.get_mut()
            .write_all(format!("{command}\n").as_bytes())?;
        let mut reply = String::new();
        link.read_line(&mut reply)?;
        if reply.starts_with("OK") {
            Ok(())
        } else {
            Err(io::Error::other(format!("{command}: {reply}")))
        }
    }
}

/// A thread of its own, because QEMU takes no command while it waits for a card's reply.
fn deliver_irqs(control: Control) -> Sender<(u8, usize, bool)> {
    let (sender, changes) = mpsc::channel();
    thread::spawn(move || -> io::Result<()> {
        let mut asserted = BTreeSet::new();
        for (line, slot, high) in changes {
            if high {
                asserted.insert((line, slot));
            } else {
                asserted.remove(&(line, slot));
            }
            let level = u8::from(asserted.iter().any(|&(other, _)| other == line));
            control.send(&format!(
                "set_irq_in /machine/q35/ioapic unnamed-gpio-in {line} {level}"
            ))?;
        }
        Ok(())
    });
    sender
}
