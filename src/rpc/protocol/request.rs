//! Every method and its parameters.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

pub(crate) use super::internal::{Open, Reattach, StepDown};
use super::value::{Bytes, Map, Span, Value, Values, Whole};

/// A request whose type gives the type of its reply. The types are in [`method`].
pub(crate) trait Method: Clone + Into<Request> {
    type Reply: DeserializeOwned;

    fn only_reads(&self) -> bool {
        self.clone().into().only_reads()
    }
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
                #[derive(Clone)]
                pub(crate) struct $variant(pub super::$params);

                impl super::Method for $variant {
                    type Reply = crate::rpc::protocol::reply::$reply;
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
    "set" => Set(Set) -> Timed,
    "get" => Get(Names) -> Readings,
    "toggle" => Toggle(Toggle) -> Timed,
    "test" => Test(Assign) -> Verdict,
    "mode" => Mode(Mode) -> Modes,
    "bsr" => Bsr(Bsr) -> Timed,
    "status" => Status(StatusParams) -> Status,
    "info" => Info(Nothing) -> Info,
    /// Like `info`, and says how to treat this connection.
    "hello" => Hello(Hello) -> Info,
    /// Says which program this client is, for the log. It is best sent as a notification.
    "identify" => Identify(Identify) -> Done,
    "check" => Check(Nothing) -> Warnings,
    /// Says whether the config file has changed, and what is needed to apply it.
    "preview" => Preview(Nothing) -> Preview,
    "reload" => Reload(Nothing) -> Warnings,
    "reinit" => Reinit(Reinit) -> Done,
    "safe" => Safe(Nothing) -> SafeStates,
    /// The machine is about to sleep. Applies the safe states, and refuses turn-ons until `resume`.
    "suspend" => Suspend(Nothing) -> Done,
    "resume" => Resume(Nothing) -> Done,
    /// Answers when the pulse is over or, with `detach`, when it has begun.
    "pulse" => Pulse(Pulse) -> Timed,
    /// Answers once the lines are on. An `ended` notification reports an early end.
    "hold" => Hold(Hold) -> Held,
    /// Starts each of this connection's leases afresh.
    "renew" => Renew(Nothing) -> Done,
    /// Ends this connection's holds, pulses and delayed turn-ons.
    "release" => Release(Release) -> Done,
    "wait" => Wait(Wait) -> Timed,
    /// Notifications follow the reply. A second call replaces the subscription.
    "watch" => Watch(Names) -> Readings,
    "count" => Count(Count) -> Counts,
    "watchdog" => Watchdog(Watchdog) -> Done,
    "clear" => Clear(Clear) -> Done,
    "send" => Send(Send) -> Sent,
    "recv" => Recv(Recv) -> Received,
    "sim.drive" => SimDrive(DriveInputs) -> Done,
    "sim.pins" => SimPins(Names) -> Readings,
    "sim.advance" => SimAdvance(Advance) -> Done,
    "sim.reboot" => SimReboot(Nothing) -> Done,
    "internal.open" => Open(Open) -> Opened,
    "internal.reattach" => Reattach(Reattach) -> Readings,
    "internal.step_down" => StepDown(StepDown) -> Done,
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

/// Treats `null` as a missing field, since many clients write a missing field that way.
fn or_default<'de, D: Deserializer<'de>, T: Default + Deserialize<'de>>(
    input: D,
) -> Result<T, D::Error> {
    Option::deserialize(input).map(Option::unwrap_or_default)
}

/// Reads an optional count, which may be written as a float.
fn whole<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    Ok(Option::deserialize(input)?.map(|Whole(count)| count))
}

/// Reads names and their counts, which may be written as floats.
fn counts<'de, D: Deserializer<'de>>(input: D) -> Result<Map<u64>, D::Error> {
    let Map(counts) = or_default(input)?;
    let counts = counts.into_iter();
    Ok(counts.map(|(name, Whole(count))| (name, count)).collect())
}

