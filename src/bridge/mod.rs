//! Network bridges. Each is a plain client of the daemon, so every rule on a line holds.

#[cfg(feature = "modbus")]
pub(crate) mod modbus;
#[cfg(feature = "mqtt")]
pub(crate) mod mqtt;
mod pace;
mod refusals;

use std::path::Path;
use std::time::Duration;

use crate::client::{Session, Socket};
use crate::error::{Error, ErrorKind, Result, error};
use crate::protocol::Access;

/// How long the daemon may stay silent before it counts as lost.
const PATIENCE: Duration = Duration::from_secs(3);

/// A command that may be older than this turns nothing on: its sender has given up on it.
const LATE: Duration = Duration::from_secs(3);

/// How long a connection may wait for room in the daemon's queue of new ones. It is short, since
/// the MQTT bridge does nothing else meanwhile.
const CONNECT_TIME: Duration = Duration::from_millis(250);

fn connect(socket: &Path, access: Access) -> Result<Session<Socket>> {
    connect_if_room(socket, access)?.ok_or_else(no_room)
}

/// `None` if the daemon is there, but takes no connection. An off must then be kept for it.
fn connect_if_room(socket: &Path, access: Access) -> Result<Option<Session<Socket>>> {
    Ok(Socket::connect_within(socket, access, CONNECT_TIME)?.map(Session::new))
}

fn no_room() -> Error {
    error!(
        DaemonLost,
        "the daemon takes no connection";
        "if it is frozen, kill it and run `dio8255 safe`"
    )
}

/// Fails if waiting would not help. A daemon that is not there yet may still come.
fn check_access(socket: &Path, access: Access) -> Result<()> {
    match connect(socket, access) {
        Err(error) if error.kind() == ErrorKind::Permission => Err(error),
        _ => Ok(()),
    }
}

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
