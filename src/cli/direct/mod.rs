//! The [`Transport`] implementation that a command uses when the service is not running.
//!
//! Only one engine runs at a time. A request that finishes at once runs an engine in this process,
//! under the lock. A request that has to wait starts a temporary daemon. While any daemon runs,
//! every request goes to it. When that daemon hands over to another, the unfinished requests are
//! sent to the new one.

mod conversation;
mod link;

use std::os::fd::BorrowedFd;
use std::process::Child;
use std::time::Duration;

use crate::control::engine::{self, FileUse};
use crate::control::store::{ConfigOptions, DaemonKind, Lock, RunDir};
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::rpc::client::identity;
use crate::rpc::protocol::internal::{Message, Open};
use crate::rpc::protocol::request::{Nothing, Release};
use crate::rpc::protocol::{Incoming, Reason, Request, Transport};
use crate::time::{Timestamp, monotonic};
use conversation::{Conversation, FIRST_INTERNAL_ID};
use link::{Link, Received};

/// How long a daemon may take to accept a turn-off.
const TURN_OFF_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a daemon may take to accept any other request. It allows for a config file that is slow
/// to read.
const TIMEOUT: Duration = Duration::from_secs(15);
/// How long an exiting command waits for its temporary daemon to exit.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause before connecting again to a daemon that is starting or exiting.
const CONNECT_PAUSE: Duration = Duration::from_millis(1);

/// A temporary daemon may be frozen together with its supervisor, since both belong to the control
/// group of the script that started them. So a command that waits for a turn-off pings the daemon,
/// and kills it after 4.5 s without a reply. A working supervisor would have killed it by then.
const PING_PERIOD: Duration = Duration::from_millis(500);
const MAX_UNANSWERED_PINGS: u32 = 8;
/// A command gives up after this many temporary daemons in a row have died without replying.
const MAX_LOST_DAEMONS: u32 = 3;

/// Sends a command's requests to an engine in this process or to a daemon, whichever is needed.
pub(crate) struct Direct {
    dir: RunDir,
    choice: ConfigOptions,
    reason: Option<Reason>,
    lock: Lock,
    conversation: Conversation,
    daemon: Option<Link>,
    /// A temporary daemon that this command has started, and has yet to use.
    next_daemon: Option<Link>,
    /// The daemons that this command has started, until they are reaped.
    children: Vec<Child>,
    next_ping: Option<Timestamp>,
    unanswered_pings: u32,
    lost_daemons: u32,
}

impl Direct {
    pub(crate) fn open(dir: RunDir, choice: ConfigOptions, reason: Option<Reason>) -> Result<Self> {
        let lock = Lock::open(&dir).or_else(|denied| {
            // A missing or invalid config file is the more likely mistake, so report it first.
            if !dir.path().exists() {
                crate::control::store::load(choice.source(None)?)?;
            }
            Err(denied)
        })?;
        Ok(Self {
            dir,
            choice,
            reason,
            lock,
            conversation: Conversation::default(),
            daemon: None,
            next_daemon: None,
            children: Vec::new(),
            next_ping: None,
            unanswered_pings: 0,
            lost_daemons: 0,
        })
    }

    /// Whether this command is waiting for an output to turn off. If so, it may kill a process that
    /// blocks the turn-off.
    fn awaits_turn_off(&self) -> bool {
        let is_turn_off = |request| engine::is_turn_off(&self.dir, request);
        let has_timed_outputs = self.conversation.has_timed_outputs();
        (has_timed_outputs && !self.conversation.is_new())
            || self.conversation.unanswered().any(is_turn_off)
    }

    fn asks_for_safe(&self) -> bool {
        let mut requests = self.conversation.unanswered();
        requests.any(|request| matches!(request, Request::Safe(_)))
    }

    /// Delivers the unanswered requests to an engine, either in this process or in a daemon.
    fn dispatch(&mut self) -> Result<()> {
        let (start, mut must_wait) = (monotonic(), false);
        loop {
            if let Some(link) = self.next_daemon.take() {
                if self.open_link(link, TIMEOUT)? {
                    return Ok(());
                }
            } else if let Some(kind) = self.lock.daemon() {
                if self.connect(kind, start)? {
                    return Ok(());
                }
                std::thread::sleep(CONNECT_PAUSE);
            } else if must_wait || self.conversation.needs_daemon() {
                // Taking the lock waits for a daemon that is starting, which avoids starting a
                // second one.
                let find = || Ok(self.lock.daemon());
                if self.lock.access(|| self.awaits_turn_off(), find)?.is_none() {
                    self.start_daemon()?;
                }
            } else if self.run_in_process()? {
                // Any request that remains has to wait for a dead time or a debounce time.
                must_wait = self.conversation.unanswered().next().is_some();
                if !must_wait {
                    return Ok(());
                }
            }
        }
    }

