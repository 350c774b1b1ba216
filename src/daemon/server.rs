//! The event loop. One thread owns the cards, and sleeps whenever nothing is due.

use std::os::unix::net::UnixStream;
use std::rc::Rc;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::signal::Signal;
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;

use super::clients::Clients;
use super::connection::Connection;
use super::listener::{Accepted, Endpoint, Listener};
use super::run_files::RunFiles;
use super::supervisor::Supervisor;
use super::systemd::Systemd;
use super::temporary::Lifetime;
use super::timekeeper::Timekeeper;
use super::timers::{Alarm, Ticker};
use crate::control::engine::{Engine, PeerId};
use crate::control::log_queue;
use crate::control::store::{Beacon, DaemonKind, Lock, RunDir};
use crate::error::{Error, Result};
use crate::rpc::protocol::internal::Message;
use crate::rpc::protocol::{Access, wire};
use crate::sys::process::catchable_signals;
use crate::time::{Timestamp, earliest, monotonic};

// A client's epoll label is its id. Other labels count down from `u64::MAX`.
const LISTENER: u64 = u64::MAX;
const SIGNALS: u64 = u64::MAX - 1;
const ALARM: u64 = u64::MAX - 2;
const TICKER: u64 = u64::MAX - 3;
const INTERRUPTS: u64 = u64::MAX - 4;
const FILE: u64 = u64::MAX - 5;
const READ_LISTENER: u64 = u64::MAX - 6;

/// Enough for every client at once.
const MAX_EVENTS: usize = 1024;
/// How many connections one pass accepts. It is large because a turn-off may be the last of
/// thousands in the backlog.
const MAX_ACCEPTS: usize = 256;

/// Why the loop has ended.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Exit {
    Stop,
    /// A temporary daemon makes way for another daemon, which takes its outputs over.
    HandOver,
}

/// The parts of a server that are slow to create, and so are created before the lock is taken.
pub(super) struct Parts {
    pub kind: DaemonKind,
    pub endpoints: Vec<Endpoint>,
    pub systemd: Systemd,
    pub supervisor: Supervisor,
}

/// The event loop, and everything that it waits on.
pub(super) struct Server {
    listeners: Vec<Listener>,
    clients: Clients,
    pub keeper: Timekeeper,
    files: RunFiles,
    epoll: Rc<Epoll>,
    signals: SignalFd,
    alarm: Alarm,
    /// Whether systemd waits to hear that a reload is over.
    reloading: bool,
}

fn failed(cause: Errno) -> Error {
    Error::io("run the event loop", cause)
}

