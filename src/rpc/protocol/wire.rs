//! JSON-RPC 2.0 envelopes, one per line, in both directions.

use std::borrow::Cow;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::caller::split_reason;
use super::{Notice, Reason, Request};
use crate::error::{Error, ErrorKind, Result, error, nearest};

const PARSE_ERROR: i32 = -32700;
pub(crate) const INVALID_REQUEST: i32 = -32600;
const METHOD_NOT_FOUND: i32 = -32601;
const INVALID_PARAMS: i32 = -32602;
const MAX_ID: usize = 256;
const MAX_BATCH: usize = 1024;

/// A request's id, kept so that the reply echoes it exactly.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Id {
    /// A notification, which gets no reply.
    Absent,
    Null,
    Number(u64),
    Raw(Box<str>),
}

/// A line that is not a valid request, with JSON-RPC's code for it.
#[derive(Debug)]
pub(crate) struct Malformed {
    pub id: Id,
    pub code: i32,
    pub message: String,
    /// The method, if only its parameters are at fault.
    pub method: Option<String>,
}

#[derive(Deserialize)]
struct Call<'a> {
    #[serde(borrow, default)]
    jsonrpc: Option<&'a RawValue>,
    #[serde(borrow, default, deserialize_with = "present")]
    id: Option<&'a RawValue>,
    #[serde(borrow, default)]
    method: Option<&'a RawValue>,
    #[serde(borrow, default)]
    params: Option<&'a RawValue>,
}

/// A JSON string, which is copied only if it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Tells `"id":null` from no id.
fn present<'de, D: Deserializer<'de>>(input: D) -> Result<Option<&'de RawValue>, D::Error> {
    <&RawValue>::deserialize(input).map(Some)
}

fn malformed<T>(id: Id, code: i32, message: impl Into<String>) -> Result<T, Malformed> {
    let (message, method) = (message.into(), None);
    Err(Malformed {
        id,
        code,
        message,
        method,
    })
}

pub(crate) fn is_batch(line: &[u8]) -> bool {
    line.trim_ascii_start().starts_with(b"[")
}

/// The requests of a batch, each as its text.
pub(crate) fn split_batch(line: &[u8]) -> Result<Vec<Box<RawValue>>, Malformed> {
    match serde_json::from_slice::<Vec<&RawValue>>(line) {
        Err(cause) => malformed(Id::Null, PARSE_ERROR, format!("bad JSON: {cause}")),
        Ok(requests) if requests.is_empty() || requests.len() > MAX_BATCH => {
            let message = format!("a batch holds 1 to {MAX_BATCH} requests");
            malformed(Id::Null, INVALID_REQUEST, message)
        }
        Ok(requests) => Ok(requests.into_iter().map(RawValue::to_owned).collect()),
    }
}

/// A request with its id, and with the client's reason for it.
pub(crate) type Decoded = (Id, Request, Option<Reason>);

