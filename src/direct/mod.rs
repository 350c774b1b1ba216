//! The [`Service`] of a command that drives the cards itself.
//!
//! It holds the lock for each access and never for a wait. If it finds that a daemon has started
//! meanwhile, it carries whatever is unfinished over to the daemon's socket. While it has a pulse or a
//! hold, a [`Guard`] stands by.

mod own_engine;
pub(crate) mod rescue;

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};

use crate::client::Socket;
use crate::engine::{Engine, FileUse, Handover, Opening, Ticket};
use crate::error::{Result, bail};
use crate::guard::{Arguments, Guard, Guarded};
use crate::log_queue::LogWriter;
use crate::plant::DAEMON;
use crate::protocol::wire::Id;
use crate::protocol::{Access, Incoming, Request, Service};
use crate::store::{Choice, Lock, RunDir, Urgency};
use crate::time::{Moment, monotonic};
use own_engine::{PEER, open_engine, take_messages};

/// The longest that a waiting command goes without looking at the record, where it learns that
/// another has turned its line off, or that a daemon has started.
const LOOK: Duration = Duration::from_millis(5);

pub(crate) struct Direct {
    dir: RunDir,
    lock: Rc<Lock>,
    choice: Choice,
    engine: Option<Engine>,
    daemon: Option<Guarded<Handover>>,
    inbox: VecDeque<Incoming>,
    next_scan: Moment,
    guard: Option<Guard>,
    /// Whether it has asked for a hold, which needs a guard under a daemon too.
    holds: bool,
    /// From the first pulse or hold on, since a stalled log must not delay its end.
    log: Option<LogWriter>,
}

impl Direct {
    pub(crate) fn open(dir: RunDir, choice: Choice) -> Result<Self> {
        let lock = Lock::open(&dir).or_else(|denied| {
            // A missing or bad file is the more likely mistake, and the more useful thing to say.
            if !dir.path().exists() {
                crate::store::load(choice.source(None)?)?;
            }
            Err(denied)
        })?;
        Ok(Self {
            dir,
            lock: Rc::new(lock),
            choice,
            engine: None,
            daemon: None,
            inbox: VecDeque::new(),
            next_scan: Moment::ZERO,
            guard: None,
            holds: false,
            log: None,
        })
    }

    fn has_orders(&self) -> bool {
        self.engine.as_ref().is_some_and(Engine::has_orders)
    }

    /// Reads and parses whatever the next access needs, so that none of that is done under the lock.
    fn read_ahead(&mut self, request: Option<&Request>) -> Option<Opening> {
        if let Some(engine) = &mut self.engine {
            engine.read_ahead(request);
            return None;
        }
        self.lock.wait_for_guard();
        let file = match request {
            Some(Request::Safe(_)) => FileUse::ReadIfQuick,
            _ => FileUse::Read,
        };
        Some(Opening::read(&self.dir, &self.choice, file))
    }

