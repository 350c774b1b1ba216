//! An MQTT client that mirrors the lines, takes commands, and announces itself to
//! Home Assistant. It outlives both the broker and the daemon.

mod broker;
mod bypass;
mod command;
mod discovery;
mod dispatch;
mod entities;
mod failure;
mod link;
mod mirror;
mod outbox;
mod outline;
mod session;
#[cfg_attr(
    all(target_arch = "x86", not(target_feature = "sse2")),
    path = "no_tls.rs"
)]
pub(crate) mod tls;
pub(crate) mod topics;
mod tunnel;

use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

use super::refusals::RefusalLog;
use super::{Trouble, pace};
use crate::error::{Error, Result, bail};
use crate::protocol::Notice;
use broker::{Inbox, News};
use command::{Action, Command};
use dispatch::Dispatch;
use link::{Daemon, Link, Report};
use mirror::Mirror;
use session::Message;
use topics::{ONLINE, Topics};
pub(crate) use tunnel::Broker;

/// How often the daemon is asked for its status, or looked for.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long a count may lag its line.
const COUNT_LAG: Duration = Duration::from_millis(100);
/// The longest name that a line can have.
const MAX_NAME: usize = 64;

struct Bridge {
    daemon: Daemon,
    topics: Topics,
    mirror: Mirror,
    dispatch: Dispatch,
    link: Option<Link>,
    heartbeat_due: Instant,
    counts_due: Option<Instant>,
    outage: Trouble,
    refusals: RefusalLog,
}

/// Runs until the process ends. The last will then marks the node offline.
pub(crate) fn run(
    socket: &Path,
    broker: Broker,
    topics: Topics,
) -> Result<std::convert::Infallible> {
    let daemon = Daemon::new(socket, &topics.node, topics.write);
    super::check_access(socket, daemon.access)?;
    match topics.write {
        true => log::info!("taking commands on {}", topics.of_node("+/set")),
        false => log::info!("read-only: commands need --write"),
    }
    let inbox = broker::spawn(broker, topics.clone())?;
    let mut bridge = Bridge {
        dispatch: Dispatch::new(daemon.clone()),
        daemon,
        mirror: Mirror::new(topics.clone()),
        topics,
        link: None,
        heartbeat_due: Instant::now(),
        counts_due: None,
        outage: Trouble::default(),
        refusals: RefusalLog::new("further commands refused"),
    };
    loop {
        if let Err(error) = bridge.hear_daemon(&inbox) {
            bridge.lose_daemon(&error);
        }
        for news in inbox.take() {
            match news {
                News::Up(publisher) => bridge.mirror.connect(Some(publisher)),
                News::Down => bridge.mirror.connect(None),
                News::Message(message, expires) => bridge.take_message(message, expires),
            }
        }
        if let Err(error) = bridge.ask_daemon() {
            bridge.lose_daemon(&error);
        }
        bridge.dispatch.hurry_offs();
        for (name, error) in bridge.dispatch.take_refusals() {
            bridge.refuse(&name, &error);
        }
        bridge.mirror.flush();
    }
}

impl Bridge {
    /// Waits for the daemon, the broker or the next duty, and takes what the daemon has sent.
    fn hear_daemon(&mut self, inbox: &Inbox) -> Result<()> {
        let due = self.counts_due.unwrap_or(self.heartbeat_due);
        let mut timeout = due.saturating_duration_since(Instant::now());
        if self.mirror.is_behind() || self.dispatch.is_busy() {
            timeout = timeout.min(pace::SPACING);
        }
        if self.link.is_none() {
            let mut fds = [PollFd::new(inbox.as_fd(), PollFlags::POLLIN)];
            let _ = ppoll(&mut fds, Some(timeout.into()), None);
        }
        let mut wake = Some(inbox.as_fd());
        // Bounded, so that a flood of events cannot hold back a command.
        for _ in 0..256 {
            let Some(link) = &mut self.link else { break };
            let waited = wake.is_some();
            match link.receive(std::mem::take(&mut timeout), wake.take())? {
                Some(report) => self.take_report(report),
                None if waited => {}
                None => break,
            }
        }
        Ok(())
    }

