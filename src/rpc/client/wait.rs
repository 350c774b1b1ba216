//! Waiting for any of several values, or for an edge.

use std::time::Duration;

use super::{Client, assign};
use crate::error::{Result, error};
use crate::rpc::protocol::reply::Timed;
use crate::rpc::protocol::request::Wait;
use crate::rpc::protocol::{Span, Value, method};

/// The options of [`Client::wait_for`]. By default it waits, with no timeout, until all the lines
/// have their values.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct WaitOptions {
    any: bool,
    edge: bool,
    timeout: Option<Duration>,
}

impl WaitOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// One of the values is enough.
    pub fn any(self) -> Self {
        Self { any: true, ..self }
    }

    /// A value counts only if its line changes to it during the wait, so a button that is taped
    /// down does not. Without [`any`](Self::any), every line must change.
    pub fn edge(self) -> Self {
        Self { edge: true, ..self }
    }

    /// Fails with [`Timeout`](crate::ErrorKind::Timeout) after this long.
    pub fn timeout(self, timeout: Duration) -> Self {
        let timeout = Some(timeout);
        Self { timeout, ..self }
    }
}

/// What ended a wait, and when.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct WaitOutcome {
    /// The values that matched, in the order in which they were given.
    pub values: Vec<(String, Value)>,
    /// The time of day, in RFC 3339 form and UTC.
    pub time: String,
    /// The time on `CLOCK_MONOTONIC` of the edge that ended the wait. For a debounced input, that
    /// is the edge that began its stable level. If the value already matched, it is some time at
    /// which the value matched, no later than the start of the wait.
    pub monotonic_ns: u64,
}

impl Client {
    /// Like [`wait`](Self::wait), but with more options. Returns which values matched, and when.
    ///
    /// ```no_run
    /// use dio8255::{Client, WaitOptions};
    ///
    /// let mut client = Client::connect("/run/dio8255")?;
    /// let buttons = [("left", true.into()), ("right", true.into())];
    /// let press = client.wait_for(&buttons, WaitOptions::new().any().edge())?;
    /// println!("{} was pressed at {}", press.values[0].0, press.time);
    /// # Ok::<(), dio8255::Error>(())
    /// ```
    pub fn wait_for(
        &mut self,
        values: &[(&str, Value)],
        options: WaitOptions,
    ) -> Result<WaitOutcome> {
        let Timed { values, stamp } = self.0.call(method::Wait(Wait {
            values: assign(values),
            timeout: options.timeout.map(Span),
            any: options.any,
            edge: options.edge,
        }))?;
        let stamp =
            stamp.ok_or_else(|| error!(DaemonLost, "the daemon sent no time"; "restart it"))?;
        Ok(WaitOutcome {
            values: values.0,
            time: stamp.time,
            monotonic_ns: stamp.monotonic_ns,
        })
    }
}
