//! One master's connection. Requests take effect as they arrive and are answered in order, so a
//! write that waits for a dead time does not delay the effect of a later write.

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
use crate::bridge::MAX_COMMAND_AGE;
use crate::bridge::link::{Event, RequestId};
use crate::bridge::refusals::RefusalLog;
use crate::error::{Error, ErrorKind, Result};
use crate::rpc::protocol::request::{Release, Watchdog, WatchdogAction};
use crate::rpc::protocol::{Access, method};
use crate::time::{Timestamp, monotonic};

/// How long a master may pause within a frame, or leave its responses unread.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);

/// How many responses may queue behind a write that waits.
const MAX_QUEUED_RESPONSES: usize = 1024;

/// How many queued writes still run in full after a master has disconnected. This serves a script
/// that sends a few writes and closes. The remaining writes only turn lines off.
const LAST_WRITES: usize = 16;

/// What all masters share.
pub(super) struct Server {
    pub settings: Settings,
    pub daemon: Daemon,
    pub peers: Peers,
    pub clears: Clears,
    pub refusals: RefusalLog,
}

/// A response that has not been sent to the master yet.
enum Response {
    Ready(Vec<u8>),
    /// The daemon has delayed this write, so its result is not known yet.
    Writing(RequestId, Frame),
}

/// The state of the thread that serves one master.
struct Master<'a> {
    peer: &'a Peer,
    server: &'a Server,
    mapped: MappedLink<'a>,
    input: Vec<u8>,
    responses: VecDeque<Response>,
    /// When the socket was last seen empty. Every unread byte arrived after this, which bounds the
    /// age of a request.
    last_idle: Timestamp,
    /// Set once the master stops accepting responses. It counts how many more of its writes may run
    /// in full.
    last_writes: Option<usize>,
}

/// Serves a connection until it ends. The connection was made after `last_idle`.
pub(super) fn serve(peer: &Peer, server: &Server, last_idle: Timestamp) {
    let access = match peer.allowed {
        true => server.settings.access(),
        false => Access::Read,
    };
    let mut master = Master {
        peer,
        server,
        mapped: MappedLink::new(&server.daemon, access, format!("modbus {}", peer.address)),
        input: Vec::new(),
        responses: VecDeque::new(),
        last_idle,
        last_writes: None,
    };
    if let Err(cause) = master.run() {
        master.log_refusal(format_args!("closed: {cause}"));
    }
    master.finish();
}