    /// Sends the commands and requests that are due, connecting first if need be.
    fn ask_daemon(&mut self) -> Result<()> {
        let now = Instant::now();
        let counts_are_due = self.counts_due.take_if(|due| *due <= now).is_some();
        if let Some(link) = &mut self.link {
            self.dispatch.send(link)?;
            if counts_are_due {
                link.ask_counts()?;
            }
        }
        if now < self.heartbeat_due {
            return Ok(());
        }
        self.heartbeat_due = now + HEARTBEAT;
        self.refusals.log_count();
        match &mut self.link {
            Some(link) => link.ask_status(now),
            None => self.link.insert(Link::open(&self.daemon)?).ask_status(now),
        }
    }

    fn lose_daemon(&mut self, error: &Error) {
        self.link = None;
        self.dispatch.lose_link();
        self.outage
            .report(format!("{error}; offline until it is back"));
        self.mirror.go_offline();
    }

    fn take_report(&mut self, report: Report) {
        match report {
            Report::Status(status) => {
                self.mirror.show(*status);
                self.outage.clear();
            }
            Report::Values(readings) => {
                for (name, value) in readings.values.0 {
                    self.mirror.change(&name, &value);
                }
            }
            Report::Counts(counts) => self.mirror.count(&counts.counts),
            Report::Outcome(id, outcome) => self.dispatch.settle(id, outcome),
            Report::Notice(notice) => self.take_notice(notice),
            Report::Nothing => {}
        }
    }

    fn take_notice(&mut self, notice: Notice) {
        match notice {
            Notice::Event(event) => {
                let line = self.mirror.line(&event.name);
                if line.is_some_and(|line| line.count.is_some()) {
                    self.counts_due
                        .get_or_insert_with(|| Instant::now() + COUNT_LAG);
                }
                self.mirror.change(&event.name, &event.value);
            }
            Notice::Lost { count } => self.mirror.lose(count),
            Notice::Fault {
                active, message, ..
            } => {
                match active {
                    true => log::warn!("{message}"),
                    false => log::info!("{message}"),
                }
                self.heartbeat_due = Instant::now();
            }
            Notice::Trip { name, active, .. } => {
                if active {
                    self.mirror.trip(&name);
                }
                self.heartbeat_due = Instant::now();
            }
            Notice::Reloaded {} => self.heartbeat_due = Instant::now(),
            Notice::Ended { .. } => {}
        }
    }

    fn take_message(&mut self, message: Message, expires: Option<Instant>) {
        // An empty message only deletes a retained one.
        if message.payload.is_empty() {
            return;
        }
        if let Some((name, leaf)) = self.topics.as_command(&message.topic) {
            let command = self.check(name, leaf, &message).map(|action| Command {
                name: name.to_owned(),
                action,
                expires,
            });
            match command {
                Ok(command) if self.mirror.is_online() => self.dispatch.add(command),
                Ok(command) => self.dispatch.add_without_link(command),
                Err(error) => self.refuse(name, &error),
            }
        } else if self.topics.births().any(|birth| birth == message.topic) {
            if message.payload == ONLINE && !message.retained {
                self.mirror.answer_birth();
            }
        } else if message.retained {
            self.mirror.found(message.topic);
        }
    }

    /// What a command asks for, if the bridge may pass that on.
    fn check(&self, name: &str, leaf: &str, message: &Message) -> Result<Action> {
        // A broker can deliver what was not subscribed to, and the socket may allow writes.
        if !self.topics.write {
            bail!(Refused, "the bridge is read-only"; "start it with --write");
        }
        if message.retained {
            bail!(Refused, "a retained command is ignored"; "publish it without retain");
        }
        let action = Action::parse(leaf, &message.payload)?;
        match self.mirror.outline() {
            Some(plant) if action == Action::Clear && !plant.can_trip(name) => bail!(
                Name,
                "no such watchdog, or line with feedback";
                "`dio8255 status` lists them"
            ),
            Some(plant) if action != Action::Clear && plant.line(name).is_none() => {
                bail!(Name, "no such line"; "`dio8255 status` lists them")
            }
            None if name.len() > MAX_NAME => bail!(Name, "no such line"; "its name is too long"),
            _ => Ok(action),
        }
    }

    fn refuse(&mut self, name: &str, error: &Error) {
        let name: String = name.chars().take(MAX_NAME).collect();
        let line = format!("command for {name:?} refused: {error}");
        self.refusals.report(&line);
        self.mirror.tell_refusal(&name, error);
    }
}
