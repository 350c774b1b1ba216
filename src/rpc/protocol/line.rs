//! Values derived from a line's status, for the clients that display it.

use super::reply::{LineStatus, Run};

impl LineStatus {
    /// Its runs of pins, lowest bits first.
    #[cfg_attr(not(feature = "panel"), allow(dead_code))]
    pub(crate) fn all_runs(&self) -> Vec<Run> {
        self.runs.clone().unwrap_or_else(|| {
            vec![Run {
                chip: self.chip,
                port: self.port,
                bit: self.bit,
                width: self.width,
            }]
        })
    }

    /// The largest value that the line accepts. If the daemon does not report it, the daemon's
    /// lines are at most one port wide.
    #[cfg_attr(not(any(feature = "panel", feature = "mqtt")), allow(dead_code))]
    pub(crate) fn most(&self) -> u64 {
        self.max.unwrap_or((1 << self.width.min(8)) - 1)
    }

    pub(crate) fn has_labels(&self) -> bool {
        let texts = [&self.description, &self.device_class, &self.unit];
        self.scale.is_some() || texts.iter().any(|text| text.is_some())
    }

    /// How many decimal places its scale has.
    pub(crate) fn decimals(&self) -> usize {
        let scale = self.scale.unwrap_or(1.0).to_string();
        scale.split_once('.').map_or(0, |(_, places)| places.len())
    }

    /// A count or a number, times the scale.
    pub(crate) fn scaled(&self, number: u64) -> String {
        match self.scale {
            Some(scale) => format!("{:.*}", self.decimals(), number as f64 * scale),
            None => number.to_string(),
        }
    }

    /// Formats the line's count, or else `value`, as in `1230 L`. Returns `None` if the line has
    /// neither a unit nor a scale.
    pub(crate) fn amount(&self, value: Option<u64>) -> Option<String> {
        let number = self.count.or(value.filter(|_| self.width > 1));
        let number = number.map_or_else(|| "?".to_owned(), |number| self.scaled(number));
        match &self.unit {
            Some(unit) => Some(format!("{number} {unit}")),
            None => self.scale.map(|_| number),
        }
    }
}
