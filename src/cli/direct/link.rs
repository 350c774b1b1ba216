//! Connects to the daemon that controls the cards, or starts a temporary daemon.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Child;
use std::time::Duration;

use crate::control::store::{ConfigOptions, DaemonKind, RunDir};
use crate::daemon::Helper;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::rpc::client::Socket;
use crate::rpc::protocol::internal::{Message, OPEN_ID, Open, Opened};
use crate::rpc::protocol::reply::Info;
use crate::rpc::protocol::request::Nothing;
use crate::rpc::protocol::wire::{self, Body};
use crate::rpc::protocol::{Access, Incoming, Request, Transport};
use crate::time::monotonic;

/// One decoded line of an engine's output.
pub(super) enum Received {
    Public(Incoming),
    Internal(Message),
    /// A line that needs no further handling: a log line, or an unknown notification.
    Log,
}

impl Received {
    /// Decodes a line. A log line from the engine is logged here, as if the engine ran in this
    /// process.
    pub(super) fn decode(line: &[u8]) -> Result<Self> {
        if let Some(message) = wire::decode_incoming(line)? {
            return Ok(Self::Public(message));
        }
        Ok(match serde_json::from_slice(line) {
            Ok(Message::Log { level, text }) => {
                log::log!(level.parse().unwrap_or(log::Level::Warn), "{text}");
                Self::Log
            }
            Ok(message) => Self::Internal(message),
            // Ignore an unknown notification, which must come from a later release.
            Err(_) => Self::Log,
        })
    }
}

/// A connection to a daemon.
pub(super) struct Link {
    pub socket: Socket,
    pub kind: DaemonKind,
}

impl Link {
    /// Starts a temporary daemon with these options. The returned connection is the daemon's first
    /// client, so the daemon cannot go idle and exit before the command has reached it.
    pub(super) fn start_daemon(dir: &RunDir, choice: &ConfigOptions) -> Result<(Self, Child)> {
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            let mut command = Helper::temporary_daemon(dir, choice).command();
            std::io::Result::Ok((ours, command.stdout(OwnedFd::from(theirs)).spawn()?))
        };
        let (stream, child) = start().map_err(|cause| {
            Error::io("start a temporary daemon for this command", cause).with_fix(
                "check the limits on processes, open files and memory, and that /proc is mounted",
            )
        })?;
        let (socket, kind) = (Socket::from(stream), DaemonKind::Temporary);
        Ok((Self { socket, kind }, child))
    }

    /// Connects to a running daemon, and sends the first request. Returns `None` if the daemon has
    /// no socket at this moment, which happens while it starts or exits.
    pub(super) fn connect(
        dir: &RunDir,
        kind: DaemonKind,
        options: Open,
        limit: Duration,
    ) -> Result<Option<Self>> {
        let (socket, first) = match kind {
            DaemonKind::Service => (
                Socket::try_connect_within(&dir.socket(), Access::Write, limit)?,
                Request::Info(Nothing {}),
            ),
            DaemonKind::Temporary => (
                dir.with_temporary_socket(|path| {
                    Socket::try_connect_within(path, Access::Write, limit)
                })?,
                Request::Open(options),
            ),
        };
        let send =
            |mut socket: Socket| socket.send(OPEN_ID, &first).map(|()| Self { socket, kind });
        socket.map(send).transpose()
    }

    /// Waits for the reply to the first request. A daemon that this command has started sends that
    /// reply without being asked. Returns `None` if the daemon has exited without running any of
    /// this command's requests.
    ///
    /// The service uses its own config options, so this fails if they do not agree with `choice`.
    pub(super) fn wait_until_open(
        &mut self,
        choice: Option<&ConfigOptions>,
        limit: Duration,
    ) -> Result<Option<Opened>> {
        let Some(body) = self.first_reply(limit)? else {
            return Ok(None);
        };
        if self.kind == DaemonKind::Temporary {
            return body.parse().map(Some);
        }
        let info: Info = body.parse()?;
        if let Some(choice) = choice {
            choice.agree(info.config.as_deref(), &info.addresses)?;
        }
        Ok(Some(Opened {
            config_error: None,
            monotonic_ns: info.monotonic_ns,
        }))
    }

    fn first_reply(&mut self, limit: Duration) -> Result<Option<Body>> {
        let deadline = monotonic() + limit;
        loop {
            let left = deadline - monotonic();
            match self.socket.receive_line(Some(left), None) {
                Ok(Some(line)) => match Received::decode(line)? {
                    Received::Public(Incoming::Reply { outcome, .. }) => return outcome.map(Some),
                    Received::Internal(Message::Moved { .. }) => return Ok(None),
                    _ => {}
                },
                Ok(None) if left.is_zero() => bail!(
                    DaemonLost,
                    "the daemon is not responding";
                    "run `dio8255 safe`, which kills it and turns the outputs off"
                ),
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::DaemonLost => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    /// Disconnects from a temporary daemon, and waits until it closes the connection. If this was
    /// its last client, the daemon has saved the totals and released the cards by then.
    pub(super) fn close(mut self, limit: Duration) {
        self.socket.finish_sending();
        while let Ok(Some(line)) = self.socket.receive_line(Some(limit), None) {
            // Decoding logs the daemon's last lines. Any other message can be ignored.
            let _ = Received::decode(line);
        }
    }
}
