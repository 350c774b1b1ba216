//! The connection to the broker, kept up by a thread of its own.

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
use crate::bridge::{LATE, Trouble};
use crate::error::{Error, Result};

/// The time between pings where commands are taken. Their answers bound a command's age.
const PING: Duration = Duration::from_secs(1);
/// How long the broker may send nothing, not even the answer to a ping.
const SILENCE: Duration = Duration::from_secs(12);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// The wait after one of the broker's limits, which somebody must first change.
const LIMIT_RETRY: Duration = Duration::from_secs(10);

/// What the thread reports.
pub(super) enum News {
    /// A new session, with its subscriptions sent.
    Up(Publisher),
    Down,
    /// With the time when it becomes too old to turn anything on; `None` if it may be so already.
    Message(Message, Option<Instant>),
}

/// The thread's news. It is readable while there is any.
pub(super) struct Inbox {
    news: mpsc::Receiver<News>,
    /// Holds a byte for each item, and so bounds them.
    bell: UnixStream,
}

impl Inbox {
    /// Some of the waiting news.
    pub(super) fn take(&self) -> Vec<News> {
        let count = (&self.bell).read(&mut [0; 64]).unwrap_or(0);
        self.news.try_iter().take(count).collect()
    }
}

impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

/// Starts the thread.
pub(super) fn spawn(broker: Broker, topics: Topics) -> Result<Inbox> {
    let started = UnixStream::pair().and_then(|(bell, ringer)| {
        bell.set_nonblocking(true)?;
        let (sender, news) = mpsc::channel();
        let tell = move |news| {
            // Both fail only while the process ends.
            let _ = sender.send(news);
            let _ = (&ringer).write_all(&[0]);
        };
        thread::Builder::new().spawn(move || keep_up(&broker, &topics, &tell))?;
        Ok(Inbox { news, bell })
    });
    started.map_err(|cause| Error::io("start the broker's thread", cause))
}

fn keep_up(broker: &Broker, topics: &Topics, tell: &impl Fn(News)) {
    let place = format!("broker {} port {}", broker.host.escape_debug(), broker.port);
    let mut trouble = Trouble::default();
    let mut retry = FIRST_RETRY;
    loop {
        let began = Instant::now();
        // A new client each time, so that nothing queued for one session reaches the next.
        let (what, why) = match open(broker, topics) {
            Ok(mut session) => {
                log::info!("connected to {place}, with MQTT {}", session.version.name());
                trouble.clear();
                tell(News::Up(session.publisher.clone()));
                let why = converse(&mut session, topics.write, tell);
                tell(News::Down);
                ("lost", why)
            }
            Err(why) => ("cannot connect to", why),
        };
        trouble.report(format!("{what} {place}: {why}; trying again"));
        if began.elapsed() > SILENCE {
            retry = FIRST_RETRY;
        }
        thread::sleep(match why.cause {
            Cause::Limit => LIMIT_RETRY,
            Cause::Version | Cause::Silence | Cause::Other => retry,
        });
        retry = LAST_RETRY.min(retry * 2);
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
    /// When the last answered ping left. What follows its answer was sent after that.
    proven: Instant,
    /// After a stall, a backlog may follow even the newest answer.
    doubt_until: Instant,
}

impl Freshness {
    fn new(connected: Instant) -> Self {
        Self {
            unanswered: VecDeque::new(),
            proven: connected,
            doubt_until: connected,
        }
    }

    /// Notes the time. It is called before each packet is looked at.
    fn observe(&mut self, now: Instant) {
        if now > self.proven + LATE {
            self.doubt_until = now + PING;
        }
    }

    fn answered(&mut self) {
        self.proven = self.unanswered.pop_front().unwrap_or(self.proven);
    }

    fn expiry(&self, now: Instant) -> Option<Instant> {
        (now >= self.doubt_until).then_some(self.proven + LATE)
    }
}

/// Runs a session until it ends, and says why it did.
fn converse(session: &mut Session, eager: bool, tell: &impl Fn(News)) -> Failure {
    let interval = if eager { PING } else { session.keep_alive() };
    let mut freshness = Freshness::new(session.began);
    let mut denial = Trouble::default();
    let (mut pinged, mut heard) = (session.began, session.began);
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
            heard = now;
        }
        match packet {
            Some(Incoming::PingAnswered) => freshness.answered(),
            Some(Incoming::Message(message, _)) => {
                let expires = freshness.expiry(now).filter(|_| !message.repeated);
                tell(News::Message(message, expires));
            }
            Some(Incoming::Acknowledged(_, Some(why))) => denial.report(why.into()),
            _ => {}
        }
        if now > heard + SILENCE {
            hang_up(session, tell);
            return failure::silent();
        }
    }
}

/// Ends a session, and passes on what is still unread. If it was the bridge that stalled, the
/// broker only seemed silent, and an off may be waiting.
fn hang_up(session: &mut Session, tell: &impl Fn(News)) {
    session.hang_up();
    while let Ok(packet) = session.receive(PING) {
        if let Some(Incoming::Message(message, _)) = packet {
            tell(News::Message(message, None));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_follows_a_stall_is_doubted_even_after_a_new_answer() {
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
