//! Network bridges. Each is a plain client of the daemon, so every rule on a line holds.

#[cfg_attr(not(all(feature = "modbus", feature = "mqtt")), allow(dead_code))]
mod link;
#[cfg(feature = "modbus")]
pub(crate) mod modbus;
#[cfg(feature = "mqtt")]
pub(crate) mod mqtt;
mod rate_limiter;
mod refusals;
#[cfg_attr(not(all(feature = "modbus", feature = "mqtt")), allow(dead_code))]
mod turn_offs;

use std::time::Duration;

/// How long the daemon may stay silent before it counts as lost.
const TIMEOUT: Duration = Duration::from_secs(3);

/// A command that may be older than this turns nothing on: its sender has given up on it.
const LATE: Duration = Duration::from_secs(3);

/// Logs a trouble once, however often it repeats in a row.
#[derive(Default)]
struct Trouble(Option<String>);

impl Trouble {
    fn report(&mut self, message: String) {
        if self.0.as_ref() != Some(&message) {
            log::warn!("{message}");
            self.0 = Some(message);
        }
    }

    fn clear(&mut self) {
        self.0 = None;
    }
}
