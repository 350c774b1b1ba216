//! One master's connection. Requests take effect as they come and are answered in order,
//! so a write that waits out a dead time holds back no later write.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv};

use super::frame::{self, Exception, Frame, Query, Split};
use super::map;
use super::peer::{Peer, Settings, TICK, await_input};
use crate::bridge::{LATE, PATIENCE, Trouble, connect};
use crate::client::{Session, Socket};
use crate::error::{Error, ErrorKind, Result, bail};
use crate::protocol::reply::Status;
use crate::protocol::request::{Assign, Nothing, Watchdog, WatchdogAction};
use crate::protocol::{Incoming, Request, method};

/// How long a master may pause within a frame, or leave its responses unread.
const STALL: Duration = Duration::from_secs(5);

/// How many responses may queue behind a write that waits.
const MAX_OWED: usize = 1024;

/// A response that the master is owed.
enum Owed {
    Ready(Vec<u8>),
    /// The daemon has yet to answer the request with this id.
    Writing(u64, Frame),
}

struct Master<'a> {
    peer: &'a Peer,
    settings: &'a Settings,
    daemon: Option<Session<Socket>>,
    input: Vec<u8>,
    owed: VecDeque<Owed>,
    /// No byte that is still unread came before this.
    quiet: Instant,
    heard: Instant,
    /// Whether a response could not be sent. The rest are then dropped.
    deaf: bool,
    trouble: Trouble,
}

/// Serves a connection to its end. It was made after `quiet`.
pub(super) fn serve(peer: &Peer, settings: &Settings, quiet: Instant) {
    let mut master = Master {
        peer,
        settings,
        daemon: None,
        input: Vec::new(),
        owed: VecDeque::new(),
        quiet,
        heard: Instant::now(),
        deaf: false,
        trouble: Trouble::default(),
    };
    if let Err(cause) = master.converse() {
        log::warn!("{}: closed: {cause}", peer.address);
    }
    master.finish();
}