    /// Runs the requests in this process. Returns false, without running them, if a daemon has
    /// started in the meantime.
    fn run_in_process(&mut self) -> Result<bool> {
        self.lock.wait_for_supervisor();
        let file = match self.asks_for_safe() {
            true => FileUse::ReadIfQuick,
            false => FileUse::Read,
        };
        let (requests, (dir, choice)) = (self.conversation.to_send(), (&self.dir, &self.choice));
        let changes = requests
            .iter()
            .any(|(_, request)| request.is_users_change());
        let identity = changes.then(identity::of_this_process);
        let run = |engine: &mut engine::Engine| {
            engine.run_command(requests, identity.as_ref(), self.reason.as_ref())
        };
        let is_turn_off = || self.awaits_turn_off();
        let ran = engine::run_alone(dir, choice, file, &self.lock, is_turn_off, run)?;
        let Some((opened, output)) = ran else {
            return Ok(false);
        };
        self.conversation.reopen(opened);
        for line in output.split_inclusive(|&byte| byte == b'\n') {
            self.on_received(Received::decode(line)?)?;
        }
        Ok(true)
    }

    fn start_daemon(&mut self) -> Result<()> {
        self.reap();
        let (link, child) = Link::start_daemon(&self.dir, &self.choice)?;
        self.children.push(child);
        self.next_daemon = Some(link);
        Ok(())
    }

    fn reap(&mut self) {
        let runs = |child: &mut Child| matches!(child.try_wait(), Ok(None));
        self.children.retain_mut(runs);
    }

    /// Makes one attempt to reach a running daemon. Returns whether the requests were sent to it.
    fn connect(&mut self, kind: DaemonKind, start: Timestamp) -> Result<bool> {
        let hurry = self.awaits_turn_off();
        let limit = if hurry { TURN_OFF_TIMEOUT } else { TIMEOUT };
        let options = Open {
            file: self.choice.absolute_file()?,
            card: self.choice.card.clone(),
            take_over: self.choice.take_over,
            hurry,
        };
        let outcome = match Link::connect(&self.dir, kind, options, limit) {
            Ok(Some(link)) => self.open_link(link, limit),
            Ok(None) if monotonic() - start > limit => Err(error!(
                DaemonLost,
                "a daemon has the cards, but its socket in {} does not answer",
                self.dir.path().display();
                "restart the daemon, or run `dio8255 safe`, which kills it"
            )),
            other => other.map(|_| false),
        };
        match outcome {
            Err(error)
                if hurry
                    && kind == DaemonKind::Temporary
                    && error.kind() == ErrorKind::DaemonLost =>
            {
                self.lock.kill_daemon(kind)?;
                let has_ended = self.lock.wait_for_exit(kind, TURN_OFF_TIMEOUT);
                if has_ended { Ok(false) } else { Err(error) }
            }
            outcome => outcome,
        }
    }

    /// Sends the unanswered requests over a new connection. Returns false if the daemon has exited.
    fn open_link(&mut self, mut link: Link, limit: Duration) -> Result<bool> {
        // `safe` works on whichever config is active.
        let must_agree = self.conversation.is_new() && !self.asks_for_safe();
        let Some(opened) = link.wait_until_open(must_agree.then_some(&self.choice), limit)? else {
            self.check_children()?;
            return Ok(false);
        };
        self.conversation.reopen(opened);
        link.socket.set_reason(self.reason.clone());
        for (id, request) in self.conversation.to_send() {
            link.socket.send(id, &request)?;
        }
        (self.daemon, self.next_ping, self.unanswered_pings) = (Some(link), None, 0);
        Ok(true)
    }

    /// Fails if the daemons that this command starts keep dying at startup. A daemon that exits
    /// because another one is running has status 0, and does not count.
    fn check_children(&mut self) -> Result<()> {
        let mut statuses = self.children.iter_mut().flat_map(Child::try_wait).flatten();
        if let Some(status) = statuses.find(|status| !status.success()) {
            self.lost_daemons += 1;
            if self.lost_daemons > MAX_LOST_DAEMONS {
                bail!(
                    DaemonLost,
                    "the temporary daemon ended as it started ({status})";
                    "see dio8255.log in {}", self.dir.path().display()
                );
            }
        }
        Ok(())
    }

    fn on_received(&mut self, received: Received) -> Result<()> {
        match received {
            Received::Public(message) => {
                self.lost_daemons = 0;
                return self.conversation.receive(message);
            }
            Received::Internal(Message::Moved { unfinished }) => {
                self.conversation.reattach_later(unfinished);
                if self.daemon.take().is_some() {
                    return self.dispatch();
                }
            }
            Received::Internal(Message::Replace {}) if self.next_daemon.is_none() => {
                // The current daemon keeps running meanwhile. If no daemon replaces it, it ends the
                // timed outputs.
                self.start_daemon()
                    .unwrap_or_else(|error| log::warn!("{error}"));
            }
            Received::Internal(_) | Received::Log => {}
        }
        Ok(())
    }

