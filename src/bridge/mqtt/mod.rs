//! An MQTT client that mirrors the lines, takes commands, and announces itself to
//! Home Assistant. It outlives both the broker and the daemon.

mod broker;
mod entities;
mod mirror;
mod outbox;
#[cfg_attr(
    all(target_arch = "x86", not(target_feature = "sse2")),
    path = "no_tls.rs"
)]
pub(crate) mod tls;
pub(crate) mod topics;

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

use super::{PATIENCE, Trouble};
use crate::client::{Session, Socket, Ticket};
use crate::error::{Error, Result, bail, error};
use crate::protocol::reply::{Counts, Readings, Status};
use crate::protocol::request::{Assign, Count, Names, Nothing};
use crate::protocol::wire::Body;
use crate::protocol::{Incoming, Map, Method, Notice, method};
pub(crate) use broker::Broker;
use broker::{Inbox, Message, News};
use mirror::Mirror;
use topics::{ONLINE, Topics};

/// How often the daemon is asked for its status, or looked for.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long a count may lag its line.
const COUNT_LAG: Duration = Duration::from_millis(100);
/// Longer than any value.
const MAX_COMMAND: usize = 32;

/// Why a request was sent.
enum Purpose {
    Status(Ticket<Status>),
    Watch(Ticket<Readings>),
    Counts(Ticket<Counts>),
    /// A command for this line.
    Set(String),
}

/// A connection to the daemon.
struct Link {
    session: Session<Socket>,
    pending: HashMap<u64, Purpose>,
    watching: bool,
    /// When the status that is still unanswered was asked for.
    asked: Option<Instant>,
}

impl Link {
    fn ask<M: Method>(
        &mut self,
        method: M,
        purpose: impl FnOnce(Ticket<M::Reply>) -> Purpose,
    ) -> Result<()> {
        let ticket = self.session.start(method)?;
        self.pending.insert(ticket.id, purpose(ticket));
        Ok(())
    }
}

struct Bridge {
    socket: PathBuf,
    topics: Topics,
    mirror: Mirror,
    link: Option<Link>,
    heartbeat_due: Instant,
    counts_due: Option<Instant>,
    outage: Trouble,
    refusal: Trouble,
}

/// Runs until the process ends. The last will then marks the node offline.
pub(crate) fn run(
    socket: PathBuf,
    broker: Broker,
    topics: Topics,
) -> Result<std::convert::Infallible> {
    super::check_access(&socket)?;
    match topics.write {
        true => log::info!("taking commands on {}", topics.of_node("+/set")),
        false => log::info!("read-only: commands need --write"),
    }
    let inbox = broker::spawn(broker, topics.clone())?;
    let mut bridge = Bridge {
        socket,
        mirror: Mirror::new(topics.clone()),
        topics,
        link: None,
        heartbeat_due: Instant::now(),
        counts_due: None,
        outage: Trouble::default(),
        refusal: Trouble::default(),
    };
    loop {
        let heard = bridge.hear_daemon(&inbox);
        if let Err(error) = heard.and_then(|()| bridge.ask_daemon()) {
            bridge.lose_daemon(&error);
        }
        for news in inbox.take() {
            match news {
                News::Up(client) => bridge.mirror.connect(Some(client)),
                News::Down => bridge.mirror.connect(None),
                News::Message(message) => bridge.take_message(message),
            }
        }
        bridge.mirror.flush();
    }
}

impl Bridge {
    /// Waits for the daemon, the broker or the next duty, and takes what the daemon has sent.
    fn hear_daemon(&mut self, inbox: &Inbox) -> Result<()> {
        let due = self.counts_due.unwrap_or(self.heartbeat_due);
        let mut timeout = due.saturating_duration_since(Instant::now());
        if self.mirror.is_behind() {
            timeout = timeout.min(outbox::SPACING);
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
            let timeout = std::mem::take(&mut timeout);
            match link.session.receive(Some(timeout), wake.take())? {
                Some(Incoming::Reply { id, outcome }) => self.take_reply(id, outcome)?,
                Some(Incoming::Notice(notice)) => self.take_notice(notice),
                None if waited => {}
                None => break,
            }
        }
        Ok(())
    }

    /// Sends the requests that are due, connecting first if need be.
    fn ask_daemon(&mut self) -> Result<()> {
        let now = Instant::now();
        if let (Some(_), Some(link)) = (self.counts_due.take_if(|due| *due <= now), &mut self.link)
        {
            let names = Vec::new();
            link.ask(
                method::Count(Count {
                    set: Default::default(),
                    names,
                    reset: false,
                }),
                Purpose::Counts,
            )?;
        }
        if now < self.heartbeat_due {
            return Ok(());
        }
        self.heartbeat_due = now + HEARTBEAT;
        let link = match &mut self.link {
            Some(link) => link,
            None => self.link.insert(Link {
                session: super::connect(&self.socket)?,
                pending: HashMap::new(),
                watching: false,
                asked: None,
            }),
        };
        match link.asked {
            Some(asked) if now - asked >= PATIENCE => {
                bail!(DaemonLost, "the daemon does not answer")
            }
            Some(_) => return Ok(()),
            None => link.asked = Some(now),
        }
        link.ask(method::Status(Nothing {}), Purpose::Status)?;
        if !std::mem::replace(&mut link.watching, true) {
            link.ask(method::Watch(Names { names: Vec::new() }), Purpose::Watch)?;
        }
        Ok(())
    }

