//! Why an output switched, as shown in the log and in error messages.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::rpc::protocol::Reason;

/// The process that made a request. The uid and pid come from the kernel, and only they are saved
/// in the state file. The client supplies the other fields, which are not verified.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Who {
    pub uid: u32,
    pub pid: u32,
    /// The name that the client gives for itself, or for the user on whose behalf it acts. It is
    /// ready for the log: in quotes, after a space.
    pub client: Option<Arc<str>>,
    /// Its program, parent and unit, already quoted for the log.
    pub origin: Option<Arc<str>>,
    pub reason: Option<Reason>,
}

impl Who {
    pub(crate) const fn new(uid: u32, pid: u32) -> Self {
        Self {
            uid,
            pid,
            client: None,
            origin: None,
            reason: None,
        }
    }
}

/// The kind of a request, which decides how long its outputs stay on.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Kind {
    /// Until something else switches them.
    Set,
    Pulse {
        width: Duration,
    },
    /// Until its client releases them.
    Hold,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Set => "set",
            Self::Pulse { .. } => "pulse",
            Self::Hold => "hold",
        }
    }
}

/// The reason why an output switched or a job ended.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) enum Cause {
    Command(Kind, Who),
    PulseOver(Who),
    /// An edge of a repeating pulse other than its first and its last. The log leaves these out.
    Flash(Who),
    Released(Who),
    /// The client of a hold has stopped renewing its lease.
    LeaseOver(Who),
    /// One of the line's rules, identified by its key in the config file.
    Rule {
        key: Arc<str>,
        /// The other line, or the interlock or watchdog, that triggered the rule.
        about: Option<Arc<str>>,
        /// Whether the line stays off until someone clears the rule.
        tripped: bool,
    },
    /// A rule of the named line ended a pulse that included both lines.
    AlongWith(Arc<str>, Box<Cause>),
    /// The safe state was applied, by a client's command or (`None`) because the daemon is
    /// stopping.
    Safe(Option<Who>),
    /// The process that was timing the output has died.
    Orphan,
    /// A write failed, or its pin reads on while it should be off.
    Fault,
    Reinit(Who),
    Initialize,
    ConfigChanged,
    Heartbeat,
}

impl Cause {
    /// The client whose request led to the change, if one did.
    pub(crate) fn who(&self) -> Option<&Who> {
        match self {
            Self::Command(_, who) | Self::PulseOver(who) | Self::Released(who) => Some(who),
            Self::LeaseOver(who) | Self::Reinit(who) | Self::Flash(who) => Some(who),
            Self::Safe(who) => who.as_ref(),
            _ => None,
        }
    }

    /// A rule that does not trip.
    pub(crate) fn rule(key: &str, about: Option<&str>) -> Self {
        Self::Rule {
            key: key.into(),
            about: about.map(Arc::from),
            tripped: false,
        }
    }

    /// A rule that keeps its line off until it is cleared.
    pub(crate) fn trip(key: &str, about: &str) -> Self {
        Self::Rule {
            key: key.into(),
            about: Some(about.into()),
            tripped: true,
        }
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "uid {} pid {}", self.uid, self.pid)?;
        f.write_str(self.client.as_deref().unwrap_or_default())?;
        f.write_str(self.origin.as_deref().unwrap_or_default())?;
        match &self.reason {
            Some(reason) => write!(f, " reason {:?}", reason.as_str()),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Command(kind, who) => write!(f, "command {}, for {who}", kind.name()),
            Self::PulseOver(who) => write!(f, "timer: the pulse is over, for {who}"),
            Self::Flash(who) => write!(f, "timer: a repeating pulse, for {who}"),
            Self::Released(who) => write!(f, "released or disconnected, for {who}"),
            Self::LeaseOver(who) => write!(f, "the lease ran out, since {who} stopped renewing it"),
            Self::Rule {
                key,
                about,
                tripped,
            } => {
                write!(f, "rule {key}")?;
                about.iter().try_for_each(|about| write!(f, " {about}"))?;
                f.write_str(if *tripped { " tripped" } else { "" })
            }
            Self::AlongWith(line, cause) => write!(f, "in one pulse with {line}, under {cause}"),
            Self::Safe(Some(who)) => write!(f, "command safe, for {who}"),
            Self::Safe(None) => f.write_str("safe state: the daemon stops"),
            Self::Orphan => f.write_str("the process that timed it is gone"),
            Self::Fault => f.write_str("a write failed"),
            Self::Reinit(who) => write!(f, "command reinit, for {who}"),
            Self::Initialize => f.write_str("initial state"),
            Self::ConfigChanged => {
                f.write_str("the config file changed before the card was initialized")
            }
            Self::Heartbeat => f.write_str("the heartbeat"),
        }
    }
}