impl Master<'_> {
    fn run(&mut self) -> io::Result<()> {
        let stream = &self.peer.stream;
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(STALL_TIMEOUT))?;
        setsockopt(stream, sockopt::KeepAlive, &true)?;
        let (mut chunk, mut last_received) = ([0; 4096], monotonic());
        loop {
            let before = monotonic();
            match recv(stream.as_raw_fd(), &mut chunk, MsgFlags::MSG_DONTWAIT) {
                Ok(0) | Err(Errno::ECONNRESET) => return Ok(()),
                Ok(length) => {
                    last_received = before;
                    self.input.extend_from_slice(&chunk[..length]);
                    self.handle_frames()?;
                    if length < chunk.len() {
                        self.last_idle = before;
                    }
                }
                Err(Errno::EAGAIN)
                    if !self.input.is_empty() && before - last_received > STALL_TIMEOUT =>
                {
                    return Err(io::Error::other("the rest of a frame never arrived"));
                }
                Err(Errno::EAGAIN) => self.last_idle = before,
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

    /// Cancels any delayed turn-on, since the master may have given up on it. A master that only
    /// closed its sending side still gets its responses.
    fn finish(&mut self) {
        if self.any_write_waits() {
            // The delayed writes get their replies either way: from the release, or from the loss
            // of the daemon.
            let _ = self.mapped.link.call(method::Release(Release::ALL));
        }
        self.respond();
        while self.any_write_waits() && self.mapped.link.listen(Some(TICK), None) {
            self.respond();
        }
    }

    fn handle_frames(&mut self) -> io::Result<()> {
        loop {
            let frame = match frame::split(&mut self.input) {
                Split::Frame(frame) => frame,
                Split::Partial => return Ok(()),
                Split::Foreign => continue,
                Split::Broken => return Err(io::Error::other("not a Modbus TCP frame")),
            };
            let query = frame.query(self.server.settings.write && self.peer.allowed);
            if self.last_writes.is_some() {
                query
                    .into_iter()
                    .for_each(|query| self.handle_after_disconnect(query));
                continue;
            }
            self.server
                .peers
                .note_request(self.peer, &self.server.refusals);
            let response = match query {
                Ok(query) => self.start(frame, &query),
                Err(code) => {
                    self.log_refusal(self.why_refused(code));
                    Response::Ready(frame.refuse(code))
                }
            };
            self.responses.push_back(response);
            self.respond();
            if self.responses.len() > MAX_QUEUED_RESPONSES {
                self.disconnect("too many requests are unanswered");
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

    fn start(&mut self, frame: Frame, query: &Query) -> Response {
        let outcome = match query.values {
            None => self.read(query),
            Some(_) => match self.write(query) {
                Ok(Progress::Waiting(sent)) => return Response::Writing(sent, frame),
                outcome => outcome.map(|_| Vec::new()),
            },
        };
        let feeds = query.values.is_some() || self.server.settings.feed_on_read;
        // A stale request does not show that its master is still alive, so it does not feed the
        // watchdog.
        if outcome.is_ok() && feeds && monotonic() <= self.last_idle + MAX_COMMAND_AGE {
            self.feed();
        }
        Response::Ready(match outcome {
            Ok(values) => frame.answer(&values),
            Err(error) => self.refusal(&frame, &error),
        })
    }

    fn read(&mut self, query: &Query) -> Result<Vec<u16>> {
        let values = self.mapped.read_status(query)?.read(query)?;
        Ok(match query.is_for_clears() {
            true => self.server.clears.read(self.peer.address.ip(), query),
            false => values,
        })
    }

    fn write(&mut self, query: &Query) -> Result<Progress> {
        let (expires, earlier_write_waits) =
            (self.last_idle + MAX_COMMAND_AGE, self.any_write_waits());
        if query.is_for_clears() {
            let host = self.peer.address.ip();
            self.server
                .clears
                .write(&mut self.mapped, host, query, expires)?;
            return Ok(Progress::Done);
        }
        writes::write(&mut self.mapped, query, expires, earlier_write_waits)
    }

    fn any_write_waits(&self) -> bool {
        // Responses leave in order, so they queue only behind a write that waits.
        !self.responses.is_empty()
    }

    /// Handles a request that a master sent before it disconnected. There may be many thousands,
    /// with a turn-off among them, so reads are skipped.
    fn handle_after_disconnect(&mut self, query: Query) {
        let (Some(left), Some(values)) = (&mut self.last_writes, &query.values) else {
            return;
        };
        if *left > 0 && !self.mapped.link.timed_out() {
            *left -= 1;
            if let Err(error) = self.write(&query) {
                self.log_refusal(error);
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

    /// Handles the daemon's reply to a watchdog feed or to a delayed write.
    fn on_reply(&mut self, sent: RequestId, outcome: Result<()>) {
        let is_match = |r: &Response| matches!(r, Response::Writing(id, _) if *id == sent);
        let Some(index) = self.responses.iter().position(is_match) else {
            return outcome.unwrap_or_else(|error| self.log_refusal(error));
        };
        let Some(Response::Writing(_, frame)) = self.responses.remove(index) else {
            return;
        };
        let response = match outcome {
            Ok(()) => {
                self.feed();
                frame.answer(&[])
            }
            Err(error) => self.refusal(&frame, &error),
        };
        self.responses.insert(index, Response::Ready(response));
    }

    fn refusal(&self, frame: &Frame, error: &Error) -> Vec<u8> {
        self.log_refusal(error);
        frame.refuse(exception(error))
    }

    fn log_refusal(&self, why: impl std::fmt::Display) {
        let line = format!("{}: {why}", self.peer.address);
        self.server.refusals.report(&line);
    }

    /// Handles the daemon's replies that have arrived, and sends the responses that are ready, in
    /// order.
    fn respond(&mut self) {
        while let Some(event) = self.mapped.link.next_event() {
            if let Event::Reply(id, outcome) = event {
                self.on_reply(id, outcome.map(drop));
            }
        }
        while let Some(Response::Ready(response)) = self.responses.front() {
            if let Err(cause) = (&self.peer.stream).write_all(response) {
                return self.disconnect(cause);
            }
            self.responses.pop_front();
        }
    }

    /// Closes the connection. Requests that have already arrived are still handled.
    fn disconnect(&mut self, why: impl std::fmt::Display) {
        self.log_refusal(format_args!("closed: {why}"));
        self.peer.close();
        self.responses.clear();
        self.last_writes.get_or_insert(LAST_WRITES);
    }
}

/// The exception code for an error. The specification reserves 03 for a malformed request, so a
/// value that does not fit its line gets 04, like any other request that is understood but not
/// carried out.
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