    /// Runs `work` under the lock, unless a daemon has the cards: then it hands over. `request` is
    /// the one that `work` makes, if any.
    fn access(&mut self, request: Option<&Request>, work: impl FnOnce(&mut Engine)) -> Result<()> {
        let (lock, mut work) = (self.lock.clone(), Some(work));
        // A daemon that is stopping has closed its socket, but holds its lock a moment longer.
        for _ in 0..200 {
            let opening = self.read_ahead(request);
            let served = lock.access(self.urgency(request), || {
                if lock.is_alive(DAEMON) {
                    return Ok(true);
                }
                match opening {
                    Some(opening) => self.engine = open_engine(opening, &lock)?,
                    None => self.engine.iter_mut().try_for_each(Engine::sync)?,
                }
                if let Some(engine) = &mut self.engine {
                    self.guard.iter_mut().for_each(|g| g.feed(monotonic()));
                    work.take().into_iter().for_each(|work| work(engine));
                }
                Ok(false)
            })?;
            if work.is_none() {
                self.review_guard();
                return self.collect();
            } else if !served {
                continue;
            } else if let Some(socket) = Socket::try_connect(&self.dir.socket(), Access::Write)? {
                let handover = Handover::new(socket, self.engine.take(), &self.choice)?;
                let daemon = self.daemon.insert(Guarded::new(handover, self.dir.clone()));
                if self.holds {
                    daemon.start_guard()?;
                }
                self.review_guard();
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        bail!(
            DaemonLost,
            "a daemon has the cards, but its socket {} does not answer",
            self.dir.socket().display();
            "restart the daemon"
        )
    }

    /// Puts a guard in place, for a request that may turn a timed output on.
    fn start_guard(&mut self) -> Result<()> {
        if self.log.is_none() {
            self.log = Some(LogWriter::to_stderr()?);
        }
        if self.guard.is_none() {
            let arguments = Arguments::new(&self.dir, &self.choice, self.lock.become_keeper()?);
            self.guard = Some(Guard::start(arguments)?);
        }
        Ok(())
    }

    /// Lets the guard go once there is nothing to guard. If this process has nothing left to time,
    /// but an output may have failed to go off, the guard stays, to try on after its end.
    fn review_guard(&mut self) {
        if self.guard.is_none() {
            return;
        }
        if !self.engine.as_ref().is_some_and(Engine::times_outputs) {
            self.guard.take().into_iter().for_each(Guard::dismiss);
        } else if !self.has_orders() {
            self.guard.iter_mut().for_each(Guard::rest);
        }
    }

    fn collect(&mut self) -> Result<()> {
        let Some(engine) = &mut self.engine else {
            return Ok(());
        };
        for message in take_messages(engine)? {
            // A request that went through by the old file should say so, once.
            if let Incoming::Reply { outcome, .. } = &message
                && let Some(objection) = engine.file_warning(outcome.as_ref().err())
            {
                log::warn!("the old file stays in force: {objection}");
            }
            self.inbox.push_back(message);
        }
        engine.catch_up(PEER);
        Ok(())
    }

    /// `request` is the one that is about to be sent, if any.
    fn urgency(&self, request: Option<&Request>) -> Urgency {
        match self.has_orders() || matches!(request, Some(Request::Safe(_))) {
            true => Urgency::Ending,
            false => Urgency::Ordinary,
        }
    }

    /// Sleeps until there is work, and says whether `wake`, and whether an interrupt, is waiting.
    fn sleep(&mut self, limit: Option<Moment>, wake: Option<BorrowedFd<'_>>) -> (bool, bool) {
        let now = monotonic();
        let engine = self.engine.as_ref();
        let scan = engine.and_then(Engine::scan_period).map(|_| self.next_scan);
        // Outputs that others switch show only in the record, so a watcher looks there each poll.
        let poll = engine.and_then(Engine::watch_period);
        let look = now + poll.map_or(LOOK, |poll| poll.min(LOOK));
        let times = [limit, scan, engine.and_then(Engine::next_wake)]
            .into_iter()
            .flatten();
        let span = times.fold(look, Moment::min) - now;
        let interrupts = engine.and_then(Engine::open_interrupt_fd);
        let fds = wake.into_iter().chain(interrupts);
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        // A failed sleep is only a short one.
        let _ = ppoll(&mut fds, Some(span.into()), None);
        let ready = |fd: Option<&PollFd<'_>>| fd.and_then(PollFd::any) == Some(true);
        (
            wake.is_some() && ready(fds.first()),
            interrupts.is_some() && ready(fds.last()),
        )
    }
}

impl Service for Direct {
    fn send(&mut self, id: u64, request: &Request) -> Result<()> {
        if self.daemon.is_none() {
            let ticket = Ticket {
                peer: PEER,
                id: Id::Number(id),
                batch: None,
            };
            self.holds |= matches!(request, Request::Hold(_));
            if matches!(request, Request::Pulse(_) | Request::Hold(_)) {
                self.start_guard()?;
            }
            self.access(Some(request), |engine| {
                engine.handle(ticket, request.clone())
            })?;
        }
        match &mut self.daemon {
            Some(daemon) => daemon.send(id, request),
            None => Ok(()),
        }
    }

    fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>> {
        let limit = timeout.map(|timeout| monotonic() + timeout);
        let mut late = false;
        loop {
            if let Some(message) = self.inbox.pop_front() {
                return Ok(Some(message));
            } else if let Some(daemon) = &mut self.daemon {
                let left = limit.map(|limit| limit - monotonic());
                return daemon.receive(left, wake);
            } else if late {
                return Ok(None);
            }
            let (woken, interrupted) = self.sleep(limit, wake);
            let now = monotonic();
            late = woken || limit.is_some_and(|limit| limit <= now);
            let period = self.engine.as_ref().and_then(Engine::scan_period);
            let scan = period.filter(|_| self.next_scan <= now);
            if let Some(period) = scan {
                self.next_scan = (self.next_scan + period).max(now + period / 2);
            }
            self.access(None, |engine| {
                if scan.is_some() {
                    engine.scan(1);
                }
                if interrupted {
                    engine.serve_interrupts();
                }
                engine.tick();
            })?;
        }
    }
}

/// Nothing times this process's outputs once it is gone, so they end with it.
impl Drop for Direct {
    fn drop(&mut self) {
        if let Some(engine) = self.engine.as_mut().filter(|e| e.has_orders()) {
            let ended = self.lock.access(Urgency::Ending, || {
                if self.lock.is_alive(DAEMON) {
                    return Ok(());
                }
                // If the record has become unreadable, this process's own view is the best there is.
                engine.sync().unwrap_or_else(|error| log::debug!("{error}"));
                engine.release(PEER).map(drop)
            });
            ended.unwrap_or_else(|error| log::error!("{error}"));
        }
        self.review_guard();
        self.engine.iter_mut().for_each(Engine::end_direct);
    }
}
