//! One master's connection. Requests take effect as they come and are answered in order,
//! so a write that waits out a dead time holds back no later write.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, setsockopt, sockopt};

use super::clears::Clears;
use super::frame::{self, Exception, Frame, Query, Split};
use super::mapped_link::{Daemon, MappedLink};
use super::peer::{Peer, Peers, TICK, await_input};
use super::settings::Settings;
use super::writes::{self, Progress};
use crate::bridge::LATE;
use crate::bridge::link::{Event, RequestId};
use crate::bridge::refusals::RefusalLog;
use crate::error::{Error, ErrorKind, Result};
use crate::rpc::protocol::request::{Release, Watchdog, WatchdogAction};
use crate::rpc::protocol::{Access, method};
use crate::time::{Timestamp, monotonic};

/// How long a master may pause within a frame, or leave its responses unread.
const STALL: Duration = Duration::from_secs(5);

/// How many responses may queue behind a write that waits.
const MAX_OWED: usize = 1024;

/// How many writes of a master that has gone are still carried out whole, for a script that sends
/// a few and closes. The rest make only their turn-offs.
const LAST_WRITES: usize = 16;

/// What all masters share.
pub(super) struct Server {
    pub settings: Settings,
    pub daemon: Daemon,
    pub peers: Peers,
    pub clears: Clears,
    pub refusals: RefusalLog,
}

/// A response that the master is owed.
enum Owed {
    Ready(Vec<u8>),
    /// The daemon has made this write wait.
    Writing(RequestId, Frame),
}

struct Master<'a> {
    peer: &'a Peer,
    server: &'a Server,
    mapped: MappedLink<'a>,
    input: Vec<u8>,
    owed: VecDeque<Owed>,
    /// No byte that is still unread came before this.
    quiet: Timestamp,
    /// Once the master takes no more responses: how many of its writes may still run in full.
    last_writes: Option<usize>,
}

/// Serves a connection to its end. It was made after `quiet`.
pub(super) fn serve(peer: &Peer, server: &Server, quiet: Timestamp) {
    let access = match peer.allowed {
        true => server.settings.access(),
        false => Access::Read,
    };
    let mut master = Master {
        peer,
        server,
        mapped: MappedLink::new(&server.daemon, access, format!("modbus {}", peer.address)),
        input: Vec::new(),
        owed: VecDeque::new(),
        quiet,
        last_writes: None,
    };
    if let Err(cause) = master.converse() {
        master.complain(format_args!("closed: {cause}"));
    }
    master.finish();
}