    fn lose_daemon(&mut self, error: &Error) {
        self.link = None;
        self.outage
            .report(format!("{error}; offline until it is back"));
        self.mirror.go_offline();
    }

    fn take_reply(&mut self, id: u64, outcome: Result<Body>) -> Result<()> {
        let Some(link) = &mut self.link else {
            return Ok(());
        };
        match (link.pending.remove(&id), outcome) {
            (Some(Purpose::Status(ticket)), outcome) => {
                link.asked = None;
                self.mirror.show(ticket.redeem(outcome)?);
                self.outage.clear();
            }
            (Some(Purpose::Watch(ticket)), outcome @ Ok(_)) => {
                for (name, value) in ticket.redeem(outcome)?.values.0 {
                    self.mirror.change(&name, &value);
                }
            }
            // A faulty card can fail it. The status shows that, and the next heartbeat tries again.
            (Some(Purpose::Watch(_)), Err(_)) => link.watching = false,
            (Some(Purpose::Counts(ticket)), outcome @ Ok(_)) => {
                self.mirror.count(&ticket.redeem(outcome)?.counts);
            }
            (Some(Purpose::Set(line)), Err(error)) => self.refuse(&line, &error),
            (Some(Purpose::Set(_)), Ok(_)) => self.refusal.clear(),
            _ => {}
        }
        Ok(())
    }

    fn take_notice(&mut self, notice: Notice) {
        match notice {
            Notice::Event(event) => {
                if self
                    .mirror
                    .line(&event.name)
                    .is_some_and(|line| line.count.is_some())
                {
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
            Notice::Reloaded {} => {
                self.link.iter_mut().for_each(|link| link.watching = false);
                self.heartbeat_due = Instant::now();
            }
            Notice::Ended { .. } => {}
        }
    }

    fn take_message(&mut self, message: Message) {
        let Message { topic, payload, .. } = &message;
        let leaf = topic.strip_prefix(&self.topics.of_node(""));
        if let Some(line) = leaf.and_then(|leaf| leaf.strip_suffix("/set")) {
            // An empty message only deletes a retained one.
            if !payload.is_empty()
                && let Err(error) = self.command(line, &message)
            {
                self.refuse(line, &error);
            }
        } else if Some(topic) == self.topics.birth().as_ref() {
            if payload == ONLINE && !message.retained {
                self.mirror.resend();
            }
        } else if message.retained {
            self.mirror.found(message.topic);
        }
    }

    /// Passes a command on now, or never.
    fn command(&mut self, name: &str, message: &Message) -> Result<()> {
        let value = message.payload.trim();
        if !self.topics.write {
            bail!(Refused, "the bridge is read-only"; "start it with --write");
        }
        if message.retained {
            bail!(Refused, "a retained command is ignored"; "publish it without retain");
        }
        if value.len() > MAX_COMMAND {
            bail!(Value, "the payload is too long"; "send ON, OFF or a number");
        }
        let offline =
            || error!(DaemonLost, "the daemon is away"; "send it again when the node is online");
        let link = self.link.as_mut().filter(|_| self.mirror.is_online());
        let link = link.ok_or_else(offline)?;
        if self.mirror.line(name).is_none() {
            bail!(Name, "no such line"; "`dio8255 status` lists them");
        }
        let is_off = |off: &&str| value.eq_ignore_ascii_case(off);
        if !["off", "0", "false", "inactive"].iter().any(is_off) {
            // In the socket of a frozen daemon, the command would fire whenever that wakes.
            let request = method::Info(Nothing {});
            if let Err(error) = link.session.call_within(request, Some(PATIENCE)) {
                self.lose_daemon(&error);
                return Err(offline());
            }
            if message
                .expires
                .is_none_or(|expires| expires < Instant::now())
            {
                bail!(Timeout, "the command may have been held up"; "send it again");
            }
        }
        let values = Map(vec![(name.to_owned(), value.into())]);
        link.ask(method::Set(Assign { values }), |_| {
            Purpose::Set(name.to_owned())
        })
    }

    fn refuse(&mut self, line: &str, error: &Error) {
        let name: String = line.chars().take(64).collect();
        self.refusal
            .report(format!("command for {name:?} refused: {error}"));
        self.mirror.tell_refusal(&name, error);
    }
}
