//! Errors, their stable kinds, and the one table that maps a kind to an exit code.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::{fmt, io};

mod nearest;

pub(crate) use nearest::nearest;

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident = $code:literal, $name:literal;)*) => {
        /// What went wrong, in a form that a program can branch on.
        #[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $($(#[$doc])* $kind,)*
        }

        impl ErrorKind {
            /// The command's exit status, which is also the socket's error code.
            pub fn exit_code(self) -> u8 {
                match self {
                    $(Self::$kind => $code,)*
                }
            }

            /// The kind's name on the socket and in `--json` output.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)*
                }
            }

            /// The kind with this name. A newer daemon may send a name that this build
            /// lacks; it becomes the most general kind with the same code.
            pub(crate) fn from_wire(name: &str, code: i64) -> Self {
                match (name, code) {
                    $(($name, _) => Self::$kind,)*
                    (_, 1) => Self::Timeout,
                    (_, 3) => Self::Refused,
                    (_, 4) => Self::Io,
                    (_, 5) => Self::Hardware,
                    _ => Self::Usage,
                }
            }
        }
    };
}

kinds! {
    /// The time allowed ran out.
    Timeout = 1, "timeout";
    /// A command, call or argument is malformed.
    Usage = 2, "usage";
    /// No line, pin, card, stream or watchdog has this name.
    Name = 2, "name";
    /// The value does not suit its line or pin.
    Value = 2, "value";
    /// The config is missing or invalid.
    Config = 2, "config";
    /// The request is refused, for a reason that has no kind of its own.
    Refused = 3, "refused";
    /// The pin is an input.
    Input = 3, "input";
    /// An interlock partner is on.
    Interlock = 3, "interlock";
    /// An `only_while` condition is not met, or none of the `only_while_any` conditions is.
    OnlyWhile = 3, "only_while";
    /// The time asked for is longer than `max_on`.
    MaxOn = 3, "max_on";
    /// A line's watchdog has tripped.
    Watchdog = 3, "watchdog";
    /// A pulse, hold or transfer is using the line or stream.
    Busy = 3, "busy";
    /// A pulse, hold or delayed turn-on was ended early.
    CutShort = 3, "cut_short";
    /// The pin belongs to a stream.
    Stream = 3, "stream";
    /// Only a running daemon can do this.
    NeedsDaemon = 3, "needs_daemon";
    /// The change would move a pin, so it needs `reinit` or `--force`.
    WouldMove = 3, "would_move";
    /// The card or the chip's mode cannot do this.
    Unsupported = 3, "unsupported";
    /// A stated limit was reached.
    Limit = 3, "limit";
    /// A file, socket or other resource of the system failed.
    Io = 4, "io";
    /// The user lacks a permission.
    Permission = 4, "permission";
    /// Kernel lockdown forbids this backend's access to the card.
    Lockdown = 4, "lockdown";
    /// Another driver, daemon, config file or run directory owns the card.
    Owned = 4, "owned";
    /// The daemon is not there, or went away.
    DaemonLost = 4, "daemon_lost";
    /// No card answers, or an access to it failed.
    Hardware = 5, "hardware";
    /// An output does not read back as it was written.
    ReadBack = 5, "read_back";
    /// The state file is unreadable, or from a newer release.
    Record = 5, "record";
    /// The line has not been off for its `min_off`.
    MinOff = 3, "min_off";
    /// A line's `feedback` has tripped, or reads on while the line is off.
    Feedback = 3, "feedback";
}

/// An error, with its kind, its cause and possibly a suggested fix. It prints as `cause; fix`.
///
/// Two errors are equal if they have the same kind, text and count of transferred bytes.
#[derive(Clone, Debug)]
pub struct Error(Box<Inner>);

