//! A running guest: a root shell in it, and named checks that share its boot.

use std::cell::RefCell;
use std::fs;
use std::io::{Read, Write};
use std::panic::{self, AssertUnwindSafe};
use std::thread;
use std::time::{Duration, Instant};

use super::board::Board;
use super::card::Card;
use super::eventually;
use super::model::Model;
use super::qemu::{Qemu, host_bus};
use super::setup::Setup;

/// How long a boot or a script may take.
const PATIENCE: Duration = Duration::from_secs(240);

/// What a script did.
#[derive(Debug)]
pub struct Output {
    pub status: u8,
    pub stdout: String,
    pub stderr: String,
}

/// Debian's kernel under QEMU. Dropping it ends QEMU, and fails the test if a check failed.
pub struct Guest {
    qemu: Qemu,
    setup: Setup,
    failed: RefCell<Vec<String>>,
}

impl Guest {
    /// Starts describing a guest with these cards, in slots from 0 up.
    ///
    /// It has BusyBox, `dio8255`, and a user named `user` (`su user -c …`). `modprobe` finds
    /// Comedi, UIO and VFIO, and nothing loads them unasked.
    pub fn with(cards: &[&Card]) -> Setup {
        Setup::new(cards.iter().copied().cloned().collect())
    }

    pub(super) fn start(setup: Setup) -> Self {
        let started = Instant::now();
        let guest = Self {
            qemu: Qemu::start(&setup),
            setup,
            failed: RefCell::default(),
        };
        guest.receive("the boot");
        guest.setup.cards.iter().for_each(|card| guest.wire(card));
        eprintln!("\n  {:5.1} s  boot", started.elapsed().as_secs_f32());
        guest
    }

