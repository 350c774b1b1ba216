//! The `check --upgrade` command, which the package runs before it restarts the service.
//!
//! Up to release 0.2.0, an output with no `safe` key stays on when the daemon stops. In later
//! releases it turns off, and the upgrade itself must not turn it off.

use serde_json::json;
use toml::de::DeTable;

use super::{Options, output};
use crate::config::{Config, Line};
use crate::error::Result;
use crate::rpc::client::{Session, Socket};
use crate::rpc::protocol::request::StatusParams;
use crate::rpc::protocol::{Access, Value, method};

/// Prints the lines that the running daemon would leave on, but that a restart into this release
/// would turn off. The exit status is 1 if there are any.
pub(super) fn check(config: &Config, options: &Options) -> Result<u8> {
    let mut lines = Vec::new();
    if let Some(socket) = Socket::try_connect(&options.socket()?, Access::Read)? {
        let status = Session::new(socket).call(method::Status(StatusParams::WITH_READINGS))?;
        let version = status.info.version;
        if version.starts_with("0.1.") || version.starts_with("0.2.") {
            // A line that cannot be read may be on.
            let on = status.lines.into_iter();
            let on = on.filter(|line| !line.value.as_ref().is_some_and(Value::is_off));
            let changed = lines_with_new_safe_state(config);
            lines.extend(on.map(|line| line.name));
            lines.retain(|name| changed.contains(&name.as_str()));
        }
    }
    if options.json {
        output::json(&json!({ "would_turn_off": lines }))?;
    } else {
        lines
            .iter()
            .try_for_each(|name| output::line(format_args!("{name}")))?;
    }
    Ok(u8::from(!lines.is_empty()))
}

/// Returns the lines whose safe state comes only from the default. A line with a rule or a
/// heartbeat is left out, since it has a safe state in the older releases too.
fn lines_with_new_safe_state(config: &Config) -> Vec<&str> {
    let file = DeTable::parse(&config.text).ok();
    let safe_key = |line: &Line| {
        let tables = file.as_ref()?.get_ref().get("line")?;
        tables.get_ref().get(&*line.name)?.get_ref().get("safe")
    };
    let lines = config.lines.iter().filter(|line| line.safe.is_some());
    let plain = lines.filter(|line| !line.has_rules() && line.heartbeat.is_none());
    let by_default = plain.filter(|line| safe_key(line).is_none());
    by_default.map(|line| &*line.name).collect()
}
