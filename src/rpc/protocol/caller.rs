//! A client's identity, and its reason for a request. The daemon logs both.

use std::sync::Arc;

use serde::Serialize;
use serde_json::value::RawValue;

use super::Map;
use super::request::{Identify, Request};

const MAX_REASON: usize = 200;
const MAX_FIELD: usize = 64;

/// Truncates text that is too long. It is not refused, because a long text must never make a
/// turn-off fail.
fn shortened(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Why a client asks for a change, in its own words.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
pub(crate) struct Reason(Arc<str>);

impl Reason {
    /// `None` for blank text, as from a shell variable that is not set.
    pub(crate) fn new(text: &str) -> Option<Self> {
        let text = text.trim();
        (!text.is_empty()).then(|| Self(shortened(text, MAX_REASON).into()))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

/// A request's parameters with a `reason` among them.
#[derive(Serialize)]
pub(crate) struct WithReason<'a> {
    #[serde(flatten)]
    pub request: &'a Request,
    pub reason: &'a Reason,
}

/// Removes `reason` from a request's parameters, and returns it with the remaining parameters.
/// Every method that changes something accepts a reason, so the parameter types have no field for
/// it. Returns `None` if the request has no `reason`.
pub(super) fn split_reason(params: &str) -> serde_json::Result<Option<(Option<Reason>, String)>> {
    if !params.starts_with('{') || !params.contains("\"reason\"") {
        return Ok(None);
    }
    let mut fields: Map<&RawValue> = serde_json::from_str(params)?;
    let Some(index) = fields.0.iter().position(|(name, _)| name == "reason") else {
        return Ok(None);
    };
    let text: Option<String> =
        serde_json::from_str(fields.0.remove(index).1.get()).map_err(|_| {
            <serde_json::Error as serde::de::Error>::custom("`reason` must be a string")
        })?;
    let reason = text.as_deref().and_then(Reason::new);
    Ok(Some((reason, serde_json::to_string(&fields)?)))
}

impl Identify {
    /// As the log shows it: ` program "dio8255" parent "water.sh"`. Each value is quoted and
    /// escaped, so that none can pass for another part of the line.
    pub(crate) fn quoted(&self) -> String {
        let fields = [
            ("program", &self.program),
            ("parent", &self.parent),
            ("unit", &self.unit),
            ("sudo_user", &self.sudo_user),
        ];
        let quote = |(key, text): (&str, &Option<String>)| {
            let text = text.as_deref().filter(|text| !text.is_empty())?;
            Some(format!(" {key} {:?}", shortened(text, MAX_FIELD)))
        };
        fields.into_iter().filter_map(quote).collect()
    }
}

impl Request {
    /// Whether the request is a change that a user has asked for. This crate's clients identify
    /// themselves before the first such request, and attach the user's reason to each. The other
    /// changes only continue or end what one of these began.
    pub(crate) fn is_users_change(&self) -> bool {
        use Request as R;
        !self.only_reads()
            && !matches!(
                self,
                R::Renew(_) | R::Release(_) | R::Open(_) | R::StepDown(_)
            )
    }
}
