//! What a guest boots with: its cards, its options and its initramfs.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::card::Card;
use super::guest::Guest;
use super::host;

/// Links into /usr, in Debian's root and in ours.
const MERGED: [&str; 4] = ["bin", "sbin", "lib", "lib64"];

/// A guest before its boot: see [`Guest::with`].
pub struct Setup {
    pub(super) cards: Vec<Card>,
    pub(super) work: TempDir,
    pub(super) lockdown: bool,
    pub(super) iommu: bool,
    pub(super) watchdog: bool,
    pub(super) disk: Option<PathBuf>,
    pub(super) system: System,
}

/// What the guest runs, and on what.
#[derive(PartialEq)]
pub(super) enum System {
    BusyBox,
    /// Debian with systemd, from this cpio archive.
    Debian(PathBuf),
    /// Debian for i386 with systemd, from a disk, on a Pentium II.
    OldPc,
}

impl Setup {
    pub(super) fn new(cards: Vec<Card>) -> Self {
        Self {
            cards,
            work: host::scratch(),
            lockdown: false,
            iommu: false,
            watchdog: false,
            disk: None,
            system: System::BusyBox,
        }
    }

    /// Boots with `lockdown=integrity`, as under Secure Boot.
    pub fn lockdown(self) -> Self {
        Self {
            lockdown: true,
            ..self
        }
    }

    /// Adds an IOMMU with interrupt remapping. Each PCI card has a group of its own.
    pub fn iommu(self) -> Self {
        Self {
            iommu: true,
            ..self
        }
    }

    /// Adds QEMU's iB700 watchdog, unarmed. The machine resets when it runs out, cards and all.
    pub fn watchdog(self) -> Self {
        Self {
            watchdog: true,
            ..self
        }
    }

    /// Adds this image as a virtio disk, which keeps what the guest writes to it.
    pub fn disk(self, image: &Path) -> Self {
        Self {
            disk: Some(image.to_owned()),
            ..self
        }
    }

    /// Boots this [`debian_root`](host::debian_root), with systemd as init and 2 GiB of memory,
    /// as far as multi-user.target. Such a guest has no dio8255 until the test installs one.
    pub fn systemd(self, root: &Path) -> Self {
        Self {
            system: System::Debian(root.to_owned()),
            ..self
        }
    }

    /// Like [`systemd`](Self::systemd), but Debian 12 for i386 and its 686 kernel, on a Pentium II
    /// with 256 MiB.
    pub fn old_pc(self) -> Self {
        Self {
            system: System::OldPc,
            ..self
        }
    }

    /// Adds a file of root's, with mode 0755 if it is a script or a program, else 0644.
    pub fn file(self, path: &str, contents: impl AsRef<[u8]>) -> Self {
        let (target, contents) = (self.place(path), contents.as_ref());
        let runs = contents.starts_with(b"#!") || contents.starts_with(b"\x7fELF");
        fs::write(&target, contents).unwrap();
        fs::set_permissions(
            target,
            Permissions::from_mode(if runs { 0o755 } else { 0o644 }),
        )
        .unwrap();
        self
    }

    /// Adds a copy of a host file.
    pub fn copy(self, from: &Path, to: &str) -> Self {
        self.file(
            to,
            fs::read(from).unwrap_or_else(|error| panic!("{}: {error}", from.display())),
        )
    }

    /// Adds a host program as /usr/bin/`name`, with the libraries that it needs.
    pub fn program(mut self, program: &Path, name: &str) -> Self {
        let needs = host::run(Command::new("ldd").arg(program));
        for library in needs
            .split_whitespace()
            .filter(|word| word.starts_with('/'))
        {
            // Debian's root has a C library, perhaps a later one, which must not be overwritten.
            let of_libc = ["/ld-linux", "/libc.so", "/libm.so"].map(|name| library.contains(name));
            if self.system == System::BusyBox || !of_libc.contains(&true) {
                self = self.copy(Path::new(library), library);
            }
        }
        self.copy(program, &format!("/usr/bin/{name}"))
    }

    /// Boots, and returns once the guest takes commands.
    pub fn boot(self) -> Guest {
        let busybox = match self.system {
            System::OldPc => self.kernel().join("busybox"),
            _ => "/bin/busybox".into(),
        };
        let common = self
            .copy(&busybox, "/usr/lib/rig/busybox")
            .file("/usr/lib/rig/agent", include_str!("agent"));
        Guest::start(match common.system {
            System::BusyBox => common.with_busybox(),
            System::Debian(_) => common.with_unit(),
            System::OldPc => common.with_unit().file("/init", include_str!("init-disk")),
        })
    }

    /// The directory that has the kernel and its modules.
    pub(super) fn kernel(&self) -> PathBuf {
        match self.system {
            System::OldPc => host::old_pc_kernel(),
            _ => host::cache().join("kernel"),
        }
    }

    fn with_unit(self) -> Self {
        let wanted = self.place("/usr/lib/systemd/system/multi-user.target.wants/rig.service");
        symlink("../rig.service", wanted).unwrap();
        self.file(
            "/usr/lib/systemd/system/rig.service",
            include_str!("agent.service"),
        )
    }

    fn with_busybox(self) -> Self {
        for name in MERGED {
            let target = if name == "sbin" { "bin" } else { name };
            symlink(
                format!("usr/{target}"),
                self.place("/init").with_file_name(name),
            )
            .unwrap();
        }
        self.file("/init", include_str!("init"))
            .file(
                "/etc/passwd",
                "root:x:0:0::/root:/bin/sh\nuser:x:1000:1000::/tmp:/bin/sh\n",
            )
            .file("/etc/group", "root:x:0:\nuser:x:1000:\n")
            .program(&host::product(), "dio8255")
    }

    /// Writes the initramfs: Debian's root if there is one, then the modules, then the test's files.
    pub(super) fn pack(&self) -> PathBuf {
        let path = self.work.path().join("initramfs");
        let mut archive = File::create(&path).unwrap();
        if let System::Debian(root) = &self.system {
            io::copy(&mut File::open(root).unwrap(), &mut archive).unwrap();
        }
        for tree in [self.kernel().join("root"), self.work.path().join("root")] {
            // Directories get their usual modes whatever the umask was.
            let script = "find . -type d -exec chmod 755 {} +
                [ ! -d tmp ] || chmod 1777 tmp
                find . | cpio -o -H newc -R 0:0 --quiet";
            let output = archive.try_clone().unwrap();
            host::run(
                Command::new("sh")
                    .args(["-ec", script])
                    .current_dir(tree)
                    .stdout(output),
            );
        }
        path
    }

    /// Where a guest path is staged on the host.
    fn place(&self, path: &str) -> PathBuf {
        let path = Path::new(path.trim_start_matches('/'));
        let merged = MERGED.iter().any(|name| path.starts_with(name));
        let target = self
            .work
            .path()
            .join(if merged { "root/usr" } else { "root" })
            .join(path);
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        target
    }
}