impl Server {
    /// The caller must have blocked the signals and locked itself in as the daemon. This touches no
    /// card, and takes `parts` only on success.
    pub(super) fn new(
        mut engine: Engine,
        parts: &mut Option<Parts>,
        dir: &RunDir,
        lock: Rc<Lock>,
    ) -> Result<Self> {
        let epoll = Rc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).map_err(failed)?);
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        let signals = SignalFd::with_flags(&catchable_signals(), flags).map_err(failed)?;
        let alarm = Alarm::new().map_err(failed)?;
        let ticker = Ticker::new().map_err(failed)?;
        let input = |label| EpollEvent::new(EpollFlags::EPOLLIN, label);
        epoll.add(&signals, input(SIGNALS)).map_err(failed)?;
        epoll.add(&alarm.fd, input(ALARM)).map_err(failed)?;
        epoll.add(&ticker.fd, input(TICKER)).map_err(failed)?;
        epoll
            .add(engine.interrupt_fd()?, input(INTERRUPTS))
            .map_err(failed)?;
        epoll.add(engine.file_fd()?, input(FILE)).map_err(failed)?;
        engine.hold_delayed_turn_ons();
        let files = RunFiles::new(dir.clone(), lock);
        let mut listeners = Vec::new();
        for endpoint in parts.iter().flat_map(|parts| &parts.endpoints) {
            let listen = |label| Listener::new(endpoint.clone(), epoll.clone(), label);
            match endpoint.access {
                Access::Write => listeners.push(listen(LISTENER)?),
                // This socket's name is longer, so its path may be too long when the main socket's
                // path still fits.
                Access::Read => match listen(READ_LISTENER) {
                    Ok(listener) => listeners.push(listener),
                    Err(error) => log::warn!("there is no read-only socket: {error}"),
                },
            }
        }
        let parts = parts.take().ok_or_else(|| failed(Errno::EALREADY))?;
        let is_temporary = parts.kind == DaemonKind::Temporary;
        Ok(Self {
            files,
            listeners,
            clients: Clients::new(epoll.clone(), parts.kind),
            keeper: Timekeeper {
                engine,
                ticker,
                systemd: parts.systemd,
                supervisor: parts.supervisor,
                lifetime: is_temporary.then(|| Lifetime::new(dir.clone())),
            },
            epoll,
            signals,
            alarm,
            reloading: false,
        })
    }

    /// Takes the command that has started this temporary daemon as its first client.
    pub(super) fn admit_starter(&mut self, stream: UnixStream) {
        let keeper = &mut self.keeper;
        self.clients.admit(keeper, stream, Access::Write, false);
        keeper.engine.open_first_command();
    }

    /// Serves until a signal says to stop, or a temporary daemon is not needed any more.
    pub(super) fn run(&mut self) -> Result<Exit> {
        let mut buffer = vec![EpollEvent::empty(); MAX_EVENTS];
        loop {
            self.deliver();
            if let Some(lifetime) = &mut self.keeper.lifetime {
                if let Some(exit) =
                    lifetime.check(&mut self.keeper.engine, !self.clients.is_empty())
                {
                    return Ok(exit);
                }
                self.clients.leaving = Some(Vec::new());
                self.deliver();
            }
            self.do_housekeeping()?;
            if self.reloading && !self.keeper.engine.is_reloading() {
                self.reloading = false;
                self.keeper.systemd.notify(NotifyState::Ready);
            }
            let turn_on_is_due = self.keeper.engine.has_held_turn_on();
            let count = self.wait(&mut buffer)?;
            let events = &buffer[..count];
            self.clients.begin_pass(monotonic());
            for event in events {
                match event.data() {
                    LISTENER | READ_LISTENER => {}
                    SIGNALS if self.on_signals() => return Ok(Exit::Stop),
                    SIGNALS => {}
                    ALARM => {
                        self.keeper.run_timers(monotonic());
                        self.alarm.acknowledge();
                    }
                    TICKER => self.keeper.scan(),
                    INTERRUPTS => self.keeper.engine.serve_interrupts(),
                    FILE => self.keeper.serve_file(),
                    peer => self
                        .clients
                        .on_event(&mut self.keeper, peer as PeerId, event.events()),
                }
            }
            // Accept after handling the events, because a new client may reuse the id of a closed
            // one whose events are still in the list.
            for listener in &mut self.listeners {
                if events.iter().any(|event| event.data() == listener.label) {
                    accept(listener, &mut self.clients, &mut self.keeper);
                }
            }
            self.clients.run_queued_turn_offs(&mut self.keeper);
            if turn_on_is_due {
                self.keeper.engine.resume_turn_ons();
            }
            self.clients.give_turns(&mut self.keeper);
        }
    }

    fn deliver(&mut self) {
        self.clients.deliver(&mut self.keeper);
    }

    /// Closes the sockets, so that no client connects to a daemon that is about to end.
    pub(super) fn stop_listening(&mut self) {
        self.listeners.clear();
    }

    /// Sends the last output, and closes the cards. It returns the supervisor, and the connections
    /// of the commands that wait for this temporary daemon to exit.
    pub(super) fn close(mut self) -> (Supervisor, Vec<Connection>) {
        let mut leaving = self.clients.leaving.take().unwrap_or_default();
        if !leaving.is_empty() {
            let mut lines = Vec::new();
            for (level, text) in log_queue::take_copies() {
                let level = level.to_string();
                wire::put_notice(&mut lines, &Message::Log { level, text });
            }
            for client in &mut leaving {
                client.flush(&mut lines.clone());
            }
        }
        self.clients.flush_all(&mut self.keeper);
        (self.keeper.supervisor, leaving)
    }

    /// Sleeps until there is work, and returns how many entries of `events` were filled.
    fn wait(&mut self, events: &mut [EpollEvent]) -> Result<usize> {
        let now = monotonic();
        let wake = earliest(&[self.keeper.next_wake(), self.next_housekeeping()]);
        let overdue = wake.is_some_and(|wake| wake <= now);
        if overdue {
            self.keeper.run_due(now);
        } else {
            self.alarm.set(wake, now).map_err(failed)?;
        }
        let scan_period = self.keeper.engine.scan_period();
        self.keeper.ticker.set(scan_period).map_err(failed)?;
        let has_work = overdue || self.clients.are_waiting();
        let timeout = match has_work || self.keeper.engine.has_held_turn_on() {
            true => EpollTimeout::ZERO,
            false => EpollTimeout::NONE,
        };
        match self.epoll.wait(events, timeout) {
            Err(Errno::EINTR) => Ok(0),
            count => count.map_err(failed),
        }
    }

    fn next_housekeeping(&self) -> Option<Timestamp> {
        let lifetime = self.keeper.lifetime.as_ref().and_then(Lifetime::next_check);
        let pause = self
            .listeners
            .iter()
            .filter_map(Listener::paused_until)
            .min();
        earliest(&[
            self.clients.next_housekeeping(),
            self.files.next_check(),
            lifetime,
            pause,
        ])
    }

    fn do_housekeeping(&mut self) -> Result<()> {
        if self.next_housekeeping().is_none() {
            return Ok(());
        }
        let now = monotonic();
        self.clients.do_housekeeping(&mut self.keeper, now);
        self.listeners.iter_mut().for_each(|l| l.resume_if_due(now));
        if self.files.next_check().is_some_and(|check| check <= now) {
            self.files.check(&mut self.keeper, &mut self.listeners)?;
        }
        self.deliver();
        Ok(())
    }

    /// Handles the pending signals. Returns whether the daemon should stop.
    fn on_signals(&mut self) -> bool {
        use Signal::{SIGABRT, SIGHUP, SIGINT, SIGIO, SIGPWR, SIGQUIT, SIGTERM, SIGXCPU};
        while let Ok(Some(info)) = self.signals.read_signal() {
            match Signal::try_from(info.ssi_signo.cast_signed()) {
                Ok(SIGHUP) if self.keeper.lifetime.is_none() => {
                    self.keeper.systemd.notify(NotifyState::Reloading);
                    self.keeper.engine.begin_reload();
                    self.reloading = true;
                }
                Ok(signal @ (SIGTERM | SIGINT | SIGQUIT | SIGABRT | SIGPWR | SIGXCPU)) => {
                    log::info!("stopping on {signal}");
                    match &mut self.keeper.lifetime {
                        Some(lifetime) => lifetime.on_stop_signal(),
                        None => return true,
                    }
                }
                Ok(SIGIO | Beacon::CALL) => self.files.check_soon(),
                // Other signals are ignored, even Ctrl-Z: a suspended daemon could not end a pulse.
                _ => {}
            }
        }
        false
    }
}

fn accept(listener: &mut Listener, clients: &mut Clients, keeper: &mut Timekeeper) {
    let access = listener.endpoint.access;
    for _ in 0..MAX_ACCEPTS {
        match listener.accept() {
            Accepted::Client(stream) => clients.admit(keeper, stream, access, false),
            // Stop here, because accepting another client would disconnect this one.
            Accepted::OnSpare(stream) => return clients.admit(keeper, stream, access, true),
            Accepted::Exhausted
                if access == Access::Write && clients.drop_oldest_overflow(keeper) => {}
            Accepted::Exhausted => return listener.pause(monotonic()),
            Accepted::Nobody => return,
        }
        keeper.run_due(monotonic());
    }
}
