//! Whether the PC's hardware watchdog would reset it after a kernel hang.
//!
//! This reads sysfs only. Opening the device would arm it.

use super::diagnose::Finding;
use super::host::{Host, names_in};

const CHECK: &str = "watchdog";
const CLASS: &str = "sys/class/watchdog";
/// The identity of `softdog`, which is a kernel timer, and so hangs with the kernel.
const SOFTWARE: &str = "Software Watchdog";
const RISK: &str = "so a kernel hang leaves the outputs as they are";
const ARM: &str = "set RuntimeWatchdogSec=10s under [Manager] in /etc/systemd/system.conf, \
                   then run `sudo systemctl daemon-reexec`";

impl Host {
    /// Checks the hardware watchdog. The result is at worst a warning, because the cards work
    /// without one.
    pub(crate) fn hardware_watchdog(&self) -> Finding {
        let attribute = |device: &str, name: &str| {
            let text = self.text(&format!("{CLASS}/{device}/{name}"));
            text.trim().to_owned()
        };
        let warning = |message, fix| Finding::problem(CHECK, message, fix).only_a_warning();
        let mut devices = names_in(&self.path(CLASS));
        let any = !devices.is_empty();
        devices.retain(|device| attribute(device, "identity") != SOFTWARE);
        let in_state = |state| devices.iter().find(|d| attribute(d, "state") == state);

        if let Some(device) = in_state("active") {
            let [identity, timeout] = ["identity", "timeout"].map(|name| attribute(device, name));
            let message =
                format!("{device} ({identity}) is armed: a hung PC resets after {timeout} s");
            return Finding::ok(CHECK, message);
        }
        if let Some(device) = in_state("inactive") {
            let identity = attribute(device, "identity");
            let fix = match device.as_str() {
                "watchdog0" => ARM.to_owned(),
                _ => format!("with WatchdogDevice=/dev/{device}, {ARM}"),
            };
            return warning(format!("{device} ({identity}) is not armed, {RISK}"), fix);
        }
        // An old driver does not appear in the sysfs class, and a kernel may be built without the
        // class's attributes.
        if !devices.is_empty() || !any && self.path("sys/class/misc/watchdog").exists() {
            let message = "there is a watchdog, but the kernel does not show whether it is armed";
            let fix = format!("if `systemctl show -p RuntimeWatchdogUSec` says 0, {ARM}");
            return warning(message.to_owned(), fix);
        }
        warning(
            format!("there is no hardware watchdog, {RISK}"),
            format!("load the board's watchdog driver, if it has one, and {ARM}"),
        )
    }
}