#[derive(Clone, Debug)]
struct Inner {
    kind: ErrorKind,
    cause: String,
    fix: Option<String>,
    /// This is unwind safe because it is never modified.
    source: Option<Arc<AssertUnwindSafe<io::Error>>>,
    transferred: Option<u64>,
}

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// Builds an error, for example in an implementation of [`PortIo`](crate::hal::PortIo).
    /// The `message` becomes its [cause](Self::reason).
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Inner {
            kind,
            cause: message.into(),
            fix: None,
            source: None,
            transferred: None,
        }))
    }

    /// What [`error!`] calls, so that its hundreds of uses share one copy of this code.
    #[cold]
    #[inline(never)]
    pub(crate) fn formatted(
        kind: ErrorKind,
        cause: fmt::Arguments<'_>,
        fix: Option<fmt::Arguments<'_>>,
    ) -> Self {
        let mut error = Self::new(kind, fmt::format(cause));
        error.0.fix = fix.map(fmt::format);
        error
    }

    /// Rebuilds an error from its whole `message`, which ends with the fix, and from the `fix` by
    /// itself.
    pub(crate) fn from_parts(kind: ErrorKind, message: &str, fix: Option<&str>) -> Self {
        let reason = fix.and_then(|fix| message.strip_suffix(fix)?.strip_suffix("; "));
        match reason.zip(fix) {
            Some((reason, fix)) => Self::new(kind, reason).with_fix(fix),
            None => Self::new(kind, message),
        }
    }

    /// What went wrong, for a program.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The cause: what went wrong, for a person, without the fix.
    // Not named `cause`, which would hide the method of `std::error::Error`.
    pub fn reason(&self) -> &str {
        &self.0.cause
    }

    /// The suggested fix, if there is one.
    pub fn cure(&self) -> Option<&str> {
        self.0.fix.as_deref()
    }

    /// How many bytes of a stream were transferred before the failure.
    pub fn transferred(&self) -> Option<u64> {
        self.0.transferred
    }

    /// Gives the error a fix, in place of any that it had.
    pub(crate) fn with_fix(mut self, fix: impl Into<String>) -> Self {
        self.0.fix = Some(fix.into());
        self
    }

    /// Attaches the system error that led to this error. The text does not change.
    pub(crate) fn with_source(mut self, source: impl Into<io::Error>) -> Self {
        self.0.source = Some(Arc::new(AssertUnwindSafe(source.into())));
        self
    }

    pub(crate) fn with_transferred(mut self, bytes: u64) -> Self {
        self.0.transferred = Some(bytes);
        self
    }

    /// Changes the error's kind, and keeps the rest.
    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.0.kind = kind;
        self
    }

    /// Rewrites the cause, and keeps the rest.
    pub(crate) fn reworded(mut self, reword: impl FnOnce(&str) -> String) -> Self {
        self.0.cause = reword(&self.0.cause);
        self
    }

    /// Puts `subject` before the cause, as in `card rack: …`.
    pub(crate) fn about(self, subject: impl fmt::Display) -> Self {
        self.reworded(|cause| format!("{subject}: {cause}"))
    }

    /// A failed system call. `action` completes "cannot …".
    pub(crate) fn io(action: impl fmt::Display, source: impl Into<io::Error>) -> Self {
        let source = source.into();
        let error = Self::new(ErrorKind::Io, format!("cannot {action}: {source}"));
        let error = match source.raw_os_error() {
            Some(libc::EACCES | libc::EPERM) => error
                .with_kind(ErrorKind::Permission)
                .with_fix("run as root, or start the daemon and join its group"),
            Some(libc::ENOSPC | libc::EDQUOT | libc::EFBIG) => {
                error.with_fix("free some space on that file system")
            }
            Some(libc::EMFILE | libc::ENFILE) => error.with_fix("raise the limit on open files"),
            _ => error,
        };
        error.with_source(source)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.reason())?;
        self.cure().map_or(Ok(()), |fix| write!(f, "; {fix}"))
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        let key = |error: &Self| (error.kind(), error.to_string(), error.transferred());
        key(self) == key(other)
    }
}

impl Eq for Error {}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0.source.as_deref()?.0)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::Timeout => io::ErrorKind::TimedOut,
            ErrorKind::Permission | ErrorKind::Lockdown => io::ErrorKind::PermissionDenied,
            ErrorKind::Unsupported => io::ErrorKind::Unsupported,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Builds an [`Error`] from a kind, a cause and, after a semicolon, a fix. Each text may have
/// format arguments: `error!(Name, "no line {name:?}"; "there are {}", names.join(", "))`.
macro_rules! error {
    ($kind:ident, $($rest:tt)+) => {
        $crate::error::error!(@cause $kind [] $($rest)+)
    };
    // The cause is gathered in the brackets, a token at a time, up to the semicolon or the end.
    (@cause $kind:ident [$($cause:tt)+]) => {
        $crate::error::Error::formatted($crate::error::ErrorKind::$kind, format_args!($($cause)+), None)
    };
    (@cause $kind:ident [$($cause:tt)+] ; $($fix:tt)+) => {
        $crate::error::Error::formatted(
            $crate::error::ErrorKind::$kind,
            format_args!($($cause)+),
            Some(format_args!($($fix)+)),
        )
    };
    (@cause $kind:ident [$($cause:tt)*] $next:tt $($rest:tt)*) => {
        $crate::error::error!(@cause $kind [$($cause)* $next] $($rest)*)
    };
}

/// Returns an [`Error`]: `bail!(Name, "no line {name:?}"; "see {}", place)`.
macro_rules! bail {
    ($($arguments:tt)+) => {
        return Err($crate::error::error!($($arguments)+))
    };
}

pub(crate) use {bail, error};

#[cfg(test)]
mod tests {
    use std::error::Error as _;
    use std::panic::{RefUnwindSafe, UnwindSafe};

    use super::*;

    #[test]
    fn a_semicolon_in_a_name_stays_in_the_cause() {
        let name = "a; b";
        let error = error!(Name, "no {} {name}", "line"; "try {}", 7).about("card x");
        assert_eq!(error.reason(), "card x: no line a; b");
        assert_eq!(error.cure(), Some("try 7"));
        assert_eq!(error.to_string(), "card x: no line a; b; try 7");
        assert_eq!(error!(Name, "no {name}").cure(), None);
    }

    #[test]
    fn a_failed_system_call_is_the_source() {
        let error = Error::io("write", io::Error::from_raw_os_error(libc::ENOSPC));
        let source = error.source().and_then(|s| s.downcast_ref::<io::Error>());
        assert_eq!(source.unwrap().raw_os_error(), Some(libc::ENOSPC));
        assert_eq!(error.cure(), Some("free some space on that file system"));
        assert_eq!(error, Error::new(ErrorKind::Io, error.to_string()));
    }

    #[test]
    fn a_message_from_the_wire_is_split_into_its_cause_and_fix() {
        for (cause, fix) in [
            ("no backend (a; b)", Some("c; d")),
            (r#"no line "a\"; b""#, Some("see `x; y`")),
            ("bad `a; b`", None),
        ] {
            let text = fix.map_or(cause.to_owned(), |fix| format!("{cause}; {fix}"));
            let error = Error::from_parts(ErrorKind::Name, &text, fix);
            assert_eq!((error.reason(), error.cure()), (cause, fix));
        }
    }

    #[test]
    fn an_error_can_cross_threads_and_panics() {
        fn crosses<T: Send + Sync + UnwindSafe + RefUnwindSafe>(error: T) -> T {
            error
        }
        assert_eq!(crosses(error!(Io, "x")).kind(), ErrorKind::Io);
    }
}
