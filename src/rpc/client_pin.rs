//! embedded-hal pins that go through the daemon.

use embedded_hal::digital::{ErrorType, InputPin, OutputPin, StatefulOutputPin};

use crate::error::{Error, Result, bail};
use crate::rpc::client::Client;
use crate::rpc::protocol::Value;

/// A pin or a one-pin line of a running daemon, as an embedded-hal input and output.
///
/// It does not need root, and every rule on the line still applies. Each call is one request on the
/// socket. For a pin such as `A0`, high is the electrical level. For a named line, **high means
/// on**, even if the line is active low.
///
/// ```no_run
/// use embedded_hal::digital::OutputPin;
///
/// let mut pump = dio8255::ClientPin::new(dio8255::Client::connect("/run/dio8255")?, "pump")?;
/// pump.set_high()?;
/// # Ok::<(), dio8255::Error>(())
/// ```
#[derive(Debug)]
pub struct ClientPin {
    client: Client,
    name: String,
}

impl ClientPin {
    /// Reads `name` once, to check it. No pin moves, now or when this is dropped.
    pub fn new(client: Client, name: &str) -> Result<Self> {
        let mut pin = Self {
            client,
            name: name.to_owned(),
        };
        pin.is_high()?;
        Ok(pin)
    }

    fn level(&self, value: Value) -> Result<bool> {
        match value.number() {
            Some(level @ (0 | 1)) => Ok(level == 1),
            _ => bail!(Value, "{:?} is more than one pin", self.name; "name a single pin"),
        }
    }
}

impl ErrorType for ClientPin {
    type Error = Error;
}

impl InputPin for ClientPin {
    fn is_high(&mut self) -> Result<bool> {
        let value = self.client.get(&self.name)?;
        self.level(value)
    }

    fn is_low(&mut self) -> Result<bool> {
        Ok(!self.is_high()?)
    }
}

impl OutputPin for ClientPin {
    fn set_low(&mut self) -> Result<()> {
        self.client.set(&[(&self.name, Value::Number(0))])
    }

    fn set_high(&mut self) -> Result<()> {
        self.client.set(&[(&self.name, Value::Number(1))])
    }
}

impl StatefulOutputPin for ClientPin {
    fn is_set_high(&mut self) -> Result<bool> {
        self.is_high()
    }

    fn is_set_low(&mut self) -> Result<bool> {
        self.is_low()
    }

    fn toggle(&mut self) -> Result<()> {
        self.client.toggle(&self.name).map(drop)
    }
}
