//! Every method and its parameters.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::value::{Bytes, Map, Span, Value, Values};

/// A request whose type gives the type of its reply. The types are in [`method`].
pub(crate) trait Method: Into<Request> {
    type Reply: DeserializeOwned;
}

macro_rules! methods {
    ($($(#[$doc:meta])* $name:literal => $variant:ident($params:ident) -> $reply:ident,)*) => {
        /// Any method with its parameters.
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(untagged)]
        pub(crate) enum Request {
            $($(#[$doc])* $variant($params),)*
        }

        impl Request {
            pub(crate) const METHODS: &[&str] = &[$($name,)*];

            pub(crate) fn method(&self) -> &'static str {
                match self {
                    $(Self::$variant(_) => $name,)*
                }
            }

            /// `None` if there is no such method.
            pub(crate) fn parse(method: &str, params: &str) -> Option<serde_json::Result<Self>> {
                match method {
                    $($name => Some(serde_json::from_str(params).map(Self::$variant)),)*
                    _ => None,
                }
            }
        }

        /// A type for each method, named as in [`Request`].
        #[allow(dead_code, reason = "some methods are only for other programs' clients")]
        pub(crate) mod method {
            $(
                $(#[$doc])*
                pub(crate) struct $variant(pub super::$params);

                impl super::Method for $variant {
                    type Reply = crate::protocol::reply::$reply;
                }

                impl From<$variant> for super::Request {
                    fn from(method: $variant) -> Self {
                        Self::$variant(method.0)
                    }
                }
            )*
        }
    };
}

methods! {
    "set" => Set(Assign) -> Readings,
    "get" => Get(Names) -> Readings,
    "toggle" => Toggle(Names) -> Readings,
    "test" => Test(Assign) -> Verdict,
    "mode" => Mode(Mode) -> Modes,
    "bsr" => Bsr(Bsr) -> Readings,
    "status" => Status(Nothing) -> Status,
    "info" => Info(Nothing) -> Info,
    "check" => Check(Nothing) -> Warnings,
    "reload" => Reload(Nothing) -> Warnings,
    "reinit" => Reinit(Reinit) -> Done,
    "safe" => Safe(Nothing) -> Done,
    /// Answers when it is over, or with `detach` when it has begun.
    "pulse" => Pulse(Pulse) -> Readings,
    /// Answers once the lines are on. An `ended` notice tells of an early end.
    "hold" => Hold(Assign) -> Readings,
    /// Ends this connection's holds, pulses and waiting starts.
    "release" => Release(Nothing) -> Done,
    /// A direct command takes its job to a new daemon. Answers as the request that began the job.
    "attach" => Attach(Attach) -> Readings,
    "wait" => Wait(Wait) -> Readings,
    /// Notices follow the reply. A second call replaces the subscription.
    "watch" => Watch(Names) -> Readings,
    "count" => Count(Count) -> Counts,
    "watchdog" => Watchdog(Watchdog) -> Done,
    "clear" => Clear(Clear) -> Done,
    "send" => Send(Send) -> Sent,
    "recv" => Recv(Recv) -> Received,
    "sim.drive" => SimDrive(Assign) -> Done,
    "sim.pins" => SimPins(Names) -> Readings,
    "sim.advance" => SimAdvance(Advance) -> Done,
    "sim.reboot" => SimReboot(Nothing) -> Done,
}

macro_rules! parameters {
    ($($(#[$doc:meta])* $name:ident { $($(#[$note:meta])* $field:ident: $type:ty,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct $name {
            $($(#[$note])* pub $field: $type,)*
        }
    )*};
}

parameters! {
    Nothing {}
    /// No names means every line, or every port where there are no lines.
    Names {
        #[serde(default)]
        names: Vec<String>,
    }
    Assign {
        values: Values,
    }
    /// With neither `word` nor `directions` it only shows.
    Mode {
        /// `[CARD:][CHIP]`.
        chip: Option<String>,
        word: Option<Value>,
        #[serde(default)]
        directions: Map<String>,
        #[serde(default)]
        force: bool,
    }
    Bsr {
        bit: Value,
        value: Value,
    }
    Reinit {
        #[serde(default)]
        cards: Vec<String>,
    }
    Pulse {
        names: Vec<String>,
        duration: Span,
        #[serde(default)]
        detach: bool,
    }
    Attach {
        job: u64,
    }
    Wait {
        values: Values,
        timeout: Option<Span>,
    }
    Count {
        #[serde(default)]
        names: Vec<String>,
        #[serde(default)]
        reset: bool,
        /// Presets. Release 0.1.0 does not know this member, so it is left out unless used.
        #[serde(default, skip_serializing_if = "Map::is_empty")]
        set: Map<u64>,
    }
    Watchdog {
        action: WatchdogAction,
        name: String,
    }
    Clear {
        name: String,
    }
    Send {
        stream: String,
        data: Bytes,
        timeout: Option<Span>,
    }
    /// Answers as soon as it has any bytes, with at most `count`.
    Recv {
        stream: String,
        count: Option<u64>,
        timeout: Option<Span>,
    }
    Advance {
        duration: Span,
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum WatchdogAction {
    Feed,
    Clear,
}