/// Decodes one request from a client: a line, or a part of a batch.
pub(crate) fn decode_request(line: &[u8]) -> Result<Decoded, Malformed> {
    let Ok(text) = std::str::from_utf8(line) else {
        return malformed(Id::Null, PARSE_ERROR, "the line is not UTF-8");
    };
    let call = match serde_json::from_str::<Call<'_>>(text) {
        Ok(call) if text.trim_start().starts_with('{') => call,
        _ => {
            return match serde_json::from_str::<&RawValue>(text) {
                Err(cause) => malformed(Id::Null, PARSE_ERROR, format!("bad JSON: {cause}")),
                Ok(_) => {
                    let message = "a request is one object with a method name";
                    malformed(Id::Null, INVALID_REQUEST, message)
                }
            };
        }
    };
    let id = match call.id.map(RawValue::get) {
        None => Id::Absent,
        Some(raw) if raw.len() > MAX_ID || raw.starts_with(['{', '[', 't', 'f']) => {
            let message = format!("an id is a number or a string of at most {MAX_ID} bytes");
            return malformed(Id::Null, INVALID_REQUEST, message);
        }
        Some(raw) => raw.parse().map_or_else(|_| Id::Raw(raw.into()), Id::Number),
    };
    let method = call.method.and_then(|raw| Text::deserialize(raw).ok());
    let is_version_2 = call.jsonrpc.map(RawValue::get) == Some("\"2.0\"");
    let Some(Text(method)) = method.filter(|name| is_version_2 && !name.0.is_empty()) else {
        let id = if id == Id::Absent { Id::Null } else { id };
        let message = r#"a request needs "jsonrpc":"2.0" and a "method""#;
        return malformed(id, INVALID_REQUEST, message);
    };
    let is_empty_list = |text: &str| text.strip_prefix('[').map(str::trim) == Some("]");
    let params = call.params.map(RawValue::get);
    let params = params.filter(|text| !is_empty_list(text)).unwrap_or("{}");
    let bad_params = |id, message| Malformed {
        id,
        code: INVALID_PARAMS,
        message,
        method: Some(method.to_string()),
    };
    let (reason, params) = match split_reason(params) {
        Ok(Some((reason, rest))) => (reason, Cow::Owned(rest)),
        Ok(None) => (None, Cow::Borrowed(params)),
        Err(cause) => return Err(bad_params(id, format!("bad params: {cause}"))),
    };
    match Request::parse(&method, &params) {
        Some(_) if !params.starts_with('{') => {
            Err(bad_params(id, "params must be an object".into()))
        }
        Some(Ok(request)) if reason.is_some() && request.only_reads() => {
            let why = "bad params: only a request that changes something takes a `reason`";
            Err(bad_params(id, why.into()))
        }
        Some(Ok(request)) => Ok((id, request, reason)),
        Some(Err(cause)) => Err(bad_params(id, format!("bad params: {cause}"))),
        None => {
            let mut public = Request::METHODS.to_vec();
            public.retain(|name| !name.starts_with("internal."));
            let fix = match nearest(&method, public.iter().copied()) {
                Some(method) => format!("did you mean {method:?}?"),
                None => format!("the methods are {}", public.join(", ")),
            };
            malformed(id, METHOD_NOT_FOUND, format!("no such method; {fix}"))
        }
    }
}

fn put(out: &mut Vec<u8>, value: &impl Serialize) {
    // Our types have string keys only, and a Vec takes every byte, so this cannot fail.
    let _ = serde_json::to_writer(out, value);
}

