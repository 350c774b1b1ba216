//! Lets a waiting command detect signals and a closed pipe, so that it can clean up before it
//! exits.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::write;

use super::options::TIMEOUT;
use crate::error::{Error, Result, error};
use crate::rpc::client::Session;
use crate::rpc::protocol::reply::Done;
use crate::rpc::protocol::request::Release;
use crate::rpc::protocol::{Incoming, Method, method};
use crate::sys::process::{catchable_signals, is_ignored};

const SIGNAL: u64 = 0;
const STDOUT: u64 = 1;

/// What woke the command.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Wake {
    /// A signal that would have ended or stopped the command. A signal that is `from_terminal`
    /// reaches the command's children too.
    Signal {
        number: i32,
        from_terminal: bool,
    },
    Child,
    ClosedPipe,
}

/// Receives signals through a file descriptor, which is readable when [`Signals::take`] has
/// something to return.
pub(super) struct Signals {
    signals: SignalFd,
    epoll: Epoll,
}

impl Signals {
    /// Catches every signal that can be caught, for a command that has outputs on.
    pub(super) fn all() -> Result<Self> {
        let mut set = catchable_signals();
        for harmless in [Signal::SIGWINCH, Signal::SIGURG, Signal::SIGCONT] {
            set.remove(harmless);
        }
        Self::new(set)
    }

    /// Catches the usual termination signals and a closed pipe, for a command that prints.
    pub(super) fn while_printing() -> Result<Self> {
        let this = Self::new(Signal::SIGINT | Signal::SIGTERM | Signal::SIGHUP)?;
        // This fails if standard output is a regular file, which cannot be closed by a reader.
        let _ = this.epoll.add(
            std::io::stdout(),
            EpollEvent::new(EpollFlags::empty(), STDOUT),
        );
        Ok(this)
    }

    /// Catches the usual termination signals and the exit of a child, for a command that runs other
    /// programs.
    pub(super) fn while_running_commands() -> Result<Self> {
        Self::new(Signal::SIGINT | Signal::SIGTERM | Signal::SIGHUP | Signal::SIGCHLD)
    }

    fn new(mut set: SigSet) -> Result<Self> {
        if is_ignored(Signal::SIGHUP) {
            set.remove(Signal::SIGHUP);
        }
        let open = || {
            set.thread_block()?;
            let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
            let signals = SignalFd::with_flags(&set, flags)?;
            let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
            epoll.add(&signals, EpollEvent::new(EpollFlags::EPOLLIN, SIGNAL))?;
            nix::Result::Ok(Self { signals, epoll })
        };
        open().map_err(|cause| Error::io("catch signals", cause))
    }

    pub(super) fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.epoll.0.as_fd())
    }

    /// Sends a request and waits for its reply. If something wakes the command first, the request
    /// is cancelled, and the cause of the wake-up is returned too.
    pub(super) fn call<M: Method>(
        &self,
        session: &mut Session,
        method: M,
    ) -> Result<(Result<M::Reply>, Option<Wake>)> {
        let call = session.start(method)?;
        let wanted = call.id;
        loop {
            let (message, wake) = match session.receive(None, self.fd())? {
                Some(message) => (Some(message), None),
                None => (None, self.take().filter(|wake| *wake != Wake::Child)),
            };
            if let Some(Incoming::Reply { id, outcome }) = message
                && id == wanted
            {
                return Ok((call.decode_reply(outcome), None));
            } else if wake.is_some() {
                release(session)?;
                let reply =
                    std::iter::from_fn(|| session.deferred()).find_map(|message| match message {
                        Incoming::Reply { id, outcome } if id == wanted => Some(outcome),
                        _ => None,
                    });
                let outcome = reply.unwrap_or_else(|| Err(error!(CutShort, "called off")));
                return Ok((call.decode_reply(outcome), wake));
            }
        }
    }

    /// Writes to standard output, but can be interrupted by a signal while the reader is stalled.
    /// If it stops early, it returns the cause and the number of bytes that were not written.
    pub(super) fn print(&self, mut bytes: &[u8]) -> Result<Option<(Wake, usize)>> {
        let stdout = std::io::stdout();
        while !bytes.is_empty() {
            let mut fds = [
                PollFd::new(stdout.as_fd(), PollFlags::POLLOUT),
                PollFd::new(self.signals.as_fd(), PollFlags::POLLIN),
            ];
            let written = poll(&mut fds, PollTimeout::NONE).and_then(|_| match fds[0].any() {
                // A pipe that polls as writable accepts this many bytes without blocking.
                Some(true) => write(&stdout, &bytes[..bytes.len().min(libc::PIPE_BUF)]),
                _ => Err(Errno::EINTR),
            });
            match written {
                Ok(count) => bytes = &bytes[count..],
                Err(Errno::EPIPE) => return Ok(Some((Wake::ClosedPipe, bytes.len()))),
                Err(Errno::EINTR | Errno::EAGAIN) => {
                    if let Some(wake) = self.take() {
                        return Ok(Some((wake, bytes.len())));
                    }
                }
                Err(cause) => return Err(Error::io("write the output", cause)),
            }
        }
        Ok(None)
    }

    pub(super) fn take(&self) -> Option<Wake> {
        self.wait(Some(Duration::ZERO))
    }

    pub(super) fn wait(&self, timeout: Option<Duration>) -> Option<Wake> {
        let mut events = [EpollEvent::empty()];
        let timeout = timeout.and_then(|timeout| timeout.try_into().ok());
        let ready = self
            .epoll
            .wait(&mut events, timeout.unwrap_or(EpollTimeout::NONE));
        if ready.ok()? == 1 && events[0].data() == STDOUT {
            return Some(Wake::ClosedPipe);
        }
        let info = self.signals.read_signal().ok()??;
        Some(match info.ssi_signo.cast_signed() {
            libc::SIGCHLD => Wake::Child,
            number => Wake::Signal {
                number,
                from_terminal: info.ssi_code == libc::SI_KERNEL,
            },
        })
    }
}

impl Wake {
    /// Ends the process as the signal would have, so that a shell leaves its loop on Ctrl-C. If the
    /// process survives that, this returns the exit status to use.
    pub(super) fn finish(self) -> u8 {
        let Self::Signal { number, .. } = self else {
            return 0;
        };
        if let Ok(signal @ (Signal::SIGINT | Signal::SIGTERM | Signal::SIGHUP)) = number.try_into()
        {
            let _ = raise(signal).and_then(|()| SigSet::from(signal).thread_unblock());
        }
        128 + number as u8
    }
}

/// Ends this process's pulses and holds, and cancels its waiting requests.
pub(super) fn release(session: &mut Session) -> Result<()> {
    let request = method::Release(Release::ALL);
    session
        .call_within(request, Some(TIMEOUT))
        .map(|Done {}| ())
}
