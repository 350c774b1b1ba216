//! The thread that keeps the bridge connected to the broker.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use super::failure::{self, Cause, Failure};
use super::packets::{Incoming, Message, Outgoing, Version};
use super::session::{Publisher, Session};
use super::topics::Topics;
use super::transport::Broker;
use crate::bridge::{MAX_COMMAND_AGE, WarnOnce};
use crate::error::{Error, Result};

/// The time between pings when the bridge accepts commands. The broker's answers bound the age of a
/// command.
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// How long the broker may send nothing, not even the answer to a ping.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(12);
const MIN_RETRY_DELAY: Duration = Duration::from_millis(250);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(2);
/// The delay after hitting one of the broker's limits. It is long because somebody must change the
/// limit first.
const LIMIT_RETRY_DELAY: Duration = Duration::from_secs(10);

/// What the thread reports.
pub(super) enum BrokerEvent {
    /// A new session, with its subscriptions sent.
    Up(Publisher),
    Down,
    /// A message, and the time at which it becomes too old to turn anything on. The time is `None`
    /// if it may be too old already.
    Message(Message, Option<Instant>),
}

/// The events from the broker's thread. Its descriptor is readable while any are waiting.
pub(super) struct Inbox {
    events: mpsc::Receiver<BrokerEvent>,
    /// Holds one byte for each event, so the socket's buffer limits how many can wait.
    wake_reader: UnixStream,
}

impl Inbox {
    /// Takes up to 64 of the waiting events.
    pub(super) fn take(&self) -> Vec<BrokerEvent> {
        let count = (&self.wake_reader).read(&mut [0; 64]).unwrap_or(0);
        self.events.try_iter().take(count).collect()
    }
}

impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake_reader.as_fd()
    }
}

/// Starts the thread.
pub(super) fn spawn(broker: Broker, topics: Topics) -> Result<Inbox> {
    let started = UnixStream::pair().and_then(|(wake_reader, wake_writer)| {
        wake_reader.set_nonblocking(true)?;
        let (sender, events) = mpsc::channel();
        let notify = move |event| {
            // Both fail only while the process ends.
            let _ = sender.send(event);
            let _ = (&wake_writer).write_all(&[0]);
        };
        thread::Builder::new().spawn(move || stay_connected(&broker, &topics, &notify))?;
        Ok(Inbox {
            events,
            wake_reader,
        })
    });
    started.map_err(|cause| Error::io("start the broker's thread", cause))
}

fn stay_connected(broker: &Broker, topics: &Topics, notify: &impl Fn(BrokerEvent)) {
    let place = format!("broker {} port {}", broker.host.escape_debug(), broker.port);
    let mut warning = WarnOnce::default();
    let mut retry = MIN_RETRY_DELAY;
    loop {
        let began = Instant::now();
        // A new client each time, so that nothing queued for one session reaches the next.
        let (what, why) = match open(broker, topics) {
            Ok(mut session) => {
                log::info!("connected to {place}, with MQTT {}", session.version.name());
                warning.clear();
                notify(BrokerEvent::Up(session.publisher.clone()));
                let why = run_session(&mut session, topics.write, notify);
                notify(BrokerEvent::Down);
                ("lost", why)
            }
            Err(why) => ("cannot connect to", why),
        };
        warning.report(format!("{what} {place}: {why}; trying again"));
        if began.elapsed() > SILENCE_TIMEOUT {
            retry = MIN_RETRY_DELAY;
        }
        thread::sleep(match why.cause {
            Cause::Limit => LIMIT_RETRY_DELAY,
            Cause::Version | Cause::Silence | Cause::Other => retry,
        });
        retry = MAX_RETRY_DELAY.min(retry * 2);
    }
}

