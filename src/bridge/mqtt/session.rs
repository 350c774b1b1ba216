//! One session with the broker.
//!
//! It uses rumqttc's packets but not its event loop. When a write fails, that loop drops the
//! connection and all unread data, which may include a turn-off.

use std::collections::HashSet;
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::failure::{self, Failure};
use super::packets::{Incoming, KEEP_ALIVE, Limits, Outgoing, Publication, SUBSCRIBE_ID, Version};
use super::topics::Topics;
use super::transport::{Broker, CONNECT_TIMEOUT, Transport};

const MAX_QUEUED: usize = 1024;
const MAX_IN_FLIGHT: u16 = 100;
/// The most that a PUBLISH adds to its topic and payload.
const FRAMING: usize = 10;

/// Publishes into one session, from any thread.
#[derive(Clone)]
pub(super) struct Publisher {
    queue: mpsc::SyncSender<Publication>,
    wake: Arc<EventFd>,
    /// The largest packet that the broker takes, if it has said.
    max_packet: Option<u32>,
}

impl Publisher {
    /// The broker's limit on packets, if this message is beyond it.
    pub(super) fn limit_exceeded_by(&self, topic: &str, payload: &str) -> Option<u32> {
        let size = topic.len() + payload.len() + FRAMING;
        self.max_packet.filter(|&limit| size > limit as usize)
    }

    /// Queues a message without waiting. False if there is no room.
    pub(super) fn publish(&self, topic: &str, payload: &str, retain: bool) -> bool {
        let message = Publication {
            topic: topic.to_owned(),
            payload: payload.to_owned(),
            retain,
        };
        self.queue.try_send(message).is_ok() && self.wake.write(1).is_ok()
    }
}

/// An open connection to the broker, with its queue of outgoing messages.
pub(super) struct Session {
    pub version: Version,
    pub publisher: Publisher,
    /// When the session began. The broker sent every message of the session after this.
    pub began: Instant,
    transport: Transport,
    /// `None` until the broker has accepted the session.
    limits: Option<Limits>,
    input: BytesMut,
    /// Why the connection ended. It is reported once `input` holds no more packets.
    ended: Option<io::Error>,
    queue: mpsc::Receiver<Publication>,
    /// The identifiers of the messages that the broker has yet to acknowledge.
    in_flight: HashSet<u16>,
    last_id: u16,
}

impl Session {
    /// Connects and subscribes.
    pub(super) fn open(
        version: Version,
        broker: &Broker,
        topics: &Topics,
    ) -> Result<Self, Failure> {
        let wake = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC);
        let wake = wake.map_err(|why| failure::of_connecting(&why.into()))?;
        let (sender, queue) = mpsc::sync_channel(MAX_QUEUED);
        let mut session = Self {
            version,
            transport: Transport::open(broker)?,
            began: Instant::now(),
            publisher: Publisher {
                queue: sender,
                wake: wake.into(),
                max_packet: None,
            },
            limits: None,
            input: BytesMut::new(),
            ended: None,
            queue,
            in_flight: HashSet::new(),
            last_id: SUBSCRIBE_ID,
        };
        session.send(Outgoing::Connect(topics, broker.login.as_ref()))?;
        let limits = match session.receive(CONNECT_TIMEOUT)? {
            Some(Incoming::Accepted(limits)) => limits,
            Some(_) => {
                return Err(failure::not_understood(
                    "its first packet was not a CONNACK",
                ));
            }
            None => return Err(failure::silent()),
        };
        session.publisher.max_packet = limits.max_packet;
        session.limits = Some(limits);
        session.send(Outgoing::Subscribe(topics))?;
        Ok(session)
    }

    /// The longest time that may pass between two pings.
    pub(super) fn keep_alive(&self) -> Duration {
        let stated = self.limits.as_ref().and_then(|limits| limits.keep_alive);
        Duration::from_secs(stated.unwrap_or(KEEP_ALIVE).clamp(1, KEEP_ALIVE).into())
    }

    pub(super) fn send(&mut self, packet: Outgoing<'_>) -> Result<(), Failure> {
        let bytes = self.version.encode(packet, self.publisher.max_packet)?;
        self.transport.send(&bytes);
        Ok(())
    }

    /// The next packet, or `None` after `timeout`. Meanwhile it sends what is published.
    pub(super) fn receive(&mut self, timeout: Duration) -> Result<Option<Incoming>, Failure> {
        let (deadline, connected) = (Instant::now() + timeout, self.limits.is_some());
        let mut is_last_read = false;
        loop {
            self.send_queued()?;
            if let Some(packet) = self.version.decode(&mut self.input, connected)? {
                match packet {
                    Incoming::Message(_, Some(id)) => self.send(Outgoing::Acknowledge(id))?,
                    Incoming::Acknowledged(id, _) => _ = self.in_flight.remove(&id),
                    _ => {}
                }
                return Ok(Some(packet));
            } else if let Some(why) = &self.ended {
                return Err(failure::of_network(why, connected));
            } else if is_last_read {
                return Ok(None);
            }
            let left = deadline.saturating_duration_since(Instant::now());
            is_last_read = left.is_zero();
            let wake = PollFd::new(self.publisher.wake.as_fd(), PollFlags::POLLIN);
            // Whatever ends the wait, each source is tried, and none of them blocks.
            let _ = ppoll(
                &mut [self.transport.interest(), wake],
                Some(left.into()),
                None,
            );
            let _ = self.publisher.wake.read();
            self.transport.send(&[]);
            self.ended = self.transport.receive(&mut self.input).err();
        }
    }

    fn send_queued(&mut self) -> Result<(), Failure> {
        let stated = self.limits.as_ref().and_then(|limits| limits.max_in_flight);
        let most = stated.unwrap_or(MAX_IN_FLIGHT).clamp(1, MAX_IN_FLIGHT);
        while self.in_flight.len() < most.into()
            && let Ok(message) = self.queue.try_recv()
        {
            loop {
                self.last_id = self.last_id.wrapping_add(1);
                if self.last_id > SUBSCRIBE_ID && self.in_flight.insert(self.last_id) {
                    break;
                }
            }
            self.send(Outgoing::Publish(self.last_id, message))?;
        }
        Ok(())
    }

    /// Closes the connection. [`Self::receive`] still returns the packets that have already
    /// arrived, and then fails.
    pub(super) fn hang_up(&self) {
        self.transport.hang_up();
    }
}
