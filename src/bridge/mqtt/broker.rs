//! The connection to the broker, kept up by a thread of its own.
//!
//! It speaks MQTT 5, because 3.1.1 hides the retain flag of a command that is published while
//! the bridge is subscribed. Every session starts clean, so the broker queues nothing for it.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use rumqttc::v5::mqttbytes::QoS;
use rumqttc::v5::mqttbytes::v5::{
    ConnectReturnCode, DisconnectReasonCode, Filter, LastWill, Packet, PubAckReason,
    SubscribeReasonCode,
};
use rumqttc::v5::{
    Client, Connection, ConnectionError, Event, MqttOptions, RecvTimeoutError, Request, StateError,
};
use rumqttc::{NetworkOptions, Outgoing, Transport};

use super::tls;
use super::topics::{OFFLINE, Topics};
use crate::bridge::{LATE, Trouble};
use crate::error::{Error, Result};

/// The broker publishes the last will after one and a half times this.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// The time between pings where commands are taken. Their answers bound a command's age.
const PING: Duration = Duration::from_secs(1);
/// How long the broker may leave pings unanswered.
const SILENCE: Duration = Duration::from_secs(12);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(2);
const MAX_QUEUED: usize = 1024;
/// The broker drops what is larger, so a huge retained message cannot end every session.
const MAX_PACKET: u32 = 16 * 1024;

/// Where the broker is, and how to log in.
pub(crate) struct Broker {
    pub host: String,
    pub port: u16,
    /// The user's name and password.
    pub login: Option<(String, String)>,
    pub tls: Option<Transport>,
}

/// What the thread reports.
pub(super) enum News {
    /// A new session, with its subscriptions sent.
    Up(Client),
    Down,
    Message(Message),
}

pub(super) struct Message {
    pub topic: String,
    pub payload: String,
    pub retained: bool,
    /// When it becomes too old to turn anything on; `None` if it may be so already.
    pub expires: Option<Instant>,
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
        let (client, mut connection) = Client::new(options(broker, topics), MAX_QUEUED);
        match connection.recv() {
            Ok(Ok(_)) => {
                log::info!("connected to {place}");
                trouble.clear();
                // The queue is empty, so this finds room.
                let _ = client.try_subscribe_many(filters(topics));
                tell(News::Up(client.clone()));
                let why = converse(&mut connection, began, topics.write, tell);
                tell(News::Down);
                trouble.report(format!("lost {place}: {why}; trying again"));
            }
            Ok(Err(why)) => {
                let why = explain(&why, false);
                trouble.report(format!("cannot connect to {place}: {why}; trying again"));
            }
            Err(_) => {}
        }
        drop(connection);
        if began.elapsed() > SILENCE {
            retry = FIRST_RETRY;
        }
        thread::sleep(retry);
        retry = LAST_RETRY.min(retry * 2);
    }
}

fn options(broker: &Broker, topics: &Topics) -> MqttOptions {
    let id = format!("dio8255-{}", topics.node);
    let will = LastWill::new(topics.availability(), OFFLINE, QoS::AtLeastOnce, true, None);
    let mut network = NetworkOptions::new();
    network.set_tcp_nodelay(true);
    let mut options = MqttOptions::new(id, &broker.host, broker.port);
    options
        .set_clean_start(true)
        .set_keep_alive(KEEP_ALIVE)
        .set_last_will(will)
        .set_max_packet_size(Some(MAX_PACKET))
        .set_outgoing_inflight_upper_limit(100)
        .set_network_options(network);
    if let Some((user, password)) = &broker.login {
        options.set_credentials(user, password);
    }
    if let Some(tls) = &broker.tls {
        options.set_transport(tls.clone());
    }
    options
}

fn filters(topics: &Topics) -> Vec<Filter> {
    let commands = topics.write.then(|| Filter {
        preserve_retain: true,
        ..Filter::new(topics.of_node("+/set"), QoS::AtLeastOnce)
    });
    let others = topics.retained().chain(topics.birth()).map(|path| Filter {
        nolocal: true,
        ..Filter::new(path, QoS::AtMostOnce)
    });
    commands.into_iter().chain(others).collect()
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
fn converse(
    connection: &mut Connection,
    began: Instant,
    eager: bool,
    tell: &impl Fn(News),
) -> String {
    let interval = if eager { PING } else { KEEP_ALIVE };
    let mut freshness = Freshness::new(began);
    let mut denial = Trouble::default();
    let mut pinged = began;
    loop {
        // rumqttc pings no faster than the keep-alive, and allows one ping in flight.
        connection.eventloop.state.await_pingresp = false;
        if pinged.elapsed() >= interval {
            connection.eventloop.pending.push_back(Request::PingReq);
            pinged = Instant::now();
        }
        let event = connection.recv_timeout(interval.saturating_sub(pinged.elapsed()));
        let now = Instant::now();
        freshness.observe(now);
        match event {
            Ok(Ok(Event::Outgoing(Outgoing::PingReq))) => {
                freshness.unanswered.push_back(now);
                pinged = now;
            }
            Ok(Ok(Event::Incoming(Packet::PingResp(_)))) => freshness.answered(),
            Ok(Ok(Event::Incoming(Packet::Publish(publish)))) => tell(News::Message(Message {
                topic: String::from_utf8_lossy(&publish.topic).into(),
                payload: String::from_utf8_lossy(&publish.payload).into(),
                retained: publish.retain,
                expires: freshness.expiry(now),
            })),
            Ok(Ok(Event::Incoming(packet))) if is_denial(&packet) => {
                denial.report("the broker denies this node a topic; see its access list".into());
            }
            Ok(Ok(_)) | Err(RecvTimeoutError::Timeout) => {}
            Ok(Err(why)) => return explain(&why, true),
            Err(RecvTimeoutError::Disconnected) => return "the session ended".into(),
        }
        if now > freshness.proven + SILENCE {
            return "it does not answer".into();
        }
    }
}

fn is_denial(packet: &Packet) -> bool {
    match packet {
        Packet::PubAck(ack) => ack.reason == PubAckReason::NotAuthorized,
        Packet::SubAck(ack) => {
            (ack.return_codes.iter()).any(|code| !matches!(code, SubscribeReasonCode::Success(_)))
        }
        _ => false,
    }
}

fn explain(error: &ConnectionError, connected: bool) -> String {
    use ConnectReturnCode::{BadUserNamePassword, NotAuthorized};
    match error {
        ConnectionError::ConnectionRefused(BadUserNamePassword | NotAuthorized) => {
            "it refused the login; check --username and --password-file".into()
        }
        ConnectionError::Io(why) => why.to_string(),
        ConnectionError::Timeout(_) => "it does not answer".into(),
        ConnectionError::MqttState(StateError::ServerDisconnect {
            reason_code: DisconnectReasonCode::SessionTakenOver,
            ..
        }) => "another bridge has the same --node".into(),
        ConnectionError::MqttState(StateError::ConnectionAborted) if connected => {
            "it closed the connection (it has stopped, or another bridge has the same --node)"
                .into()
        }
        ConnectionError::MqttState(why) if !connected => format!(
            "{}; check that this port speaks MQTT 5, and whether it wants --tls or --cert-file",
            why.to_string().trim().escape_debug()
        ),
        other => {
            tls::explain(other).unwrap_or_else(|| other.to_string().escape_debug().to_string())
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