/// Tries MQTT 5 first, every time: 3.1.1 hides the retain flag of a command that is published
/// while the bridge is subscribed.
fn open(broker: &Broker, topics: &Topics) -> Result<Session, Failure> {
    Session::open(Version::Five, broker, topics).or_else(|why| match why.cause {
        Cause::Version => Session::open(Version::Three, broker, topics),
        // If 3.1.1 gets an answer, the broker may only have come back, so 5 has a second try.
        Cause::Silence => {
            drop(Session::open(Version::Three, broker, topics)?);
            Session::open(Version::Five, broker, topics).or_else(|why| match why.cause {
                Cause::Version | Cause::Silence => Session::open(Version::Three, broker, topics),
                Cause::Limit | Cause::Other => Err(why),
            })
        }
        Cause::Limit | Cause::Other => Err(why),
    })
}

/// Bounds the age of what the broker sends, from its answers to pings.
struct Freshness {
    unanswered: VecDeque<Instant>,
    /// When the last answered ping was sent. Whatever follows its answer was sent after this time.
    confirmed: Instant,
    /// Messages count as stale until this time. After a stall, old messages may follow even the
    /// newest answer to a ping.
    stale_until: Instant,
}

impl Freshness {
    fn new(connected: Instant) -> Self {
        Self {
            unanswered: VecDeque::new(),
            confirmed: connected,
            stale_until: connected,
        }
    }

    /// Detects a stall. It is called before each packet is handled.
    fn observe(&mut self, now: Instant) {
        if now > self.confirmed + MAX_COMMAND_AGE {
            self.stale_until = now + PING_INTERVAL;
        }
    }

    fn answered(&mut self) {
        self.confirmed = self.unanswered.pop_front().unwrap_or(self.confirmed);
    }

    fn expiry(&self, now: Instant) -> Option<Instant> {
        (now >= self.stale_until).then_some(self.confirmed + MAX_COMMAND_AGE)
    }
}

/// Runs a session until it ends, and returns the reason.
fn run_session(
    session: &mut Session,
    accepts_commands: bool,
    notify: &impl Fn(BrokerEvent),
) -> Failure {
    let interval = if accepts_commands {
        PING_INTERVAL
    } else {
        session.keep_alive()
    };
    let mut freshness = Freshness::new(session.began);
    let mut denial = WarnOnce::default();
    let (mut pinged, mut last_received) = (session.began, session.began);
    loop {
        if pinged.elapsed() >= interval {
            pinged = Instant::now();
            freshness.unanswered.push_back(pinged);
            if let Err(why) = session.send(Outgoing::Ping) {
                return why;
            }
        }
        let packet = match session.receive(interval.saturating_sub(pinged.elapsed())) {
            Ok(packet) => packet,
            Err(why) => return why,
        };
        let now = Instant::now();
        freshness.observe(now);
        if packet.is_some() {
            last_received = now;
        }
        match packet {
            Some(Incoming::PingAnswered) => freshness.answered(),
            Some(Incoming::Message(message, _)) => {
                let expires = freshness.expiry(now).filter(|_| !message.repeated);
                notify(BrokerEvent::Message(message, expires));
            }
            Some(Incoming::Acknowledged(_, Some(why))) => denial.report(why.into()),
            _ => {}
        }
        if now > last_received + SILENCE_TIMEOUT {
            hang_up(session, notify);
            return failure::silent();
        }
    }
}

/// Ends a session, and passes on the messages that are still unread. If it was the bridge that
/// stalled, the broker only seemed silent, and a turn-off may be waiting.
fn hang_up(session: &mut Session, notify: &impl Fn(BrokerEvent)) {
    session.hang_up();
    while let Ok(packet) = session.receive(PING_INTERVAL) {
        if let Some(Incoming::Message(message, _)) = packet {
            notify(BrokerEvent::Message(message, None));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_after_a_stall_are_stale_even_after_a_new_ping_answer() {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut freshness = Freshness::new(start);
        freshness.unanswered.extend([at(1000), at(6000)]);
        freshness.observe(at(1010));
        freshness.answered();
        assert_eq!(freshness.expiry(at(1500)), Some(at(4000)));
        freshness.observe(at(6010));
        freshness.answered();
        freshness.observe(at(6020));
        assert_eq!(freshness.expiry(at(6020)), None);
        assert_eq!(freshness.expiry(at(7010)), Some(at(9000)));
    }
}
