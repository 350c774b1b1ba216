//! Pulses with values and repeats, and writes that return their time.

use std::time::Duration;

use super::{Client, assign};
use crate::error::{Result, error};
use crate::rpc::protocol::reply::{Stamp, Timed};
use crate::rpc::protocol::{Method, Span, Value, method, request};

/// A pulse for [`Client::send_pulse`]: a trigger code, a power cycle or a blinking lamp.
///
/// ```no_run
/// use std::time::Duration;
/// use dio8255::{Client, Pulse, Value};
///
/// let mut client = Client::connect("/run/dio8255")?;
/// let code = Pulse::new(&[("trigger", Value::Number(42))], Duration::from_millis(5));
/// println!("sent at {}", client.send_pulse(&code)?.time);
///
/// let flash = Pulse::new(&[("amber", true.into())], Duration::from_millis(500));
/// client.send_pulse(&flash.every(Duration::from_secs(1)).detach())?;
/// # Ok::<(), dio8255::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Pulse(request::Pulse);

impl Pulse {
    /// Sets outputs to these values for `duration`. Afterwards, lines turn off and pins return to
    /// their previous levels.
    ///
    /// A line that the pulse turns off comes back on if its rules allow, even if this program dies.
    pub fn new(values: &[(&str, Value)], duration: Duration) -> Self {
        Self(request::Pulse {
            values: assign(values),
            ..request::Pulse::new(Vec::new(), duration)
        })
    }

    /// Repeats the pulse until one of its lines is set off. `period` runs from the beginning of one
    /// pulse to the beginning of the next.
    pub fn every(mut self, period: Duration) -> Self {
        self.0.every = Some(Span(period));
        self
    }

    /// Ends a repeating pulse after `count` pulses.
    pub fn times(mut self, count: u64) -> Self {
        self.0.times = Some(count);
        self
    }

    /// Makes [`Client::send_pulse`] return as soon as the pulse has begun. The pulse then continues
    /// even if the client disconnects.
    pub fn detach(mut self) -> Self {
        self.0.detach = true;
        self
    }
}

impl Client {
    /// Sends a pulse, waits for its end unless it is detached, and returns the time of its first
    /// edge.
    pub fn send_pulse(&mut self, pulse: &Pulse) -> Result<Stamp> {
        self.stamp_of(method::Pulse(pulse.0.clone()))
    }

    /// Like [`set`](Self::set), and returns the time of the write.
    pub fn set_with_time(&mut self, values: &[(&str, Value)]) -> Result<Stamp> {
        self.stamp_of(method::Set(assign(values).into()))
    }

    fn stamp_of(&mut self, method: impl Method<Reply = Timed>) -> Result<Stamp> {
        let stamp = self.0.call(method)?.stamp;
        stamp.ok_or_else(|| error!(DaemonLost, "the daemon sent no time"; "restart it"))
    }
}
