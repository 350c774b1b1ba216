//! Network bridges. Each is an ordinary client of the daemon, so every rule on a line still
//! applies.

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

/// A command that may be older than this turns nothing on, because its sender has probably given up
/// on it.
const MAX_COMMAND_AGE: Duration = Duration::from_secs(3);

/// Logs a warning once, however often it is repeated in a row.
#[derive(Default)]
struct WarnOnce(Option<String>);

impl WarnOnce {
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
