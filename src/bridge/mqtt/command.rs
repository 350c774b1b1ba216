//! Parses a message on a command topic, and builds the daemon request for it.

use std::time::{Duration, Instant};

use serde::Deserialize;

use crate::bridge::turn_offs;
use crate::error::{Result, bail, error};
use crate::rpc::protocol::{Map, Request, Span, Value, Whole, request};
use crate::time::{duration, monotonic};

/// Longer than any value or duration.
const MAX_PAYLOAD: usize = 32;
/// Longer than any pulse in JSON, with room for indentation.
const MAX_JSON_PAYLOAD: usize = 512;

/// The JSON form of a pulse.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonPulse {
    duration: Value,
    every: Option<Value>,
    times: Option<Whole>,
    value: Option<Value>,
}

/// The parameters of a pulse command.
#[derive(Debug, PartialEq)]
pub(super) struct Pulse {
    duration: Duration,
    every: Option<Duration>,
    times: Option<u64>,
    /// The value during the pulse. `None` means on.
    value: Option<Value>,
}

impl Pulse {
    /// Parses a plain duration, or the JSON form.
    fn parse(text: &str) -> Result<Self> {
        if !text.starts_with('{') {
            let duration = duration::parse(text)?;
            return Ok(Self {
                duration,
                every: None,
                times: None,
                value: None,
            });
        }
        let json: JsonPulse = serde_json::from_str(text).map_err(|cause| {
            error!(
                Value,
                "the payload is not a pulse: {cause}";
                r#"write it like {{"duration":"500ms","every":"1s","times":3,"value":42}}"#
            )
        })?;
        // Over MQTT a duration always needs its unit, so a number is read as if it were text.
        let length = |value: &Value| match value {
            Value::Text(text) => duration::parse(text),
            other => duration::parse(&other.to_string()),
        };
        Ok(Self {
            duration: length(&json.duration)?,
            every: json.every.as_ref().map(length).transpose()?,
            times: json.times.map(|Whole(times)| times),
            value: json.value,
        })
    }

    fn request(&self, name: String, expires_ns: Option<u64>) -> request::Pulse {
        let mut request = request::Pulse {
            every: self.every.map(Span),
            times: self.times,
            detach: true,
            expires_ns,
            ..request::Pulse::new(Vec::new(), self.duration)
        };
        match &self.value {
            Some(value) => request.values.0.push((name, value.clone())),
            None => request.names.push(name),
        }
        request
    }
}

/// What a command asks for.
#[derive(Debug, PartialEq)]
pub(super) enum Action {
    /// Any spelling of off or zero.
    Off,
    /// Any other value, as typed.
    Set(String),
    Toggle,
    Pulse(Pulse),
    Clear,
}

impl Action {
    /// `leaf` is the last level of the topic.
    pub(super) fn parse(leaf: &str, payload: &str) -> Result<Self> {
        let text = payload.trim();
        let is_json = leaf == "pulse" && text.starts_with('{');
        let longest = if is_json {
            MAX_JSON_PAYLOAD
        } else {
            MAX_PAYLOAD
        };
        Ok(match leaf {
            // A switch on a dashboard publishes this when it is at rest.
            "clear" if Value::from(text).is_off() => {
                bail!(Value, "a payload that means off clears nothing"; "send ON or PRESS")
            }
            "clear" => Self::Clear,
            _ if text.len() > longest => bail!(
                Value,
                "the payload is too long";
                "send ON, OFF, TOGGLE or a number, or for a pulse a duration"
            ),
            "pulse" => Self::Pulse(Pulse::parse(text)?),
            _ if text.eq_ignore_ascii_case("toggle") => Self::Toggle,
            _ if Value::from(text).is_off() => Self::Off,
            _ => Self::Set(text.to_owned()),
        })
    }
}

/// A command from the broker, with its target and its expiry.
pub(super) struct Command {
    /// A line, or for [`Action::Clear`] also a watchdog.
    pub name: String,
    pub action: Action,
    /// When the command becomes too old to run, or `None` if it may be too old already. A turn-off
    /// runs at any age.
    pub expires: Option<Instant>,
}

impl Command {
    pub(super) fn is_off(&self) -> bool {
        self.action == Action::Off
    }

    pub(super) fn is_stale(&self, now: Instant) -> bool {
        !self.is_off() && self.expires.is_none_or(|expires| expires < now)
    }

    /// Whether its request can carry an expiry time.
    pub(super) fn can_expire(&self) -> bool {
        self.action != Action::Clear
    }

    /// Builds the daemon request, which expires no later than `latest`.
    pub(super) fn request(&self, latest: Instant) -> Request {
        let expires_ns = (self.expires).map(|expires| monotonic_ns(expires.min(latest)));
        let name = self.name.clone();
        match &self.action {
            Action::Off => turn_offs::request(name),
            Action::Set(value) => Request::Set(request::Set {
                expires_ns,
                ..Map(vec![(name, value.as_str().into())]).into()
            }),
            Action::Toggle => Request::Toggle(request::Toggle {
                names: vec![name],
                expires_ns,
            }),
            Action::Pulse(pulse) => Request::Pulse(pulse.request(name, expires_ns)),
            Action::Clear => Request::Clear(request::Clear { name }),
        }
    }
}

/// Converts an instant to `CLOCK_MONOTONIC`. A delay between the two clock readings can only make
/// the result earlier.
fn monotonic_ns(instant: Instant) -> u64 {
    (monotonic() + instant.saturating_duration_since(Instant::now())).nanos()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_off_is_a_turn_off_and_nothing_else_is() {
        for text in [
            "OFF", " off\n", "False", "inactive", "0", "000", "0X00", "0b0", "0.0", "-0.0",
        ] {
            assert_eq!(Action::parse("set", text), Ok(Action::Off), "{text}");
        }
        for text in ["ON", "low", "0x", "010", "0.1", "-1", ""] {
            assert_eq!(Action::parse("set", text), Ok(Action::Set(text.into())));
        }
    }
}
