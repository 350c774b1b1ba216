//! Why an output switched, as the log and the errors tell it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::rpc::protocol::Reason;

/// The process that asked. The kernel vouches for its uid and pid, and the state keeps only those.
/// The rest is the client's own word.
#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Who {
    pub uid: u32,
    pub pid: u32,
    /// What it calls itself, or whom it speaks for.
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

/// How long a request has its outputs on.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Kind {
    /// Until something else switches them.
    Set,
    Pulse {
        width: Duration,
    },
    /// Until its client lets go.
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

#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) enum Cause {
    Command(Kind, Who),
    PulseOver(Who),
    /// An edge of a repeating pulse other than its first and its last. The log leaves these out.
    Flash(Who),
    Released(Who),
    /// The client of a hold has stopped renewing its lease.
    LeaseOver(Who),
    /// A rule of the line, by its key in the file.
    Rule {
        key: Arc<str>,
        /// The other line, or the table, that the rule went by.
        about: Option<Arc<str>>,
        /// Whether the line stays off until someone clears the rule.
        tripped: bool,
    },
    /// A rule of another line ended the pulse that had both.
    AlongWith(Arc<str>, Box<Cause>),
    /// `None` when the daemon stops.
    Safe(Option<Who>),
    /// The process that timed it has died.
    Orphan,
    /// A write failed, or its pin reads on while it should be off.
    Fault,
    Reinit(Who),
    Initialize,
    NewFile,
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
        // Quoted, so that no client can pass for another user.
        if let Some(name) = &self.client {
            write!(f, " {name:?}")?;
        }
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
            Self::NewFile => f.write_str("the file changed before the card was set up"),
            Self::Heartbeat => f.write_str("the heartbeat"),
        }
    }
}
