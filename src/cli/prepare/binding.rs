//! Binds PCI cards to kernel drivers, and unbinds them.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::access::entries;
use crate::backend::Function;
use crate::error::{Error, Result, bail, error};

/// The `driver_override` value that reserves a card. No driver has this name, so none can bind. A
/// driver that is already bound stays bound, so the value also marks the cards whose drivers
/// dio8255 may unbind.
const RESERVED: &str = "dio8255";
const OVERRIDE: &str = "driver_override";

fn write(path: &Path, value: &str) -> Result<()> {
    fs::write(path, value).map_err(|e| Error::io(format_args!("write {}", path.display()), e))
}

pub(super) fn read(function: &Function, attribute: &str) -> String {
    let text = fs::read_to_string(function.path.join(attribute)).unwrap_or_default();
    text.trim().to_owned()
}

fn set_override(function: &Function, driver: &str) -> Result<()> {
    write(&function.path.join(OVERRIDE), driver)
}

/// Prevents drivers from binding to the card later. An existing override is kept, since it has the
/// same effect.
pub(super) fn reserve(function: &Function) -> Result<()> {
    match &*read(function, OVERRIDE) {
        "" | "(null)" => set_override(function, RESERVED),
        _ => Ok(()),
    }
}

pub(super) fn is_reserved(function: &Function) -> bool {
    read(function, OVERRIDE) == RESERVED
}

/// Fails if the card is bound to a driver that must not be unbound. A Comedi driver may be unbound
/// while no program is using it, because it binds automatically to any card that it knows, and
/// unbinding it changes no pin.
pub(super) fn check_release(function: &Function, proc: &Path) -> Result<()> {
    let (Some(driver), slot) = (function.foreign_driver(), function.slot) else {
        return Ok(());
    };
    let Some(device) = entries(&function.path.join("comedi")).next() else {
        bail!(
            Owned,
            "the kernel driver {driver} owns {slot}";
            "stop what uses it, then run `echo {slot} | sudo tee {}/driver/unbind`",
            function.path.display()
        );
    };
    let node = format!("/dev/{}", device.file_name().unwrap_or_default().display());
    if let Some(process) = user_of(&node, proc) {
        bail!(
            Owned,
            "process {process} is using {slot} through Comedi's {driver}, as {node}";
            "stop it, or remove the card from the config file"
        );
    }
    Ok(())
}

/// The pid of a process that has a Comedi node open, for an error message.
pub(super) fn user_of(node: &str, proc: &Path) -> Option<String> {
    let is_node = |target: &str| match target.strip_prefix(node) {
        Some(rest) => rest.is_empty() || rest.starts_with("_subd"),
        None => false,
    };
    let user = entries(proc).find(|process| {
        let mut open = entries(&process.join("fd")).filter_map(|fd| fs::read_link(fd).ok());
        open.any(|target| target.to_str().is_some_and(is_node))
    });
    Some(user?.file_name()?.display().to_string())
}

pub(super) fn unbind(function: &Function) -> Result<()> {
    let slot = function.slot.to_string();
    write(&function.path.join("driver/unbind"), &slot)
}

/// Binds the first of these drivers that accepts the card, and leaves the card reserved.
pub(super) fn bind_first<'a>(function: &Function, drivers: &[&'a str]) -> Result<Option<&'a str>> {
    let mut failures = Vec::new();
    let binds = |driver: &&str| {
        let bound = bind(function, driver);
        bound
            .map_err(|cause| failures.push(cause.to_string()))
            .is_ok()
    };
    let bound = drivers.iter().copied().find(binds);
    set_override(function, RESERVED)?;
    if bound.is_none() && !failures.is_empty() {
        bail!(Io, "{}", failures.join("; "));
    }
    Ok(bound)
}

fn bind(function: &Function, driver: &str) -> Result<()> {
    // modprobe does not know a module that insmod loaded from a build directory.
    if !is_loaded(driver) {
        modprobe(&[driver])?;
    }
    set_override(function, driver)?;
    probe(function)?;
    if !function.path.join("driver").exists() {
        bail!(Io, "{driver} refused {}", function.slot; "`sudo dmesg` may say why");
    }
    Ok(())
}

/// Offers the card to the drivers that are loaded.
pub(super) fn probe(function: &Function) -> Result<()> {
    let slot = function.slot.to_string();
    write(&function.path.join("subsystem/drivers_probe"), &slot)
}

/// Enables a card that has no driver. The `enable` attribute is a reference count, so it must be
/// incremented only once.
pub(super) fn enable(function: &Function) -> Result<()> {
    match &*read(function, "enable") {
        "0" => write(&function.path.join("enable"), "1"),
        _ => Ok(()),
    }
}

/// Undoes `reserve` and `bind_first`.
pub(super) fn release(function: &Function) -> Result<()> {
    if function.driver.is_some() && function.foreign_driver().is_none() {
        unbind(function)?;
    }
    set_override(function, "\n")
}

pub(super) fn is_loaded(driver: &str) -> bool {
    Path::new("/sys/bus/pci/drivers").join(driver).exists()
}

pub(super) fn unload(module: &str) -> Result<()> {
    match Path::new("/sys/module").join(module).exists() {
        true => modprobe(&["--remove", module]),
        false => Ok(()),
    }
}

pub(super) fn modprobe(arguments: &[&str]) -> Result<()> {
    let output = Command::new("modprobe").args(arguments).output();
    let output = output.map_err(|cause| {
        error!(Io, "cannot run modprobe: {cause}"; "install kmod").with_source(cause)
    })?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        bail!(Io, "{}", said.trim().replace('\n', "; "));
    }
    Ok(())
}