parameters! {
    Nothing {}
    /// No names means every line, or every port where there are no lines.
    Names {
        #[serde(default, deserialize_with = "or_default")]
        names: Vec<String>,
    }
    Assign {
        values: Values,
    }
    DriveInputs {
        values: Values,
        /// Moves the mock's clock on by this much, and then gives the pins their old levels back.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        duration: Option<Span>,
    }
    Set {
        values: Values,
        /// A time on `CLOCK_MONOTONIC`. If the daemon handles the request later than this, it turns
        /// nothing on.
        #[serde(default, deserialize_with = "whole", skip_serializing_if = "Option::is_none")]
        expires_ns: Option<u64>,
        /// The `revision` from `info` for which the names were chosen. If the active config has
        /// another revision, nothing is done.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        revision: Option<u64>,
    }
    Toggle {
        #[serde(default, deserialize_with = "or_default")]
        names: Vec<String>,
        #[serde(default, deserialize_with = "whole", skip_serializing_if = "Option::is_none")]
        expires_ns: Option<u64>,
    }
    Release {
        /// Ends only the holds of these lines.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        names: Option<Vec<String>>,
    }
    StatusParams {
        /// `false` reads no port, and so gives no levels or values.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        read: Option<bool>,
        /// Lists only these lines, and reads only their ports.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        names: Option<Vec<String>>,
        /// Adds each line's rules, what would refuse a turn-on, and its last change.
        #[serde(default, deserialize_with = "or_default")]
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        explain: bool,
    }
    Hello {
        /// This connection's name in the log, where it follows the user and the process.
        client: Option<String>,
        /// Asks for notifications of faults, trips and reloads, without watching any line.
        #[serde(default, deserialize_with = "or_default")]
        notices: bool,
    }
    Identify {
        program: Option<String>,
        /// The program or script that started it.
        parent: Option<String>,
        /// Its systemd service, or the scope of its login session.
        unit: Option<String>,
        /// The user who ran it through sudo.
        sudo_user: Option<String>,
    }
    /// With neither `word` nor `directions`, the request only reports the modes.
    Mode {
        /// `[CARD:][CHIP]`.
        chip: Option<String>,
        word: Option<Value>,
        #[serde(default, deserialize_with = "or_default")]
        directions: Map<String>,
        #[serde(default, deserialize_with = "or_default")]
        force: bool,
    }
    Bsr {
        bit: Value,
        value: Value,
    }
    Reinit {
        #[serde(default, deserialize_with = "or_default")]
        cards: Vec<String>,
    }
    Pulse {
        /// Lines to turn on, and pins to invert.
        #[serde(default, deserialize_with = "or_default")]
        names: Vec<String>,
        /// What else to switch, and to which values. A line that this turns off comes back on.
        #[serde(default, deserialize_with = "or_default")]
        #[serde(skip_serializing_if = "Map::is_empty")]
        values: Values,
        duration: Span,
        /// Repeats the pulse with this period, from the beginning of one to the next.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        every: Option<Span>,
        /// How many pulses `every` makes. Without it, they go on until a line is set off.
        #[serde(default, deserialize_with = "whole", skip_serializing_if = "Option::is_none")]
        times: Option<u64>,
        #[serde(default, deserialize_with = "or_default")]
        detach: bool,
        #[serde(default, deserialize_with = "whole", skip_serializing_if = "Option::is_none")]
        expires_ns: Option<u64>,
    }
    Hold {
        values: Values,
        /// The hold ends if the client sends no `renew` for this long.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        lease: Option<Span>,
    }
    Wait {
        values: Values,
        timeout: Option<Span>,
        /// One of the values is enough. The reply has those that match.
        #[serde(default, deserialize_with = "or_default", skip_serializing_if = "std::ops::Not::not")]
        any: bool,
        /// A value counts only if its line changes to it during the wait.
        #[serde(default, deserialize_with = "or_default", skip_serializing_if = "std::ops::Not::not")]
        edge: bool,
    }
    Count {
        #[serde(default, deserialize_with = "or_default")]
        names: Vec<String>,
        #[serde(default, deserialize_with = "or_default")]
        reset: bool,
        /// The counts to preset, by name.
        #[serde(default, deserialize_with = "counts")]
        #[serde(skip_serializing_if = "Map::is_empty")]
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
        #[serde(default, deserialize_with = "whole")]
        count: Option<u64>,
        timeout: Option<Span>,
    }
    Advance {
        duration: Span,
    }
}

impl Request {
    /// Whether it changes nothing, so that the read-only socket serves it.
    pub(crate) fn only_reads(&self) -> bool {
        use Request as R;
        match self {
            R::Get(_) | R::Test(_) | R::Wait(_) | R::Watch(_) | R::SimPins(_) => true,
            R::Status(_) | R::Info(_) | R::Hello(_) | R::Check(_) | R::Preview(_) => true,
            R::Reattach(Reattach::Wait { .. }) => true,
            R::Identify(_) => true,
            R::Mode(mode) => mode.word.is_none() && mode.directions.is_empty(),
            R::Count(count) => !count.reset && count.set.is_empty(),
            R::Set(_) | R::Toggle(_) | R::Bsr(_) | R::Pulse(_) | R::Hold(_) => false,
            R::Release(_) | R::Renew(_) | R::Safe(_) | R::Watchdog(_) | R::Clear(_) => false,
            R::Suspend(_) | R::Resume(_) => false,
            // Taking a byte ends a handshake, and another reader never gets it.
            R::Reload(_) | R::Reinit(_) | R::Send(_) | R::Recv(_) => false,
            R::Open(_) | R::Reattach(_) | R::StepDown(_) => false,
            R::SimDrive(_) | R::SimAdvance(_) | R::SimReboot(_) => false,
        }
    }

    /// Whether its client must keep sending `renew`.
    pub(crate) fn has_lease(&self) -> bool {
        match self {
            Self::Hold(Hold { lease, .. }) | Self::Reattach(Reattach::Job { lease, .. }) => {
                lease.is_some()
            }
            _ => false,
        }
    }
}

/// A hold with the default lease. The lines of a client that is not responding must go off within 5
/// s, and a lease of 3 s leaves a margin of 2 s.
impl From<Values> for Hold {
    fn from(values: Values) -> Self {
        let lease = Some(Span(Duration::from_secs(3)));
        Self { values, lease }
    }
}

impl From<Values> for Set {
    fn from(values: Values) -> Self {
        Self {
            values,
            expires_ns: None,
            revision: None,
        }
    }
}

impl From<Vec<String>> for Toggle {
    fn from(names: Vec<String>) -> Self {
        let expires_ns = None;
        Self { names, expires_ns }
    }
}

impl Pulse {
    /// A single pulse, whose client waits for its end.
    pub(crate) fn new(names: Vec<String>, duration: Duration) -> Self {
        Self {
            names,
            values: Values::default(),
            duration: Span(duration),
            every: None,
            times: None,
            detach: false,
            expires_ns: None,
        }
    }
}

impl Release {
    pub(crate) const ALL: Self = Self { names: None };
}

impl StatusParams {
    /// A status of every line, with the ports read for their current values.
    pub(crate) const WITH_READINGS: Self = Self {
        read: None,
        explain: false,
        names: None,
    };
    /// A status of every line that reads no port.
    pub(crate) const WITHOUT_READING: Self = Self {
        read: Some(false),
        explain: false,
        names: None,
    };
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum WatchdogAction {
    Feed,
    Clear,
}