    /// Runs a script as root with `sh`. What it starts in the background keeps running.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Output {
        let line = script.replace('\\', r"\\").replace('\n', r"\n") + "\n";
        (&self.qemu.shell)
            .write_all(line.as_bytes())
            .expect("a running guest");
        self.receive(script)
    }

    /// Runs a script under `set -e`. It must succeed. Returns its standard output, trimmed.
    #[track_caller]
    pub fn ok(&self, script: &str) -> String {
        let Output {
            status,
            stdout,
            stderr,
        } = self.sh(&format!("set -e\n{script}"));
        assert!(
            status == 0,
            "exit {status} from: {script}\n{stdout}{stderr}"
        );
        stdout.trim().to_owned()
    }

    /// Runs a script that must exit with `expected`. Returns its standard error.
    #[track_caller]
    pub fn fails(&self, expected: u8, script: &str) -> String {
        let Output {
            status,
            stdout,
            stderr,
        } = self.sh(script);
        assert!(
            status == expected,
            "exit {status}, not {expected}, from: {script}\n{stdout}{stderr}"
        );
        stderr
    }

    /// Runs a script again and again until it succeeds.
    #[track_caller]
    pub fn await_ok(&self, script: &str) {
        if !eventually(|| self.sh(&format!("set -e\n{script}")).status == 0) {
            self.ok(script);
        }
    }

    /// Writes a text file, and makes its directory.
    #[track_caller]
    pub fn write(&self, path: &str, text: &str) {
        let (directory, _) = path.rsplit_once('/').expect("an absolute path");
        let text = text.replace('\'', r"'\''");
        self.ok(&format!(
            "mkdir -p '{directory}/'; printf %s '{text}' >'{path}'"
        ));
    }

    /// A PCI card's address, such as `0000:11:01.0`.
    pub fn address(&self, card: &Card) -> String {
        format!("0000:{:02x}:01.0", host_bus(self.slot(card)) + 1)
    }

    /// Puts another PCI card in a card's slot, and has Linux find it. QEMU fixes a slot's BARs
    /// at boot: the new card may leave some out, but cannot change their kind or size.
    /// A loaded driver that knows the new card binds to it.
    pub fn swap(&self, card: &Card, model: Model) {
        let address = self.address(card);
        self.ok(&format!("echo 1 >/sys/bus/pci/devices/{address}/remove"));
        *card.board() = Board::new(model);
        self.ok(&format!(
            "echo 1 >/sys/class/pci_bus/{}/rescan",
            &address[..7]
        ));
        self.wire(card);
    }

    /// Leaves dio8255 and the cards as a reboot would: no process, no /run/dio8255, chips reset,
    /// inputs released, and empty logs. Modules and other files stay.
    pub fn start_afresh(&self) {
        self.ok("while pids=$(pidof dio8255 dio8255-guard); do kill -9 $pids || :; done; rm -rf /run/dio8255");
        for card in &self.setup.cards {
            card.board().unplug_connector();
            card.power_cycle();
            card.take_cycles();
            card.take_changes();
        }
    }

    /// Runs one named check. If it fails the later ones still run, and the test fails at its end.
    pub fn check(&self, name: &str, check: impl FnOnce()) {
        let started = Instant::now();
        let passed = panic::catch_unwind(AssertUnwindSafe(check)).is_ok();
        let verdict = if passed { "ok" } else { "FAILED" };
        eprintln!(
            "  {:5.1} s  {name} ... {verdict}",
            started.elapsed().as_secs_f32()
        );
        if !passed {
            self.failed.borrow_mut().push(name.to_owned());
        }
    }

    fn slot(&self, card: &Card) -> usize {
        self.setup
            .cards
            .iter()
            .position(|other| other.is(card))
            .expect("a card of this guest")
    }

    fn wire(&self, card: &Card) {
        let (slot, model) = (self.slot(card), card.board().model.clone());
        let line = if let Some(base) = model.base {
            self.qemu.map_isa(slot, base);
            model.irq
        } else {
            // Linux routes the interrupt when the device is first enabled.
            let script = format!(
                "cd /sys/bus/pci/devices/{}
                 if [ -e driver ]; then cat irq; else echo 1 >enable; cat irq; echo 0 >enable; fi",
                self.address(card)
            );
            self.ok(&script).parse().unwrap()
        };
        let (irqs, mut board) = (self.qemu.irqs.clone(), card.board());
        board.on_irq = Box::new(move |high| _ = irqs.send((line, slot, high)));
        (board.on_irq)(board.irq);
    }

    #[track_caller]
    fn receive(&self, what: &str) -> Output {
        let mut shell = &self.qemu.shell;
        shell.set_read_timeout(Some(PATIENCE)).unwrap();
        let (mut reply, mut chunk) = (Vec::new(), [0; 4096]);
        loop {
            let Ok(length @ 1..) = shell.read(&mut chunk) else {
                // A late reply would be taken for the next script's.
                let _ = shell.shutdown(std::net::Shutdown::Both);
                panic!(
                    "the guest stopped or hung in: {what}\nIts console:\n{}",
                    self.console()
                );
            };
            reply.extend_from_slice(&chunk[..length]);
            if let Some(output) = parse(&reply) {
                return output;
            }
        }
    }

    /// What the kernel has printed.
    pub fn console(&self) -> String {
        let bytes = fs::read(self.setup.work.path().join("console")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let failed = self.failed.get_mut().join("\n  ");
        if !thread::panicking() {
            assert!(
                failed.is_empty(),
                "failed checks:\n  {failed}\nThe console:\n{}",
                self.console()
            );
        }
    }
}

/// The agent's reply, once it is whole.
fn parse(reply: &[u8]) -> Option<Output> {
    let last_line = reply
        .strip_suffix(b"\n")?
        .rsplit(|&byte| byte == b'\n')
        .next()?;
    let status = str::from_utf8(last_line.strip_prefix(b"@@status ")?)
        .ok()?
        .parse()
        .ok()?;
    let text = String::from_utf8_lossy(&reply[..reply.len() - last_line.len() - 2]);
    let (stdout, stderr) = text.split_once("\n@@stderr\n")?;
    Some(Output {
        status,
        stdout: stdout.to_owned(),
        stderr: stderr.to_owned(),
    })
}