impl Master<'_> {
    fn converse(&mut self) -> io::Result<()> {
        let stream = &self.peer.stream;
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(STALL))?;
        setsockopt(stream, sockopt::KeepAlive, &true)?;
        let (mut chunk, mut heard) = ([0; 4096], monotonic());
        loop {
            let before = monotonic();
            match recv(stream.as_raw_fd(), &mut chunk, MsgFlags::MSG_DONTWAIT) {
                Ok(0) | Err(Errno::ECONNRESET) => return Ok(()),
                Ok(length) => {
                    heard = before;
                    self.input.extend_from_slice(&chunk[..length]);
                    self.take_frames()?;
                    if length < chunk.len() {
                        self.quiet = before;
                    }
                }
                Err(Errno::EAGAIN) if !self.input.is_empty() && before - heard > STALL => {
                    return Err(io::Error::other("the rest of a frame never came"));
                }
                Err(Errno::EAGAIN) => self.quiet = before,
                Err(Errno::EINTR) => {}
                Err(cause) => return Err(cause.into()),
            }
            match self.mapped.link.is_open() {
                true => _ = self.mapped.link.listen(Some(TICK), Some(stream.as_fd())),
                false => await_input(stream),
            }
            self.respond();
        }
    }

    /// Cancels any start that still waits, since the master may have given up on it. A master
    /// that only closed its sending side still gets its responses.
    fn finish(&mut self) {
        if self.any_write_waits() {
            // Whether it works or the daemon is lost, the writes that wait have their replies.
            let _ = self.mapped.link.call(method::Release(Release::ALL));
        }
        self.respond();
        while self.any_write_waits() && self.mapped.link.listen(Some(TICK), None) {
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
            let query = frame.query(self.server.settings.write && self.peer.allowed);
            if self.last_writes.is_some() {
                query.into_iter().for_each(|query| self.take_late(query));
                continue;
            }
            self.server
                .peers
                .note_request(self.peer, &self.server.refusals);
            let owed = match query {
                Ok(query) => self.start(frame, &query),
                Err(code) => {
                    self.complain(self.why_refused(code));
                    Owed::Ready(frame.refuse(code))
                }
            };
            self.owed.push_back(owed);
            self.respond();
            if self.owed.len() > MAX_OWED {
                self.cut_off("too many requests are unanswered");
            }
        }
    }

    fn why_refused(&self, code: Exception) -> &'static str {
        match code {
            Exception::IllegalFunction if !self.server.settings.write => {
                "only functions 1 to 4 are served without --write"
            }
            Exception::IllegalFunction if !self.peer.allowed => {
                "only functions 1 to 4 are served to an address that --allow does not name"
            }
            Exception::IllegalFunction => "only functions 1 to 6, 15 and 16 are served",
            _ => "a request is malformed",
        }
    }

    fn start(&mut self, frame: Frame, query: &Query) -> Owed {
        let outcome = match query.values {
            None => self.read(query),
            Some(_) => match self.write(query) {
                Ok(Progress::Waiting(sent)) => return Owed::Writing(sent, frame),
                outcome => outcome.map(|_| Vec::new()),
            },
        };
        let feeds = query.values.is_some() || self.server.settings.feed_on_read;
        // A request that was held up says nothing of its master's health now.
        if outcome.is_ok() && feeds && monotonic() <= self.quiet + LATE {
            self.feed();
        }
        Owed::Ready(match outcome {
            Ok(values) => frame.answer(&values),
            Err(error) => self.refusal(&frame, &error),
        })
    }

    fn read(&mut self, query: &Query) -> Result<Vec<u16>> {
        let values = self.mapped.look_at(query)?.read(query)?;
        Ok(match query.is_for_clears() {
            true => self.server.clears.read(self.peer.address.ip(), query),
            false => values,
        })
    }

    fn write(&mut self, query: &Query) -> Result<Progress> {
        let (expires, any_waits) = (self.quiet + LATE, self.any_write_waits());
        if query.is_for_clears() {
            let host = self.peer.address.ip();
            self.server
                .clears
                .write(&mut self.mapped, host, query, expires)?;
            return Ok(Progress::Done);
        }
        writes::write(&mut self.mapped, query, expires, any_waits)
    }

    fn any_write_waits(&self) -> bool {
        // Responses leave in order, so they queue only behind a write that waits.
        !self.owed.is_empty()
    }

    /// Takes a request that a master sent before it went. There may be many thousands, and a
    /// turn-off among them, so nothing is read for it.
    fn take_late(&mut self, query: Query) {
        let (Some(left), Some(values)) = (&mut self.last_writes, &query.values) else {
            return;
        };
        if *left > 0 && !self.mapped.link.timed_out() {
            *left -= 1;
            if let Err(error) = self.write(&query) {
                self.complain(error);
            }
        } else if values.contains(&0) && !query.is_for_clears() {
            self.mapped.queue_turn_offs(&query);
        }
    }

    fn feed(&mut self) {
        let feeds = self.peer.allowed && self.last_writes.is_none();
        if let Some(name) = self.server.settings.watchdog.as_ref().filter(|_| feeds) {
            // The next request reports a lost daemon.
            let _ = self.mapped.link.send(method::Watchdog(Watchdog {
                action: WatchdogAction::Feed,
                name: name.clone(),
            }));
        }
    }

    /// Takes the daemon's reply to a feed, or to a write that waited.
    fn settle(&mut self, sent: RequestId, outcome: Result<()>) {
        let is_it = |owed: &Owed| matches!(owed, Owed::Writing(writing, _) if *writing == sent);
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

    fn refusal(&self, frame: &Frame, error: &Error) -> Vec<u8> {
        self.complain(error);
        frame.refuse(exception(error))
    }

    fn complain(&self, why: impl std::fmt::Display) {
        let line = format!("{}: {why}", self.peer.address);
        self.server.refusals.report(&line);
    }

    /// Takes the daemon's replies that have come, and sends the responses that are next.
    fn respond(&mut self) {
        while let Some(event) = self.mapped.link.next_event() {
            if let Event::Reply(id, outcome) = event {
                self.settle(id, outcome.map(drop));
            }
        }
        while let Some(Owed::Ready(response)) = self.owed.front() {
            if let Err(cause) = (&self.peer.stream).write_all(response) {
                return self.cut_off(cause);
            }
            self.owed.pop_front();
        }
    }

    /// Ends the connection. What the master has sent by now is still looked at.
    fn cut_off(&mut self, why: impl std::fmt::Display) {
        self.complain(format_args!("closed: {why}"));
        self.peer.close();
        self.owed.clear();
        self.last_writes.get_or_insert(LAST_WRITES);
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
