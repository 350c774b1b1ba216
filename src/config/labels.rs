//! What a line means to people. Nothing here changes a value or a rule.

use std::ops::RangeInclusive;

use super::table::Table;
use crate::error::{Error, Result, error, nearest};
use crate::protocol::Entity;

/// The keys of a `[line]` table that [`Labels::read`] takes.
pub(super) const KEYS: &[&str] = &["description", "device_class", "unit", "scale"];

const SCALES: RangeInclusive<f64> = 1e-9..=1e9;

#[derive(Debug)]
pub(crate) struct Labels {
    pub description: Option<String>,
    pub device_class: Option<String>,
    pub unit: Option<String>,
    /// How many units one edge of a count is, or one step of a number.
    pub scale: Option<f64>,
}

impl Labels {
    /// `has_amount` is whether the line holds a number or has a count.
    pub(super) fn read(table: &Table<'_>, has_amount: bool) -> Result<Self> {
        let mut for_amounts = ["unit", "scale"].into_iter();
        if let Some(key) = for_amounts.find(|key| !has_amount && table.has(key)) {
            let message = format!("{key} is for a line of several pins, or an input with count");
            return Err(table
                .error(key, message)
                .with_cure("remove it, or add count to an input"));
        }
        let scale = table.number("scale")?;
        if scale.is_some_and(|scale| !SCALES.contains(&scale)) {
            let (least, most) = SCALES.into_inner();
            return Err(table.error("scale", format!("scale must be from {least} to {most}")));
        }
        Ok(Self {
            description: text(table, "description", 200)?,
            device_class: text(table, "device_class", 64)?.map(|class| class.to_lowercase()),
            unit: text(table, "unit", 32)?,
            scale,
        })
    }

    /// Says why Home Assistant will not be given the class, if none of the line's entities takes it.
    pub(super) fn warning(&self, entities: &[Entity]) -> Option<Error> {
        let (class, unit) = (self.device_class.as_deref()?, self.unit.as_deref());
        if entities.iter().any(|entity| entity.takes(class, unit)) {
            return None;
        }
        let known: Vec<_> = entities.iter().flat_map(|e| e.classes()).collect();
        let units = entities.iter().find_map(|entity| entity.units(class));
        let cure = match (units, nearest(class, known.iter().copied())) {
            (Some(""), _) => "remove its unit".to_owned(),
            (Some(units), _) => {
                let units = units.trim_end_matches(',').replace(',', ", ");
                format!("its unit must be one of {units}")
            }
            (None, Some(near)) => format!("did you mean {near:?}?"),
            (None, None) => format!("such a line takes {}", known.join(", ")),
        };
        Some(error!(Config,
            "Home Assistant is not given device_class {class:?}, which does not suit it"; "{cure}"
        ))
    }
}

/// One line of at most `most` characters; `None` if it is absent or blank.
fn text(table: &Table<'_>, key: &str, most: usize) -> Result<Option<String>> {
    let text = table.text(key)?.unwrap_or("").trim();
    if text.contains(char::is_control) || text.chars().count() > most {
        let message =
            format!("{key} must be one line of up to {most} characters, with no control character");
        return Err(table.error(key, message));
    }
    Ok((!text.is_empty()).then(|| text.to_owned()))
}
