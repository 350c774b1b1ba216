//! An MQTT client that publishes the state of the lines, accepts commands, and announces itself to
//! Home Assistant. It keeps running when the broker or the daemon goes away, and reconnects.

mod broker;
mod command;
mod discovery;
mod dispatch;
mod entities;
mod failure;
mod feed;
mod inventory;
mod mirror;
mod outbox;
mod packets;
mod session;
#[cfg_attr(
    all(target_arch = "x86", not(target_feature = "sse2")),
    path = "no_tls.rs"
)]
pub(crate) mod tls;
pub(crate) mod topics;
mod transport;

use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

use super::link::{Event, Link};
use super::refusals::RefusalLog;
use super::turn_offs::TurnOffs;
use super::{WarnOnce, rate_limiter};
use crate::error::{Error, Result, bail};
use crate::rpc::protocol::{Access, Notice};
use broker::{BrokerEvent, Inbox};
use command::{Action, Command};
use dispatch::Dispatch;
use feed::Feed;
use mirror::Mirror;
use packets::Message;
use topics::{ONLINE, Topics};
pub(crate) use transport::Broker;

/// How often the bridge asks the daemon for its status, or tries to reconnect.
const STATUS_INTERVAL: Duration = Duration::from_secs(1);
/// How long a count may lag its line.
const COUNT_LAG: Duration = Duration::from_millis(100);
/// The longest name that a line can have.
const MAX_NAME: usize = 64;

/// The state of the bridge's main loop.
struct Bridge {
    topics: Topics,
    mirror: Mirror,
    dispatch: Dispatch,
    link: Link,
    feed: Feed,
    status_due: Instant,
    counts_due: Option<Instant>,
    outage: WarnOnce,
    refusals: RefusalLog,
}

/// Runs until the process ends. The last will then marks the node offline.
pub(crate) fn run(
    socket: &Path,
    broker: Broker,
    topics: Topics,
) -> Result<std::convert::Infallible> {
    let access = match topics.write {
        true => Access::Write,
        false => Access::Read,
    };
    let client = format!("MQTT bridge {}", topics.node);
    Link::check_access(socket, access)?;
    match topics.write {
        true => log::info!("taking commands on {}", topics.of_node("+/set")),
        false => log::info!("read-only: commands need --write"),
    }
    let inbox = broker::spawn(broker, topics.clone())?;
    let mut bridge = Bridge {
        dispatch: Dispatch::new(TurnOffs::start(socket, access, &client)?),
        mirror: Mirror::new(topics.clone()),
        topics,
        link: Link::new(socket, access, client),
        feed: Feed::default(),
        status_due: Instant::now(),
        counts_due: None,
        outage: WarnOnce::default(),
        refusals: RefusalLog::new("further commands refused"),
    };
    loop {
        if let Err(error) = bridge.receive_from_daemon(&inbox) {
            bridge.lose_daemon(&error);
        }
        for event in inbox.take() {
            match event {
                BrokerEvent::Up(publisher) => bridge.mirror.connect(Some(publisher)),
                BrokerEvent::Down => bridge.mirror.connect(None),
                BrokerEvent::Message(message, expires) => bridge.handle_message(message, expires),
            }
        }
        if let Err(error) = bridge.send_to_daemon() {
            bridge.lose_daemon(&error);
        }
        bridge.dispatch.expedite_turn_offs();
        for (name, error) in bridge.dispatch.take_refusals() {
            bridge.refuse(&name, &error);
        }
        bridge.mirror.flush();
    }
}

impl Bridge {
    /// Waits for the daemon, the broker or the next deadline, and handles what the daemon has sent.
    fn receive_from_daemon(&mut self, inbox: &Inbox) -> Result<()> {
        let due = self.counts_due.unwrap_or(self.status_due);
        let mut timeout = due.saturating_duration_since(Instant::now());
        if self.mirror.is_behind() || self.dispatch.is_busy() {
            timeout = timeout.min(rate_limiter::SPACING);
        }
        if !self.link.is_open() {
            let mut fds = [PollFd::new(inbox.as_fd(), PollFlags::POLLIN)];
            let _ = ppoll(&mut fds, Some(timeout.into()), None);
        }
        let mut wake = Some(inbox.as_fd());
        // Bounded, so that a flood of events cannot hold back a command.
        for _ in 0..256 {
            let waited = wake.is_some();
            self.link
                .listen(Some(std::mem::take(&mut timeout)), wake.take());
            match self.link.next_event() {
                Some(event) => self.handle_event(event)?,
                None if waited => {}
                None => break,
            }
        }
        Ok(())
    }

    /// Sends the commands and requests that are due, connecting first if need be.
    fn send_to_daemon(&mut self) -> Result<()> {
        let now = Instant::now();
        let counts_are_due = self.counts_due.take_if(|due| *due <= now).is_some();
        if self.link.is_open() {
            self.dispatch.send(&mut self.link)?;
            if counts_are_due {
                self.feed.ask_counts(&mut self.link)?;
            }
        }
        if now < self.status_due {
            return Ok(());
        }
        self.status_due = now + STATUS_INTERVAL;
        self.refusals.log_count();
        if !self.link.is_open() {
            self.link.open()?;
        }
        self.feed.ask_status(&mut self.link)
    }

    fn lose_daemon(&mut self, error: &Error) {
        self.link.close(error.clone());
        // The dispatcher deals with the commands that are unanswered.
        while self.link.next_event().is_some() {}
        self.feed = Feed::default();
        self.dispatch.lose_link();
        self.outage.report(format!(
            "{error}; the node is offline until the daemon is back"
        ));
        self.mirror.go_offline();
    }

    fn handle_event(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Reply(id, outcome) if self.feed.has_asked(id) => {
                self.feed.take_reply(id, outcome, &mut self.mirror)?;
                self.outage.clear();
            }
            Event::Reply(id, outcome) => self.dispatch.on_reply(id, outcome.map(drop)),
            Event::Notice(notice) => self.handle_notification(notice),
            Event::Closed(error) => return Err(error),
        }
        Ok(())
    }

    fn handle_notification(&mut self, notice: Notice) {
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
                self.status_due = Instant::now();
            }
            Notice::Trip { name, active, .. } => {
                if active {
                    self.mirror.trip(&name);
                }
                self.status_due = Instant::now();
            }
            Notice::Reloaded {} => {
                self.feed.is_watching = false;
                self.status_due = Instant::now();
            }
            Notice::Ended { .. } => {}
        }
    }

    fn handle_message(&mut self, message: Message, expires: Option<Instant>) {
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

    /// Parses a command, and checks that the bridge may pass it to the daemon.
    fn check(&self, name: &str, leaf: &str, message: &Message) -> Result<Action> {
        // A broker can deliver what was not subscribed to, and the socket may allow writes.
        if !self.topics.write {
            bail!(Refused, "the bridge is read-only"; "start it with --write");
        }
        let action = Action::parse(leaf, &message.payload);
        // A turn-off that has just been published is carried out, even with the retain flag. An old
        // retained command must not move a relay.
        if message.retained && (message.may_be_old || action != Ok(Action::Off)) {
            bail!(Refused, "a retained command is ignored"; "publish it without retain");
        }
        let action = action?;
        match self.mirror.inventory() {
            Some(inventory) if action == Action::Clear && !inventory.can_trip(name) => bail!(
                Name,
                "no such watchdog, or line with feedback or latch";
                "`dio8255 status` lists them"
            ),
            Some(inventory) if action != Action::Clear && inventory.line(name).is_none() => {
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
        self.mirror.publish_refusal(&name, error);
    }
}
