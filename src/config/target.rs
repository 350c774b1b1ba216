//! What a name stands for, and the values that it takes.

use std::sync::Arc;

use super::encoding::Encoding;
use super::ids::LineId;
use super::pin::Pins;
use super::table::Table;
use crate::error::{Error, Result, bail, error};
use crate::rpc::protocol::{Value, number};

/// A line, whose value is logical, or pins, whose value is electrical.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Target {
    pub label: Arc<str>,
    pub pins: Pins,
    pub line: Option<LineId>,
    pub encoding: Encoding,
}

impl Target {
    /// A value as the protocol sends it. A value that is not [readable](Self::is_readable) becomes
    /// hex text, which is meant for the log.
    pub(crate) fn show(&self, value: u32) -> Value {
        match (self.line, self.encoding.number(value)) {
            (Some(_), _) if self.pins.width() == 1 => Value::Bool(value != 0),
            (_, Some(number)) => Value::Number(number.into()),
            (_, None) => Value::Text(format!("{value:#x}")),
        }
    }

    /// Whether a value at the pins stands for a number.
    pub(crate) fn is_readable(&self, value: u32) -> bool {
        self.encoding.number(value).is_some()
    }

    /// Why a value is not [readable](Self::is_readable).
    pub(crate) fn bad_digit(&self) -> Error {
        error!(
            Hardware,
            "a BCD digit on {} is above 9", self.pins;
            "check the wiring, the order of the pins and active_low"
        )
    }

    /// The largest number that it takes.
    pub(crate) fn most(&self) -> u32 {
        self.encoding.most(self.pins.width())
    }

    /// The label and a value, as a reply lists them.
    pub(crate) fn entry(&self, value: u32) -> (String, Value) {
        (String::from(&*self.label), self.show(value))
    }

    /// Checks a value that was given for this target.
    pub(crate) fn accept(&self, given: &Value) -> Result<u32> {
        given.refuse_bit_string(&self.label, self.most().into())?;
        self.convert(given)
    }

    /// Checks the value of a key in the config file. An active config that an earlier release
    /// accepted keeps its meaning, so there `"00000101"` stays decimal.
    pub(super) fn accept_key(&self, table: &Table<'_>, key: &str, given: &Value) -> Result<u32> {
        let converted = self.convert(given);
        if let Err(ambiguous) = given.refuse_bit_string(&self.label, self.most().into()) {
            if converted.is_err() {
                return Err(table.locate(key, ambiguous));
            }
            table.refuse(key, ambiguous);
        }
        converted.map_err(|cause| table.locate(key, cause))
    }

    fn convert(&self, given: &Value) -> Result<u32> {
        let (name, width) = (&self.label, self.pins.width());
        let most = self.most();
        let (logical, electrical, number) = match given {
            Value::Bool(on) => (Some(*on), None, None),
            Value::Number(number) => (None, None, Some(*number)),
            Value::Text(text) => match text.trim().to_lowercase().as_str() {
                "on" | "true" | "active" => (Some(true), None, None),
                "off" | "false" | "inactive" => (Some(false), None, None),
                "high" => (None, Some(true), None),
                "low" => (None, Some(false), None),
                text => (None, None, number::parse(text)),
            },
        };
        match (logical, electrical, number, self.line.is_some()) {
            (_, _, Some(number), _) if number <= most.into() => {
                Ok(self.encoding.bits(number as u32))
            }
            (Some(on), _, _, true) if width == 1 || !on => Ok(on.into()),
            (_, Some(high), _, false) if width == 1 => Ok(high.into()),
            _ if width > 1 => bail!(
                Value,
                "{name} cannot be {given}: it takes a number from 0 to {most}, in decimal, 0x or 0b"
            ),
            (.., true) => bail!(
                Value,
                "{name} cannot be {given}: a line is on or off (also 1/0, true/false, \
                 active/inactive)"
            ),
            (.., false) => bail!(
                Value,
                "{name} cannot be {given}: a pin is high or low (1 or 0), since a relay is often \
                 on when its pin is low";
                "name a line in the config file to use on and off"
            ),
        }
    }
}
