//! The broker's side of one session of MQTT 5 or 3.1.1, written from the specifications.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::common::{eventually, until};

const CONNECT: u8 = 1;
const PUBLISH: u8 = 3;
const SUBSCRIBE: u8 = 8;
const PINGREQ: u8 = 12;
/// Where the protocol level is in the body of a CONNECT.
const LEVEL: usize = 6;

/// What the client has sent.
#[derive(Default)]
pub struct Heard {
    pub retained: BTreeMap<String, String>,
    /// Every message, as `TOPIC PAYLOAD`.
    pub messages: Vec<String>,
    pub pings: usize,
    /// The protocol level of its CONNECT: 5, or 4 for 3.1.1.
    pub level: u8,
}

pub struct Session {
    /// While a test holds this lock, the client gets no answers.
    pub stream: Arc<Mutex<TcpStream>>,
    heard: Arc<Mutex<Heard>>,
}

impl Session {
    pub fn accept(listener: &TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        let (mut stream, _) = eventually("the bridge to connect", || listener.accept().ok());
        stream.set_nodelay(true).unwrap();
        let writer = Arc::new(Mutex::new(stream.try_clone().unwrap()));
        let heard = Arc::<Mutex<Heard>>::default();
        let session = Self {
            stream: writer.clone(),
            heard: heard.clone(),
        };
        std::thread::spawn(move || {
            while let Some((first, body)) = read_packet(&mut stream) {
                let answer = take(&mut heard.lock().unwrap(), first, &body);
                let _ = writer.lock().unwrap().write_all(&answer);
            }
        });
        session
    }

    /// Whether the client has closed the connection.
    pub fn is_over(&self) -> bool {
        Arc::strong_count(&self.heard) == 1
    }

    pub fn heard(&self) -> MutexGuard<'_, Heard> {
        self.heard.lock().unwrap()
    }

    pub fn publish(&self, topic: &str, payload: &str, retain: bool) {
        let mut packet = packet(topic, payload, retain);
        if self.heard().level == 4 {
            // 3.1.1 has no properties, and so no length of them.
            packet.remove(4 + topic.len());
            packet[1] -= 1;
        }
        self.stream.lock().unwrap().write_all(&packet).unwrap();
    }

    /// Waits until `topic` retains `payload`, or for an empty one, nothing.
    #[track_caller]
    pub fn await_retained(&self, topic: &str, payload: &str) {
        until(&format!("{topic} to retain {payload:?}"), || {
            self.heard().retained.get(topic).map_or("", String::as_str) == payload
        });
    }

    /// Waits for a message that starts with `start`, and takes it.
    #[track_caller]
    pub fn take_message(&self, start: &str) -> String {
        eventually(start, || {
            let messages = &mut self.heard().messages;
            let index = messages.iter().position(|text| text.starts_with(start))?;
            Some(messages.remove(index))
        })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Ok(stream) = self.stream.lock() {
            let _ = stream.shutdown(std::net::Shutdown::Both);
        }
    }
}

/// Answers the next CONNECT with these bytes and hangs up. Returns its protocol level.
pub fn refuse(listener: &TcpListener, answer: &[u8]) -> u8 {
    listener.set_nonblocking(true).unwrap();
    let (mut stream, _) = eventually("the bridge to connect", || listener.accept().ok());
    let (_, body) = read_packet(&mut stream).unwrap();
    stream.write_all(answer).unwrap();
    body[LEVEL]
}

/// A short PUBLISH of MQTT 5 at QoS 0, without properties.
pub fn packet(topic: &str, payload: &str, retain: bool) -> Vec<u8> {
    let body = [
        &[0, topic.len() as u8],
        topic.as_bytes(),
        &[0],
        payload.as_bytes(),
    ]
    .concat();
    assert!(body.len() < 128);
    [
        vec![PUBLISH << 4 | u8::from(retain), body.len() as u8],
        body,
    ]
    .concat()
}

fn read_packet(stream: &mut TcpStream) -> Option<(u8, Vec<u8>)> {
    let mut byte = || {
        let mut byte = [0];
        stream.read_exact(&mut byte).ok().map(|()| byte[0])
    };
    let (first, mut length) = (byte()?, 0);
    for shift in [0, 7, 14, 21] {
        let digit = byte()?;
        length |= usize::from(digit & 0x7f) << shift;
        if digit < 0x80 {
            break;
        }
    }
    let mut body = vec![0; length];
    stream.read_exact(&mut body).ok().map(|()| (first, body))
}

/// Notes a packet, and returns its answer.
fn take(heard: &mut Heard, first: u8, body: &[u8]) -> Vec<u8> {
    match first >> 4 {
        CONNECT => {
            heard.level = body[LEVEL];
            match heard.level {
                4 => vec![0x20, 2, 0, 0],
                _ => vec![0x20, 3, 0, 0, 0],
            }
        }
        SUBSCRIBE if heard.level == 4 => vec![0x90, 3, body[0], body[1], 1],
        SUBSCRIBE => vec![0x90, 4, body[0], body[1], 0, 1],
        PINGREQ => {
            heard.pings += 1;
            vec![0xd0, 0]
        }
        PUBLISH => {
            // At QoS 1 the topic is followed by a packet id, and in 5 the length of the properties.
            let (topic, rest) = body[2..].split_at(body[1].into());
            let payload = &rest[if heard.level == 4 { 2 } else { 3 }..];
            let [topic, payload] = [topic, payload].map(|bytes| str::from_utf8(bytes).unwrap());
            heard.messages.push(format!("{topic} {payload}"));
            match (first & 1 == 1, payload) {
                (true, "") => _ = heard.retained.remove(topic),
                (true, _) => _ = heard.retained.insert(topic.into(), payload.into()),
                (false, _) => {}
            }
            vec![0x40, 2, rest[0], rest[1]]
        }
        other => panic!("unexpected packet type {other}"),
    }
}