    /// Handles a lost connection. If a temporary daemon has died, reads and turn-offs are sent
    /// again. Any other request may have run in part, so the command fails.
    fn on_daemon_lost(&mut self, cause: Error) -> Result<()> {
        let link = self.daemon.take();
        if link.is_some_and(|link| link.kind == DaemonKind::Service) {
            return Err(cause);
        }
        self.lost_daemons += 1;
        let can_repeat = |r: &Request| r.only_reads() || engine::is_turn_off(&self.dir, r);
        if self.lost_daemons <= MAX_LOST_DAEMONS
            && !self.conversation.has_timed_outputs()
            && self.conversation.unanswered().all(can_repeat)
        {
            return self.dispatch();
        }
        // The supervisor may have died too. Any write ends the outputs that were left on.
        self.conversation = Conversation::default();
        self.conversation
            .add_internal(Request::Release(Release::ALL));
        self.dispatch()?;
        bail!(
            DaemonLost,
            "lost the temporary daemon that served this command, so its timed outputs end early";
            "see dio8255.log in {}, and `dio8255 status` for what is on", self.dir.path().display()
        )
    }

    /// Pings a temporary daemon if a ping is due, while the daemon is timing an output or has yet
    /// to reply to a write.
    fn ping(&mut self, now: Timestamp) -> Result<()> {
        let mut writes = self.conversation.unanswered().filter(|r| !r.only_reads());
        let is_needed = writes.next().is_some() || self.conversation.has_timed_outputs();
        drop(writes);
        let is_temporary = |link: &&mut Link| link.kind == DaemonKind::Temporary;
        let Some(link) = self
            .daemon
            .as_mut()
            .filter(|l| is_needed && is_temporary(l))
        else {
            self.next_ping = None;
            return Ok(());
        };
        if *self.next_ping.get_or_insert(now + PING_PERIOD) > now {
            return Ok(());
        }
        self.next_ping = Some(now + PING_PERIOD);
        if self.unanswered_pings < MAX_UNANSWERED_PINGS {
            self.unanswered_pings += 1;
            link.socket
                .send(FIRST_INTERNAL_ID, &Request::Renew(Nothing {}))
        } else if self.conversation.has_timed_outputs() || self.awaits_turn_off() {
            self.lock.kill_daemon(DaemonKind::Temporary)
        } else {
            Ok(())
        }
    }
}

impl Transport for Direct {
    fn send(&mut self, id: u64, request: &Request) -> Result<()> {
        self.conversation.add(id, request.clone());
        match &mut self.daemon {
            Some(link) => link.socket.send(id, request),
            None => self.dispatch(),
        }
    }

    fn receive(
        &mut self,
        timeout: Option<Duration>,
        wake: Option<BorrowedFd<'_>>,
    ) -> Result<Option<Incoming>> {
        let limit = timeout.map(|timeout| monotonic() + timeout);
        while self.conversation.inbox.is_empty() {
            self.ping(monotonic())?;
            let until = limit.into_iter().chain(self.next_ping).min();
            let left = until.map(|until| until - monotonic());
            let Some(link) = &mut self.daemon else {
                crate::rpc::client::wait_for_input(None, left, wake)?;
                return Ok(None);
            };
            match link.socket.receive_line(left, wake) {
                Ok(Some(line)) => {
                    self.unanswered_pings = 0;
                    let received = Received::decode(line)?;
                    self.on_received(received)?;
                }
                Ok(None) if until == limit || until > Some(monotonic()) => return Ok(None),
                Ok(None) => {}
                Err(cause) => self.on_daemon_lost(cause)?,
            }
        }
        Ok(self.conversation.inbox.pop_front())
    }
}

/// Waits for a temporary daemon to exit if this command was its only client, so that no process is
/// left behind.
impl Drop for Direct {
    fn drop(&mut self) {
        self.next_daemon = None;
        // A daemon that has not replied may be hung, so do not wait for it.
        let has_given_up = self.conversation.awaits_reply();
        let link = self.daemon.take().filter(|_| !has_given_up);
        if let Some(link) = link.filter(|link| link.kind == DaemonKind::Temporary) {
            link.close(EXIT_TIMEOUT);
        }
        self.reap();
        // In a container, there may be no other process to reap a daemon that is exiting.
        if let Some(child) = self.children.last()
            && self.lock.daemon().is_none()
        {
            let pid = nix::unistd::Pid::from_raw(child.id().cast_signed());
            crate::sys::process::Process::open(pid).wait_for_end(PING_PERIOD);
            self.reap();
        }
    }
}
