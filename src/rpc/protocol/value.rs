//! The scalar types of the wire, and a map that keeps its order.

use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::de::{self, Deserializer, MapAccess, Visitor};
use serde::{Deserialize, Serialize, Serializer};

use super::number;
use crate::error::{self, bail};
use crate::time::duration;

/// The value of a line, pin or port.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value {
    /// A line of one pin: on or off, with `active_low` applied.
    Bool(bool),
    /// A pin's level, a port's byte, or the number on a run of pins.
    Number(u64),
    /// A value as typed, such as `"on"` or `"0xfe"`. Replies never hold one.
    Text(String),
}

impl Value {
    /// The value as a number, where on is 1. `None` for text.
    pub fn number(&self) -> Option<u64> {
        match self {
            Self::Bool(on) => Some(u64::from(*on)),
            Self::Number(number) => Some(*number),
            Self::Text(_) => None,
        }
    }

    /// Whether it turns a line off, in any spelling. For a pin, 0 can mean on.
    pub(crate) fn is_off(&self) -> bool {
        let Self::Text(text) = self else {
            return self.number() == Some(0);
        };
        let text = text.trim().to_lowercase();
        number::parse(&text) == Some(0) || ["off", "false", "inactive"].contains(&text.as_str())
    }

    /// Refuses text such as `00000101`, which a person reads as bits and a parser reads as 101.
    /// `name` is the line or port being set, and `most` is its largest value. For a port, `010` has
    /// no more digits than 255, so it is taken as decimal.
    pub(crate) fn refuse_bit_string(&self, name: &str, most: u64) -> error::Result<()> {
        let Self::Text(text) = self else {
            return Ok(());
        };
        let text = text.trim();
        let is_padded = text.starts_with('0') && text.len() > most.to_string().len();
        match u64::from_str_radix(text, 2) {
            // 0 and 1 mean the same in both bases, and a number that is too large in binary is also
            // too large in decimal.
            Ok(bits) if is_padded && (2..=most).contains(&bits) => {
                let decimal = text.trim_start_matches('0');
                let or_decimal = match decimal.parse::<u64>() {
                    Ok(number) if number <= most => format!(", or {number} if it is decimal"),
                    _ => String::new(),
                };
                bail!(
                    Value,
                    "{name} cannot be {text}: it looks like bits, but has no 0b";
                    "write 0b{text} if it is binary{or_decimal}"
                )
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(on) => f.write_str(if *on { "on" } else { "off" }),
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.escape_debug().fmt(f),
        }
    }
}

impl From<bool> for Value {
    fn from(on: bool) -> Self {
        Self::Bool(on)
    }
}

impl From<u8> for Value {
    fn from(number: u8) -> Self {
        Self::Number(number.into())
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Scalar;
        impl Visitor<'_> for Scalar {
            type Value = Value;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("true, false, a whole number or a string")
            }

            fn visit_bool<E>(self, on: bool) -> Result<Value, E> {
                Ok(on.into())
            }

            fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
                Ok(Value::Number(number))
            }

            // Negative and fractional numbers become text, so that they get the same errors as on
            // the command line.
            fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
                Ok(Value::Text(number.to_string()))
            }

            fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
                let text = number.to_string();
                Ok(number::decimal(&text).map_or(Value::Text(text), Value::Number))
            }

            fn visit_str<E>(self, text: &str) -> Result<Value, E> {
                Ok(text.into())
            }
        }
        deserializer.deserialize_any(Scalar)
    }
}

/// A JSON object as a list. It keeps repeated keys, so that a name given twice can be refused.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Map<V>(pub Vec<(String, V)>);

/// Names and their values.
pub(crate) type Values = Map<Value>;

impl<V> Map<V> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<V> Default for Map<V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<V> FromIterator<(String, V)> for Map<V> {
    fn from_iter<I: IntoIterator<Item = (String, V)>>(entries: I) -> Self {
        Self(entries.into_iter().collect())
    }
}

impl<V: Serialize> Serialize for Map<V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Map<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Entries<V>(PhantomData<V>);
        impl<'de, V: Deserialize<'de>> Visitor<'de> for Entries<V> {
            type Value = Map<V>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object of names and values")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Map<V>, A::Error> {
                let mut entries = Vec::new();
                while let Some(entry) = map.next_entry()? {
                    entries.push(entry);
                }
                Ok(Map(entries))
            }
        }
        deserializer.deserialize_map(Entries(PhantomData))
    }
}

/// A duration: a string with a unit, or a number of milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Span(pub Duration);

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&duration::Show(self.0))
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text,
            other => match other.as_f64() {
                Some(milliseconds) => format!("{milliseconds}ms"),
                None => other.to_string(),
            },
        };
        let parsed = duration::parse(&text);
        parsed.map(Self).map_err(de::Error::custom)
    }
}

/// A count. JSON has one type of number, so `7.0` is as good as `7`.
pub(crate) struct Whole(pub u64);

impl<'de> Deserialize<'de> for Whole {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let given = serde_json::Number::deserialize(deserializer)?;
        let not_whole = || de::Error::custom(format_args!("{given} is not a whole number"));
        let whole = given
            .as_u64()
            .or_else(|| number::decimal(&given.to_string()));
        whole.map(Self).ok_or_else(not_whole)
    }
}

/// Stream data, in base64 on the wire.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Bytes(pub Vec<u8>);

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let decoded = BASE64.decode(String::deserialize(deserializer)?);
        decoded
            .map(Self)
            .map_err(|cause| de::Error::custom(format_args!("the data is not base64: {cause}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fix(text: &str, most: u64) -> Option<String> {
        let refusal = Value::from(text).refuse_bit_string("A", most).err()?;
        refusal.cure().map(str::to_owned)
    }

    #[test]
    fn bits_without_their_prefix_are_refused() {
        assert_eq!(
            fix("00000101", 255).unwrap(),
            "write 0b00000101 if it is binary, or 101 if it is decimal"
        );
        assert_eq!(fix(" 0101 ", 15).unwrap(), "write 0b0101 if it is binary");
        for (text, most) in [("0010", 255), ("010", 15), ("01111111", 255), ("010", 3)] {
            assert!(fix(text, most).is_some(), "{text}");
        }
    }

    #[test]
    fn an_unambiguous_number_is_accepted() {
        for text in [
            "010", "08", "101", "00000001", "00000000", "0102", "0b101", "0x010", "",
        ] {
            assert_eq!(fix(text, 255), None, "{text}");
        }
        assert_eq!(fix("00010010", 99_999_999), None);
    }
}