fn put_reply(out: &mut Vec<u8>, id: &Id, field: &str, body: &impl Serialize) {
    if *id == Id::Absent {
        return;
    }
    out.extend_from_slice(br#"{"jsonrpc":"2.0","id":"#);
    match id {
        Id::Number(number) => put(out, number),
        Id::Raw(raw) => out.extend_from_slice(raw.as_bytes()),
        Id::Null | Id::Absent => out.extend_from_slice(b"null"),
    }
    out.extend_from_slice(field.as_bytes());
    put(out, body);
    out.extend_from_slice(b"}\n");
}

pub(crate) fn put_result(out: &mut Vec<u8>, id: &Id, result: &impl Serialize) {
    put_reply(out, id, r#","result":"#, result);
}

pub(crate) fn put_error(out: &mut Vec<u8>, id: &Id, error: &Error) {
    put_reply(out, id, r#","error":"#, &Failure::from(error));
}

pub(crate) fn put_malformed(out: &mut Vec<u8>, malformed: Malformed) {
    // The parser's message may quote the client's text, which can be as long as a line.
    let message: String = malformed.message.chars().take(512).collect();
    let mut failure = Failure::from(&Error::new(ErrorKind::Usage, message));
    failure.code = malformed.code.into();
    put_reply(out, &malformed.id, r#","error":"#, &failure);
}

pub(crate) fn put_notice(out: &mut Vec<u8>, notice: &impl Serialize) {
    #[derive(Serialize)]
    struct Envelope<'a, T> {
        jsonrpc: &'static str,
        #[serde(flatten)]
        notice: &'a T,
    }
    let jsonrpc = "2.0";
    put(out, &Envelope { jsonrpc, notice });
    out.push(b'\n');
}

pub(crate) fn put_request(out: &mut Vec<u8>, id: u64, method: &str, params: &impl Serialize) {
    out.extend_from_slice(br#"{"jsonrpc":"2.0","id":"#);
    put(out, &id);
    out.extend_from_slice(br#","method":"#);
    put(out, &method);
    out.extend_from_slice(br#","params":"#);
    put(out, params);
    out.extend_from_slice(b"}\n");
}

/// A request without an id, which gets no reply.
pub(crate) fn put_notification(out: &mut Vec<u8>, request: &Request) {
    out.extend_from_slice(br#"{"jsonrpc":"2.0","method":"#);
    put(out, &request.method());
    out.extend_from_slice(br#","params":"#);
    put(out, request);
    out.extend_from_slice(b"}\n");
}

/// JSON-RPC's error object.
#[derive(Deserialize, Serialize)]
pub(crate) struct Failure {
    code: i64,
    message: String,
    #[serde(default)]
    data: Detail,
}

#[derive(Default, Deserialize, Serialize)]
struct Detail {
    kind: String,
    /// What to do about it. `message` ends with the same text, for clients that only show that.
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    transferred: Option<u64>,
}

impl From<&Error> for Failure {
    fn from(error: &Error) -> Self {
        Self {
            code: error.kind().exit_code().into(),
            message: error.to_string(),
            data: Detail {
                kind: error.kind().name().to_owned(),
                fix: error.cure().map(str::to_owned),
                transferred: error.transferred(),
            },
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let kind = ErrorKind::from_wire(&failure.data.kind, failure.code);
        let mut error = Self::from_parts(kind, &failure.message, failure.data.fix.as_deref());
        let lacks_field = failure.message.starts_with("bad params: unknown field");
        if failure.code == i64::from(METHOD_NOT_FOUND) || lacks_field {
            error = Self::new(kind, failure.message).with_fix(concat!(
                "if the daemon is older than this program (",
                env!("CARGO_PKG_VERSION"),
                "), restart the daemon, as with `sudo systemctl restart dio8255`"
            ));
        }
        match failure.data.transferred {
            Some(bytes) => error.with_transferred(bytes),
            None => error,
        }
    }
}

/// A result whose type the caller knows.
#[derive(Debug)]
pub(crate) struct Body(Box<RawValue>);

impl Body {
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_str(self.0.get()).map_err(garbled)
    }
}

/// A message from the service.
#[derive(Debug)]
pub(crate) enum Incoming {
    Reply { id: u64, outcome: Result<Body> },
    Notice(Notice),
}

fn garbled(cause: serde_json::Error) -> Error {
    error!(
        DaemonLost,
        "cannot understand the daemon ({cause})";
        "restart it, so that it runs the same release as this program"
    )
}

/// Decodes one line from the service. Returns `None` for a notification that only a newer release
/// knows. An error that answers no request, such as "too many clients", is returned as the error.
pub(crate) fn decode_incoming(line: &[u8]) -> Result<Option<Incoming>> {
    #[derive(Deserialize)]
    struct Message {
        id: Option<u64>,
        result: Option<Box<RawValue>>,
        error: Option<Failure>,
    }
    let message: Message = serde_json::from_slice(line).map_err(garbled)?;
    let outcome = match (message.result, message.error) {
        (_, Some(failure)) => Err(failure.into()),
        (Some(result), None) => Ok(Body(result)),
        (None, None) => return Ok(serde_json::from_slice(line).ok().map(Incoming::Notice)),
    };
    match message.id {
        Some(id) => Ok(Some(Incoming::Reply { id, outcome })),
        None => outcome.map(|_| None),
    }
}
