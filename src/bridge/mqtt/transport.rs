//! The connection to the broker: TCP, with or without TLS. Once it is open, nothing here blocks.
//!
//! A failed write does not discard the input. Data that has arrived can still be read, since it may
//! include a turn-off.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::os::fd::AsFd;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use nix::poll::{PollFd, PollFlags};

use super::failure::{self, Failure};
use super::tls::{Cipher, Tls};

/// How long the broker may take to accept a connection, and for each step of a handshake.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How many bytes may wait for a broker that does not read.
const MAX_UNSENT: usize = 1 << 20;

/// Where the broker is, and how to log in.
pub(crate) struct Broker {
    pub host: String,
    pub port: u16,
    /// The user's name and password.
    pub login: Option<(String, String)>,
    /// Whether to leave out any address of `host` that is not on loopback.
    pub loopback_only: bool,
    pub tls: Option<Tls>,
}

/// A non-blocking byte stream to the broker, with a buffer for unsent data.
pub(super) struct Transport {
    stream: TcpStream,
    cipher: Option<Cipher>,
    unsent: Vec<u8>,
}

impl Transport {
    pub(super) fn open(broker: &Broker) -> Result<Self, Failure> {
        let failed = |why| failure::of_connecting(&why);
        let mut stream = connect(broker).map_err(failed)?;
        let cipher = (broker.tls.as_ref()).map(|tls| tls.handshake(&broker.host, &mut stream));
        let cipher = cipher.transpose();
        let cipher = cipher.map_err(|why| failure::of_handshake(&why))?;
        stream.set_nonblocking(true).map_err(failed)?;
        Ok(Self {
            stream,
            cipher,
            unsent: Vec::new(),
        })
    }

    /// Sends these bytes after those that still wait, as far as there is room now.
    pub(super) fn send(&mut self, bytes: &[u8]) {
        if self.try_send(bytes).is_err() || self.unsent.len() > MAX_UNSENT {
            self.unsent.clear();
            self.hang_up();
        }
    }

    fn try_send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.cipher {
            Some(cipher) => cipher.encrypt(bytes, &mut self.unsent)?,
            None => self.unsent.extend_from_slice(bytes),
        }
        while !self.unsent.is_empty() {
            match self.stream.write(&self.unsent) {
                Ok(count) => _ = self.unsent.drain(..count),
                Err(why) if why.kind() == io::ErrorKind::WouldBlock => break,
                Err(why) => return Err(why),
            }
        }
        Ok(())
    }

    /// Appends some of the received data to `input`. It may append data even when it returns an
    /// error.
    pub(super) fn receive(&mut self, input: &mut BytesMut) -> io::Result<()> {
        let mut chunk = [0; 8192];
        match (self.stream.read(&mut chunk), &mut self.cipher) {
            (Ok(0), _) => Err(io::ErrorKind::ConnectionReset.into()),
            (Ok(count), Some(cipher)) => cipher.decrypt(&chunk[..count], &mut input.writer()),
            (Ok(count), None) => input.writer().write_all(&chunk[..count]),
            (Err(why), _) if why.kind() == io::ErrorKind::WouldBlock => Ok(()),
            (Err(why), _) => Err(why),
        }
    }

    /// What to wait for before the next [`Self::send`] and [`Self::receive`].
    pub(super) fn interest(&self) -> PollFd<'_> {
        let mut flags = PollFlags::POLLIN;
        flags.set(PollFlags::POLLOUT, !self.unsent.is_empty());
        PollFd::new(self.stream.as_fd(), flags)
    }

    /// Closes the connection. What has arrived by now can still be read.
    pub(super) fn hang_up(&self) {
        // It fails only if the connection has ended by itself.
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

/// Tries each of the broker's addresses.
fn connect(broker: &Broker) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other(match broker.loopback_only {
        true => "its name has no loopback address, so a password needs --tls or --plaintext",
        false => "its name has no address",
    }));
    for address in (broker.host.as_str(), broker.port).to_socket_addrs()? {
        if !broker.loopback_only || address.ip().to_canonical().is_loopback() {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
        }
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(CONNECT_TIMEOUT))?;
    Ok(stream)
}