impl Master<'_> {
    fn converse(&mut self) -> io::Result<()> {
        self.peer.stream.set_nodelay(true)?;
        self.peer.stream.set_write_timeout(Some(STALL))?;
        let mut chunk = [0; 4096];
        loop {
            let before = Instant::now();
            let fd = self.peer.stream.as_raw_fd();
            match recv(fd, &mut chunk, MsgFlags::MSG_DONTWAIT) {
                Ok(0) | Err(Errno::ECONNRESET) => return Ok(()),
                Ok(length) => {
                    self.heard = before;
                    self.input.extend_from_slice(&chunk[..length]);
                    self.take_frames()?;
                    if length < chunk.len() {
                        self.quiet = before;
                    }
                }
                Err(Errno::EAGAIN) if !self.input.is_empty() && before - self.heard > STALL => {
                    return Err(io::Error::other("the rest of a frame never came"));
                }
                Err(Errno::EAGAIN) => self.quiet = before,
                Err(Errno::EINTR) => {}
                Err(cause) => return Err(cause.into()),
            }
            match self.daemon {
                Some(_) => self.hear_daemon(TICK, true),
                None => await_input(&self.peer.stream),
            };
            self.respond();
        }
    }

    /// Cancels any start that still waits, since the master may have given up on it. A master
    /// that only closed its sending side still gets its responses.
    fn finish(&mut self) {
        if let Some(daemon) = self.daemon.as_mut().filter(|_| !self.owed.is_empty()) {
            let _ = daemon.send(&Request::Release(Nothing {}));
        }
        let deadline = Instant::now() + PATIENCE;
        self.respond();
        while !self.owed.is_empty() && Instant::now() < deadline {
            self.hear_daemon(TICK, false);
            self.respond();
        }
    }

    fn take_frames(&mut self) -> io::Result<()> {
        loop {
            let frame = match frame::split(&mut self.input) {
                Split::Frame(frame) => frame,
                Split::Partial => return Ok(()),
                Split::Foreign => continue,
                Split::Broken => return Err(io::Error::other("not a Modbus TCP frame")),
            };
            *self.peer.used() = (true, Instant::now());
            let owed = match frame.query(self.settings.write) {
                Ok(query) => self.start(frame, &query),
                Err(code) => {
                    self.complain(match code {
                        Exception::IllegalFunction if !self.settings.write => {
                            "only functions 1 to 4 are served without --write"
                        }
                        Exception::IllegalFunction => "only functions 1 to 6, 15 and 16 are served",
                        _ => "a request is malformed",
                    });
                    Owed::Ready(frame.refuse(code))
                }
            };
            self.owed.push_back(owed);
            self.hear_daemon(Duration::ZERO, false);
            self.respond();
            if self.owed.len() > MAX_OWED {
                return Err(io::Error::other("too many requests are unanswered"));
            }
        }
    }

    fn start(&mut self, frame: Frame, query: &Query) -> Owed {
        let outcome = match &query.values {
            None => (self.status())
                .and_then(|status| map::read(&status, query))
                .map(|values| frame.answer(&values)),
            Some(values) => match self.write(query, values) {
                Ok(id) => return Owed::Writing(id, frame),
                Err(error) => Err(error),
            },
        };
        Owed::Ready(outcome.unwrap_or_else(|error| self.refusal(&frame, &error)))
    }

    /// Each request starts here. So it sees the lines in force, all values are of one moment,
    /// and no write is left in the socket of a frozen daemon, to fire when that wakes.
    fn status(&mut self) -> Result<Status> {
        let status = (self.daemon()?).call_within(method::Status(Nothing {}), Some(PATIENCE));
        status.inspect_err(|error| self.lose_daemon(error))
    }

    fn write(&mut self, query: &Query, values: &[u16]) -> Result<u64> {
        let turns_on = values.iter().any(|&value| value != 0);
        let values = map::assignments(&self.status()?, query, values)?;
        if turns_on && self.quiet.elapsed() > LATE {
            bail!(Timeout, "a write was held up too long"; "send it again");
        }
        self.daemon()?.send(&Request::Set(Assign { values }))
    }

    fn daemon(&mut self) -> Result<&mut Session<Socket>> {
        let daemon = self.daemon.take();
        let daemon = daemon.map_or_else(|| connect(&self.settings.socket), Ok)?;
        Ok(self.daemon.insert(daemon))
    }

    /// Takes the daemon's replies. It waits up to `timeout` for the first, or with `or_master`
    /// until the master speaks.
    fn hear_daemon(&mut self, mut timeout: Duration, or_master: bool) {
        let peer = self.peer;
        let mut wake = or_master.then(|| peer.stream.as_fd());
        while let Some(daemon) = &mut self.daemon {
            match daemon.receive(Some(std::mem::take(&mut timeout)), wake.take()) {
                Ok(Some(Incoming::Reply { id, outcome })) => self.settle(id, outcome.map(drop)),
                Ok(Some(Incoming::Notice(_))) => {}
                Ok(None) => break,
                Err(error) => self.lose_daemon(&error),
            }
        }
    }

    fn settle(&mut self, id: u64, outcome: Result<()>) {
        let is_it = |owed: &Owed| matches!(owed, Owed::Writing(writing, _) if *writing == id);
        let Some(index) = self.owed.iter().position(is_it) else {
            return outcome.unwrap_or_else(|error| self.complain(error));
        };
        let Some(Owed::Writing(_, frame)) = self.owed.remove(index) else {
            return;
        };
        let response = match outcome {
            Ok(()) => {
                self.feed();
                frame.answer(&[])
            }
            Err(error) => self.refusal(&frame, &error),
        };
        self.owed.insert(index, Owed::Ready(response));
    }

    fn feed(&mut self) {
        if let (Some(name), Some(daemon)) = (&self.settings.watchdog, &mut self.daemon) {
            // The next receive reports a lost daemon.
            let _ = daemon.send(&Request::Watchdog(Watchdog {
                action: WatchdogAction::Feed,
                name: name.clone(),
            }));
        }
    }

    fn lose_daemon(&mut self, error: &Error) {
        self.daemon = None;
        for owed in &mut self.owed {
            if let Owed::Writing(_, frame) = owed {
                *owed = Owed::Ready(frame.refuse(exception(error)));
            }
        }
    }

    fn refusal(&mut self, frame: &Frame, error: &Error) -> Vec<u8> {
        self.complain(error);
        frame.refuse(exception(error))
    }

    fn complain(&mut self, why: impl std::fmt::Display) {
        self.trouble.report(format!("{}: {why}", self.peer.address));
    }

    /// A master that takes no response is cut off. What it has sent by then is still carried out,
    /// since an off may be among it.
    fn respond(&mut self) {
        while let Some(Owed::Ready(response)) = self.owed.front() {
            if !self.deaf
                && let Err(cause) = (&self.peer.stream).write_all(response)
            {
                log::warn!("{}: closed: {cause}", self.peer.address);
                self.deaf = true;
                // This fails only if the connection is gone already.
                let _ = self.peer.stream.shutdown(Shutdown::Both);
            }
            self.owed.pop_front();
        }
    }
}

/// The specification keeps 03 for a malformed request, so a value that does not fit its line
/// gets 04, like any other request that is understood but not carried out.
fn exception(error: &Error) -> Exception {
    match error.kind() {
        ErrorKind::Name => Exception::IllegalDataAddress,
        ErrorKind::Timeout => Exception::DeviceBusy,
        ErrorKind::DaemonLost | ErrorKind::Permission | ErrorKind::Limit => {
            Exception::GatewayTargetSilent
        }
        _ => Exception::DeviceFailure,
    }
}
